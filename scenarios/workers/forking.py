"""Work on other cores. A fork starts at once, where a new worker would first import everything.

Only the command uses it, and only on Linux: elsewhere, and in a user's own process, a fork is not safe.
"""

import multiprocessing
import os
import pickle
import sys
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Any, TypeVar

from estimation.parallel import Lost

Item = TypeVar("Item")
Result = TypeVar("Result")

_cores: ContextVar[int] = ContextVar("cores", default=1)


@contextmanager
def forking(cores: int) -> Iterator[None]:
    token = _cores.set(cores if sys.platform == "linux" else 1)
    try:
        yield
    finally:
        _cores.reset(token)


def cores() -> int:
    """How many processes may work at once, this one included."""
    return _cores.get()


@contextmanager
def meanwhile(work: Callable[[], Result]) -> Iterator[Callable[[], Result]]:
    """Start the work in a fork. Yields a function that waits for its result.

    That function does the work itself if there is no fork, or if the fork failed, so errors are raised as usual.
    """
    if cores() < 2:
        yield work
        return
    fork = _Fork(lambda _: work())
    fork.begin(0)

    def result() -> Result:
        try:
            return pickle.loads(fork.pipe.recv_bytes())
        except Exception:  # the fork died, or its result cannot be rebuilt here
            return work()

    try:
        yield result
    finally:
        fork.end()


def spread(function: Callable[[Item], Result], items: Sequence[Item]) -> Iterable[Result | Lost]:
    """A `parallel.Spread` over forks, which inherit the items and send back only the results.

    An item whose fork dies is tried once more, alone. One that raises an error is done again here, and so raises it.
    """
    return map(function, items) if min(cores(), len(items)) < 2 else _in_forks(function, items)


def _in_forks(function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result | Lost]:
    def work(row: int) -> Result:
        return function(items[row])

    def result(row: int, answer: bytes | None) -> Result | Lost:
        if answer is None:
            return Lost()
        with suppress(Exception):
            return pickle.loads(answer)
        return work(row)

    answers, due = dict[int, bytes | None](), 0
    for row, answer in _with_second_try(work, len(items)):
        answers[row] = answer
        while due in answers:
            yield result(due, answers.pop(due))
            due += 1


def _with_second_try(work: Callable[[int], object], count: int) -> Iterator[tuple[int, bytes | None]]:
    died = []
    for row, answer in _answers(work, range(count), cores()):
        if answer is None:
            died.append(row)
        else:
            yield row, answer
    yield from _answers(work, sorted(died), 1)


def _answers(work: Callable[[int], object], rows: Iterable[int], most: int) -> Iterator[tuple[int, bytes | None]]:
    """Each row with its `_Fork.answer`, as they come. So many forks each take the next row when they are free."""
    waiting, busy, forks = deque(rows), dict[Any, tuple[_Fork, int]](), list[_Fork]()

    def assign(fork: _Fork) -> None:
        busy[fork.pipe] = fork, waiting[0]
        fork.begin(waiting.popleft())

    try:
        while waiting or busy:
            while waiting and len(busy) < most:
                forks.append(_Fork(work))
                assign(forks[-1])
            for pipe in wait(list(busy)):
                fork, row = busy.pop(pipe)
                if (answer := fork.answer()) and waiting:
                    assign(fork)
                else:
                    fork.end()
                yield row, answer
    finally:
        for fork in forks:
            fork.end()


class _Fork:
    """A copy of this process, which does `work` for each number that it is sent."""

    def __init__(self, work: Callable[[int], object]) -> None:
        context = multiprocessing.get_context("fork")
        self.pipe, theirs = context.Pipe()
        self._process: BaseProcess = context.Process(target=self._serve, args=(work, theirs), daemon=True)
        with suppress(OSError), warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            self._process.start()  # Python warns of threads, but Arrow's and BLAS's are idle and prepared for a fork
        theirs.close()

    def begin(self, number: int) -> None:
        with suppress(OSError):  # its death shows in the answer
            self.pipe.send(number)

    def answer(self) -> bytes | None:
        """The pickled result. It is empty if the work raised an error or no fork could start, and None if it died."""
        try:
            return self.pipe.recv_bytes()
        except (EOFError, OSError):
            return b"" if self._process.pid is None else None

    def end(self) -> None:
        self.pipe.close()
        if self._process.pid is not None:
            self._process.kill()
            self._process.join()

    def _serve(self, work: Callable[[int], object], pipe: Connection) -> None:
        import cloudpickle

        self.pipe.close()  # so that the pipe breaks once the parent is gone
        _cores.set(1)
        try:
            while True:
                number, answer = pipe.recv(), b""
                with suppress(Exception):
                    answer = cloudpickle.dumps(work(number))
                pipe.send_bytes(answer)
        finally:
            os._exit(0)

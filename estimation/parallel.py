"""Independent pieces of work, spread over processes and remembered. The results are the same either way."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar, copy_context
from functools import cache, partial
from typing import Any, Protocol, TypeVar

import joblib
from joblib.externals.loky.process_executor import TerminatedWorkerError
from threadpoolctl import ThreadpoolController

from estimation import progress

Item = TypeVar("Item")
Result = TypeVar("Result")
Spread = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]
"""Applies a function to each item, and yields the results in order: `Lost` for an item that kills its process."""

_MIN_LIGHT_ITEMS = 30  # light items: fewer are done sooner than local workers start
_MOST_THREADS = 4  # more would mostly wait for the interpreter's lock


class Lost:
    """Stands for the result of an item whose process died each time that it was tried."""

    reason = "its process died, as one does that runs out of memory or meets a fault in compiled code"


class Memory(Protocol):
    def get(self, key: str) -> Any | None: ...
    def put(self, key: str, value: object) -> None: ...


def here(function: Callable[[Item], Result], items: Sequence[Item]) -> Iterable[Result]:
    return map(function, items)


def locally(function: Callable[[Item], object], items: Sequence[Item], processes: int | None = None) -> Iterable[Any]:
    """Over this machine's cores, or as many processes as given."""
    processes = min(processes or joblib.cpu_count(), len(items))
    return here(function, items) if processes <= 1 else _surviving_crashes(function, items, processes)


def _surviving_crashes(
    function: Callable[[Item], Result], items: Sequence[Item], processes: int
) -> Iterator[Result | Lost]:
    """One worker's death takes all of them down. The first item that is still owed then runs alone, to see if it was
    the cause."""
    done, alone = 0, False
    while done < len(items):
        pool = joblib.Parallel(processes, return_as="generator", max_nbytes=None, batch_size=1)
        try:
            for result in pool(joblib.delayed(function)(item) for item in items[done : done + 1 if alone else None]):
                done += 1
                yield result
            alone = False
        except TerminatedWorkerError:
            if alone:
                done += 1
                yield Lost()
            alone = not alone


_spread: ContextVar[Spread | None] = ContextVar("spread", default=None)
_memory: ContextVar[Memory | None] = ContextVar("memory", default=None)
_threads: ContextVar[int | None] = ContextVar("threads", default=None)


@contextmanager
def _set(variable: ContextVar[Item], value: Item) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def spreading(spread: Spread | None) -> AbstractContextManager[None]:
    """Inside, `each` sends its work this way. By default it uses local processes where they pay."""
    return _set(_spread, spread)


def remembering(memory: Memory) -> AbstractContextManager[None]:
    """Inside, `each` keeps the results that have keys in this memory."""
    return _set(_memory, memory)


def threading(count: int | None) -> AbstractContextManager[None]:
    """Inside, `in_threads` uses at most so many. By default it takes one for each core."""
    return _set(_threads, count)


def in_threads(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """For work that spends its time in long calls of NumPy or SciPy, which let other threads run."""
    if len(items) < 2 or (count := _thread_count()) < 2:
        return [function(item) for item in items]
    with threading(1), ThreadPoolExecutor(count) as pool:
        context = copy_context()
        return list(pool.map(lambda item: context.copy().run(function, item), items))


def side_by_side(first: Callable[[], Item], second: Callable[[], Result]) -> tuple[Item, Result]:
    """Two unlike pieces of such work. The first stays in this thread: SciPy frees a sparse factorisation only there."""
    if _thread_count() < 2:
        return first(), second()
    with threading(1), ThreadPoolExecutor(1) as pool:
        other = pool.submit(copy_context().run, second)
        return first(), other.result()


def _thread_count() -> int:
    return min(_threads.get() or joblib.cpu_count(), _MOST_THREADS)


def in_order(
    function: Callable[[Item], Result], items: Sequence[Item], *, heavy: bool = False
) -> Iterable[tuple[Result, list[str]] | Lost]:
    """Each item's result and warnings, as soon as they are ready. `heavy` items take seconds each."""
    spread = _spread.get() or (locally if heavy or len(items) >= _MIN_LIGHT_ITEMS else here)
    return spread(partial(_watched, function), items)


def each(
    function: Callable[[Item], Result],
    items: Sequence[Item],
    labels: Sequence[str],
    instead: Callable[[Item, str], Result],
    *,
    identity: Callable[[Item], object] | None = None,
    heavy: bool = False,
) -> list[Result]:
    """The function's result for every item. Warnings from the work come back with the item's label before them.

    `instead` gives the result of an item that is lost, from the reason. `identity` gives all that an item's result
    depends on, if it may be remembered.
    """
    memory = _memory.get() if identity else None
    keys = [joblib.hash(identity(item), "sha1") for item in items] if memory and identity else []
    outcomes = {row: known for row, key in enumerate(keys) if memory and (known := memory.get(key)) is not None}
    missing = [row for row in range(len(items)) if row not in outcomes]
    fresh = in_order(partial(_with_families, function), [items[row] for row in missing], heavy=heavy)
    for row, outcome in zip(missing, fresh, strict=True):
        outcomes[row] = ((instead(items[row], outcome.reason), set()), []) if isinstance(outcome, Lost) else outcome
        progress.note(f"{len(outcomes)} of {len(items)}")
        if memory and not isinstance(outcome, Lost):
            memory.put(keys[row], outcome)
    for row, label in enumerate(labels):
        for warning in outcomes[row][1]:
            progress.warn(f"{label}: {warning}")
    progress.used_families(*(name for (_, families), _ in outcomes.values() for name in families))
    return [outcomes[row][0][0] for row in range(len(items))]


def _with_families(function: Callable[[Item], Result], item: Item) -> tuple[Result, set[str]]:
    with progress.recording_families() as families:
        return function(item), families


@cache
def _thread_pools() -> ThreadpoolController:
    """Finding them takes milliseconds, so a process does it once."""
    return ThreadpoolController()


def _watched(function: Callable[[Item], Result], item: Item) -> tuple[Result, list[str]]:
    watcher = progress.Watcher()
    with _thread_pools().limit(limits=1), threading(1), spreading(here), progress.watching(watcher):
        return function(item), watcher.warnings

"""Work of a second or so on another core. A fork starts at once, where a new worker would first import everything.

Only the command uses it, and only on Linux: elsewhere, and in a user's own process, a fork is not safe.
"""

import multiprocessing
import os
import pickle
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from multiprocessing.connection import Connection
from typing import TypeVar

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
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=_send, args=(work, sender, receiver), daemon=True)
    with suppress(OSError), warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        child.start()  # Python warns of threads, but Arrow's and BLAS's are idle and prepared for a fork
    sender.close()

    def result() -> Result:
        try:
            return pickle.loads(receiver.recv_bytes())
        except Exception:  # the fork died, or its result cannot be rebuilt here
            return work()

    try:
        yield result
    finally:
        receiver.close()
        if child.pid is not None:
            child.kill()
            child.join()


def _send(work: Callable[[], object], sender: Connection, receiver: Connection) -> None:
    import cloudpickle

    receiver.close()  # so that sending fails once the parent is gone
    _cores.set(1)
    try:
        sender.send_bytes(cloudpickle.dumps(work()))
    finally:
        os._exit(0)

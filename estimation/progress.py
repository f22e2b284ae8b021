"""Work says which step it is on and what a user should know; whoever runs it decides where that goes."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field


@dataclass
class Watcher:
    """Receives a line of status whenever it changes, and keeps the warnings and each outermost step's seconds.

    `unused` holds, for each table's path, the columns that no reading of it took.
    """

    show: Callable[[str], None] = lambda status: None
    seconds: dict[str, float] = field(default_factory=dict)
    steps: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    unused: dict[str, list[str]] = field(default_factory=dict)


_watcher: ContextVar[Watcher | None] = ContextVar("watcher", default=None)
_families: ContextVar[set[str] | None] = ContextVar("families", default=None)


@contextmanager
def watching(watcher: Watcher) -> Iterator[Watcher]:
    token = _watcher.set(watcher)
    try:
        yield watcher
    finally:
        _watcher.reset(token)


@contextmanager
def step(name: str) -> Iterator[None]:
    """Name the work done inside. Also a decorator."""
    watcher = _watcher.get() or Watcher()
    watcher.steps.append(name)
    watcher.show(": ".join(watcher.steps))
    start = time.perf_counter()
    try:
        yield
    finally:
        watcher.steps.pop()
        if not watcher.steps:
            watcher.seconds[name] = watcher.seconds.get(name, 0.0) + time.perf_counter() - start


def is_watched() -> bool:
    return _watcher.get() is not None


def note(detail: str) -> None:
    """Say how far the current step has come."""
    if watcher := _watcher.get():
        watcher.show(": ".join([*watcher.steps, detail]))


def left_unused(path: str, columns: Sequence[str]) -> None:
    """Say which columns one reading of a table left. Another may take them."""
    if watcher := _watcher.get():
        left = {*columns}
        watcher.unused[path] = [column for column in watcher.unused.get(path, columns) if column in left]


@contextmanager
def recording_families() -> Iterator[set[str]]:
    """The names of the families that get a factor inside."""
    token = _families.set(names := set[str]())
    try:
        yield names
    finally:
        _families.reset(token)


def used_families(*names: str) -> None:
    if (recorded := _families.get()) is not None:
        recorded.update(names)


def warn(message: str) -> None:
    """Tell the user, once, of something dropped, assumed or doubtful."""
    if (watcher := _watcher.get()) and message not in watcher.warnings:
        watcher.warnings.append(message)

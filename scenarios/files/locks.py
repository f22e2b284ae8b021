"""Keeps two processes from writing the same results. A lock ends when its file is closed, or its process dies."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO


def lock(file: IO[str] | IO[bytes], *, wait: bool = False) -> bool:
    """Lock an open file. False if another process has it, and we do not `wait`."""
    import portalocker

    try:
        portalocker.lock(file, portalocker.LOCK_EX if wait else portalocker.LOCK_EX | portalocker.LOCK_NB)
    except portalocker.AlreadyLocked:
        return False
    except (portalocker.LockException, OSError):
        pass  # some network file systems have no locks
    return True


@contextmanager
def lock_file(path: Path, *, wait: bool = False) -> Iterator[bool]:
    """Hold a file that exists only to be locked, and remove it afterwards. Yields whether it was free."""
    while True:
        with path.open("a") as file:
            if not lock(file, wait=wait):
                yield False
                return
            if _is_still_there(file, path):  # or the last holder removed it while we waited
                try:
                    yield True
                finally:
                    with suppress(OSError):
                        path.unlink()
                return


def _is_still_there(file: IO[str] | IO[bytes], path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(file.fileno()), path.stat())
    except FileNotFoundError:
        return False

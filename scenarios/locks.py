"""Keeps two processes from writing the same results. A lock ends when its file is closed, or its process dies."""

import fcntl
from typing import IO, Any


def lock(file: int | IO[Any], *, wait: bool = False) -> bool:
    """Lock an open file or folder. False if another process has it, and we do not `wait`."""
    try:
        fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
    except BlockingIOError:
        return False
    except OSError:
        pass  # some network file systems have no locks
    return True

"""Gives freed memory back to the system.

A large fleet's many small arrays leave holes in glibc's heap, which it keeps, and which no large array can use.
"""

import ctypes
import sys

_WORTHWHILE = 250  # drives: with fewer there is little to gain, and fetching the pages again costs time


def trim_heap(drives: int) -> None:
    if drives > _WORTHWHILE and sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)

"""Numba's compiler, with its cache wherever one can be written."""

from collections.abc import Callable
from typing import Any

import numba


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit`. Where no folder takes its cache, as in some containers, every process compiles afresh."""

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:  # Numba found no writable folder
            return numba.njit(**options)(function)

    return decorate

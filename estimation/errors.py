"""The ways in which an estimator gives up."""

import difflib
from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:  # the command imports this module, and `--help` must not wait for NumPy
    from factors.core.geometry import Array


class UnusableDataError(Exception):
    """The inputs or settings cannot give a result. The message states the cause and the remedy."""


class SolveError(Exception):
    """The graph has no unique, finite solution. The message names the variable or family at fault."""


def did_you_mean(given: str, names: Sequence[str]) -> str | None:
    """The remedy for a wrong name, if a right one is close to it."""
    close = difflib.get_close_matches(given, names, n=1)
    return f"did you mean '{close[0]}'?" if close else None


def apart(first: str, t: "Array", second: str, other_t: "Array") -> str:
    """The message for two sets of times that do not meet."""
    return (
        f"the clocks do not overlap: t = {t.min():.3f} to {t.max():.3f} s in {first}, and {other_t.min():.3f} to "
        f"{other_t.max():.3f} s in {second}; put both on one clock, with `time_offset` or `units: {{t: ...}}`"
    )

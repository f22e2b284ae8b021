"""Which fixes a method sees, and the times at which it answers."""

from collections.abc import Callable
from dataclasses import replace
from typing import Annotated, Any

import numpy as np

from estimation.drive.records import Drive, DriveEstimate
from estimation.errors import UnusableDataError
from estimation.method import Recipe
from estimation.trajectory import regular_times
from factors.core.geometry import Array
from factors.core.settings import Settings
from factors.core.units import Quantity

LONGEST_BRIDGE = 600.0  # s: without an IMU, a longer pause in the fixes gets no rows

Estimator = Callable[[Drive, Recipe[Any]], DriveEstimate]


class FixOptions(Settings):
    fix_rate: Annotated[float, Quantity("Hz", "Thin the fixes to this rate, to see what that costs.")] | None = None


def thinning(estimate: Estimator, *, needs_fixes: bool = True) -> Estimator:
    """The same estimator, on the first fix of every period of its `fix_rate`."""

    def thinned(drive: Drive, recipe: Recipe[Any]) -> DriveEstimate:
        if len(drive.fixes) == 0 and (needs_fixes or recipe.options.fix_rate):
            raise UnusableDataError(
                "there are no fixes; only `graph` runs without them, offline and with no `fix_rate`"
            )
        if rate := recipe.options.fix_rate:
            period = np.floor((drive.fixes.t - drive.fixes.t[0]) * rate + 1e-6)
            drive = replace(drive, fixes=drive.fixes[np.diff(period, prepend=-1) > 0])
            if len(drive.fixes) < 2:
                raise UnusableDataError("`fix_rate` leaves a single fix; raise it")
        return estimate(drive, recipe)

    return thinned


def output_times(t: Array, longest: float = LONGEST_BRIDGE, rate: float = 10.0) -> Array:
    """Regular times over these, except across steps of more than `longest`."""
    parts = np.split(t, np.flatnonzero(np.diff(t) > longest) + 1)
    return np.concatenate([regular_times(part[0], part[-1], rate) for part in parts])

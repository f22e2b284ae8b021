"""Checks a log's speed column against the speed that dead reckoning gives without it.

The column may be the car's own, in steps and a little off in scale, or a receiver's, which lags, and under a roof goes
stale or to zero. Only the part that agrees with the IMU may then correct it.
"""

import numpy as np

from estimation import progress
from estimation.magnetic_map.records.fleet import Series
from estimation.trajectory import interval_of, runs
from factors.core.geometry import Array, Mask

_LAGS = np.linspace(-2.0, 2.0, 41)  # s
_LONGEST_STEP = 2.5  # s
_MOVING = 1.0  # m/s
_STALE_FOR, _STALE_CHANGE = 3.0, 0.8  # s and m/s: a value that stays while the speed changes by this much is stale
_AGREES, _MOSTLY = 0.5, 0.7  # m/s, and the share of the moving keyframes
_SAME_UNIT = 0.1
_FEWEST = 10  # keyframes


def trusted_speed(column: Series, t: Array, speed: Array, inside: Mask) -> Array | None:
    """The column in m/s at the keyframes, whose reckoned `speed` is given; NaN where it is of no use."""
    value = np.abs(column.value)
    if len(column) < _FEWEST:
        return None
    reckoned = np.interp(column.t, t, speed)
    live = np.isfinite(value) & ((value > 0) | (reckoned < _MOVING))
    for first, last in runs(np.diff(value) == 0):
        held = reckoned[first : last + 1]
        if column.t[last] - column.t[first] > _STALE_FOR and np.ptp(held) > _STALE_CHANGE:
            live[first : last + 1] &= (value[first] == 0) & (held < _MOVING / 10)

    def at(lag: float) -> Array:
        row = interval_of(t + lag, column.t)
        known = live[row] & live[row + 1] & (np.diff(column.t)[row] < _LONGEST_STEP)
        return np.where(known, np.interp(t + lag, column.t, value, np.nan, np.nan), np.nan)

    def fit(lag: float) -> tuple[float, float, float]:
        """The misfit, the lag and the scale."""
        given = at(lag)
        if (rows := (speed > _MOVING) & (given > 0)).sum() < _FEWEST:
            return np.inf, lag, 1.0
        scale = float(np.median(given[rows] / speed[rows]))
        # Dead reckoning's own error changes slowly, and hardly shows in the differences.
        return float(np.mean(np.abs(np.diff(given[rows] / scale - speed[rows])))), lag, scale

    misfit, lag, scale = min(map(fit, _LAGS))
    given = at(lag)
    moving = (speed > _MOVING) & inside
    agrees = np.abs(given / scale - speed) < _AGREES + 0.1 * speed
    if not np.isfinite(misfit) or agrees[moving].sum() < _MOSTLY * max(
        np.isfinite(given[moving]).sum(), moving.sum() / 2
    ):
        progress.warn("the speed column is stale or disagrees with the IMU in the building, and is not used")
        return None
    if abs(scale - 1) > _SAME_UNIT:
        progress.warn(f"the speed column reads {scale:.2f} times the IMU's speed, and was rescaled; check its unit")
        return given / scale
    return given

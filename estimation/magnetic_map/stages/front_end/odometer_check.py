"""Checks a log's speed column against the speed that dead reckoning gives without it.

The column may be the car's own, in steps and a little off in scale, or a receiver's, which lags, and under a roof goes
stale or to zero. Only the part that agrees with the IMU may then correct it.
"""

import numpy as np

from estimation import progress
from estimation.dead_reckoning.records import Series
from estimation.trajectory import interval_of, runs
from factors.core.geometry import Array, Mask

_LAGS = np.linspace(-2.0, 2.0, 41)  # s
_MAX_GAP = 2.5  # s between two values that are interpolated
_MIN_SPEED, _MIN_KEYFRAMES = 1.0, 10  # m/s that count as moving, and how many such keyframes a comparison takes
_STALE_TIME, _STALE_CHANGE = 3.0, 0.8  # s and m/s: a value that stays while the speed changes by this much is stale
_TOLERANCE, _MIN_AGREEING = 0.5, 0.7  # m/s, and the share of the moving keyframes within it
_MAX_SCALE_ERROR = 0.1  # beyond this the column is in another unit


def trusted_speed(column: Series, t: Array, speed: Array, inside: Mask) -> Array | None:
    """The column in m/s at the keyframes, whose reckoned `speed` is given; NaN where it is of no use."""
    value = np.abs(column.value)
    if len(column) < _MIN_KEYFRAMES:
        return None
    reckoned = np.interp(column.t, t, speed)
    live = np.isfinite(value) & ((value > 0) | (reckoned < _MIN_SPEED))
    for first, last in runs(np.diff(value) == 0):
        held = reckoned[first : last + 1]
        if column.t[last] - column.t[first] > _STALE_TIME and np.ptp(held) > _STALE_CHANGE:
            live[first : last + 1] &= (value[first] == 0) & (held < _MIN_SPEED / 10)

    def at(lag: float) -> Array:
        row = interval_of(t + lag, column.t)
        known = live[row] & live[row + 1] & (np.diff(column.t)[row] < _MAX_GAP)
        return np.where(known, np.interp(t + lag, column.t, value, np.nan, np.nan), np.nan)

    def fit(lag: float) -> tuple[float, float, float]:
        """The misfit, the lag and the scale."""
        given = at(lag)
        if (rows := (speed > _MIN_SPEED) & (given > 0)).sum() < _MIN_KEYFRAMES:
            return np.inf, lag, 1.0
        scale = float(np.median(given[rows] / speed[rows]))
        # Dead reckoning's own error changes slowly, and hardly shows in the differences.
        return float(np.mean(np.abs(np.diff(given[rows] / scale - speed[rows])))), lag, scale

    misfit, lag, scale = min(map(fit, _LAGS))
    given = at(lag)
    moving = (speed > _MIN_SPEED) & inside
    agrees = np.abs(given / scale - speed) < _TOLERANCE + 0.1 * speed
    comparable = max(np.isfinite(given[moving]).sum(), moving.sum() / 2)
    if not np.isfinite(misfit) or agrees[moving].sum() < _MIN_AGREEING * comparable:
        progress.warn("the speed column is stale or disagrees with the IMU in the building, and is not used")
        return None
    if abs(scale - 1) > _MAX_SCALE_ERROR:
        progress.warn(f"the speed column reads {scale:.2f} times the IMU's speed, and was rescaled; check its unit")
        return given / scale
    return given

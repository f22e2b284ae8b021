"""Makes an odometer's readings fit for the graph: their rough scale, their delay, and their values at the keyframes."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter1d

from estimation import progress
from estimation.drive.intervals import Intervals
from estimation.drive.records import Fixes, Series
from estimation.trajectory import interval_of
from factors.core.geometry import Array

_LONGEST_STEP = 2.5  # s: the speed is not interpolated across more, unless that is its usual step
_NEAR_ONE = 1.15  # the graph's own scale takes care of a smaller ratio
_CHORD = 4.0  # s over which the fixes' distance is compared with the wheels'
_DELAYS = np.arange(-0.5, 2.001, 0.02)  # s
_NOTABLE_DELAY = 0.05  # s


def speed_at(odometer: Series, t: Array) -> Array:
    """NaN outside the readings and in their gaps."""
    steps = np.diff(odometer.t)
    covered = (t >= odometer.t[0]) & (t <= odometer.t[-1])
    covered &= steps[interval_of(t, odometer.t)] <= max(_LONGEST_STEP, 1.5 * np.median(steps))
    return np.where(covered, np.interp(t, odometer.t, odometer.value), np.nan)


def rescaled(odometer: Series, fixes: Fixes, intervals: Intervals | None) -> tuple[Series, float]:
    """The speed in m/s, whatever its unit was, and the ratio by which it was divided."""
    ratio, source = _ratio_to_fixes(odometer, fixes), "the fixes show"
    tolerance = _NEAR_ONE
    if ratio is None and intervals is not None:
        ratio, source, tolerance = _ratio_to_imu(odometer, intervals), "the IMU feels", _NEAR_ONE**2
    if ratio is None or 1 / tolerance < ratio < tolerance:
        return odometer, 1.0
    progress.warn(
        f"the odometer reads {ratio:.3g} times the speed that {source}, and was divided by that; "
        "if its unit is known, set `units: {speed: ...}`"
    )
    return replace(odometer, value=odometer.value / ratio), ratio


def delay(odometer: Series, t: Array, speed: Array) -> float:
    """How late the readings are against the `speed` of a solved path; an OBD port takes some tenths of a second."""

    def roughness(late: float) -> float:
        # Differences leave out the slow errors of the path, which the wheels have helped to shape.
        miss = np.diff((np.abs(speed_at(odometer, t + late)) - speed)[::4])
        return float(np.mean(np.minimum(miss[known] ** 2, 1.0))) if (known := np.isfinite(miss)).any() else np.inf

    scores = np.array([roughness(late) for late in _DELAYS])
    best = float(_DELAYS[scores.argmin()])
    return best if abs(best) >= _NOTABLE_DELAY and scores.min() < 0.8 * roughness(0.0) else 0.0


def _ratio_to_fixes(odometer: Series, fixes: Fixes) -> float | None:
    fixes = fixes[~fixes.doubted]
    later = np.searchsorted(fixes.t, fixes.t + _CHORD)
    first = np.flatnonzero(later < len(fixes))
    start, end = fixes.t[first], fixes.t[later[first]]
    chord = np.linalg.norm(fixes.position[later[first], :2] - fixes.position[first, :2], axis=1)
    rolled = np.abs(speed_at(odometer, np.linspace(start, end, 9))).mean(axis=0) * (end - start)
    sound = (end - start < 3 * _CHORD) & (rolled > 0) & (chord > 8 * fixes.stated_sigmas(1.0)[first, 0])
    return float(np.median(rolled[sound] / chord[sound])) if sound.sum() >= 5 else None


def _ratio_to_imu(odometer: Series, intervals: Intervals) -> float | None:
    """The horizontal force follows v̇ + i v ω, turned by the mounting and divided by the ratio."""
    middle, width = intervals.t[:-1] + intervals.dt / 2, 1.0 / np.median(intervals.dt)
    speed, up = np.interp(middle, odometer.t, odometer.value), intervals.force.mean(axis=0)
    up /= np.linalg.norm(up)
    expected = np.column_stack([np.gradient(speed, middle), speed * (intervals.rate @ up)])
    felt = intervals.force - np.outer(intervals.force @ up, up)
    expected, felt = (gaussian_filter1d(one - one.mean(axis=0), width, axis=0) for one in (expected, felt))
    gain = np.linalg.svd(expected.T @ felt, compute_uv=False).sum()  # Procrustes
    energy = np.sum(expected**2)
    return float(energy / gain) if gain > 0.7 * np.sqrt(energy * np.sum(felt**2)) else None

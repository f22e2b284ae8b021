"""Calibrates an odometer for the graph: its rough scale, its delay, and its values at the keyframes."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter1d

from estimation import progress
from estimation.dead_reckoning.preintegration import ImuIntervals
from estimation.dead_reckoning.records import Fixes, Series
from estimation.trajectory import interval_of
from factors.core.geometry import Array

_MAX_STEP = 2.5  # s: the speed is not interpolated across more, unless that is its usual step
_MAX_UNCORRECTED_RATIO = 1.15  # the graph's own scale takes care of a smaller ratio
_CHORD = 4.0  # s over which the fixes' distance is compared with the wheels'
_DELAYS = np.arange(-0.5, 2.001, 0.02)  # s
_MIN_DELAY = 0.05  # s


def speed_at(odometer: Series, t: Array) -> Array:
    """NaN outside the readings and in their gaps."""
    steps = np.diff(odometer.t)
    covered = (t >= odometer.t[0]) & (t <= odometer.t[-1])
    covered &= steps[interval_of(t, odometer.t)] <= max(_MAX_STEP, 1.5 * np.median(steps))
    return np.where(covered, np.interp(t, odometer.t, odometer.value), np.nan)


def rescale(odometer: Series, fixes: Fixes, intervals: ImuIntervals | None) -> tuple[Series, float]:
    """The speed in m/s, whatever its unit was, and the ratio by which it was divided."""
    ratio, source, tolerance = _ratio_to_fixes(odometer, fixes), "the fixes show", _MAX_UNCORRECTED_RATIO
    if ratio is None and intervals is not None:
        ratio, source, tolerance = _ratio_to_imu(odometer, intervals), "the IMU feels", _MAX_UNCORRECTED_RATIO**2
    if ratio is None or 1 / tolerance < ratio < tolerance:
        return odometer, 1.0
    progress.warn(
        f"the odometer reads {ratio:.3g} times the speed that {source}, and was divided by that; "
        "if its unit is known, set `units: {speed: ...}`"
    )
    return replace(odometer, value=odometer.value / ratio), ratio


def estimate_delay(odometer: Series, t: Array, speed: Array) -> float:
    """How late the readings are against the `speed` of a solved path; an OBD port takes some tenths of a second."""

    def roughness(lag: float) -> float:
        # Differences leave out the slow errors of the path, which the wheels have helped to shape.
        miss = np.diff((np.abs(speed_at(odometer, t + lag)) - speed)[::4])
        return float(np.mean(np.minimum(miss[known] ** 2, 1.0))) if (known := np.isfinite(miss)).any() else np.inf

    scores = np.array([roughness(lag) for lag in _DELAYS])
    best = float(_DELAYS[scores.argmin()])
    return best if abs(best) >= _MIN_DELAY and scores.min() < 0.8 * roughness(0.0) else 0.0


def _ratio_to_fixes(odometer: Series, fixes: Fixes) -> float | None:
    fixes = fixes[~fixes.suspect]
    later = np.searchsorted(fixes.t, fixes.t + _CHORD)
    first = np.flatnonzero(later < len(fixes))
    start, end = fixes.t[first], fixes.t[later[first]]
    chord = np.linalg.norm(fixes.position[later[first], :2] - fixes.position[first, :2], axis=1)
    rolled = np.abs(speed_at(odometer, np.linspace(start, end, 9))).mean(axis=0) * (end - start)
    valid = (end - start < 3 * _CHORD) & (rolled > 0) & (chord > 8 * fixes.stated_sigmas(1.0)[first, 0])
    return float(np.median(rolled[valid] / chord[valid])) if valid.sum() >= 5 else None


def _ratio_to_imu(odometer: Series, intervals: ImuIntervals) -> float | None:
    """The horizontal force follows v̇ + i v ω, turned by the mounting and divided by the ratio."""
    middle, width = intervals.t[:-1] + intervals.dt / 2, 1.0 / np.median(intervals.dt)
    speed, up = np.interp(middle, odometer.t, odometer.value), intervals.force.mean(axis=0)
    up /= np.linalg.norm(up)
    expected = np.column_stack([np.gradient(speed, middle), speed * (intervals.rate @ up)])
    measured = intervals.force - np.outer(intervals.force @ up, up)
    expected, measured = (gaussian_filter1d(one - one.mean(axis=0), width, axis=0) for one in (expected, measured))
    gain = np.linalg.svd(expected.T @ measured, compute_uv=False).sum()  # Procrustes
    energy = np.sum(expected**2)
    return float(energy / gain) if gain > 0.7 * np.sqrt(energy * np.sum(measured**2)) else None

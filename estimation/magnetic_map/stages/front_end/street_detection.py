"""Finds the street in a log: from its fixes, or without them from the speed and the smooth magnetic field."""

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.ndimage import gaussian_filter1d, median_filter

from estimation.dead_reckoning.records import Fixes, Imu
from estimation.magnetic_map.options import StreetSettings
from estimation.magnetic_map.stages.front_end.handling_detection import bin_imu
from estimation.numerics.running_median import running_median
from estimation.trajectory import interpolate, runs
from factors.core.geometry import Array, Mask

MIN_STRETCH = 3.0  # s: a shorter time at the end of a street belongs to it

_FIX_PERIOD = 0.9  # s: faster fixes share their errors
_SPEED_WINDOW = 6.0  # s
_MIN_VISIT_TURN = np.radians(60)  # a visit between two streets turns further than this
_MIN_LOT_LENGTH, _MIN_LOT_TURN = 100.0, np.radians(225)  # m and rad: slow driving in a car park, not a queue
_MIN_DISTURBANCE = 6.0  # s: a field that is rough for less is a parked van, not a building
_CURVATURE_LAG, _MEDIAN_WIDTH = 0.6, 5  # s, and keyframes


def good_fixes(fixes: Fixes, settings: StreetSettings) -> Fixes:
    """Fresh fixes of a good stated accuracy, one a second at most. Under a roof a phone repeats its last one."""
    fresh = np.diff(fixes.position[:, :2], axis=0, prepend=np.inf).any(axis=1)
    fixes = fixes[fresh & ~(fixes.sigma_h > settings.worst_fix)]
    return fixes[np.diff(fixes.t // _FIX_PERIOD, prepend=-np.inf) > 0]


def fix_speed(fixes: Fixes) -> Array:
    """The speed at each fix, over a few seconds so that noise and a wild fix do not count."""
    place = median_filter(fixes.position[:, :2], (3, 1), mode="nearest")
    rows = np.arange(len(fixes))
    before = np.minimum(np.searchsorted(fixes.t, fixes.t - _SPEED_WINDOW / 2), np.maximum(rows - 1, 0))
    after = np.maximum(np.searchsorted(fixes.t, fixes.t + _SPEED_WINDOW / 2), rows + 1).clip(max=rows[-1])
    return np.linalg.norm(place[after] - place[before], axis=1) / np.maximum(fixes.t[after] - fixes.t[before], 1e-3)


def heading_of(imu: Imu) -> tuple[Array, Array]:
    """Times, and the integral of the turn rate about the vertical: good enough to count turns."""
    t, force, rate, period = bin_imu(imu)
    up = gaussian_filter1d(force, 1 / period, axis=0)
    yaw_rate = np.einsum("ni,ni->n", rate, up) / np.maximum(np.linalg.norm(up, axis=1), 1e-9)
    return t, cumulative_trapezoid(np.where(np.abs(yaw_rate) > 0.05, yaw_rate, 0), t, initial=0)


def streets_by_fixes(fixes: Fixes, heading: tuple[Array, Array], settings: StreetSettings) -> Array:
    """Rows of (from, to): runs of good fixes that go far and fast, less an open-air car park at either end."""
    if len(fixes) < 5:
        return np.empty((0, 2))
    t, place, speed = fixes.t, median_filter(fixes.position[:, :2], (3, 1), mode="nearest"), fix_speed(fixes)
    fast = median_filter(speed, 5, mode="nearest") >= settings.speed
    driven = cumulative_trapezoid(speed, t, initial=0)

    def turns(first: int, last: int) -> Array:
        return np.interp(np.linspace(t[first], t[last], 200), *heading)

    def is_lot(first: int, last: int) -> bool:
        far = driven[last] - driven[first] > _MIN_LOT_LENGTH
        return far and np.abs(np.diff(turns(first, last))).sum() > _MIN_LOT_TURN

    joined = np.diff(t) <= settings.lapse
    for row in np.flatnonzero(~joined).tolist():  # a tunnel, or a wait at the lights with the fix pinned
        through = np.linalg.norm(place[row + 1] - place[row]) > 0.7 * settings.speed * (t[row + 1] - t[row])
        joined[row] = through or np.ptp(turns(row, row + 1)) < _MIN_VISIT_TURN
    spans = []
    for first, last in runs(joined):
        quick = first + np.flatnonzero(fast[first : last + 1])
        if len(quick) and np.linalg.norm(np.ptp(place[first : last + 1], axis=0)) >= settings.length:
            start, end = quick[0] if is_lot(first, quick[0]) else first, quick[-1] if is_lot(quick[-1], last) else last
            spans.append(t[[start, end]])
    return np.reshape(spans, (-1, 2))


def smooth_field(t: Array, reading_t: Array, field: Array, settings: StreetSettings) -> Mask:
    """Per time, whether the field in world axes is as smooth as it is away from a building's steel."""
    smooth = gaussian_filter1d(field, 1.5, axis=0, mode="nearest")
    before, now, after = (interpolate(t + lag, reading_t, smooth) for lag in (-_CURVATURE_LAG, 0, _CURVATURE_LAG))
    return running_median(np.linalg.norm(before - 2 * now + after, axis=1), _MEDIAN_WIDTH) < settings.calm


def streets_by_motion(t: Array, speed: Array, likely: Mask, known: Mask, settings: StreetSettings) -> Array:
    """Rows of (from, to) in which the car goes far and fast over keyframes that are `likely` street.

    The arguments have a row per keyframe. What is `known` to be street grows, as fixes return late after a roof.
    """
    street = likely | known
    for first, stop in runs(street):
        street[first:stop] = known[first:stop].any() or speed[first:stop].max() >= settings.speed
    for first, stop in runs(~street):
        if stop - first < len(t) and np.gradient(t)[first:stop] @ ~likely[first:stop] < _MIN_DISTURBANCE:
            street[first:stop] = True
        elif first > 0 and stop < len(t):  # a bridge, or an electric motor at full power
            street[first:stop] = t[stop] - t[first] < settings.lapse or np.median(speed[first:stop]) > settings.speed
        else:
            street[first:stop] = t[stop - 1] - t[first] < MIN_STRETCH
    driven = cumulative_trapezoid(speed, t, initial=0)
    spans = [
        t[[first, stop - 1]]
        for first, stop in runs(street)
        if known[first:stop].any()
        or (driven[stop - 1] - driven[first] >= settings.length and likely[first:stop].mean() > 0.5)
    ]
    return np.reshape(spans, (-1, 2))

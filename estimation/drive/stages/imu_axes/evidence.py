"""Resamples a drive to what the test of the IMU's axes needs: the readings, the speed and the turns of the course."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d, median_filter

from estimation.dead_reckoning.records import Fixes, Imu, Series
from estimation.drive.stages import gnss_screening
from estimation.numerics.running_median import running_median
from estimation.trajectory import interpolate, interval_of
from factors.core.geometry import Array, Mask

STEP = 0.25  # s
_MARGIN = 5.0  # s: how far a hole in the data spoils the band-pass filters
_MIN_CHORD, _MAX_CHORD = 3.0, 35.0  # s between the two fixes that give a course
_MIN_SPEED = 0.5  # m/s
_MAX_ACCELERATION = 6.0  # m/s²
_MAX_DURATION = 900.0  # s: the busiest stretch of this length is enough


@dataclass(frozen=True)
class AxisEvidence:
    """The drive on a regular grid. `chords` are the ends of the fixes' chords, and `turns` those between them."""

    t: Array
    force: Array
    rate: Array
    speed: Array
    valid: Mask
    chords: Array
    turns: Array


def evidence_of(imu: Imu, fixes: Fixes, odometer: Series | None) -> AxisEvidence | None:
    edges = np.arange(imu.t[0], imu.t[-1], STEP)
    fixes = gnss_screening.screen(fixes, None)
    fixes = _drop_outliers(fixes[~fixes.suspect])
    if len(edges) < 20 / STEP or (len(fixes) < 5 and odometer is None):
        return None
    readings = np.hstack([imu.accel, imu.gyro])
    sums = np.vstack([np.zeros(6), np.cumsum((readings[1:] + readings[:-1]) / 2 * np.diff(imu.t)[:, None], axis=0)])
    t, mean = edges[1:] - STEP / 2, np.diff(interpolate(edges, imu.t, sums), axis=0) / STEP
    speed, known = _speed(t, fixes, odometer)
    # A hand that turns the sensor shows as a force that changes its direction for good.
    force = gaussian_filter1d(mean[:, :3], 2 / STEP, axis=0)
    usual = np.median(force, axis=0)
    steady = force @ usual > 0.9 * np.linalg.norm(force, axis=1) * np.linalg.norm(usual)
    steady &= np.diff(imu.t)[interval_of(t, imu.t)] < 2 * STEP
    steady = gaussian_filter1d(1.0 * ~steady, _MARGIN / STEP) < 0.02
    window = np.ones(round(min(_MAX_DURATION / STEP, len(t))))
    busy = np.convolve(known & steady & (speed > _MIN_SPEED), window, "valid")
    rows = slice(first := int(busy.argmax()), first + round(_MAX_DURATION / STEP))
    t, mean, speed, valid = t[rows], mean[rows], speed[rows], (known & steady)[rows]
    if valid.sum() < 10 / STEP:
        return None
    chords, turns = _chords(fixes[(fixes.t >= t[0]) & (fixes.t <= t[-1])])
    kept = (np.interp(chords, t, steady[rows]) > 0.5).all(axis=1)
    return AxisEvidence(t, mean[:, :3], mean[:, 3:], speed, valid, chords[kept], turns[kept])


def _drop_outliers(fixes: Fixes) -> Fixes:
    if len(fixes) < 5:
        return fixes
    plane = fixes.position[:, :2]
    aside = np.linalg.norm(plane - median_filter(plane, 5, mode="nearest", axes=0), axis=1)
    return fixes[aside < 3 + 4 * fixes.stated_sigmas(1.0)[:, 0] + np.median(np.diff(fixes.t)) ** 2]


def _speed(t: Array, fixes: Fixes, odometer: Series | None) -> tuple[Array, Mask]:
    """The speed at these times, from the fixes or else the wheels, and where it is known."""
    if len(fixes) < 5:
        assert odometer is not None
        return np.interp(t, odometer.t, odometer.value), (t >= odometer.t[0]) & (t <= odometer.t[-1])
    fixes = fixes[np.unique(np.floor((fixes.t - fixes.t[0]) / 0.95), return_index=True)[1]]
    dt = np.diff(fixes.t)
    speed = np.linalg.norm(np.diff(fixes.position[:, :2], axis=0), axis=1) / dt
    typical = running_median(speed, 9)
    outlier = np.abs(speed - typical) > 4 + dt
    speed = np.where(outlier, typical, speed)
    close = (dt <= max(3.0, min(2.5 * np.median(dt), 11.0))) & (np.abs(np.gradient(speed)) < _MAX_ACCELERATION * dt)
    known = close[interval_of(t, fixes.t)] & (t >= fixes.t[0]) & (t <= fixes.t[-1])
    known = gaussian_filter1d(1.0 * ~known, _MARGIN / 2 / STEP, mode="constant", cval=1) < 0.1
    return np.interp(t, fixes.t[1:] - dt / 2, speed), known


def _chords(fixes: Fixes) -> tuple[Array, Array]:
    """The three times of each two successive chords that are long enough to have a direction, and their turn."""
    if len(fixes) < 5:
        return np.empty((0, 3)), np.empty(0)
    plane, sigma = fixes.position[:, :2] @ [1, 1j], fixes.stated_sigmas(1.0)[:, 0]
    ends = [0]
    for row in range(1, len(fixes)):
        waited, gone = fixes.t[row] - fixes.t[ends[-1]], abs(plane[row] - plane[ends[-1]])
        if waited > _MAX_CHORD or (waited >= _MIN_CHORD and gone > max(5.0, 6 * sigma[row])):
            ends.append(row)
    if len(ends) < 3:
        return np.empty((0, 3)), np.empty(0)
    at, chord = fixes.t[ends], np.diff(plane[ends])
    usual = min(3 * np.median(np.diff(at)), _MAX_CHORD)
    short = np.diff(at) <= usual
    kept = short[1:] & short[:-1]
    return np.column_stack([at[:-2], at[1:-1], at[2:]])[kept], np.angle(chord[1:] * chord[:-1].conj())[kept]

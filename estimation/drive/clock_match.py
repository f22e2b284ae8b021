"""Finds a gross offset between an IMU's clock and the fixes', from the turns that both have seen."""

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.ndimage import uniform_filter1d

from estimation.drive.records import Fixes, Imu
from estimation.numerics.convolution import convolve
from estimation.trajectory import interpolate

_STEP, _WIDTH = 0.25, 12  # s, and steps over which a turn is measured
_SLOWEST, _SPARSEST = 2.0, 3.0  # m/s and s between fixes, for a course to mean anything
_FEWEST_RADIANS = 3.0  # of turning: one corner would match any other
_CONVINCING, _CLEARLY_BETTER = 0.85, 0.15  # correlations
_LONGEST = 2e5  # s


def gross_offset(imu: Imu, fixes: Fixes) -> float | None:
    """What to add to the IMU's times; None unless one offset of seconds or more fits clearly better than all others."""
    if not all(30 < np.ptp(t) < _LONGEST for t in (imu.t, fixes.t)):
        return None
    up = imu.accel.mean(axis=0)
    heading = cumulative_trapezoid(imu.gyro @ up / np.linalg.norm(up), imu.t, initial=0)
    felt = np.diff(np.interp(np.arange(imu.t[0], imu.t[-1], _STEP), imu.t, heading))

    t = np.arange(fixes.t[0], fixes.t[-1], _STEP)
    path = interpolate(t, fixes.t, fixes.position[:, :2]) @ [1, 1j]
    velocity = uniform_filter1d(np.gradient(path, _STEP), _WIDTH // 2)
    sound = (np.abs(velocity) > _SLOWEST) & (np.interp(t, fixes.t[1:], np.diff(fixes.t)) < _SPARSEST)
    seen = np.angle(velocity[1:] * velocity[:-1].conj()) * (sound[1:] & sound[:-1])
    felt, seen = uniform_filter1d(felt - np.median(felt), _WIDTH), uniform_filter1d(seen, _WIDTH)
    if min(np.abs(felt).sum(), np.abs(seen).sum()) < _FEWEST_RADIANS:
        return None

    likeness = convolve(seen, felt[::-1]) / np.sqrt((seen @ seen) * (felt @ felt))
    offsets = fixes.t[0] - imu.t[0] + _STEP * np.arange(1 - len(felt), len(seen))
    best = np.argmax(likeness)
    rivals = (np.abs(offsets - offsets[best]) > 10) | (np.abs(offsets) < 1)
    if likeness[best] < _CONVINCING or likeness[rivals].max(initial=0) > likeness[best] - _CLEARLY_BETTER:
        return None
    return round(float(offsets[best]), 2)

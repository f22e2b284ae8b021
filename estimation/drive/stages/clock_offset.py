"""Finds a gross offset between an IMU's clock and the fixes', by cross-correlating the turn rates that they give."""

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.ndimage import uniform_filter1d

from estimation.dead_reckoning.records import Fixes, Imu
from estimation.numerics.convolution import convolve
from estimation.trajectory import interpolate

_STEP, _WIDTH = 0.25, 12  # s, and steps over which a turn is measured
_MIN_SPEED, _MAX_FIX_STEP = 2.0, 3.0  # m/s, and s between fixes, for a course to mean anything
_MIN_TURNING = 3.0  # rad in all: one corner would match any other
_MIN_CORRELATION, _MIN_LEAD = 0.85, 0.15  # of the best offset, and its lead over any other
_MAX_DURATION = 2e5  # s


def gross_offset(imu: Imu, fixes: Fixes) -> float | None:
    """What to add to the IMU's times; None unless one offset of seconds or more fits clearly better than all others."""
    if not all(30 < np.ptp(t) < _MAX_DURATION for t in (imu.t, fixes.t)):
        return None
    up = imu.accel.mean(axis=0)
    heading = cumulative_trapezoid(imu.gyro @ up / np.linalg.norm(up), imu.t, initial=0)
    gyro_turn = np.diff(np.interp(np.arange(imu.t[0], imu.t[-1], _STEP), imu.t, heading))

    t = np.arange(fixes.t[0], fixes.t[-1], _STEP)
    path = interpolate(t, fixes.t, fixes.position[:, :2]) @ [1, 1j]
    velocity = uniform_filter1d(np.gradient(path, _STEP), _WIDTH // 2)
    valid = (np.abs(velocity) > _MIN_SPEED) & (np.interp(t, fixes.t[1:], np.diff(fixes.t)) < _MAX_FIX_STEP)
    gnss_turn = np.angle(velocity[1:] * velocity[:-1].conj()) * (valid[1:] & valid[:-1])
    gyro_turn = uniform_filter1d(gyro_turn - np.median(gyro_turn), _WIDTH)
    gnss_turn = uniform_filter1d(gnss_turn, _WIDTH)
    if min(np.abs(gyro_turn).sum(), np.abs(gnss_turn).sum()) < _MIN_TURNING:
        return None

    correlation = convolve(gnss_turn, gyro_turn[::-1]) / np.sqrt((gnss_turn @ gnss_turn) * (gyro_turn @ gyro_turn))
    offsets = fixes.t[0] - imu.t[0] + _STEP * np.arange(1 - len(gyro_turn), len(gnss_turn))
    best = np.argmax(correlation)
    rivals = (np.abs(offsets - offsets[best]) > 10) | (np.abs(offsets) < 1)
    if correlation[best] < _MIN_CORRELATION or correlation[rivals].max(initial=0) > correlation[best] - _MIN_LEAD:
        return None
    return round(float(offsets[best]), 2)

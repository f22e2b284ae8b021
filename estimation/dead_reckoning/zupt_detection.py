"""Zero-velocity detection: finds the intervals that get a zero-velocity update (ZUPT)."""

from typing import Annotated

import numpy as np
from scipy.ndimage import binary_opening, maximum_filter1d, minimum_filter1d

from estimation.dead_reckoning.preintegration import ImuIntervals
from factors.core.geometry import Array, Mask
from factors.core.settings import Settings
from factors.core.units import Quantity

_WINDOW = 1.5  # s over which the mean readings must be constant
_MAX_GYRO_BIAS = 0.05  # rad/s: a faster steady rate is a turn


class StandstillSettings(Settings):
    """An interval is a standstill if the IMU is quiet around it and the vehicle is thought to be slow."""

    shaking: Annotated[float, Quantity("m/s^2", "Largest standard deviation of the acceleration.")] = 0.25
    accel_change: Annotated[float, Quantity("m/s^2", "Largest change of the mean acceleration in 1.5 s.")] = 0.08
    gyro_change: Annotated[float, Quantity("rad/s", "Largest change of the mean turn rate in 1.5 s.")] = 0.005
    speed: Annotated[float, Quantity("m/s", "Largest speed, as estimated without the standstill.")] = 0.5


def imu_at_rest(intervals: ImuIntervals, settings: StandstillSettings) -> Mask:
    """Where the IMU alone suggests a standstill. Smooth, steady driving can look the same."""
    period = float(np.median(intervals.dt))
    width = max(3, round(_WINDOW / period) | 1)
    change = maximum_filter1d(intervals.mean, width, axis=0) - minimum_filter1d(intervals.mean, width, axis=0)
    slack = np.sqrt(max(0.5 / period, 1))  # the means of shorter intervals are noisier
    return (
        (np.linalg.norm(intervals.spread[:, :3], axis=1) < settings.shaking)
        & (change[:, :3].max(axis=1) < slack * settings.accel_change)
        & (change[:, 3:].max(axis=1) < slack * settings.gyro_change)
        & (np.abs(intervals.rate).max(axis=1) < _MAX_GYRO_BIAS)
        & (intervals.gap == 0)
    )


def detect_zupts(intervals: ImuIntervals, velocity: Array, settings: StandstillSettings) -> Mask:
    """Quiet intervals, two or more in a row, in which the estimated speed is low."""
    slow = np.linalg.norm(velocity, axis=1) < settings.speed
    return binary_opening(imu_at_rest(intervals, settings) & slow[1:] & slow[:-1], np.ones(2))

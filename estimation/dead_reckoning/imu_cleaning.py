"""Cleans an IMU log for integration: gives samples distinct stamps, fills the gaps, and marks what was filled in."""

from dataclasses import dataclass

import numpy as np

from estimation import progress
from estimation.dead_reckoning.records import Imu
from estimation.errors import UnusableDataError
from estimation.trajectory import interpolate, runs
from factors.core.geometry import Array, Mask

_MIN_GAP_STEPS, _MIN_GAP_SECONDS = 3.5, 0.08  # a gap exceeds both; the first is in median steps
_MAX_GAP = 600.0  # s
_FILL_STEP = 0.05  # s between the samples that fill a gap
_MAX_LINE_DEVIATION = 1e-2  # of a stretch that the logger interpolated, as a share of the mean deviation
_MAX_STRAIGHT_SHARE = 0.3  # a log that is straight for more of the time is smooth, not interpolated


@dataclass(frozen=True)
class ImuSamples:
    """`readings` are force and turn rate side by side. `gap` is the length of the gap that a sample fills, else 0."""

    t: Array
    readings: Array
    gap: Array
    magnetic: Array | None


def clean_imu(imu: Imu) -> ImuSamples:
    t, readings = _spread_repeats(imu.t), np.hstack([imu.accel, imu.gyro])
    measured = ~_interpolated_by_logger(t, readings)
    t_measured, steps = t[measured], np.diff(t[measured])
    gaps = np.flatnonzero(steps > max(_MIN_GAP_STEPS * np.median(steps), _MIN_GAP_SECONDS))
    if len(gaps):
        longest = gaps[steps[gaps].argmax()]
        where = f"{steps[longest]:.3g} s from t = {t_measured[longest]:.3f} s"
        if steps[longest] > _MAX_GAP:
            raise UnusableDataError(f"the IMU log stops for {where}; split it there, and run each part")
        progress.warn(f"the IMU log has {len(gaps)} gaps or filled-in stretches, given wide noise; longest {where}")
    fills = [np.linspace(t_measured[at], t_measured[at + 1], int(steps[at] / _FILL_STEP) + 3)[1:-1] for at in gaps]
    all_t = np.concatenate([t_measured, *fills])
    gap = np.concatenate([np.zeros(len(t_measured)), np.repeat(steps[gaps], [len(fill) for fill in fills])])
    order = np.argsort(all_t)
    all_t = all_t[order]
    readings = interpolate(all_t, t_measured, readings[measured])
    return ImuSamples(all_t, readings, gap[order], _resample_magnetometer(imu, t, all_t))


def _spread_repeats(t: Array) -> Array:
    """Samples that share a stamp were delivered together: space them evenly up to the next stamp."""
    stamps, first, counts = np.unique(t, return_index=True, return_counts=True)
    if len(stamps) == len(t):
        return t
    progress.warn(f"{len(t) - len(stamps)} IMU samples repeat a time stamp; they were spaced out evenly")
    usual = (stamps[-1] - stamps[0]) / first[-1]
    step = np.minimum(np.diff(stamps, append=np.inf) / counts, 1.5 * usual)
    return np.repeat(stamps, counts) + (np.arange(len(t)) - np.repeat(first, counts)) * np.repeat(step, counts)


def _interpolated_by_logger(t: Array, readings: Array) -> Mask:
    """Stretches in which all six axes lie on a straight line, as no real sensor's do."""
    share = ((t[1:-1] - t[:-2]) / (t[2:] - t[:-2]))[:, None]
    by_time = np.abs(readings[1:-1] - (1 - share) * readings[:-2] - share * readings[2:])
    by_count = np.abs(np.diff(readings, 2, axis=0)) / 2
    limit = _MAX_LINE_DEVIATION * by_time.mean(axis=0)
    straight = (by_time <= limit).all(axis=1) | (by_count <= limit).all(axis=1)
    filled = np.zeros(len(t), dtype=bool)
    if straight.mean() < _MAX_STRAIGHT_SHARE:
        for first, stop in runs(straight):
            filled[first + 1 : stop + 1] = stop - first >= 4
    return filled


def _resample_magnetometer(imu: Imu, t: Array, at: Array) -> Array | None:
    if imu.magnetic is None:
        return None
    known = np.isfinite(imu.magnetic).all(axis=1)
    if known.sum() < 2 or not np.ptp(imu.magnetic[known], axis=0).any():
        progress.warn("the magnetometer is frozen or blank, and is not used")
        return None
    return interpolate(at, t[known], imu.magnetic[known])

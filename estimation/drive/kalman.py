"""The baseline of Verma and Singh: two linear Kalman filters on position and velocity, driven by the acceleration."""

from dataclasses import replace
from typing import Annotated

import numpy as np
from pydantic import Field
from scipy.ndimage import gaussian_filter1d

from estimation.drive import attitude, first_guess, geohash
from estimation.drive.intervals import cut
from estimation.drive.linear_filter import STEP, LinearFilter, fix_measurement
from estimation.drive.records import Drive, DriveEstimate, Fixes, Imu
from estimation.drive.samples import clean
from estimation.drive.standstill import StandstillSettings, quiet
from estimation.drive.thinning import FixOptions, output_times
from estimation.method import Recipe
from estimation.trajectory import Trajectory, interval_of
from factors.core.geometry import Array, about_up, rotate, rotation_of
from factors.core.units import Quantity

BLIND_DEVIATION = 4.0  # m/s² per step, where no accelerometer measures it: 1.3 m/s in a second
_HEADING_SMOOTHING = 15.0  # s


class KalmanOptions(FixOptions):
    deviation: (
        Annotated[float, Quantity("m/s^2", "Noise of the acceleration; by default its measured deviation.")] | None
    ) = None
    fix_sigma: Annotated[float, Quantity("m", "Sigma of fixes that state none.")] = 3.0
    speed_sigma: Annotated[float, Quantity("m/s", "Sigma of a fix's velocity.")] = 1.0
    min_time: Annotated[float, Quantity("s", "A fix sooner than this after the last one used is skipped.", 0)] = 0.0
    min_distance: Annotated[float, Quantity("m", "A fix closer than this to the last one used is skipped.", 0)] = 0.0
    position_factor: Annotated[float, Quantity("", "Multiplies the variance of the first stage's position.")] = 1.0
    velocity_factor: Annotated[float, Quantity("", "Multiplies the variance of the first stage's velocity.")] = 1.0
    levelling_time: Annotated[
        float, Quantity("s", "Time constant of the attitude filter, if the log has no attitude.")
    ] = 3.0
    geohash_precision: int = Field(default=8, ge=1, le=12)
    """Characters of a geohash; 8 makes cells of at most 38 by 19 m."""
    geohash_min_points: int = Field(default=2, ge=1)
    """A visit to a cell with fewer rows of the trajectory is dropped."""


def kalman(drive: Drive, recipe: Recipe[KalmanOptions]) -> DriveEstimate:
    options = recipe.options
    fixes = spaced(drive.fixes, options.min_time, options.min_distance)
    if drive.imu is None:
        t = output_times(fixes.t)
        acceleration, deviation = np.zeros((len(t), 2)), BLIND_DEVIATION
    else:
        t = output_times(np.array([fixes.t[0], max(drive.imu.t[-1], fixes.t[-1])]), np.inf)
        acceleration = world_acceleration(drive.imu, drive.fixes, t, options)
        deviation = max(float(np.sqrt(acceleration.var(axis=0).mean())), 0.01)
    path = two_stages(t, acceleration, options.deviation or deviation, fixes, options)
    cells = geohash.merged(path, drive.to_geodetic, options.geohash_precision, options.geohash_min_points)
    return DriveEstimate(path, cells=cells)


def coast(fixes: Fixes, fix_sigma: float) -> Trajectory:
    """One filter at constant velocity, for where there is no IMU: the second stage adds nothing to the first."""
    t, alone = output_times(fixes.t), KalmanOptions(fix_sigma=fix_sigma, position_factor=1e-9, velocity_factor=1e-9)
    path = two_stages(t, np.zeros((len(t), 2)), BLIND_DEVIATION, fixes, alone)
    return replace(path, covariance=None)


def spaced(fixes: Fixes, min_time: float, min_distance: float) -> Fixes:
    keep, last = np.zeros(len(fixes), bool), 0
    for row in range(len(fixes)):
        apart = np.hypot(*(fixes.position[row, :2] - fixes.position[last, :2]))
        if row == 0 or (fixes.t[row] - fixes.t[last] >= min_time and apart >= min_distance):
            keep[last := row] = True
    return fixes[keep]


def world_acceleration(imu: Imu, fixes: Fixes, t: Array, options: KalmanOptions) -> Array:
    """East and north, in the step that follows each time.

    North comes from the smoother's first guess: as one constant turn of the device's attitude, or, where there is
    none, as the slow correction that a compass would give. That guess also keeps the tilt sound while the vehicle
    accelerates.
    """
    intervals = cut(clean(imu), STEP)
    calm = quiet(intervals, StandstillSettings())
    guess = first_guess.guess_from_fixes(intervals, fixes, fixes.sigmas(options.fix_sigma), calm)
    rotation, moving = attitude.reported(imu, intervals.t), np.linalg.norm(guess.velocity, axis=1) + 1e-3
    if (known := np.isfinite(rotation[:, 0, 0])).mean() > 0.9:
        turn = np.nansum(moving * attitude.turn_between(rotation, rotation_of(guess.pose)))
    else:
        rotation = first_guess.complementary(intervals, guess.bias[3:], options.levelling_time, guess)
        known[:] = True
        turn = moving * attitude.turn_between(rotation, rotation_of(guess.pose))
        turn = gaussian_filter1d(turn, _HEADING_SMOOTHING / STEP, mode="nearest")
    force = rotate((about_up(np.angle(turn)) @ rotation)[:-1], intervals.boost / intervals.dt[:, None])
    return np.where(known[:-1, None], force, 0)[interval_of(t + STEP / 2, intervals.t), :2]


def two_stages(t: Array, acceleration: Array, deviation: float, fixes: Fixes, options: KalmanOptions) -> Trajectory:
    """The first stage fuses the fixes; the second takes the first's state after each fix as its measurement."""
    sigmas, factors = fixes.sigmas(options.fix_sigma), np.array([options.position_factor, options.velocity_factor])
    first, second = (LinearFilter(t[0], fixes.position[0, :2], deviation) for _ in range(2))
    due = np.maximum(np.searchsorted(fixes.t, t + 1e-6, "right"), 1)
    states, variances, index = np.empty((len(t), 2, 2)), np.empty(len(t)), 0
    for row, time in enumerate(t):
        push = acceleration[max(row - 1, 0)]
        while index < due[row]:
            for stage in (first, second):
                stage.predict(min(fixes.t[index], time), push)
            first.update(*fix_measurement(fixes, index, sigmas[index, 0], options.speed_sigma))
            second.update(first.state, factors * first.covariance.diagonal())
            index += 1
        for stage in (first, second):
            stage.predict(time, push)
        states[row], variances[row] = second.state, second.covariance[0, 0]
    # The filters are planar: the height is the last fix's.
    path = Trajectory(
        t, np.column_stack([states[:, 0], fixes.position[due - 1, 2]]), np.pad(states[:, 1], [(0, 0), (0, 1)])
    )
    return replace(
        path, covariance=np.column_stack([variances, variances, sigmas[due - 1, 2] ** 2])[:, :, None] * np.eye(3)
    )

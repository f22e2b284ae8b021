"""The two simple baselines: the raw fixes interpolated, and the error-state EKF."""

import numpy as np

from estimation.dead_reckoning.coarse_alignment import guess_from_fixes
from estimation.dead_reckoning.ekf import EkfStart, run_ekf
from estimation.dead_reckoning.imu_cleaning import clean_imu
from estimation.dead_reckoning.preintegration import preintegrate
from estimation.dead_reckoning.zupt_detection import imu_at_rest
from estimation.drive.options import EkfOptions, FixOptions
from estimation.drive.records import Drive, DriveEstimate
from estimation.drive.stages.linear_kalman import filter_fixes
from estimation.drive.stages.readout import LONGEST_BRIDGE, output_times
from estimation.method import Recipe
from estimation.trajectory import Trajectory, interpolate, interval_of, regular_times
from factors.core.geometry import position_of, rotation_of

_RATE = 10.0  # Hz


def interpolate_fixes(drive: Drive, recipe: Recipe[FixOptions]) -> DriveEstimate:
    fixes = drive.fixes
    t = output_times(fixes.t, LONGEST_BRIDGE if drive.imu is None else np.inf)
    variance = interpolate(t, fixes.t, fixes.sigmas(np.nan) ** 2)
    covariance = variance[:, :, None] * np.eye(3) if np.isfinite(variance).all() else None
    return DriveEstimate(Trajectory(t, interpolate(t, fixes.t, fixes.position), covariance=covariance))


def filter_drive(drive: Drive, recipe: Recipe[EkfOptions]) -> DriveEstimate:
    """The EKF starts from the smoother's initial guess, which has seen the whole log. With no IMU it coasts."""
    options, fixes = recipe.options, drive.fixes
    if drive.imu is None:
        return DriveEstimate(filter_fixes(fixes, options.fix_sigma))
    intervals = preintegrate(clean_imu(drive.imu), options.period)
    at_rest, sigmas = imu_at_rest(intervals, options.standstill), fixes.sigmas(options.fix_sigma)
    guess = guess_from_fixes(intervals, fixes, sigmas, at_rest)
    start = EkfStart(guess.pose[0], guess.velocity[0], guess.bias, guess.mounting, 0.2, 10.0, 2.0)
    found = run_ekf(intervals, start, at_rest, drive.gravity, options, (fixes, np.hypot(sigmas, options.fix_floor)))

    t = regular_times(min(intervals.t[0], fixes.t[0]), max(intervals.t[-1], fixes.t[-1]), _RATE)
    last = interval_of(t, intervals.t)
    position = position_of(found.pose)[last] + found.velocity[last] * (t - intervals.t[last])[:, None]
    trajectory = Trajectory(t, position, found.velocity[last], rotation_of(found.pose)[last], found.covariance[last])
    outliers = fixes[found.gated]
    distance = np.linalg.norm(interpolate(outliers.t, t, position) - outliers.position, axis=1)
    return DriveEstimate(trajectory, outliers=np.column_stack([outliers.t, distance]))

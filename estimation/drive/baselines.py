"""The baselines that solve no graph: the fixes alone, and the filter."""

from typing import Annotated

import numpy as np

from estimation.drive.filtering import FilterNoise, FilterStart, run_filter
from estimation.drive.first_guess import guess_from_fixes
from estimation.drive.intervals import cut
from estimation.drive.kalman import coast
from estimation.drive.records import Drive, DriveEstimate
from estimation.drive.samples import clean
from estimation.drive.standstill import StandstillSettings, quiet
from estimation.drive.thinning import LONGEST_BRIDGE, FixOptions, output_times
from estimation.method import Recipe
from estimation.trajectory import Trajectory, interpolate, interval_of, regular_times
from factors.core.geometry import position_of, rotation_of
from factors.core.units import Quantity

_RATE = 10.0  # Hz


class FilterOptions(FilterNoise, FixOptions):
    period: Annotated[float, Quantity("s", "Time between updates.", 0.02, 5)] = 0.1
    fix_sigma: Annotated[float, Quantity("m", "Sigma of fixes that state none.")] = 3.0
    fix_floor: Annotated[float, Quantity("m", "Noise added to every fix, for the unknown clock offset.", 0)] = 0.3
    standstill: StandstillSettings = StandstillSettings()
    """How a standstill is recognised."""


def interpolate_fixes(drive: Drive, recipe: Recipe[FixOptions]) -> DriveEstimate:
    fixes = drive.fixes
    t = output_times(fixes.t, LONGEST_BRIDGE if drive.imu is None else np.inf)
    variance = interpolate(t, fixes.t, fixes.sigmas(np.nan) ** 2)
    covariance = variance[:, :, None] * np.eye(3) if np.isfinite(variance).all() else None
    return DriveEstimate(Trajectory(t, interpolate(t, fixes.t, fixes.position), covariance=covariance))


def filter_drive(drive: Drive, recipe: Recipe[FilterOptions]) -> DriveEstimate:
    """The filter starts from the smoother's first guess, which has seen the whole log. With no IMU it coasts."""
    options, fixes = recipe.options, drive.fixes
    if drive.imu is None:
        return DriveEstimate(coast(fixes, options.fix_sigma))
    intervals = cut(clean(drive.imu), options.period)
    calm, sigmas = quiet(intervals, options.standstill), fixes.sigmas(options.fix_sigma)
    guess = guess_from_fixes(intervals, fixes, sigmas, calm)
    start = FilterStart(guess.pose[0], guess.velocity[0], guess.bias, guess.mounting, 0.2, 10.0, 2.0)
    found = run_filter(intervals, start, calm, drive.gravity, options, (fixes, np.hypot(sigmas, options.fix_floor)))

    t = regular_times(min(intervals.t[0], fixes.t[0]), max(intervals.t[-1], fixes.t[-1]), _RATE)
    last = interval_of(t, intervals.t)
    position = position_of(found.pose)[last] + found.velocity[last] * (t - intervals.t[last])[:, None]
    trajectory = Trajectory(t, position, found.velocity[last], rotation_of(found.pose)[last], found.covariance[last])
    outliers = fixes[found.refused]
    distance = np.linalg.norm(interpolate(outliers.t, t, position) - outliers.position, axis=1)
    return DriveEstimate(trajectory, outliers=np.column_stack([outliers.t, distance]))

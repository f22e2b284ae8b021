"""The baseline of Verma and Singh, "Multi-Sensor Fusion for Real-Time Object Tracking".

The acceleration, turned into world axes, drives two linear Kalman filters (`stages/linear_kalman.py`). Their geohash
filter then keeps one point for each visit to a cell of the grid.
"""

from collections.abc import Callable

import numpy as np
import pygeohash
import pymap3d
from scipy.ndimage import gaussian_filter1d

from estimation.dead_reckoning import coarse_alignment, reported_attitude
from estimation.dead_reckoning.imu_cleaning import clean_imu
from estimation.dead_reckoning.preintegration import preintegrate
from estimation.dead_reckoning.records import Fixes, Imu
from estimation.dead_reckoning.zupt_detection import StandstillSettings, imu_at_rest
from estimation.drive.options import TwoStageKalmanOptions
from estimation.drive.records import Drive, DriveEstimate, GeohashTrack
from estimation.drive.stages.linear_kalman import BLIND_DEVIATION, STEP, run_two_stages
from estimation.drive.stages.readout import output_times
from estimation.method import Recipe
from estimation.trajectory import Trajectory, interval_of
from factors.core.geometry import Array, about_up, rotate, rotation_of

_HEADING_SMOOTHING = 15.0  # s
_EARTH_RADIUS = 6.371e6  # m


def two_stage_kalman(drive: Drive, recipe: Recipe[TwoStageKalmanOptions]) -> DriveEstimate:
    options = recipe.options
    fixes = thin_fixes(drive.fixes, options.min_time, options.min_distance)
    if drive.imu is None:
        t = output_times(fixes.t)
        acceleration, deviation = np.zeros((len(t), 2)), BLIND_DEVIATION
    else:
        t = output_times(np.array([fixes.t[0], max(drive.imu.t[-1], fixes.t[-1])]), np.inf)
        acceleration = world_acceleration(drive.imu, drive.fixes, t, options)
        deviation = max(float(np.sqrt(acceleration.var(axis=0).mean())), 0.01)
    path = run_two_stages(t, acceleration, options.deviation or deviation, fixes, options)
    cells = geohash_filter(path, drive.to_geodetic, options.geohash_precision, options.geohash_min_points)
    return DriveEstimate(path, cells=cells)


def thin_fixes(fixes: Fixes, min_time: float, min_distance: float) -> Fixes:
    keep, last = np.zeros(len(fixes), bool), 0
    for row in range(len(fixes)):
        apart = np.hypot(*(fixes.position[row, :2] - fixes.position[last, :2]))
        if row == 0 or (fixes.t[row] - fixes.t[last] >= min_time and apart >= min_distance):
            keep[last := row] = True
    return fixes[keep]


def world_acceleration(imu: Imu, fixes: Fixes, t: Array, options: TwoStageKalmanOptions) -> Array:
    """East and north, in the step that follows each time.

    North comes from the smoother's initial guess: as one constant turn of the device's attitude, or, where there is
    none, as the slow correction that a compass would give. That guess also keeps the tilt right while the vehicle
    accelerates.
    """
    intervals = preintegrate(clean_imu(imu), STEP)
    at_rest = imu_at_rest(intervals, StandstillSettings())
    guess = coarse_alignment.guess_from_fixes(intervals, fixes, fixes.sigmas(options.fix_sigma), at_rest)
    rotation = reported_attitude.device_attitude(imu, intervals.t)
    weight = np.linalg.norm(guess.velocity, axis=1) + 1e-3
    if (known := np.isfinite(rotation[:, 0, 0])).mean() > 0.9:
        turn = np.nansum(weight * reported_attitude.yaw_between(rotation, rotation_of(guess.pose)))
    else:
        rotation = coarse_alignment.complementary_filter(intervals, guess.bias[3:], options.levelling_time, guess)
        known[:] = True
        turn = weight * reported_attitude.yaw_between(rotation, rotation_of(guess.pose))
        turn = gaussian_filter1d(turn, _HEADING_SMOOTHING / STEP, mode="nearest")
    force = rotate((about_up(np.angle(turn)) @ rotation)[:-1], intervals.delta_velocity / intervals.dt[:, None])
    return np.where(known[:-1, None], force, 0)[interval_of(t + STEP / 2, intervals.t), :2]


def geohash_filter(
    path: Trajectory, to_geodetic: Callable[[Array], Array] | None, precision: int, fewest: int
) -> GeohashTrack:
    """The mean of every run of at least `fewest` points in one cell. A local frame is laid at 0°, 0°."""
    to_geodetic = to_geodetic or (lambda world: np.column_stack(pymap3d.enu2geodetic(*world.T, 0, 0, 0)))
    places = to_geodetic(path.position)[:, :2].tolist()
    hashes = np.array([pygeohash.encode(lat, lon, precision) for lat, lon in places])
    starts = np.flatnonzero(np.concatenate([[True], hashes[1:] != hashes[:-1]]))
    counts = np.diff(starts, append=len(hashes))
    kept = counts >= fewest
    means = (np.add.reduceat(np.column_stack([path.t, path.position]), starts) / counts[:, None])[kept]
    steps = haversine(to_geodetic(means[:, 1:])) if len(means) else np.empty(0)
    return GeohashTrack(hashes[starts[kept]], means[:, 0], means[:, 1:], np.cumsum(steps))


def haversine(geodetic: Array) -> Array:
    """Each place's distance on the sphere from the one before; zero for the first."""
    lat, lon = np.radians(geodetic[:, :2]).T
    half_chord = np.sin(np.diff(lat) / 2) ** 2 + np.cos(lat[1:]) * np.cos(lat[:-1]) * np.sin(np.diff(lon) / 2) ** 2
    return np.concatenate([[0], 2 * _EARTH_RADIUS * np.arcsin(np.sqrt(half_chord))])

"""The graph of a log with no IMU: the same factors on the fixes, joined by a Gauss-Markov motion model."""

import numpy as np

from estimation.dead_reckoning import aiding, gnss_graph
from estimation.dead_reckoning.coarse_alignment import path_through
from estimation.dead_reckoning.records import Fixes, Gravity, Series
from estimation.drive.options import SmootherOptions
from estimation.drive.records import Drive
from estimation.drive.stages import gnss_screening, odometer_calibration
from estimation.drive.stages.fit import DriveFit
from estimation.drive.stages.readout import LONGEST_BRIDGE
from estimation.graph import Problem, solve
from estimation.method import Recipe
from estimation.user_graph import attach
from factors.core.geometry import Array, poses
from factors.core.manifolds import POSE, VECTOR3
from factors.general import priors
from factors.navigation import motion

_MIN_STEP, _MAX_STEP = 0.4, 3.0  # s between keyframes
_MAX_PARTS = 8  # of a longer step: enough to show how the uncertainty swells in it
_ODOMETER_STEP = 1.0  # s between keyframes, with an odometer
_MAX_DETOUR = 1.05  # the wheels' distance across a straight outage, over the distance between its ends
_MAX_BRIEF_OUTAGE = 10.0  # s
_ODOMETER_ANNEAL_FROM = 30.0  # sigmas


def first_solve(drive: Drive, recipe: Recipe[SmootherOptions]) -> DriveFit:
    options, odometer_speed = recipe.options, drive.odometer if "odometer" in recipe.terms else None
    t, sigma = _keyframes(drive.fixes.t, odometer_speed is not None), options.fix_sigma or gnss_graph.DEFAULT_SIGMA
    fixes = gnss_screening.screen(drive.fixes, None) if options.screening else drive.fixes
    problem = _build(t, fixes, drive.gravity, recipe, sigma)
    anneal = gnss_graph.annealing(problem, fixes, sigma) | {"odometer": _ODOMETER_ANNEAL_FROM}
    if odometer_speed is not None:
        speed, _ = odometer_calibration.rescale(odometer_speed, fixes, None)
        aiding.add_odometer_without_imu(problem, _usable_speed(speed, t, fixes))
    solution = solve(gnss_graph.with_fixes(problem, t, fixes, sigma), gnss_graph.ROUGH_SOLVE, anneal)
    return DriveFit(solution, t, fixes, sigma)


def _usable_speed(speed: Series, t: Array, fixes: Fixes) -> Array:
    """The speed at the keyframes. Wheels give a length and no direction: across an outage that is not straight, they
    would bend the path to one side or the other at random, so they are left out there."""
    found, fixes = odometer_calibration.speed_at(speed, t), fixes[~fixes.suspect]
    for row in np.flatnonzero(np.diff(fixes.t) > _MAX_BRIEF_OUTAGE):
        start, end = fixes.t[row : row + 2]
        rolled = np.abs(odometer_calibration.speed_at(speed, np.linspace(start, end, 200))).mean() * (end - start)
        if not rolled <= _MAX_DETOUR * np.linalg.norm(fixes.position[row + 1] - fixes.position[row]) + 10:
            found[(t > start) & (t < end)] = np.nan
    return found


def _keyframes(at: Array, has_odometer: bool) -> Array:
    t = at[np.unique(np.floor((at - at[0]) / _MIN_STEP), return_index=True)[1]]
    t = t[np.diff(t, prepend=-np.inf) > _MIN_STEP / 2]
    t = np.append(t[t < at[-1] - _MIN_STEP / 2] if len(t) > 1 else t, max(at[-1], at[0] + _MIN_STEP))
    steps = np.diff(t)
    parts = np.where(steps > LONGEST_BRIDGE, 1, np.clip(np.ceil(steps / _MAX_STEP), 1 + (len(t) < 3), _MAX_PARTS))
    if has_odometer:  # the speed is known between the fixes too
        parts = np.where(steps > LONGEST_BRIDGE, 1, np.maximum(parts, np.round(steps / _ODOMETER_STEP)))
    starts = np.concatenate([[0], np.cumsum(parts)])
    return np.interp(np.arange(starts[-1] + 1), starts, t)


def _build(t: Array, fixes: Fixes, gravity: Gravity, recipe: Recipe[SmootherOptions], sigma: float) -> Problem:
    problem, position = recipe.problem(), path_through(t, fixes, fixes.sigmas(sigma))
    pose = problem.variables("pose", POSE, poses(np.tile(np.eye(3), (len(t), 1, 1)), position), t)
    velocity = problem.variables("velocity", VECTOR3, np.gradient(position, t, axis=0), t)
    problem.add(priors.start, pose=pose[0], rotation=np.eye(3), position=position[0])
    ends = {"pose": pose[:-1], "velocity": velocity[:-1], "next_pose": pose[1:], "next_velocity": velocity[1:]}
    problem.add(motion.motion, None, **ends, dt=np.diff(t), axes=gravity.local_axes((position[1:] + position[:-1]) / 2))
    gnss_graph.add_fix_variables(problem, fixes, known_offset=0.0)
    attach(problem, recipe.attachments)
    return problem

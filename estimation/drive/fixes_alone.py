"""The default method for a log with no IMU: the same factors on the fixes, joined by a motion model."""

from dataclasses import replace

import numpy as np

from estimation import progress
from estimation.drive import adaptive_noise, aiding, checks, fix_graph, readout, screening, wheels
from estimation.drive.adaptive_noise import Widening
from estimation.drive.first_guess import path_through
from estimation.drive.fit import Fit
from estimation.drive.options import SmootherOptions
from estimation.drive.records import Drive, DriveEstimate, Fixes, Gravity, Series
from estimation.drive.thinning import LONGEST_BRIDGE, output_times
from estimation.errors import UnusableDataError
from estimation.graph import Problem, solve
from estimation.method import Recipe
from estimation.user_graph import attach
from factors.core.geometry import Array, poses
from factors.core.manifolds import POSE, VECTOR3
from factors.general import priors
from factors.navigation import motion, odometer

_SHORTEST_STEP, _LONGEST_STEP = 0.4, 3.0  # s between keyframes
_MOST_PARTS = 8  # of a longer step: enough to show how the uncertainty swells in it
_WHEELED_STEP = 1.0  # s
_STRAIGHT = 1.05  # the wheels' distance across an outage, over the distance between its ends
_BRIEF_OUTAGE = 10.0  # s
_ODOMETER_ANNEAL_FROM = 30.0  # sigmas


def smooth_fixes(drive: Drive, recipe: Recipe[SmootherOptions]) -> DriveEstimate:
    options, fixes = recipe.options, drive.fixes
    if motion.motion.name not in recipe.terms:
        raise UnusableDataError("a log with no IMU needs the factor `motion`; switch it on")
    if options.antenna is not None:
        raise UnusableDataError("with no IMU the path is the antenna's own; remove `options.antenna`")
    wheeled = drive.odometer is not None and odometer.odometer.name in recipe.terms
    t, sigma = _keyframes(fixes.t, wheeled), options.fix_sigma or fix_graph.USUAL_SIGMA
    with progress.step("first solve"):
        fixes = screening.screen(fixes, None) if options.screening else fixes
        problem = _build(t, fixes, drive.gravity, recipe, sigma)
        anneal = fix_graph.annealing(problem, fixes, sigma) | {"odometer": _ODOMETER_ANNEAL_FROM}
        if drive.odometer is not None and wheeled:
            aiding.add_odometer_without_imu(
                problem, _usable_speed(wheels.rescaled(drive.odometer, fixes, None)[0], t, fixes)
            )
        solution = solve(fix_graph.with_fixes(problem, t, fixes, sigma), fix_graph.ROUGH, anneal)
        problem = solution.restarted()
        aiding.add_cabin_barometer(problem, t, drive.barometer, drive.gravity)
    if options.fix_sigma is None:
        sigma, problem = fix_graph.choose_sigma(problem, t, fixes)
    with progress.step("final solve"):
        fit = Fit(solution, t, fixes, sigma).solved(problem, recipe.solver)
    with progress.step("covariances"):
        widening = adaptive_noise.widening(fit, options.fix_sigma is not None) if options.adaptive_noise else Widening()
        found = readout.estimate(fit, drive.gravity, widening, options.rate, output_times(fixes.t, rate=options.rate))
    return replace(
        found,
        trajectory=replace(found.trajectory, rotation=None),
        calibration=readout.calibration_of(fit.solution) | found.calibration,
        checks=list(checks.of_fit(fit, found.trajectory)),
    )


def _usable_speed(speed: Series, t: Array, fixes: Fixes) -> Array:
    """The speed at the keyframes. Wheels give a length and no direction: across an outage that is not straight, they
    would bend the path to one side or the other at random, so they are left out there."""
    found, fixes = wheels.speed_at(speed, t), fixes[~fixes.doubted]
    for row in np.flatnonzero(np.diff(fixes.t) > _BRIEF_OUTAGE):
        start, end = fixes.t[row : row + 2]
        rolled = np.abs(wheels.speed_at(speed, np.linspace(start, end, 200))).mean() * (end - start)
        if not rolled <= _STRAIGHT * np.linalg.norm(fixes.position[row + 1] - fixes.position[row]) + 10:
            found[(t > start) & (t < end)] = np.nan
    return found


def _keyframes(at: Array, wheeled: bool) -> Array:
    t = at[np.unique(np.floor((at - at[0]) / _SHORTEST_STEP), return_index=True)[1]]
    t = t[np.diff(t, prepend=-np.inf) > _SHORTEST_STEP / 2]
    t = np.append(t[t < at[-1] - _SHORTEST_STEP / 2] if len(t) > 1 else t, max(at[-1], at[0] + _SHORTEST_STEP))
    steps = np.diff(t)
    parts = np.where(steps > LONGEST_BRIDGE, 1, np.clip(np.ceil(steps / _LONGEST_STEP), 1 + (len(t) < 3), _MOST_PARTS))
    if wheeled:  # the speed is known between the fixes too
        parts = np.where(steps > LONGEST_BRIDGE, 1, np.maximum(parts, np.round(steps / _WHEELED_STEP)))
    starts = np.concatenate([[0], np.cumsum(parts)])
    return np.interp(np.arange(starts[-1] + 1), starts, t)


def _build(t: Array, fixes: Fixes, gravity: Gravity, recipe: Recipe[SmootherOptions], sigma: float) -> Problem:
    problem, position = recipe.problem(), path_through(t, fixes, fixes.sigmas(sigma))
    pose = problem.variables("pose", POSE, poses(np.tile(np.eye(3), (len(t), 1, 1)), position), t)
    velocity = problem.variables("velocity", VECTOR3, np.gradient(position, t, axis=0), t)
    problem.add(priors.start, pose=pose[0], rotation=np.eye(3), position=position[0])
    ends = {"pose": pose[:-1], "velocity": velocity[:-1], "next_pose": pose[1:], "next_velocity": velocity[1:]}
    problem.add(motion.motion, None, **ends, dt=np.diff(t), axes=gravity.local_axes((position[1:] + position[:-1]) / 2))
    fix_graph.add_fix_variables(problem, fixes, known_offset=0.0)
    attach(problem, recipe.attachments)
    return problem

"""Prepares a drive that has an IMU, builds its graph, and solves it for the first time."""

from dataclasses import dataclass, replace

import numpy as np

from estimation.dead_reckoning import aiding, gnss_graph, vehicle_graph, zupt_detection
from estimation.dead_reckoning.coarse_alignment import InitialGuess, guess_without_wheels, path_from_wheels
from estimation.dead_reckoning.imu_cleaning import clean_imu
from estimation.dead_reckoning.preintegration import ImuIntervals, preintegrate
from estimation.dead_reckoning.records import Fixes, Gravity, Series
from estimation.dead_reckoning.remounting import MountSegments, find_segments, guess_with_segments
from estimation.dead_reckoning.reported_attitude import device_attitude
from estimation.drive.options import SmootherOptions
from estimation.drive.records import Drive
from estimation.drive.stages import gnss_screening
from estimation.drive.stages.fit import DriveFit
from estimation.drive.stages.odometer_calibration import estimate_delay, rescale, speed_at
from estimation.errors import UnusableDataError
from estimation.graph import Problem, solve
from estimation.method import Recipe
from estimation.trajectory import interval_of
from estimation.user_graph import attach
from factors.core.geometry import Array, Mask
from factors.general import priors
from factors.navigation import inertial, nhc, odometer

MIN_COMPASS_SPEED = 1.0  # m/s: the heading sensors are used only while the vehicle moves

_ANNEAL_FROM = {"nhc": 2.0, "odometer": 10.0}  # m/s: the scales at which these robust losses start
_NHC_FAMILIES = (nhc.nhc, nhc.mounting, nhc.lever_arm, nhc.suspension)
_MAX_CLOCK_ROUNDS, _CLOCK_TOLERANCE = 5, 0.1  # solves, and s by which the offset may still move


@dataclass(frozen=True)
class PreparedDrive:
    """`drive` has its fixes screened and its odometer divided by `odometer_ratio`. The rest is per interval."""

    drive: Drive
    odometer_ratio: float
    intervals: ImuIntervals
    quiet: Mask
    segments: MountSegments
    attitude: Array  # the device's own


def prepare(drive: Drive, recipe: Recipe[SmootherOptions]) -> PreparedDrive:
    assert drive.imu is not None
    options = recipe.options
    intervals = preintegrate(clean_imu(drive.imu), options.keyframe_period)
    quiet = zupt_detection.imu_at_rest(intervals, options.standstill)
    segments = find_segments(intervals, options.active_handling)
    reported = device_attitude(drive.imu, intervals.t[:-1])
    if options.screening:
        quiet_at_fix = quiet[interval_of(drive.fixes.t + (options.clock_offset or 0), intervals.t)]
        drive = replace(drive, fixes=gnss_screening.screen(drive.fixes, quiet_at_fix))
    speed, ratio = _wheel_speed(drive, intervals, recipe)
    return PreparedDrive(replace(drive, odometer=speed), ratio, intervals, quiet, segments, reported)


def _wheel_speed(drive: Drive, intervals: ImuIntervals, recipe: Recipe[SmootherOptions]) -> tuple[Series | None, float]:
    if drive.odometer is None or odometer.odometer.name not in recipe.terms:
        if len(drive.fixes) == 0:
            raise UnusableDataError("a log with no fixes needs the factor `odometer`; switch it on")
        return None, 1.0
    if not recipe.options.model.wheels:
        raise UnusableDataError(
            "an odometer needs a vehicle with wheels; choose another `vehicle`, or set `odometer: off`"
        )
    return rescale(drive.odometer, drive.fixes, intervals)


def earth_rate(gravity: Gravity, options: SmootherOptions) -> Array | None:
    return gravity.origin.earth_rate if gravity.origin and options.earth_rotation else None


def add_vehicle(
    problem: Problem,
    intervals: ImuIntervals,
    guess: InitialGuess,
    gravity: Gravity,
    options: SmootherOptions,
    segments: MountSegments,
) -> None:
    """The vehicle's constraints and their calibration, and the antenna on it."""
    model = options.model
    if not model.wheels:  # then nothing shows the vehicle's axes: they are the sensor's, unless they are given
        problem.terms = {name: term for name, term in problem.terms.items() if term.family not in _NHC_FAMILIES}
    vehicle_graph.add_nhc(problem, intervals, guess, gravity, options, segments, np.full(len(intervals), model.slack))
    if options.antenna is not None:
        gnss_graph.add_antenna(problem, None if options.antenna == "estimate" else options.antenna)
    # A roll of the mounting would swing an antenna sideways, or trade the constraint's two sigmas for each other.
    if (options.antenna is not None or model.rough) and not problem.is_held("mounting"):
        up = np.median(intervals.force, axis=0)
        problem.add(nhc.mounting_roll, mounting=problem["mounting"], up=up / np.linalg.norm(up))


def _initial_guess(prepared: PreparedDrive, options: SmootherOptions) -> InitialGuess:
    drive, intervals, segments, quiet = prepared.drive, prepared.intervals, prepared.segments, prepared.quiet
    fixes = drive.fixes.shifted(options.clock_offset or 0.0)
    sigmas, model = fixes.sigmas(options.fix_sigma or gnss_graph.DEFAULT_SIGMA), options.model
    if len(fixes) == 0:
        assert drive.odometer is not None
        fixes = path_from_wheels(intervals, drive.odometer, quiet, segments.handled)
        sigmas = fixes.sigmas(0.0)
    if not model.wheels:
        guess = guess_without_wheels(intervals, fixes, sigmas, quiet)
        return guess if options.known_mounting is None else replace(guess, mounting=options.known_mounting)
    guess = guess_with_segments(intervals, segments, fixes, sigmas, quiet, model.leans)
    return guess.with_mounting(options.known_mounting).tilted_to_vertical(drive.gravity)


def build(prepared: PreparedDrive, recipe: Recipe[SmootherOptions]) -> Problem:
    """All that can be added before a first solution, at the initial guess. Each solve adds the fixes' own factors."""
    drive, intervals, segments, options = prepared.drive, prepared.intervals, prepared.segments, recipe.options
    guess, problem = _initial_guess(prepared, options), recipe.problem()
    vehicle_graph.add_inertial(problem, intervals, guess, drive.gravity, earth_rate(drive.gravity, options))
    add_vehicle(problem, intervals, guess, drive.gravity, options, segments)
    gnss_graph.add_fix_variables(problem, drive.fixes, options.clock_offset if len(drive.fixes) else 0.0)
    if len(drive.fixes) == 0:
        if options.antenna is not None:
            raise UnusableDataError("a log with no fixes has no antenna; remove `options.antenna`")
        forward = guess.mounting.reshape(-1, 3, 3)[0, 0]
        problem.add(priors.datum, pose=problem["pose"][0], forward=forward)
    if drive.odometer is not None:
        aiding.add_odometer(problem, intervals, segments, speed_at(drive.odometer, intervals.t))
    return problem


def add_aiding(problem: Problem, prepared: PreparedDrive, options: SmootherOptions) -> tuple[Problem, float | None]:
    """The problem with the factors that need a first solution, from which it must start; and any odometer's delay."""
    drive, intervals, segments, delay = prepared.drive, prepared.intervals, prepared.segments, None
    if (rate := earth_rate(drive.gravity, options)) is not None:  # its share of the readings follows the attitude
        problem = problem.restarted({}, without=[inertial.bias_walk, inertial.bias_prior])
        vehicle_graph.add_bias_model(problem, intervals, rate)
    speed = np.linalg.norm(problem.initial["velocity"], axis=1)
    # The vehicle's own field is part of the magnetometer's bias, which therefore holds for one mount segment only.
    moving = segments.longest & (speed[:-1] > MIN_COMPASS_SPEED)
    vehicle_graph.add_compass(problem, intervals, moving)
    vehicle_graph.add_attitude(problem, prepared.attitude, moving)
    if drive.odometer is not None and (delay := estimate_delay(drive.odometer, intervals.t, speed)):
        problem = problem.restarted({}, without=[odometer.odometer])
        aiding.add_odometer(problem, intervals, segments, speed_at(drive.odometer, intervals.t + delay))
    aiding.add_cabin_barometer(problem, intervals.t, drive.barometer, drive.gravity)
    return problem, delay


def add_user_factors(problem: Problem, recipe: Recipe[SmootherOptions]) -> None:
    if len(problem["mounting"]) > 1 and (name := vehicle_graph.single_mounting_factor(recipe.attachments)):
        raise UnusableDataError(
            f"factor '{name}' takes one mounting, but the sensor was moved; split the log where it was, "
            "or set `options: {handling: null}`"
        )
    attach(problem, recipe.attachments)


def first_solve(problem: Problem, t: Array, fixes: Fixes, sigma: float) -> DriveFit:
    """Solve from the initial guess; then again, while the clock offset moves fixes to other intervals."""
    anneal = gnss_graph.annealing(problem, fixes, sigma)
    for batch in problem.batches:
        if (name := batch.term.name) in _ANNEAL_FROM:
            anneal[name] = _ANNEAL_FROM[name] / batch.term.parameters["sigma"]
    for _ in range(_MAX_CLOCK_ROUNDS):
        solution = solve(gnss_graph.with_fixes(problem, t, fixes, sigma), gnss_graph.ROUGH_SOLVE, anneal)
        moved = abs(solution["clock_offset"].item() - problem.initial["clock_offset"].item())
        if moved < _CLOCK_TOLERANCE:
            break
        problem = solution.restarted()
    return DriveFit(solution, t, fixes, sigma)

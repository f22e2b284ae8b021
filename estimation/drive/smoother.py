"""The default method: one graph over the whole drive."""

from dataclasses import dataclass, replace

import numpy as np

from estimation import progress
from estimation.drive import (
    adaptive_noise,
    aiding,
    attitude,
    checks,
    fix_graph,
    parking,
    readout,
    screening,
    standstill,
    stretches,
    vehicle_graph,
    wheels,
)
from estimation.drive.adaptive_noise import Widening
from estimation.drive.first_guess import Guess, guess_without_wheels, path_from_wheels
from estimation.drive.fit import Fit
from estimation.drive.fixes_alone import smooth_fixes
from estimation.drive.intervals import Intervals, cut
from estimation.drive.options import SmootherOptions
from estimation.drive.records import Calibrated, Drive, DriveEstimate, Fixes, Gravity, Series
from estimation.drive.remounting import Stays, find_stays, guess_with_stays
from estimation.drive.samples import clean
from estimation.errors import UnusableDataError
from estimation.graph import Problem, Solution, solve
from estimation.method import Recipe
from estimation.trajectory import interval_of, runs
from estimation.user_graph import attach
from factors.core.geometry import Array, Mask
from factors.general import priors
from factors.navigation import gnss, inertial, nhc, odometer

MOVING = 1.0  # m/s

_ANNEAL_FROM = {"nhc": 2.0, "odometer": 10.0}  # m/s
_OF_WHEELS = (nhc.nhc, nhc.mounting, nhc.lever_arm, nhc.suspension)
_STEPS_TO_JUDGE = 6
_CLOCK_ROUNDS, _CLOCK_SETTLED = 5, 0.1  # s


@dataclass(frozen=True)
class Smoothed:
    """A solved drive, with what was decided on the way. `attitude` is the device's own, per interval."""

    fit: Fit
    intervals: Intervals
    attitude: Array
    stays: Stays
    standing: Mask
    widening: Widening
    calibration: dict[str, Calibrated]


def smooth(drive: Drive, recipe: Recipe[SmootherOptions]) -> DriveEstimate:
    if drive.imu is None:
        return smooth_fixes(drive, recipe)
    found, options = solve_drive(drive, recipe), recipe.options
    fit, t = found.fit, found.intervals.t
    with progress.step("covariances"):
        estimate = readout.estimate(fit, drive.gravity, found.widening, options.rate)
    offset = fit.solution["clock_offset"].item()
    estimate = replace(
        estimate,
        calibration=readout.calibration_of(fit.solution, earth_rate(drive.gravity, options))
        | estimate.calibration
        | found.calibration,
        standstills=t[runs(found.standing)] - offset,
        handled=announced(t[runs(found.stays.handled)] - offset),
    )
    with progress.step("checks"):
        own = checks.of_imu(fit, found.intervals, found.standing, found.stays.handled, options.standstill)
        return replace(estimate, checks=[*checks.of_fit(fit, estimate.trajectory), *own])


def announced(handled: Array) -> Array:
    if len(handled):
        spells = f"{np.diff(handled).sum():.0f} s in all, first at t = {handled[0, 0]:.1f} s"
        progress.warn(f"the sensor was in someone's hand for {spells}; the vehicle's constraints are off meanwhile")
    return handled


def solve_drive(drive: Drive, recipe: Recipe[SmootherOptions]) -> Smoothed:
    assert drive.imu is not None
    options, calibration = recipe.options, {}
    sigma = options.fix_sigma or fix_graph.USUAL_SIGMA
    with progress.step("preparing"):
        intervals = cut(clean(drive.imu), options.keyframe_period)
        t, quiet = intervals.t, standstill.quiet(intervals, options.standstill)
        stays, reported = find_stays(intervals, options.watched_handling), attitude.reported(drive.imu, t[:-1])
        fixes = drive.fixes
        if options.screening:
            fixes = screening.screen(fixes, quiet[interval_of(fixes.t + (options.clock_offset or 0), t)])
        speed, ratio = _wheel_speed(replace(drive, fixes=fixes), intervals, recipe)
        guess = _first_guess(replace(drive, fixes=fixes, odometer=speed), intervals, stays, quiet, options)
        problem = _build(replace(drive, fixes=fixes, odometer=speed), intervals, stays, guess, recipe)
    with progress.step("first solve"):
        fit = Fit(_solve_roughly(problem, t, fixes, sigma), t, fixes, sigma)
    with progress.step("standstills and compass"):
        fit, standing = parking.find_standstills(fit, intervals, stays.handled, options.standstill)
        problem = _with_standstills(fit, intervals, standing)
        if (rate := earth_rate(drive.gravity, options)) is not None:  # its share of the readings follows the attitude
            problem = problem.restarted({}, without=[inertial.bias_walk, inertial.bias_prior])
            vehicle_graph.add_bias_model(problem, intervals, rate)
        # The vehicle's own field is part of the magnetometer's bias, which therefore holds for one stay only.
        moving = stays.longest & (np.linalg.norm(fit.solution["velocity"][:-1], axis=1) > MOVING)
        vehicle_graph.add_compass(problem, intervals, moving)
        vehicle_graph.add_attitude(problem, reported, moving)
        if speed is not None:
            problem, late = aiding.with_odometer_delay(problem, intervals, stays, speed)
            calibration["odometer_delay"] = Calibrated(("",), "s", np.array([late]))
        if ratio != 1:
            calibration["odometer_ratio"] = Calibrated(("",), "", np.array([ratio]))
        aiding.add_cabin_barometer(problem, t, drive.barometer, drive.gravity)
        _attach(problem, recipe)
    if options.adaptive_noise:
        fit = adaptive_noise.with_measured_scatter(fit)
    if options.fix_sigma is None:
        sigma, problem = fix_graph.choose_sigma(problem, t, fit.fixes)
    with progress.step("final solve"):
        # A path that wrong fixes have captured converges slowly, and is not worth it: they are judged first.
        brief = recipe.solver.model_copy(update={"max_iterations": min(recipe.solver.max_iterations, _STEPS_TO_JUDGE)})
        fit = first = replace(fit, sigma=sigma).solved(problem, fix_graph.ROUGH if fixes.doubts.any() else brief)
    with progress.step("judging the fixes"):
        if options.screening and problem.uses(gnss.gnss) and problem.uses(inertial.imu):
            if options.adaptive_noise:  # a vehicle that strains its constraint throughout is no fault of the fixes
                fit = adaptive_noise.slacken_constraint(fit)
            fit = stretches.judge(fit)
        if options.adaptive_noise:
            fit = adaptive_noise.adapt(fit, options.model)
    with progress.step("final solve"):
        cut_short = fixes.doubts.any() or (first.solution.status != "converged" and brief != recipe.solver)
        if fit is first and cut_short:
            fit = fit.solved(fit.solution.restarted(), recipe.solver)
        elif fit is not first:  # a path that wrong fixes had captured may not have stopped where the vehicle did
            fit, standing = parking.find_standstills(fit, intervals, stays.handled, options.standstill)
            fit = fit.solved(_with_standstills(fit, intervals, standing), recipe.solver)
    widening = adaptive_noise.widening(fit, options.fix_sigma is not None) if options.adaptive_noise else Widening()
    return Smoothed(fit, intervals, reported, stays, standing, widening, calibration)


def earth_rate(gravity: Gravity, options: SmootherOptions) -> Array | None:
    return gravity.origin.earth_rate if gravity.origin and options.earth_rotation else None


def add_vehicle(
    problem: Problem, intervals: Intervals, guess: Guess, gravity: Gravity, options: SmootherOptions, stays: Stays
) -> None:
    """The vehicle's constraints and their calibration, and the antenna on it."""
    model = options.model
    if not model.wheels:  # then nothing shows the vehicle's axes: they are the sensor's, unless they are given
        problem.terms = {name: term for name, term in problem.terms.items() if term.family not in _OF_WHEELS}
    vehicle_graph.add_wheels(problem, intervals, guess, gravity, options, stays, np.full(len(intervals), model.slack))
    if options.antenna is not None:
        fix_graph.add_antenna(problem, None if options.antenna == "estimate" else options.antenna)
    # A roll of the mounting would swing an antenna sideways, or trade the constraint's two sigmas for each other.
    if (options.antenna is not None or model.rough) and not problem.is_held("mounting"):
        up = np.median(intervals.force, axis=0)
        problem.add(nhc.mounting_roll, mounting=problem["mounting"], up=up / np.linalg.norm(up))


def _wheel_speed(drive: Drive, intervals: Intervals, recipe: Recipe[SmootherOptions]) -> tuple[Series | None, float]:
    if drive.odometer is None or odometer.odometer.name not in recipe.terms:
        if len(drive.fixes) == 0:
            raise UnusableDataError("a log with no fixes needs the factor `odometer`; switch it on")
        return None, 1.0
    if not recipe.options.model.wheels:
        raise UnusableDataError(
            "an odometer needs a vehicle with wheels; choose another `vehicle`, or set `odometer: off`"
        )
    return wheels.rescaled(drive.odometer, drive.fixes, intervals)


def _first_guess(drive: Drive, intervals: Intervals, stays: Stays, quiet: Mask, options: SmootherOptions) -> Guess:
    fixes = drive.fixes.shifted(options.clock_offset or 0.0)
    sigmas, model = fixes.sigmas(options.fix_sigma or fix_graph.USUAL_SIGMA), options.model
    if len(fixes) == 0:
        assert drive.odometer is not None
        fixes = path_from_wheels(intervals, drive.odometer, quiet, stays.handled)
        sigmas = fixes.sigmas(0.0)
    if not model.wheels:
        guess = guess_without_wheels(intervals, fixes, sigmas, quiet)
        return guess if options.known_mounting is None else replace(guess, mounting=options.known_mounting)
    guess = guess_with_stays(intervals, stays, fixes, sigmas, quiet, model.leans).mounted(options.known_mounting)
    return guess.upright(drive.gravity)


def _build(drive: Drive, intervals: Intervals, stays: Stays, guess: Guess, recipe: Recipe[SmootherOptions]) -> Problem:
    options, problem = recipe.options, recipe.problem()
    vehicle_graph.add_inertial(problem, intervals, guess, drive.gravity, earth_rate(drive.gravity, options))
    add_vehicle(problem, intervals, guess, drive.gravity, options, stays)
    fix_graph.add_fix_variables(problem, drive.fixes, options.clock_offset if len(drive.fixes) else 0.0)
    if len(drive.fixes) == 0:
        if options.antenna is not None:
            raise UnusableDataError("a log with no fixes has no antenna; remove `options.antenna`")
        forward = guess.mounting.reshape(-1, 3, 3)[0, 0]
        problem.add(priors.datum, pose=problem["pose"][0], forward=forward)
    if drive.odometer is not None:
        aiding.add_odometer(problem, intervals, stays, wheels.speed_at(drive.odometer, intervals.t))
    return problem


def _with_standstills(fit: Fit, intervals: Intervals, standing: Mask) -> Problem:
    problem = vehicle_graph.without(fit.solution.restarted(), vehicle_graph.STANDSTILLS)
    vehicle_graph.add_standstills(problem, intervals, standing)
    return problem


def _attach(problem: Problem, recipe: Recipe[SmootherOptions]) -> None:
    for term in (attachment.term for attachment in recipe.attachments):
        if len(problem["mounting"]) > 1 and {"mounting", "lever_arm"} & set(term.family.variables):
            raise UnusableDataError(
                f"factor '{term.name}' takes one mounting, but the sensor was moved; split the log where it was, "
                "or set `options: {handling: null}`"
            )
    attach(problem, recipe.attachments)


def _solve_roughly(problem: Problem, t: Array, fixes: Fixes, sigma: float) -> Solution:
    """Solve from the first guess; then again, while the clock offset moves fixes to other intervals."""
    anneal = fix_graph.annealing(problem, fixes, sigma)
    for batch in problem.batches:
        if (name := batch.term.name) in _ANNEAL_FROM:
            anneal[name] = _ANNEAL_FROM[name] / batch.term.parameters["sigma"]
    for _ in range(_CLOCK_ROUNDS):
        solution = solve(fix_graph.with_fixes(problem, t, fixes, sigma), fix_graph.ROUGH, anneal)
        moved = abs(solution["clock_offset"].item() - problem.initial["clock_offset"].item())
        if moved < _CLOCK_SETTLED:
            break
        problem = solution.restarted()
    return solution

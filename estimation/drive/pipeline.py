"""The default method: batch smoothing of the whole drive in one factor graph. The stages, with their modules:

1. Clean and preintegrate the IMU (`dead_reckoning`), screen the fixes (`gnss_screening`), scale the odometer.
2. Build the IMU, NHC and GNSS factors at an initial guess, and solve roughly (`imu_graph`).
3. Add ZUPTs (`standstills`), then the compass, the barometer and the user's factors (`imu_graph`).
4. Choose the fixes' sigma (`adaptive_noise`, `dead_reckoning/gnss_graph`), and solve.
5. Exclude faulty runs of fixes (`gnss_exclusion`), adapt the noise (`adaptive_noise`), and solve to convergence.
6. Read out the trajectory with its covariance (`readout`), and check it (`checks`).

A log with no IMU gets a motion model instead (`gnss_only_graph`), and skips the stages that need an IMU.
"""

from dataclasses import dataclass, replace

import numpy as np

from estimation import progress
from estimation.dead_reckoning import aiding, gnss_graph
from estimation.drive import checks
from estimation.drive.options import SmootherOptions
from estimation.drive.records import CalibratedConstant, Drive, DriveEstimate
from estimation.drive.stages import adaptive_noise, gnss_exclusion, gnss_only_graph, imu_graph, readout, standstills
from estimation.drive.stages.adaptive_noise import CovarianceScaling
from estimation.drive.stages.fit import DriveFit
from estimation.errors import UnusableDataError
from estimation.method import Recipe
from estimation.trajectory import runs
from factors.core.geometry import Mask
from factors.navigation import gnss, inertial

_ITERATIONS_BEFORE_EXCLUSION = 6


@dataclass(frozen=True)
class SolvedDrive:
    """A solved drive, with what was decided on the way. `standing` marks the intervals that have a ZUPT."""

    prepared: imu_graph.PreparedDrive
    fit: DriveFit
    standing: Mask
    scaling: CovarianceScaling
    odometer_delay: float | None


def smooth(drive: Drive, recipe: Recipe[SmootherOptions]) -> DriveEstimate:
    if drive.imu is None:
        return _smooth_without_imu(drive, recipe)
    solved, options = solve_drive(drive, recipe), recipe.options
    fit, intervals, handled = solved.fit, solved.prepared.intervals, solved.prepared.segments.handled
    with progress.step("covariances"):
        estimate = readout.estimate(fit, drive.gravity, solved.scaling, options.rate)
    calibration = readout.calibration_of(fit.solution, imu_graph.earth_rate(drive.gravity, options))
    calibration |= estimate.calibration
    if solved.odometer_delay is not None:
        calibration["odometer_delay"] = CalibratedConstant(("",), "s", np.array([solved.odometer_delay]))
    if solved.prepared.odometer_ratio != 1:
        calibration["odometer_ratio"] = CalibratedConstant(("",), "", np.array([solved.prepared.odometer_ratio]))
    t = intervals.t - fit.solution["clock_offset"].item()
    estimate = replace(estimate, calibration=calibration, standstills=t[runs(solved.standing)])
    estimate = replace(estimate, handled=readout.warn_of_handling(t[runs(handled)]))
    with progress.step("checks"):
        imu_checks = checks.of_imu(fit, intervals, solved.standing, handled, options.standstill)
        return replace(estimate, checks=[*checks.of_fit(fit, estimate.trajectory), *imu_checks])


def solve_drive(drive: Drive, recipe: Recipe[SmootherOptions]) -> SolvedDrive:
    """Stages 1 to 5, from which the online mode also starts."""
    options, sigma = recipe.options, recipe.options.fix_sigma or gnss_graph.DEFAULT_SIGMA
    with progress.step("preparing"):
        prepared = imu_graph.prepare(drive, recipe)
        problem = imu_graph.build(prepared, recipe)
    intervals, handled, fixes = prepared.intervals, prepared.segments.handled, prepared.drive.fixes
    with progress.step("first solve"):
        fit = imu_graph.first_solve(problem, intervals.t, fixes, sigma)
    with progress.step("standstills and compass"):
        fit, standing = standstills.find_standstills(fit, intervals, handled, options.standstill)
        problem = standstills.with_zupts(fit, intervals, standing)
        problem, odometer_delay = imu_graph.add_aiding(problem, prepared, options)
        imu_graph.add_user_factors(problem, recipe)
    if options.adaptive_noise:
        fit = adaptive_noise.with_measured_scatter(fit)
    if options.fix_sigma is None:
        sigma, problem = gnss_graph.choose_sigma(problem, intervals.t, fit.fixes)
    with progress.step("final solve"):
        # A path that faulty fixes have captured converges slowly, so the solve is brief until they are excluded.
        iterations = min(recipe.solver.max_iterations, _ITERATIONS_BEFORE_EXCLUSION)
        brief = recipe.solver.model_copy(update={"max_iterations": iterations})
        first = replace(fit, sigma=sigma).solve(problem, gnss_graph.ROUGH_SOLVE if fixes.inflations.any() else brief)
    with progress.step("judging the fixes"):
        fit = _exclude_faults_and_adapt_noise(first, options)
    with progress.step("final solve"):
        if fit is not first:  # a path that faulty fixes had captured may not have stopped where the vehicle did
            fit, standing = standstills.find_standstills(fit, intervals, handled, options.standstill)
            fit = fit.solve(standstills.with_zupts(fit, intervals, standing), recipe.solver)
        elif fixes.inflations.any() or (first.solution.status != "converged" and brief != recipe.solver):
            fit = fit.solve(fit.solution.restarted(), recipe.solver)
    return SolvedDrive(prepared, fit, standing, adaptive_noise.covariance_scaling(fit, options), odometer_delay)


def _exclude_faults_and_adapt_noise(fit: DriveFit, options: SmootherOptions) -> DriveFit:
    if options.screening and fit.solution.problem.uses(gnss.gnss) and fit.solution.problem.uses(inertial.imu):
        if options.adaptive_noise:  # a vehicle that violates the NHC throughout is no fault of the fixes
            fit = adaptive_noise.adapt_nhc_noise(fit)
        fit = gnss_exclusion.exclude_faults(fit)
    return adaptive_noise.adapt(fit, options.model) if options.adaptive_noise else fit


def _smooth_without_imu(drive: Drive, recipe: Recipe[SmootherOptions]) -> DriveEstimate:
    options = recipe.options
    if "motion" not in recipe.terms:
        raise UnusableDataError("a log with no IMU needs the factor `motion`; switch it on")
    if options.antenna is not None:
        raise UnusableDataError("with no IMU the path is the antenna's own; remove `options.antenna`")
    with progress.step("first solve"):
        fit = gnss_only_graph.first_solve(drive, recipe)
        problem, sigma = fit.solution.restarted(), fit.sigma
        aiding.add_cabin_barometer(problem, fit.t, drive.barometer, drive.gravity)
    if options.fix_sigma is None:
        sigma, problem = gnss_graph.choose_sigma(problem, fit.t, fit.fixes)
    with progress.step("final solve"):
        fit = replace(fit, sigma=sigma).solve(problem, recipe.solver)
    with progress.step("covariances"):
        times = readout.output_times(fit.fixes.t, rate=options.rate)
        scaling = adaptive_noise.covariance_scaling(fit, options)
        estimate = readout.estimate(fit, drive.gravity, scaling, options.rate, times)
    path, calibration = estimate.trajectory, readout.calibration_of(fit.solution) | estimate.calibration
    estimate = replace(estimate, trajectory=replace(path, rotation=None), calibration=calibration)
    return replace(estimate, checks=list(checks.of_fit(fit, path)))

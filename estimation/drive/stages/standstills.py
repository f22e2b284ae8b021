"""Places the ZUPTs of a solved drive, also during outages, where no fix shows that the vehicle is slow."""

from dataclasses import replace

import numpy as np

from estimation.dead_reckoning import gnss_graph, vehicle_graph, zupt_detection
from estimation.dead_reckoning.preintegration import ImuIntervals
from estimation.dead_reckoning.zupt_detection import StandstillSettings
from estimation.drive.stages.fit import DriveFit
from estimation.graph import Problem, solve
from estimation.trajectory import runs
from factors.core.geometry import Mask
from factors.navigation import zupt

_MIN_DRIVING_SPEED = 3.0  # m/s
_FIX_REACH = 3.0  # s within which a fix shows the speed
_MIN_DURATION = 3.0  # s, of a standstill that no fix shows
_MAX_VIBRATION_RATIO = 0.7  # a standstill's vibration, over that of the smoothest tenth of the driving
_MAX_FALSE_ALARMS = 0.03  # share of the driving that may look like a standstill
_SPEED_GATE = 3.5  # sigmas between the estimated speed and zero


def find_standstills(
    fit: DriveFit, intervals: ImuIntervals, handled: Mask, settings: StandstillSettings
) -> tuple[DriveFit, Mask]:
    """The standing intervals, and the fit brought to a halt in those where it had drifted on."""
    velocity = fit.solution["velocity"]
    standing = zupt_detection.detect_zupts(intervals, velocity, settings) & ~handled
    parked = at_rest_without_fixes(fit, intervals, settings) & ~standing & ~handled
    if not parked.any() or not fit.solution.problem.uses(zupt.zero_displacement):
        return fit, standing
    # The speed is unobservable there, so the test is whether zero lies within its uncertainty.
    speed, sigma = np.linalg.norm(velocity, axis=1), np.linalg.norm(fit.solution.sigmas("velocity"), axis=1)
    for first, stop in runs(parked):
        parked[first:stop] = np.median(speed[first:stop] / sigma[first:stop]) < _SPEED_GATE
    if not parked.any():
        return fit, standing
    problem = with_zupts(fit, intervals, standing | parked)
    sizes, terms = {"zero_displacement": speed[:-1][parked].max(), "zero_rotation": 0.02}, problem.terms
    anneal_from = {name: size / terms[name].parameters["sigma"] for name, size in sizes.items() if name in terms}
    halted = solve(problem, gnss_graph.ROUGH_SOLVE, anneal_from)
    standing = zupt_detection.detect_zupts(intervals, halted["velocity"], settings) & ~handled
    return replace(fit, solution=halted), standing


def with_zupts(fit: DriveFit, intervals: ImuIntervals, standing: Mask) -> Problem:
    """The problem restarted from its solution, with these ZUPTs in place of any that it had."""
    names = [zupt.zero_displacement.name, zupt.zero_rotation.name]
    problem = vehicle_graph.without_factors(fit.solution.restarted(), names)
    vehicle_graph.add_zupts(problem, intervals, standing)
    return problem


def at_rest_without_fixes(fit: DriveFit, intervals: ImuIntervals, settings: StandstillSettings) -> Mask:
    """Quiet spells away from any fix, unlike all that the IMU measured while the fixes showed the vehicle moving."""
    t, trusted = intervals.t[:-1], fit.fixes.t[~fit.fixes.suspect] + fit.solution["clock_offset"].item()
    near_fix = np.searchsorted(trusted, t + _FIX_REACH) > np.searchsorted(trusted, t - _FIX_REACH)
    driving = near_fix & (np.linalg.norm(fit.solution["velocity"][:-1], axis=1) > _MIN_DRIVING_SPEED)
    quiet, vibration = zupt_detection.imu_at_rest(intervals, settings), np.linalg.norm(intervals.spread[:, :3], axis=1)
    found = np.zeros(len(t), bool)
    if driving.any():
        for first, stop in runs(quiet & ~near_fix):
            smoother = np.median(vibration[first:stop]) < _MAX_VIBRATION_RATIO * np.quantile(vibration[driving], 0.1)
            lasts = intervals.t[stop] - intervals.t[first] >= _MIN_DURATION
            found[first:stop] = lasts and (smoother or quiet[driving].mean() < _MAX_FALSE_ALARMS)
    return found

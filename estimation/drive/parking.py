"""Finds the standstills of a solved drive, also where no fix shows that the vehicle is slow."""

from dataclasses import replace

import numpy as np

from estimation.drive import fix_graph, standstill, vehicle_graph
from estimation.drive.fit import Fit
from estimation.drive.intervals import Intervals
from estimation.drive.standstill import StandstillSettings
from estimation.graph import solve
from estimation.trajectory import runs
from factors.core.geometry import Mask
from factors.navigation import zupt as factors

_UNDER_WAY = 3.0  # m/s
_NEAR_FIX = 3.0  # s
_SHORTEST = 3.0  # s
_CALMER = 0.7  # than the calmest tenth of the ride
_RARELY = 0.03  # share of the ride that may look like a standstill
_SPEED_SIGMAS = 3.5


def find_standstills(fit: Fit, intervals: Intervals, handled: Mask, settings: StandstillSettings) -> tuple[Fit, Mask]:
    """The standing intervals, and the fit brought to a halt in those where it had drifted on."""
    velocity = fit.solution["velocity"]
    standing = standstill.standing(intervals, velocity, settings) & ~handled
    parked = at_rest_unseen(fit, intervals, settings) & ~standing & ~handled
    if not parked.any() or not fit.solution.problem.uses(factors.zero_displacement):
        return fit, standing
    # The speed is unobservable there, so the test is whether zero lies within its uncertainty.
    speed, sigma = np.linalg.norm(velocity, axis=1), np.linalg.norm(fit.solution.sigmas("velocity"), axis=1)
    for first, stop in runs(parked):
        parked[first:stop] = np.median(speed[first:stop] / sigma[first:stop]) < _SPEED_SIGMAS
    if not parked.any():
        return fit, standing
    problem = vehicle_graph.without(fit.solution.restarted(), vehicle_graph.STANDSTILLS)
    vehicle_graph.add_standstills(problem, intervals, standing | parked)
    widths = {
        name: size / problem.terms[name].parameters["sigma"]
        for name, size in (("zero_displacement", speed[:-1][parked].max()), ("zero_rotation", 0.02))
        if name in problem.terms
    }
    halted = solve(problem, fix_graph.ROUGH, widths)
    standing = standstill.standing(intervals, halted["velocity"], settings) & ~handled
    return replace(fit, solution=halted), standing


def at_rest_unseen(fit: Fit, intervals: Intervals, settings: StandstillSettings) -> Mask:
    """Quiet spells away from any fix, unlike anything that the IMU felt while the fixes showed the vehicle moving."""
    t, trusted = intervals.t[:-1], fit.fixes.t[~fit.fixes.doubted] + fit.solution["clock_offset"].item()
    seen = np.searchsorted(trusted, t + _NEAR_FIX) > np.searchsorted(trusted, t - _NEAR_FIX)
    riding = seen & (np.linalg.norm(fit.solution["velocity"][:-1], axis=1) > _UNDER_WAY)
    quiet, shaking = standstill.quiet(intervals, settings), np.linalg.norm(intervals.spread[:, :3], axis=1)
    found = np.zeros(len(t), bool)
    if riding.any():
        for first, stop in runs(quiet & ~seen):
            calmer = np.median(shaking[first:stop]) < _CALMER * np.quantile(shaking[riding], 0.1)
            lasts = intervals.t[stop] - intervals.t[first] >= _SHORTEST
            found[first:stop] = lasts and (calmer or quiet[riding].mean() < _RARELY)
    return found

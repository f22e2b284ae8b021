"""Dead reckoning of one visit: solves its graph, checks the result, and reduces it to a track."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.ndimage import binary_propagation

from estimation import progress
from estimation.dead_reckoning import aiding, vehicle_graph
from estimation.dead_reckoning.coarse_alignment import InitialGuess
from estimation.errors import UnusableDataError
from estimation.graph import Problem, Solution, SolverSettings, estimates, solve
from estimation.graph.variables import State
from estimation.magnetic_map.records.track import Georeference, Track
from estimation.magnetic_map.stages.front_end import zupt_detection
from estimation.magnetic_map.stages.front_end.covariance_modes import leading_modes, shape_sigma
from estimation.magnetic_map.stages.front_end.hard_iron import fit_hard_iron
from estimation.magnetic_map.stages.front_end.odometer_check import trusted_speed
from estimation.magnetic_map.stages.front_end.preprocessing import Ride
from estimation.magnetic_map.stages.front_end.segmentation import within
from estimation.magnetic_map.stages.front_end.visit_graph import graph_of
from estimation.method import Recipe
from factors.core.geometry import Array, Mask, about_up, position_of, rotation_of
from factors.magnetic_map import site
from factors.navigation import odometer
from factors.navigation.zupt import zero_displacement, zero_rotation

CALIBRATION = ("lever_arm", "suspension", "imu_scale")
SHORTEST = 20.0  # m

_SOLVER = SolverSettings(max_iterations=15, tolerance=2e-3)
_ANNEAL_FROM = {"nhc": 10, "zero_displacement": 10, "street_fix": 10}  # sigmas
_WIDEST_STOP = 40.0  # sigmas
_SLIPPED = np.radians(25)  # no ramp is this steep
_MISFIT, _MISFITTING = 4.0, 0.3  # sigmas, and the share of a family's factors beyond them that shows a wrong solution
_VAGUEST = 4.0  # m


@dataclass(frozen=True)
class Reckoned:
    """A solved visit, with all that is needed to build its graph again. `state` is in a frame of its own."""

    ride: Ride
    state: State
    track: Track
    odometer: Array | None = None

    def graph(self, track: Track, recipe: Recipe[Any]) -> Problem:
        """The visit's graph, starting from where this track has been moved to. Nothing in it pulls the track back."""
        guess = InitialGuess(track.pose, track.velocity, self.state["bias"], self.state["mounting"])
        problem = graph_of(self.ride, guess, self.ride.quiet, recipe, self.odometer)
        constants = (*CALIBRATION, "clock_offset", "odometer_scale", "barometer_scale")
        return problem.restarted({name: self.state[name] for name in constants if name in problem.blocks})


def reckon_visit(ride: Ride, guess: InitialGuess, recipe: Recipe[Any]) -> Reckoned:
    solution = _solved(ride, guess, recipe)
    if _misfits(solution, "street_fix"):
        progress.warn("the street's fixes disagree with the IMU, and are not used; check their clock and their sigma")
        ride = replace(ride, fixes=None, origin=None)
        solution = _solved(ride, guess, recipe)
    ride, speed, solution = _refined(ride, solution)
    track = _track(ride, solution)
    _require_trust(ride, solution, track)
    ride, track = _calibrated(ride, track, solution)
    if len(steps := ride.iron_steps):
        found = f"{len(steps)} steps of up to {steps[:, 1].max():.0f} µT, the first at t = {steps[0, 0]:.1f} s"
        progress.warn(f"the magnetometer's bias jumps, as with a recalibration or a charger: took out {found}")
    if recipe.attachments:
        estimates.publish(ride.name, solution)
    return Reckoned(ride, solution.state, track, speed)


def require_distance(ride: Ride, position: Array, share: float = 1.0) -> None:
    """`share` allows for a path that is only a first guess."""
    driven = np.linalg.norm(np.diff(position, axis=0), axis=1)[ride.inside].sum()
    if driven < share * SHORTEST:
        raise UnusableDataError(f"the vehicle moves only {driven:.1f} m, too little to match")


def _solved(ride: Ride, guess: InitialGuess, recipe: Recipe[Any]) -> Solution:
    problem = graph_of(ride, guess, ride.quiet, recipe)
    if "street_placement" in problem.blocks:  # the fixes then hold the frame, and the covariances are absolute
        problem.hold(problem["street_placement"])
    elif not problem.uses(site.origin):
        raise UnusableDataError("nothing holds the frame of a drive without fixes; switch the factor `origin` on")
    else:
        problem.add(site.origin, pose=problem["pose"][0], rotation=rotation_of(guess.pose[0]), position=np.zeros(3))
    return solve(problem, _SOLVER, _ANNEAL_FROM, keep_tree=True)


def _refined(ride: Ride, solution: Solution) -> tuple[Ride, Array | None, Solution]:
    """Solved again with the brief stops and the speed column, as far as the first solution bears them out."""
    intervals, velocity, speed = ride.intervals, solution["velocity"], None
    if ride.speed is not None and solution.problem.uses(odometer.odometer):
        speed = trusted_speed(ride.speed, intervals.t, np.linalg.norm(velocity, axis=1), _keyframes_inside(ride))
    stops = zupt_detection.confirmed(ride.pauses, velocity, intervals.dt)
    # One that adjoins a sure standstill would add next to nothing.
    stops &= ~binary_propagation(ride.quiet, mask=ride.quiet | stops)
    if speed is None and not stops.any():
        return ride, speed, solution
    ride = replace(ride, quiet=ride.quiet | stops)
    problem = solution.restarted(without=[zero_displacement, zero_rotation])
    vehicle_graph.add_zupts(problem, intervals, ride.quiet, zupt_detection.turn_slack(intervals, ride.quiet))
    if speed is not None:
        aiding.add_odometer(problem, intervals, ride.stays, speed)
    anneal = {"zero_displacement": min(_largest_stop_misfit(problem), _WIDEST_STOP)}
    return ride, speed, solve(problem, _SOLVER, anneal, keep_tree=True)


def _largest_stop_misfit(problem: Problem) -> float:
    """In sigmas, at the start. A loss need not be annealed from any wider."""
    stops = (batch for batch in problem.batches if batch.term.family is zero_displacement)
    return max((np.linalg.norm(batch.residuals(problem.initial, None), axis=1).max() for batch in stops), default=0.0)


def _misfits(solution: Solution, family: str) -> bool:
    norms = solution.residuals(family).norms
    return len(norms) > 0 and float(np.mean(norms > _MISFIT)) > _MISFITTING


def _keyframes_inside(ride: Ride) -> Mask:
    return np.append(ride.inside, False) | np.append(False, ride.inside)


def _track(ride: Ride, solution: Solution) -> Track:
    """In the solution's frame, with all readings and no calibration."""
    require_distance(ride, position_of(solution["pose"]))
    t, (start, end) = ride.intervals.t, ride.visit.inside
    return Track(
        ride.name,
        t,
        solution["pose"],
        solution["velocity"],
        leading_modes(solution, _keyframes_inside(ride)),
        solution["mounting"][ride.stay, 0],
        ride.readings,
        np.zeros(12),
        (max(start, float(t[0])), min(end, float(t[-1]))),
        tuple(end for _, end in ride.visit.handlings),
    )


def _require_trust(ride: Ride, solution: Solution, track: Track) -> None:
    mounted = np.flatnonzero(~ride.stays.handled)
    vehicle = rotation_of(track.pose[mounted]) @ solution["mounting"][ride.stay[mounted]].mT
    tilt = np.arcsin(np.clip(vehicle[:, 2, :2], -1, 1))
    if np.abs(tilt - np.median(tilt, axis=0)).max() > _SLIPPED:
        raise UnusableDataError("the phone was moved in its mount during the drive")
    if ride.visit.handlings or ride.visit.severed:
        inside = _keyframes_inside(ride)
        sigma = shape_sigma(position_of(track.pose[inside]), track.modes[inside])
        if sigma > _VAGUEST:
            raise UnusableDataError(f"the phone was moved, and the path on this side is known to only {sigma:.0f} m")
        if _misfits(solution, "nhc"):
            raise UnusableDataError("the phone was moved, and the path on this side is not one that a car drives")


def _calibrated(ride: Ride, track: Track, solution: Solution) -> tuple[Ride, Track]:
    """With one hard iron for all stays, the building's readings only, and the y axis at magnetic north."""
    earth_field = None
    if "street_placement" in solution.state and ride.origin is not None:
        placement = solution["street_placement"][0]
        track = replace(track, georeference=Georeference(ride.origin, placement))
        earth_field = None if ride.earth_field is None else about_up(-placement[0]) @ ride.earth_field
    readings = ride.readings
    if not (indoors := within(readings.t, [track.inside])).any():
        raise UnusableDataError("the magnetometer is frozen in the building")
    irons, field, motor = fit_hard_iron(track, ride, earth_field)
    iron = irons[ride.stays.number[ride.stays.longest][0]]
    readings = replace(readings, field=readings.field - motor + (iron - irons)[ride.stay[readings.keyframe]])
    track = replace(track, readings=readings[indoors], iron=np.concatenate([iron, np.zeros(9)]))
    north = field if earth_field is None else earth_field
    gate = track.positions(np.array(track.inside[:1]))[0]
    yaw = np.arctan2(*north[:2])
    return replace(ride, readings=readings), track.moved(np.array([yaw, *(-about_up(yaw) @ gate)]))

"""Batch smoothing of one visit: solves its graph, checks the result, and reduces it to a track."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import binary_propagation

from estimation import progress
from estimation.dead_reckoning import aiding, vehicle_graph
from estimation.dead_reckoning.coarse_alignment import InitialGuess
from estimation.errors import UnusableDataError
from estimation.graph import Problem, Solution, SolverSettings, estimates, solve
from estimation.graph.variables import State
from estimation.magnetic_map.options import FrontEndOptions
from estimation.magnetic_map.records.track import Georeference, VisitTrack
from estimation.magnetic_map.stages.front_end import zupt_detection
from estimation.magnetic_map.stages.front_end.covariance_modes import leading_modes, shape_sigma
from estimation.magnetic_map.stages.front_end.hard_iron import fit_hard_iron
from estimation.magnetic_map.stages.front_end.odometer_check import trusted_speed
from estimation.magnetic_map.stages.front_end.preprocessing import PreparedVisit
from estimation.magnetic_map.stages.front_end.segmentation import within
from estimation.magnetic_map.stages.front_end.visit_graph import build_graph
from estimation.method import Recipe
from factors.core.geometry import Array, Mask, about_up, position_of, rotation_of
from factors.magnetic_map import site
from factors.navigation import odometer
from factors.navigation.zupt import zero_displacement, zero_rotation

CALIBRATION = ("lever_arm", "suspension", "imu_scale")

_MIN_DISTANCE = 20.0  # m driven in the building
_SOLVER = SolverSettings(max_iterations=15, tolerance=2e-3)
_ANNEAL_FROM = {"nhc": 10, "zero_displacement": 10, "street_fix": 10}  # sigmas at which GNC starts each loss
_MAX_ZUPT_ANNEAL = 40.0  # sigmas
_MAX_TILT = np.radians(25)  # no ramp is this steep, so the phone has slipped
_OUTLIER, _MAX_OUTLIER_SHARE = 4.0, 0.3  # sigmas, and the share of a family's factors that may lie beyond them
_MAX_SHAPE_SIGMA = 4.0  # m, of a path beside a handling


@dataclass(frozen=True)
class SolvedVisit:
    """A solved visit, with all that is needed to build its graph again. `state` is in a frame of its own."""

    prepared: PreparedVisit
    state: State
    track: VisitTrack
    odometer: Array | None = None

    def graph(self, track: VisitTrack, recipe: Recipe[FrontEndOptions]) -> Problem:
        """The visit's graph, starting from where this track has been moved to. Nothing in it pulls the track back."""
        guess = InitialGuess(track.pose, track.velocity, self.state["bias"], self.state["mounting"])
        problem = build_graph(self.prepared, guess, self.prepared.quiet, recipe, self.odometer)
        constants = (*CALIBRATION, "clock_offset", "odometer_scale", "barometer_scale")
        return problem.restarted({name: self.state[name] for name in constants if name in problem.blocks})


def smooth_visit(prepared: PreparedVisit, guess: InitialGuess, recipe: Recipe[FrontEndOptions]) -> SolvedVisit:
    solution = _first_solve(prepared, guess, recipe)
    if _has_outliers(solution, "street_fix"):
        progress.warn("the street's fixes disagree with the IMU, and are not used; check their clock and their sigma")
        prepared = replace(prepared, fixes=None, origin=None)
        solution = _first_solve(prepared, guess, recipe)
    prepared, speed, solution = _solve_with_aiding(prepared, solution)
    track = _read_track(prepared, solution)
    _require_plausible(prepared, solution, track)
    prepared, track = _calibrate_compass(prepared, track, solution)
    if len(steps := prepared.iron_steps):
        found = f"{len(steps)} steps of up to {steps[:, 1].max():.0f} µT, the first at t = {steps[0, 0]:.1f} s"
        progress.warn(f"the magnetometer's bias jumps, as with a recalibration or a charger: took out {found}")
    if recipe.attachments:
        estimates.publish(prepared.name, solution)
    return SolvedVisit(prepared, solution.state, track, speed)


def require_distance(prepared: PreparedVisit, position: Array, share: float = 1.0) -> None:
    """`share` allows for a path that is only a first guess."""
    driven = np.linalg.norm(np.diff(position, axis=0), axis=1)[prepared.inside].sum()
    if driven < share * _MIN_DISTANCE:
        raise UnusableDataError(f"the vehicle moves only {driven:.1f} m, too little to match")


def _first_solve(prepared: PreparedVisit, guess: InitialGuess, recipe: Recipe[FrontEndOptions]) -> Solution:
    problem = build_graph(prepared, guess, prepared.quiet, recipe)
    if "street_placement" in problem.blocks:  # the fixes then hold the frame, and the covariances are absolute
        problem.hold(problem["street_placement"])
    elif not problem.uses(site.origin):
        raise UnusableDataError("nothing holds the frame of a drive without fixes; switch the factor `origin` on")
    else:
        problem.add(site.origin, pose=problem["pose"][0], rotation=rotation_of(guess.pose[0]), position=np.zeros(3))
    return solve(problem, _SOLVER, _ANNEAL_FROM, keep_tree=True)


def _solve_with_aiding(prepared: PreparedVisit, solution: Solution) -> tuple[PreparedVisit, Array | None, Solution]:
    """Solved again with the brief stops and the speed column, as far as the first solution confirms them."""
    intervals, velocity, speed = prepared.intervals, solution["velocity"], None
    if prepared.speed is not None and solution.problem.uses(odometer.odometer):
        solved_speed = np.linalg.norm(velocity, axis=1)
        speed = trusted_speed(prepared.speed, intervals.t, solved_speed, _keyframes_inside(prepared))
    stops = zupt_detection.confirm_stops(prepared.pauses, velocity, intervals.dt)
    # One that adjoins a sure standstill would add next to nothing.
    stops &= ~binary_propagation(prepared.quiet, mask=prepared.quiet | stops)
    if speed is None and not stops.any():
        return prepared, speed, solution
    prepared = replace(prepared, quiet=prepared.quiet | stops)
    problem = solution.restarted(without=[zero_displacement, zero_rotation])
    vehicle_graph.add_zupts(problem, intervals, prepared.quiet, zupt_detection.turn_slack(intervals, prepared.quiet))
    if speed is not None:
        aiding.add_odometer(problem, intervals, prepared.mounts, speed)
    anneal = {"zero_displacement": min(_largest_stop_misfit(problem), _MAX_ZUPT_ANNEAL)}
    return prepared, speed, solve(problem, _SOLVER, anneal, keep_tree=True)


def _largest_stop_misfit(problem: Problem) -> float:
    """In sigmas, at the start. A loss need not be annealed from any wider."""
    stops = (batch for batch in problem.batches if batch.term.family is zero_displacement)
    return max((np.linalg.norm(batch.residuals(problem.initial, None), axis=1).max() for batch in stops), default=0.0)


def _has_outliers(solution: Solution, family: str) -> bool:
    norms = solution.residuals(family).norms
    return len(norms) > 0 and float(np.mean(norms > _OUTLIER)) > _MAX_OUTLIER_SHARE


def _keyframes_inside(prepared: PreparedVisit) -> Mask:
    return np.append(prepared.inside, False) | np.append(False, prepared.inside)


def _read_track(prepared: PreparedVisit, solution: Solution) -> VisitTrack:
    """In the solution's frame, with all readings and no calibration."""
    require_distance(prepared, position_of(solution["pose"]))
    t, (start, end) = prepared.intervals.t, prepared.visit.inside
    return VisitTrack(
        prepared.name,
        t,
        solution["pose"],
        solution["velocity"],
        leading_modes(solution, _keyframes_inside(prepared)),
        solution["mounting"][prepared.mount, 0],
        prepared.readings,
        np.zeros(12),
        (max(start, float(t[0])), min(end, float(t[-1]))),
        tuple(end for _, end in prepared.visit.handlings),
    )


def _require_plausible(prepared: PreparedVisit, solution: Solution, track: VisitTrack) -> None:
    mounted = np.flatnonzero(~prepared.mounts.handled)
    vehicle = rotation_of(track.pose[mounted]) @ solution["mounting"][prepared.mount[mounted]].mT
    tilt = np.arcsin(np.clip(vehicle[:, 2, :2], -1, 1))
    if np.abs(tilt - np.median(tilt, axis=0)).max() > _MAX_TILT:
        raise UnusableDataError("the phone was moved in its mount during the drive")
    if prepared.visit.handlings or prepared.visit.truncated:
        inside = _keyframes_inside(prepared)
        sigma = shape_sigma(position_of(track.pose[inside]), track.modes[inside])
        if sigma > _MAX_SHAPE_SIGMA:
            raise UnusableDataError(f"the phone was moved, and the path on this side is known to only {sigma:.0f} m")
        if _has_outliers(solution, "nhc"):
            raise UnusableDataError("the phone was moved, and the path on this side is not one that a car drives")


def _calibrate_compass(
    prepared: PreparedVisit, track: VisitTrack, solution: Solution
) -> tuple[PreparedVisit, VisitTrack]:
    """With one hard iron for all mounts, the building's readings only, and the y axis at magnetic north."""
    earth_field = None
    if "street_placement" in solution.state and prepared.origin is not None:
        placement = solution["street_placement"][0]
        track = replace(track, georeference=Georeference(prepared.origin, placement))
        earth_field = None if prepared.earth_field is None else about_up(-placement[0]) @ prepared.earth_field
    readings = prepared.readings
    if not (indoors := within(readings.t, [track.inside])).any():
        raise UnusableDataError("the magnetometer is frozen in the building")
    irons, field, motor = fit_hard_iron(track, prepared, earth_field)
    iron = irons[prepared.mounts.number[prepared.mounts.longest][0]]
    readings = replace(readings, field=readings.field - motor + (iron - irons)[prepared.mount[readings.keyframe]])
    track = replace(track, readings=readings[indoors], iron=np.concatenate([iron, np.zeros(9)]))
    north = field if earth_field is None else earth_field
    gate = track.positions(np.array(track.inside[:1]))[0]
    yaw = np.arctan2(*north[:2])
    return replace(prepared, readings=readings), track.moved(np.array([yaw, *(-about_up(yaw) @ gate)]))

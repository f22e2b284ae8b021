"""One visit's factor graph: the IMU, the NHC, ZUPTs, the compass, the street's fixes, a barometer and an odometer.

No factor here fixes the frame: the graph costs the same wherever it is turned and shifted to.
"""

from typing import Any

import numpy as np

from estimation.dead_reckoning import aiding, gnss_graph, vehicle_graph
from estimation.dead_reckoning.coarse_alignment import InitialGuess
from estimation.dead_reckoning.records import Fixes
from estimation.errors import UnusableDataError
from estimation.graph import Problem
from estimation.magnetic_map.stages.front_end.initialisation import GRAVITY
from estimation.magnetic_map.stages.front_end.preprocessing import Ride
from estimation.magnetic_map.stages.front_end.zupt_detection import turn_slack
from estimation.method import Recipe
from estimation.trajectory import interpolate, interval_of, runs
from estimation.user_graph import attach
from factors.core.geometry import Array, Mask, about_up, position_of
from factors.magnetic_map import site, street
from factors.navigation import gnss, nhc

_MOVING = 0.5  # m/s
_STREET_SLACK = 3.0  # of the NHC's sigma: at street speed a car slips and bounces more
_WILD_FIX = 10.0  # m


def graph_of(
    ride: Ride,
    guess: InitialGuess,
    standing: Mask,
    recipe: Recipe[Any],
    odometer: Array | None = None,
    *,
    window: bool = False,
) -> Problem:
    """`odometer` is the speed column at the keyframes, NaN where it cannot be trusted."""
    problem, intervals, stays = recipe.problem(), ride.intervals, ride.stays
    vehicle_graph.add_inertial(problem, intervals, guess, GRAVITY)
    slack = np.where(ride.inside, 1.0, _STREET_SLACK)
    vehicle_graph.add_nhc(problem, intervals, guess, GRAVITY, vehicle_graph.VehicleOptions(), stays, slack)
    if problem.uses(nhc.mounting):
        up = np.array([np.median(intervals.force[first:stop], axis=0) for first, stop in runs(~stays.handled)])
        problem.add(nhc.mounting_roll, mounting=problem["mounting"], up=up / np.linalg.norm(up, axis=1, keepdims=True))
    vehicle_graph.add_zupts(problem, intervals, standing, turn_slack(intervals, standing))
    # The car's own field is part of the magnetometer's bias, which therefore holds for one stay only.
    working = np.isin(np.arange(len(intervals)), ride.readings.keyframe) & stays.longest
    vehicle_graph.add_compass(problem, intervals, working & (np.linalg.norm(guess.velocity[:-1], axis=1) > _MOVING))
    if ride.fixes is not None and problem.uses(street.street_fix):
        _add_street(problem, intervals.t, ride.fixes)
    if ride.pressure is not None:
        # At street speed the airflow changes the cabin's pressure by metres of height.
        indoors = ride.pressure[(ride.pressure.t >= ride.visit.inside[0]) & (ride.pressure.t <= ride.visit.inside[1])]
        aiding.add_barometer(problem, intervals.t, indoors.t, indoors.value)
    if odometer is not None:
        aiding.add_odometer(problem, intervals, stays, odometer)
    for term in (attachment.term for attachment in recipe.attachments):
        if stays.handled.any() and {"mounting", "lever_arm"} & set(term.family.variables):
            raise UnusableDataError(f"factor '{term.name}' takes one mounting, but the phone was moved")
    own = (attachment.of_drive(ride.name) for attachment in recipe.attachments)
    attach(problem, [one for one in own if one.rows is None or len(one.rows)], window=window)
    return problem


def _add_street(problem: Problem, t: Array, fixes: Fixes) -> None:
    pose, velocity, at = problem["pose"], problem["velocity"], interval_of(fixes.t, t)
    gnss_graph.add_fix_variables(problem, fixes, None)
    start = _procrustes(interpolate(fixes.t, t, position_of(problem.initial["pose"])), fixes.position)
    placement = problem.variables("street_placement", site.PLACEMENT, start)

    def on_interval(rows: Mask | slice) -> dict[str, Any]:
        before = at[rows]
        return {
            "times": fixes.t[rows],
            "pose": pose[before],
            "velocity": velocity[before],
            "next_pose": pose[before + 1],
            "next_velocity": velocity[before + 1],
            "clock_offset": problem["clock_offset"],
            "elapsed": fixes.t[rows] - t[before],
            "dt": t[before + 1] - t[before],
        }

    white, persistent = gnss_graph.split_sigmas(problem, fixes.sigmas(gnss_graph.DEFAULT_SIGMA))
    problem.add(
        street.street_fix,
        street_placement=placement,
        gnss_error=problem["gnss_error"],
        position=fixes.position,
        white=white,
        persistent=persistent,
        **on_interval(slice(None)),
    )
    stated = np.isfinite(fixes.speed)
    problem.add(gnss.gnss_speed, speed=fixes.speed[stated], **on_interval(stated))


def _procrustes(points: Array, targets: Array) -> Array:
    """The placement that takes points closest to their targets, reweighted against wild ones."""
    weight = np.ones(len(points))
    for _ in range(4):
        centre, target = np.average(points, 0, weight), np.average(targets, 0, weight)
        yaw = np.angle(np.vdot(weight * ((points - centre)[:, :2] @ [1, 1j]), (targets - target)[:, :2] @ [1, 1j]))
        miss = np.linalg.norm((points - centre) @ about_up(yaw).T + target - targets, axis=1)
        weight = 1 / (1 + (miss / max(_WILD_FIX, float(np.median(miss)))) ** 2)
    return np.array([yaw, *(target - about_up(yaw) @ centre)])

"""One visit's factor graph: the IMU, the NHC, ZUPTs, the compass, the street's fixes, a barometer and an odometer.

No factor here fixes the frame: the graph costs the same wherever it is turned and shifted to.
"""

import numpy as np

from estimation.dead_reckoning import aiding, gnss_graph, vehicle_graph
from estimation.dead_reckoning.coarse_alignment import InitialGuess
from estimation.dead_reckoning.records import Fixes
from estimation.errors import UnusableDataError
from estimation.graph import Problem
from estimation.magnetic_map.options import FrontEndOptions
from estimation.magnetic_map.stages.front_end.initialisation import GRAVITY
from estimation.magnetic_map.stages.front_end.preprocessing import PreparedVisit
from estimation.magnetic_map.stages.front_end.segmentation import within
from estimation.magnetic_map.stages.front_end.zupt_detection import turn_slack
from estimation.method import Recipe
from estimation.trajectory import interpolate, interval_of, runs
from estimation.user_graph import attach
from factors.core.geometry import Array, Mask, about_up, position_of
from factors.magnetic_map import site, street
from factors.navigation import gnss, nhc

_MIN_SPEED = 0.5  # m/s, for a compass factor
_STREET_SLACK = 3.0  # of the NHC's sigma: at street speed a car slips and bounces more
_MIN_LOSS_SCALE = 10.0  # m: the least scale of the loss that fits the path to the fixes


def build_graph(
    prepared: PreparedVisit,
    guess: InitialGuess,
    standing: Mask,
    recipe: Recipe[FrontEndOptions],
    odometer: Array | None = None,
    *,
    window: bool = False,
) -> Problem:
    """`odometer` is the speed column at the keyframes, NaN where it cannot be trusted."""
    problem, intervals, mounts = recipe.problem(), prepared.intervals, prepared.mounts
    vehicle_graph.add_inertial(problem, intervals, guess, GRAVITY)
    slack = np.where(prepared.inside, 1.0, _STREET_SLACK)
    vehicle_graph.add_nhc(problem, intervals, guess, GRAVITY, vehicle_graph.VehicleOptions(), mounts, slack)
    if problem.uses(nhc.mounting):
        up = np.array([np.median(intervals.force[first:stop], axis=0) for first, stop in runs(~mounts.handled)])
        problem.add(nhc.mounting_roll, mounting=problem["mounting"], up=up / np.linalg.norm(up, axis=1, keepdims=True))
    vehicle_graph.add_zupts(problem, intervals, standing, turn_slack(intervals, standing))
    # The car's own field is part of the magnetometer's bias, which therefore holds for one mount only.
    working = np.isin(np.arange(len(intervals)), prepared.readings.keyframe) & mounts.longest
    vehicle_graph.add_compass(problem, intervals, working & (np.linalg.norm(guess.velocity[:-1], axis=1) > _MIN_SPEED))
    if prepared.fixes is not None and problem.uses(street.street_fix):
        _add_street(problem, intervals.t, prepared.fixes)
    if prepared.pressure is not None:
        # At street speed the airflow changes the cabin's pressure by metres of height.
        indoors = prepared.pressure[within(prepared.pressure.t, [prepared.visit.inside])]
        aiding.add_barometer(problem, intervals.t, indoors.t, indoors.value)
    if odometer is not None:
        aiding.add_odometer(problem, intervals, mounts, odometer)
    if mounts.handled.any() and (name := vehicle_graph.single_mounting_factor(recipe.attachments)):
        raise UnusableDataError(f"factor '{name}' takes one mounting, but the phone was moved")
    own = (attachment.of_drive(prepared.name) for attachment in recipe.attachments)
    attach(problem, [one for one in own if one.rows is None or len(one.rows)], window=window)
    return problem


def _add_street(problem: Problem, t: Array, fixes: Fixes) -> None:
    interval = interval_of(fixes.t, t)
    gnss_graph.add_fix_variables(problem, fixes, None)
    start = _procrustes(interpolate(fixes.t, t, position_of(problem.initial["pose"])), fixes.position)
    placement = problem.variables("street_placement", site.PLACEMENT, start)

    white, persistent = gnss_graph.split_sigmas(problem, fixes.sigmas(gnss_graph.DEFAULT_SIGMA))
    arguments = gnss_graph.interval_arguments(problem, t, fixes.t, interval)
    arguments |= {"street_placement": placement, "gnss_error": problem["gnss_error"], "position": fixes.position}
    problem.add(street.street_fix, fixes.t, white=white, persistent=persistent, **arguments)
    stated = np.isfinite(fixes.speed)
    arguments = gnss_graph.interval_arguments(problem, t, fixes.t[stated], interval[stated])
    problem.add(gnss.gnss_speed, fixes.t[stated], speed=fixes.speed[stated], **arguments)


def _procrustes(points: Array, targets: Array) -> Array:
    """The placement that takes points closest to their targets, by IRLS under a Cauchy loss."""
    weight = np.ones(len(points))
    for _ in range(4):
        centre, target = np.average(points, 0, weight), np.average(targets, 0, weight)
        source, onto = (points - centre)[:, :2] @ [1, 1j], (targets - target)[:, :2] @ [1, 1j]
        yaw = np.angle(np.vdot(weight * source, onto))
        miss = np.linalg.norm((points - centre) @ about_up(yaw).T + target - targets, axis=1)
        weight = 1 / (1 + (miss / max(_MIN_LOSS_SCALE, float(np.median(miss)))) ** 2)
    return np.array([yaw, *(target - about_up(yaw) @ centre)])

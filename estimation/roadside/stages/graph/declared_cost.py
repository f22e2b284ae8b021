"""The track cost of `search.track_score` again, but from the declared families, their losses and the user's own.

With no loss and no family of the user's, the two are equal, and a test holds them to that.
"""

from functools import partial

import numpy as np

from estimation.roadside.stages.graph import track_graph
from estimation.roadside.stages.graph.laplace import TrackLeastSquares
from estimation.roadside.stages.graph.track_points import TrackPoints
from estimation.roadside.stages.graph.user_families import UserFamilies
from estimation.roadside.stages.search import splicing
from estimation.roadside.stages.search.local_search import TrackSearch
from estimation.roadside.stages.search.model import cost_of
from estimation.roadside.stages.search.state import STOPPED
from factors.core.geometry import Array, Indices
from factors.roadside import road_motion, stud


def has_losses(search: TrackSearch) -> bool:
    return any(term.settings.loss.kind != "none" for term in search.studs.terms.values())


def declared_cost(search: TrackSearch, points: TrackPoints, families: UserFamilies) -> tuple[Array, Array]:
    """Per point: its share of its track's cost over that of clutter, and how much of that the search cannot see."""
    problem = track_graph.build(search, points, "held")
    state, misfit, normaliser = TrackLeastSquares(problem, points).least_squares()
    uncompiled = families.link_costs(points)
    if has_losses(search) or families.on_tracks:
        problem = problem.restarted(state)
        families.attach_to_proposals(problem, points)
        uncompiled += TrackLeastSquares(problem, points).robust(problem.initial) - misfit
    # The factors give the density of positions at the stamps' times, and the clutter that of the times.
    change_of_variable = -np.log(points.link_speed) * (points.mode != STOPPED)
    choices = _link_costs(search, points) + _gap_costs(search, points) - search.clutter_cost[points.node]
    return misfit + normaliser + change_of_variable + choices + uncompiled, uncompiled


def swaps_cost(search: TrackSearch, swaps: Indices) -> Array:
    """The cost of so many more changes of place between neighbours in a lane."""
    return cost_of(search.studs.terms, road_motion.lane_order, swapped=swaps, overtakers=0, distance=0)


def _link_costs(search: TrackSearch, points: TrackPoints) -> Array:
    """The cost of the choices on the link that ends at each point."""
    terms, end = search.studs.terms, np.flatnonzero(~points.first)
    before, after = points[end - 1], points[end]
    lane, next_lane = search.nodes["lane"][before.node], search.nodes["lane"][after.node]
    dt, distance = after.t - before.t, search.nodes["position"][after.node] - search.nodes["position"][before.node]
    stopped, level = after.mode == STOPPED, np.where(points.mode == STOPPED, 1, points.mode)
    overtakers = splicing.count_overtakers(search.nodes, before.node, after.node)
    at_edge = before.wander < -search.model["swerve"]
    costs = (
        ~stopped * cost_of(terms, road_motion.manoeuvre, level=level[end - 1], next_level=level[end])
        + cost_of(terms, road_motion.queue_stop, stopped=stopped, dt=dt, deceleration=before.speed**2 / (2 * distance))
        + cost_of(terms, road_motion.lane_change, lane=lane, next_lane=next_lane, dt=dt)
        + cost_of(terms, road_motion.lane_order, swapped=0, overtakers=overtakers, distance=distance)
        + cost_of(terms, stud.stamp_outlier, wild=after.inflation > 1)
        + cost_of(terms, stud.swerve, swerved=after.swerved & (lane == next_lane), at_edge=at_edge)
    )
    return np.bincount(end, costs, len(points))


def _gap_costs(search: TrackSearch, points: TrackPoints) -> Array:
    """The cost of each point's detection, of the missed detections before it, and of those beyond a track's ends."""
    studs, model, nodes = search.studs, search.model, search.nodes[points.node]
    rate, sensor = studs.report_rate(), search.reports.sensor[points.node]
    miss_costs = -np.log1p(-rate).reshape(-1, len(studs.layout.lines))  # (sensors, lanes)
    misses = np.pad(miss_costs, [(1, 0), (0, 0)]).cumsum(axis=0)  # of all sensors before each
    excess = points.strength + points.wander - (model["lowest_peak"] if model["uses_peaks"] else np.nan)

    previous = np.arange(len(points)) - ~points.first
    low, high = np.sort([sensor[previous], sensor], axis=0)
    lanes = np.array([nodes["lane"][previous], nodes["lane"]])  # (2, points)
    skipped = ~points.first * (misses[high, lanes] - misses[low + 1, lanes]).mean(axis=0)
    gap = {"dt": points.t - points.t[previous], "excess": excess[previous], "crossed": lanes[0] != lanes[1]}
    missed_report = partial(cost_of, studs.terms, stud.missed_report, 0.0)
    costs = missed_report(reported=1, rate=rate[search.stud[points.node]], misses=skipped, **gap)

    first, last = np.flatnonzero(points.first), np.flatnonzero(points.last)
    second = np.minimum(first + 1, last)
    dt = np.where(second > first, points.t[second] - points.t[first], 1)
    first_step = nodes["position"][second] - nodes["position"][first]
    entry_speed = np.where(second > first, first_step / dt, nodes["lane_speed"][first])
    sides = np.array([misses[sensor, nodes["lane"]], misses[-1, nodes["lane"]] - misses[sensor + 1, nodes["lane"]]])
    behind, ahead = np.where(search.direction[points.node] > 0, sides, sides[::-1])
    midway = cost_of(studs.terms, road_motion.track_ends, enters=0, midway=1)
    for end, beyond, driven, left in (
        (first, behind, entry_speed * (points.t[first] - model["start"]), nodes["road_behind"]),
        (last, ahead, points.speed[last] * (model["end"] - points.t[last]), nodes["road_ahead"]),
    ):
        recorded = beyond[end] * np.clip(driven / np.maximum(left[end], 1e-9), 0, 1)
        unseen = missed_report(reported=0, rate=1, misses=recorded, dt=0, excess=excess[last], crossed=False)
        costs[end] += np.minimum(unseen, midway)
    return costs + cost_of(studs.terms, road_motion.track_ends, enters=points.first, midway=0)

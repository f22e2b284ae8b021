"""What tracks cost by the declared families, with their weights and losses, and by the user's own.

With no loss and no family of the user's, this is the cost that the compiled search finds, and a test holds it to that.
"""

import numpy as np

from estimation.roadside.stages.graph import track_graph
from estimation.roadside.stages.graph.laplace import TrackFit
from estimation.roadside.stages.graph.track_points import Points
from estimation.roadside.stages.graph.user_families import OwnFamilies
from estimation.roadside.stages.search import splicing
from estimation.roadside.stages.search.local_search import Search
from estimation.roadside.stages.search.model import cost_of
from estimation.roadside.stages.search.state import STOPPED
from factors.core.geometry import Array, Indices
from factors.roadside import road_motion, stud


def has_losses(search: Search) -> bool:
    return any(term.settings.loss.kind != "none" for term in search.studs.terms.values())


def declared_cost(search: Search, points: Points, own: OwnFamilies) -> tuple[Array, Array]:
    """Per point: its share of its track's cost over that of strays, and how much of that the search cannot see."""
    problem = track_graph.build(search, points, "held")
    state, misfit, normaliser = TrackFit(problem, points).least_squares()
    unseen = own.link_costs(points)
    if has_losses(search) or own.on_tracks:
        problem = problem.restarted(state)
        own.attach_to_proposals(problem, points)
        unseen += TrackFit(problem, points).robust(problem.initial) - misfit
    # The factors give the density of positions at the stamps' times, and the strays that of the times.
    in_time = -np.log(points.velocity) * (points.way != STOPPED)
    choices = _link_costs(search, points) + _gap_costs(search, points) - search.stray_cost[points.row]
    return misfit + normaliser + in_time + choices + unseen, unseen


def swaps_cost(search: Search, swaps: Indices) -> Array:
    """Of so many more changes of place between neighbours in a lane."""
    return cost_of(search.studs.terms, road_motion.lane_order, swapped=swaps, overtakers=0, distance=0)


def _link_costs(search: Search, points: Points) -> Array:
    """Of the choices on the link that ends at each point."""
    terms, end = search.studs.terms, np.flatnonzero(~points.first)
    before, after = points[end - 1], points[end]
    lane, next_lane = search.rows["lane"][before.row], search.rows["lane"][after.row]
    dt, distance = after.t - before.t, search.rows["place"][after.row] - search.rows["place"][before.row]
    stopped, level = after.way == STOPPED, np.where(points.way == STOPPED, 1, points.way)
    overtakers = splicing.count_overtakers(search.rows, before.row, after.row)
    at_edge = before.wander < -search.model["swerve"]
    costs = (
        ~stopped * cost_of(terms, road_motion.manoeuvre, level=level[end - 1], next_level=level[end])
        + cost_of(terms, road_motion.queue_stop, stopped=stopped, dt=dt, deceleration=before.speed**2 / (2 * distance))
        + cost_of(terms, road_motion.lane_change, lane=lane, next_lane=next_lane, dt=dt)
        + cost_of(terms, road_motion.lane_order, swapped=0, overtakers=overtakers, distance=distance)
        + cost_of(terms, stud.stamp_outlier, wild=after.doubt > 1)
        + cost_of(terms, stud.swerve, swerved=after.swerved & (lane == next_lane), at_edge=at_edge)
    )
    return np.bincount(end, costs, len(points))


def _gap_costs(search: Search, points: Points) -> Array:
    """Of each point's report, of the studs missed since the last, and of what lies beyond a track's ends."""
    studs, model, rows = search.studs, search.model, search.rows[points.row]
    rate, sensor = studs.report_rate(), search.reports.sensor[points.row]
    # Per sensor and lane line, the misses of all sensors before it.
    misses = np.pad(-np.log1p(-rate).reshape(-1, len(studs.layout.lines)), [(1, 0), (0, 0)]).cumsum(axis=0)
    excess = points.strength + points.wander - (model["lowest_peak"] if model["uses_peaks"] else np.nan)

    previous = np.arange(len(points)) - ~points.first
    low, high = np.sort([sensor[previous], sensor], axis=0)
    lanes = np.array([rows["lane"][previous], rows["lane"]])
    costs = cost_of(
        studs.terms,
        stud.missed_report,
        reported=1,
        rate=rate[search.stud[points.row]],
        misses=~points.first * (misses[high, lanes] - misses[low + 1, lanes]).mean(axis=0),
        dt=points.t - points.t[previous],
        excess=excess[previous],
        crossed=lanes[0] != lanes[1],
    )

    first, last = np.flatnonzero(points.first), np.flatnonzero(points.last)
    second = np.minimum(first + 1, last)
    dt = np.where(second > first, points.t[second] - points.t[first], 1)
    entry_speed = np.where(second > first, (rows["place"][second] - rows["place"][first]) / dt, rows["speed"][first])
    sides = np.array([misses[sensor, rows["lane"]], misses[-1, rows["lane"]] - misses[sensor + 1, rows["lane"]]])
    behind, ahead = np.where(search.direction[points.row] > 0, sides, sides[::-1])
    midway = cost_of(studs.terms, road_motion.track_ends, enters=0, midway=1)
    for end, beyond, driven, left in (
        (first, behind, entry_speed * (points.t[first] - model["start"]), rows["behind"]),
        (last, ahead, points.speed[last] * (model["end"] - points.t[last]), rows["ahead"]),
    ):
        recorded = beyond[end] * np.clip(driven / np.maximum(left[end], 1e-9), 0, 1)
        gap = {"reported": 0, "rate": 1, "dt": 0, "crossed": False}
        costs[end] += np.minimum(
            cost_of(studs.terms, stud.missed_report, 0.0, misses=recorded, excess=excess[last], **gap), midway
        )
    return costs + cost_of(studs.terms, road_motion.track_ends, enters=points.first, midway=0)

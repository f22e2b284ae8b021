"""The clutter density at each detection: the stud's false alarms, and the spurious detections of nearby tracks.

λ = λ_false_alarm + Σ over nearby passages (λ_ghost + λ_straddle + λ_trailer),      cost = −log λ
"""

from dataclasses import dataclass

import numpy as np

from estimation.roadside.records import RoadTracks
from estimation.roadside.stages.passages import SensorPassages, passages
from estimation.roadside.stages.search.local_search import TrackSearch
from estimation.roadside.stages.search.motion_filter import MIN_SPEED
from factors.core.geometry import Array, Indices, Mask
from factors.roadside import clutter

_NEIGHBOURS = np.arange(-3, 2)  # the passages around a report that may have caused it
_LAG_GROWTH, _PLACE_SIGMA = 0.04, 1.0  # of an interpolated passage: s per second unseen, and m
_STRADDLE_TIME = 1.0  # s before and after the gap in which a track changes lanes
_DEFAULT_CLUTTER_COST = 20.0  # the cost of clutter when `false_alarm` is off


@dataclass(frozen=True)
class Clutter:
    """Per node: its cost as clutter, whether it is in no track and likeliest a false alarm, and a node of the track
    whose vehicle made it, or -1. `passed` has the tracks' passages, whose `point` indexes `points`.
    """

    cost: Array
    unexplained: Mask
    parent: Indices
    passed: SensorPassages
    points: Indices

    def label(self, own: Indices) -> Indices:
        """Given the labels of nodes in tracks, and -1 for others, label the second reports too."""
        return np.where((own < 0) & (self.parent >= 0), own[self.parent], own)


def explain_clutter(search: TrackSearch) -> Clutter:
    nodes, terms, studs, model = search.nodes, search.studs.terms, search.studs, search.model
    points = search.along_tracks()
    own = nodes[points]
    speed = np.maximum(search.states["link_speed"][np.where(own["previous"] < 0, own["next"], points)], MIN_SPEED)
    sensor, direction = search.reports.sensor[points], search.direction[points]
    tracks = RoadTracks(own["track"], sensor, own["lane"], own["t"], direction * own["position"], speed, direction)
    passed = passages(tracks, studs.layout, (model["start"], model["end"]))

    cost = np.full(len(nodes), _DEFAULT_CLUTTER_COST)
    if alarms := terms.get(clutter.false_alarm.name):
        excess = nodes["log_peak"] - model["lowest_peak"] if model["uses_peaks"] else np.nan
        cost[:] = alarms.cost(false=1, rate=studs.alarm_rate()[search.stud], excess=excess)
    best, parent, density = cost.copy(), np.full(len(nodes), -1), np.exp(-cost)
    for node, source, caused, same_vehicle in _causes(search, passed, points) if len(points) else ():
        np.add.at(density, node, np.exp(-caused))
        np.minimum.at(best, node, caused)
        wins = caused == best[node]
        parent[node[wins]] = source[wins] if same_vehicle else -1
    return Clutter(-np.log(np.maximum(density, 1e-300)), (best == cost) & ~search.tracked, parent, passed, points)


def update_clutter_costs(search: TrackSearch) -> None:
    """Give each node the clutter density that the present tracks imply."""
    search.set_costs(explain_clutter(search).cost)


def nearby_passages(search: TrackSearch, passed: SensorPassages, nodes: Indices, steps: Indices) -> tuple[Indices, ...]:
    """Pairs of a node and a passage of its sensor, so many `steps` from the first one after the node."""
    t, sensor = search.nodes["t"], search.reports.sensor
    span = np.ptp(t) + 1
    keys = passed.sensor * span + (passed.t - t.min())
    order = np.argsort(keys)
    following = np.searchsorted(keys[order], sensor[nodes] * span + (t[nodes] - t.min()))
    place = (following[:, None] + steps).ravel()  # (nodes · steps,)
    inside = (place >= 0) & (place < len(order))
    node, passage = np.repeat(nodes, len(steps))[inside], order[place[inside]]
    same = passed.sensor[passage] == sensor[node]
    return node[same], passage[same]


def _causes(search: TrackSearch, passed: SensorPassages, points: Indices) -> list[tuple[Indices, Indices, Array, bool]]:
    """Per family: nodes, a node of the track that may have caused each, the cost, and whether they are one vehicle."""
    nodes, terms, model = search.nodes, search.studs.terms, search.model
    node, passage = nearby_passages(search, passed, np.flatnonzero(~nodes["fixed"]), _NEIGHBOURS)
    keep = _may_cause(search, points[passed.point[passage]], node)
    node, cause = node[keep], passed[passage[keep]]
    source = points[cause.point]

    strength = search.states["strength"][nodes["last"][nodes["track"][source]]] + (0 if model["uses_peaks"] else np.nan)
    passage_variance = (_LAG_GROWTH * cause.unseen) ** 2 + (_PLACE_SIGMA / cause.speed) ** 2
    shared = {
        "lag": nodes["t"][node] - cause.t,
        "lag_variance": passage_variance + 2 * (nodes["clock_variance"][node] + model["rounding_variance"]),
        "relative_peak": nodes["log_peak"][node] - strength,
    }
    rate, lanes_apart = search.studs.report_rate()[search.stud[node]], np.abs(nodes["lane"][node] - cause.lane)
    beside, changing = (lanes_apart == 1) | search.studs.layout.mixed, _is_changing_lane(search, points)[cause.point]
    cases = [
        (clutter.ghost, beside & ~changing, {"rate": rate}),
        (clutter.straddle, beside & changing, {"rate": rate}),
        (clutter.trailer, lanes_apart == 0, {"speed": cause.speed, "strength": strength - model["typical_peak"]}),
    ]
    causes = []
    for family, applies, data in cases:
        if family.name in terms:
            arguments = {name: column[applies] for name, column in (shared | data).items()}
            cost = terms[family.name].cost(**{family.choices[0]: 1}, **arguments)
            causes.append((node[applies], source[applies], cost, family is not clutter.ghost))
    return causes


def _may_cause(search: TrackSearch, source: Indices, node: Indices) -> Mask:
    """A track causes none of its own reports. Without peaks, of two that keep abreast the shorter is the ghost."""
    track, twin = search.nodes["track"], search.twin[node]
    other = (track[source] != track[node]) & ((twin < 0) | (track[source] != track[twin]))
    if search.model["uses_peaks"]:
        return other
    rank = np.bincount(track)[track] * len(track) + track
    return other & (rank[source] > rank[node])


def _is_changing_lane(search: TrackSearch, points: Indices) -> Mask:
    """The points of tracks that are in or next to a lane change."""
    own = search.nodes[points]
    together = np.append(np.diff(own["track"]) == 0, False)
    changes = together & np.append(np.diff(own["lane"]) != 0, False)
    soon = together & np.append(np.diff(own["t"]) < _STRADDLE_TIME, False)
    return changes | np.roll(changes, 1) | (soon & np.roll(changes, -1))

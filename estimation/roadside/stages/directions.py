"""Finds which way the traffic goes on each lane line: with the numbering, against it, or both."""

from dataclasses import dataclass

import numpy as np

from estimation import progress
from estimation.numerics.columns import Columns, groups
from estimation.roadside.records import DIRECTIONS, Flows, RoadRecording, StudLayout
from estimation.roadside.stages.clutter_model import update_clutter_costs
from estimation.roadside.stages.correlation import CorrelationPeaks
from estimation.roadside.stages.search.local_search import TrackSearch
from estimation.roadside.stages.search.state import Model
from estimation.roadside.stages.search.studs import Studs
from factors.core.geometry import Array, Indices

_SHORT_ROAD = 3  # sensors
_MAX_TRIAL_GAP, _MIN_TRIAL_SPEED = 10.0, 2.0  # s and m/s: longer links are left out of the trial sweep
_MIN_SCORE_SHARE, _MIN_LENGTH_SHARE = 0.75, 0.5  # of the main direction's median score per report, and length
_CONCLUSIVE_SCORE = 60.0  # nats: reports that chance lines up make no track of this score
_FEWEST_TRACKS, _LEAST_SHARE = 4, 0.04  # tracks, and share of the main direction's, that show opposing traffic
_SPEED_TOLERANCE, _MIN_AGREEING = 0.25, 0.6  # of log speed about the median, and the share of tracks within that


@dataclass(frozen=True)
class DirectionVotes(Columns):
    """A row for each track and lane line that it used: its `reports` there, and its speed.

    `score` is the track's log likelihood over that of its reports being clutter, per report.
    """

    lane: Indices
    direction: Indices
    reports: Indices
    score: Array
    speed: Array

    @classmethod
    def none(cls) -> "DirectionVotes":
        return cls(*np.empty((3, 0), np.intp), *np.empty((2, 0)))

    @classmethod
    def of(cls, search: TrackSearch, points: Indices) -> "DirectionVotes":
        """The `points` are whole tracks, in order. One that lasts under a tick of the clock shows no direction."""
        nodes, layout = search.nodes, search.studs.layout
        keys = nodes["track"][points] * len(layout.lines) + nodes["lane"][points]
        parts = np.array([(own[0], own[-1], len(own)) for _, own in groups(keys)], np.intp).reshape(-1, 3)
        start, end, reports = nodes[points[parts[:, 0]]], nodes[points[parts[:, 1]]], parts[:, 2]  # (votes,) each
        dt, score = end["t"] - start["t"], search.scores(start["track"])
        speed = (end["position"] - start["position"]) / np.maximum(dt, 1e-3)
        direction = search.direction[start["index"]]
        found = cls(start["lane"], direction, reports, score / np.bincount(nodes["track"])[start["track"]], speed)
        return found[dt > layout.resolution / 2]

    def flows(self, lines: int, mains: Flows | None = None) -> Flows:
        """A line's main direction, unless that is given; and the other too if its tracks are no accident."""
        flows = np.zeros((lines, len(DIRECTIONS)), dtype=bool)
        for lane in range(lines):
            own = [self[(self.lane == lane) & (self.direction == direction)] for direction in DIRECTIONS]
            support = [np.maximum(one.score, 0) @ one.reports for one in own]
            main = int(np.argmax(support if mains is None else mains[lane]))
            flows[lane, main], flows[lane, 1 - main] = True, own[1 - main]._is_traffic(own[main])
        return flows

    def _is_traffic(self, main: "DirectionVotes") -> bool:
        """Reports that are joined by chance make short tracks, of low score and of any speed."""
        if len(self) == 0 or len(main) == 0:
            return False
        strong = self[self.score >= _MIN_SCORE_SHARE * np.median(main.score)]
        if np.any(strong.score * strong.reports >= _CONCLUSIVE_SCORE):
            return True
        speed = strong.speed[strong.reports >= _MIN_LENGTH_SHARE * np.median(main.reports)]
        if len(speed) < max(_FEWEST_TRACKS, _LEAST_SHARE * len(main)):
            return False
        return bool(np.mean(np.abs(np.log(speed / np.median(speed))) < _SPEED_TOLERANCE) >= _MIN_AGREEING)


@progress.step("finding the directions")
def find_flows(road: RoadRecording, studs: Studs, model: Model, correlation: CorrelationPeaks) -> Flows:
    """Sweep the lines of unknown direction both ways, and see which tracks keep their reports."""
    layout, lines, model = road.layout, len(road.layout.lines), model.copy()
    if layout.known_flows.any(axis=1).all():
        return layout.known_flows
    longest_gap = max(_MAX_TRIAL_GAP, np.diff(layout.positions).max() / _MIN_TRIAL_SPEED)
    model["longest_stop"] = min(model["longest_stop"], longest_gap)
    search = TrackSearch(road.reports, studs, model, with_known(layout, np.ones_like(layout.known_flows)))
    update_clutter_costs(search)
    search.sweep()
    update_clutter_costs(search)
    search.refilter(prune=True)
    votes = DirectionVotes.of(search, search.along_tracks())
    found = correlation.flows | votes.flows(lines, correlation.main) if is_short(layout) else votes.flows(lines)
    announce(layout, flows := with_known(layout, found))
    return flows


def is_short(layout: StudLayout) -> bool:
    """Whether any two reports make a track, so that only the commonest lag shows the main direction."""
    return len(layout.numbers) <= _SHORT_ROAD


def with_known(layout: StudLayout, found: Flows) -> Flows:
    """The directions that the layout states, and for the other lines those that were found."""
    return np.where(layout.known_flows.any(axis=1, keepdims=True), layout.known_flows, found)


def announce(layout: StudLayout, flows: Flows) -> None:
    """Tell of any traffic that was found to go against the numbering."""
    told = [
        (f"in lane {name} " if len(layout.lines) > 1 else "") + ("both ways" if rising else "towards falling positions")
        for name, (rising, falling), known in zip(layout.lane_labels, flows, layout.known_flows, strict=True)
        if falling and not known.any()
    ]
    if told:
        remedy = "to state the direction of travel, set `inputs.directions`"
        progress.warn(f"traffic was found to go {', and '.join(told)}; {remedy}")

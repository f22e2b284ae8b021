"""The default method online: the same search in a sliding window, with decisions deferred by a fixed lag.

Three times per `delay` the search takes up the new reports, and fixes the labels that cannot wait for the next time.
Tracks that have left are smoothed on the graph, which also updates the studs' calibration, and are then forgotten.
A line of unknown direction is searched both ways at first, and again whenever many of its reports find no track.
"""

from collections import deque
from dataclasses import dataclass, field, replace
from math import exp, inf

import numpy as np

from estimation.graph import Solution
from estimation.method import Recipe
from estimation.roadside import records
from estimation.roadside.checks import check_tracks, speed_sigma
from estimation.roadside.options import TrackerOptions
from estimation.roadside.records import Flows, RoadRecording, RoadsideEstimate, RoadTracks, StudLayout, StudReports
from estimation.roadside.stages import calibration, directions
from estimation.roadside.stages.clutter_model import Clutter, explain_clutter, update_clutter_costs
from estimation.roadside.stages.correlation import CorrelationPeaks
from estimation.roadside.stages.graph import rescoring, track_graph, track_points
from estimation.roadside.stages.graph.smoothing import TrackSmoother
from estimation.roadside.stages.search.local_search import InitialTracks, TrackSearch
from estimation.roadside.stages.search.model import build_model, idle_choices, set_peak_levels, set_resolution
from estimation.roadside.stages.search.motion_filter import MIN_SPEED
from estimation.roadside.stages.search.state import Records
from estimation.roadside.stages.search.studs import Studs
from factors.core.geometry import Indices, Mask

Report = tuple[float, int, int, float]  # as in `StudReports`

_STEPS_PER_DELAY = 3
_SEGMENT_LENGTHS = (None, 1, 3)
_SMOOTH_EVERY = 30.0  # s
_MEMORY, _MOST_EVIDENCE = 1800.0, 30  # s and reports: old knowledge of a stud fades, so that it may drift or die
_RECENT_PEAKS, _RECENT_REPORTS, _RECENT_TRACKS = 2000, 200, 200  # how many the running statistics keep
_MIN_VOTES = 10  # tracks, after which a line is searched only in the directions that they show
_MIN_UNEXPLAINED, _UNEXPLAINED_SHARE = 5, 0.3  # of a line's open reports, from which it is searched both ways again
_MAX_SPEED_ERROR = 0.3  # of log speed: a usual speed this far from what the lags show has come from wrong tracks
_RESCORING_ROUNDS = 2
_HARDEST_BRAKING = 4.0  # m/s²
_OPEN = -2  # the label of a report that is not yet fixed
_WINDOW = np.dtype(
    [(name, "f8") for name in ("t", "peak", "arrival")]
    + [(name, "i8") for name in ("sensor", "lane", "row", "label", "next", "direction")]
)


@dataclass
class TrackerOutput:
    """Final labels by row of arrival, and the smoothed points of tracks that have ended.

    `unexplained` has those of the rows that nothing but a false alarm explains.
    """

    labels: dict[int, int] = field(default_factory=dict)
    unexplained: list[int] = field(default_factory=list)
    tracks: list[RoadTracks] = field(default_factory=list)


class SlidingWindowTracker:
    """Its clock is the latest time stamp, or the time that it was last advanced to."""

    def __init__(self, layout: StudLayout, recipe: Recipe[TrackerOptions]) -> None:
        self.recipe, self.studs = recipe, Studs(layout, recipe.terms, 0.0)
        self.now = -inf
        self.solution: Solution | None = None
        self.on_road = RoadTracks.none()  # each fixed track's latest point, as filtered
        self.overruled, self.flows = 0, layout.known_flows  # the directions of the recent traffic
        self._model = build_model(self.studs.terms, layout, recipe.options.longest_stop)
        self._resolution, self._recent = layout.resolution, deque[Report](maxlen=_RECENT_REPORTS)
        self._votes, self._reopened = directions.DirectionVotes.none(), np.zeros(len(layout.lines), dtype=bool)
        self._step = recipe.options.delay / _STEPS_PER_DELAY
        self._searched = self._smoothed = -inf
        self._rows = self._tracks = 0
        self._window, self._peaks = np.zeros(0, _WINDOW), deque[float](maxlen=_RECENT_PEAKS)
        self._new: list[tuple[float, ...]] = []
        self._held_back: Report | None = None
        self._first: dict[Report, tuple[int, float]] = {}  # recent reports: row and arrival
        self._labels: dict[int, int] = {}  # of those, once fixed
        self._repeats: dict[int, list[int]] = {}

    def add(self, report: Report) -> TrackerOutput:
        """Take the next report. One far ahead of the clock moves it only if the report after it agrees."""
        output, options = TrackerOutput(), self.recipe.options
        if self._held_back:
            early, self._held_back = self._held_back, None
            self._accept(early, early[0] if report[0] > early[0] - options.longest_stop else self.now, output)
        if report[0] > self.now + options.delay:
            self._held_back = report
        else:
            self._accept(report, report[0], output)
        return output

    def advance(self, t: float) -> TrackerOutput:
        """Let time pass without a report."""
        output = TrackerOutput()
        if self._held_back:
            early, self._held_back = self._held_back, None
            self._accept(early, min(early[0], t), output)
        self._run_to(t, output)
        return output

    def finish(self) -> TrackerOutput:
        """Fix all labels and end all tracks."""
        output = self.advance(self._held_back[0] if self._held_back and self.now == -inf else self.now)
        self._search(self.now, output, last=True)
        return output

    def _accept(self, report: Report, t: float, output: TrackerOutput) -> None:
        self._run_to(t, output)
        row, self._rows = self._rows, self._rows + 1
        first, _ = self._first.setdefault(report, (row, self.now))
        if first == row:
            self._new.append((report[0], report[3], self.now, report[1], report[2], row, _OPEN, -1, 0))
            self._peaks.append(report[3])
            self._recent.append(report)
        elif first in self._labels:
            output.labels[row] = self._labels[first]
        else:
            self._repeats.setdefault(first, []).append(row)

    def _run_to(self, t: float, output: TrackerOutput) -> None:
        if self.now == -inf:
            self._model["start"] = self._searched = self._smoothed = t
        while self._searched + self._step <= t and (self._new or len(self._window)):
            self._search(self._searched + self._step, output)
        if self._searched + self._step <= t:
            self._searched = t
        self.now = max(self.now, t)

    def _search(self, now: float, output: TrackerOutput, last: bool = False) -> None:
        window, self._new = np.concatenate([self._window, np.array(self._new, _WINDOW)]), []
        if len(window) == 0:
            return
        self._forget(now)
        search, arrivals = self._associate(window), window["row"]
        smoother = TrackSmoother(search, self.recipe, arrivals, window=True) if search.tracked.any() else None
        if smoother and rescoring.has_uncompiled_costs(search, smoother.user_families):
            self.overruled += smoother.rescore(_RESCORING_ROUNDS)
        window, clutter = window[search.source], explain_clutter(search)
        numbers = self._fix_labels(search, clutter, window, inf if last else now + self._step, output)
        ended = self._ended(search, window["label"], now) | last
        self.on_road = track_graph.latest_points(search, np.flatnonzero(~ended & (numbers >= 0)), numbers)
        if last or now >= self._smoothed + _SMOOTH_EVERY:
            self._smoothed = now
            if smoother and ended[clutter.points].any():
                output.tracks.append(self._smooth(smoother, clutter, ended, numbers))
        else:
            ended[:] = False
        keep = search.representative & ~ended & (window["label"] != -1)
        window["next"] = np.append(keep.cumsum() - 1, -1)[search.nodes["next"]]
        window["direction"] = search.direction * (search.tracked | (window["label"] >= 0))
        self._window = window[keep]

    def _fix_labels(
        self, search: TrackSearch, clutter: Clutter, window: Records, next_search: float, output: TrackerOutput
    ) -> Indices:
        """Make the decisions that cannot wait for the next search. Returns each node's track number."""
        is_open = search.representative & (window["label"] == _OPEN)
        due = is_open & (window["arrival"] + self.recipe.options.delay < next_search)
        numbers = self._number_tracks(search, window["label"], due)
        for row, label in zip(window["row"][due].tolist(), clutter.label(numbers)[due].tolist(), strict=True):
            self._labels[row] = label
            output.labels |= dict.fromkeys([row, *self._repeats.pop(row, ())], label)
        output.unexplained += window["row"][due & clutter.unexplained].tolist()
        window["label"][due] = numbers[due]
        calibration.count_alarms(search, clutter, due)
        lane, lanes = window["lane"], len(self._reopened)
        alarms, waiting = np.bincount(lane, is_open & clutter.unexplained, lanes), np.bincount(lane, is_open, lanes)
        self._reopened = alarms >= np.maximum(_MIN_UNEXPLAINED, _UNEXPLAINED_SHARE * waiting)
        return numbers

    def _associate(self, window: Records) -> TrackSearch:
        studs, stamps = self.studs, np.array(self._recent)[:, 0]
        studs.layout = replace(studs.layout, resolution=self._resolution or records.resolution_of(stamps))
        set_resolution(self._model, studs.terms, studs.layout.resolution)
        set_peak_levels(self._model, self._peaks)
        reports = StudReports(window["t"], window["sensor"], window["lane"], window["peak"])
        links = InitialTracks(window["next"], window["direction"], window["label"] != _OPEN)
        search = TrackSearch(reports, studs, self._model, self._directions_to_search(), links)
        search.set_costs(np.zeros(len(search.nodes)))  # which filters the tracks, so that they can explain clutter
        update_clutter_costs(search)
        search.sweep()
        update_clutter_costs(search)
        search.exchange(_SEGMENT_LENGTHS)
        if (search.twin >= 0).any():
            search.set_costs(search.clutter_cost)
        return search

    def _directions_to_search(self) -> Flows:
        """The directions to search. Until tracks show them and the usual speeds, the lags between reports do."""
        studs, is_short = self.studs, directions.is_short(self.studs.layout)
        undecided = is_short | (np.bincount(self._votes.lane, minlength=len(self._reopened)) < _MIN_VOTES)
        self.flows = self._votes.flows(len(undecided))
        if is_short or len(self._votes) < _MIN_VOTES:
            t, sensor, lane, peak = np.array(self._recent).T
            recent = StudReports(t, sensor.astype(np.intp), lane.astype(np.intp), peak)
            correlation = CorrelationPeaks.of(RoadRecording(studs.layout, recent))
            guess = correlation.speeds_or(studs.usual_speed)
            wrong = undecided[:, None] & (np.abs(np.log(guess / studs.usual_speed)) > _MAX_SPEED_ERROR)
            studs.usual_speed[wrong], studs.vehicles[wrong] = guess[wrong], 1
            self.flows = correlation.flows if is_short else self.flows
        both_ways = (undecided | self._reopened) & (not is_short)
        return directions.with_known(studs.layout, self.flows | both_ways[:, None])

    def _forget(self, now: float) -> None:
        studs, decay = self.studs, exp((self._searched - now) / _MEMORY)
        studs.passages, studs.reported, studs.alarms = decay * np.array([studs.passages, studs.reported, studs.alarms])
        studs.seconds = decay * studs.seconds + now - self._searched
        self._model["end"] = studs.epoch = self._searched = now
        while self._first:
            report, (row, arrival) = next(iter(self._first.items()))
            if row not in self._labels or arrival > now - self.recipe.options.longest_stop:
                break
            del self._first[report], self._labels[row]

    def _number_tracks(self, search: TrackSearch, labels: Indices, due: Mask) -> Indices:
        """Each node's track number. A track gets one when the first of its nodes is due; until then it has -1."""
        track, numbers = search.nodes["track"], np.full(len(labels), -1)
        numbers[track[labels >= 0]] = labels[labels >= 0]
        new = np.unique(track[due & search.tracked & (numbers[track] < 0)])
        numbers[new[np.argsort(search.nodes["t"][new], kind="stable")]] = self._tracks + np.arange(len(new))
        self._tracks += len(new)
        if len(new):
            tracks = search.along_tracks()
            counted = directions.DirectionVotes.of(search, tracks[np.isin(track[tracks], new)])
            self._votes = directions.DirectionVotes.joined([self._votes, counted])[-_RECENT_TRACKS:]
            calibration.learn_speeds(search, new)
            np.minimum(self.studs.vehicles, _RECENT_TRACKS, out=self.studs.vehicles)
        return numbers[track]

    def _ended(self, search: TrackSearch, labels: Indices, now: float) -> Mask:
        """The nodes of tracks that are wholly fixed, and have left the road or been silent for too long."""
        nodes, options = search.nodes, self.recipe.options
        speed, left = np.maximum(search.states["speed"][: len(nodes)], MIN_SPEED), nodes["road_ahead"]
        max_coast = np.where(left > speed**2 / (2 * _HARDEST_BRAKING), options.longest_stop, 2 * left / speed)
        waiting = (labels == _OPEN) | ((nodes["next"] < 0) & (nodes["t"] + max_coast + options.delay > now))
        waiting &= (labels == _OPEN) | (nodes["t"] < now + options.longest_stop)
        return ~np.isin(nodes["track"], nodes["track"][waiting])

    def _smooth(self, smoother: TrackSmoother, clutter: Clutter, ended: Mask, numbers: Indices) -> RoadTracks:
        nodes, studs = clutter.points[ended[clutter.points]], self.studs
        tracks, self.solution = smoother.smooth(track_points.of_search(smoother.search, nodes, numbers[nodes]))
        calibration.count_passages(studs, clutter, ended[clutter.points])
        studs.evidence = np.minimum(studs.reported, _MOST_EVIDENCE)
        calibration.apply_solution(studs, self.solution)
        studs.drift[:] = 0  # the offsets follow it instead
        return tracks


def replay(road: RoadRecording, recipe: Recipe[TrackerOptions]) -> RoadsideEstimate:
    """Feed a recording to the tracker in its order of arrival. The solution is that of the last tracks to end."""
    recipe.warn_if_set(idle_choices(road.layout))
    tracker, reports = SlidingWindowTracker(road.layout, recipe), road.reports
    labels, tracks = np.full(len(reports), -1), list[RoadTracks]()
    unexplained = np.zeros(len(reports), dtype=bool)

    def keep(output: TrackerOutput) -> None:
        if output.labels or output.tracks:
            labels[list(output.labels)] = list(output.labels.values())
            unexplained[output.unexplained] = True
            tracks.extend(output.tracks)

    for report in zip(*(x.tolist() for x in (reports.t, reports.sensor, reports.lane, reports.peak)), strict=True):
        keep(tracker.add(report))
    keep(tracker.finish())
    directions.announce(road.layout, tracker.flows)
    found, studs = RoadTracks.joined(tracks).in_order(), tracker.studs
    sigma, checks = speed_sigma(studs, found), check_tracks(reports, unexplained, found, studs)
    return RoadsideEstimate(labels, found, *studs.calibration(), tracker.solution, sigma, tracker.overruled, checks)

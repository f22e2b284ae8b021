"""The default method as reports arrive: the same search, on a window of the tracks that are still on the road.

Three times per `delay` the search takes up the new reports, and fixes the labels that cannot wait for the next time.
Tracks that have left are smoothed on the graph, which also updates the studs' calibration, and are then forgotten.
A line of unknown direction is searched both ways at first, and again whenever many of its reports find no track.
"""

from collections import deque
from dataclasses import dataclass, field, replace
from math import exp, inf

import numpy as np
from numpy.typing import NDArray

from estimation.graph import Solution
from estimation.method import Recipe
from estimation.roadside.checks import check_tracks
from estimation.roadside.determinacy import speed_sigma
from estimation.roadside.options import TrackerOptions
from estimation.roadside.records import Flows, Layout, Reports, Road, RoadsideEstimate, Tracks, resolution_of
from estimation.roadside.stages import calibration, directions
from estimation.roadside.stages.clutter_model import Strays, explain, reprice
from estimation.roadside.stages.correlation import Lags
from estimation.roadside.stages.graph import rescoring, track_graph, track_points
from estimation.roadside.stages.graph.smoothing import Smoother
from estimation.roadside.stages.search.local_search import Links, Search
from estimation.roadside.stages.search.model import build_model, describe_clock, describe_peaks, idle_choices
from estimation.roadside.stages.search.motion_filter import CRAWL
from estimation.roadside.stages.search.studs import Studs
from factors.core.geometry import Indices, Mask

Report = tuple[float, int, int, float]  # as in `Reports`

_STEPS_PER_DELAY = 3
_STRETCHES = (None, 1, 3)
_SMOOTH_EVERY = 30.0  # s
_MEMORY, _MOST_EVIDENCE = 1800.0, 30  # s and reports: old knowledge of a stud fades, so that it may drift or die
_RECENT_PEAKS, _RECENT_REPORTS, _RECENT_TRACKS = 2000, 200, 200
_SURVEYED = 10  # tracks, after which a line is searched only in the directions that they show
_FEWEST_LOOSE, _LOOSE_SHARE = 5, 0.3  # of a line's open reports, from which it is searched both ways again
_ASTRAY = 0.3  # of log speed: a usual speed this far from what the lags show has come from wrong tracks
_DECISIONS = 2  # rounds
_HARDEST_BRAKING = 4.0  # m/s²
_OPEN = -2  # the label of a report that is not yet fixed
_WINDOW = np.dtype(
    [(name, "f8") for name in ("t", "peak", "arrival")]
    + [(name, "i8") for name in ("sensor", "lane", "row", "label", "after", "direction")]
)


@dataclass
class Update:
    """Final labels by row of arrival, and the smoothed points of tracks that have ended.

    `unexplained` has those of the rows that nothing but a false alarm explains.
    """

    labels: dict[int, int] = field(default_factory=dict)
    unexplained: list[int] = field(default_factory=list)
    tracks: list[Tracks] = field(default_factory=list)


class Tracker:
    """Its clock is the latest time stamp, or the time that it was last advanced to."""

    def __init__(self, layout: Layout, recipe: Recipe[TrackerOptions]) -> None:
        self.recipe, self.studs = recipe, Studs(layout, recipe.terms, 0.0)
        self.now = -inf
        self.solution: Solution | None = None
        self.on_road = Tracks.none()  # each fixed track's latest point, as filtered
        self.overruled, self.flows = 0, layout.known_flows  # the directions of the recent traffic
        self._model = build_model(self.studs.terms, layout, recipe.options.longest_stop)
        self._resolution, self._recent = layout.resolution, deque[Report](maxlen=_RECENT_REPORTS)
        self._census, self._loose = directions.Census.none(), np.zeros(len(layout.lines), dtype=bool)
        self._step = recipe.options.delay / _STEPS_PER_DELAY
        self._searched = self._smoothed = -inf
        self._rows = self._tracks = 0
        self._window, self._peaks = np.zeros(0, _WINDOW), deque[float](maxlen=_RECENT_PEAKS)
        self._new: list[tuple[float, ...]] = []
        self._early: Report | None = None
        self._first: dict[Report, tuple[int, float]] = {}  # recent reports: row and arrival
        self._labels: dict[int, int] = {}  # of those, once fixed
        self._repeats: dict[int, list[int]] = {}

    def add(self, report: Report) -> Update:
        """Take the next report. One far ahead of the clock moves it only if the report after it agrees."""
        update, options = Update(), self.recipe.options
        if self._early:
            early, self._early = self._early, None
            self._take(early, early[0] if report[0] > early[0] - options.longest_stop else self.now, update)
        if report[0] > self.now + options.delay:
            self._early = report
        else:
            self._take(report, report[0], update)
        return update

    def advance(self, t: float) -> Update:
        """Let time pass without a report."""
        update = Update()
        if self._early:
            early, self._early = self._early, None
            self._take(early, min(early[0], t), update)
        self._run_to(t, update)
        return update

    def finish(self) -> Update:
        """Fix all labels and end all tracks."""
        update = self.advance(self._early[0] if self._early and self.now == -inf else self.now)
        self._search(self.now, update, last=True)
        return update

    def _take(self, report: Report, t: float, update: Update) -> None:
        self._run_to(t, update)
        row, self._rows = self._rows, self._rows + 1
        first, _ = self._first.setdefault(report, (row, self.now))
        if first == row:
            self._new.append((report[0], report[3], self.now, report[1], report[2], row, _OPEN, -1, 0))
            self._peaks.append(report[3])
            self._recent.append(report)
        elif first in self._labels:
            update.labels[row] = self._labels[first]
        else:
            self._repeats.setdefault(first, []).append(row)

    def _run_to(self, t: float, update: Update) -> None:
        if self.now == -inf:
            self._model["start"] = self._searched = self._smoothed = t
        while self._searched + self._step <= t and (self._new or len(self._window)):
            self._search(self._searched + self._step, update)
        if self._searched + self._step <= t:
            self._searched = t
        self.now = max(self.now, t)

    def _search(self, now: float, update: Update, last: bool = False) -> None:
        window, self._new = np.concatenate([self._window, np.array(self._new, _WINDOW)]), []
        if len(window) == 0:
            return
        self._fade(now)
        search, arrivals = self._associate(window), window["row"]
        smoother = Smoother.of(search, self.recipe, arrivals, window=True) if search.tracked.any() else None
        if smoother and rescoring.is_contested(search, smoother.own):
            self.overruled += smoother.decide(_DECISIONS)
        window, strays, principal = window[search.source], explain(search), search.principal

        is_open = principal & (window["label"] == _OPEN)
        due = is_open & (last | (window["arrival"] + self.recipe.options.delay < now + self._step))
        numbers = self._number(search, window["label"], due)
        labels, unexplained = strays.label(numbers), strays.alarm & ~search.tracked
        for row, label in zip(window["row"][due].tolist(), labels[due].tolist(), strict=True):
            self._labels[row] = label
            update.labels |= dict.fromkeys([row, *self._repeats.pop(row, ())], label)
        update.unexplained += window["row"][due & unexplained].tolist()
        window["label"][due] = numbers[due]
        calibration.count_alarms(search, strays, due)
        loose, waiting = (np.bincount(window["lane"], x, len(self._loose)) for x in (is_open & unexplained, is_open))
        self._loose = loose >= np.maximum(_FEWEST_LOOSE, _LOOSE_SHARE * waiting)

        ended = self._ended(search, window["label"], now) | last
        self.on_road = track_graph.latest(search, np.flatnonzero(~ended & (numbers >= 0)), numbers)
        if last or now >= self._smoothed + _SMOOTH_EVERY:
            self._smoothed = now
            if smoother:
                self._smooth(smoother, strays, ended, numbers, update)
        else:
            ended[:] = False
        keep = principal & ~ended & (window["label"] != -1)
        window["after"] = np.append(keep.cumsum() - 1, -1)[search.rows["after"]]
        window["direction"] = search.direction * (search.tracked | (window["label"] >= 0))
        self._window = window[keep]

    def _associate(self, window: NDArray[np.void]) -> Search:
        studs = self.studs
        studs.layout = replace(studs.layout, resolution=self._resolution or resolution_of(np.array(self._recent)[:, 0]))
        describe_clock(self._model, studs.terms, studs.layout.resolution)
        describe_peaks(self._model, self._peaks)
        reports = Reports(window["t"], window["sensor"], window["lane"], window["peak"])
        links = Links(window["after"], window["direction"], window["label"] != _OPEN)
        search = Search(reports, studs, self._model, self._expect_traffic(), links)
        search.price(np.zeros(len(search.rows)))  # which filters the tracks, so that they can explain strays
        reprice(search)
        search.sweep()
        reprice(search)
        search.exchange(_STRETCHES)
        if (search.twin >= 0).any():
            search.price(search.stray_cost)
        return search

    def _expect_traffic(self) -> Flows:
        """The directions to search. Until tracks show them and the usual speeds, the lags between reports do."""
        studs, is_short = self.studs, directions.is_short(self.studs.layout)
        young = is_short | (np.bincount(self._census.lane, minlength=len(self._loose)) < _SURVEYED)
        self.flows = self._census.flows(len(young))
        if is_short or len(self._census) < _SURVEYED:
            t, sensor, lane, peak = np.array(self._recent).T
            lags = Lags.of(Road(studs.layout, Reports(t, sensor.astype(np.intp), lane.astype(np.intp), peak)))
            guess = lags.speeds_or(studs.usual_speed)
            astray = young[:, None] & (np.abs(np.log(guess / studs.usual_speed)) > _ASTRAY)
            studs.usual_speed[astray], studs.vehicles[astray] = guess[astray], 1
            self.flows = lags.flows if is_short else self.flows
        return directions.with_known(studs.layout, self.flows | ((young | self._loose) & (not is_short))[:, None])

    def _fade(self, now: float) -> None:
        studs, kept = self.studs, exp((self._searched - now) / _MEMORY)
        studs.passages, studs.reported, studs.alarms = kept * studs.passages, kept * studs.reported, kept * studs.alarms
        studs.seconds = kept * studs.seconds + now - self._searched
        self._model["end"] = studs.epoch = self._searched = now
        while self._first:
            report, (row, arrival) = next(iter(self._first.items()))
            if row not in self._labels or arrival > now - self.recipe.options.longest_stop:
                break
            del self._first[report], self._labels[row]

    def _number(self, search: Search, labels: Indices, due: Mask) -> Indices:
        """Each row's track number. A track gets one when the first of its rows is due; until then it has -1."""
        owner, numbers = search.rows["owner"], np.full(len(labels), -1)
        numbers[owner[labels >= 0]] = labels[labels >= 0]
        new = np.unique(owner[due & search.tracked & (numbers[owner] < 0)])
        numbers[new[np.argsort(search.rows["t"][new], kind="stable")]] = self._tracks + np.arange(len(new))
        self._tracks += len(new)
        if len(new):
            tracks = search.along_tracks()
            counted = directions.Census.of(search, tracks[np.isin(owner[tracks], new)])
            self._census = directions.Census.joined([self._census, counted])[-_RECENT_TRACKS:]
            calibration.learn_speeds(search, new)
            np.minimum(self.studs.vehicles, _RECENT_TRACKS, out=self.studs.vehicles)
        return numbers[owner]

    def _ended(self, search: Search, labels: Indices, now: float) -> Mask:
        """The rows of tracks that are wholly fixed, and have left the road or been silent for too long."""
        rows, options = search.rows, self.recipe.options
        speed, left = np.maximum(search.beliefs["v"][: len(rows)], CRAWL), rows["ahead"]
        patience = np.where(left > speed**2 / (2 * _HARDEST_BRAKING), options.longest_stop, 2 * left / speed)
        waiting = (labels == _OPEN) | ((rows["after"] < 0) & (rows["t"] + patience + options.delay > now))
        waiting &= (labels == _OPEN) | (rows["t"] < now + options.longest_stop)
        return ~np.isin(rows["owner"], rows["owner"][waiting])

    def _smooth(self, smoother: Smoother, strays: Strays, ended: Mask, numbers: Indices, update: Update) -> None:
        rows, studs = strays.points[ended[strays.points]], self.studs
        if len(rows) == 0:
            return
        tracks, self.solution = smoother.smooth(track_points.found(smoother.search, rows, numbers[rows]))
        update.tracks.append(tracks)
        calibration.count_passages(studs, strays, ended[strays.points])
        studs.evidence = np.minimum(studs.reported, _MOST_EVIDENCE)
        calibration.adopt(studs, self.solution)
        studs.drift[:] = 0  # the offsets follow it instead


def replay(road: Road, recipe: Recipe[TrackerOptions]) -> RoadsideEstimate:
    """Feed a recording to the tracker in its order of arrival. The solution is that of the last tracks to end."""
    recipe.warn_if_set(idle_choices(road.layout))
    tracker, reports = Tracker(road.layout, recipe), road.reports
    labels, tracks = np.full(len(reports), -1), list[Tracks]()
    unexplained = np.zeros(len(reports), dtype=bool)

    def keep(update: Update) -> None:
        if update.labels or update.tracks:
            labels[list(update.labels)] = list(update.labels.values())
            unexplained[update.unexplained] = True
            tracks.extend(update.tracks)

    for report in zip(*(x.tolist() for x in (reports.t, reports.sensor, reports.lane, reports.peak)), strict=True):
        keep(tracker.add(report))
    keep(tracker.finish())
    directions.announce(road.layout, tracker.flows)
    found, studs = Tracks.joined(tracks).in_order(), tracker.studs
    sigma, checks = speed_sigma(studs, found), check_tracks(reports, unexplained, found, studs)
    return RoadsideEstimate(labels, found, *studs.calibration(), tracker.solution, sigma, tracker.overruled, checks)

"""Finds the cheapest set of tracks: a sweep along the road, then exchanges between tracks, with hindsight."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter
from scipy.optimize import linear_sum_assignment

from estimation.graph.association import Association
from estimation.roadside.records import DIRECTIONS, Flows, Reports
from estimation.roadside.stages.search import moves, splicing
from estimation.roadside.stages.search.model import variance, weight
from estimation.roadside.stages.search.state import BELIEF, ROW, STOPPED, Beliefs, Model, Rows
from estimation.roadside.stages.search.studs import Studs
from estimation.roadside.stages.search.track_score import BLOCKED, SHORT_LINK, queue_room
from factors.core.geometry import Array, Indices, Mask
from factors.roadside import stud

_SMALL = 40_000  # hosts times pieces: up to here a full matrix is quicker to solve than a sparse one is to build
_STIRRED_STAGES, _STIRRED_SECONDS = 4, 5.0  # how far a change may open the way to another
_COST_STEP = 2.0**-10  # on this grid sums are exact, so rounding cannot make the assignment cycle


@dataclass(frozen=True)
class Links:
    """Tracks to start from. Per report: its successor or -1, its track's direction or 0, and whether it must stay."""

    after: Indices
    direction: Indices
    fixed: Mask


class Search:
    """Holds reports without repeats as rows, and the tracks that link them. Call `price` before any move.

    A report has a row for each direction of its line's `flows`, and two such rows are each other's `twin`. The search
    sees the two directions as two stretches of one one-way road, too far apart for any track to join them. `source`
    gives each row's place among the reports as they were given.
    """

    def __init__(self, reports: Reports, studs: Studs, model: Model, flows: Flows, links: Links | None = None) -> None:
        layout, wanted = studs.layout, flows[reports.lane]
        if links:
            wanted = (wanted & ~links.fixed[:, None]) | (links.direction[:, None] == DIRECTIONS)
        source, falling = np.nonzero(wanted)
        self._stages = 2 * len(layout.numbers) + int(model["reach"])
        stage = np.where(falling, self._stages - 1 - reports.sensor[source], reports.sensor[source])
        order = np.lexsort(((reports.t - studs.clock_error(reports))[source], stage))
        self.source, self.falling, stage = source[order], falling[order], stage[order]
        self.reports, self.studs, self.model = reports[self.source], studs, model
        self.direction, self.stud = DIRECTIONS[self.falling], layout.stud(self.reports.sensor, self.reports.lane)
        self.starts = np.searchsorted(stage, np.arange(self._stages + 1))
        self.missed, self.stray_cost = np.zeros((len(layout.lines), len(self.starts))), np.zeros(len(stage))
        self._by_stud = np.argsort(layout.stud(stage, self.reports.lane), kind="stable")
        self.rows, self.beliefs = self._unlinked_rows(stage), np.zeros(len(stage) + 2, BELIEF)

        row_of = np.full((len(reports) + 1, len(DIRECTIONS)), -1)  # by report and direction; the last is for none
        row_of[self.source, self.falling] = np.arange(len(stage))
        self.twin, self._premium = row_of[self.source, 1 - self.falling], np.zeros(len(stage))
        if links:
            own = links.direction[self.source] == self.direction
            self.rows["after"] = np.where(own, row_of[links.after[self.source], self.falling], -1)
            self.rows["fixed"] = links.fixed[self.source]
            linked = np.flatnonzero(self.rows["after"] >= 0)
            self.rows["before"][self.rows["after"][linked]] = linked
        self.calibrate()

    def _unlinked_rows(self, stage: Indices) -> Rows:
        rows, positions = np.zeros(len(stage), ROW), self.studs.layout.positions
        rows["stage"], rows["lane"], rows["index"] = stage, self.reports.lane, np.arange(len(rows))
        rows["place"] = self.direction * positions[self.reports.sensor]
        rows["behind"] = rows["place"] - np.where(self.falling, -positions[-1], positions[0])
        rows["ahead"] = np.ptp(positions) - rows["behind"]
        rows["before"] = rows["after"] = rows["earlier"] = rows["later"] = -1
        by_stud = self._by_stud
        same = np.diff(self.studs.layout.stud(stage, self.reports.lane)[by_stud]) == 0
        rows["later"][by_stud[:-1][same]], rows["earlier"][by_stud[1:][same]] = by_stud[1:][same], by_stud[:-1][same]
        return rows

    @property
    def tracked(self) -> Mask:
        """Which rows are in a track."""
        return (self.rows["before"] >= 0) | (self.rows["after"] >= 0)

    @property
    def taken(self) -> Mask:
        """Which rows' reports are in a track that goes the other way."""
        return (self.twin >= 0) & self.tracked[self.twin]

    @property
    def principal(self) -> Mask:
        """One row for each report: the one in a track, if there is one."""
        return self.tracked | ~(self.taken | ((self.twin >= 0) & (self.falling == 1)))

    def along_tracks(self) -> Indices:
        """The rows that are in tracks, track by track and along the road."""
        rows = np.flatnonzero(self.tracked)
        return rows[np.argsort(self.rows["owner"][rows], kind="stable")]

    def calibrate(self) -> None:
        """Correct the rows by what is known of the studs."""
        rows, studs = self.rows, self.studs
        rows["t"] = self.reports.t - studs.clock_error(self.reports)
        rows["peak"] = np.log(self.reports.peak) - studs.gain[self.stud]
        clocks = studs.clock_spread + variance(studs.terms, stud.stud_clock) / studs.clock_certainty()
        gains = studs.gain_spread + variance(studs.terms, stud.stud_gain) / studs.gain_certainty()
        rows["clock_variance"], rows["gain_variance"] = clocks[self.stud], gains[self.stud]

    def price(self, stray_cost: Array) -> None:
        """Set what each row costs as a stray and what each stud costs to miss, and filter the tracks afresh."""
        rows, studs, sensors = self.rows, self.studs, len(self.studs.layout.numbers)
        rate, share = studs.report_rate(), weight(studs.terms, stud.missed_report)
        self.stray_cost, rows["credit"] = stray_cost, -share * np.log(rate[self.stud]) - stray_cost
        rows["speed"] = studs.usual_speed[rows["lane"], self.falling]
        misses = np.zeros((len(self.missed), self._stages))
        misses[:, :sensors] = -share * np.log1p(-rate).reshape(sensors, -1).T
        self.missed[:, 1:] = (misses + misses[:, ::-1]).cumsum(axis=1)
        entry, lane = self.falling * (self._stages - sensors), rows["lane"]
        rows["missed_behind"] = self.missed[lane, rows["stage"]] - self.missed[lane, entry]
        rows["missed_ahead"] = self.missed[lane, entry + sensors] - self.missed[lane, rows["stage"] + 1]
        self._mark_jams()
        self.refilter()
        self._auction()

    def _mark_jams(self) -> None:
        """Note when so many others have passed each row's stud that no short link can wait for them."""
        rows, model, order = self.rows, self.model, self._by_stud
        rows["jam_since"], rows["jam_until"] = -np.inf, np.inf
        if model["swap_cost"] > 0:
            count = int(np.ceil(queue_room(SHORT_LINK, model) + BLOCKED / model["swap_cost"]))
            earlier, later = order[:-count], order[count:]
            same = (rows["stage"][earlier] == rows["stage"][later]) & (rows["lane"][earlier] == rows["lane"][later])
            rows["jam_until"][earlier[same]] = rows["t"][later[same]]
            rows["jam_since"][later[same]] = rows["t"][earlier[same]]

    def _auction(self) -> None:
        """A report goes to the direction whose track would lose more without it. The other must then outbid that."""
        rows, bids = self.rows, np.zeros(len(self.rows))
        if len(bidders := np.flatnonzero(self.tracked & (self.twin >= 0))) == 0:
            return
        bids[bidders] = splicing.worth(*self.state, bidders)
        contested = np.flatnonzero(self.tracked & self.taken & (self.falling == 0))
        rivals = self.twin[contested]
        for row in np.where(bids[contested] < bids[rivals], contested, rivals).tolist():
            before, after = rows["before"][row], rows["after"][row]
            rows["before"][row] = rows["after"][row] = -1
            if before >= 0:
                rows["after"][before] = after
            if after >= 0:
                rows["before"][after] = before
        self.refilter(prune=len(contested) > 0)
        self._premium = self.taken * np.maximum(bids[self.twin], 0)
        rows["credit"] += self._premium
        self.refilter()

    def trade(self) -> None:
        """Let opposing tracks swap the reports that they made as they met, which neither can outbid the other for."""
        if self.taken.any():
            self.rows["credit"] -= self._premium
            self.refilter()
            for _ in range(2):
                self.exchange((1,))
                self.price(self.stray_cost)

    def refilter(self, *, prune: bool = False) -> None:
        """Filter all tracks afresh. With `prune`, dissolve those whose rows are likelier to be strays."""
        splicing.refilter_all(*self.state, prune)

    def forget(self) -> None:
        """Dissolve all tracks."""
        self.rows["before"] = self.rows["after"] = -1
        self.refilter()

    def dissolve_weak(self, gain: float) -> None:
        """Dissolve the tracks that gain less than this over their reports being strays."""
        rows = self.rows
        first = np.flatnonzero(self.tracked & (rows["before"] < 0))
        weak = np.isin(rows["owner"], first[self.gains(first) < gain])
        rows["before"][weak] = rows["after"][weak] = -1
        self.refilter()

    def gains(self, first: Indices) -> Array:
        """Of the tracks that start at these rows: their log likelihood over that of their reports being strays."""
        return -np.array([splicing.track_cost(self.rows, self.beliefs, self.model, row) for row in first.tolist()])

    def sweep(self, doubt: float = 2.0) -> None:
        """Sensor by sensor, extend tracks with rows that have none, and start new ones. Keep those that pay.

        `doubt` holds young tracks back, so that they do not rob proven ones.
        """
        for stage, _ in self.cuts(None):
            self._settle(moves.extensions(*self.state, self.starts, stage, doubt), prune=False)
        self.refilter(prune=True)

    def exchange(self, lengths: Sequence[int | None]) -> int:
        """At every sensor, reassign stretches of so many sensors; None is for whole tails. Returns the changes made.

        A tail that finds no track splits off, and a whole track that finds one merges with it.
        """
        return sum(
            self._settle(moves.exchanges(*self.state, self.starts, low, high, 0.0), prune=True)
            for length in lengths
            for low, high in self.cuts(length)
        )

    @contextmanager
    def focused(self, earlier: Indices) -> Iterator[None]:
        """Exchange only around standstills, and where the rows' successors are no longer these `earlier` ones."""
        rows = self.rows
        stopped = (self.beliefs["way"][rows["after"]] == STOPPED) & (rows["after"] >= 0)
        start = np.flatnonzero(stopped | (rows["after"] != earlier))
        ends = np.concatenate([start, rows["after"][start], earlier[start]])
        slot = np.unique(rows["t"] // _STIRRED_SECONDS, return_inverse=True)[1]
        stirred = np.zeros((self._stages, slot.max(initial=0) + 1), dtype=bool)
        stirred[rows["stage"][ends[ends >= 0]], slot[ends[ends >= 0]]] = True
        rows["resting"] = ~maximum_filter(stirred, (2 * _STIRRED_STAGES + 1, 3))[rows["stage"], slot]
        try:
            yield
        finally:
            rows["resting"] = False

    def cuts(self, length: int | None) -> Iterator[tuple[int, int]]:
        """The stretches of so many stages, or the tails, that begin with a row that may still move."""
        sensors = len(self.studs.layout.numbers)
        for low in np.unique(self.rows["stage"][~self.rows["fixed"]]).tolist():
            entry = 0 if low < sensors else self._stages - sensors
            if low > entry and (length is None or low + length < entry + sensors):
                yield low, self._stages if length is None else low + length

    @property
    def state(self) -> tuple[Rows, Beliefs, Array, Model]:
        """What the compiled functions take first."""
        return self.rows, self.beliefs, self.missed, self.model

    def _settle(self, move: moves.Move, prune: bool) -> int:
        """Make the cheapest one-to-one choice among the candidates."""
        hosts, pieces, (host, piece, cost, _) = move
        if len(pieces) == 0:
            return 0
        taken, disputed = moves.favourites(host, piece, cost, len(hosts), len(pieces))
        if disputed.any():
            taken[host[disputed]] = -1
            host, piece = _match(host[disputed], piece[disputed], cost[disputed])
            taken[host] = piece
        return moves.rejoin(*self.state, hosts, pieces, taken, prune)


def _match(host: Indices, piece: Indices, cost: Array) -> tuple[Indices, Indices]:
    """The pairs of the cheapest matching."""
    hosts, pieces = np.flatnonzero(np.bincount(host)), np.flatnonzero(np.bincount(piece))
    if len(hosts) * len(pieces) > _SMALL:
        chosen = Association(host, piece, np.floor(cost / _COST_STEP) * _COST_STEP).by_assignment()
        return host[chosen], piece[chosen]
    matrix = np.zeros((len(hosts), len(pieces)))
    matrix[np.searchsorted(hosts, host), np.searchsorted(pieces, piece)] = cost
    host, piece = linear_sum_assignment(matrix)
    chosen = matrix[host, piece] < 0
    return hosts[host[chosen]], pieces[piece[chosen]]

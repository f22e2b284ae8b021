"""Data association by local search for the set of disjoint tracks with the least total cost; see `track_score`.

A sweep builds tracks sensor by sensor, by global nearest neighbour assignment. Exchanges then cut all tracks at the
same sensors and reassign the segments, so that later detections can correct earlier decisions; see `moves`.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter
from scipy.optimize import linear_sum_assignment

from estimation.graph.association import Association
from estimation.roadside.records import DIRECTIONS, Flows, StudReports
from estimation.roadside.stages.search import moves, splicing
from estimation.roadside.stages.search.model import variance, weight
from estimation.roadside.stages.search.state import NODE, STOPPED, TRACK_STATE, Model, Records, Trellis
from estimation.roadside.stages.search.studs import Studs
from estimation.roadside.stages.search.track_score import ORDER_GATE, SHORT_LINK, queue_capacity
from factors.core.geometry import Array, Indices, Mask
from factors.roadside import stud

_MAX_DENSE_ENTRIES = 40_000  # up to this size a full cost matrix is quicker to solve than a sparse one is to build
_FOCUS_STAGES, _FOCUS_SECONDS = 4, 5.0  # how far a change may open the way to another
_COST_STEP = 2.0**-10  # on this grid sums are exact, so rounding cannot make the assignment cycle


@dataclass(frozen=True)
class InitialTracks:
    """Tracks to start from. Per report: its successor or -1, its track's direction or 0, and whether it must stay."""

    next: Indices
    direction: Indices
    fixed: Mask


class TrackSearch:
    """Holds reports without repeats as nodes, and the tracks that link them. Call `set_costs` before any move.

    A report has a node for each direction of its line's `flows`, and two such nodes are each other's `twin`. The search
    sees the two directions as two stretches of one one-way road, too far apart for any track to join them. `source`
    gives each node's place among the reports as they were given.
    """

    def __init__(
        self, reports: StudReports, studs: Studs, model: Model, flows: Flows, initial: InitialTracks | None = None
    ) -> None:
        layout, wanted = studs.layout, flows[reports.lane]
        if initial:
            wanted = (wanted & ~initial.fixed[:, None]) | (initial.direction[:, None] == DIRECTIONS)
        source, falling = np.nonzero(wanted)
        self._stages = 2 * len(layout.numbers) + int(model["max_skip"])
        stage = np.where(falling, self._stages - 1 - reports.sensor[source], reports.sensor[source])
        order = np.lexsort(((reports.t - studs.clock_error(reports))[source], stage))
        self.source, self.falling, stage = source[order], falling[order], stage[order]
        self.reports, self.studs, self.model = reports[self.source], studs, model
        self.direction, self.stud = DIRECTIONS[self.falling], layout.stud(self.reports.sensor, self.reports.lane)
        self.starts = np.searchsorted(stage, np.arange(self._stages + 1))
        self.miss_costs, self.clutter_cost = np.zeros((len(layout.lines), len(self.starts))), np.zeros(len(stage))
        self._by_stud = np.argsort(layout.stud(stage, self.reports.lane), kind="stable")
        self.nodes, self.states = self._unlinked_nodes(stage), np.zeros(len(stage) + 2, TRACK_STATE)

        node_of = np.full((len(reports) + 1, len(DIRECTIONS)), -1)  # by report and direction; the last is for none
        node_of[self.source, self.falling] = np.arange(len(stage))
        self.twin, self._premium = node_of[self.source, 1 - self.falling], np.zeros(len(stage))
        if initial:
            own = initial.direction[self.source] == self.direction
            self.nodes["next"] = np.where(own, node_of[initial.next[self.source], self.falling], -1)
            self.nodes["fixed"] = initial.fixed[self.source]
            linked = np.flatnonzero(self.nodes["next"] >= 0)
            self.nodes["previous"][self.nodes["next"][linked]] = linked
        self.calibrate()

    def _unlinked_nodes(self, stage: Indices) -> Records:
        nodes, positions = np.zeros(len(stage), NODE), self.studs.layout.positions
        nodes["stage"], nodes["lane"], nodes["index"] = stage, self.reports.lane, np.arange(len(nodes))
        nodes["position"] = self.direction * positions[self.reports.sensor]
        nodes["road_behind"] = nodes["position"] - np.where(self.falling, -positions[-1], positions[0])
        nodes["road_ahead"] = np.ptp(positions) - nodes["road_behind"]
        nodes["previous"] = nodes["next"] = nodes["earlier"] = nodes["later"] = -1
        by_stud = self._by_stud
        same = np.diff(self.studs.layout.stud(stage, self.reports.lane)[by_stud]) == 0
        nodes["later"][by_stud[:-1][same]], nodes["earlier"][by_stud[1:][same]] = by_stud[1:][same], by_stud[:-1][same]
        return nodes

    @property
    def trellis(self) -> Trellis:
        return self.nodes, self.states, self.miss_costs, self.model

    @property
    def tracked(self) -> Mask:
        """Which nodes are in a track."""
        return (self.nodes["previous"] >= 0) | (self.nodes["next"] >= 0)

    @property
    def twin_tracked(self) -> Mask:
        """Which nodes' reports are in a track that goes the other way."""
        return (self.twin >= 0) & self.tracked[self.twin]

    @property
    def representative(self) -> Mask:
        """One node for each report: the one in a track, if there is one."""
        return self.tracked | ~(self.twin_tracked | ((self.twin >= 0) & (self.falling == 1)))

    def first_nodes(self) -> Indices:
        return np.flatnonzero((self.nodes["previous"] < 0) & (self.nodes["next"] >= 0))

    def along_tracks(self) -> Indices:
        """The nodes that are in tracks, track by track and along the road."""
        nodes = np.flatnonzero(self.tracked)
        return nodes[np.argsort(self.nodes["track"][nodes], kind="stable")]

    def calibrate(self) -> None:
        """Correct the nodes by what is known of the studs."""
        nodes, studs = self.nodes, self.studs
        nodes["t"] = self.reports.t - studs.clock_error(self.reports)
        nodes["log_peak"] = np.log(self.reports.peak) - studs.gain[self.stud]
        clocks = studs.clock_spread + variance(studs.terms, stud.stud_clock) / studs.clock_certainty()
        gains = studs.gain_spread + variance(studs.terms, stud.stud_gain) / studs.gain_certainty()
        nodes["clock_variance"], nodes["gain_variance"] = clocks[self.stud], gains[self.stud]

    def set_costs(self, clutter_cost: Array) -> None:
        """Set what each node costs as clutter and what each stud costs to miss, and filter the tracks afresh."""
        nodes, studs, sensors = self.nodes, self.studs, len(self.studs.layout.numbers)
        rate, share = studs.report_rate(), weight(studs.terms, stud.missed_report)
        self.clutter_cost, nodes["detection_cost"] = clutter_cost, -share * np.log(rate[self.stud]) - clutter_cost
        nodes["lane_speed"] = studs.usual_speed[nodes["lane"], self.falling]
        misses = np.zeros((len(self.miss_costs), self._stages))  # (lanes, stages)
        misses[:, :sensors] = -share * np.log1p(-rate).reshape(sensors, -1).T
        self.miss_costs[:, 1:] = (misses + misses[:, ::-1]).cumsum(axis=1)
        entry, lane = self.falling * (self._stages - sensors), nodes["lane"]
        nodes["miss_cost_behind"] = self.miss_costs[lane, nodes["stage"]] - self.miss_costs[lane, entry]
        nodes["miss_cost_ahead"] = self.miss_costs[lane, entry + sensors] - self.miss_costs[lane, nodes["stage"] + 1]
        self._set_time_gates()
        self.refilter()
        self._auction_twins()

    def _set_time_gates(self) -> None:
        """A short link fails `ORDER_GATE` once so many other vehicles have passed one of its studs."""
        nodes, model, order = self.nodes, self.model, self._by_stud
        nodes["gate_opens"], nodes["gate_closes"] = -np.inf, np.inf
        if model["swap_cost"] > 0:
            count = int(np.ceil(queue_capacity(SHORT_LINK, model) + ORDER_GATE / model["swap_cost"]))
            earlier, later = order[:-count], order[count:]
            same = (nodes["stage"][earlier] == nodes["stage"][later]) & (nodes["lane"][earlier] == nodes["lane"][later])
            nodes["gate_closes"][earlier[same]] = nodes["t"][later[same]]
            nodes["gate_opens"][later[same]] = nodes["t"][earlier[same]]

    def _auction_twins(self) -> None:
        """A report goes to the direction whose track would lose more without it. The other must then outbid that."""
        nodes, bids = self.nodes, np.zeros(len(self.nodes))
        if len(bidders := np.flatnonzero(self.tracked & (self.twin >= 0))) == 0:
            return
        bids[bidders] = splicing.removal_costs(self.trellis, bidders)
        contested = np.flatnonzero(self.tracked & self.twin_tracked & (self.falling == 0))
        rivals = self.twin[contested]
        for node in np.where(bids[contested] < bids[rivals], contested, rivals).tolist():
            moves.link(nodes, int(nodes["previous"][node]), int(nodes["next"][node]))
            nodes["previous"][node] = nodes["next"][node] = -1
        self.refilter(prune=len(contested) > 0)
        self._premium = self.twin_tracked * np.maximum(bids[self.twin], 0)
        nodes["detection_cost"] += self._premium
        self.refilter()

    def swap_contested(self) -> None:
        """Let opposing tracks swap the reports that they made as they met, which neither can outbid the other for."""
        if self.twin_tracked.any():
            self.nodes["detection_cost"] -= self._premium
            self.refilter()
            for _ in range(2):
                self.exchange((1,))
                self.set_costs(self.clutter_cost)

    def refilter(self, *, prune: bool = False) -> None:
        """Filter all tracks afresh. With `prune`, dissolve those whose nodes are likelier to be clutter."""
        splicing.refilter_all(self.trellis, prune)

    def clear(self) -> None:
        """Dissolve all tracks."""
        self.nodes["previous"] = self.nodes["next"] = -1
        self.refilter()

    def dissolve_weak(self, min_score: float) -> None:
        nodes, first = self.nodes, self.first_nodes()
        weak = np.isin(nodes["track"], first[self.scores(first) < min_score])
        nodes["previous"][weak] = nodes["next"][weak] = -1
        self.refilter()

    def scores(self, first: Indices) -> Array:
        """The track score of each track that starts at one of these nodes."""
        return -np.array([splicing.track_cost(self.trellis, node) for node in first.tolist()])

    def sweep(self, birth_penalty: float = 2.0) -> None:
        """Sensor by sensor, extend tracks with nodes that have none, and start new ones. Keep those of positive score.

        `birth_penalty` holds tentative tracks back, so that they do not take the detections of confirmed ones.
        """
        for stage, _ in self.cuts(None):
            self._assign(moves.extensions(self.trellis, self.starts, stage, birth_penalty), prune=False)
        self.refilter(prune=True)

    def exchange(self, lengths: Sequence[int | None]) -> int:
        """At every sensor, reassign segments of so many sensors; None is for whole tails. Returns the changes made.

        A tail that finds no track splits off, and a whole track that finds one merges with it.
        """
        return sum(
            self._assign(moves.exchanges(self.trellis, self.starts, low, high, 0.0), prune=True)
            for length in lengths
            for low, high in self.cuts(length)
        )

    @contextmanager
    def focused(self, earlier: Indices) -> Iterator[None]:
        """Exchange only around standstills, and where the nodes' successors are no longer these `earlier` ones."""
        nodes = self.nodes
        stopped = (self.states["mode"][nodes["next"]] == STOPPED) & (nodes["next"] >= 0)
        start = np.flatnonzero(stopped | (nodes["next"] != earlier))
        ends = np.concatenate([start, nodes["next"][start], earlier[start]])
        slot = np.unique(nodes["t"] // _FOCUS_SECONDS, return_inverse=True)[1]
        changed = np.zeros((self._stages, slot.max(initial=0) + 1), dtype=bool)
        changed[nodes["stage"][ends[ends >= 0]], slot[ends[ends >= 0]]] = True
        nodes["frozen"] = ~maximum_filter(changed, (2 * _FOCUS_STAGES + 1, 3))[nodes["stage"], slot]
        try:
            yield
        finally:
            nodes["frozen"] = False

    def cuts(self, length: int | None) -> Iterator[tuple[int, int]]:
        """The segments of so many stages, or the tails, that begin with a node that may still move."""
        sensors = len(self.studs.layout.numbers)
        for low in np.unique(self.nodes["stage"][~self.nodes["fixed"]]).tolist():
            entry = 0 if low < sensors else self._stages - sensors
            if low > entry and (length is None or low + length < entry + sensors):
                yield low, self._stages if length is None else low + length

    def _assign(self, move: moves.Move, prune: bool) -> int:
        """Make the cheapest one-to-one choice among the candidates."""
        stubs, segments, (stub, segment, cost, _) = move
        if len(segments) == 0:
            return 0
        assigned, disputed = moves.greedy_assignment(stub, segment, cost, len(stubs), len(segments))
        if disputed.any():
            assigned[stub[disputed]] = -1
            stub, segment = _solve_assignment(stub[disputed], segment[disputed], cost[disputed])
            assigned[stub] = segment
        return moves.apply_assignment(self.trellis, stubs, segments, assigned, prune)


def _solve_assignment(stub: Indices, segment: Indices, cost: Array) -> tuple[Indices, Indices]:
    """The pairs of the optimal assignment. A stub or segment may stay unassigned, at no cost."""
    stubs, segments = np.flatnonzero(np.bincount(stub)), np.flatnonzero(np.bincount(segment))
    if len(stubs) * len(segments) > _MAX_DENSE_ENTRIES:
        chosen = Association(stub, segment, np.floor(cost / _COST_STEP) * _COST_STEP).by_assignment()
        return stub[chosen], segment[chosen]
    matrix = np.zeros((len(stubs), len(segments)))
    matrix[np.searchsorted(stubs, stub), np.searchsorted(segments, segment)] = cost
    stub, segment = linear_sum_assignment(matrix)
    chosen = matrix[stub, segment] < 0
    return stubs[stub[chosen]], segments[segment[chosen]]

"""Finds the track that each row of a user's table speaks of, among the tracks found and among those proposed.

A row names a report by its `row` in the detections. Or it names a passage, by `t`, by `sensor` or `position`, and
perhaps by `lane`. Or it has only `t`, and goes with the report that is nearest in time.
"""

from dataclasses import dataclass, replace

import numpy as np

from estimation.graph.lookup import index_of
from estimation.numerics.columns import groups
from estimation.roadside.stages.graph.track_points import TrackPoints
from estimation.roadside.stages.search.local_search import TrackSearch
from estimation.user_graph.records import Attachment, DataTable, as_labels
from factors.core.geometry import Array, Indices

_ANY_LANE = -1


class RowsOnTracks(DataTable):
    """Some rows of a table, each with a `track` and a time `t` within that track."""

    def __init__(self, whole: DataTable, rows: Indices, track: Indices, t: Array) -> None:
        self.name, self.file, self.lines = whole.name, whole.file, whole.lines[rows]
        self.rows, self._whole, self._added = rows, whole, {"track": track, "t": t}

    def names(self) -> list[str]:
        return self._whole.names()

    def has(self, column: str) -> bool:
        return column in self._added or self._whole.has(column)

    def numbers(self, column: str, unit: str | None) -> Array:
        return self._added[column] if column in self._added else self._whole.numbers(column, unit)[self.rows]

    def labels(self, column: str) -> Array:
        return as_labels(self._added[column]) if column in self._added else self._whole.labels(column)[self.rows]


@dataclass(frozen=True)
class ReportAnchors:
    """Each row is on whichever track has its `report`; at its own time `t`, or at the report's if that is NaN."""

    table: DataTable
    report: Indices
    t: Array

    def on(self, search: TrackSearch, points: TrackPoints) -> RowsOnTracks:
        order = np.argsort(self.report, kind="stable")
        sorted_reports, reports = self.report[order], search.source[points.node]
        low, high = np.searchsorted(sorted_reports, reports), np.searchsorted(sorted_reports, reports, "right")
        point = np.repeat(np.arange(len(points)), high - low)
        rows = order[np.arange(len(point)) - ((high - low).cumsum() - high)[point]]
        start, end = (points.t[side][points.track_index[point]] for side in (points.first, points.last))
        t = np.where(np.isnan(self.t[rows]), points.t[point], np.clip(self.t[rows], start, end))
        return RowsOnTracks(self.table, rows, points.track[point], t)


@dataclass(frozen=True)
class PassageAnchors:
    """Each row is on any track that passes its `position` in its `lane`, within its `gate` (s) of its time."""

    table: DataTable
    t: Array
    position: Array
    lane: Indices
    gate: Array

    def on(self, search: TrackSearch, points: TrackPoints) -> RowsOnTracks:
        rows, track, t, _ = self._matches(search, points)
        return RowsOnTracks(self.table, rows, track, t)

    def narrowed(self, search: TrackSearch, points: TrackPoints) -> "PassageAnchors":
        """With each gate ending halfway between the nearest of these tracks and the next."""
        (rows, _, _, lag), gate = self._matches(search, points), self.gate.copy()
        for row, own in groups(rows):
            if len(own) > 1:
                gate[row] = np.sort(lag[own])[:2].mean()
        return replace(self, gate=gate)

    def _matches(self, search: TrackSearch, points: TrackPoints) -> tuple[Indices, Indices, Array, Array]:
        """Rows, their tracks, their times within those, and how long before or after that the tracks passed."""
        matches = [(np.empty(0, np.intp), np.empty(0, np.intp), np.empty(0), np.empty(0))]
        order, positions, lanes = np.argsort(self.t), search.nodes["position"], search.nodes["lane"]
        times, speeds = self.t[order], np.maximum(points.link_speed, 1e-3)
        # A track is taken to go on at its speed to where it would next have been reported.
        reach = 2 * search.studs.layout.spacing
        for track, own in groups(points.track):
            node, t = points.node[own], points.t[own]
            knots = np.concatenate([[positions[node[0]] - reach], positions[node], [positions[node[-1]] + reach]])
            passed = np.concatenate([[t[0] - reach / speeds[own[:2][-1]]], t, [t[-1] + reach / speeds[own[-1]]]])
            near = order[slice(*np.searchsorted(times, passed[[0, -1]] + self.gate.max() * np.array([-1, 1])))]
            place = search.direction[node[0]] * self.position[near]
            lag = np.abs(np.interp(place, knots, passed, np.inf, np.inf) - self.t[near])
            nearest = np.rint(np.interp(place, positions[node], np.arange(len(node)))).astype(np.intp)
            lane = lanes[node[nearest]]
            in_gate = (lag < self.gate[near]) & ((self.lane[near] == _ANY_LANE) | (self.lane[near] == lane))
            rows = near[in_gate]
            matches.append((rows, np.full(len(rows), track), np.clip(self.t[rows], t[0], t[-1]), lag[in_gate]))
        rows, tracks, t, lag = map(np.concatenate, zip(*matches, strict=True))
        return rows, tracks, t, lag


Anchors = ReportAnchors | PassageAnchors


def names_a_track(table: DataTable) -> bool:
    return any(map(table.has, ("row", "sensor", "position")))


def anchors_of(family: Attachment, search: TrackSearch, points: TrackPoints, arrivals: Indices, gate: float) -> Anchors:
    """`points` are the tracks that were found, and `arrivals` has the row of each of the search's given reports."""
    table, layout = family.rows, search.studs.layout
    assert table is not None
    if table.has("row"):
        reports = dict(zip(arrivals.tolist(), range(len(arrivals)), strict=True))
        named = [reports.get(row, -1) for row in _filled(table, "row", None).tolist()]
        return ReportAnchors(table, np.array(named, dtype=np.intp), np.full(len(table), np.nan))
    remedy = "give its table `row` (of the detections), or `t` and `sensor` or `position`, and perhaps `lane`"
    if not table.has("t"):
        raise family.entry.fault(f"no column says which track a row is of; {remedy}", "data")
    t = _filled(table, "t", "s")
    if names_a_track(table):
        lane = np.full(len(t), _ANY_LANE)
        if table.has("lane"):
            lane = _known(table, "lane", index_of(layout.lane_labels, table.labels("lane")))
        if table.has("sensor"):
            position = layout.positions[_known(table, "sensor", layout.sensors_named(table.labels("sensor")))]
        else:
            position = _filled(table, "position", "m")
        return PassageAnchors(table, t, position, lane, np.full(len(t), gate)).narrowed(search, points)

    starts, ends = np.sort(points.t[points.first]), np.sort(points.t[points.last])
    under_way = np.searchsorted(starts, t, "right") - np.searchsorted(ends, t)
    if family.mode == "exact" and (under_way > 1).any():
        cause = f"several tracks are on the road at t = {t[np.argmax(under_way > 1)]:.3f} s"
        raise family.entry.fault(f"{cause}; {remedy}; or reach them all with `attach: interpolate`")
    order = np.argsort(points.t, kind="stable")
    nearest = order[np.rint(np.interp(t, points.t[order], np.arange(len(order)))).astype(np.intp)]
    inside = under_way > 0 if family.mode == "exact" else (t >= starts[0]) & (t <= ends[-1])
    return ReportAnchors(table, np.where(inside, search.source[points.node[nearest]], -1), t)


def _filled(table: DataTable, column: str, unit: str | None) -> Array:
    values = table.numbers(column, unit)
    if np.isnan(values).any():
        raise table.fault(int(np.isnan(values).argmax()), f"column '{column}' is blank; fill it, or remove the row")
    return values


def _known(table: DataTable, column: str, indices: Indices) -> Indices:
    if indices[row := int(indices.argmin())] < 0:
        raise table.fault(row, f"there is no {column} '{table.labels(column)[row]}'; name it as the detections do")
    return indices

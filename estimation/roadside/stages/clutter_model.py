"""Explains each report as something other than a passage: a false alarm, or the doing of a track beside it."""

from dataclasses import dataclass

import numpy as np

from estimation.roadside.records import Tracks
from estimation.roadside.stages.passages import Passages, passages
from estimation.roadside.stages.search.local_search import Search
from estimation.roadside.stages.search.motion_filter import CRAWL
from factors.core.geometry import Array, Indices, Mask
from factors.roadside import clutter

_NEIGHBOURS = np.arange(-3, 2)  # the passages around a report that may have caused it
_LAG_GROWTH, _PLACE_SIGMA = 0.04, 1.0  # of an interpolated passage: s per second unseen, and m
_STRADDLING = 1.0  # s before and after the gap in which a track changes lanes
_UNEXPLAINED = 20.0  # the cost of a stray when `false_alarm` is off


@dataclass(frozen=True)
class Strays:
    """Per row: its cost as a stray, whether a false alarm is its likeliest cause, and the row of the track whose
    vehicle it belongs to, or -1. `passed` has the tracks' passages, whose `point` indexes `points`.
    """

    cost: Array
    alarm: Mask
    belongs: Indices
    passed: Passages
    points: Indices

    def label(self, own: Indices) -> Indices:
        """Given the labels of rows in tracks, and -1 for others, label the second reports too."""
        return np.where((own < 0) & (self.belongs >= 0), own[self.belongs], own)


def explain(search: Search) -> Strays:
    rows, terms, studs, model = search.rows, search.studs.terms, search.studs, search.model
    points = search.along_tracks()
    own = rows[points]
    speed = np.maximum(search.beliefs["velocity"][np.where(own["before"] < 0, own["after"], points)], CRAWL)
    sensor, direction = search.reports.sensor[points], search.direction[points]
    tracks = Tracks(own["owner"], sensor, own["lane"], own["t"], direction * own["place"], speed, direction)
    passed = passages(tracks, studs.layout, (model["start"], model["end"]))

    cost = np.full(len(rows), _UNEXPLAINED)
    if alarms := terms.get(clutter.false_alarm.name):
        excess = rows["peak"] - model["lowest_peak"] if model["uses_peaks"] else np.nan
        cost[:] = alarms.cost(false=1, rate=studs.alarm_rate()[search.stud], excess=excess)
    best, belongs, density = cost.copy(), np.full(len(rows), -1), np.exp(-cost)
    for row, host, caused, same_vehicle in _causes(search, passed, points) if len(points) else ():
        np.add.at(density, row, np.exp(-caused))
        np.minimum.at(best, row, caused)
        wins = caused == best[row]
        belongs[row[wins]] = host[wins] if same_vehicle else -1
    return Strays(-np.log(np.maximum(density, 1e-300)), best == cost, belongs, passed, points)


def reprice(search: Search) -> None:
    """Price each row as the stray that the present tracks would make of it."""
    search.price(explain(search).cost)


def nearby(search: Search, passed: Passages, rows: Indices, steps: Indices) -> tuple[Indices, Indices]:
    """Pairs of a row and a passage of its sensor, so many `steps` from the first one after the row."""
    t, sensor = search.rows["t"], search.reports.sensor
    span = np.ptp(t) + 1
    keys = passed.sensor * span + (passed.t - t.min())
    order = np.argsort(keys)
    place = (np.searchsorted(keys[order], sensor[rows] * span + (t[rows] - t.min()))[:, None] + steps).ravel()
    inside = (place >= 0) & (place < len(order))
    row, passage = np.repeat(rows, len(steps))[inside], order[place[inside]]
    same = passed.sensor[passage] == sensor[row]
    return row[same], passage[same]


def _causes(search: Search, passed: Passages, points: Indices) -> list[tuple[Indices, Indices, Array, bool]]:
    """Per family: rows, a row of the track that may have caused each, the cost, and whether they are one vehicle."""
    rows, terms, model = search.rows, search.studs.terms, search.model
    row, passage = nearby(search, passed, np.flatnonzero(~rows["fixed"]), _NEIGHBOURS)
    keep = _may_cause(search, points[passed.point[passage]], row)
    row, by = row[keep], passed[passage[keep]]
    host = points[by.point]

    strength = search.beliefs["s"][rows["final"][rows["owner"][host]]] + (0 if model["uses_peaks"] else np.nan)
    unknown = (_LAG_GROWTH * by.unseen) ** 2 + (_PLACE_SIGMA / by.speed) ** 2
    shared = {
        "lag": rows["t"][row] - by.t,
        "lag_variance": unknown + 2 * (rows["clock_variance"][row] + model["rounding_variance"]),
        "relative_peak": rows["peak"][row] - strength,
    }
    rate, apart = search.studs.report_rate()[search.stud[row]], np.abs(rows["lane"][row] - by.lane)
    beside, changing = (apart == 1) | search.studs.layout.mixed, _changing(search, points)[by.point]
    cases = [
        (clutter.ghost, beside & ~changing, {"rate": rate}),
        (clutter.straddle, beside & changing, {"rate": rate}),
        (clutter.trailer, apart == 0, {"speed": by.speed, "strength": strength - model["typical_peak"]}),
    ]
    causes = []
    for family, applies, data in cases:
        if family.name in terms:
            arguments = {name: column[applies] for name, column in (shared | data).items()}
            cost = terms[family.name].cost(**{family.choices[0]: 1}, **arguments)
            causes.append((row[applies], host[applies], cost, family is not clutter.ghost))
    return causes


def _may_cause(search: Search, host: Indices, row: Indices) -> Mask:
    """A track causes none of its own reports. Without peaks, of two that keep abreast the shorter is the ghost."""
    owner, twin = search.rows["owner"], search.twin[row]
    other = (owner[host] != owner[row]) & ((twin < 0) | (owner[host] != owner[twin]))
    if search.model["uses_peaks"]:
        return other
    rank = np.bincount(owner)[owner] * len(owner) + owner
    return other & (rank[host] > rank[row])


def _changing(search: Search, points: Indices) -> Mask:
    """The points of tracks that are in or next to a lane change."""
    own = search.rows[points]
    together = np.append(np.diff(own["owner"]) == 0, False)
    changes = together & np.append(np.diff(own["lane"]) != 0, False)
    soon = together & np.append(np.diff(own["t"]) < _STRADDLING, False)
    return changes | np.roll(changes, 1) | (soon & np.roll(changes, -1))

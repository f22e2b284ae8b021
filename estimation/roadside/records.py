"""What the roadside methods take and give."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from estimation.graph import Solution
from estimation.graph.lookup import index_of
from estimation.numerics.columns import Columns
from estimation.self_check import Check
from factors.core.geometry import Array, Indices, Mask

FEWEST_REPORTS = 5  # a group with fewer is noise: the paper's equation 10
DIRECTIONS = np.array([1, -1])  # of travel: towards rising positions, and towards falling ones

Flows: TypeAlias = Mask
"""Per lane line and for each of `DIRECTIONS`, whether traffic goes that way."""

_RESOLUTIONS = (60.0, 30.0, 10.0, 5.0, 2.0, 1.0, 0.5, 0.25, 0.2, 0.125, 0.1, 0.05)  # s
_GRID_TOLERANCE = 0.002  # s: stamps that went through a spreadsheet's days, or are rounded to milliseconds
_FEWEST_STAMPS = 12  # that show a resolution


@dataclass(frozen=True)
class StudLayout:
    """The sensors' numbers and positions, both rising, and the lane lines in their order across the road.

    A stud is one sensor on one line. Studs are numbered sensor by sensor. `line_names` and `names` are the user's,
    where those are not the numbers. `names` has a row per sensor, and one column, or one per line that is empty where
    there is no stud. `flows` has the directions that are known; a line with none has them found.
    Time stamps are rounded to `resolution` (s). A `mixed` line has the reports of several lanes.
    """

    numbers: Indices
    positions: Array
    lines: Indices
    line_names: Array | None = None
    names: Array | None = None
    flows: Flows | None = None
    resolution: float = 0.0
    peaks: bool = True
    mixed: bool = False

    @property
    def sensor_labels(self) -> Array:
        """Each sensor's number, or the name of its first stud."""
        names = self.stud_labels.reshape(len(self.numbers), -1)
        return names[np.arange(len(names)), np.argmax(names.astype(str) != "", axis=1)]

    @property
    def stud_labels(self) -> Array:
        names = self.numbers[:, None] if self.names is None else self.names
        return np.broadcast_to(names, (len(self.numbers), len(self.lines))).ravel()

    def sensors_named(self, names: Array) -> Indices:
        """The sensor of each of these studs' names, as text; -1 for an unknown one."""
        return np.where(names == "", -1, index_of(self.stud_labels, names) // len(self.lines))

    @property
    def lane_labels(self) -> Array:
        return self.lines if self.line_names is None else self.line_names

    @property
    def known_flows(self) -> Flows:
        return np.zeros((len(self.lines), len(DIRECTIONS)), dtype=bool) if self.flows is None else self.flows

    @property
    def studs(self) -> int:
        return len(self.numbers) * len(self.lines)

    @property
    def spacing(self) -> float:
        return float(np.median(np.diff(self.positions)))

    def stud(self, sensor: Indices, lane: Indices) -> Indices:
        return sensor * len(self.lines) + lane


@dataclass(frozen=True)
class StudReports(Columns):
    """`t` is in seconds on the stud's clock. `sensor` and `lane` index the layout's numbers and lines.

    Where the studs give no peaks, all are one.
    """

    t: Array
    sensor: Indices
    lane: Indices
    peak: Array

    def period(self) -> tuple[float, float]:
        """The first and last time, leaving out stamps far from all others, such as those of a reset clock."""
        low, high = np.quantile(self.t, [0.05, 0.95], method="nearest")
        slack = 3 * (high - low) + 3600
        usual = self.t[(self.t >= low - slack) & (self.t <= high + slack)]
        return float(usual.min()), float(usual.max())

    def gaps(self) -> Array:
        """The times between successive reports of each stud."""
        order = np.lexsort((self.t, self.lane, self.sensor))
        return np.diff(self.t[order])[(np.diff(self.sensor[order]) == 0) & (np.diff(self.lane[order]) == 0)]

    def originals(self) -> Indices:
        """For each report, the first one that it repeats exactly; else itself."""
        table = np.column_stack([self.t, self.sensor, self.lane, self.peak])
        _, first, kind = np.unique(table, axis=0, return_index=True, return_inverse=True)
        return first[kind.ravel()]


def resolution_of(t: Array) -> float:
    """The coarsest usual step that nearly all of these stamps are rounded to; zero if they are finer than all."""
    steps = np.diff(np.unique(t))
    for step in _RESOLUTIONS if len(steps) >= _FEWEST_STAMPS else ():
        if np.mean(np.abs(steps - step * np.maximum(np.rint(steps / step), 1)) < _GRID_TOLERANCE) > 0.95:
            return step
    return 0.0


@dataclass(frozen=True)
class RoadRecording:
    """A layout, and its reports in order of arrival."""

    layout: StudLayout
    reports: StudReports


@dataclass(frozen=True)
class RoadTracks(Columns):
    """Points of tracks, track by track and in their direction of travel.

    `sensor` and `lane` are as in `StudReports`. `speed` counts in the `direction`, which is one of `DIRECTIONS`.
    """

    track: Indices
    sensor: Indices
    lane: Indices
    t: Array
    position: Array
    speed: Array
    direction: Indices

    @classmethod
    def none(cls) -> "RoadTracks":
        none = np.empty(0, np.intp)
        return cls(none, none, none, np.empty(0), np.empty(0), np.empty(0), none)

    def in_order(self) -> "RoadTracks":
        return self[np.lexsort((self.direction * self.sensor, self.track))]


@dataclass(frozen=True)
class RoadsideEstimate:
    """`labels` holds each report's track, or -1. `clock_offset` (s) and `gain` are per stud, where estimated.

    `speed_sigma` is the share by which all speeds of a lane may be off, since the clocks are uncertain. `overruled`
    counts the changes that the declared families made to the search's tracks.
    """

    labels: Indices
    tracks: RoadTracks
    clock_offset: Array | None = None
    gain: Array | None = None
    solution: Solution | None = None
    speed_sigma: float | None = None
    overruled: int | None = None
    checks: Sequence[Check] = ()

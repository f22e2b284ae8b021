"""What the roadside methods take and give."""

from dataclasses import dataclass

import numpy as np

from estimation.columns import Columns
from estimation.graph import Solution
from factors.geometry import Array, Indices

FEWEST_REPORTS = 5  # a group with fewer is noise: the paper's equation 10


@dataclass(frozen=True)
class Layout:
    """The sensors' numbers and positions, both rising, and the lane lines in their order across the road.

    A stud is one sensor on one line. Studs are numbered sensor by sensor.
    """

    numbers: Indices
    positions: Array
    lines: Indices

    @property
    def studs(self) -> int:
        return len(self.numbers) * len(self.lines)

    @property
    def spacing(self) -> float:
        return float(np.median(np.diff(self.positions)))

    def stud(self, sensor: Indices, lane: Indices) -> Indices:
        return sensor * len(self.lines) + lane


@dataclass(frozen=True)
class Reports(Columns):
    """`t` is in seconds on the stud's clock. `sensor` and `lane` index the layout's numbers and lines."""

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

    def originals(self) -> Indices:
        """For each report, the first one that it repeats exactly; else itself."""
        table = np.column_stack([self.t, self.sensor, self.lane, self.peak])
        _, first, kind = np.unique(table, axis=0, return_index=True, return_inverse=True)
        return first[kind.ravel()]


@dataclass(frozen=True)
class Road:
    """A layout, and its reports in order of arrival."""

    layout: Layout
    reports: Reports


@dataclass(frozen=True)
class Tracks(Columns):
    """Points of tracks, track by track and along the road. `sensor` and `lane` are as in `Reports`."""

    track: Indices
    sensor: Indices
    lane: Indices
    t: Array
    position: Array
    speed: Array

    @classmethod
    def none(cls) -> "Tracks":
        return cls(*np.empty((3, 0), np.intp), *np.empty((3, 0)))

    def in_order(self) -> "Tracks":
        return self[np.lexsort((self.sensor, self.track))]


@dataclass(frozen=True)
class RoadsideEstimate:
    """`labels` holds each report's track, or -1. `clock_offset` (s) and `gain` are per stud, where estimated."""

    labels: Indices
    tracks: Tracks
    clock_offset: Array | None = None
    gain: Array | None = None
    solution: Solution | None = None

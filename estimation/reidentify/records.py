"""What the methods of `reidentify` take and give."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from estimation.graph import Solution
from estimation.graph.association import Association
from estimation.numerics.columns import Columns
from estimation.self_check import Check
from factors.core.geometry import Array, Indices, Mask

SAMPLES = 50  # of a normalised signature
CLASSES = ("car", "single-unit", "multi-unit", "unknown")
CAR, SINGLE_UNIT, MULTI_UNIT, UNKNOWN = range(len(CLASSES))
NO_PARTNER = -1
LOOP_LENGTH = 1.8  # m along the road: the usual length of an inductive loop


@dataclass(frozen=True)
class Sightings(Columns):
    """Every passage over a station, by station and then by time. What was not measured is NaN.

    `lane` and `body` number the survey's `lanes` and `bodies`; a body of -1 is not known. `loop` is the length of
    the station's loop. `stated_weight` and `stated_axles` are the totals that a station gives itself.
    """

    id: NDArray[np.object_]
    station: Indices
    t: Array
    lane: Indices
    body: Indices
    length: Array
    speed: Array
    duration: Array
    weights: Array  # (sightings, axles)
    spacings: Array  # (sightings, axles - 1)
    signature: Array  # (sightings, SAMPLES)
    loop: Array
    stated_weight: Array
    stated_axles: Array

    def at(self, station: int) -> Indices:
        return np.arange(*np.searchsorted(self.station, [station, station + 1]))

    @cached_property
    def axles(self) -> Array:
        weighed, spaced = np.isfinite(self.weights).sum(axis=1), np.isfinite(self.spacings).sum(axis=1)
        count = np.maximum(weighed, spaced + (spaced > 0))
        return np.where(count > 0, count, self.stated_axles)

    @cached_property
    def gross_weight(self) -> Array:
        return np.where(np.isfinite(self.weights).any(axis=1), _sum_of_measured(self.weights), self.stated_weight)

    @cached_property
    def wheelbase(self) -> Array:
        return _sum_of_measured(self.spacings)


def _sum_of_measured(parts: Array) -> Array:
    return np.where(np.isfinite(parts).any(axis=1), np.nansum(parts, axis=1), np.nan)


@dataclass(frozen=True)
class Link:
    """A road between two stations, by their numbers. `path_flow` is its count in another source, such as GPS traces."""

    upstream: int
    downstream: int
    distance: float
    speed_limit: float
    path_flow: float | None = None

    @property
    def free_flow_time(self) -> float:
        return self.distance / self.speed_limit


@dataclass(frozen=True)
class VehiclePairs(Columns):
    """Rows of the sightings. Among confirmed pairs, an upstream of `NO_PARTNER` says that there is no partner."""

    upstream: Indices
    downstream: Indices

    @classmethod
    def none(cls) -> "VehiclePairs":
        return cls(*np.empty((2, 0), np.intp))

    def best_per_vehicle(self, order: Indices) -> Indices:
        """The row of each downstream vehicle's first pair in this order."""
        return order[np.unique(self.downstream[order], return_index=True)[1]]

    def among(self, others: "VehiclePairs") -> Mask:
        return np.isin((self.downstream << 32) + self.upstream, (others.downstream << 32) + others.upstream)


@dataclass(frozen=True)
class TrafficSurvey:
    """`lanes` are (station, label). `confusion[true, named]` is the share of a body class that gets each name."""

    stations: Sequence[str]
    lanes: Sequence[tuple[int, str]]
    bodies: Sequence[str]
    sightings: Sightings
    links: Sequence[Link]
    known: VehiclePairs
    confusion: Array

    def on_link(self, link: Link, pairs: VehiclePairs) -> Mask:
        """Which of the pairs join this link's stations."""
        station = self.sightings.station
        ends = (station[pairs.upstream] == link.upstream) & (station[pairs.downstream] == link.downstream)
        return ends & (pairs.upstream != NO_PARTNER)

    def travel_time(self, pairs: VehiclePairs) -> Array:
        return self.sightings.t[pairs.downstream] - self.sightings.t[pairs.upstream]

    def name(self, link: Link) -> str:
        return f"{self.stations[link.upstream]} to {self.stations[link.downstream]}"


@dataclass(frozen=True)
class TravelTimeProfile:
    """A link's travel time without a stop, by time of departure: a typical truck's, unless trucks are rare."""

    t: Array
    seconds: Array
    sigma: Array


@dataclass(frozen=True)
class StationBias:
    """How much more a link's downstream station reads than its upstream one, as a share."""

    link: Link
    quantity: str
    value: float
    sigma: float


@dataclass(frozen=True)
class Reidentification:
    """`matches` are the declared pairs; `best` holds each vehicle's best candidate, declared or not.

    `chance` has, for each link, how many of its declared pairs chance resemblances would be expected to give.
    """

    matches: VehiclePairs
    probability: Array
    best: VehiclePairs
    classes: Indices
    differences: Sequence[StationBias] = ()
    profiles: Mapping[Link, TravelTimeProfile] = field(default_factory=dict)
    fusion_weights: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    solution: Solution | None = None
    association: Association | None = None
    chance: Mapping[Link, float] = field(default_factory=dict)
    checks: Sequence[Check] = ()

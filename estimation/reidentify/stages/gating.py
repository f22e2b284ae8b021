"""Finds the few upstream vehicles worth comparing in full, with a rough likeness that matrix products can compute."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import model_validator

from estimation.reidentify.records import Link, TrafficSurvey, VehiclePairs
from estimation.reidentify.stages.features import Feature
from factors.core.geometry import Array, Indices, Mask
from factors.core.settings import Settings
from factors.core.units import Quantity

_BLOCK = 128  # downstream vehicles at a time
_REFERENCES = 2000  # upstream vehicles that stand for the population
_CLOSEST, _RANDOM = 16, 8  # decoys per vehicle
_NEIGHBOURS = 50  # vehicles on either side, over which a station's rate is taken
_TEMPER = 0.5  # the rough likeness takes errors for independent, and so overstates its case


class CoarseMetric:
    """A likeness that takes each element's error for independent of the others'."""

    def __init__(self, traits: Sequence[Feature], variances: Sequence[Array], window: "TimeGate") -> None:
        upstream, downstream = window.upstream, window.downstream
        self._first = upstream[0], downstream[0]
        self._parts = []
        for trait, variance in zip(traits, variances, strict=True):
            shared = np.mean(trait.tangents[downstream] ** 2, axis=0) @ variance[trait.size :]
            sigma = np.sqrt(variance[: trait.size] + shared).astype(np.float32)
            a, b = (trait.values[rows] / sigma for rows in (upstream, downstream))
            a, b, in_a, in_b = np.nan_to_num(a), np.nan_to_num(b), np.isfinite(a), np.isfinite(b)
            tail = np.float32(trait.term.parameters["tail"])
            # One product gives Σ (a − b)² over the elements that both have.
            left, right = np.hstack([in_b, b**2, -2 * b]) / tail, np.hstack([a**2, in_a, a])
            self._parts.append((left, right, 0.5 * (tail + in_b.sum(axis=1, dtype=np.float32, keepdims=True))))

    def cost(self, downstream: Indices, upstream: Indices) -> Array:
        total = np.zeros((len(downstream), len(upstream)), dtype=np.float32)
        rows, columns = downstream - self._first[1], upstream - self._first[0]
        for left, right, power in self._parts:
            total += _TEMPER * power[rows] * np.log(1 + np.abs(left[rows] @ right[columns].T))
        return total


@dataclass(frozen=True)
class TimeGate:
    """The sightings at a link's ends, and the travel times that are possible."""

    t: Array
    upstream: Indices
    downstream: Indices
    shortest: float
    longest: float

    def blocks(self) -> Iterator[Indices]:
        return iter(np.split(self.downstream, np.arange(_BLOCK, len(self.downstream), _BLOCK)))

    def before(self, downstream: Indices) -> Indices:
        """The upstream vehicles that may be any of these."""
        limits = self.t[downstream[0]] - self.longest, self.t[downstream[-1]] - self.shortest
        return self.upstream[slice(*np.searchsorted(self.t[self.upstream], limits))]

    def random_pairs(self, count: int, rng: np.random.Generator) -> tuple[VehiclePairs, Array, float]:
        """Pairs with travel times, as two independent streams would give them; and how many those would give in all."""
        departures, width = self.t[self.upstream], self.longest - self.shortest
        downstream, seconds = rng.choice(self.downstream, count), rng.uniform(self.shortest, self.longest, count)
        left = self.t[downstream] - seconds
        nearest = np.minimum(np.searchsorted(departures, left), len(departures) - 1)
        rate = local_rate(departures)[nearest] * (left >= departures[0]) * (left <= departures[-1])
        kept = rng.random(count) * rate.max() < rate
        return (
            VehiclePairs(self.upstream[nearest], downstream)[kept],
            seconds[kept],
            len(self.downstream) * width * rate.mean(),
        )

    def allows(self, downstream: Indices, upstream: Indices) -> Mask:
        seconds = self.t[downstream, None] - self.t[upstream]
        return (seconds >= self.shortest) & (seconds <= self.longest)


def local_rate(t: Array) -> Array:
    """Vehicles per second around each one."""
    index = np.arange(len(t))
    first, last = np.maximum(index - _NEIGHBOURS, 0), np.minimum(index + _NEIGHBOURS, len(t) - 1)
    return (last - first + 1) / (t[last] - t[first] + 1.0)


class GateOptions(Settings):
    """The travel times that are possible."""

    fastest: Annotated[float, Quantity("", "Shortest travel time, over that at the speed limit.")] = 0.6
    slowest: Annotated[float, Quantity("", "Longest travel time, over that at the speed limit.")] = 6.0

    @model_validator(mode="after")
    def _in_order(self) -> "GateOptions":
        if self.slowest <= self.fastest:
            raise ValueError("`slowest` must be above `fastest`")
        return self

    def window(self, survey: TrafficSurvey, link: Link) -> TimeGate:
        seen = survey.sightings
        limits = self.fastest * link.free_time, self.slowest * link.free_time
        return TimeGate(seen.t, seen.at(link.upstream), seen.at(link.downstream), *limits)


def candidates(
    window: TimeGate, screen: CoarseMetric, arrival: Callable[[VehiclePairs], Array], count: int
) -> VehiclePairs:
    """For each downstream vehicle, the likeliest partners by looks and by `arrival`'s cost."""
    found = []
    for rows in window.blocks():
        columns = window.before(rows)
        if len(columns):
            cost = screen.cost(rows, columns) + arrival(VehiclePairs(columns[None], rows[:, None]))
            cost[~window.allows(rows, columns)] = np.inf
            best = _least(cost, count)
            row, rank = np.nonzero(np.isfinite(np.take_along_axis(cost, best, axis=1)))
            found.append(VehiclePairs(columns[best[row, rank]], rows[row]))
    return VehiclePairs.joined(found)


@dataclass(frozen=True)
class Decoys:
    """Pairs that are false for certain, since their travel time is impossible: one row per downstream vehicle.

    They are its closest lookalikes and a random few. `share` is the part of the population that each stands for.
    """

    upstream: Indices
    downstream: Indices
    share: Array

    @property
    def pairs(self) -> VehiclePairs:
        return VehiclePairs(self.upstream.ravel(), np.repeat(self.downstream, self.upstream.shape[1]))


def decoys(window: TimeGate, screen: CoarseMetric, rng: np.random.Generator) -> Decoys:
    references = rng.permutation(window.upstream)[:_REFERENCES]
    chosen, shares = [], []
    for rows in window.blocks():
        false = ~window.allows(rows, references)
        closest = _least(np.where(false, screen.cost(rows, references), np.inf), _CLOSEST)
        population, near = false.sum(axis=1, keepdims=True), np.take_along_axis(false, closest, axis=1)
        np.put_along_axis(false, closest, False, axis=1)
        drawn = rng.integers(len(references), size=(len(rows), _RANDOM))
        far = np.take_along_axis(false, drawn, axis=1) * len(references) / _RANDOM
        chosen.append(references[np.hstack([closest, drawn])])
        shares.append(np.hstack([near, far]) / np.maximum(population, 1))
    return Decoys(np.vstack(chosen), window.downstream, np.vstack(shares))


def _least(cost: Array, count: int) -> Indices:
    return np.argpartition(cost, min(count, cost.shape[1]) - 1, axis=1)[:, :count]

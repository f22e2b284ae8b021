"""Gating: the few upstream vehicles that are worth comparing in full with each downstream one, and its decoys.

Pairs must lie in a gate on travel time, and are ranked by a Student-t cost with a diagonal covariance:

    cost = Σ over the features of ½ (ν + elements) log(1 + Σ ((a − b) / σ)² / ν)
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from estimation.reidentify.options import GateOptions
from estimation.reidentify.records import Link, TrafficSurvey, VehiclePairs
from estimation.reidentify.stages.features import Feature
from factors.core.geometry import Array, Indices, Mask

_BLOCK_SIZE = 128  # downstream vehicles at a time
_DECOY_POOL = 2000  # upstream vehicles that stand for the population
_CLOSEST_DECOYS, _RANDOM_DECOYS = 16, 8  # decoys per vehicle
_RATE_HALF_WIDTH = 50  # vehicles on either side, over which a station's rate is taken
_TEMPERING = 0.5  # scales the coarse cost, which takes errors as independent and so is overconfident


@dataclass(frozen=True)
class TimeGate:
    """The sightings at a link's ends, and the travel times that are possible."""

    t: Array
    upstream: Indices
    downstream: Indices
    shortest: float
    longest: float

    @classmethod
    def of(cls, survey: TrafficSurvey, link: Link, options: GateOptions) -> "TimeGate":
        seen, limits = survey.sightings, (options.fastest * link.free_flow_time, options.slowest * link.free_flow_time)
        return cls(seen.t, seen.at(link.upstream), seen.at(link.downstream), *limits)

    def blocks(self) -> Iterator[Indices]:
        return iter(np.split(self.downstream, np.arange(_BLOCK_SIZE, len(self.downstream), _BLOCK_SIZE)))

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
        kept = rng.random(count) * rate.max() < rate  # rejection sampling
        total = len(self.downstream) * width * rate.mean()
        return VehiclePairs(self.upstream[nearest], downstream)[kept], seconds[kept], total

    def allows(self, downstream: Indices, upstream: Indices) -> Mask:
        seconds = self.t[downstream, None] - self.t[upstream]
        return (seconds >= self.shortest) & (seconds <= self.longest)


class CoarseMetric:
    """The cost above, for blocks of pairs. One matrix product gives Σ (a − b)² over the elements that both have."""

    def __init__(self, features: Sequence[Feature], variances: Sequence[Array], gate: TimeGate) -> None:
        self._gate, self._parts = gate, []
        for feature, variance in zip(features, variances, strict=True):
            shared = np.mean(feature.tangents[gate.downstream] ** 2, axis=0) @ variance[feature.size :]
            sigma = np.sqrt(variance[: feature.size] + shared).astype(np.float32)  # (elements,)
            a, b = (feature.values[rows] / sigma for rows in (gate.upstream, gate.downstream))
            a, b, in_a, in_b = np.nan_to_num(a), np.nan_to_num(b), np.isfinite(a), np.isfinite(b)
            dof = np.float32(feature.term.parameters["tail"])
            left, right = np.hstack([in_b, b**2, -2 * b]) / dof, np.hstack([a**2, in_a, a])  # (vehicles, 3 elements)
            self._parts.append((left, right, 0.5 * (dof + in_b.sum(axis=1, dtype=np.float32, keepdims=True))))

    def cost(self, downstream: Indices, upstream: Indices) -> Array:
        total = np.zeros((len(downstream), len(upstream)), dtype=np.float32)
        rows, columns = downstream - self._gate.downstream[0], upstream - self._gate.upstream[0]
        for left, right, exponent in self._parts:
            total += _TEMPERING * exponent[rows] * np.log(1 + np.abs(left[rows] @ right[columns].T))
        return total


def local_rate(t: Array) -> Array:
    """Vehicles per second around each one."""
    index = np.arange(len(t))
    first, last = np.maximum(index - _RATE_HALF_WIDTH, 0), np.minimum(index + _RATE_HALF_WIDTH, len(t) - 1)
    return (last - first + 1) / (t[last] - t[first] + 1.0)


def gate_candidates(
    gate: TimeGate, metric: CoarseMetric, arrival: Callable[[VehiclePairs], Array], count: int
) -> VehiclePairs:
    """For each downstream vehicle, the likeliest partners by appearance and by `arrival`'s cost."""
    found = []
    for rows in gate.blocks():
        columns = gate.before(rows)
        if len(columns):
            cost = metric.cost(rows, columns) + arrival(VehiclePairs(columns[None], rows[:, None]))  # (rows, columns)
            cost[~gate.allows(rows, columns)] = np.inf
            best = _smallest_per_row(cost, count)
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


def draw_decoys(gate: TimeGate, metric: CoarseMetric, rng: np.random.Generator) -> Decoys:
    pool = rng.permutation(gate.upstream)[:_DECOY_POOL]
    chosen, shares = [], []
    for rows in gate.blocks():
        impossible = ~gate.allows(rows, pool)  # (block, pool)
        closest = _smallest_per_row(np.where(impossible, metric.cost(rows, pool), np.inf), _CLOSEST_DECOYS)
        population = impossible.sum(axis=1, keepdims=True)
        closest_count = np.take_along_axis(impossible, closest, axis=1)
        np.put_along_axis(impossible, closest, False, axis=1)
        drawn = rng.integers(len(pool), size=(len(rows), _RANDOM_DECOYS))
        drawn_count = np.take_along_axis(impossible, drawn, axis=1) * len(pool) / _RANDOM_DECOYS
        chosen.append(pool[np.hstack([closest, drawn])])
        shares.append(np.hstack([closest_count, drawn_count]) / np.maximum(population, 1))
    return Decoys(np.vstack(chosen), gate.downstream, np.vstack(shares))


def _smallest_per_row(cost: Array, count: int) -> Indices:
    return np.argpartition(cost, min(count, cost.shape[1]) - 1, axis=1)[:, :count]

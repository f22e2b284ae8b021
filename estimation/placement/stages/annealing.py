"""Simulated annealing with heat-bath (Gibbs) moves, for networks too large to solve exactly.

A step removes one sensor, finds the marginal gain of every link at once, and draws the sensor's new place:

    P(link) ∝ exp(gain[link] / temperature), where leaving it unplaced gains nothing

Routes that show the same sensors form a class, found by Zobrist hashing. A new sensor splits each class in two, and
gains the routes that are then alone.
"""

import time
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from estimation.numerics.compiling import compiled
from estimation.placement.stages.objective import Objective
from factors.core.geometry import Array, Indices, Mask

# In units of a mean sensor's worth. Runs take turns: a cool one stays near the greedy answer, a hot one leaves it.
_START_TEMPERATURES, _END_TEMPERATURE = (0.3, 1.0), 0.04
_UNPLACED = -1
_CACHED_ROUTES = 100_000  # more do not fit a processor's cache, and each takes three times as long
_WORK_PER_CLOCK_CHECK = 2e7
_UnsignedIndices = NDArray[np.uintp]  # unsigned, so that Numba need not allow for negative indices


class _LinkIncidence(NamedTuple):
    """The objective by link, in plain arrays. `code` is a random word per link; a route's hash is their XOR."""

    route_start: _UnsignedIndices
    route: _UnsignedIndices
    pair_start: _UnsignedIndices
    pair: _UnsignedIndices
    route_value: Array
    pair_value: Array
    link_value: Array
    free: Mask
    code: NDArray[np.int64]


class _AnnealingState(NamedTuple):
    sensors: Mask
    hashes: NDArray[np.int64]
    missing: Indices  # per OD pair, its end links without a sensor


class Annealer:
    def __init__(self, objective: Objective) -> None:
        routes, ends = objective.routes.tocsc(), objective.ends.tocsc()
        self.objective, self._rng = objective, np.random.default_rng(0)
        self._network = _LinkIncidence(
            routes.indptr.astype(np.uintp),
            routes.indices.astype(np.uintp),
            ends.indptr.astype(np.uintp),
            ends.indices.astype(np.uintp),
            objective.route_value,
            objective.pair_value,
            objective.link_value,
            objective.free,
            self._rng.integers(1, 2**63, len(objective.free)),
        )
        cache_penalty = 3 if routes.shape[0] > _CACHED_ROUTES else 1
        self.work_per_step = (routes.nnz + ends.nnz + 4 * sum(routes.shape)) * cache_penalty

    def greedy(self) -> Mask:
        """Add the best link, one at a time. Where none gains, the busiest one may let the next gain."""
        state, objective = self._start(), self.objective
        traffic = objective.route_value @ objective.routes + objective.pair_value @ objective.ends
        for _ in range(objective.budget):
            gain = _marginal_gains(self._network, state)[1]
            link = np.lexsort([traffic, gain])[-1]
            if gain[link] < 0:
                break
            _toggle(self._network, state, link)
        return state.sensors

    def anneal(self, sweeps: int, runs: int, deadline: float) -> tuple[Mask, bool]:
        """The best sensors of several runs from the greedy ones, and whether all runs ended before the deadline."""
        objective, best = self.objective, self.greedy()
        best_value, steps = np.array([objective.value(best)]), sweeps * objective.budget
        first = np.flatnonzero(best & objective.free)
        worth = (best_value[0] - objective.value(objective.existing)) / max(len(first), 1)
        worth = max(worth, objective.pair_value.mean(), objective.route_value.mean(), 1e-300)
        for run in range(runs if steps else 0):
            hottest = _START_TEMPERATURES[run % len(_START_TEMPERATURES)]
            temperatures = worth * np.geomspace(hottest, _END_TEMPERATURE, steps)
            temperatures[-2 * objective.budget :] *= 1e-6  # the last sweeps only climb
            state, places = self._start(first), np.full(objective.budget, _UNPLACED)
            places[: len(first)] = first
            for part in np.array_split(np.arange(steps), 1 + steps * self.work_per_step // _WORK_PER_CLOCK_CHECK):
                if time.monotonic() > deadline:
                    return best, False
                slots, draws = part % objective.budget, self._rng.random(len(part))
                _gibbs_steps(self._network, state, places, slots, temperatures[part], draws, best, best_value)
        return best, True

    def prune(self, sensors: Mask) -> Mask:
        """Drop the new sensors that add nothing."""
        new = np.flatnonzero(sensors & self.objective.free)
        state = self._start(new)
        for link in new:
            _toggle(self._network, state, link)
            if _marginal_gains(self._network, state)[1][link] > 0:
                _toggle(self._network, state, link)
        return state.sensors

    def _start(self, new: Iterable[int] = ()) -> _AnnealingState:
        objective = self.objective
        missing = np.diff(objective.ends.indptr).astype(np.intp)
        hashes = np.zeros(len(objective.route_value), dtype=np.int64)
        state = _AnnealingState(np.zeros_like(objective.free), hashes, missing)
        for link in (*np.flatnonzero(objective.existing), *new):
            _toggle(self._network, state, link)
        return state


@compiled()
def _toggle(network: _LinkIncidence, state: _AnnealingState, link: int) -> None:
    state.sensors[link] = not state.sensors[link]
    for route in network.route[network.route_start[link] : network.route_start[link + 1]]:
        state.hashes[route] ^= network.code[link]
    for pair in network.pair[network.pair_start[link] : network.pair_start[link + 1]]:
        state.missing[pair] += -1 if state.sensors[link] else 1


@compiled()
def _route_classes(hashes: NDArray[np.int64], value: Array) -> tuple[_UnsignedIndices, Indices, Array]:
    """Each route's class, and each class's size and value. Class 0, of no sensors, has a phantom member of no value."""
    count, mask = 1, 2 ** int(np.log2(len(hashes)) + 3) - 1
    table, class_hash = np.zeros(mask + 1, dtype=np.int32), np.zeros(len(hashes) + 1, dtype=np.int64)
    member, size, total = np.zeros(len(hashes), dtype=np.uintp), np.zeros_like(class_hash), np.zeros(len(class_hash))
    size[0] = 1
    for route, route_hash in enumerate(hashes):
        if route_hash != 0:
            cell = route_hash & mask
            while table[cell] != 0 and class_hash[table[cell]] != route_hash:
                cell = (cell + 1) & mask  # linear probing
            if table[cell] == 0:
                table[cell], class_hash[count] = count, route_hash
                count += 1
            member[route] = table[cell]
        size[member[route]] += 1
        total[member[route]] += value[route]
    return member, size[:count], total[:count]


@compiled()
def _marginal_gains(network: _LinkIncidence, state: _AnnealingState) -> tuple[float, Array]:
    """The value of the sensors as they stand, and what one more on each link would add."""
    member, size, total = _route_classes(state.hashes, network.route_value)
    value = total[size == 1].sum() + network.pair_value[state.missing == 0].sum()
    value += network.link_value[state.sensors].sum()
    last_end_value, gain = network.pair_value * (state.missing == 1), np.full(len(state.sensors), -np.inf)
    split_size, split_value = np.zeros_like(size), np.zeros_like(total)  # of each class's routes that pass the link
    touched = np.empty(len(size) + 1, dtype=np.uintp)
    for link in range(len(gain)):
        if state.sensors[link] or not network.free[link]:
            continue
        added, count = network.link_value[link], 0
        for entry in range(network.pair_start[link], network.pair_start[link + 1]):
            added += last_end_value[network.pair[entry]]
        for entry in range(network.route_start[link], network.route_start[link + 1]):
            route = network.route[entry]
            group = member[route]
            touched[count] = group
            count += split_size[group] == 0
            split_size[group] += 1
            split_value[group] += network.route_value[route]
        for group in touched[:count]:  # a route is captured if the split leaves it alone, on either side
            added += split_value[group] * ((split_size[group] == 1) & (size[group] > 1))
            added += (total[group] - split_value[group]) * ((size[group] - split_size[group] == 1) & (group != 0))
            split_size[group], split_value[group] = 0, 0.0
        gain[link] = added
    return value, gain


@compiled()
def _gibbs_steps(
    network: _LinkIncidence,
    state: _AnnealingState,
    places: Indices,
    slots: Indices,
    temperatures: Array,
    draws: Array,
    best: Mask,
    best_value: Array,
) -> None:
    """Move the sensors in `slots` in turn. `best` and `best_value` keep the best placement that was in reach."""
    for step, slot in enumerate(slots):
        if places[slot] != _UNPLACED:
            _toggle(network, state, places[slot])
        value, gain = _marginal_gains(network, state)
        top = max(gain.max(), 0.0)
        if value + top > best_value[0] + 1e-12 * abs(best_value[0]):
            best_value[0], best[:] = value + top, state.sensors
            best[gain.argmax()] |= top > 0
        odds = np.cumsum(np.exp(np.maximum((gain - top) / temperatures[step], -50)) * (gain > -np.inf))
        link = np.searchsorted(odds, draws[step] * (odds[-1] + np.exp(-top / temperatures[step])), side="right")
        places[slot] = link if link < len(odds) else _UNPLACED
        if link < len(odds):
            _toggle(network, state, link)

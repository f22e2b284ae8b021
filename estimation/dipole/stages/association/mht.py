"""Multiple-hypothesis tracking (Reid, 1979): first guesses for any number of targets whose fields overlap.

In each frame a hypothesis may carry on, start or end a manoeuvre, lose a target, or gain one where a grid search of its
residual puts it. The cheapest are kept. A filter is vague about a target that has just come, so a second sweep runs
backwards in time from where each was last seen well.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count

import numpy as np
from scipy.ndimage import maximum_filter1d

from estimation.dipole.stages.association.gaussian_sum import (
    MOMENT,
    PLANE,
    POSITION,
    STATE,
    VELOCITY,
    Filter,
    Hypotheses,
)
from estimation.dipole.stages.front_end.grid_search import Frames, Grid, Path
from estimation.dipole.stages.front_end.preprocessing import Scene
from estimation.numerics.columns import row_keys
from factors.core.geometry import Array, Indices

_BEAM, _BEAM_WIDTH = 14, 60.0  # hypotheses per number of targets, the new ones apart; nats behind the best
_NEW = 8  # frames for which a new target need compete only with other new ones
_SAME = 0.12  # lengths: hypotheses whose targets are closer than this are one
# In nats: to start or end a manoeuvre, to be in one per frame, and to come or go.
_SWITCH_COST, _MANOEUVRE_COST, _BIRTH_COST, _INSIDE_COST, _REBIRTH_COST, _DEATH_COST = 3.0, 0.1, 12.0, 8.0, 15.0, 10.0
_PARENTS, _CHILDREN, _CANDIDATES = 2, 10, 120  # hypotheses that may gain a target; cells tried for each; and ranked
_BIRTH_GAIN = 4.0  # χ² that a new target must explain in its first frame
_MOST_CHANNELS = 24  # per frame
_FAINT, _CLEAR = 0.7, 6.0  # noise sigmas: a target's field where it is dropped, and where it is seen well
_HEIGHT = 0.04  # lengths: the sigma of a target's height


@dataclass(frozen=True)
class Sighting:
    """One target at the frames from `first` on. `strength` is its field at the nearest sensor, in noise sigmas."""

    first: int
    state: Array
    covariance: Array
    strength: Array

    @property
    def stop(self) -> int:
        return self.first + len(self.state)


@dataclass(frozen=True)
class Explanation:
    """Each target's path. The `cost` compares it with others from the same tracker."""

    cost: float
    paths: list[Path]


class Tracker:
    """For the frames of one pass. `speed` and `size` are about those of its targets."""

    def __init__(self, scene: Scene, grid: Grid, speed: float, size: float, share: float) -> None:
        self._frames, self._grid, self._size = Frames.of(scene, share, 5), grid, size
        self._network, self._filter = scene.network, Filter(scene.network, speed)
        self._most, self._floor = scene.options.most_targets, float(np.median(scene.floor))
        self._labels = count()
        strength = scene.network.magnitude(self._frames.anomaly / scene.floor)[:, scene.network.sensor_of]
        self._strength = maximum_filter1d(strength, 2 * _NEW, axis=0)

    def explain(self, *, reverse: bool = False) -> Iterator[Explanation]:
        """Sweep to and fro without end, each time from what the last sweep found. `reverse` starts at the end."""
        order, found = np.arange(len(self._frames))[:: -1 if reverse else 1], dict[int, Sighting]()
        for sweep in count():
            seeds = {label: _reversed(one, len(order)) for label, one in found.items()}
            best = self._sweep(order, seeds)
            found = self._sightings(best)
            found = {label: _joined(seeds.get(label), one) for label, one in found.items()}
            found = {label: one for label, one in found.items() if self._is_target(one)}
            if sweep:
                paths = sorted((self._path(one, order) for one in found.values()), key=lambda path: path.t[0])
                yield Explanation(float(best[-1].cost[0]), paths)
            order = order[::-1]

    def _path(self, one: Sighting, order: Indices) -> Path:
        t = self._frames.t[order[one.first : one.first + len(one.state)]]
        state = one.state[np.argsort(t)]
        moment = state[:, MOMENT] @ self._network.ground.T
        return Path(np.sort(t), self._filter.to_world(state[:, POSITION]), moment, grounded=True)

    def _sweep(self, order: Indices, seeds: dict[int, Sighting]) -> list[Hypotheses]:
        """The best hypothesis at each of these frames. Each seed is taken as known, and may then be followed on."""
        frames, every = self._frames[order], np.arange(self._frames.anomaly.shape[1])
        for seed in seeds.values():
            frames.anomaly[seed.first : seed.stop - 1] -= self._filter.measure(seed.state[:, None], every)[0][:-1]
        beam, history = Hypotheses.empty(), []
        for step, frame in enumerate(order.tolist()):
            beam = self._filter.predict(self._with_modes(beam), frames.t[step] - frames.t[max(step - 1, 0)])
            for label, seed in seeds.items():
                if seed.stop - 1 == step:
                    beam, slot = _with_free_slot(beam)
                    seeded = beam.with_target(slot, label, seed.state[-1], 4 * seed.covariance[-1])
                    beam = Hypotheses.joined([beam, replace(seeded, cost=seeded.cost + _BIRTH_COST)])
            with np.errstate(all="ignore"):  # a filter that diverges shows in its cost
                beam = self._updated(beam, frames[[step]], self._channels(frame), at_start=step == 0)
            history.append(beam := _pruned(beam, self._network.length))
            beam = self._without_the_departed(beam)
        best, row = [], int(history[-1].cost.argmin())
        for beam in reversed(history):
            best.append(beam[[row]])
            row = beam.parent[row]
        return best[::-1]

    def _updated(self, prior: Hypotheses, frame: Frames, channels: Indices, *, at_start: bool) -> Hypotheses:
        """After one frame: these hypotheses, and the likeliest of them with a target more, less or found afresh."""
        reading = channels, frame.anomaly[0, channels], frame.weight[0, channels] ** -0.5
        posterior = self._filter.update(prior, *reading)
        changed = [one for row in _likeliest(posterior) for one in self._changes(prior[[row]], frame, at_start)]
        if not changed:
            return posterior
        slots = max(one.label.shape[1] for one in changed)
        children = Hypotheses.joined([one.with_slots(slots) for one in changed])
        return Hypotheses.joined([posterior.with_slots(slots), self._filter.update(children, *reading)])

    def _channels(self, frame: int) -> Indices:
        (read,) = np.nonzero(self._frames.weight[frame] > 0)
        return read[np.argsort(-self._strength[frame, read], kind="stable")[:_MOST_CHANNELS]]

    def _with_modes(self, beam: Hypotheses) -> Hypotheses:
        """Each hypothesis as it is, and with each of its targets in the other mode."""
        beam = replace(beam, parent=np.arange(len(beam)))
        row, slot = np.nonzero(beam.present)
        switched = beam[row]
        switched.manoeuvring[np.arange(len(row)), slot] ^= True
        beam = Hypotheses.joined([beam, replace(switched, cost=switched.cost + _SWITCH_COST)])
        return replace(beam, cost=beam.cost + _MANOEUVRE_COST * beam.manoeuvring.sum(axis=1))

    def _changes(self, parent: Hypotheses, frame: Frames, at_start: bool) -> Iterator[Hypotheses]:
        """One hypothesis with a further target, without one of its own, or with one found afresh."""
        births = self._candidates(parent, frame)
        if births is None:
            return
        if parent.present.sum() < self._most:
            wider, slot = _with_free_slot(parent)
            inside = self._network.amid(self._filter.to_world(births[0][:, POSITION])) & (not at_start)
            yield _born(wider, slot, next(self._labels), *births, _BIRTH_COST + _INSIDE_COST * inside)
        for slot in np.flatnonzero(parent.present[0]).tolist():
            fewer = parent.without(np.arange(parent.label.shape[1])[None] == slot)
            yield replace(fewer, cost=fewer.cost + _DEATH_COST)
            if (again := self._candidates(fewer, frame, parent.state[0, slot, PLANE])) is not None:
                yield _born(fewer, slot, parent.label[0, slot], *again, _REBIRTH_COST)

    def _candidates(self, parent: Hypotheses, frame: Frames, near: Array | None = None) -> tuple[Array, Array] | None:
        """States and covariances of a target that would explain what a hypothesis leaves of a frame, if any."""
        length = self._network.length
        value, jacobian = self._filter.measure(parent.state, np.arange(frame.anomaly.shape[1]))
        variance = np.einsum("ci,ci->c", jacobian[0] @ parent.covariance[0], jacobian[0])
        left = Frames(frame.t, frame.anomaly - value, frame.weight / (1 + frame.weight * variance))
        (cells,), (cost,), (moments,) = self._grid.best(left, _CANDIDATES, size=self._size)
        position = self._filter.to_ground(self._grid.cells[cells])
        if near is not None:
            cost = np.where(np.linalg.norm(position[:, PLANE] - near, axis=1) < 1.5 * length, cost, np.inf)
        if not (left.weight * left.anomaly**2).sum() - cost.min() > _BIRTH_GAIN:
            return None
        spread = 0.2 * np.maximum(self._network.distance(self._grid.cells[cells]), 0.5 * length)
        chosen: list[int] = []
        while len(chosen) < _CHILDREN and np.isfinite(cost).any():
            chosen.append(best := int(cost.argmin()))
            cost = np.where(np.linalg.norm(position - position[best], axis=1) < 1.5 * spread[best], np.inf, cost)
        state, sigma = np.zeros((2, len(chosen), STATE))
        state[:, POSITION], state[:, MOMENT] = position[chosen], moments[chosen] @ self._network.ground
        sigma[:, PLANE], sigma[:, 2] = spread[chosen, None], _HEIGHT * length
        sigma[:, VELOCITY], sigma[:, MOMENT] = self._filter.speed, 0.6 * self._size
        return state, sigma[..., None] ** 2 * np.eye(STATE)

    def _field(self, state: Array) -> Array:
        """About the size of each target's field at the nearest sensor, in noise sigmas."""
        position = self._filter.to_world(state[..., POSITION])
        distance = self._network.distance(position.reshape(-1, 3)).reshape(position.shape[:-1])
        return 140 * np.linalg.norm(state[..., MOMENT], axis=-1) / (distance**3 + 1e-30) / self._floor

    def _without_the_departed(self, beam: Hypotheses) -> Hypotheses:
        outside = ~self._network.amid(self._filter.to_world(beam.state[..., POSITION]).reshape(-1, 3))
        gone = outside.reshape(beam.label.shape) & (self._field(beam.state) < _FAINT)
        beam = beam.without(gone)
        return beam.with_slots(int(np.flatnonzero(beam.present.any(axis=0)).max(initial=0)) + 1)

    def _sightings(self, best: list[Hypotheses]) -> dict[int, Sighting]:
        places: dict[int, list[tuple[int, int]]] = {}
        for step, one in enumerate(best):
            for slot in np.flatnonzero(one.present[0]).tolist():
                places.setdefault(int(one.label[0, slot]), []).append((step, slot))
        sightings = {}
        for label, own in places.items():
            state = np.array([best[step].state[0, slot] for step, slot in own])
            covariance = np.array([best[step].marginal(slot)[0] for step, slot in own])
            sightings[label] = Sighting(own[0][0], state, covariance, self._field(state))
        return sightings

    def _is_target(self, one: Sighting) -> bool:
        """What patches one sensor's error for a moment is none."""
        clear = one.state[one.strength > _CLEAR, PLANE]
        return len(clear) >= 4 and bool(np.linalg.norm(np.ptp(clear, axis=0)) > 0.7 * self._network.length)


def _reversed(one: Sighting, frames: int) -> Sighting:
    """The seed for a sweep the other way: up to where it was best known, in the last third of its clear frames."""
    (clear,) = np.nonzero(one.strength > _CLEAR)
    late = clear[2 * len(clear) // 3 :]
    anchor = int(late[np.einsum("nii->n", one.covariance[late, PLANE, PLANE]).argmin()])
    return Sighting(frames - one.stop, *(rows[anchor:][::-1] for rows in (one.state, one.covariance, one.strength)))


def _joined(seed: Sighting | None, later: Sighting) -> Sighting:
    if seed is None:
        return later
    pairs = zip(
        (seed.state, seed.covariance, seed.strength), (later.state, later.covariance, later.strength), strict=True
    )
    return Sighting(seed.first, *(np.concatenate([known[:-1], followed]) for known, followed in pairs))


def _with_free_slot(beam: Hypotheses) -> tuple[Hypotheses, int]:
    """With a slot that is empty in every hypothesis, and that slot."""
    slot = int(np.argmin(np.append(beam.present.any(axis=0), False)))
    return beam.with_slots(max(slot + 1, beam.label.shape[1])), slot


def _born(
    parent: Hypotheses, slot: int, label: int, state: Array, covariance: Array, cost: Array | float
) -> Hypotheses:
    children = parent[np.zeros(len(state), dtype=np.intp)].with_target(slot, label, state, covariance)
    return replace(children, cost=children.cost + cost)


def _likeliest(beam: Hypotheses) -> list[int]:
    """The best hypothesis for each number of targets, and of those the best few."""
    order = np.argsort(beam.cost, kind="stable")
    return order[np.sort(np.unique(beam.present.sum(axis=1)[order], return_index=True)[1])[:_PARENTS]].tolist()


def _pruned(beam: Hypotheses, length: float) -> Hypotheses:
    """The cheapest distinct hypotheses of each number of targets, with those that have a new target ranked apart."""
    order = np.argsort(beam.cost, kind="stable")
    order = order[beam.cost[order] < beam.cost[order[0]] + _BEAM_WIDTH]
    cells = np.rint(beam.state[order, :, PLANE] / (_SAME * length)).astype(np.intp).reshape(len(order), -1)
    keys = row_keys(np.hstack([cells, beam.manoeuvring[order], beam.present[order]]))
    order = order[np.sort(np.unique(keys, return_index=True)[1])]
    stratum = 2 * beam.present[order].sum(axis=1) + (beam.age[order] < _NEW)
    rank = np.cumsum(stratum[:, None] == np.arange(stratum.max() + 1), axis=0)[np.arange(len(order)), stratum]
    return beam[order[rank <= _BEAM]]

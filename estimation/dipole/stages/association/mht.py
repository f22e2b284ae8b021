"""Multiple-hypothesis tracking (MHT; Reid, 1979): initial values for any number of targets whose fields overlap.

In each frame a hypothesis branches: a target may switch its motion mode, die, or be born where a grid search of the
residual puts it. A hypothesis's cost is its negative log posterior, and beam pruning keeps the cheapest. A filter is
vague about a newborn target, so a second sweep runs backwards in time from where each was last seen well.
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
    GaussianSumFilter,
    HypothesisBank,
)
from estimation.dipole.stages.front_end.grid_search import AnomalyFrames, CoarsePath, DipoleGrid
from estimation.dipole.stages.front_end.preprocessing import MagneticScene
from estimation.numerics.columns import row_keys
from factors.core.geometry import Array, Indices

_BEAM_SIZE, _BEAM_WIDTH = 14, 60.0  # hypotheses per number of targets, the new ones apart; nats behind the best
_NEWBORN_FRAMES = 8  # for which a new target need compete only with other new ones
_MERGE_DISTANCE = 0.12  # length scales: hypotheses whose targets are closer than this are one
# In nats: to start or end a manoeuvre; per frame of one; a birth, and more among the sensors; a re-birth; a death.
_SWITCH_COST, _MANOEUVRE_COST, _BIRTH_COST, _INSIDE_COST, _REBIRTH_COST, _DEATH_COST = 3.0, 0.1, 12.0, 8.0, 15.0, 10.0
_PARENTS, _CHILDREN, _CANDIDATES = 2, 10, 120  # hypotheses that may gain a target; cells tried for each; and ranked
_MIN_BIRTH_CHI2 = 4.0  # that a new target must explain in its first frame
_MAX_CHANNELS = 24  # per frame
_DELETION_SNR, _CONFIRMATION_SNR = 0.7, 6.0  # at the nearest sensor
_HEIGHT_SIGMA = 0.04  # length scales


@dataclass(frozen=True)
class MhtTracklet:
    """One target at the frames from `first` on. `snr` is its field at the nearest sensor, in noise sigmas."""

    first: int
    state: Array
    covariance: Array
    snr: Array

    @property
    def stop(self) -> int:
        return self.first + len(self.state)


@dataclass(frozen=True)
class SweepResult:
    """Each target's path. The `cost` compares it with others from the same tracker."""

    cost: float
    paths: list[CoarsePath]


class MultipleHypothesisTracker:
    """For the frames of one pass. `speed` and `size` are about those of its targets."""

    def __init__(self, scene: MagneticScene, grid: DipoleGrid, speed: float, size: float, share: float) -> None:
        self._frames, self._grid, self._size = AnomalyFrames.of(scene, share, 5), grid, size
        self._network, self._filter = scene.network, GaussianSumFilter(scene.network, speed)
        self._max_targets, self._floor = scene.options.most_targets, float(np.median(scene.floor))
        self._labels = count()
        snr = scene.network.magnitude(self._frames.anomaly / scene.floor)[:, scene.network.sensor_of]
        self._channel_snr = maximum_filter1d(snr, 2 * _NEWBORN_FRAMES, axis=0)

    def explain(self, *, reverse: bool = False) -> Iterator[SweepResult]:
        """Sweep to and fro without end, each time from what the last sweep found. `reverse` starts at the end."""
        order, found = np.arange(len(self._frames))[:: -1 if reverse else 1], dict[int, MhtTracklet]()
        for sweep in count():
            seeds = {label: _reverse_seed(one, len(order)) for label, one in found.items()}
            best = self._sweep(order, seeds)
            found = self._tracklets(best)
            found = {label: _extend_seed(seeds.get(label), one) for label, one in found.items()}
            found = {label: one for label, one in found.items() if self._is_confirmed(one)}
            if sweep:
                paths = sorted((self._path(one, order) for one in found.values()), key=lambda path: path.t[0])
                yield SweepResult(float(best[-1].cost[0]), paths)
            order = order[::-1]

    def _path(self, one: MhtTracklet, order: Indices) -> CoarsePath:
        t = self._frames.t[order[one.first : one.stop]]
        state = one.state[np.argsort(t)]
        moment = state[:, MOMENT] @ self._network.ground.T
        return CoarsePath(np.sort(t), self._filter.to_world(state[:, POSITION]), moment, grounded=True)

    def _sweep(self, order: Indices, seeds: dict[int, MhtTracklet]) -> list[HypothesisBank]:
        """The best hypothesis at each of these frames. Each seed is taken as known, and may then be followed on."""
        frames, every = self._frames[order], np.arange(self._frames.anomaly.shape[1])
        for seed in seeds.values():
            frames.anomaly[seed.first : seed.stop - 1] -= self._filter.measure(seed.state[:, None], every)[0][:-1]
        beam, history = HypothesisBank.empty(), []
        for step, frame in enumerate(order.tolist()):
            beam = self._filter.predict(self._branch_modes(beam), frames.t[step] - frames.t[max(step - 1, 0)])
            for label, seed in seeds.items():
                if seed.stop - 1 == step:
                    beam, slot = beam.with_free_slot()
                    seeded = beam.with_target(slot, label, seed.state[-1], 4 * seed.covariance[-1])
                    beam = HypothesisBank.joined([beam, replace(seeded, cost=seeded.cost + _BIRTH_COST)])
            with np.errstate(all="ignore"):  # a filter that diverges shows in its cost
                beam = self._update(beam, frames[[step]], self._strongest_channels(frame), at_start=step == 0)
            history.append(beam := _prune(beam, self._network.length))
            beam = self._delete_departed(beam)
        best, row = [], int(history[-1].cost.argmin())
        for beam in reversed(history):
            best.append(beam[[row]])
            row = beam.parent[row]
        return best[::-1]

    def _update(self, prior: HypothesisBank, frame: AnomalyFrames, channels: Indices, at_start: bool) -> HypothesisBank:
        """After one frame: these hypotheses, and the likeliest of them with a target more, less or found afresh."""
        reading = channels, frame.anomaly[0, channels], frame.weight[0, channels] ** -0.5
        posterior = self._filter.update(prior, *reading)
        changed = [one for row in _parents(posterior) for one in self._branch_targets(prior[[row]], frame, at_start)]
        if not changed:
            return posterior
        slots = max(one.label.shape[1] for one in changed)
        children = HypothesisBank.joined([one.with_slots(slots) for one in changed])
        return HypothesisBank.joined([posterior.with_slots(slots), self._filter.update(children, *reading)])

    def _strongest_channels(self, frame: int) -> Indices:
        (read,) = np.nonzero(self._frames.weight[frame] > 0)
        return read[np.argsort(-self._channel_snr[frame, read], kind="stable")[:_MAX_CHANNELS]]

    def _branch_modes(self, beam: HypothesisBank) -> HypothesisBank:
        """Each hypothesis as it is, and with each of its targets in the other mode."""
        beam = replace(beam, parent=np.arange(len(beam)))
        row, slot = np.nonzero(beam.present)
        switched = beam[row]
        switched.manoeuvring[np.arange(len(row)), slot] ^= True
        beam = HypothesisBank.joined([beam, replace(switched, cost=switched.cost + _SWITCH_COST)])
        return replace(beam, cost=beam.cost + _MANOEUVRE_COST * beam.manoeuvring.sum(axis=1))

    def _branch_targets(self, parent: HypothesisBank, frame: AnomalyFrames, at_start: bool) -> Iterator[HypothesisBank]:
        """One hypothesis with a further target, without one of its own, or with one found afresh."""
        births = self._birth_candidates(parent, frame)
        if births is None:
            return
        if parent.present.sum() < self._max_targets:
            wider, slot = parent.with_free_slot()
            inside = self._network.encloses(self._filter.to_world(births[0][:, POSITION])) & (not at_start)
            yield wider.spawn(slot, next(self._labels), births, _BIRTH_COST + _INSIDE_COST * inside)
        for slot in np.flatnonzero(parent.present[0]).tolist():
            fewer = parent.without(np.arange(parent.label.shape[1])[None] == slot)
            yield replace(fewer, cost=fewer.cost + _DEATH_COST)
            if (again := self._birth_candidates(fewer, frame, parent.state[0, slot, PLANE])) is not None:
                yield fewer.spawn(slot, parent.label[0, slot], again, _REBIRTH_COST)

    def _birth_candidates(
        self, parent: HypothesisBank, frame: AnomalyFrames, near: Array | None = None
    ) -> tuple[Array, Array] | None:
        """States and covariances of a target that would explain what a hypothesis leaves of a frame, if any."""
        length = self._network.length
        value, jacobian = self._filter.measure(parent.state, np.arange(frame.anomaly.shape[1]))
        variance = np.einsum("ci,ci->c", jacobian[0] @ parent.covariance[0], jacobian[0])
        residual = AnomalyFrames(frame.t, frame.anomaly - value, frame.weight / (1 + frame.weight * variance))
        (cells,), (cost,), (moments,) = self._grid.best(residual, _CANDIDATES, size=self._size)
        position = self._filter.to_ground(self._grid.cells[cells])
        if near is not None:
            cost = np.where(np.linalg.norm(position[:, PLANE] - near, axis=1) < 1.5 * length, cost, np.inf)
        if not (residual.weight * residual.anomaly**2).sum() - cost.min() > _MIN_BIRTH_CHI2:
            return None
        spread = 0.2 * np.maximum(self._network.distance(self._grid.cells[cells]), 0.5 * length)
        chosen: list[int] = []
        while len(chosen) < _CHILDREN and np.isfinite(cost).any():
            chosen.append(best := int(cost.argmin()))
            cost = np.where(np.linalg.norm(position - position[best], axis=1) < 1.5 * spread[best], np.inf, cost)
        state, sigma = np.zeros((2, len(chosen), STATE))
        state[:, POSITION], state[:, MOMENT] = position[chosen], moments[chosen] @ self._network.ground
        sigma[:, PLANE], sigma[:, 2] = spread[chosen, None], _HEIGHT_SIGMA * length
        sigma[:, VELOCITY], sigma[:, MOMENT] = self._filter.speed, 0.6 * self._size
        return state, sigma[..., None] ** 2 * np.eye(STATE)

    def _snr(self, state: Array) -> Array:
        """About the size of each target's field at the nearest sensor, in noise sigmas."""
        position = self._filter.to_world(state[..., POSITION])
        distance = self._network.distance(position.reshape(-1, 3)).reshape(position.shape[:-1])
        return 140 * np.linalg.norm(state[..., MOMENT], axis=-1) / (distance**3 + 1e-30) / self._floor

    def _delete_departed(self, beam: HypothesisBank) -> HypothesisBank:
        outside = ~self._network.encloses(self._filter.to_world(beam.state[..., POSITION]).reshape(-1, 3))
        gone = outside.reshape(beam.label.shape) & (self._snr(beam.state) < _DELETION_SNR)
        beam = beam.without(gone)
        return beam.with_slots(int(np.flatnonzero(beam.present.any(axis=0)).max(initial=0)) + 1)

    def _tracklets(self, best: list[HypothesisBank]) -> dict[int, MhtTracklet]:
        places: dict[int, list[tuple[int, int]]] = {}
        for step, one in enumerate(best):
            for slot in np.flatnonzero(one.present[0]).tolist():
                places.setdefault(int(one.label[0, slot]), []).append((step, slot))
        tracklets = {}
        for label, own in places.items():
            state = np.array([best[step].state[0, slot] for step, slot in own])
            covariance = np.array([best[step].marginal(slot)[0] for step, slot in own])
            tracklets[label] = MhtTracklet(own[0][0], state, covariance, self._snr(state))
        return tracklets

    def _is_confirmed(self, one: MhtTracklet) -> bool:
        """Track confirmation: it must be seen well over some distance, and not just absorb one sensor's error."""
        clear = one.state[one.snr > _CONFIRMATION_SNR, PLANE]
        return len(clear) >= 4 and bool(np.linalg.norm(np.ptp(clear, axis=0)) > 0.7 * self._network.length)


def _reverse_seed(one: MhtTracklet, frames: int) -> MhtTracklet:
    """The seed for a sweep the other way: up to where it was best known, in the last third of its clear frames."""
    (clear,) = np.nonzero(one.snr > _CONFIRMATION_SNR)
    late = clear[2 * len(clear) // 3 :]
    anchor = int(late[np.einsum("nii->n", one.covariance[late, PLANE, PLANE]).argmin()])
    return MhtTracklet(frames - one.stop, *(rows[anchor:][::-1] for rows in (one.state, one.covariance, one.snr)))


def _extend_seed(seed: MhtTracklet | None, later: MhtTracklet) -> MhtTracklet:
    if seed is None:
        return later
    rows = (np.concatenate([getattr(seed, name)[:-1], getattr(later, name)]) for name in ("state", "covariance", "snr"))
    return MhtTracklet(seed.first, *rows)


def _parents(beam: HypothesisBank) -> list[int]:
    """The best hypothesis for each number of targets, and of those the best few."""
    order = np.argsort(beam.cost, kind="stable")
    _, firsts = np.unique(beam.present.sum(axis=1)[order], return_index=True)
    return order[np.sort(firsts)[:_PARENTS]].tolist()


def _prune(beam: HypothesisBank, length: float) -> HypothesisBank:
    """The cheapest distinct hypotheses of each number of targets, with those that have a new target ranked apart."""
    order = np.argsort(beam.cost, kind="stable")
    order = order[beam.cost[order] < beam.cost[order[0]] + _BEAM_WIDTH]
    cells = np.rint(beam.state[order, :, PLANE] / (_MERGE_DISTANCE * length)).astype(np.intp).reshape(len(order), -1)
    keys = row_keys(np.hstack([cells, beam.manoeuvring[order], beam.present[order]]))
    order = order[np.sort(np.unique(keys, return_index=True)[1])]
    stratum = 2 * beam.present[order].sum(axis=1) + (beam.age[order] < _NEWBORN_FRAMES)
    rank = np.cumsum(stratum[:, None] == np.arange(stratum.max() + 1), axis=0)[np.arange(len(order)), stratum]
    return beam[order[rank <= _BEAM_SIZE]]

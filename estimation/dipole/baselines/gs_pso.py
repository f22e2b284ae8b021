"""A fix from each epoch by grid search and particle swarm optimisation (GS-PSO; Yang et al., section 2.2).

The grid search finds where the sensors agree best on |m| = 4π |B| r³ / (ρ μ₀) (equations 4 and 5). The swarm then
minimises Σ (predicted − measured total field)² over position and moment (equations 9 and 10).
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from estimation.dipole.records import SensorNetwork
from estimation.numerics.columns import Columns
from factors.core.geometry import Array, Indices
from factors.dipole.field import field, sensed

_RHO = 1.4  # stands for the dipole's dependence on direction, which lies between 1 and 2
_SIZE_RANGE = (1 - 0.298, 1 + 0.223)  # of the grid search's |m|
_INERTIA, _ACCELERATION = 0.7298, 1.49618  # Clerc's constriction; the paper gives none


@dataclass(frozen=True)
class AlarmedSensors(Columns):
    """Per epoch with enough alarms, its strongest sensors: where they are, and their signals in nT.

    `total` is the anomaly of the total field. `strength` is its size, or the vector's if there are three axes.
    """

    epoch: Indices
    places: Array
    total: Array
    strength: Array

    @classmethod
    def of(cls, anomaly: Array, network: SensorNetwork, threshold: float, alarms: int, sensors: int) -> Self:
        values = network.by_sensor(anomaly)[:, ~network.reference]
        total = values[..., 0] if network.axes == 1 else sensed(values, np.zeros(3), network.earth)[0]
        strength = np.nan_to_num(np.linalg.norm(values, axis=2))
        epoch = np.flatnonzero((strength > threshold).sum(axis=1) >= alarms)
        chosen = epoch[:, None], np.argsort(-strength[epoch], axis=1)[:, :sensors]
        return cls(epoch, network.array[chosen[1]], total[chosen], strength[chosen])

    def centroid(self) -> Array:
        return np.einsum("ns,nsi->ni", self.strength, self.places) / self.strength.sum(axis=1, keepdims=True)

    def match_total_field(self, cells: int, levels: int) -> tuple[Array, Array]:
        """Total-field matching: the position and |m|. Each level's grid covers the cells around the last one's best."""
        steps = np.linspace(0, 1, cells)
        shares = np.stack(np.meshgrid(steps, steps, [0.5]), axis=-1).reshape(-1, 3)
        rows, (first, last) = np.arange(len(self.epoch)), (self.places.min(axis=1), self.places.max(axis=1))
        low, high = first, last
        for _ in range(levels):
            anchors = low[:, None] + shares * (high - low)[:, None]  # (epochs, cells, 3)
            ranges = np.linalg.norm(anchors[:, :, None] - self.places[:, None], axis=3)
            sizes = self.strength[:, None] * ranges**3 / (100 * _RHO)  # (epochs, cells, sensors)
            best = sizes.std(axis=2).argmin(axis=1)
            position, half = anchors[rows, best], (high - low) / (cells - 1)
            low, high = np.maximum(position - half, first), np.minimum(position + half, last)
        return position, sizes[rows, best].mean(axis=1)


@dataclass(frozen=True)
class ParticleSwarm:
    """Its bounds are equations 44 to 46. It searches `box` metres around the start, and sizes within `widening` times
    the paper's range, by logarithm. With `relative` above zero, that share of each reading joins 1 nT as its sigma.
    """

    earth: Array
    box: float
    widening: float
    relative: float
    particles: int
    iterations: int

    def refine(
        self, alarms: AlarmedSensors, position: Array, size: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """The position and the moment, for all epochs at once."""
        weight = np.nan_to_num(1 / (1 + (self.relative * alarms.total) ** 2)) * np.isfinite(alarms.total)
        total, (least, most) = np.nan_to_num(alarms.total), self.widening * np.log(_SIZE_RANGE)

        def decode(unit: Array) -> tuple[Array, Array]:
            x, y, scale, alpha, beta = np.moveaxis(unit, -1, 0)
            alpha, beta = np.pi * alpha, 2 * np.pi * beta
            direction = np.stack([np.sin(alpha) * np.cos(beta), np.sin(alpha) * np.sin(beta), np.cos(alpha)], axis=-1)
            shift = self.box * np.stack([2 * x - 1, 2 * y - 1, 0 * x], axis=-1)
            magnitude = size[:, None] * np.exp(least + scale * (most - least))  # (epochs, particles)
            return position[:, None] + shift, magnitude[..., None] * direction

        def fitness(unit: Array) -> Array:
            places, moments = decode(unit)
            anomaly = field(alarms.places[:, None] - places[:, :, None], moments[:, :, None])
            return np.einsum("ns,nps->np", weight, (sensed(anomaly, np.zeros(3), self.earth)[0] - total[:, None]) ** 2)

        swarm, rows = rng.random((len(position), self.particles, 5)), np.arange(len(position))
        velocity, best, lowest = np.zeros_like(swarm), swarm.copy(), fitness(swarm)
        for _ in range(self.iterations):
            global_best, (cognitive, social) = best[rows, lowest.argmin(axis=1), None], rng.random((2, *swarm.shape))
            attraction = cognitive * (best - swarm) + social * (global_best - swarm)
            velocity = _INERTIA * velocity + _ACCELERATION * attraction
            swarm = swarm + velocity
            swarm[..., :3] = swarm[..., :3].clip(0, 1)  # the angles wrap by themselves
            better = (cost := fitness(swarm)) < lowest
            best[better], lowest[better] = swarm[better], cost[better]
        places, moments = decode(best[rows, lowest.argmin(axis=1), None])
        return places[:, 0], moments[:, 0]

"""Track-before-detect on a grid: finds one target with no initial value.

In a cell, the anomalies y are linear in the moment: y = K m. Ridge regression gives m = (KᵀWK + λI)⁻¹ KᵀW y and a χ²
for every cell and frame. The Viterbi algorithm then picks one cell per frame, with small steps in place and moment.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.ndimage import maximum_filter1d

from estimation.dipole.records import SensorNetwork
from estimation.dipole.stages.front_end import series
from estimation.dipole.stages.front_end.preprocessing import MagneticScene
from estimation.numerics.columns import Columns
from estimation.numerics.running_median import running_median
from factors.core.geometry import Array, Indices
from factors.dipole.field import field

_MAX_FRAME_CHANGE, _MAX_FRAME_EPOCHS = 0.3, 20  # the former as a share of the signals at the frame's start
_MODEL_ERROR = 0.15  # of the anomaly: the grid is coarse, and a vehicle is no point
_CELLS_PER_FRAME = 150  # the Viterbi algorithm's states
_POSITION_STEP, _MOMENT_STEP, _MOMENT_SPREAD = 0.15, 0.25, 0.35  # sigmas, as shares of the range and of the moment
CHI2_MARGIN = 4.0  # per frame, by which a less likely explanation must win
_MAX_PROBES, _CHUNK = 12, 16_000  # frames; and frames times cells at once
_UPPER_TRIANGLE = np.triu_indices(3)


@dataclass(frozen=True)
class CoarsePath:
    """A target's first estimate, with a row per frame. `grounded` if it was found on the plane of the sensors."""

    t: Array
    position: Array
    moment: Array
    grounded: bool


@dataclass(frozen=True)
class AnomalyFrames(Columns):
    """Mean anomalies over stretches in which the target moves little, with their inverse variances."""

    t: Array
    anomaly: Array
    weight: Array

    @classmethod
    def of(cls, scene: MagneticScene, share: float = _MODEL_ERROR, width: int = 3) -> "AnomalyFrames":
        """The model errs by a `share` of the largest anomaly in `width` frames."""
        clean = np.where(scene.network.sensing, scene.clean, np.nan)
        signal, starts = series.fill_gaps(clean) / scene.floor, [0]
        for row in range(1, len(signal)):
            first = signal[starts[-1]]
            moved = np.sum((signal[row] - first) ** 2) > _MAX_FRAME_CHANGE**2 * (first @ first) + 5 * len(first)
            if moved or row - starts[-1] >= _MAX_FRAME_EPOCHS:
                starts.append(row)
        means, counts = series.block_means(clean, np.array(starts))
        means = np.nan_to_num(means)
        size = maximum_filter1d(scene.network.magnitude(means), width, axis=0)[:, scene.network.sensor_of]
        variance = scene.floor**2 * (1 / np.maximum(counts, 1) + 0.25) + (share * size) ** 2
        return cls(series.block_means(scene.t, np.array(starts))[0], means, (counts > 0) / variance)

    def probes(self) -> "AnomalyFrames":
        """A few frames, spread over those with the clearer signals."""
        energy = (self.weight * self.anomaly**2).sum(axis=1)
        clear = np.flatnonzero(energy >= np.median(energy))
        return self[clear[:: -(-len(clear) // _MAX_PROBES)]]


class DipoleGrid:
    """Cells that grow with their distance from the sensors: just above their plane, or all around them."""

    def __init__(self, network: SensorNetwork, *, grounded: bool) -> None:
        self.network, self.grounded, self.cells = network, grounded, _adaptive_cells(network, grounded)
        arms = network.position[network.sensor_of, None] - self.cells
        kernel = np.moveaxis(field(arms, network.sensitivity[:, None]), 2, 1)  # channels, axes, cells
        self._kernel = kernel.reshape(len(kernel), -1)
        self._products = (kernel[:, _UPPER_TRIANGLE[0]] * kernel[:, _UPPER_TRIANGLE[1]]).reshape(len(kernel), -1)

    def best(
        self, frames: AnomalyFrames, kept: int, expected: Array | None = None, size: float = np.inf
    ) -> tuple[Indices, Array, Array]:
        """Per frame the cells that fit best, their χ² and their moments.

        The moments are drawn towards `expected`, or else towards zero with a sigma of `size`.
        """
        step, found = max(_CHUNK // len(self.cells), 1), []
        for start in range(0, len(frames.t), step):
            rows = slice(start, start + step)
            cost, moment = self._fit(frames[rows], None if expected is None else expected[rows], size)
            cells = np.argpartition(cost, min(kept, len(self.cells) - 1), axis=1)[:, :kept]
            each = np.arange(len(cells))[:, None]
            found.append((cells, cost[each, cells], np.moveaxis(moment[:, each, cells], 0, 2)))
        cells, cost, moment = map(np.concatenate, zip(*found, strict=True))
        return cells, cost, moment

    def misfit(self, frames: AnomalyFrames) -> float:
        """The median χ² of the best cell."""
        return float(np.median(self.best(frames, 1)[1]))

    def _fit(self, frames: AnomalyFrames, expected: Array | None, size: float) -> tuple[Array, Array]:
        """The χ² (frames, cells) and the moment (3, frames, cells). `normal` is the upper triangle of KᵀWK."""
        count = len(frames.t)
        normal = (frames.weight @ self._products).reshape(count, 6, -1).transpose(1, 0, 2)
        rhs = ((frames.weight * frames.anomaly) @ self._kernel).reshape(count, 3, -1).transpose(1, 0, 2)
        energy = (frames.weight * frames.anomaly**2).sum(axis=1, keepdims=True)
        if expected is None:
            ridge = 1e-6 * (normal[0] + normal[3] + normal[5]) + size**-2 + 1e-60
        else:
            ridge = 1 / (_MOMENT_SPREAD**2 * (expected**2).sum(axis=1, keepdims=True))
            rhs, energy = rhs + ridge * expected.T[..., None], energy + 1 / _MOMENT_SPREAD**2
        # Symmetric 3 x 3 systems by cofactors: several times faster than LAPACK on each.
        a, b, c, d, e, f = normal[0] + ridge, normal[1], normal[2], normal[3] + ridge, normal[4], normal[5] + ridge
        xx, xy, xz = d * f - e * e, c * e - b * f, b * e - c * d
        yy, yz, zz = a * f - c * c, b * c - a * e, a * d - b * b
        x, y, z = rhs
        moment = np.array([xx * x + xy * y + xz * z, xy * x + yy * y + yz * z, xz * x + yz * y + zz * z])
        moment /= a * xx + b * xy + c * xz
        return energy - np.einsum("ink,ink->nk", moment, rhs), moment


class GridSearch:
    """Holds the two grids of one network, which are costly to build."""

    def __init__(self, network: SensorNetwork) -> None:
        self.ground, self._space = DipoleGrid(network, grounded=True), DipoleGrid(network, grounded=False)

    def best_misfit(self, frames: AnomalyFrames) -> float:
        """The median χ² that one dipole leaves, with a penalty for leaving the ground."""
        return min(self.ground.misfit(frames), self._space.misfit(frames) + CHI2_MARGIN)

    def find(self, scene: MagneticScene, *, grounded: bool = False) -> CoarsePath:
        """The path of one target: on the ground, or in the air if that is allowed and fits clearly better."""
        frames = AnomalyFrames.of(scene)
        probes = frames.probes()
        misfit = 0.0 if grounded else self.ground.misfit(probes)
        airborne = misfit > CHI2_MARGIN and misfit > 1.5 * self._space.misfit(probes) + CHI2_MARGIN
        grid, expected = self._space if airborne else self.ground, None
        energy = (frames.weight * frames.anomaly**2).sum(axis=1)
        for _ in range(3):  # each round draws the moments towards the smoothed ones of the last
            cells, cost, moments = grid.best(frames, _CELLS_PER_FRAME, expected)
            chosen = np.arange(len(cells)), _viterbi(grid.cells[cells], moments, cost, grid.network)
            position, moment = grid.cells[cells[chosen]], moments[chosen]
            sizes = np.maximum(np.linalg.norm(moment, axis=1, keepdims=True), 1e-30)
            directions = running_median(moment / sizes, 31, "reflect")
            directions /= np.linalg.norm(directions, axis=1, keepdims=True) + 1e-9
            expected = np.median(sizes[energy >= np.median(energy)]) * (directions + 1e-9)
        return CoarsePath(frames.t, position, moment, grid.grounded)


def _adaptive_cells(network: SensorNetwork, grounded: bool) -> Array:
    """The leaves of a quadtree on the ground, or of an octree in space, split finer near the sensors."""
    length, dimensions = network.length, 2 if grounded else 3
    extent = float(np.linalg.norm(np.ptp(network.array, axis=0)))
    reach = 3 * length if grounded else float(np.clip(1.5 * extent, 3 * length, 10 * length))
    fineness, nearest = 0.15 if grounded else 0.4, 0.6 * length
    size = fineness * nearest * 0.999 * 2 ** np.ceil(np.log2(2 * (extent + reach) / (fineness * nearest)))
    corners = np.array(list(product((-0.25, 0.25), repeat=dimensions))) @ network.ground.T[:dimensions]
    centres, cells = network.centre[None], []
    while len(centres):
        centres, size = (centres[:, None] + size * corners).reshape(-1, 3), size / 2
        distance = network.distance(centres)
        fine = size <= fineness * np.maximum(distance, nearest)
        cells.append(centres[fine & (distance < reach)])
        centres = centres[~fine & (distance < reach + size)]
    return np.concatenate(cells)


def _viterbi(position: Array, moment: Array, cost: Array, network: SensorNetwork) -> Indices:
    """The candidate of each frame on the cheapest path. Steps in place and in moment have heavy tails."""

    def squared_distances(first: Array, second: Array) -> Array:
        return np.maximum((first**2).sum(axis=1)[:, None] + (second**2).sum(axis=1) - 2 * first @ second.T, 0)

    scale = np.maximum(network.distance(position[np.arange(len(cost)), cost.argmin(axis=1)]), network.length)
    position, squares = position - network.array.mean(axis=0), (moment**2).sum(axis=2) + 1e-60
    cost = 12 * np.log1p(np.maximum(cost, 0) / 12)
    total, backpointer = cost[0], np.zeros(cost.shape, dtype=np.intp)
    for frame in range(1, len(cost)):
        step = squared_distances(position[frame], position[frame - 1]) / (_POSITION_STEP * scale[frame]) ** 2
        norms = np.sqrt(np.outer(squares[frame], squares[frame - 1]))  # (cells now, cells before)
        change = squared_distances(moment[frame], moment[frame - 1]) / norms
        through = total + 8 * np.log((1 + step / 8) * (1 + change / (8 * _MOMENT_STEP**2)))
        backpointer[frame] = through.argmin(axis=1)
        total = cost[frame] + through[np.arange(len(through)), backpointer[frame]]
    chosen = [int(total.argmin())]
    for frame in range(len(cost) - 1, 0, -1):
        chosen.append(backpointer[frame, chosen[-1]])
    return np.array(chosen[::-1])

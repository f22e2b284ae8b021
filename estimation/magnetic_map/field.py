"""The continuous map of the field: what it says at any position, and how it is fitted to readings."""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from estimation.magnetic_map.floors import Floors
from estimation.magnetic_map.sequences import Sequences
from estimation.magnetic_map.spline_grid import Grid
from factors.field_map import PATCH
from factors.geometry import Array, Mask
from factors.settings import Settings
from factors.units import Quantity

_SHARED_LAYER = 0.5  # m: readings this near to the boundary between two layers go into both
_DRAWS = 48  # for the uncertainty, which is then good to a tenth
_HEIGHT_SIGMA, _HEIGHT_BENDING = 0.15, 0.05  # m, and m per cell²
_ROBUST_ROUNDS = 2


class FieldSettings(Settings):
    """The map of the field."""

    spacing: Annotated[float, Quantity("m", "Distance between the splines' nodes.", 0.25, 10)] = 1.0
    variation: Annotated[float, Quantity("uT", "Expected departure from the mean field.")] = 4.0
    correlation_length: Annotated[float, Quantity("m", "Distance over which the field changes.")] = 2.0
    persistence: Annotated[float, Quantity("m", "Distance over which one drive's misfit to the map persists.")] = 2.0

    def information(self, grid: Grid) -> sparse.csc_array:
        """The prior of the potential's nodes, then the vertical field's. Both have a Matérn spectrum."""
        cells, rough = self.correlation_length / grid.spacing, [grid.roughness(order) for order in range(4)]
        vertical = rough[0] / cells**2 + 2 * rough[1] + cells**2 * rough[2]
        potential = 0.1 * rough[0] / cells**4 + rough[1] / cells**2 + 2 * rough[2] + cells**2 * rough[3]
        return sparse.block_diag([potential / 2, vertical], format="csc") / (4 * np.pi * self.variation**2)


@dataclass(frozen=True)
class FieldMap:
    """Per node: `coefficients` of the potential and the vertical field, `sigma` of the field per axis, `height` of the
    driven surface, and `passes`, the metres driven past it."""

    grid: Grid
    floors: Floors
    mean: Array
    coefficients: Array
    sigma: Array
    height: Array
    passes: Array

    def covers(self, position: Array) -> Mask:
        return self.grid.square(position, self.floors.layer(position[:, 2]), 4).min(axis=(1, 2)) >= 0

    def at(self, position: Array) -> tuple[Array, Array]:
        """The field and its sigma; NaN away from the roads."""
        layer, known = self.floors.layer(position[:, 2]), np.where(self.covers(position), 1, np.nan)[:, None]
        field = self.mean + (design(self.grid, position, layer) @ self.coefficients.T.ravel()).reshape(-1, 3)
        return known * field, known * (self.grid.basis(position, layer) @ self.sigma)

    def surface(self, position: Array) -> tuple[Array, Array]:
        """The height at which phones passed, and its slope east and north."""
        layer = self.floors.layer(position[:, 2])
        height, east, north = (
            self.grid.basis(position, layer, *order) @ self.height for order in ((0, 0), (1, 0), (0, 1))
        )
        return height, np.column_stack([east, north]) / self.grid.spacing

    def patches(self, position: Array) -> dict[str, Any]:
        """The map around each position, as the `magnetic_field` family takes it."""
        return patches(self.grid, self.coefficients, self.mean, position, self.floors.layer(position[:, 2]))


def patches(grid: Grid, coefficients: Array, mean: Array, position: Array, layer: Array) -> dict[str, Any]:
    nodes = grid.square(position, layer, PATCH)
    return {
        "patch": coefficients[nodes] * (nodes >= 0)[..., None],
        "corner": (np.floor(position[:, :2] / grid.spacing) + 1 - PATCH // 2) * grid.spacing,
        "spacing": np.full(len(position), grid.spacing),
        "mean_field": np.broadcast_to(mean, position.shape),
    }


def design(grid: Grid, position: Array, layer: Array, by: tuple[int, int] = (0, 0)) -> sparse.csr_array:
    """From the potential's nodes and then the vertical field's, to the three components at each position in turn.

    `by` differentiates them so many times per cell, east and north.
    """
    nodes, weights = grid.stencil(position, layer, [(by[0] + e, by[1] + n) for e, n in ((1, 0), (0, 1), (0, 0))])
    nodes = nodes[:, None] + len(grid) * np.array([[0], [0], [1]])
    entries = weights.ravel(), nodes.ravel(), 16 * np.arange(3 * len(position) + 1)
    return sparse.csr_array(entries, shape=(3 * len(position), 2 * len(grid)))


def factorise(information: sparse.sparray) -> Any:
    return splu(information.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})


def fit_field(sequences: Sequences, floors: Floors, sigma: float, settings: FieldSettings) -> FieldMap:
    """Fit the splines to one reading per metre, with the paths taken as known."""
    rows = sequences.each_metre()
    below, above = (floors.layer(sequences.position[rows, 2] + side * _SHARED_LAYER) for side in (-1, 1))
    rows, layer = np.append(rows, rows[above != below]), np.append(below, above[above != below])
    position, mean = sequences.position[rows], sequences.field[rows].mean(axis=0)
    grid = Grid.around(position, layer, settings.spacing)
    matrix, prior = design(grid, position, layer), settings.information(grid)
    target, weight = (sequences.field[rows] - mean).ravel(), np.full(3 * len(rows), sigma**-2)
    for _ in range(_ROBUST_ROUNDS):
        weighted = matrix.T @ sparse.diags_array(weight)
        factors = factorise(weighted @ matrix + prior)
        solved = factors.solve(weighted @ target)
        misfit = np.sum((matrix @ solved - target).reshape(-1, 3) ** 2, axis=1) / sigma**2
        weight = np.repeat(sigma**-2 / (1 + misfit / 9), 3)

    value = grid.basis(position, layer)
    rise = position[:, 2] - floors.heights[layer]
    bending = grid.roughness(2) / _HEIGHT_BENDING**2 + 1e-3 * grid.roughness(0)
    height = factorise(value.T @ value / _HEIGHT_SIGMA**2 + bending).solve(value.T @ rise / _HEIGHT_SIGMA**2)
    height += floors.heights[grid.nodes()[0]]
    return FieldMap(grid, floors, mean, solved.reshape(2, -1).T, _sigmas(grid, factors), height, value.sum(axis=0))


def error_draws(factors: Any) -> Array:
    """Draws of the nodes' errors, one per column: with H = L D Lᵀ, H⁻¹ L √D z has the covariance H⁻¹."""
    noise = np.random.default_rng(0).standard_normal((factors.shape[0], _DRAWS))
    draws = factors.solve((factors.L @ (np.sqrt(np.abs(factors.U.diagonal()))[:, None] * noise))[factors.perm_r])
    return np.ascontiguousarray(draws)  # or each sparse product would copy all of them


def _sigmas(grid: Grid, factors: Any) -> Array:
    """The field's sigma at each node."""
    layer, position = grid.nodes()
    return np.sqrt(np.mean((design(grid, position + 1e-9, layer) @ error_draws(factors)) ** 2, axis=1)).reshape(-1, 3)

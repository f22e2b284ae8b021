"""The continuous map of the field: what it says at any position, and how it is fitted to readings."""

import operator
from dataclasses import dataclass
from math import comb
from typing import Annotated, Any

import numpy as np
from scipy import sparse

from estimation.graph.normal_equations import factorise
from estimation.magnetic_map.records.floors import Floors
from estimation.magnetic_map.records.sequences import Sequences
from estimation.magnetic_map.records.spline_grid import Grid
from factors.core.geometry import Array, Indices, Mask
from factors.core.settings import Settings
from factors.core.units import Quantity
from factors.magnetic_map.field_map import PATCH
from factors.magnetic_map.site_field import DIFFERENCES, difference_stencils

USUAL_MISFIT = 1.5  # µT per axis
_DRAWS = 32  # for the uncertainty, which is then good to an eighth
_HEIGHT_SIGMA, _HEIGHT_BENDING = 0.15, 0.05  # m, and m per cell²
_ROBUST_ROUNDS = 2


class FieldSettings(Settings):
    """The map of the field."""

    spacing: Annotated[float, Quantity("m", "Distance between the splines' nodes.", 0.25, 10)] = 1.0
    variation: Annotated[float, Quantity("uT", "Expected departure from the mean field.")] = 12.0
    correlation_length: Annotated[float, Quantity("m", "Distance over which the field changes.")] = 6.0
    persistence: Annotated[float, Quantity("m", "Distance over which one drive's misfit to the map persists.")] = 1.0

    def _weights(self, spacing: float) -> Array:
        """Of the squared differences of order 0 to 3, for the potential and the vertical field: a Matérn spectrum."""
        cells = self.correlation_length / spacing
        potential, vertical = np.array([0.1 / cells**4, 1 / cells**2, 2, cells**2]), [1 / cells**2, 2, cells**2, 0]
        return np.column_stack([potential / 2, vertical]) / (4 * np.pi * self.variation**2)

    def information(self, grid: Grid) -> sparse.csc_array:
        """The prior of the potential's nodes, then the vertical field's."""
        rough = [grid.roughness(order) for order in range(4)]
        parts = [sum(map(operator.mul, weights, rough)) for weights in self._weights(grid.spacing).T]
        return sparse.block_diag(parts, format="csc")

    def prior(self, grid: Grid) -> tuple[Indices, Array]:
        """The same prior as the `field_prior` family takes it: each node's square, and the gains of its differences."""
        square, weights = grid.onwards(4), self._weights(grid.spacing)
        whole = (square < 0) @ (difference_stencils() != 0).T == 0
        gain = np.sqrt([comb(east + north, east) * weights[east + north] for east, north in DIFFERENCES])
        return square, whole[:, :, None] * gain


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
        return self._covers(position, self.floors.layer(position))

    def _covers(self, position: Array, layer: Indices) -> Mask:
        return self.grid.square(position, layer, 4).min(axis=(1, 2)) >= 0

    def at(self, position: Array, layer: Indices | None = None) -> tuple[Array, Array]:
        """The field and its sigma; NaN away from the roads."""
        layer = self.floors.layer(position) if layer is None else layer
        known = np.where(self._covers(position, layer), 1, np.nan)[:, None]
        field = self.mean + (design(self.grid, position, layer) @ self.coefficients.T.ravel()).reshape(-1, 3)
        return known * field, known * (self.grid.basis(position, layer) @ self.sigma)

    def surface(self, position: Array, layer: Indices | None = None) -> tuple[Array, Array]:
        """The height at which phones passed, and its slope east and north."""
        layer = self.floors.layer(position) if layer is None else layer
        height, east, north = (
            self.grid.basis(position, layer, *order) @ self.height for order in ((0, 0), (1, 0), (0, 1))
        )
        return height, np.column_stack([east, north]) / self.grid.spacing

    def patches(self, position: Array) -> dict[str, Any]:
        """The map around each position, as the `magnetic_field` family takes it."""
        nodes, spacing = self.grid.square(position, self.floors.layer(position), PATCH), self.grid.spacing
        return {
            "patch": self.coefficients[nodes] * (nodes >= 0)[..., None],
            "corner": (np.floor(position[:, :2] / spacing) + 1 - PATCH // 2) * spacing,
            "spacing": np.full(len(position), spacing),
            "mean_field": np.broadcast_to(self.mean, position.shape),
        }


def design(grid: Grid, position: Array, layer: Array, by: tuple[int, int] = (0, 0)) -> sparse.csr_array:
    """From the potential's nodes and then the vertical field's, to the three components at each position in turn.

    `by` differentiates them so many times per cell, east and north.
    """
    nodes, weights = grid.stencil(position, layer, [(by[0] + e, by[1] + n) for e, n in ((1, 0), (0, 1), (0, 0))])
    nodes = nodes[:, None] + len(grid) * np.array([[0], [0], [1]])
    entries = weights.ravel(), nodes.ravel(), 16 * np.arange(3 * len(position) + 1)
    return sparse.csr_array(entries, shape=(3 * len(position), 2 * len(grid)))


def fit_field(sequences: Sequences, floors: Floors, sigma: float, settings: FieldSettings) -> FieldMap:
    """Fit the splines to one reading per metre, with the paths taken as known."""
    rows = sequences.each_metre()
    position, mean = sequences.position[rows], sequences.field[rows].mean(axis=0)
    layer = floors.layer(position)
    grid = Grid.around(position, layer, settings.spacing)
    matrix, prior = design(grid, position, layer), settings.information(grid)
    target, weight = (sequences.field[rows] - mean).ravel(), np.full(3 * len(rows), sigma**-2)
    for _ in range(_ROBUST_ROUNDS):
        weighted = matrix.T @ sparse.diags_array(weight)
        factors = factorise(weighted @ matrix + prior)
        solved = factors.solve(weighted @ target)
        misfit = np.sum((matrix @ solved - target).reshape(-1, 3) ** 2, axis=1) / sigma**2
        weight = np.repeat(sigma**-2 / (1 + misfit / 9), 3)
    return field_map_of(grid, floors, mean, solved.reshape(2, -1).T, (np.zeros((3, 1)), error_draws(factors)), position)


def field_map_of(
    grid: Grid, floors: Floors, mean: Array, coefficients: Array, errors: tuple[Array, Array], driven: Array
) -> FieldMap:
    """Add the sigmas, from draws of the mean's and the nodes' `errors`, and the surface that was `driven`."""
    layer, nodes = grid.nodes()
    error = errors[0] + (design(grid, nodes + 1e-6, layer) @ errors[1]).reshape(len(grid), 3, -1)
    sigma = np.sqrt(np.mean(error**2, axis=2))
    value, middle = grid.basis(driven, floors.layer(driven)), driven[:, 2].mean()
    bending = grid.roughness(2) / _HEIGHT_BENDING**2 + 1e-2 * grid.roughness(1) + 1e-8 * grid.roughness(0)
    target = value.T @ (driven[:, 2] - middle) / _HEIGHT_SIGMA**2
    height = middle + factorise(value.T @ value / _HEIGHT_SIGMA**2 + bending).solve(target)
    return FieldMap(grid, floors, mean, coefficients, sigma, height, value.sum(axis=0))


def error_draws(factors: Any) -> Array:
    """Draws of the nodes' errors, one per column: with H = L D Lᵀ, H⁻¹ L √D z has the covariance H⁻¹."""
    noise = np.random.default_rng(0).standard_normal((factors.shape[0], _DRAWS))
    draws = factors.solve((factors.L @ (np.sqrt(np.abs(factors.U.diagonal()))[:, None] * noise))[factors.perm_r])
    return np.ascontiguousarray(draws)  # or each sparse product would copy all of them

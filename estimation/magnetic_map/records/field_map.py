"""The continuous map of the field: B = mean + (∂φ/∂x, ∂φ/∂y, B_z), where φ and B_z are cubic B-splines."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from estimation.magnetic_map.records.floors import Floors
from estimation.magnetic_map.records.spline_grid import SplineGrid
from factors.core.geometry import Array, Indices, Mask
from factors.magnetic_map.field_map import PATCH


@dataclass(frozen=True)
class FieldMap:
    """Per node: `coefficients` of the potential and the vertical field, `sigma` of the field per axis, `height` of the
    driven surface, and `passes`, the metres driven past it."""

    grid: SplineGrid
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
        orders = (0, 0), (1, 0), (0, 1)  # of the derivative east and north
        height, east, north = (self.grid.basis(position, layer, *order) @ self.height for order in orders)
        return height, np.column_stack([east, north]) / self.grid.spacing

    def patches(self, position: Array) -> dict[str, Array]:
        """The map around each position, as the `magnetic_field` family takes it."""
        nodes, spacing = self.grid.square(position, self.floors.layer(position), PATCH), self.grid.spacing
        return {
            "patch": self.coefficients[nodes] * (nodes >= 0)[..., None],
            "corner": (np.floor(position[:, :2] / spacing) + 1 - PATCH // 2) * spacing,
            "spacing": np.full(len(position), spacing),
            "mean_field": np.broadcast_to(self.mean, position.shape),
        }


def design(grid: SplineGrid, position: Array, layer: Array, by: tuple[int, int] = (0, 0)) -> sparse.csr_array:
    """From the potential's nodes and then the vertical field's, to the three components at each position in turn.

    `by` differentiates them so many times per cell, east and north.
    """
    nodes, weights = grid.stencil(position, layer, [(by[0] + e, by[1] + n) for e, n in ((1, 0), (0, 1), (0, 0))])
    nodes = nodes[:, None] + len(grid) * np.array([[0], [0], [1]])
    entries = weights.ravel(), nodes.ravel(), 16 * np.arange(3 * len(position) + 1)
    return sparse.csr_array(entries, shape=(3 * len(position), 2 * len(grid)))

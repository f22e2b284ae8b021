"""The nodes of the field map: a square grid per layer, kept only around the roads."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import comb

import numpy as np
from scipy import sparse

from factors.core.geometry import Array, Indices
from factors.magnetic_map.field_map import spline_weights

_SPAN = 1 << 24  # cells along each axis, centred on the origin
MARGIN = 2  # nodes beyond those that a reading bears on


def _square(first: int, stop: int) -> Indices:
    """What to add to a node's key to get those of a square around it."""
    return (np.arange(first, stop)[:, None] * _SPAN + np.arange(first, stop)).astype(np.int64)


@dataclass(frozen=True)
class SplineGrid:
    """`keys` are the nodes' layers and cells packed into one rising number each.

    Cells are counted from the cell `centre`, so that a map may lie far from its frame's origin, as in a national grid.
    """

    spacing: float
    keys: Indices
    centre: tuple[int, int] = (0, 0)

    def __len__(self) -> int:
        return len(self.keys)

    @classmethod
    def around(
        cls,
        position: Array,
        layer: Indices,
        spacing: float,
        centre: tuple[int, int] | None = None,
        margin: int = MARGIN,
    ) -> "SplineGrid":
        east, north = np.floor(position[0, :2] / spacing).astype(int).tolist()
        centre = centre or (east, north)
        cells = np.unique(cls(spacing, layer[:0], centre).cell_keys(position, layer))
        return cls(spacing, np.unique(cells[:, None, None] + _square(-1 - margin, 3 + margin)), centre)

    def cell_keys(self, position: Array, layer: Indices) -> Indices:
        cell = np.floor(position[:, :2] / self.spacing) - self.centre
        cell = np.clip(np.nan_to_num(cell, nan=_SPAN), -_SPAN / 2 + 9, _SPAN / 2 - 9)
        east, north = cell.astype(np.int64).T + _SPAN // 2
        return (layer.astype(np.int64) * _SPAN + east) * _SPAN + north

    def nodes(self) -> tuple[Indices, Array]:
        """Each node's layer, and its east and north."""
        layer, rest = np.divmod(self.keys, _SPAN**2)
        return layer, (np.column_stack(np.divmod(rest, _SPAN)) - _SPAN // 2 + self.centre) * self.spacing

    def find(self, keys: Indices) -> Indices:
        """The nodes with these keys; -1 where there is none."""
        index = np.minimum(np.searchsorted(self.keys, keys), len(self) - 1)
        return np.where(self.keys[index] == keys, index, -1)

    def square(self, position: Array, layer: Indices, side: int) -> Indices:
        """The `side` x `side` nodes around each position."""
        cells, which = np.unique(self.cell_keys(position, layer), return_inverse=True)
        return self.find(cells[:, None, None] + _square(1 - side // 2, 1 + side // 2)).take(which, axis=0)

    def onwards(self, side: int) -> Indices:
        """For each node, the `side` x `side` nodes from it to the east and north."""
        return self.find(self.keys[:, None] + _square(0, side).ravel())

    def stencil(self, position: Array, layer: Indices, orders: Sequence[tuple[int, int]]) -> tuple[Indices, Array]:
        """Per position, the 16 nodes that bear on it, and their weights in each derivative east and north."""
        nodes, within = self.square(position, layer, 4), np.nan_to_num(position[:, :2] / self.spacing) % 1
        along = [spline_weights(within, order) for order in range(1 + max(map(max, orders)))]
        weights = np.stack([along[east][:, 0, :, None] * along[north][:, 1, None, :] for east, north in orders], axis=1)
        return np.maximum(nodes, 0).reshape(-1, 16), (weights * (nodes >= 0)[:, None]).reshape(-1, len(orders), 16)

    def basis(self, position: Array, layer: Indices, east: int = 0, north: int = 0) -> sparse.csr_array:
        """The matrix from the nodes' values to a spline, or its derivative per cell, at these positions."""
        nodes, weights = self.stencil(position, layer, [(east, north)])
        entries = weights.ravel(), nodes.ravel(), 16 * np.arange(len(nodes) + 1)
        return sparse.csr_array(entries, shape=(len(nodes), len(self)))

    def roughness(self, order: int) -> sparse.csr_array:
        """The quadratic form that sums the squared differences of this order between neighbouring nodes."""
        total = sparse.csr_array((len(self), len(self)))
        for east in range(order + 1):
            along = [np.diff(np.eye(steps + 1), steps)[:, 0] for steps in (east, order - east)]
            stencil = np.outer(*along).ravel()
            nodes = self.find(self.keys[:, None] + _square(0, order + 1)[: east + 1, : order - east + 1].ravel())
            nodes = nodes[(nodes >= 0).all(axis=1)]
            entries = np.tile(stencil, len(nodes)), nodes.ravel(), len(stencil) * np.arange(len(nodes) + 1)
            differences = sparse.csr_array(entries, shape=(len(nodes), len(self)))
            total = total + comb(order, east) * (differences.T @ differences)
        return total

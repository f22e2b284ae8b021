"""A site's finished map."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from scipy.spatial import cKDTree

from estimation.magnetic_map.records.field_map import FieldMap
from estimation.magnetic_map.records.floors import HEIGHT_WEIGHT
from estimation.magnetic_map.records.sequences import Sequences
from estimation.numerics.columns import groups, row_keys
from factors.core.geometry import Array

North = Literal["magnetic", "true", "user"]

_CELL = np.array([5.0, 5.0, 2.0])  # m
_ROWS_AT_ONCE = 20_000  # bounds the memory of the splines' weights
_USUAL_ERROR = np.array([0.2, 0.2, 0.1])  # m, of a map that does not state its own


@dataclass(frozen=True)
class SiteMap:
    """The sequences of all mapped drives, and the field fitted to them.

    `misfit` is the typical drive's distance from that field, in µT. `origin` is latitude, longitude and height if the
    map is tied to the globe, and `north` says what its y axis is. `vertical_known` is whether the Earth's model settled
    the vertical field's offset. `position_sigma` is the error of each row of the sequences, per axis, if that is known.
    """

    sequences: Sequences
    field: FieldMap
    misfit: float
    origin: tuple[float, float, float] | None = None
    north: North = "magnetic"
    vertical_known: bool = False
    position_sigma: Array | None = None

    @cached_property
    def magnetic_north(self) -> float:
        """The direction of the mean field from the y axis, clockwise."""
        return direction_of(self.sequences.position, self.sequences.field)

    def error_at(self, position: Array) -> Array:
        """How far the map itself may be off at these positions, per axis: as far as the passes nearest to them."""
        if self.position_sigma is None:
            return np.broadcast_to(_USUAL_ERROR, position.shape)
        return self.position_sigma[self._tree.query(position * HEIGHT_WEIGHT)[1]]

    def covariance_at(self, position: Array) -> Array:
        return self.error_at(position)[:, :, None] ** 2 * np.eye(3)

    @cached_property
    def _tree(self) -> cKDTree:
        return cKDTree(self.sequences.position * HEIGHT_WEIGHT)


def direction_of(position: Array, field: Array) -> float:
    """Of the mean field from the y axis, clockwise. Each piece of ground counts once, however often it was driven."""
    _, cell, counts = np.unique(row_keys(np.floor(position / _CELL)), return_inverse=True, return_counts=True)
    return float(np.arctan2(*np.nansum(field[:, :2] / np.maximum(counts[cell, None], _CELL[0]), axis=0)))


def trimmed_rms(squares: Array) -> float:
    """Without the worst tenth: beside a column or a parked car, a drive that is well placed can be tens of µT off."""
    return float(np.sqrt(np.sort(squares)[: len(squares) - len(squares) // 10].mean()))


def misfits(sequences: Sequences, field: FieldMap) -> Array:
    """Each drive's distance from the map's field, where the map has one."""
    pieces = np.array_split(sequences.position, 1 + len(sequences) // _ROWS_AT_ONCE)
    squares = np.sum((np.vstack([field.at(piece)[0] for piece in pieces]) - sequences.field) ** 2, axis=1)
    found = np.full(len(sequences.names), np.inf)
    for drive, rows in groups(sequences.drive):
        if (known := np.isfinite(squares[rows])).any():
            found[drive] = trimmed_rms(squares[rows[known]])
    return found

"""A site's finished map."""

from dataclasses import dataclass

import numpy as np

from estimation.columns import groups
from estimation.magnetic_map.field import FieldMap
from estimation.magnetic_map.sequences import Sequences
from factors.geometry import Array


@dataclass(frozen=True)
class SiteMap:
    """The sequences of all mapped drives, and the field fitted to them.

    `misfit` is the typical drive's distance from that field, in µT. `origin` is latitude, longitude and height if fixes
    tied the map to the globe; its y axis is then true north, and otherwise magnetic north.
    """

    sequences: Sequences
    field: FieldMap
    misfit: float
    origin: tuple[float, float, float] | None = None


def misfits(sequences: Sequences, field: FieldMap) -> Array:
    """Each drive's root mean square distance from the map's field, where the map has one."""
    squares = np.sum((field.at(sequences.position)[0] - sequences.field) ** 2, axis=1)
    found = np.full(len(sequences.names), np.inf)
    for drive, rows in groups(sequences.drive):
        if (known := np.isfinite(squares[rows])).any():
            found[drive] = np.sqrt(squares[rows[known]].mean())
    return found

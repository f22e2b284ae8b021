"""The places in the tables of sensors and of the reference: x, y, z, or lat, lon, alt."""

from dataclasses import replace

import numpy as np

from estimation import progress
from factors.core.geometry import Array
from scenarios.errors import InputError
from scenarios.readers.heights import SEA_LEVEL
from scenarios.readers.positions import NO_POSITIONS, POSITION_COLUMNS, require_degrees
from scenarios.readers.table import Table

PLACE_COLUMNS = tuple(replace(column, blanks=column.group is None) for column in POSITION_COLUMNS)


def is_geodetic(table: Table) -> bool:
    """A table with both kinds of place is read by its x, y, z."""
    if "lat" in table.frame and "lon" in table.frame and not {"x", "y", "z"} <= set(table.frame):
        return True
    if not table.has("x", "y", "z"):
        raise InputError(NO_POSITIONS, table.path)
    return False


def geodetic_places(table: Table, usual_height: float = 0.0) -> Array:
    """Rows of lat, lon, alt. Over a site this small, heights above the geoid serve as well as any."""
    require_degrees(table)
    height = next((name for name in ("alt", SEA_LEVEL) if name in table.frame), None)
    for name in filter(None, ("lat", "lon", height)):
        table.refuse(np.isnan(table.array(name)), name, "the cell is blank; give every row its place")
    if height is None:
        progress.warn(
            f"{table.path.name}: there is no column `alt`, so all rows are taken to be level, at {usual_height:g} m"
        )
    alt = np.full(len(table), usual_height) if height is None else table.array(height)
    return np.column_stack([table.array("lat", "lon"), alt])

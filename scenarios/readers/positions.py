"""The position columns of a table: lat, lon, alt, or x, y, z."""

import numpy as np

from factors.core.geometry import Array, Mask
from scenarios.errors import InputError
from scenarios.readers.heights import SEA_LEVEL, on_one_datum
from scenarios.readers.table import Column, Table

NO_POSITIONS = (
    "the position columns are missing; it needs lat, lon, alt or x, y, z; name them with `columns: {lat: ...}`"
)
_HEIGHTS = ("heightAboveWgs84EllipsoidM", "ellipsoidal_height", "alt_ellipsoid", "altitude", "AltitudeMeters", "height")
_SEA_LEVELS = (
    *("altitude_msl", "height_msl", "h_msl", "msl", "msl_altitude", "alt_amsl", "altitudeAboveMeanSeaLevel"),
    *("orthometric_height", "elevation", "ele"),
)
POSITION_COLUMNS = (
    Column("lat", "deg", required=False, blanks=True, aliases=("latitude", "LatitudeDegrees", "latDeg")),
    Column("lon", "deg", required=False, blanks=True, aliases=("longitude", "LongitudeDegrees", "lngDeg", "lng")),
    Column("alt", "m", required=False, blanks=True, aliases=_HEIGHTS),
    Column(SEA_LEVEL, "m", required=False, blanks=True, aliases=_SEA_LEVELS),
    *(Column(axis, "m", "position", required=False, blanks=True) for axis in "xyz"),
)


def has_position(table: Table) -> Mask:
    """The rows with a horizontal position. Loggers write zero latitude and longitude until they have one."""
    if table.has("lat", "lon"):
        return table.filled("lat", "lon") & table.array("lat", "lon").any(axis=1)
    return table.filled("x", "y") if table.has("x", "y") else np.zeros(len(table), bool)


def require_degrees(table: Table) -> None:
    remedy = "give degrees, and check that lat and lon are not swapped"
    for name, kind, limit in (("lat", "latitude", 90), ("lon", "longitude", 360)):
        table.refuse(np.abs(table.array(name)) > limit, name, f"{{cell}} is an impossible {kind}; {remedy}")


def with_positions(table: Table) -> tuple[Table, Array, bool]:
    """The rows that have a position, those positions, and whether they are geodetic."""
    geodetic = "lat" in table.frame or "lon" in table.frame
    table = on_one_datum(table) if geodetic else table
    names = ("lat", "lon", "alt") if geodetic else ("x", "y", "z")
    if not table.has(*names):
        raise InputError(NO_POSITIONS, table.path)
    if geodetic:
        require_degrees(table)
    table = table.where(has_position(table), "without a position")
    table = table.where(table.filled(*names), "without a height")
    if len(table) < 2:
        raise InputError("fewer than two rows have a position; give a longer log", table.path)
    return table, table.array(*names), geodetic

"""The inputs of the `dipole` task: their keys, and reading them."""

from dataclasses import replace

import numpy as np
import pandas as pd

from estimation import progress
from estimation.dipole.records import DipoleRecording, SensorNetwork
from estimation.geodesy import Origin
from factors.core.geometry import Array
from factors.core.settings import Settings
from scenarios.errors import InputError
from scenarios.readers.earth_field import EarthField
from scenarios.readers.heights import SEA_LEVEL
from scenarios.readers.labels import places_among
from scenarios.readers.positions import NO_POSITIONS, POSITION_COLUMNS, require_degrees
from scenarios.readers.table import Column, Table, TableSource, read_table
from scenarios.readers.wide import read_long_or_wide

# A place is x, y, z, or lat, lon, alt, among the sensors and in the reference.
PLACE_COLUMNS = tuple(replace(column, blanks=column.group is None) for column in POSITION_COLUMNS)
_SENSOR_COLUMNS = (Column("sensor", text=True), *PLACE_COLUMNS, Column("reference", required=False, blanks=True))
_READING_COLUMNS = (
    Column("t", "s"),
    Column("sensor", text=True),
    *(Column(name, "nT", "field", required=False, blanks=True) for name in ("b", "bx", "by", "bz")),
)
_MIN_SENSORS, _MIN_EPOCHS = 3, 6
_METRES_PER_DEGREE = 111e3
_MIN_SPACING = 1e-3  # m: no sensors are this close, but 100 m is so many degrees
_MAX_ROUNDING = 0.03  # of the spacing: the step of rounded coordinates
_MIN_FIELD_SHARE = 0.2  # of the Earth's field: readings this small have another unit, or no background


class DipoleSite(Settings):
    sensors: TableSource
    """sensor, then x, y, z or lat, lon, alt. Unit group: position.

    Optionally reference: 1 for a far sensor that sees only the background.
    """
    field: EarthField
    """The Earth's field: intensity, inclination and declination; or lat, lon and date."""


class DipoleInputs(DipoleSite):
    readings: TableSource
    """t, sensor, then b (the total field) or bx, by, bz (world axes), in nT with the background. Unit group: field.

    Or t, then a column for each sensor, such as `b3`, or three, such as `S3_x`.
    """


def read_network(site: DipoleSite, axes: int) -> SensorNetwork:
    table = read_table(site.sensors, _SENSOR_COLUMNS)
    names = _sensor_names(table)
    table.refuse(names.duplicated().to_numpy(), "sensor", "'{cell}' is listed twice; give each sensor one row")
    flags = np.nan_to_num(table.array("reference")) if table.has("reference") else np.zeros(len(table))
    table.refuse(~np.isin(flags, (0, 1)), "reference", "{cell} is neither 0 nor 1; mark reference sensors with 1")
    reference, origin = flags == 1, None
    if is_geodetic(table):
        geodetic = geodetic_places(table)
        origin = Origin(*geodetic[reference.argmin()].tolist())
        position = origin.to_world(geodetic)
    else:
        position = table.array("x", "y", "z")
    if len(np.unique(position[~reference], axis=0)) < _MIN_SENSORS:
        raise InputError("a target needs sensors at three places or more, besides the references; add some", table.path)
    network = SensorNetwork(tuple(names), position, reference, site.field.vector(), axes, origin)
    _check_survey(table, network)
    return network


def _check_survey(table: Table, network: SensorNetwork) -> None:
    """Degrees that are taken for metres, or that have been rounded, move every sensor."""
    if network.origin is None:
        x, y, _ = np.abs(network.array.mean(axis=0))
        if network.length < _MIN_SPACING and min(x, y) > 1 and max(x, y) <= 180:
            progress.warn(
                f"{table.path.name}: the sensors are {network.length:.2g} m apart; if x and y are degrees, name them "
                "with `columns: {lon: x, lat: y, alt: z}`"
            )
        return
    angles = table.array("lat", "lon")
    digits = next((count for count in range(9) if np.abs(angles - angles.round(count)).max() < 1e-11), 9)
    if (step := _METRES_PER_DEGREE * 10.0**-digits) > _MAX_ROUNDING * network.length:
        progress.warn(
            f"{table.path.name}: the {digits} decimals of lat and lon place a sensor to {step:.2g} m only; give more"
        )


def read_recording(inputs: DipoleInputs) -> DipoleRecording:
    network = read_network(inputs, 1)
    table = read_long_or_wide(inputs.readings, _READING_COLUMNS, "sensor", network.names)
    columns = ("bx", "by", "bz") if table.has("bx", "by", "bz") else ("b",)
    if not table.has(*columns):
        raise InputError(
            "the field is missing; it needs b, or bx, by, bz; name it with `columns: {b: ...}`", table.path
        )
    network = replace(network, axes=len(columns))
    table = table.where(table.filled(*columns), "without a reading").in_time_order()
    sensor = places_among(network.names, _sensor_names(table), table)
    table.refuse(sensor < 0, "sensor", "'{cell}' is not among the sensors; add it to their table, or remove its rows")
    twice = table.frame.assign(sensor=sensor).duplicated(["t", "sensor"]).to_numpy()
    table.refuse(twice, "sensor", "'{cell}' has two different readings at this time; keep one, or give `t` more digits")
    counts = np.bincount(sensor, minlength=len(network.names))
    if np.sum((counts >= _MIN_EPOCHS) & ~network.reference) < _MIN_SENSORS:
        raise InputError(f"fewer than three sensors have {_MIN_EPOCHS} readings; give a longer recording", table.path)
    values = table.array(*columns).reshape(len(table), -1)
    if fault := too_weak(values, network):
        raise InputError(f"{fault}; state their unit with `units: {{field: uT}}`, or add the background", table.path)
    if silent := [name for number, name in enumerate(network.names) if number not in sensor]:
        progress.warn(f"{table.path.name}: no readings from sensor {', '.join(silent)}")
    return DipoleRecording.gather(network, table.array("t"), sensor, values)


def too_weak(values: Array, network: SensorNetwork) -> str | None:
    """Why rows of readings cannot be nT with the background, if so."""
    usual, earth = np.median(np.linalg.norm(values, axis=1)), np.linalg.norm(network.earth)
    fault = f"the readings are about {usual:.4g} nT in a field of {earth:.0f} nT"
    return fault if usual < _MIN_FIELD_SHARE * earth else None


def _sensor_names(table: Table) -> pd.Series:
    """A spreadsheet or Parquet may have turned sensor 3 into 3.0."""
    return table.frame["sensor"].str.replace(r"^(\d+)\.0+$", r"\1", regex=True)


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

"""The barometer and the wheels' speed: sensors that a log may have beside its IMU, and can do without."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from estimation import progress
from estimation.dead_reckoning.records import Series
from scenarios.errors import InputError
from scenarios.readers.clocks import seconds
from scenarios.readers.table import Column, Table
from scenarios.readers.units import PRESSURE_UNITS

PRESSURE = Column(
    "pressure",
    "hPa",
    required=False,
    blanks=True,
    aliases=("atmospheric pressure", "air pressure", "barometer", "baro"),
)
SPEED = Column("speed", "m/s", required=False, blanks=True, aliases=("wheel speed", "vehicle speed", "obd speed"))
WHEEL_SPEED = "wheel_speed"  # its name in a stream, where `speed` is a receiver's

_AIR = (500.0, 1100.0)  # hPa: from the highest roads to the deepest
_GUESSES = ("Pa", "kPa", "bar", "inHg", "psi")  # mmHg passes for hPa on a mountain


@contextmanager
def optional(what: str, path: Path) -> Iterator[None]:
    """A fault inside costs the log this part alone."""
    try:
        yield
    except InputError as error:
        place = [error.file.name] if isinstance(error.file, Path) and error.file != path else []
        place += [f"line {error.line}"] if error.line else []
        progress.warn(f"{path.name}: read without its {what}: {': '.join([*place, error.message])}")


def pressure_from(table: Table) -> Series | None:
    """In hPa. Loggers write zero until the barometer has a reading."""
    value = table.array(PRESSURE.name)
    if not len(read := value[np.isfinite(value) & (value != 0)]):
        return None
    if not _AIR[0] < (usual := np.median(read)) < _AIR[1]:
        unit = next((unit for unit in _GUESSES if _AIR[0] < usual * PRESSURE_UNITS[unit] < _AIR[1]), None)
        remedy = f"set `units: {{pressure: {unit}}}`" if unit else "give the absolute pressure, and its unit in `units`"
        raise InputError(f"the pressure is not the air's, {_AIR[0]:g} to {_AIR[1]:g} hPa; {remedy}", table.path)
    possible = ~((value <= _AIR[0]) | (value >= _AIR[1]))
    return _series(table.where(possible, "of pressure that is not the air's"), PRESSURE.name)


def speed_from(table: Table) -> Series | None:
    return _series(table, WHEEL_SPEED)


def _series(table: Table, name: str) -> Series | None:
    """The readings, one for each time."""
    filled = table.filled(name)
    t, first = np.unique(table.frame["t"].to_numpy()[filled], return_index=True)
    value = table.array(name)[filled][first]
    if not len(t):
        return None
    if np.ptp(value) == 0:
        raise InputError("the reading never changes; check the sensor, or leave its column blank", table.path)
    return Series(seconds(t), value)

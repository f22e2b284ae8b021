"""The drives of the magnetic tasks. One that cannot be read is set aside, and the others go on."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime
from functools import lru_cache
from pathlib import Path

import numpy as np
from pydantic import Field

from estimation import progress
from estimation.geodesy import Origin
from estimation.magnetic_map.records.fleet import Fleet, PhoneLog
from estimation.parallel import Lost
from factors.core.geometry import Array
from factors.core.settings import Settings
from scenarios.errors import InputError
from scenarios.files.paths import InputPath, InputPaths
from scenarios.readers.columns import DateFormat, Unit
from scenarios.readers.earth_field import EarthField
from scenarios.readers.logs import Log, read_indoor_log
from scenarios.readers.map_file import read_site
from scenarios.readers.table import TableSource
from scenarios.tasks.magnetic_map.known import KnownSource, read_known
from scenarios.tasks.magnetic_map.packing import PackedImu
from scenarios.workers import forking

_MODEL_SPAN = (1.27e9, 1.89e9)  # Unix time, 2010 to 2029: declination changes by about a degree in ten years
_UNDATED = 2025  # the year of a log on its own clock
_OPTIONAL_PARTS = {"pressure": "pressure", "speed": "speed", "lat": "origin", "lon": "origin", "alt": "origin"}
_NAMED_LOGS = 3  # a warning that more logs share is given once


class Place(Settings):
    """Where a car park is, to within some kilometres."""

    lat: float = Field(ge=-90, le=90)
    """Degrees north."""
    lon: float = Field(ge=-180, le=360)
    """Degrees east."""


class DrivesInputs(Settings):
    drives: InputPaths
    """A glob or a list. Each is one drive, named by its stem: a phone's export, or an IMU table with mx, my, mz and
    optionally pressure, speed, lat, lon, alt."""
    columns: dict[str, str | int] = Field(default_factory=dict)
    """The files' names for the columns that they name differently, or their places from 1."""
    units: dict[str, Unit] = Field(default_factory=dict)
    """The files' units, for a column or for the groups accel, gyro and mag."""
    date_format: DateFormat = None
    """`day-first`, `month-first`, `year-first` or a pattern like `%d.%m.%Y %H:%M`, if the dates leave it open."""
    place: Place | None = None
    """Where the logs that hold no fix were recorded. It gives them the Earth's field, and so true north."""


class MapInputs(DrivesInputs):
    map: InputPath | None = None
    """A stored map to add the drives to. Its frame, its floors' numbers and its drives stay as they are."""
    known: KnownSource | None = None
    """Positions of some drives at stated times. They put the map in their frame, and hold it there."""


class LocateInputs(DrivesInputs):
    map: InputPath
    """The map.npz of a `magnetic-map` run."""


@dataclass(frozen=True, kw_only=True)
class ReadFleet(Fleet):
    """`unreadable` has the reason for each drive that could not be read."""

    unreadable: Mapping[str, str]


def read_fleet(inputs: MapInputs | LocateInputs) -> ReadFleet:
    site, names = None if inputs.map is None else read_site(inputs.map), _names(inputs.drives)
    read = dict(zip(names, _read_all(inputs), strict=True))
    logs = {name: log for name, log in read.items() if isinstance(log, Log)}
    if not logs:
        raise next(error for error in read.values() if isinstance(error, InputError))
    unreadable = {name: str(error) for name, error in read.items() if isinstance(error, InputError)}
    _warn_of_unused_units(inputs, list(logs.values()))
    recordings = [_recording(name, log, inputs.place) for name, log in logs.items()]
    if not isinstance(inputs, MapInputs) or inputs.known is None:
        return ReadFleet(recordings, site, unreadable=unreadable)
    known, geodetic = read_known(inputs.known, recordings)
    earth_field = _earth_field(Origin.amid(known.position), recordings[0].imu.t[0]) if geodetic else None
    return ReadFleet(recordings, site, known, earth_field, unreadable=unreadable)


def _read_all(inputs: DrivesInputs) -> list[Log | InputError]:
    """On this machine's cores: a cluster's workers may not see the files."""

    def read_with_warnings(path: Path) -> tuple[Log | InputError, list[str], dict[str, list[str]]]:
        with progress.watching(progress.Watcher()) as reading:
            return _read(inputs, path), reading.warnings, reading.unused

    logs, warnings = list[Log | InputError](), list[str]()
    for path, outcome in zip(inputs.drives, forking.spread(read_with_warnings, inputs.drives), strict=True):
        log, warned, unused = (InputError(outcome.reason, path), [], {}) if isinstance(outcome, Lost) else outcome
        logs.append(log)
        warnings += warned
        for table, columns in unused.items():
            progress.left_unused(table, columns)
    _warn_once(dict.fromkeys(warnings))
    return logs


def _warn_once(warnings: Iterable[str]) -> None:
    """Each is `file: text`."""
    files = defaultdict(list)
    for warning in warnings:
        file, _, text = warning.partition(": ")
        files[text].append(file)
    for text, names in files.items():
        for name in names if len(names) <= _NAMED_LOGS else [f"{names[0]} and {len(names) - 1} more logs"]:
            progress.warn(f"{name}: {text}" if text else name)


def _warn_of_unused_units(inputs: DrivesInputs, logs: Sequence[Log]) -> None:
    for key in inputs.units:
        if (part := _OPTIONAL_PARTS.get(key)) and all(getattr(log, part) is None for log in logs):
            progress.warn(f"`units` has '{key}', but no log has any that can be used; name its column in `columns`")


def _recording(name: str, log: Log, place: Place | None) -> PhoneLog:
    assert log.imu is not None
    origin = log.origin or (Origin(place.lat, place.lon, 0.0) if place else None)
    earth_field = None if origin is None else _earth_field(origin, log.imu.t[0])
    return PhoneLog(name, log.imu, log.fixes, origin, earth_field, log.pressure, log.speed)


def _names(paths: Sequence[Path]) -> list[str]:
    named: dict[str, Path] = {}
    for path in paths:
        name = path.name if path.is_dir() else Path(path.name.removesuffix(".gz")).stem
        if name in named:
            raise InputError(f"this and {named[name]} would both be the drive '{name}'; rename one", path)
        named[name] = path
    return list(named)


def _read(inputs: DrivesInputs, path: Path) -> Log | InputError:
    keys = inputs.model_dump(include={"columns", "units", "date_format"})
    source = TableSource.model_validate({"path": path, **keys})
    try:
        log = read_indoor_log(source)
    except InputError as error:
        return error
    if log.imu is None or log.imu.magnetic is None:
        return InputError("it lacks an accelerometer, a gyroscope or a magnetometer (mx, my, mz); log all three", path)
    return replace(log, imu=PackedImu.of(log.imu)) if isinstance(inputs, MapInputs) else log


def _earth_field(origin: Origin, t: float) -> Array:
    """In µT. A tenth of a degree or half a year changes it by some 0.05 µT, so a city's logs share a few values."""
    year = datetime.fromtimestamp(np.clip(t, *_MODEL_SPAN), UTC).year if t > 1e9 else _UNDATED
    return _model_field(round(origin.lat, 1), round(origin.lon % 360, 1), year) / 1000


@lru_cache(maxsize=4096)
def _model_field(lat: float, lon: float, year: int) -> Array:
    return EarthField(lat=lat, lon=lon, date=date(year, 7, 1)).vector()

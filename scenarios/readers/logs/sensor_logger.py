"""Sensor Logger: a folder or zip of one CSV file per sensor, or one JSON file."""

import json
import math
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import pandas as pd
from scipy.spatial.transform import Rotation

from estimation import progress
from factors.core.geometry import STANDARD_GRAVITY
from scenarios.errors import InputError
from scenarios.readers.aiding import PRESSURE, optional
from scenarios.readers.headers import key
from scenarios.readers.imu import ACCEL, GYRO, MAGNETIC, QUATERNION
from scenarios.readers.logs.bundle import Member
from scenarios.readers.logs.merge import resampled
from scenarios.readers.logs.recording import (
    UNIX,
    DeviceLog,
    Purpose,
    changed,
    fix_columns,
    phone_fixes,
    stream,
    time_column,
)
from scenarios.readers.table import Column, Table, raw_table

SIGN = r"(?i)\bseconds[_ ]elapsed\b"
JSON_SIGN = r'(?s)^\s*\[\s*\{.*"sensor"\s*:'

_FIXES = fix_columns(
    lat="latitude",
    lon="longitude",
    alt="altitude",
    alt_msl="altitudeAboveMeanSeaLevel",
    sigma_h="horizontalAccuracy",
    sigma_v="verticalAccuracy",
    speed="speed",
    bearing="bearing",
)
_VECTORS = {
    "TotalAcceleration": ACCEL,
    "Accelerometer": ACCEL,
    "Gravity": ACCEL,
    "AccelerometerUncalibrated": ACCEL,
    "Gyroscope": GYRO,
    "GyroscopeUncalibrated": GYRO,
    "Magnetometer": MAGNETIC,
    "MagnetometerUncalibrated": MAGNETIC,
    "Orientation": QUATERNION,
    "GameOrientation": QUATERNION,
}
_NAMES = {name.casefold(): name for name in (*_VECTORS, "Location", "Barometer", "Metadata")}
_RAW_ROWS, _RAW_SPAN = 0.4, 0.9  # the least shares of the calibrated field's rows and time that the raw one needs
_WANTED = ("time", "seconds_elapsed", "x", "y", "z", "latitude", "platform", "version")


def may_hold(member: Member) -> bool:
    return member.name.casefold() in _NAMES


def read(members: Sequence[Member], path: Path, only: Purpose = None) -> DeviceLog:
    if len(folders := sorted({member.path.parent.name for member in filter(may_hold, members)})) > 1:
        raise InputError(f"holds several recordings ({', '.join(folders[:5])}); name one", path)

    def load(member: Member) -> Table:
        return raw_table(member.read(), member.path, _WANTED)

    sensors = {_NAMES.get(member.name.casefold(), member.name): partial(load, member) for member in members}
    if len(members) == 1 and not may_hold(members[0]):
        if "latitude" not in map(key, load(members[0]).frame):
            raise InputError("this is one file of a Sensor Logger export; name its folder or its zip", path)
        sensors = {"Location": sensors[members[0].name]}
    return _recording(sensors, path, only)


def read_json(text: str, path: Path, only: Purpose = None) -> DeviceLog:
    rows: dict[Any, list[dict[str, Any]]] = defaultdict(list)
    records = _records(text, path)
    for record in records:
        if isinstance(record, dict) and isinstance(name := record.get("sensor"), str) and name.strip():
            rows[_sensor(name)].append(record)
    if nameless := len(records) - sum(map(len, rows.values())):
        progress.warn(f"{path.name}: dropped {nameless} of {len(records)} records that name no sensor")

    def load(name: str) -> Table:
        frame = pd.DataFrame(rows[name], index=range(1, len(rows[name]) + 1), dtype=object)
        return Table(path / name, frame.astype("string"), binary=True)

    return _recording({name: partial(load, name) for name in rows}, path, only)


@lru_cache
def _sensor(name: str) -> str:
    """The app's own spelling of a sensor's name, if it is one that is read."""
    return _NAMES.get("".join(filter(str.isalnum, unicodedata.normalize("NFKC", name))).casefold(), name)


def _records(text: str, path: Path) -> list[object]:
    parse = partial(json.loads, parse_float=str, parse_int=str)  # numbers keep all their digits
    try:
        try:
            return parse(text)
        except json.JSONDecodeError:
            if text.rstrip().endswith("]"):
                raise
            progress.warn(f"{path.name}: the file is cut short, and was read as far as it goes")
            return parse(text[: text.rfind("}") + 1] + "]")
    except json.JSONDecodeError as error:
        raise InputError(f"not valid JSON ({error.msg}); export it again", path, error.lineno) from None
    except RecursionError:
        raise InputError("the JSON is nested far deeper than a log is; export it again", path) from None


def _recording(sensors: Mapping[str, Callable[[], Table]], path: Path, only: Purpose) -> DeviceLog:
    used = {"Metadata"}

    def first(*names: str) -> dict[str, Table]:
        """The first of these sensors that has rows."""
        for name in names:
            if name in sensors and len(raw := sensors[name]()):
                used.add(name)
                axes = _VECTORS.get(name, ())
                columns = [Column(axis, blanks=True, aliases=(axis[-1],)) for axis in axes] or _FIXES
                columns = [replace(PRESSURE, required=True)] if name == "Barometer" else columns
                return {name: stream(raw, time_column("time"), columns, {"t": "ns"})}
        return {}

    streams = _acceleration(first, partial(_is_apple, sensors, path))
    streams |= first("Gyroscope", "GyroscopeUncalibrated")
    magnetometer = first("Magnetometer", "MagnetometerUncalibrated")
    if only == "indoor":
        with optional("uncalibrated magnetometer", path):
            magnetometer = _steadier(magnetometer, first("MagnetometerUncalibrated"))
    if only != "fixes":
        with optional("pressure", path):
            streams |= first("Barometer")
    streams |= magnetometer
    for name, table in first("Orientation", "GameOrientation").items():
        streams[name] = _from_north_west_up(table) if "Metadata" in sensors and _is_apple(sensors, path) else table
    with optional("fixes", path) if only == "indoor" else nullcontext():
        streams |= {name: phone_fixes(table) for name, table in first("Location").items()}
    return DeviceLog(path, "Sensor Logger", UNIX, streams, sorted(set(sensors) - used))


def _steadier(calibrated: dict[str, Table], raw: dict[str, Table]) -> dict[str, Table]:
    """The calibrated field steps whenever the phone recalibrates. The raw one, less the typical bias, does not."""
    if not raw or "Magnetometer" not in calibrated:
        return calibrated
    (name, table), usual = raw.popitem(), calibrated["Magnetometer"]
    field = table.array(*MAGNETIC)
    bias = pd.DataFrame(field - resampled(usual, MAGNETIC, table.frame["t"].to_numpy())).median().fillna(0).to_numpy()
    own, wanted = (one.frame["t"].max() - one.frame["t"].min() for one in (table, usual))
    if len(table) < _RAW_ROWS * len(usual) or own < _RAW_SPAN * wanted:
        raise InputError("it has far fewer readings than the calibrated one; record both at one rate", table.path)
    return {name: changed(table, **dict(zip(MAGNETIC, (field - bias).T, strict=True)))}


def _acceleration(first: Callable[..., dict[str, Table]], is_apple: Callable[[], bool]) -> dict[str, Table]:
    """Specific force. The app's `Accelerometer` lacks gravity; iOS has the opposite sign, and its raw values in g."""
    if total := first("TotalAcceleration"):  # only Android has it
        return total
    if (gravity := first("Gravity")) and (linear := first("Accelerometer")):
        name, table, scale = "Accelerometer + Gravity", linear["Accelerometer"], -1.0
        force = table.array(*ACCEL) + resampled(gravity["Gravity"], ACCEL, table.frame["t"].to_numpy())
    elif raw := first("AccelerometerUncalibrated"):
        (name, table), scale = raw.popitem(), -STANDARD_GRAVITY
        force = table.array(*ACCEL)
    else:
        return {}
    return {name: changed(table, **dict(zip(ACCEL, force.T * (scale if is_apple() else 1), strict=True)))}


def _is_apple(sensors: Mapping[str, Callable[[], Table]], path: Path) -> bool:
    """Whether the values follow iOS, as they do there unless the app was told to standardise them."""
    frame = sensors["Metadata"]().frame if "Metadata" in sensors else pd.DataFrame()
    facts = {key(name): str(value).casefold() for _, row in frame.head(1).iterrows() for name, value in row.items()}
    if facts.get("platform") not in ("ios", "android"):
        raise InputError("the sign of the acceleration differs on iOS and Android; add the export's Metadata", path)
    return facts["platform"] == "ios" and facts.get("standardisation") != "true"


def _from_north_west_up(table: Table) -> Table:
    """iOS refers attitudes to a world whose x axis points north."""
    quaternion = table.array(*QUATERNION).copy()
    valid = (quaternion**2).sum(axis=1) > 0.5
    if valid.any():
        quaternion[valid] = (Rotation.from_euler("z", math.pi / 2) * Rotation.from_quat(quaternion[valid])).as_quat()
    return changed(table, **dict(zip(QUATERNION, quaternion.T, strict=True)))

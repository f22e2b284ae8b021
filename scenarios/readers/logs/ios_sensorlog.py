"""SensorLog, the iOS app: one table, in which each sensor has its own time stamp. Newer headers add the units."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from estimation import progress
from factors.core.geometry import STANDARD_GRAVITY
from scenarios.readers import clocks
from scenarios.readers.aiding import PRESSURE, optional
from scenarios.readers.clocks import SECOND
from scenarios.readers.headers import name_and_unit, squeezed
from scenarios.readers.heights import SEA_LEVEL
from scenarios.readers.imu import ACCEL, GYRO, MAGNETIC
from scenarios.readers.logs.recording import UNIX, DeviceLog, Purpose, changed, phone_fixes, stream, time_column
from scenarios.readers.table import Column, Table, raw_table

SIGN = r"(?i)(?:accelerometer|gyro|motion|location)[_ ]?Timestamp[_ ]?since[_ ]?(?:Reboot|1970)"

_FIXES = {
    "lat": "locationLatitude",
    "lon": "locationLongitude",
    SEA_LEVEL: "locationAltitude",  # Core Location's `altitude`
    "sigma_h": "locationHorizontalAccuracy",
    "sigma_v": "locationVerticalAccuracy",
    "speed": "locationSpeed",
    "bearing": "locationCourse",
}
# Per stream, the raw sensor first: its time stamp's prefix, and those of the vectors that add up to it.
_VECTORS = {
    ACCEL: (("accelerometer", "accelerometerAcceleration"), ("motion", "motionUserAcceleration", "motionGravity")),
    GYRO: (("gyro", "gyroRotation"), ("motion", "motionRotationRate")),
    MAGNETIC: (("magnetometer", "magnetometer"), ("motion", "motionMagneticField")),
}
_LOGGED, _FIXED = "loggingTime", "locationTimestamp_since1970"
_ZONE = 900 * SECOND  # every time zone is a multiple of this from UTC


def read(text: str, path: Path, only: Purpose = None) -> DeviceLog:
    raw = raw_table(text.encode(), path, (_LOGGED, _FIXED, "accelerometerAccelerationX", "gyroRotationX"))
    raw = replace(raw, frame=raw.frame.set_axis([squeezed(name_and_unit(one)[0]) for one in raw.frame], axis=1))
    if len(raw) and (worded := raw.frame.iloc[:, 0].astype("string").str.match(r"\D", na=False)).mean() < 0.5:
        raw = raw.where(~worded.to_numpy(bool), "that start with a word")  # such as a spreadsheet's totals
    fixes = None
    with optional("fixes", path) if only == "indoor" else nullcontext():
        fixes = _readings(raw, _FIXED, _FIXES, required=("lat", "lon"))
    sensors = {} if only == "fixes" else _sensors(raw)
    boot = _boot_time(raw, next(iter(sensors.values())), fixes) if sensors else 0
    streams = {name: changed(table, t=table.frame["t"] + (boot or 0)) for name, table in sensors.items()}
    if fixes is not None:
        streams["location"] = phone_fixes(fixes)
    return DeviceLog(path, "SensorLog", "time since boot" if boot is None else UNIX, streams)


def _sensors(raw: Table) -> dict[str, Table]:
    """On the clock that runs from boot. iOS gives acceleration in g, with the sign of gravity and not of the force."""
    sensors = {}
    for axes, choices in _VECTORS.items():
        for clock, *terms in choices:
            names = {term + axis: term + axis[-1] for term in terms for axis in axes}
            columns = {f"_{number}": header for number, header in enumerate(names.values())}
            if (table := _readings(raw, f"{clock}Timestamp_sinceReboot", columns, list(columns))) is not None:
                values = table.array(*columns).reshape(len(table), -1, 3).sum(axis=1)
                values = values * (-STANDARD_GRAVITY if axes == ACCEL else 1)
                table = replace(table, frame=table.frame[["t"]])
                sensors[" + ".join(terms)] = changed(table, **dict(zip(axes, values.T, strict=True)))
                break
    with optional("pressure", raw.path):
        columns = {PRESSURE.name: "altimeterPressure"}
        if (table := _readings(raw, "altimeterTimestamp_sinceReboot", columns, list(columns))) is not None:
            sensors["altimeter"] = changed(table, pressure=10 * table.frame[PRESSURE.name])  # from kPa
    return sensors


def _readings(raw: Table, stamp: str, headers: dict[str, str], required: Sequence[str]) -> Table | None:
    """One row for each new reading. Between them the app repeats the last, or leaves its cells blank."""
    needed = [squeezed(name) for name in (stamp, *map(headers.__getitem__, required))]
    if not set(needed) <= set(raw.frame.columns):
        return None
    frame = raw.frame[raw.frame[needed].notna().all(axis=1)]
    frame = frame[~frame[needed].duplicated()]
    frame = frame[~frame[needed[:1]].iloc[:, 0].astype("string").str.fullmatch(r"(?i)[0.,]+|null|nan").to_numpy(bool)]
    if frame.empty:
        return None
    columns = [Column(name, required=False, blanks=True, aliases=(header,)) for name, header in headers.items()]
    table = stream(replace(raw, frame=frame), time_column(stamp), columns, {})
    return replace(table, frame=table.frame.drop_duplicates("t"))


def _boot_time(raw: Table, sensor: Table, fixes: Table | None) -> int | None:
    """In Unix time. A row is logged just after its readings are taken, by a clock whose zone the fixes show."""
    logged = _logging_times(raw)
    rows = logged.index.intersection(sensor.frame.index)
    fixed = pd.Series(dtype=np.int64) if fixes is None else fixes.frame["t"]
    if len(rows) > len(sensor) / 2:
        boot = int((logged[rows] - sensor.frame["t"][rows]).quantile(0.05, "lower"))
        if len(both := logged.index.intersection(fixed.index)):
            boot -= round((logged[both] - fixed[both]).quantile(0.25, "lower") / _ZONE) * _ZONE
        return boot
    if not len(fixed):
        return None
    since_boot = sensor.frame["t"].sort_index().reindex(fixed.index, method="nearest")
    effect = "the sensors are timed by when the fixes appear, and may be a second early"
    progress.warn(f"{raw.path.name}: `loggingTime` is missing or has lost its digits, so {effect}")
    return int((fixed - since_boot).quantile(0.9, "higher"))


def _logging_times(raw: Table) -> pd.Series:
    """Of the rows whose date still has its fraction of a second."""
    if squeezed(_LOGGED) not in raw.frame:
        return pd.Series(dtype=np.int64)
    cells = raw.frame[[squeezed(_LOGGED)]].iloc[:, 0].astype("string")
    cells = cells[cells.str.contains(r":\d\d[.,]\d", na=False)]
    t, good = clocks.from_dates(pa.array(cells.tolist(), pa.large_string()))
    return pd.Series(t[good], cells.index[good])

"""Android's GnssLogger, versions 2 and 3: one text file in which each row starts with its kind."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.compute as pc
from scipy.spatial.transform import Rotation

from estimation import progress
from scenarios.errors import InputError
from scenarios.readers.aiding import PRESSURE, optional
from scenarios.readers.clocks import SECOND
from scenarios.readers.delimited import Lines, cut
from scenarios.readers.imu import ACCEL, GYRO, MAGNETIC, QUATERNION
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
from scenarios.readers.table import Column, Table

SIGN = r'(?im)^"?# ?(?:Fix"?[,;\t] ?"?Provider|(?:Raw|(?:Uncal)?Accel)"?[,;\t] ?"?(?:utcTime|ElapsedRealtime)Millis)'

SENSORS = {"Accel": ACCEL, "Gyro": GYRO, "Mag": MAGNETIC}
_FIX_HEADER = "Fix,Provider,Latitude,Longitude,Altitude,Speed,Accuracy,Bearing,UnixTimeMillis"
_FIXES = fix_columns(
    lat="LatitudeDegrees|Latitude",
    lon="LongitudeDegrees|Longitude",
    alt="AltitudeMeters|Altitude",
    sigma_h="AccuracyMeters|Accuracy",
    sigma_v="VerticalAccuracyMeters",
    speed="SpeedMps|Speed",
    bearing="BearingDegrees|Bearing",
)
# Best first: the fused provider has already filtered the satellites' fixes, with the same IMU.
_PROVIDERS = (("gps",), ("flp", "fused"), ("nlp", "network"))


def read(text: str, path: Path, only: Purpose = None) -> DeviceLog:
    if not (first := re.search(r'(?m)^"?(?:Raw|Fix|Status|(?:Uncal)?(?:Accel|Gyro|Mag))"?([,;\t])', text)):
        raise InputError("this GnssLogger file has no records; log its sensors and its location", path)
    separator = first[1]
    lines = Lines.of(text)
    kinds = pc.extract_regex(lines.text, r'^\s*"?(?P<kind>[A-Za-z]{1,20})"?[,;\t]').field("kind")
    kinds = pd.Series(pd.arrays.ArrowExtensionArray(kinds))
    present = [kind for kind in kinds.dropna().unique() if kind]

    def rows(kind: str) -> Table:
        chosen = (kinds == kind).to_numpy(bool, na_value=False)
        return Table(path, cut(lines[chosen], separator, (), path, damaged=True))

    streams = {}
    for sensor, axes in SENSORS.items():
        if kind := next((kind for kind in (f"Uncal{sensor}", sensor) if kind in present), None):
            streams[kind] = _sensor(rows(kind), axes, biased=kind != sensor)
    if "OrientationDeg" in present:
        streams["OrientationDeg"] = _orientation(rows("OrientationDeg"))
    if only != "fixes" and "Pressure" in present:
        with optional("pressure", path):
            streams["Pressure"] = _sensor(rows("Pressure"), (PRESSURE.name,), biased=False)
    boot = next((boot_time(table.frame["utc"], table.frame["t"]) for table in streams.values()), 0)
    if "Fix" in present:
        header = re.search(r'(?im)^"?# ?(Fix"?[,;\t].*)', text)
        names = re.split(r"\s*[,;\t]\s*", header[1].replace('"', "").strip()) if header else _FIX_HEADER.split(",")
        fixes, boot = _fixes(rows("Fix"), names, boot)
    streams = {
        kind: replace(table, frame=table.frame.drop(columns="utc").assign(t=table.frame["t"] + boot))
        for kind, table in streams.items()
    }
    if "Fix" in present:
        streams["Fix"] = fixes
    return DeviceLog(path, "GnssLogger", UNIX, streams, sorted(set(present) - set(streams)))


def _named(raw: Table, names: list[str]) -> Table:
    count = min(len(names), raw.frame.shape[1])
    return replace(raw, frame=raw.frame.iloc[:, :count].set_axis(names[:count], axis=1))


def _sensor(raw: Table, axes: tuple[str, ...], *, biased: bool) -> Table:
    """On the clock that runs from boot, which never jumps. Every version has these columns in this order."""
    biases = [f"{axis}_bias" for axis in axes] if biased and raw.frame.shape[1] >= 9 else []
    columns = [Column("utc", "s", exact=True), *(Column(name, blanks=name in biases) for name in (*axes, *biases))]
    table = stream(_named(raw, ["kind", "utc", "t", *axes, *biases]), time_column(), columns, {"t": "ns", "utc": "ms"})
    return less_typical_bias(table, axes)


def less_typical_bias(table: Table, axes: tuple[str, ...]) -> Table:
    """The phone's estimate of the bias jumps whenever it recalibrates, so only its typical value is taken off."""
    biases = {axis: f"{axis}_bias" for axis in axes if f"{axis}_bias" in table.frame}
    typical = table.frame[list(biases.values())].median().fillna(0)
    table = changed(table, **{axis: table.frame[axis] - typical[bias] for axis, bias in biases.items()})
    return replace(table, frame=table.frame.drop(columns=list(biases.values())))


def _orientation(raw: Table) -> Table:
    """From the angles of Android's `getOrientation`."""
    table = _sensor(raw, ("yaw", "roll", "pitch"), biased=False)
    angles = table.array("yaw", "pitch", "roll") * [-1, -1, 1]
    quaternion = Rotation.from_euler("ZXY", angles, degrees=True).as_quat()
    return changed(replace(table, frame=table.frame[["t", "utc"]]), **dict(zip(QUATERNION, quaternion.T, strict=True)))


def boot_time(unix: pd.Series, since_boot: pd.Series) -> int:
    return int(np.sort(unix.to_numpy() - since_boot.to_numpy())[len(unix) // 2])


def _fixes(raw: Table, names: list[str], boot: int) -> tuple[Table, int]:
    """One provider's fixes, and the time of boot on their clock: the phone's own may be seconds off."""
    raw = _named(raw, names)
    provider = raw.frame.iloc[:, min(1, raw.frame.shape[1] - 1)].astype("string").str.casefold()
    choices = [provider.isin(spellings).to_numpy(bool) for spellings in _PROVIDERS]
    most = max(choice.sum() for choice in choices)
    if chosen := [choice for choice in choices if choice.sum() >= max(most / 10, 1)]:
        raw = raw.where(chosen[0], f"of fixes from providers other than {provider[chosen[0]].iloc[0].upper()}")
    stamp = Column("elapsedRealtimeNanos", required=False, blanks=True)
    table = stream(raw, time_column("UnixTimeMillis", "(UTC)TimeInMs"), [*_FIXES, stamp], {"t": "ms"})
    if stamp.name in table.frame:
        tied = table.frame[table.frame[stamp.name].between(1, 1e17)]
        by_fixes = boot_time(tied["t"], tied[stamp.name].astype(np.int64)) if len(tied) else boot
        if boot and abs(by_fixes - boot) > SECOND:
            progress.warn(
                f"{raw.path.name}: the phone's clock is {(boot - by_fixes) / SECOND:+.1f} s off, and was reset"
            )
        boot = by_fixes
    return phone_fixes(table), boot

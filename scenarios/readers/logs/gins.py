"""The files of KF-GINS and OB_GINS, which have no header and are timed in GPS seconds of the week.

IMU         t, Δθ (rad) and Δv (m/s) about and along forward, right and down; as text, or as rows of 7 doubles
fixes       t, lat, lon, height, and sigmas north, east and down
solution    week, t, lat, lon, height, velocity north, east and down, roll, pitch, yaw
"""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from estimation import progress
from factors.core.geometry import STANDARD_GRAVITY, Array
from scenarios.readers import increments
from scenarios.readers.clocks import SECOND, WEEK
from scenarios.readers.delimited import read_delimited
from scenarios.readers.imu import ACCEL, GYRO
from scenarios.readers.logs.recording import OF_WEEK, DeviceLog, changed, stream, time_column
from scenarios.readers.table import Column, Table
from scenarios.readers.timing import unrolled

_IMU = ("t", *GYRO, *ACCEL)
_FIXES = ("t", "lat", "lon", "alt", "sigma_north", "sigma_east", "sigma_v")
_SOLUTION = ("week", "t", "lat", "lon", "alt", "north", "east")
_LAYOUTS = {7: (_IMU, _FIXES), 8: (_IMU,), 9: (_IMU,), 11: (_SOLUTION,)}  # an IMU's further columns are odometers
_SHOWN = 50  # rows that must show the layout
_FASTEST = 2e-3  # degrees a second: 220 m/s


def layout_of(head: str) -> tuple[str, ...] | None:
    """The names of the columns, if the first rows can only be those of one of the files."""
    lines = [line.replace('"', "").strip(" \t,;") for line in head.split("\n")[:-1]]
    lines = [line for line in lines if line and not line.startswith(("#", "%", "sep="))][:_SHOWN]
    spaced = [line.replace(",", ".") if re.search(r"\d[;\s]+[-\d]", line) else line for line in lines]
    try:
        return _layout(np.array([re.split(r"[\s,;]+", line) for line in spaced], dtype=float))
    except ValueError:
        return None


def _layout(rows: Array) -> tuple[str, ...] | None:
    if rows.ndim != 2 or len(rows) < 3 or not (np.abs(rows) < 1e7).all():
        return None
    for names in _LAYOUTS.get(rows.shape[1], ()):
        t = rows[:, names.index("t")]
        if not (t.min() >= 0 and t.max() < 2 * WEEK / SECOND and (step := np.abs(np.median(np.diff(t)))) > 0):
            continue
        if names is _IMU:
            force = np.median(np.linalg.norm(rows[:, 4:7], axis=1)) / step / STANDARD_GRAVITY
            # At 10 Hz, an increment looks like a reading in g.
            if step < 0.07 and 0.8 < force < 1.25 and np.median(np.abs(rows[:, 1:4])) < step:
                return names
            continue
        place = rows[:, names.index("lat") :][:, :2]
        on_earth = (np.abs(place) <= [90, 360]).all() and (np.abs(place) > 0.01).all()
        rest = (rows[:, 4:] > 0).all() if names is _FIXES else (rows[:, 0] % 1 == 0).all()
        if on_earth and rest and np.median(np.abs(np.diff(place, axis=0))) < _FASTEST * step and (place % 1).any():
            return names
    return None


def read(text: str, path: Path, names: tuple[str, ...]) -> DeviceLog:
    frame = read_delimited(text, path)
    return _recording(Table(path, frame.iloc[:, : len(names)].set_axis(names[: frame.shape[1]], axis=1)), names)


def _doubles(content: bytes) -> Array:
    return np.frombuffer(content, "<f8", len(content) // 56 * 7).reshape(-1, 7)


def is_binary(content: bytes) -> bool:
    return _layout(_doubles(content)[:_SHOWN]) is _IMU


def read_binary(content: bytes, path: Path) -> DeviceLog:
    if len(content) % 56:
        progress.warn(f"{path.name}: dropped the last row, which is cut short")
    rows = _doubles(content)
    return _recording(Table(path, pd.DataFrame(rows, range(1, len(rows) + 1), _IMU), binary=True), _IMU)


def _recording(raw: Table, names: tuple[str, ...]) -> DeviceLog:
    kind = "imu" if names is _IMU else "fixes" if names is _FIXES else "solution"
    progress.warn(f"{raw.path.name}: it has no header, and was read as KF-GINS lays out its {kind}: {', '.join(names)}")
    table = stream(raw, time_column(), [Column(name) for name in names if name != "t"], {})
    table = changed(table, t=unrolled(table.frame["t"].to_numpy(), table))
    if names is _IMU:
        table = increments.as_rates(table, _IMU[1:])
    elif names is _FIXES:
        sigma_h, sigma_v = np.sqrt(np.mean(table.array(*_FIXES[4:6]) ** 2, axis=1)), table.frame["sigma_v"]
        table = changed(table, sigma_h=np.where(sigma_h > 0, sigma_h, np.nan), sigma_v=sigma_v.where(sigma_v > 0))
    else:
        north, east = table.array("north", "east").T
        table = changed(table, speed=np.hypot(east, north), bearing=np.degrees(np.arctan2(east, north)) % 360)
    frame = table.frame.drop(columns=["week", "north", "east", *_FIXES[4:6]], errors="ignore")
    return DeviceLog(raw.path, "KF-GINS", OF_WEEK, {kind: replace(table, frame=frame)})

"""phyphox: a folder or zip of one CSV file per sensor, timed from the start of the experiment."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from scenarios.errors import InputError
from scenarios.readers.aiding import PRESSURE, optional
from scenarios.readers.clocks import Nanoseconds
from scenarios.readers.headers import key, name_and_unit
from scenarios.readers.imu import ACCEL, GYRO, MAGNETIC
from scenarios.readers.logs.bundle import Member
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
from scenarios.readers.table import Column, Table, TableSource, raw_table, select

SIGN = r"(?im)^(?=.*\bTime \(s\))(?!.*Gyroscope x.*Acceleration x|.*Acceleration x.*Gyroscope x)" + (
    r"(?=.*(?:\bx \((?:m/s\^2|rad/s|.T)\)|Horizontal Accuracy \(m\)))"
)

_FIXES = fix_columns(
    lat="Latitude",
    lon="Longitude",
    alt="Altitude WGS84|Height WGS84",
    alt_msl="Altitude|Height",
    sigma_h="Horizontal Accuracy",
    sigma_v="Vertical Accuracy",
    speed="Speed|Velocity",
    bearing="Direction",
)
_BY_UNIT = {"m/s^2": ACCEL, "rad/s": GYRO, "µT": MAGNETIC, "μT": MAGNETIC, "uT": MAGNETIC}
_WITHOUT_GRAVITY = r"linear|without_g|gravity"


def may_hold(member: Member) -> bool:
    return ".csv" in member.path.name.casefold() and member.name.casefold() != "device"


def read(members: Sequence[Member], path: Path, only: Purpose = None) -> DeviceLog:
    streams: dict[str, Table] = {}
    unused, events = [], None
    for member in filter(may_hold, members) if len(members) > 1 else members:
        raw = raw_table(member.read(), member.path, ("time", "latitude", "event", "system time"))
        if "system_time" in map(key, raw.frame):
            events = raw
        elif only != "fixes" and (header := _barometer(raw)):
            with optional("pressure", path):
                streams[member.name] = stream(raw, time_column("time"), [replace(PRESSURE, aliases=(header,))], {})
        elif (table := _stream(raw, member.name)) is None:
            unused.append(member.name)
        elif twin := next((one for one in streams.values() if set(one.frame) == set(table.frame)), None):
            raise InputError(f"{twin.path} holds the same sensor; name a folder with one recording", table.path)
        else:
            streams[member.name] = table
    if events is None or not len(events):
        return DeviceLog(path, "phyphox", "time since the start", streams, unused)
    streams = {name: changed(table, t=_unix(table.frame["t"].to_numpy(), events)) for name, table in streams.items()}
    return DeviceLog(path, "phyphox", UNIX, streams, unused)


def _stream(raw: Table, file: str) -> Table | None:
    """A sensor is known by its unit. Acceleration without gravity shares that, and says so in its name."""
    headers = dict(map(name_and_unit, raw.frame))
    if not len(raw) or "time" not in headers:
        return None
    if "latitude" in headers:  # some versions label the vertical accuracy in degrees
        return phone_fixes(stream(raw, time_column("time"), _FIXES, {"sigma_v": "m"}))
    first = next((name for name in headers if name == "x" or name.endswith("_x")), "")
    axes = _BY_UNIT.get(headers.get(first) or "")
    if axes is None or re.search(_WITHOUT_GRAVITY, f"{key(file)} {first}"):
        return None
    return stream(raw, time_column("time"), [Column(name, aliases=(first[:-1] + name[-1],)) for name in axes], {})


def _barometer(raw: Table) -> str | None:
    """The name of the column of pressure: `Pressure` or `X`, as the experiment has it."""
    return next((name for name, unit in map(name_and_unit, raw.frame) if unit == PRESSURE.unit and len(raw)), None)


def _unix(t: Nanoseconds, events: Table) -> Nanoseconds:
    """The experiment's clock stands still during a pause; each start ties it to the system's anew."""
    times = [Column(name, "s", exact=True) for name in ("experiment time", "system time")]
    frame = select(events, TableSource(path=events.path), [Column("event", text=True), *times]).frame
    starts = frame[frame["event"].str.upper() == "START"].sort_values("system time")
    if starts.empty:
        raise InputError("there is no START event; export the experiment again, or remove this file", events.path)
    own, system = starts["experiment time"].to_numpy(), starts["system time"].to_numpy()
    return t + (system - own)[np.maximum(np.searchsorted(own, t, "right") - 1, 0)]

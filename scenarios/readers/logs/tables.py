"""Logs that are one table: plain ones, AndroSensor's and EuRoC's."""

from dataclasses import replace

import numpy as np

from scenarios.readers import increments, timing
from scenarios.readers.aiding import PRESSURE, SPEED, WHEEL_SPEED, optional
from scenarios.readers.clocks import EARLIEST_UNIX, SECOND
from scenarios.readers.columns import DATE, locate, places_of
from scenarios.readers.gnss import GNSS_COLUMNS
from scenarios.readers.headers import key, name_and_unit
from scenarios.readers.imu import ACCEL, GYRO, IMU_COLUMNS, QUATERNION, TIME
from scenarios.readers.logs.fix_checks import STATUS_COLUMNS, require_seconds, without_reckoned
from scenarios.readers.logs.indoor_table import narrowed, select_parts
from scenarios.readers.logs.recording import UNIX, DeviceLog, Purpose, fix_columns, phone_fixes, time_column
from scenarios.readers.positions import has_position
from scenarios.readers.table import Column, Table, TableSource, names_of, note_unused, raw_table, select

_INERTIAL = (*IMU_COLUMNS[1:], *(Column(name, required=False, blanks=True) for name in QUATERNION))
_GEODETIC = [column for column in GNSS_COLUMNS[1:] if column.name not in ("x", "y", "z", "speed")]
_ANDROSENSOR_TIME = "Time since start in ms"
_ANDROSENSOR_FIXES = fix_columns(
    lat="LOCATION Latitude",
    lon="LOCATION Longitude",
    alt="LOCATION Altitude",
    sigma_h="LOCATION Accuracy",
    speed="LOCATION Speed",
    bearing="LOCATION ORIENTATION",
)
# Names of time columns that also give the unit, and whether the clock is GPS time.
_TIMES = {_ANDROSENSOR_TIME: False, "UnixTimeMillis": False, "utcTimeMillis": False, "millisSinceGpsEpoch": True}
_TIMES |= {"millis": False, "tow_ms": False}
ANY_TIME = replace(time_column(*TIME.aliases, *_TIMES, *timing.OF_WEEK), clock=True)


def read(content: bytes, source: TableSource, only: Purpose) -> DeviceLog:
    raw = raw_table(content, source.path, names_of(source, [ANY_TIME, *_INERTIAL, *GNSS_COLUMNS]))
    headers = {name_and_unit(header)[0] for header in raw.frame}
    android = key(_ANDROSENSOR_TIME) in headers
    name = "AndroSensor" if android else "EuRoC" if "w_rs_s_x" in headers else "table"
    source, summed = (source, []) if only == "fixes" else increments.declared(raw, source, _INERTIAL)
    if only == "indoor":
        return _indoor(raw, source, name, summed)
    places = _ANDROSENSOR_FIXES if android else GNSS_COLUMNS[1:]
    found = locate(
        raw, source, [replace(column, required=False) for column in (ANY_TIME, *_INERTIAL, *places, PRESSURE)]
    )
    present = {column.name: str(raw.frame.columns[place]) for column, place in found.items()}
    geodetic = "lat" in present or "lon" in present
    inertial = only == "imu" or (only is None and bool({*ACCEL, *GYRO} & {*present}))
    if only is None and (geodetic or "x" in present) and not ({*ACCEL} & {*present} and {*GYRO} & {*present}):
        inertial = bool({*ACCEL, *GYRO} & {*source.columns})
    placed = only == "fixes" or (only is None and (geodetic or ("x" in present and not inertial)))
    columns = [ANY_TIME, *(_INERTIAL if inertial or not placed else ()), *(places if placed else ())]
    table = select(raw, with_named_clock(narrowed(source, columns), raw), columns, damaged=android)

    streams = {}
    if inertial:
        streams["imu"] = _part(table, _INERTIAL)
    if placed:
        fixes = _part(table, places)
        if {*ACCEL} & {*present} or android:  # the rows are the IMU's: fixes are blank or held between their own
            fixes = _new_fixes(fixes)
            if inertial:
                streams["imu"] = _without_rows_of_fixes(streams["imu"], fixes)
        streams["fixes"] = phone_fixes(fixes) if android else without_reckoned(fixes, raw)
        if table.bare_time:
            require_seconds(streams["fixes"], present["t"])
    if inertial:
        streams["imu"] = increments.as_rates(streams["imu"], summed)
    if PRESSURE.name in present and only != "fixes":
        with optional("pressure", source.path):
            own = with_named_clock(narrowed(source, [ANY_TIME, PRESSURE]), raw)
            streams["pressure"] = select(raw, own, [ANY_TIME, PRESSURE], damaged=android)
    # The columns of the part that was not asked for are known ones, and the same file may be named for it.
    known = {place for column, place in found.items() if column != DATE}
    unused = note_unused(raw, {*known, *table.used, *places_of(raw, STATUS_COLUMNS)})
    return DeviceLog(source.path, name, _clock(table), streams, unused)


def _indoor(raw: Table, source: TableSource, name: str, summed: list[str]) -> DeviceLog:
    """A plain table's `speed` is the wheels'; AndroSensor's is the receiver's."""
    android = name == "AndroSensor"
    places = _ANDROSENSOR_FIXES if android else _GEODETIC
    parts = {"fixes": places, "pressure": [PRESSURE], "speed": [] if android else [SPEED]}
    table = select_parts(raw, with_named_clock(source, raw), [ANY_TIME, *_INERTIAL], parts, damaged=android)
    streams = {"imu": _part(table, _INERTIAL)}
    if aiding := [column.name for part in parts.values() for column in part if column.name in table.frame]:
        own_row = table.frame[[*ACCEL, *GYRO]].isna().all(axis=1) & table.frame[aiding].notna().any(axis=1)
        streams["imu"] = replace(table, frame=streams["imu"].frame[~own_row])
    streams["imu"] = increments.as_rates(streams["imu"], summed)
    with optional("fixes", source.path):
        if table.has("lat", "lon"):
            fixes = _new_fixes(_part(table, places))
            streams["fixes"] = phone_fixes(fixes) if android else without_reckoned(fixes, raw)
    if PRESSURE.name in table.frame:
        streams["pressure"] = _part(table, [PRESSURE])
    if SPEED.name in table.frame and not android:
        streams["speed"] = replace(table, frame=_part(table, [SPEED]).frame.rename(columns={SPEED.name: WHEEL_SPEED}))
    note_unused(raw, {*table.used, *places_of(raw, STATUS_COLUMNS)})
    return DeviceLog(source.path, name, _clock(table), streams)


def _clock(table: Table) -> str:
    return UNIX if table.frame["t"].iloc[0] > EARLIEST_UNIX * SECOND else "seconds of its own"


def with_named_clock(source: TableSource, raw: Table) -> TableSource:
    """The source with the unit and the epoch that the name of its time column gives away."""
    named = source.model_copy(
        update={"columns": {name: at for name, at in source.columns.items() if name == "t"}, "units": {}}
    )
    header = raw.frame.columns[locate(raw, named, [ANY_TIME])[ANY_TIME]]
    gps = next((gps for name, gps in _TIMES.items() if key(name) == key(header)), None)
    if gps is None:
        return source
    return source.model_copy(update={"units": {"t": "ms"} | source.units, "gps_time": source.gps_time or gps})


def _part(table: Table, columns: list[Column] | tuple[Column, ...]) -> Table:
    return replace(table, frame=table.frame[["t", *(one.name for one in columns if one.name in table.frame)]])


def _new_fixes(table: Table) -> Table:
    frame = table.frame[has_position(table)].sort_values("t", kind="stable")
    values = frame.drop(columns="t").fillna(0).to_numpy()
    new = np.diff(values, axis=0, prepend=np.nan).any(axis=1)
    held = len(frame) > len(table) / 2
    return replace(table, frame=frame.iloc[np.flatnonzero(new)] if held else frame)


def _without_rows_of_fixes(samples: Table, fixes: Table) -> Table:
    own_row = samples.frame[[*ACCEL, *GYRO]].isna().all(axis=1) & samples.frame.index.isin(fixes.frame.index)
    return replace(samples, frame=samples.frame[~own_row])

"""Tells a log's format from its content, and hands it to that format's reader."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path

from estimation import progress
from scenarios.errors import InputError
from scenarios.readers.aiding import PRESSURE
from scenarios.readers.imu import IMU_COLUMNS
from scenarios.readers.logs import (
    comma,
    decimeter,
    gins,
    gnss_logger,
    gpx,
    ios_sensorlog,
    nmea,
    phyphox,
    ros,
    rtklib,
    sensor_logger,
    tables,
    ubx,
)
from scenarios.readers.logs.bundle import Member, folder_members, zip_members
from scenarios.readers.logs.recording import DeviceLog, Purpose, changed
from scenarios.readers.table import TableSource, is_parquet
from scenarios.readers.text import decode, read_bytes
from scenarios.readers.timing import without_strays
from scenarios.readers.units import stated_scale
from scenarios.readers.values import moved

Reader = Callable[[], DeviceLog]

_HEAD = 20_000  # characters that must show the format
_LOOKED_AT = 20  # files of a folder
_MARKUP = r"\s*(<[?!a-zA-Z]|\{|\[\s*[{\[])"
_TABLE_KEYS = ("gps_time", "date_format", "ignore_case")
_ZIP = b"PK\x03\x04"
_KNOWN = "Sensor Logger, SensorLog, phyphox, GnssLogger, AndroSensor, GPX, NMEA, UBX, RTKLIB, KF-GINS, EuRoC, "
_KNOWN += "comma2k19, ROS bag or table"


def read_recording(source: TableSource, only: Purpose = None) -> DeviceLog:
    """`only` says which columns a plain table must have, and whether an export's barometer is read."""
    path = source.path
    if ros.is_bag(path):
        return _adjusted(ros.read(path, source.columns, only), source.model_copy(update={"columns": {}}), only)
    if path.is_dir() and comma.is_segment(path):
        return _adjusted(comma.read(path), source, only)
    if path.is_dir():
        return _read_bundle(folder_members(path), source, only)
    content = read_bytes(path)
    if content.startswith(_ZIP):
        return _read_bundle(zip_members(content, path), source, only)
    return _read_file(content, source, only)


def is_export(path: Path) -> bool:
    """Whether this is a log in a format of its own, and not a plain table."""
    if path.is_dir() or ros.is_bag(path):
        return True
    content = read_bytes(path)
    return content.startswith(_ZIP) or _reader(content, path, None, mapped=False) is not None


def _reader(content: bytes, path: Path, only: Purpose, *, mapped: bool) -> Reader | None:
    """That of the file's own format, if it has one. One that is a table stays so if the user has `mapped` columns."""
    if is_parquet(content):
        return None
    if ubx.is_ubx(content) and ubx.outranks(content, nmea.epochs_in(content)):
        return partial(ubx.read, content, path)
    if gins.is_binary(content):
        return partial(gins.read_binary, content, path)
    content = nmea.without_binary(content)
    head = _head(content, path)
    by_sign: dict[str, Callable[[str, Path], DeviceLog]] = {
        gpx.SIGN: gpx.read,
        sensor_logger.JSON_SIGN: partial(sensor_logger.read_json, only=only),
        gnss_logger.SIGN: partial(gnss_logger.read, only=only),
        nmea.SIGN: nmea.read,
        rtklib.SIGN: rtklib.read,
        decimeter.SIGN: decimeter.read,
    }
    for sign, read in by_sign.items():
        if re.search(sign, head):
            return partial(read, decode(content, path), path)
    if mapped or re.match(_MARKUP, head):
        return None
    for app in (sensor_logger, phyphox):
        if re.search(app.SIGN, head):
            return partial(app.read, [Member(path, lambda: content)], path, only)
    if re.search(ios_sensorlog.SIGN, head):
        return partial(ios_sensorlog.read, decode(content, path), path, only)
    return partial(gins.read, decode(content, path), path, names) if (names := gins.layout_of(head)) else None


def _read_file(content: bytes, source: TableSource, only: Purpose) -> DeviceLog:
    path = source.path
    if read := _reader(content, path, only, mapped=bool(source.columns)):
        return _adjusted(read(), source, only)
    if not is_parquet(content) and re.match(_MARKUP, _head(content, path)):
        raise InputError(f"this XML or JSON is of no known kind; give a {_KNOWN} file", path)
    return tables.read(content, source, only)


def _read_bundle(members: Sequence[Member], source: TableSource, only: Purpose) -> DeviceLog:
    euroc = [member for member in members if member.path.parts[-2:] == ("imu0", "data.csv")]
    if len(alone := euroc or members) == 1:
        return _read_file(alone[0].read(), source.model_copy(update={"path": alone[0].path}), only)
    heads: dict[Member, str] = {}

    def showing(sign: str, among: Callable[[Member], bool] = lambda member: True) -> list[Member]:
        chosen = list(islice(filter(among, members), _LOOKED_AT))
        heads.update({member: _head_of(member) for member in chosen if member not in heads})
        return [member for member in chosen if re.search(sign, heads[member])]

    for app in (sensor_logger, phyphox):
        if showing(app.SIGN, app.may_hold):
            return _adjusted(app.read(members, source.path, only), source, only)
    if logs := showing(gnss_logger.SIGN):
        recording = _gnss_logger_folder(logs, [one for one in showing(nmea.SIGN) if one not in logs], source.path, only)
    elif logs := showing(decimeter.SIGN):
        recording = _decimeter_folder(logs, source.path)
    else:
        have = ", ".join(member.path.name for member in members[:8]) or "no file that could be one"
        raise InputError(f"is no known export (it holds {have}); name one {_KNOWN} file", source.path)
    used = {table.path for table in recording.streams.values()}
    others = [member.path.name for member in members if member.path not in used]
    return _adjusted(replace(recording, path=source.path, unused=[*recording.unused, *others]), source, only)


def _gnss_logger_folder(logs: Sequence[Member], sentences: Sequence[Member], path: Path, only: Purpose) -> DeviceLog:
    """The app leaves its log beside the same fixes as NMEA, which count only if the log has none."""
    if len(logs) > 1:
        raise _several(logs, path)
    recording = gnss_logger.read(decode(logs[0].read(), logs[0].path), logs[0].path, only)
    if only == "imu" or recording.having("lat", "lon") or len(sentences) != 1:
        return recording
    progress.warn(f"{logs[0].path.name}: it has no fixes, so those of {sentences[0].path.name} are used")
    fixes = nmea.read(decode(nmea.without_binary(sentences[0].read()), sentences[0].path), sentences[0].path)
    return replace(recording, streams={**recording.streams, **fixes.streams})


def _decimeter_folder(logs: Sequence[Member], path: Path) -> DeviceLog:
    """One phone's `device_imu.csv` and `device_gnss.csv`; never its ground truth."""
    if len({member.path.parent for member in logs}) > 1 or len(logs) > 2:
        raise _several(logs, path)
    first, *others = (decimeter.read(decode(member.read(), member.path), member.path) for member in logs)
    if others and first.streams.keys() & others[0].streams.keys():
        raise _several(logs, path)
    return replace(first, streams={name: table for one in (first, *others) for name, table in one.streams.items()})


def _several(logs: Sequence[Member], path: Path) -> InputError:
    names = ", ".join(member.path.relative_to(path).as_posix() for member in logs[:5])
    return InputError(
        f"holds several recordings ({names}); {'name' if path.is_dir() else 'unpack it, and name'} one", path
    )


def _head(content: bytes, path: Path) -> str:
    return decode(content[: 4 * _HEAD], path)[:_HEAD]


def _head_of(member: Member) -> str:
    """Nothing, for a file that is no text: it is then not one that is looked for."""
    content = member.read()
    try:
        with progress.watching(progress.Watcher()):
            return _head(content, member.path)
    except InputError:
        return ""


def _adjusted(recording: DeviceLog, source: TableSource, only: Purpose) -> DeviceLog:
    """An export names its own columns and clock, but its sensors may still have the wrong unit or sign."""
    sensors = [column for column in IMU_COLUMNS if column.group] + ([PRESSURE] if only != "fixes" else [])
    odd = [f"units.{key}" for key in source.units if not any(key in (one.group, one.name) for one in sensors)]
    if odd := odd + ["columns"] * bool(source.columns) + [key for key in _TABLE_KEYS if getattr(source, key)]:
        raise InputError(f"this is a {recording.format} log, which needs no `{odd[0]}`; remove that key", source.path)
    try:
        scales = {
            one.name: stated_scale([source.units.get(one.name), source.units.get(one.group or "")], one.unit or "")
            for one in sensors
        }
    except (ValueError, ArithmeticError) as error:
        raise InputError(f"`units`: {error}", source.path) from None
    streams = {}
    for name, whole in recording.streams.items():
        table = without_strays(whole)
        scaled = {column: table.frame[column] * scale for column, scale in scales.items() if column in table.frame}
        streams[name] = changed(table, t=moved(table.frame["t"].to_numpy(), source), **scaled)
    return replace(recording, streams=streams)

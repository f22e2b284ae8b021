"""u-blox UBX, through `pyubx2`: NAV-PVT, or an older receiver's NAV-POSLLH with the messages that go with it."""

import re
from collections.abc import Iterator
from datetime import UTC, datetime
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from estimation import progress
from scenarios.errors import InputError, import_extra
from scenarios.readers.clocks import SECOND, WEEK, Nanoseconds, unix_from_gps
from scenarios.readers.logs.recording import FIX_UNITS, OF_WEEK, UNIX, DeviceLog, made

_SYNC = b"\xb5\x62"
# In the class NAV, each message's number and the lengths that its payload may have.
_POSITIONS = {0x07: (84, 92), 0x02: (28,), 0x14: (36,)}  # PVT, POSLLH, HPPOSLLH
_OTHERS = {0x03: (16,), 0x06: (52,), 0x12: (36,), 0x20: (16,), 0x21: (20,)}  # STATUS, SOL, VELNED, TIMEGPS, TIMEUTC
_DEAD_RECKONING, _FLAT = 1, 2  # types of fix
_SATELLITE_FIXES = (2, 3, 4)  # 2D, 3D, and 3D blended with dead reckoning


def _headers(lengths: dict[int, tuple[int, ...]]) -> re.Pattern[bytes]:
    starts = (_SYNC + bytes([0x01, number, length, 0]) for number, some in lengths.items() for length in some)
    return re.compile(b"|".join(map(re.escape, starts)))


def is_ubx(content: bytes) -> bool:
    """Whether a whole message, with its checksum, is near the start."""
    for sync in re.finditer(_SYNC + rb"..(?P<length>.[\0-\x20])", content[:100_000], re.DOTALL):
        stop = sync.end() + int.from_bytes(sync["length"], "little")
        sums = np.cumsum(np.frombuffer(content[sync.start() + 2 : stop], np.uint8), dtype=np.int64)
        if content[stop : stop + 2] == bytes([sums[-1] % 256, sums.sum() % 256]):
            return True
    return False


def outranks(content: bytes, sentences: int) -> bool:
    """Whether to read these messages, beside so many NMEA epochs. They have more digits, and sigmas."""
    positions = len(_headers(_POSITIONS).findall(content))
    return not sentences or (positions >= sentences / 2 and find_spec("pyubx2") is not None)


def read(content: bytes, path: Path) -> DeviceLog:
    if not _headers(_POSITIONS).search(content):
        remedy = "enable NAV-PVT in the receiver, or turn raw observations into a solution with RTKLIB"
        raise InputError(f"this UBX log has no NAV-PVT or NAV-POSLLH message; {remedy}", path)
    epochs = pd.DataFrame(_epochs(content, path)).reindex(columns=["tow", "week", "utc", "nano", "kind", *FIX_UNITS])
    if epochs["lat"].isna().all():
        raise InputError("no message is whole and holds a position; log again, under an open sky", path)
    t, clock = _times(epochs)
    placed = epochs["lat"].notna().to_numpy()
    epochs["alt"] = epochs["alt"].mask(epochs["kind"] == _FLAT)  # the receiver holds its last height
    for name in ("sigma_h", "sigma_v"):
        epochs[name] = epochs[name].where(epochs[name] > 0)
    stated = epochs["kind"].ffill().bfill()  # the status may come at a lower rate
    if stated.isna().any():
        progress.warn(f"{path.name}: no NAV-PVT, NAV-SOL or NAV-STATUS says which positions are fixes, so all count")
    kind = stated.fillna(_SATELLITE_FIXES[1]).to_numpy()[placed]
    table = made(path, {"t": t[placed], **{name: epochs[name].to_numpy()[placed] for name in FIX_UNITS}})
    table = table.where(kind != _DEAD_RECKONING, "that are the receiver's dead reckoning")
    table = table.where(np.isin(kind[kind != _DEAD_RECKONING], _SATELLITE_FIXES), "without a fix")
    unused = {"ESF (inertial)": b"\x10[\x02\x03]", "RXM (raw observations)": b"\x02[\x10\x15]"}
    return DeviceLog(path, "UBX", clock, {"NAV": table}, [name for name, at in unused.items() if _often(content, at)])


def _often(content: bytes, message: bytes) -> bool:
    """More often than by chance."""
    return len(re.findall(_SYNC + message, content)) > 2


def _epochs(content: bytes, path: Path) -> list[dict[str, float]]:
    """The messages of one time of week, joined. The finest position counts."""
    epochs: list[dict[str, float]] = []
    for message in _messages(content, path):
        if not epochs or epochs[-1]["tow"] != message.iTOW or message.identity in epochs[-1]:
            epochs.append({"tow": message.iTOW})
        epoch, values = epochs[-1], _values(message) | {message.identity: True}
        epochs[-1] = values | epoch if "NAV-HPPOSLLH" in epoch else epoch | values
    return epochs


def _messages(content: bytes, path: Path) -> Iterator[Any]:
    """Each is found by its own header, so that damage to one costs no other."""
    pyubx2, damaged = import_extra("pyubx2", "ubx", "a UBX log"), []
    for header in _headers(_POSITIONS | _OTHERS).finditer(content):
        try:
            yield pyubx2.UBXReader.parse(content[header.start() : header.end() + header[0][4] + 2])
        except (pyubx2.UBXParseError, pyubx2.UBXMessageError, pyubx2.UBXTypeError):
            damaged.append(header.start())
    if damaged:
        progress.warn(f"{path.name}: dropped {len(damaged)} damaged messages (first: at byte {damaged[0]})")


def _values(message: Any) -> dict[str, float]:
    name, values = message.identity.removeprefix("NAV-"), dict[str, float]()
    if name in ("PVT", "POSLLH", "HPPOSLLH") and not getattr(message, "invalidLlh", 0):
        values |= {"lat": message.lat, "lon": message.lon, "alt": message.height / 1e3}
        values |= {"sigma_h": message.hAcc / 1e3, "sigma_v": message.vAcc / 1e3}
    if name == "PVT":
        values |= {"speed": message.gSpeed / 1e3, "bearing": message.headMot}
        values |= _utc(message, message.second) if message.validDate and message.validTime else {}
    elif name == "VELNED":
        values |= {"speed": message.gSpeed / 1e2, "bearing": message.heading}
    elif name == "TIMEUTC" and message.validUTC:
        values |= _utc(message, message.sec)
    elif (name == "SOL" and message.wknSet) or (name == "TIMEGPS" and message.weekValid):
        values["week"] = message.week
    fix_fields = {"PVT": ("fixType", "gnssFixOk"), "SOL": ("gpsFix", "gpsfixOK"), "STATUS": ("gpsFix", "gpsFixOk")}
    if fields := fix_fields.get(name):
        kind, within_limits = (getattr(message, field) for field in fields)
        values["kind"] = kind if within_limits or kind == _DEAD_RECKONING else 0
    return values


def _utc(message: Any, second: int) -> dict[str, float]:
    try:
        minute = datetime(message.year, message.month, message.day, message.hour, message.min, tzinfo=UTC)
    except ValueError:
        return {}
    return {"utc": minute.timestamp() + second, "nano": message.nano} if 1980 <= message.year <= 2100 else {}


def _times(epochs: pd.DataFrame) -> tuple[Nanoseconds, str]:
    """An epoch without a date is timed from the nearest that has one, by the time of week."""
    tow = epochs["tow"].to_numpy(np.int64) * 10**6
    rising = np.unwrap(tow, period=WEEK)
    if (dated := epochs["utc"].notna().to_numpy()).any():
        known = epochs[dated][["utc", "nano"]].to_numpy(np.int64) @ np.array([SECOND, 1])
    elif (dated := epochs["week"].between(1, 6000).to_numpy()).any():
        known = unix_from_gps(epochs["week"][dated].to_numpy(np.int64) * WEEK + tow[dated])
    else:
        return rising, OF_WEEK
    anchor = np.maximum(np.cumsum(dated) - 1, 0)
    return known[anchor] + (tow - tow[dated][anchor] + WEEK // 2) % WEEK - WEEK // 2, UNIX

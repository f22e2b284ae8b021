"""NMEA 0183: GGA, GNS, RMC and GLL for the fixes, GST for their errors, RMC or ZDA for the date."""

import re
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pynmea2

from estimation import progress
from factors.core.units import conversion
from scenarios.errors import InputError
from scenarios.readers.clocks import DAY
from scenarios.readers.heights import SEA_LEVEL
from scenarios.readers.logs.recording import FIX_UNITS, UNIX, DeviceLog, made

SIGN = r"\$[A-Z]{2}(?:GGA|GNS|RMC|GLL|GSV|GSA),"

_SENTENCE = re.compile(r"\$[A-Z]{2}([A-Z]{3}),[^*$\n]*(\*[0-9A-Fa-f]{2})?")
_PLACED = ("GGA", "GNS", "RMC", "GLL")
_COLUMNS = (*FIX_UNITS, SEA_LEVEL)
_READ = (*_PLACED, "GST", "ZDA")
_MODE_FIELDS = {"GNS": 5, "RMC": 11, "GLL": 6}  # from NMEA 2.3 on; GNS has a letter for each constellation
_GGA_MODES = {None: "N", 0: "N", 6: "E", 7: "M"}  # none, estimated by dead reckoning, and entered by hand


def without_binary(content: bytes) -> bytes:
    """Receivers mix their own binary messages in with the sentences."""
    if b"\0" in content[:100_000] and re.search(SIGN.encode(), content[:100_000]):
        return re.sub(rb"[^\n -~]", b"", content)
    return content


def epochs_in(content: bytes) -> int:
    """About how many epochs have a position."""
    return max(len(re.findall(rb"\$[A-Z]{2}%b,\d" % kind.encode(), content)) for kind in _PLACED)


def read(text: str, path: Path) -> DeviceLog:
    found = [(number, one) for number, line in enumerate(text.split("\n"), 1) for one in _SENTENCE.finditer(line)]
    checked = any(sentence[2] for _, sentence in found)
    rows, damaged, void = [], [], 0
    for number, sentence in found:
        if sentence[1] in _READ:
            try:
                row = _values(pynmea2.parse(sentence[0].strip(), check=checked))
            except (ValueError, TypeError, AttributeError, OverflowError):
                damaged.append(number)
                continue
            void += row is None
            rows += [row | {"line": number}] if row else []
    if damaged:
        progress.warn(f"{path.name}: dropped {len(damaged)} damaged sentences (first: line {damaged[0]})")
    if void:
        progress.warn(f"{path.name}: dropped {void} sentences without a fix")
    frame = pd.DataFrame(rows).reindex(columns=["line", "time", "day", "reckoned", *_COLUMNS])
    if frame["lat"].isna().all():
        raise InputError("no GGA, GNS, RMC or GLL sentence holds a fix; log those, under an open sky", path)
    dated = frame["day"].notna().any()
    if not dated:
        progress.warn(f"{path.name}: no RMC or ZDA sentence gives the date, so times count from midnight UTC")
    epochs = frame.groupby(_times(frame)).first()
    if (reckoned := epochs["reckoned"].notna()).any():  # one sentence that says so speaks for its whole epoch
        first = f"first: line {epochs['line'][reckoned].iloc[0]}"
        progress.warn(f"{path.name}: dropped {reckoned.sum()} epochs that are the receiver's dead reckoning ({first})")
    epochs = epochs[~reckoned].dropna(subset="lat")
    table = made(path, {"t": epochs.index, **{name: epochs[name].to_numpy() for name in _COLUMNS}}, epochs["line"])
    unused = sorted({sentence[1] for _, sentence in found} - set(_READ))
    return DeviceLog(path, "NMEA", UNIX if dated else "time since midnight UTC", {"fixes": table}, unused)


def _values(sentence: pynmea2.NMEASentence) -> dict[str, float] | None:
    """What a sentence says; None if the receiver had no fix."""
    kind, time = sentence.sentence_type, sentence.timestamp
    if time is None:
        return None
    second = float(sentence.data[4 if kind == "GLL" else 0][4:])
    row, modes = {"time": round((time.hour * 3600 + time.minute * 60) * 1e3 + second * 1e3) * 1e6}, _modes(sentence)
    if modes and modes <= set("NEM"):
        return row | {"reckoned": 1} if "E" in modes else None
    if kind in ("RMC", "GLL") and sentence.status != "A":
        return None
    if kind in _PLACED:
        if not (sentence.lat and sentence.lon and sentence.lat_dir and sentence.lon_dir):
            return None
        row |= {"lat": sentence.latitude, "lon": sentence.longitude}
    if kind in ("RMC", "ZDA") and sentence.datestamp:
        if not 1969 <= sentence.datestamp.year <= 2100:
            raise ValueError
        row["day"] = (sentence.datestamp - date(1970, 1, 1)).days
    if kind in ("GGA", "GNS"):  # above the geoid, whose height above the ellipsoid follows
        row[SEA_LEVEL] = _number(sentence.altitude)
        row["alt"] = row[SEA_LEVEL] + (_number(sentence.geo_sep) or np.nan)  # zero stands for unknown
    elif kind == "RMC":
        row |= {"speed": _number(sentence.spd_over_grnd) * conversion("kn", "m/s")}
        row |= {"bearing": _number(sentence.true_course)}
    elif kind == "GST":
        horizontal = np.hypot(_number(sentence.std_dev_latitude), _number(sentence.std_dev_longitude)) / np.sqrt(2)
        row |= {"sigma_h": horizontal or np.nan, "sigma_v": _number(sentence.std_dev_altitude) or np.nan}
    return row


def _modes(sentence: pynmea2.NMEASentence) -> set[str]:
    """The letters that say how a position was found; none if the sentence does not."""
    if (kind := sentence.sentence_type) == "GGA":
        return set(_GGA_MODES.get(sentence.gps_qual, "A"))
    return set("".join(sentence.data[_MODE_FIELDS[kind] :][:1])) if kind in _MODE_FIELDS else set()


def _number(field: str | float | None) -> float:
    return np.nan if field in (None, "") else float(field)


def _times(frame: pd.DataFrame) -> np.ndarray:
    """Each sentence takes the day that puts it closest to the last dated one."""
    time = frame["time"].to_numpy().astype(np.int64)
    if frame["day"].isna().all():
        return np.unwrap(time, period=DAY)
    anchors = frame[["day", "time"]].where(frame["day"].notna()).ffill().bfill().to_numpy().astype(np.int64)
    return anchors[:, 0] * DAY + anchors[:, 1] + (time - anchors[:, 1] + DAY // 2) % DAY - DAY // 2

"""The tables of Google's Smartphone Decimeter Challenge: `device_imu.csv`, and the positions in `device_gnss.csv`."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pymap3d

from scenarios.errors import InputError
from scenarios.readers.clocks import LATEST, SECOND
from scenarios.readers.headers import name_and_unit, squeezed
from scenarios.readers.logs.gnss_logger import SENSORS, boot_time, less_typical_bias
from scenarios.readers.logs.recording import UNIX, DeviceLog, changed, made, stream, time_column
from scenarios.readers.table import Column, Table, raw_table

SIGN = r"(?im)^(?=.*Message[_ ]?Type)(?=.*utc[_ ]?Time[_ ]?Millis).*(?:Measurement|Wls[_ ]?Position)[_ ]?X"

_TIME = time_column("utcTimeMillis")
_SINCE_BOOT = Column("elapsedRealtimeNanos", required=False, blanks=True)
_ECEF = [Column(axis, blanks=True, aliases=(f"WlsPosition{axis}EcefMeters",)) for axis in "xyz"]


def read(text: str, path: Path) -> DeviceLog:
    raw = raw_table(text.encode(), path, ("MessageType", *_TIME.aliases))
    places = {squeezed(name_and_unit(header)[0]): place for place, header in enumerate(raw.frame.columns)}
    if "messagetype" not in places or not len(raw):
        raise InputError("this table of the Decimeter Challenge has no rows of any MessageType; copy it again", path)
    if "measurementx" not in places:
        return DeviceLog(path, "Decimeter Challenge", UNIX, {"WlsPosition": _fixes(raw)})
    kinds = raw.frame.iloc[:, places["messagetype"]].astype("string").fillna("")
    known = kinds.str.fullmatch(r"(?i)(?:Uncal)?(?:Accel|Gyro|Mag)").to_numpy(bool)
    raw, kinds = raw.where(known, "of no known MessageType"), kinds[known]
    folded, streams = kinds.str.casefold().to_numpy(str), {}
    for sensor, axes in SENSORS.items():
        for kind in (f"Uncal{sensor}", sensor):
            if (rows := folded == kind.casefold()).any():
                streams[kind] = _sensor(replace(raw, frame=raw.frame[rows]), axes)
                break
    unused = sorted(set(kinds[~np.isin(folded, [kind.casefold() for kind in streams])]))
    return DeviceLog(path, "Decimeter Challenge", UNIX, _on_boot_clock(streams), unused)


def _dated(raw: Table, columns: list[Column]) -> Table:
    table = stream(raw, _TIME, columns, {"t": "ms"})
    if 1e6 < table.frame["t"].median() / SECOND < LATEST / 1000:
        raise InputError("`utcTimeMillis` holds seconds since 1970; write it in milliseconds", raw.path)
    return table


def _sensor(raw: Table, axes: tuple[str, ...]) -> Table:
    readings = [Column(axis, aliases=(f"Measurement{axis[-1]}",)) for axis in axes]
    biases = [Column(f"{axis}_bias", required=False, blanks=True, aliases=(f"Bias{axis[-1]}",)) for axis in axes]
    return less_typical_bias(_dated(raw, [*readings, *biases, _SINCE_BOOT]), axes)


def _on_boot_clock(streams: dict[str, Table]) -> dict[str, Table]:
    """Where all rows have the time since boot, which is finer and never jumps, the phone's clock only dates it."""
    frames = [table.frame.reindex(columns=["t", _SINCE_BOOT.name]) for table in streams.values()]
    since_boot = [frame[_SINCE_BOOT.name] for frame in frames]
    if frames and all(one.between(1, 1e17).all() for one in since_boot):
        boot = boot_time(frames[0]["t"], since_boot[0].astype(np.int64))
        pairs = zip(streams.items(), since_boot, strict=True)
        streams = {kind: changed(table, t=own.astype(np.int64) + boot) for (kind, table), own in pairs}
    return {
        kind: replace(table, frame=table.frame.drop(columns=_SINCE_BOOT.name, errors="ignore"))
        for kind, table in streams.items()
    }


def _fixes(raw: Table) -> Table:
    """Each satellite's row repeats its epoch's least-squares position."""
    frame = _dated(raw, _ECEF).frame.dropna().drop_duplicates("t")
    frame = frame[frame[["x", "y", "z"]].any(axis=1)]
    if frame.empty:
        raise InputError("no row has a WlsPosition; give a solution that is made from these measurements", raw.path)
    lat, lon, alt = map(np.atleast_1d, pymap3d.ecef2geodetic(*frame[["x", "y", "z"]].to_numpy().T))
    return made(raw.path, {"t": frame["t"].to_numpy(), "lat": lat, "lon": lon, "alt": alt}, frame.index)

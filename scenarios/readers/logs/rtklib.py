"""RTKLIB solutions (.pos): geodetic, ECEF or baseline positions, dated or in GPS weeks."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pymap3d

from estimation import progress
from scenarios.errors import InputError
from scenarios.readers.clocks import GPS_EPOCH, SECOND, WEEK, unix_from_gps
from scenarios.readers.delimited import Lines, cut
from scenarios.readers.headers import SPACES
from scenarios.readers.heights import SEA_LEVEL
from scenarios.readers.logs.recording import UNIX, DeviceLog, made, stream, time_column
from scenarios.readers.table import Column, Table

_HEADER = r"(?m)^\s*%\s*(GPST|UTC|JST)[\s,;]+((?:latitude\(|x-ecef\(|e-baseline\().*)"
_HEADLESS = r"^\s*\d{4}/\d\d/\d\d \d\d:\d\d:[\d.]+(?:[ ,]+-?[\d.]+){13}"
SIGN = f"{_HEADER}|\\A{_HEADLESS[1:]}"

_DEAD_RECKONING = 7  # as `Q`
_AHEAD = {"GPST": 0, "UTC": 0, "JST": 9 * 3600 * SECOND}
_USED = r"(latitude|longitude).*|height|.-ecef|.-baseline|Q|ns|sd[neuxyz]|v[ne]"


def read(text: str, path: Path) -> DeviceLog:
    header = re.search(_HEADER, text)
    if header is None:
        remedy = "write it with its header, or add one such as `% GPST latitude(deg) longitude(deg) height(m) Q`"
        raise InputError(f"this RTKLIB solution does not say if its times are GPST or UTC; {remedy}", path)
    if "=Tokyo" in text[: header.start()]:
        raise InputError("the positions are on the Tokyo datum; write them on WGS 84", path)
    names = []
    for word in re.findall(r"[^\s,;]+", header[2]):
        name = word.partition("(")[0]
        name = f"{name}_again" if name in names else name  # with an attitude, `sdy` is the yaw's too
        names += [name, f"{name}_minutes", f"{name}_seconds"] if "(d'" in word else [name]
    table = _table(text, names, path)
    t = table.frame["t"].to_numpy() - _AHEAD[header[1]]
    if header[1] == "GPST":
        t, ahead = unix_from_gps(t - GPS_EPOCH), int(t[0])
        progress.warn(f"{path.name}: times are GPST, and were set back {(ahead - t[0]) // SECOND} s to Unix time")
    positions = _positions(table)
    if "height" in table.frame and re.search(r"height=\w+/geodetic", text[: header.start()]):
        positions[SEA_LEVEL] = positions.pop("alt")
    fixes = made(path, {"t": t, **positions, **_quality(table)}, table.frame.index)
    quality, satellites = table.frame.reindex(columns=["Q", "ns"]).to_numpy(float).T
    # Inertial programs that borrow this layout keep their last quality through an outage, and count no satellites.
    reckoned = (quality != 0) & ((quality == _DEAD_RECKONING) | ((satellites == 0) & (satellites > 0).any()))
    fixes = fixes.where(~reckoned, "that are dead reckoning").where(quality[~reckoned] != 0, "without a solution")
    return DeviceLog(path, "RTKLIB", UNIX, {"solution": fixes})


def _table(text: str, names: list[str], path: Path) -> Table:
    """With `t` as a date on the file's own time scale."""
    lines = Lines.of(text.replace(",", " ").replace(";", " "))
    frame = cut(lines[lines.matching(r"^\s*\d")], SPACES, (), path, damaged=True)
    if frame.empty or frame.shape[1] < 5:
        raise InputError("the file holds no solution; process the observations again", path)
    frame = frame.iloc[:, : len(names) + 2]
    frame = frame.set_axis(["day", "time", *names][: frame.shape[1]], axis=1).astype("string")
    columns = [Column(name) for name in frame.columns[2:] if re.fullmatch(_USED, name)]
    if "/" not in frame["day"].iloc[0]:
        table = stream(Table(path, frame), time_column("time"), [Column("day"), *columns], {})
        table.refuse(table.array("day") > 6000, "day", "{cell} is no GPS week; correct the row")
        weeks = table.array("day").astype(np.int64)
        return replace(table, frame=table.frame.assign(t=GPS_EPOCH + weeks * WEEK + table.frame["t"]))
    return stream(Table(path, frame.assign(t=frame["day"] + " " + frame["time"] + "Z")), time_column(), columns, {})


def _positions(table: Table) -> dict[str, np.ndarray]:
    if table.has("e-baseline", "n-baseline", "u-baseline"):
        return dict(zip("xyz", table.array("e-baseline", "n-baseline", "u-baseline").T, strict=True))
    if table.has("x-ecef", "y-ecef", "z-ecef"):
        geodetic = pymap3d.ecef2geodetic(*table.array("x-ecef", "y-ecef", "z-ecef").T)
        return dict(zip(("lat", "lon", "alt"), map(np.atleast_1d, geodetic), strict=True))

    def angle(name: str) -> np.ndarray:
        degrees = table.array(name)
        if not table.has(f"{name}_minutes", f"{name}_seconds"):
            return degrees
        return degrees + np.copysign(table.array(f"{name}_minutes", f"{name}_seconds") @ [1 / 60, 1 / 3600], degrees)

    if not table.has("latitude", "longitude", "height"):
        raise InputError("the header names no position; write the solution again", table.path)
    return {"lat": angle("latitude"), "lon": angle("longitude"), "alt": table.array("height")}


def _quality(table: Table) -> dict[str, np.ndarray]:
    found = {}
    if table.has("sdn", "sde", "sdu"):
        found = {"sigma_h": np.sqrt(np.mean(table.array("sdn", "sde") ** 2, axis=1)), "sigma_v": table.array("sdu")}
    elif table.has("sdx", "sdy", "sdz"):
        found = {"sigma_h": np.sqrt(np.mean(table.array("sdx", "sdy", "sdz") ** 2, axis=1))}
    found = {name: np.where(sigma > 0, sigma, np.nan) for name, sigma in found.items()}
    if table.has("ve", "vn") and table.array("ve", "vn").any():
        east, north = table.array("ve", "vn").T
        found |= {"speed": np.hypot(east, north), "bearing": np.degrees(np.arctan2(east, north)) % 360}
    return found

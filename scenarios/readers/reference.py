"""Reference trajectories: a table, or the TUM, KITTI and EuRoC formats."""

import math
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from estimation.trajectory import Trajectory
from scenarios.errors import InputError
from scenarios.files.paths import InputPath
from scenarios.readers.logs.formats import is_export, read_recording
from scenarios.readers.logs.merge import required_fixes
from scenarios.readers.logs.tables import ANY_TIME, with_named_clock
from scenarios.readers.positions import POSITION_COLUMNS, with_positions
from scenarios.readers.table import Column, Table, TableSource, is_parquet, names_of, raw_table, select
from scenarios.readers.text import decode, read_bytes, read_text

Format = Literal["table", "tum", "kitti", "euroc"]

_COLUMNS = (replace(ANY_TIME, exact=False), *POSITION_COLUMNS, Column("scored", required=False))
_SEPARATOR = re.compile(r"\s*[,;\s]\s*")
# Per headerless format: the fewest and the most numbers in a row, and where time and position are among them.
_LAYOUTS: dict[str, tuple[int, float, dict[str, int]]] = {
    "tum": (8, 8, {"t": 0, "x": 1, "y": 2, "z": 3}),
    "euroc": (8, math.inf, {"t": 0, "x": 1, "y": 2, "z": 3}),
    "kitti": (12, 12, {"x": 3, "y": 11, "z": 7}),  # the camera's right, forward and down
    "times": (1, 1, {"t": 0}),
}


class TrajectorySource(TableSource):
    """A file with a trajectory."""

    format: Format | Literal["auto"] = "auto"
    """The file's format; by default, known from its content."""
    times: InputPath | None = None
    """For KITTI poses, the file of their times."""


@dataclass(frozen=True)
class ReadTrajectory:
    """If `geodetic`, the positions are lat, lon, alt; with `geoid`, that is above sea level."""

    trajectory: Trajectory
    geodetic: bool
    format: Format
    geoid: bool = False


def read_trajectory(source: TrajectorySource) -> ReadTrajectory:
    kind = source.format
    if kind == "auto" and is_export(source.path):
        kind, table = "table", required_fixes(read_recording(source, "fixes"))
    else:
        kind = _recognise(source.path) if kind == "auto" else kind
        headed = kind == "table" or (kind == "euroc" and _recognise(source.path) == "euroc")
        table = _headed(source, kind) if headed else _headerless(source, kind)
    if "scored" in table.frame:
        table = Table(table.path, table.frame[table.array("scored") != 0], table.binary)
    table, position, geodetic = with_positions(table.in_time_order())
    return ReadTrajectory(Trajectory(table.array("t"), position), geodetic, kind, table.geoid)


def _headed(source: TrajectorySource, kind: Format) -> Table:
    if kind == "euroc":
        names = {axis: f"p_RS_R_{axis}" for axis in "xyz"}
        source = source.model_copy(update={"columns": names | source.columns, "units": {"t": "ns"} | source.units})
    raw = raw_table(read_bytes(source.path), source.path, names_of(source, _COLUMNS))
    return select(raw, with_named_clock(source, raw), _COLUMNS, note=True)


def _recognise(path: Path) -> Format:
    content = read_bytes(path)
    if is_parquet(content):
        return "table"
    text = decode(content, path)
    if re.search("p_RS_R_x", text[:10_000], re.IGNORECASE):
        return "euroc"
    first = next(iter(_rows(text[:10_000]).values()), [])
    if not all(re.fullmatch(r"[-+.\deE]+", cell) for cell in first) or len(first) not in (8, 12):
        return "table"
    return "tum" if len(first) == 8 else "kitti"


def _rows(text: str) -> dict[int, list[str]]:
    lines = {number: line.replace('"', "").strip(" \t,;") for number, line in enumerate(text.split("\n"), 1)}
    return {number: _cut(line) for number, line in lines.items() if line and not line.startswith("#")}


def _cut(line: str) -> list[str]:
    """Beside another separator, a comma between digits is a decimal mark."""
    other = re.search(r"\d(?:\s*;|\s)\s*[-+\d]", line)
    return _SEPARATOR.split(re.sub(r"(?<=\d),(?=\d)", ".", line) if other else line)


def _cells(path: Path, kind: str) -> pd.DataFrame:
    fewest, most, places = _LAYOUTS[kind]
    rows = _rows(read_text(path))
    width = len(next(iter(rows.values()), []))
    for line, cells in rows.items():
        if not fewest <= len(cells) <= most or len(cells) != width:
            wanted = f"a {kind} row has {fewest if fewest == most else max(width, fewest)}"
            raise InputError(f"{len(cells)} values where {wanted}; correct the row, or set `format`", path, line)
    return pd.DataFrame({name: [cells[at] for cells in rows.values()] for name, at in places.items()}, index=list(rows))


def _headerless(source: TrajectorySource, kind: Format) -> Table:
    cells = _cells(source.path, kind)
    if kind == "kitti":
        if source.times is None:
            raise InputError("KITTI poses have no times; name their file with `times:`", source.path)
        times = select(Table(source.times, _cells(source.times, "times")), TableSource(path=source.times), _COLUMNS[:1])
        if len(times) != len(cells):
            raise InputError(f"{len(times)} times for {len(cells)} poses; give one per pose", source.times)
        cells["t"] = times.array("t")
    units = ({"t": "ns"} if kind == "euroc" else {}) | source.units
    table = select(Table(source.path, cells), source.model_copy(update={"units": units}), _COLUMNS)
    if kind == "kitti":
        table.frame["z"] = np.negative(table.array("z"))
    return table

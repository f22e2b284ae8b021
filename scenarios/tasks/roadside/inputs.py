"""The inputs of a road: their keys, and reading them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from pydantic import Field, model_validator

from estimation import progress
from estimation.roadside.records import Flows, RoadRecording, StudLayout, StudReports, resolution_of
from factors.core.geometry import Array, Indices
from factors.core.settings import Settings
from factors.core.units import Quantity
from scenarios.errors import InputError, suggest
from scenarios.readers.table import Column, Table, TableSource, read_table
from scenarios.tasks.roadside import site
from scenarios.tasks.roadside.names import (
    are_numbers,
    as_identifiers,
    has_formatted_numbers,
    identifiers,
    in_natural_order,
    places_among,
)

Direction = Literal["rising", "falling", "both"]
Directions = Direction | dict[int | str, Direction]

MOST_LANES = 16
_MOST_INTERVALS = 1_000_000
_MAX_RESOLUTION = 5.0  # s
_MIN_HEADWAY, _MIXED_SHARE = 0.25, 0.01  # s between two reports of one lane; share of closer ones on a mixed line
_DETECTIONS = (Column("time", "ms"), site.SENSOR, Column("peak", required=False, blanks=True), site.LANE)
_FLOWS = {"rising": (True, False), "falling": (False, True), "both": (True, True)}


class RoadInputs(Settings):
    detections: TableSource
    """time (ms), sensor, and perhaps peak and lane; in order of arrival."""
    spacing: Annotated[float, Quantity("m", "Distance between sensors, if it is even.")] | None = None
    sensors: TableSource | None = None
    """Instead of `spacing`: sensor; position (m along the road), or lat and lon, or x and y; and perhaps lane."""
    lanes: list[int | str] | None = Field(default=None, min_length=1, max_length=MOST_LANES)
    """The lane lines in their order across the road; by default, in the order of their names."""
    directions: Directions | None = None
    """Whether traffic goes towards `rising` or `falling` positions, or `both`; for all lanes or per lane. By default
    it is found."""
    resolution: (
        Annotated[float, Quantity("s", "Time stamps are rounded to this; by default it is found.", 0)] | None
    ) = None
    interval: Annotated[float, Quantity("s", "Traffic is counted in intervals of this length.", 1)] = 60.0
    count_at: int | str | None = None
    """The sensor at which traffic is counted; by default the middle one."""

    @model_validator(mode="after")
    def _one_layout(self) -> "RoadInputs":
        if (self.spacing is None) == (self.sensors is None):
            raise ValueError("give either `spacing`, such as `15 m`, or a `sensors` table of positions")
        return self


@dataclass(frozen=True)
class RoadLog(RoadRecording):
    """A road, with what the methods need not know."""

    interval: float
    count_at: int  # indexes the layout's sensors


def read_road(inputs: RoadInputs) -> RoadLog:
    table = _read_named(inputs.detections, _DETECTIONS, listed=bool(inputs.sensors))
    if inputs.sensors:
        listed = _read_named(inputs.sensors, site.LISTED, listed=True)
        rows = site.rows_of(table, listed)
        if listed.has("lane") and not table.has("lane"):
            table.frame["lane"] = listed.frame["lane"].to_numpy()[rows]
    lines, lane = _lanes(table, inputs.lanes)
    studs = site.evenly_spaced(table, inputs.spacing) if inputs.spacing else site.as_listed(listed, rows, lane, lines)
    if len(np.unique(studs.sensor)) < 2:
        raise InputError("all reports are from one sensor; a track needs two or more", table.path)

    peaks = _has_peaks(table)
    peak = table.array("peak") if peaks else np.ones(len(lane))
    reports = StudReports(table.array("time") / 1000, studs.sensor, lane, peak)
    _check_times(table, reports, inputs.interval)
    layout = StudLayout(
        studs.numbers,
        studs.positions,
        *line_numbers(lines),
        names=studs.names,
        flows=flows_of(inputs.directions, lines, table.path),
        resolution=_resolution(table, reports, inputs.resolution),
        peaks=peaks,
        mixed=inputs.lanes is None and len(lines) == 1 and _is_mixed(table, reports),
    )
    return RoadLog(layout, reports, inputs.interval, _counting_sensor(table, layout, inputs.count_at))


def line_numbers(lines: Array) -> tuple[Indices, Array | None]:
    """A layout's `lines` and `line_names`. Named lines are numbered as the paper's are, for its clustering."""
    return (lines, None) if are_numbers(lines) and (np.diff(lines) > 0).all() else (2 * np.arange(len(lines)), lines)


def flows_of(directions: Directions | None, lines: Array, path: Path | None = None) -> Flows:
    flows = np.zeros((len(lines), 2), dtype=bool)
    stated: Mapping[int | str, Direction] = (
        dict.fromkeys(lines.tolist(), directions) if isinstance(directions, str) else directions or {}
    )
    for name, direction in stated.items():
        if (line := places_among(lines, np.array([name]))[0]) < 0:
            raise InputError(f"`directions`: there is no lane '{name}'; {suggest(str(name), lines.astype(str))}", path)
        flows[line] = _FLOWS[direction]
    return flows


def _read_named(source: TableSource, columns: Sequence[Column], *, listed: bool) -> Table:
    """Sensors and lanes are read as text, unless they are numbers in some locale's notation.

    Among `listed` sensors, 1.2 is a name. A column of peaks or lanes that is wholly blank is none.
    """
    table = read_table(source, columns)
    numeric = [one for one in columns if one.text and table.has(one.name) and has_formatted_numbers(table, one.name)]
    if numeric:
        names = table.frame["sensor"]
        table = read_table(source, [replace(one, text=False) if one in numeric else one for one in columns])
        if listed and any(one.name == "sensor" for one in numeric) and np.any(table.array("sensor") % 1):
            table.frame["sensor"] = names
    for name in filter(table.has, ("peak", "lane")):
        if table.filled(name).any():
            table.refuse(~table.filled(name), name, "the cell is blank; fill it, or remove the row")
        else:
            del table.frame[name]
    return table


def _lanes(table: Table, stated: Sequence[int | str] | None) -> tuple[Array, Indices]:
    """The lane lines in their order across the road, and each report's place among them."""
    if stated and len(set(map(str, stated))) < len(stated):
        raise InputError("`lanes` names a lane twice; keep one", table.path)
    if not table.has("lane"):
        if stated and len(stated) > 1:
            remedy = "name it with `columns: {lane: ...}`, or remove `lanes`"
            raise InputError(f"column 'lane' is missing, though `lanes` names several; {remedy}", table.path)
        return as_identifiers(stated or [0]), np.zeros(len(table), np.intp)
    lane = identifiers(table, "lane")
    lines = as_identifiers(stated) if stated else in_natural_order(lane)
    if len(lines) > MOST_LANES:
        raise InputError(f"column 'lane' has {len(lines)} different values; it must hold the lane line", table.path)
    if not stated and len(lines) > 2 and not are_numbers(lines):
        remedy = "if they do not, list them in `lanes`"
        progress.warn(f"{table.path.name}: the lanes are taken to lie in the order {', '.join(lines)}; {remedy}")
    table.refuse((places := places_among(lines, lane)) < 0, "lane", "{cell} is not in `lanes`; add it there")
    return lines, places


def _is_mixed(table: Table, reports: StudReports) -> bool:
    """Whether a site's only line has the reports of several lanes: some then follow too closely for one."""
    gaps = reports[np.unique(reports.originals()) if table.has("peak") else slice(None)].gaps()
    gaps = gaps if table.has("peak") or resolution_of(reports.t) else gaps[gaps > 0]
    mixed = np.count_nonzero(gaps < _MIN_HEADWAY) > max(_MIXED_SHARE * len(gaps), 2)
    if mixed:
        cause = "some reports follow too closely for one lane, so several are tracked and counted as one"
        progress.warn(f"{table.path.name}: {cause}; give each report its `lane`, or state a single one in `lanes`")
    elif not table.has("lane"):
        progress.warn(f"{table.path.name}: there is no column 'lane', and the reports are taken to be of one lane")
    return bool(mixed)


def _resolution(table: Table, reports: StudReports, stated: float | None) -> float:
    resolution = resolution_of(reports.t) if stated is None else stated
    if resolution > _MAX_RESOLUTION:
        cause = f"the time stamps have a resolution of {resolution:g} s, which cannot tell vehicles apart"
        raise InputError(f"{cause}; export them with their seconds and fractions", table.path)
    if resolution and stated is None:
        cause = f"the time stamps have a coarse resolution of {resolution:g} s"
        progress.warn(f"{table.path.name}: {cause}, and are trusted less for it; finer ones would give better tracks")
    return resolution


def _counting_sensor(table: Table, layout: StudLayout, name: int | str | None) -> int:
    if name is None:
        return len(layout.numbers) // 2
    if (sensor := int(layout.sensors_named(np.array([str(name)]))[0])) < 0:
        remedy = f"choose one from {layout.sensor_labels[0]} to {layout.sensor_labels[-1]}"
        raise InputError(f"`count_at`: there is no sensor {name}; {remedy}", table.path)
    return sensor


def _has_peaks(table: Table) -> bool:
    if table.has("peak") and (len(table) < 20 or np.ptp(table.array("peak")) > 0):
        _check_peaks(table)
        return True
    cause = "all peaks are equal" if table.has("peak") else "there is no column 'peak'"
    progress.warn(f"{table.path.name}: {cause}, so only times tell vehicles apart, and the families on peaks are idle")
    return False


def _check_peaks(table: Table) -> None:
    peak = table.array("peak")
    table.refuse(peak <= 0, "peak", "{cell} is not above zero; give the size of the disturbance")
    whole = peak == np.rint(peak)
    if whole.mean() > 0.2:
        remedy = "if its point separates thousands, save the table without those"
        is_tiny = peak < np.median(peak[whole]) / 20
        table.refuse(~whole & is_tiny, "peak", f"{{cell}} is far below the others; {remedy}")


def _check_times(table: Table, reports: StudReports, interval: float) -> None:
    start, end = reports.period()
    if (wild := (reports.t < start) | (reports.t > end)).any():
        first = f"{'row' if table.binary else 'line'} {table.frame.index[int(wild.argmax())]}"
        progress.warn(f"{table.path.name}: {wild.sum()} time stamps are far from all others (first: {first})")
    if (end - start) / interval > _MOST_INTERVALS:
        remedy = "if `time` is not in milliseconds, give its unit, as in `units: {time: us}`"
        raise InputError(f"the reports span {(end - start) / 86400:.3g} days; {remedy}", table.path)
    gaps = reports.gaps()
    if np.sum(gaps > 0) > 20 and (gap := np.median(gaps[gaps > 0])) < 0.2:
        remedy = "if it is not in milliseconds, give its unit, as in `units: {time: s}`"
        raise InputError(f"column 'time': vehicles would pass a stud every {gap:.2g} s; {remedy}", table.path)

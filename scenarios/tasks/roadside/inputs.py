"""The inputs of a road: their keys, and reading them."""

from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
from pydantic import model_validator

from estimation import progress
from estimation.roadside.records import Layout, Reports, Road
from factors.geometry import Indices
from factors.settings import Settings
from factors.units import Quantity
from scenarios.errors import InputError
from scenarios.readers.table import Column, Table, TableSource, read_table

MOST_SENSORS, MOST_LANES = 10_000, 16
_MOST_INTERVALS = 1_000_000
_DETECTIONS = (Column("time", "ms"), Column("sensor"), Column("peak"), Column("lane"))


class RoadInputs(Settings):
    detections: TableSource
    """time (ms), sensor, peak, lane; in order of arrival."""
    spacing: Annotated[float, Quantity("m", "Distance between sensors, if it is even.")] | None = None
    sensors: TableSource | None = None
    """Instead of `spacing`: sensor, position (m along the road)."""
    interval: Annotated[float, Quantity("s", "Traffic is counted in intervals of this length.", 1)] = 60.0
    count_at: int | None = None
    """The sensor at which traffic is counted; by default the middle one."""

    @model_validator(mode="after")
    def _one_layout(self) -> "RoadInputs":
        if (self.spacing is None) == (self.sensors is None):
            raise ValueError("give either `spacing`, such as `15 m`, or a `sensors` table of positions")
        return self


@dataclass(frozen=True)
class RoadLog(Road):
    """A road, with what the methods need not know."""

    interval: float
    count_at: int  # indexes the layout's sensors


def read_road(inputs: RoadInputs) -> RoadLog:
    table = read_table(inputs.detections, _DETECTIONS)
    sensor, lane = whole_numbers(table, "sensor"), whole_numbers(table, "lane")
    _check_peaks(table)
    lines = np.unique(lane)
    if len(lines) > MOST_LANES:
        raise InputError(f"column 'lane' has {len(lines)} different values; it must hold the lane line", table.path)
    layout = _even(table, sensor, lines, inputs.spacing) if inputs.spacing else _listed(table, inputs.sensors, lines)
    if len(np.unique(sensor)) < 2:
        raise InputError("all reports are from one sensor; a track needs two or more", table.path)

    t = table.array("time") / 1000
    reports = Reports(t, np.searchsorted(layout.numbers, sensor), np.searchsorted(lines, lane), table.array("peak"))
    _check_times(table, reports, inputs.interval)
    count_at = len(layout.numbers) // 2
    if inputs.count_at is not None:
        if inputs.count_at not in layout.numbers:
            remedy = f"choose one from {layout.numbers[0]} to {layout.numbers[-1]}"
            raise InputError(f"`count_at`: there is no sensor {inputs.count_at}; {remedy}", table.path)
        count_at = int(np.searchsorted(layout.numbers, inputs.count_at))
    return RoadLog(layout, reports, inputs.interval, count_at)


def whole_numbers(table: Table, name: str) -> Indices:
    values = table.array(name)
    bad = (values != np.rint(values)) | (np.abs(values) > 2**53)
    table.refuse(bad, name, "{cell} is not a whole number; correct it")
    table.frame[name] = values.astype(np.int64)
    return values.astype(np.int64)


def _even(table: Table, sensor: Indices, lines: Indices, spacing: float) -> Layout:
    if np.ptp(sensor) >= MOST_SENSORS:
        apart = np.abs(sensor - np.median(sensor))
        remedy = "correct it, or list the positions in a `sensors` table"
        table.refuse(apart == apart.max(), "sensor", f"{{cell}} is too far from the other sensors; {remedy}")
    numbers = np.arange(sensor.min(), sensor.max() + 1)
    if 2 * len(np.unique(sensor)) < len(numbers):
        progress.warn(
            f"{table.path.name}: most sensors from {numbers[0]} to {numbers[-1]} never report; if their numbers do not "
            "count along the road one by one, list the positions in a `sensors` table"
        )
    return Layout(numbers, spacing * numbers, lines)


def _listed(detections: Table, source: TableSource | None, lines: Indices) -> Layout:
    assert source is not None
    table = read_table(source, [Column("sensor"), Column("position", "m")])
    whole_numbers(table, "sensor")
    table.refuse(table.frame["sensor"].duplicated().to_numpy(), "sensor", "{cell} is listed twice; keep one")
    table = replace(table, frame=table.frame.sort_values("sensor"))
    numbers, positions = table.frame["sensor"].to_numpy(), table.array("position")
    rising = "{cell} is not beyond the sensor before; numbers and positions must rise in the direction of travel"
    table.refuse(np.diff(positions, prepend=-np.inf) <= 0, "position", rising)
    unknown = ~np.isin(detections.array("sensor"), numbers)
    detections.refuse(unknown, "sensor", f"{{cell}} has no position; add it to {table.path.name}")
    return Layout(numbers, positions, lines)


def _check_peaks(table: Table) -> None:
    peak = table.array("peak")
    table.refuse(peak <= 0, "peak", "{cell} is not above zero; give the size of the disturbance")
    whole = peak == np.rint(peak)
    if whole.mean() > 0.2:
        remedy = "if its point separates thousands, save the table without those"
        table.refuse(
            ~whole & (peak < np.median(peak[whole]) / 20), "peak", f"{{cell}} is far below the others; {remedy}"
        )


def _check_times(table: Table, reports: Reports, interval: float) -> None:
    start, end = reports.period()
    if (wild := (reports.t < start) | (reports.t > end)).any():
        first = f"{'row' if table.binary else 'line'} {table.frame.index[int(wild.argmax())]}"
        progress.warn(f"{table.path.name}: {wild.sum()} time stamps are far from all others (first: {first})")
    if (end - start) / interval > _MOST_INTERVALS:
        remedy = "if `time` is not in milliseconds, give its unit, as in `units: {time: us}`"
        raise InputError(f"the reports span {(end - start) / 86400:.3g} days; {remedy}", table.path)
    order = np.lexsort((reports.t, reports.lane, reports.sensor))
    gaps = np.diff(reports.t[order])[(np.diff(reports.sensor[order]) == 0) & (np.diff(reports.lane[order]) == 0)]
    if np.sum(gaps > 0) > 20 and (gap := np.median(gaps[gaps > 0])) < 0.2:
        remedy = "if it is not in milliseconds, give its unit, as in `units: {time: s}`"
        raise InputError(f"column 'time': vehicles would pass a stud every {gap:.2g} s; {remedy}", table.path)

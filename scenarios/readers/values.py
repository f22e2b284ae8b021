"""Turns a column's cells into checked values in the unit that a task wants."""

from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from estimation import progress
from factors.core.geometry import Array, Mask
from scenarios.errors import InputError
from scenarios.readers import cells, clocks, dates
from scenarios.readers.columns import Column, Table, TableSource
from scenarios.readers.headers import name_and_unit
from scenarios.readers.labels import read_labels
from scenarios.readers.units import conversion, factor_and_unit

_TIME_UNITS = ("s", "ms")
_MANY_DATES = 10
_LARGEST = 1e30  # so that squares stay finite


class TimeUnitError(InputError):
    """Times that make no sense as they were read, and would in `unit`."""

    def __init__(self, cause: str, unit: str, path: Path, otherwise: str = "") -> None:
        self.unit = unit
        super().__init__(f"{cause}; set `units: {{t: {unit}}}`{otherwise}", path)

    def __reduce__(self) -> tuple[object, ...]:
        return InputError, self.args


def _arrow(part: Table) -> pa.Array:
    """The one column of `part`, as numbers, time stamps or trimmed text."""
    try:
        series = part.frame[part.frame.columns[0]]
        plain = isinstance(series.dtype, np.dtype) and series.dtype.kind == "f"  # Arrow is slow to inspect a Series
        column = pa.array(series.to_numpy() if plain else series, from_pandas=True)
        column = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
        kinds = pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_timestamp
        if any(kind(column.type) for kind in kinds):
            return column
        return pc.utf8_trim_whitespace(pc.cast(column, pa.large_string()))
    except pa.ArrowException:
        remedy = "store one number or text in each"
        raise InputError(f"column '{part.frame.columns[0]}' has cells of another kind; {remedy}", part.path) from None


def _is_dated(column: Column, values: pa.Array) -> bool:
    if pa.types.is_timestamp(values.type):
        return True
    timed = column.unit in _TIME_UNITS and pa.types.is_large_string(values.type)
    return timed and bool(cells.matches(values[:20], dates.WRITTEN_DATE).any())


def numbers_of(parts: dict[Column, Table], *, patterned: bool = False) -> dict[Column, Array]:
    """The values of the columns that are not dates. If the user gave their pattern, the times are dates."""
    parts = {column: part for column, part in parts.items() if not (patterned and column.is_time)}
    arrays = {column: array for column, part in parts.items() if not _is_dated(column, array := _arrow(part))}
    try:
        return dict(zip(arrays, cells.numbers(list(arrays.values())), strict=True))
    except cells.AmbiguousMarkError as doubt:
        part = parts[list(arrays)[doubt.args[0]]]
        remedy = "save the table with decimal points and no thousands separators"
        part.refuse(doubt.args[1], part.frame.columns[0], f"the comma in '{{cell}}' is ambiguous here; {remedy}")
        raise


def sound_rows(values: dict[Column, Array], count: int) -> Mask:
    good = [~np.isinf(numbers) if column.blanks else np.isfinite(numbers) for column, numbers in values.items()]
    return np.logical_and.reduce([np.ones(count, bool), *good])


def convert(part: Table, column: Column, numbers: Array | None, source: TableSource) -> Any:
    header = part.frame.columns[0]
    blank = part.frame[header].isna().to_numpy() if numbers is None else np.isnan(numbers)
    if not column.blanks:
        part.refuse(blank, header, "the cell is blank; fill it, or remove the row")
    if column.text:
        return read_labels(part, ignore_case=source.ignore_case)
    if numbers is None:
        return _time(_dates(part, blank, source), blank, column, source)
    if np.isinf(numbers).any():
        dated = cells.matches(pc.cast(_arrow(part), pa.large_string()), dates.WRITTEN_DATE) & np.isinf(numbers)
        part.refuse(dated, header, "'{cell}' is a date among numbers, as a spreadsheet makes of some; correct it")
        part.refuse(np.isinf(numbers), header, "'{cell}' is not a number; correct it, or remove the row")
    scale = _scale(part, column, source)
    if column.exact or (column.name == "t" and source.gps_time):
        unit, numbers = scale * conversion(column.unit or "s", "s"), np.nan_to_num(numbers)
        if not 1e-15 < unit < 1e6:
            raise InputError(
                f"`units` of column '{column.name}': time must run forwards, in steps below a week", part.path
            )
        if (usual := float(np.quantile(np.abs(numbers), 0.9, method="lower"))) * unit > clocks.LATEST:
            cause = f"column '{header}' holds times like {usual:.3g}, too large for their unit"
            raise TimeUnitError(cause, _fitting_unit(numbers, usual), part.path)
        part.refuse(np.abs(numbers) > clocks.LATEST / unit, header, "{cell} is too large for a time; correct it")
        return _time(clocks.exact_nanoseconds(_arrow(part), numbers, unit), blank, column, source)
    with np.errstate(over="ignore"):
        numbers = numbers * scale + source.time_offset if column.name == "t" else numbers * scale
    part.refuse(np.abs(numbers) > _LARGEST, header, "{cell} is too large for a measurement; correct it")
    return numbers


def _fitting_unit(numbers: Array, usual: float) -> str:
    """The one in which times are dates of this century; or else, as for a count from boot, follow within seconds."""
    units, steps = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}, np.diff(np.unique(numbers))
    step = np.median(steps) if len(steps) else 0.0
    dated = (
        unit
        for unit, size in units.items()
        if clocks.EARLIEST_UNIX < usual * size < clocks.LATEST and step * size < 1e5
    )
    brisk = (unit for unit, size in units.items() if usual * size < clocks.LATEST and step * size < 2)
    return next(dated, None) or next(brisk, "ns")


def _scale(part: Table, column: Column, source: TableSource) -> float:
    """The scenario's unit counts before the header's."""
    if column.unit is None:
        return 1.0
    try:
        factor, given = factor_and_unit([source.units.get(column.name), source.units.get(column.group or "")])
        if given:
            return factor * conversion(given, column.unit)
    except (ValueError, ArithmeticError) as error:
        raise InputError(f"`units` of column '{column.name}': {error}", part.path) from None
    unit = name_and_unit(part.frame.columns[0])[1]
    try:
        return factor if unit is None else factor * conversion(unit, column.unit)
    except (ValueError, ArithmeticError):
        cause = f"the header gives '{unit}' as the unit of '{column.name}', which is no unit like {column.unit}"
        raise InputError(f"{cause}; state it, as in `units: {{{column.name}: {column.unit}}}`", part.path) from None


def _dates(part: Table, blank: Mask, source: TableSource) -> clocks.Nanoseconds:
    """Time since the epoch of the table's clock."""
    header, values, gps_time = part.frame.columns[0], _arrow(part), source.gps_time
    written = not pa.types.is_timestamp(values.type)
    if written and (source.date_format or not (cells.matches(values, clocks.ISO_DATE) | blank).all()):
        values = pa.array(dates.in_iso(part, source), pa.large_string(), from_pandas=True)
    t, good = clocks.from_dates(values)
    part.refuse(~good & ~blank, header, "'{cell}' is not a date; write it as 2024-01-31T12:00:00Z")
    if good.sum() > _MANY_DATES and not (t % (60 * clocks.SECOND)).any() and len(np.unique(t)) < len(t):
        remedy = "if a spreadsheet dropped the seconds, export the table again with them"
        progress.warn(f"{part.path.name}: the times in column '{header}' are whole minutes, and repeat; {remedy}")
    if written and not gps_time:
        zoned = cells.matches(values, clocks.ISO_ZONE)
        if zoned.any():
            part.refuse(~zoned & ~blank, header, "'{cell}' has no time zone, as other rows do; add it")
        else:
            progress.warn(f"{part.path.name}: the dates name no time zone, and were taken as UTC")
    return t - clocks.GPS_EPOCH * gps_time


def _time(t: clocks.Nanoseconds, blank: Mask, column: Column, source: TableSource) -> Array:
    if column.unit not in _TIME_UNITS:
        raise InputError(f"column '{column.name}' holds dates where numbers belong; name another column", source.path)
    if column.name == "t":
        t = moved(clocks.unix_from_gps(t) if source.gps_time else t, source)
    return t if column.exact else np.where(blank, np.nan, clocks.seconds(t) * conversion("s", column.unit))


def moved(t: clocks.Nanoseconds, source: TableSource) -> clocks.Nanoseconds:
    """With the source's `time_offset` added."""
    if abs(source.time_offset) > clocks.LATEST:
        raise InputError("`time_offset` is more than a century; give it in seconds", source.path)
    return t + clocks.nanoseconds(np.array(source.time_offset))

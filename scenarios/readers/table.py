"""The reader of every table, delimited text or Parquet: named columns in, checked values in SI units out."""

import io
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from estimation import progress
from scenarios.errors import InputError
from scenarios.readers import dates, timing
from scenarios.readers.columns import CALENDAR, DATE, GPS_WEEK, Column, Table, TableSource, locate, places_of
from scenarios.readers.delimited import read_delimited, require_width
from scenarios.readers.text import decode, read_bytes, require_size
from scenarios.readers.values import convert, numbers_of, sound_rows

__all__ = [
    "Column",
    "Table",
    "TableSource",
    "is_parquet",
    "names_of",
    "note_unused",
    "raw_table",
    "read_table",
    "select",
    "unused_notes",
]

_NAMED_COLUMNS = 60


def read_table(source: TableSource, columns: Sequence[Column]) -> Table:
    raw = raw_table(read_bytes(source.path), source.path, names_of(source, columns))
    return select(raw, source, columns, note=True)


def names_of(source: TableSource, columns: Sequence[Column]) -> list[str]:
    """The names by which a header is known."""
    return [*map(str, source.columns.values()), *(name for one in columns for name in (one.name, *one.aliases))]


def is_parquet(content: bytes) -> bool:
    return content.startswith(b"PAR1")


def raw_table(content: bytes, path: Path, wanted: Collection[str] = ()) -> Table:
    """A file's own columns, unconverted."""
    if is_parquet(content):
        return dates.with_calendar(Table(path, _parquet(content, path), binary=True))
    return dates.with_calendar(Table(path, read_delimited(decode(content, path), path, wanted)))


def select(
    raw: Table, source: TableSource, columns: Sequence[Column], *, damaged: bool = False, note: bool = False
) -> Table:
    """Find the wanted columns among a file's own, and convert them.

    A cell that is no number is an error; if the file may be `damaged`, as a device's log can be, its row is dropped.
    With `note`, the run names the columns that were left.
    """
    if raw.frame.empty:
        raise InputError("the table has no rows; export it again", raw.path)
    found = locate(raw, source, columns)
    if (source.time_offset or source.gps_time) and not any(column.name == "t" for column in found):
        raise InputError("this table has no `t` for `time_offset` or `gps_time` to move; remove that key", raw.path)
    parts = {column: replace(raw, frame=raw.frame.iloc[:, place : place + 1]) for column, place in found.items()}
    weeks, days = parts.pop(GPS_WEEK, None), parts.pop(DATE, None)
    time = next((column for column in parts if column.is_time), None)
    if time and days is not None and found[DATE] != found[time] and dates.needs_date(parts[time], source):
        parts[time] = dates.with_date(parts[time], days)
    else:
        found.pop(DATE, None)
    values = numbers_of(
        {column: part for column, part in parts.items() if not column.text}, patterned="%" in (source.date_format or "")
    )
    if damaged and not (sound := sound_rows(values, len(raw))).all() and sound.any():
        return select(raw.where(sound, "that are damaged"), source, columns, note=note)
    if source.date_format and (time is None or time in values):
        raise InputError("this table has no dates for `date_format` to read; remove that key", raw.path)
    if source.ignore_case and not any(column.text for column in parts):
        raise InputError("this table has no names for `ignore_case` to compare; remove that key", raw.path)
    converted = {
        column.name: timing.read_time(part, column, values.get(column), weeks, source)
        if column.clock or column.is_time
        else convert(part, column, values.get(column), source)
        for column, part in parts.items()
    }
    table = replace(raw, frame=pd.DataFrame(converted, index=raw.frame.index), used=frozenset(found.values()))
    if note:
        note_unused(raw, table.used)
    if clock := next((column for column in parts if column.clock), None):
        return timing.without_strays(replace(table, bare_time=timing.is_bare(parts[clock], values.get(clock), source)))
    return table


def note_unused(raw: Table, used: Collection[int]) -> list[str]:
    """Have the run name the other columns, but for those that are empty and those that gave the time."""
    calendar = places_of(raw, [name for names in CALENDAR for name in names]) if dates.has_calendar(raw) else []
    taken = {*used, *calendar}
    left = [place for place in range(raw.frame.shape[1]) if place not in taken]
    filled = raw.frame.iloc[:, left].notna().any().to_numpy() if left else np.zeros(0, bool)
    headers = [str(raw.frame.columns[place]) or f"column {place + 1}" for place in np.compress(filled, left)]
    progress.left_unused(str(raw.path), headers)
    return headers


def unused_notes(unused: Mapping[str, Sequence[str]]) -> list[str]:
    """One line for all the files that left the same columns."""
    files: dict[tuple[str, ...], list[str]] = {}
    for path, headers in unused.items():
        if headers:
            files.setdefault(tuple(headers), []).append(Path(path).name)
    return [
        f"{_listed(names, 3)}: column{'s' * (len(headers) > 1)} not used: {_listed(headers, _NAMED_COLUMNS)}"
        for headers, names in files.items()
    ]


def _listed(names: Sequence[str], most: int) -> str:
    return ", ".join(name[:60] for name in names[:most]) + (
        f" and {len(names) - most} more" if len(names) > most else ""
    )


def _parquet(content: bytes, path: Path) -> pd.DataFrame:
    try:
        described = pq.read_metadata(io.BytesIO(content))
        require_width(described.num_columns, path)
        unpacked = sum(described.row_group(group).total_byte_size for group in range(described.num_row_groups))
        require_size(max(unpacked, described.num_rows * described.num_columns * 4), path)
        frame = pd.read_parquet(io.BytesIO(content))
    except (pa.ArrowException, OSError, ValueError, KeyError, TypeError):
        raise InputError("the Parquet file is damaged; export or copy it again", path) from None
    frame = frame.reset_index(drop=frame.index.name is None or frame.index.name in frame)
    for name in [name for name, column in frame.items() if pd.api.types.infer_dtype(column) == "string"]:
        frame[name] = frame[name].mask(frame[name].str.strip() == "")  # blank, as in delimited text
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1))

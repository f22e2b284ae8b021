"""What a task asks of a table, what it gets, and how the columns it asks for are found."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import AfterValidator, Field, WithJsonSchema

from estimation import progress
from factors.core.geometry import Array, Mask
from factors.core.settings import ShortSettings
from factors.core.units import Quantity
from scenarios.errors import InputError, suggest
from scenarios.files.paths import InputPath
from scenarios.readers.headers import name_and_unit, squeezed


def _order_or_pattern(given: str | None) -> str | None:
    if given not in (None, "day-first", "month-first", "year-first") and "%" not in str(given):
        raise ValueError("write day-first, month-first, year-first, or a pattern like '%d.%m.%Y %H:%M'")
    return given


DateFormat = Annotated[str | None, AfterValidator(_order_or_pattern)]
Unit = Annotated[str, Field(coerce_numbers_to_str=True), WithJsonSchema({"type": ["string", "number"]})]


class TableSource(ShortSettings):
    """A table: its path alone, or with the names and units that it uses."""

    path: InputPath
    """A CSV or Parquet file."""
    columns: dict[str, str | int] = Field(default_factory=dict)
    """The file's name for each column that it names differently, or its place from 1, such as `{t: Time, ax: 2}`."""
    units: dict[str, Unit] = Field(default_factory=dict)
    """The file's unit for a column or a group of them, with any sign or factor, such as `{gyro: deg/s, accel: -g}`."""
    time_offset: Annotated[float, Quantity("s", "Added to `t`, to bring it to the scenario's clock.", -math.inf)] = 0.0
    gps_time: bool = False
    """`t` counts from the GPS epoch, or is a date in GPS time; it is then turned into Unix time."""
    date_format: DateFormat = None
    """`day-first`, `month-first`, `year-first` or a pattern like `%d.%m.%Y %H:%M`, if the dates leave it open."""
    ignore_case: bool = False
    """Names in a column that differ only in case are one name."""


@dataclass(frozen=True)
class Column:
    """A column that a task reads.

    `unit` is the one it is returned in, and assumed to be in; None if it takes none. A `numbered` column stands for
    `name_1`, `name_2` and so on. Blank cells are errors unless `blanks`; they then read as NaN. An `exact` column is a
    time, returned as whole nanoseconds. `aliases` are other names that it commonly has. A `clock` is the time of a log,
    which may count from the start of a GPS week or of a day.
    """

    name: str
    unit: str | None = None
    group: str | None = None
    required: bool = True
    blanks: bool = False
    text: bool = False
    numbered: bool = False
    exact: bool = False
    aliases: tuple[str, ...] = ()
    clock: bool = False

    @property
    def is_time(self) -> bool:
        """Whether it holds the moment of each row, which may be written as a date."""
        return self.name in ("t", "time") and self.unit in ("s", "ms")


DATE = Column("date", required=False, blanks=True, text=True, aliases=("datum", "fecha", "日期", "utc_date"))
CALENDAR = (
    *(("year", "yr", "yyyy"), ("month", "mon", "mo"), ("day",)),
    *(("hour", "hr"), ("minute", "min"), ("second", "sec"), ("millisecond", "msec", "ms")),
)
TIME_NAMES = ("t", "time", "timestamp", "date_time", "time_of_day", "uhrzeit", "zeit", "heure", "hora", "时间")
GPS_WEEK = Column("week", required=False, aliases=("gps_week", "gnss_week", "week_number", "gps_week_number", "wn"))


def with_companions(columns: Sequence[Column]) -> list[Column]:
    """A time may have its date beside it, and a clock the number of its week."""
    dates, weeks = (DATE for one in columns if one.is_time), (GPS_WEEK for one in columns if one.clock)
    return list(dict.fromkeys([*columns, *dates, *weeks]))


@dataclass(frozen=True)
class Table:
    """`frame` has the columns that were found. Its index is the line of each row; in Parquet, the row from 1.

    With `bare_time`, nothing stated the unit of `t`. With `geoid`, `alt` is above sea level. `used` holds the
    places of the file's columns that were read.
    """

    path: Path
    frame: pd.DataFrame
    binary: bool = False
    bare_time: bool = False
    geoid: bool = False
    used: frozenset[int] = frozenset()

    def __len__(self) -> int:
        return len(self.frame)

    def has(self, *names: str) -> bool:
        """Whether the columns are there. Some of them without the others is an error."""
        missing = [name for name in names if name not in self.frame]
        if missing and len(missing) < len(names):
            raise InputError(f"column '{missing[0]}' is missing; {', '.join(names)} go together", self.path)
        return not missing

    def array(self, *names: str) -> Array:
        """One column as a vector, or several side by side."""
        columns = [self.frame[name].to_numpy(dtype=float) for name in names]
        return columns[0] if len(names) == 1 else np.reshape(columns, (len(names), len(self))).T

    def filled(self, *names: str) -> Mask:
        """The rows with no blank in these columns."""
        return ~np.any([np.zeros(len(self), bool), *(pd.isna(self.frame[name].array) for name in names)], axis=0)

    def arrays(self) -> dict[str, Array]:
        return {name: self.array(name) for name in self.frame.columns}

    def refuse(self, bad: Mask, column: str, explanation: str) -> None:
        """Stop at the first bad row. The explanation gives cause and remedy; `{cell}` in it stands for the value."""
        if bad.any():
            row = int(np.argmax(bad))
            message = f"column '{column}': {explanation.replace('{cell}', str(self.frame[column].iloc[row]))}"
            line = int(self.frame.index[row])
            if self.binary:
                raise InputError(f"row {line}, {message}", self.path)
            raise InputError(message, self.path, line)

    def where(self, keep: Mask, reason: str) -> "Table":
        """Drop the other rows, and say so."""
        if keep.all():
            return self
        first = f"{'row' if self.binary else 'line'} {self.frame.index[int(np.argmin(keep))]}"
        progress.warn(f"{self.path.name}: dropped {np.sum(~keep)} of {len(keep)} rows {reason} (first: {first})")
        return replace(self, frame=self.frame[keep])

    def in_time_order(self) -> "Table":
        """Sorted by `t`, without rows that repeat another exactly."""
        if (t := self.frame["t"].to_numpy()).dtype.kind in "if" and (t[1:] > t[:-1]).all():
            return self
        if not self.frame["t"].is_monotonic_increasing:
            progress.warn(f"{self.path.name}: rows are not in time order, and were sorted")
        table = replace(self, frame=self.frame.sort_values("t", kind="stable"))
        if table.frame["t"].is_unique:
            return table
        return table.where(~table.frame.duplicated().to_numpy(), "that repeat another")


def locate(raw: Table, source: TableSource, columns: Sequence[Column]) -> dict[Column, int]:
    """The place of each column that the file has."""
    whole: dict[str, list[int]] = {}
    bare: dict[str, list[int]] = {}
    for place, header in enumerate(raw.frame.columns):
        whole.setdefault(squeezed(header), []).append(place)
        bare.setdefault(squeezed(name_and_unit(header)[0]), []).append(place)
    headers = [name_and_unit(header)[0] for header in raw.frame.columns]
    columns = [one for column in with_companions(columns) for one in _expand(column, [*headers, *source.columns])]
    check_keys(source, columns)
    found = {}
    for column in columns:
        given = source.columns.get(column.name)
        usual = (column.name, *column.aliases, *(TIME_NAMES if column.is_time and column.required else ()))
        names = [squeezed(name) for name in (usual if given is None else (given,))]
        places = next((known[name] for name in names for known in (whole, bare) if name in known), [])
        if isinstance(given, int):
            places = [given - 1] if 0 < given <= raw.frame.shape[1] else []
        if not places and given is None and column.is_time and column.required:  # `date` may hold the times too
            places = places_of(raw, (DATE.name, *DATE.aliases))
        if any(not raw.frame.iloc[:, places[0]].equals(raw.frame.iloc[:, other]) for other in places[1:]):
            remedy = f"choose one by its place, as in `columns: {{{column.name}: {places[0] + 1}}}`"
            raise InputError(f"{len(places)} different columns are named '{names[0]}'; {remedy}", raw.path)
        if places:
            found[column] = places[0]
        elif column.required or given is not None:
            raise _missing(raw, column, given)
    return found


def places_of(raw: Table, names: Collection[str]) -> list[int]:
    """Those of the columns that have any of these names."""
    wanted = {squeezed(name) for name in names}
    return [place for place, header in enumerate(raw.frame.columns) if squeezed(name_and_unit(header)[0]) in wanted]


def _missing(raw: Table, column: Column, given: str | int | None) -> InputError:
    headers = [str(header)[:40] for header in raw.frame.columns[:20]]
    have, remedy = ", ".join(headers), f"name it with `columns: {{{column.name}: ...}}`"
    if all(header.isdecimal() for header in headers):
        have = f"{raw.frame.shape[1]} columns and no header"
        remedy = f"give each column's place, as in `columns: {{{column.name}: 1}}`"
    return InputError(f"column '{given or column.name}' is missing (the file has {have}); {remedy}", raw.path)


def _expand(column: Column, names: list[str]) -> list[Column]:
    if not column.numbered:
        return [column]
    suffixes = [name.removeprefix(f"{column.name}_") for name in names if name.startswith(f"{column.name}_")]
    numbers = sorted({int(suffix) for suffix in suffixes if suffix.isdecimal()}) or [1]
    return [replace(column, name=f"{column.name}_{number}", group=column.name) for number in numbers]


def check_keys(source: TableSource, columns: Sequence[Column]) -> None:
    names = [column.name for column in with_companions(columns)]
    with_units = [name for column in columns if column.unit is not None for name in (column.group, column.name) if name]
    for section, given, known in (("columns", source.columns, names), ("units", source.units, with_units)):
        if odd := [key for key in given if key not in known]:
            remedy = suggest(odd[0], dict.fromkeys(known))
            raise InputError(f"`{section}` has the unknown key '{odd[0]}'; {remedy}", source.path)

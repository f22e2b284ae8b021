"""Tables whose columns no task prescribes: each is converted when a user's variable or family first asks for it."""

import re
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
import pymap3d
from pydantic import Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from estimation import progress
from estimation.geodesy import Origin
from estimation.user_graph.records import DataTable, as_labels, missing_column
from factors.core.geometry import Array, Mask
from factors.core.settings import Settings, YamlValue
from factors.core.units import size_in_si
from scenarios.errors import InputError, suggest
from scenarios.files.paths import InputPath
from scenarios.readers import dates, matlab
from scenarios.readers.columns import DATE, Column, Table, TableSource, locate
from scenarios.readers.headers import name_and_unit, squeezed
from scenarios.readers.labels import read_labels
from scenarios.readers.positions import POSITION_COLUMNS, require_degrees
from scenarios.readers.table import note_unused, raw_table
from scenarios.readers.text import decode, read_bytes
from scenarios.readers.units import factor_and_unit
from scenarios.readers.values import convert, numbers_of

Cell = float | int | str
_USUAL_NAMES = ("t", "x", "y", "id", "range")  # by which a header is known among other lines
_ALIASES = {"t": ("time", "timestamp")} | {one.name: one.aliases for one in POSITION_COLUMNS if one.name != "alt"}
_ALIASES["alt"] = ("altitude",)
_GROUPS = {"position": ("x", "y", "z"), "accel": ("ax", "ay", "az"), "gyro": ("gx", "gy", "gz")}


class RowFilter(Settings):
    """What a column must hold for its row to be kept."""

    among: list[Cell] | None = Field(default=None, alias="in")
    """One of these values. A value or a list alone stands for this."""
    not_among: list[Cell] | None = Field(default=None, alias="not")
    """None of these values."""
    above: float | None = None
    """More than this, in SI units."""
    below: float | None = None
    """Less than this, in SI units."""

    @model_validator(mode="before")
    @classmethod
    def _from_values(cls, given: YamlValue) -> YamlValue:
        given = given if isinstance(given, dict) else {"in": given}
        listed = {key: [given[key]] for key in ("in", "not") if not isinstance(given.get(key), list | None)}
        return given | listed


class TableInput(TableSource):
    """A table of any columns."""

    path: InputPath | None = None  # type: ignore[assignment]
    """A CSV, Parquet or MATLAB file, or columns of text between spaces."""
    rows: list[dict[str, Cell | None]] | None = None
    """In place of a file, the rows themselves, such as `[{t: 3, t2: 80}]`."""
    matrix: str | None = None
    """In a MATLAB file, the matrix that is the table. Without it, `columns` names the file's variables."""
    record: str | None = None
    """In a file of mixed lines, the word that begins this table's. It is their column 1."""
    where: dict[str, RowFilter] | None = None
    """Keep the rows whose columns hold these, such as `{anchor: [1, 2], range: {above: 0}}`."""
    frame: Literal["ecef"] | None = None
    """`ecef` if x, y, z are centred on the Earth; they are then turned into east, north and up at the run's origin."""

    @model_validator(mode="after")
    def _one_source(self) -> "TableInput":
        if (self.path is None) == (not self.rows):
            raise ValueError("give either `path` or `rows`")
        return self

    @model_serializer(mode="wrap")
    def _without_unused_keys(self, handler: SerializerFunctionWrapHandler) -> dict[str, YamlValue]:
        return {key: value for key, value in handler(self).items() if value is not None}


class OpenTable(DataTable):
    """With an `origin`, a table of lat, lon and alt has x, y and z too."""

    def __init__(self, name: str, source: TableInput, origin: Origin | None = None) -> None:
        self.name, self.source, self.origin = name, source, origin
        self._raw = _raw(source, name)
        self._read: dict[tuple[str, str | None], Array] = {}
        self._used: set[int] = set()
        self._check_keys()
        self._join_date()
        if source.where:
            self._keep(self._selected(source.where))
        if self.has("t") and not self._part(self._required("t")).frame.iloc[:, 0].is_unique:
            repeats = self._raw.frame.duplicated().to_numpy()
            self._raw, self._read = self._raw.where(~repeats, "that repeat another"), {}
            vars(self).pop("_parsed", None)
        self.file = None if self._raw.binary else str(self._raw.path)
        self.lines = self._raw.frame.index.to_numpy()

    def _check_keys(self) -> None:
        source, path = self.source, self._raw.path
        if self._raw.frame.empty:
            raise InputError("the table has no rows; export it again", path)
        for name in source.columns:
            self._place(name)
        for key in source.units:
            if not any(map(self._has, _GROUPS.get(key, (key,)))):
                raise InputError(f"`units` has the unknown key '{key}'; {suggest(key, self.names())}", path)
        if (source.time_offset or source.gps_time) and not self.has("t"):
            raise InputError("this table has no `t` for `time_offset` or `gps_time` to move; remove that key", path)
        if source.date_format and not self.has("t"):
            raise InputError("this table has no `t` for `date_format` to read; remove that key", path)
        if source.frame and not all(map(self._has, "xyz")):
            raise InputError("`frame: ecef` needs the columns x, y and z; name them with `columns`", path)

    def _join_date(self) -> None:
        if not (self._has("t") and self._has(DATE.name)):
            return
        if dates.needs_date(times := self._part(place := self._required("t")), self.source):
            frame = self._raw.frame.copy()
            frame.isetitem(place, dates.with_date(times, self._part(self._required(DATE.name))).frame.iloc[:, 0].array)
            self._raw = replace(self._raw, frame=frame)

    def _keep(self, rows: Mask) -> None:
        if not rows.any():
            raise InputError("`where` leaves no row of this table; check its values", self._raw.path)
        self._raw, self._read = replace(self._raw, frame=self._raw.frame[rows]), {}
        vars(self).pop("_parsed", None)

    def _selected(self, where: dict[str, RowFilter]) -> Mask:
        keep = np.ones(len(self._raw), dtype=bool)
        for column, condition in where.items():
            if not self.has(column):
                raise InputError(f"`where`: {missing_column(self, column)}", self._raw.path)
            for values, wanted in ((condition.among, True), (condition.not_among, False)):
                labels = [as_labels(np.array([value])).item() for value in values or ()]
                keep &= values is None or np.isin(self.labels(column), labels) == wanted
            keep &= condition.above is None or self.numbers(column, None, quiet=True) > condition.above
            keep &= condition.below is None or self.numbers(column, None, quiet=True) < condition.below
        return keep

    def names(self) -> list[str]:
        taken = {self._place(name) for name in self.source.columns}
        headers = [name_and_unit(one)[0] for place, one in enumerate(self._raw.frame.columns) if place not in taken]
        return [*self.source.columns, *headers]

    def _column(self, name: str, unit: str | None = None) -> tuple[Column, TableSource]:
        """The column as the table reader knows one, and the source as far as it speaks of that column."""
        column = Column(name, unit, required=False, blanks=True, aliases=_ALIASES.get(name, ()))
        units, given = self.source.units, self.source.columns.get(name)
        stated = units.get(name) or next(
            (units[group] for group in _GROUPS.keys() & units if name in _GROUPS[group]), None
        )
        own = {"columns": {} if given is None else {name: given}, "units": {name: stated} if stated and unit else {}}
        return column, self.source.model_copy(update=own | {"path": self._raw.path})

    def _place(self, name: str) -> int | None:
        if self.source.columns.get(name, name) == matlab.ROW and matlab.ROW not in map(squeezed, self._raw.frame):
            if name not in self.source.columns:
                return None
            self._raw = replace(
                self._raw,
                frame=self._raw.frame.assign(row=np.unique(self._raw.frame.index, return_inverse=True)[1] + 1),
            )
        column, source = self._column(name)
        place = locate(self._raw, source, [column]).get(column)
        renamed = (self._place(other) for other in self.source.columns) if name not in self.source.columns else ()
        return None if place in renamed else place

    def _has(self, name: str) -> bool:
        return self._place(name) is not None

    @property
    def geodetic(self) -> bool:
        return self._has("lat") and self._has("lon") and not self._has("x")

    def has(self, column: str) -> bool:
        if column in ("x", "y", "z") and self.origin is not None and self.geodetic:
            return column != "z" or self._has("alt")
        return self._has(column)

    def _required(self, name: str) -> int:
        if (place := self._place(name)) is None:
            raise InputError(missing_column(self, name), self._raw.path)
        self._used.add(place)
        return place

    def note_unused(self) -> None:
        """Once the methods have asked for what they need."""
        note_unused(self._raw, self._used)

    def _part(self, place: int) -> Table:
        return replace(self._raw, frame=self._raw.frame.iloc[:, [place]])

    @cached_property
    def _parsed(self) -> dict[int, Array]:
        """All columns at once, since together they settle the decimal mark. Empty if that fails for any of them."""
        parts = {Column(str(place), "s"): self._part(place) for place in range(min(self._raw.frame.shape[1], 200))}
        with suppress(InputError):
            return {int(column.name): values for column, values in numbers_of(parts).items()}
        return {}

    def numbers(self, column: str, unit: str | None, *, quiet: bool = False) -> Array:
        if column in ("x", "y", "z") and (self.source.frame or (self.origin is not None and self.geodetic)):
            return self._local()[:, "xyz".index(column)]
        return self._numbers(column, "s" if column == "t" else unit, quiet)

    def _numbers(self, name: str, unit: str | None, quiet: bool = False) -> Array:
        if (name, unit) not in self._read:
            (column, source), place = self._column(name, unit), self._required(name)
            if unit == "s":  # every column of times is on the table's clock, and in its unit
                stated = source.units.get(name) or self.source.units.get("t")
                column = replace(column, name="t")
                source = source.model_copy(update={"units": {"t": stated} if stated else {}})
            part = self._part(place)
            parsed = self._parsed[place] if place in self._parsed else numbers_of({column: part}).get(column)
            parsed = None if name == "t" and "%" in (source.date_format or "") else parsed
            values = np.asarray(convert(part, column, parsed, source), dtype=float)
            self._read[name, unit] = values * (self._into_si(name, part, quiet) if unit is None else 1)
        return self._read[name, unit]

    def _into_si(self, name: str, part: Table, quiet: bool) -> float:
        """For a column whose unit no family declares."""
        stated, in_header = self._column(name, "any")[1].units.get(name), name_and_unit(part.frame.columns[0])[1]
        try:
            if stated or quiet:
                factor, unit = factor_and_unit([stated])
                return factor * size_in_si(unit or in_header or "")
            if in_header and size_in_si(in_header) != 1:
                remedy = f"to have it in SI units, set `units: {{{name}: {in_header}}}`"
                progress.warn(
                    f"{part.path.name}: column '{name}' is in {in_header}, and is passed on as it is; {remedy}"
                )
        except ValueError as error:
            if stated:
                raise InputError(f"`units` of column '{name}': {error}", part.path) from None
        return 1.0

    def labels(self, column: str) -> Array:
        place = self._required(column)
        if (
            place in self._parsed
            and not np.isinf(values := self._parsed[place]).any()
            and not (np.abs(values) > 2**52).any()
        ):
            return as_labels(values)
        text = read_labels(self._part(place), ignore_case=self.source.ignore_case).str.normalize("NFC")
        return text.fillna("").to_numpy(dtype=str)

    def places(self) -> Array:
        """Latitude, longitude and height; the height is zero if there is none."""
        height = self._numbers("alt", "m") if self._has("alt") else np.zeros(len(self._raw))
        places = np.column_stack([self._numbers("lat", "deg"), self._numbers("lon", "deg"), height])
        require_degrees(replace(self._raw, frame=pd.DataFrame(places, self._raw.frame.index, ["lat", "lon", "alt"])))
        places[~places[:, :2].any(axis=1)] = np.nan  # loggers write zeros until they have a fix
        return places

    def _local(self) -> Array:
        if (origin := self.origin) is None:
            remedy = "in the task `graph`, give `inputs.origin`; elsewhere, give fixes with latitude and longitude"
            raise InputError(f"`frame: ecef` needs the run's place on the globe; {remedy}", self._raw.path)
        if self.source.frame:
            centred = [self._numbers(axis, "m") for axis in "xyz"]
            return np.column_stack(pymap3d.ecef2enu(*centred, origin.lat, origin.lon, origin.alt))
        return origin.to_world(self.places() + np.array([0, 0, 0 if self._has("alt") else origin.alt]))


def read_table(source: TableInput) -> pd.DataFrame:
    """All columns of a table, as numbers where they are that, and in SI units where `units` states theirs."""
    return frame_of(OpenTable(source.path.name if source.path else "the table", source))


def frame_of(table: DataTable) -> pd.DataFrame:
    columns = {}
    for name in table.names():
        labels = pd.Series(table.labels(name))
        numeric = pd.to_numeric(labels[labels != ""], errors="coerce").notna().all()
        columns[name] = pd.Series(table.numbers(name, None)) if numeric or name == "t" else labels
    return pd.DataFrame(columns)


def _raw(source: TableInput, name: str) -> Table:
    if source.path is None:
        frame = pd.DataFrame(source.rows or [], dtype=object).astype("string")
        return Table(Path(name), frame.set_axis(pd.RangeIndex(1, len(frame) + 1)), binary=True)
    content, path = read_bytes(source.path), source.path
    if matlab.is_matlab(content, path):
        return Table(path, matlab.read_matlab(content, path, source.matrix, source.columns), binary=True)
    if source.matrix:
        raise InputError("this is no MATLAB file; remove `matrix`", path)
    if source.record:
        # The other lines are emptied, so that these keep their numbers.
        own = re.compile(rf'\s*"?{re.escape(source.record)}"?[\s,;]')
        lines = [line if own.match(line) else "" for line in decode(content, path).split("\n")]
        if not any(lines):
            raise InputError(f"no line begins with '{source.record}'; correct `record`", path)
        content = "\n".join(lines).encode()
    return raw_table(content, path, [*map(str, source.columns.values()), *_USUAL_NAMES])

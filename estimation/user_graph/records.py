"""What a user states: tables, variables, and families of factors that join the two."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from estimation.errors import did_you_mean
from estimation.graph.batch import Term
from factors.core.declaration import FamilyError
from factors.core.geometry import Array, Indices
from factors.core.kinds import Kind
from factors.core.settings import YamlValue

AttachMode = Literal["exact", "interpolate", "nearest"]


class DataTable(ABC):
    """Named columns. `lines` has each row's line in `file`; without a file, its number from one."""

    name: str
    file: str | None
    lines: Indices

    def __len__(self) -> int:
        return len(self.lines)

    @abstractmethod
    def names(self) -> list[str]: ...

    @abstractmethod
    def has(self, column: str) -> bool: ...

    @abstractmethod
    def numbers(self, column: str, unit: str | None) -> Array:
        """NaN where blank. With no `unit`, they stand as written, unless the user has stated theirs."""

    @abstractmethod
    def labels(self, column: str) -> Array:
        """As text, empty where blank. Whole numbers are written plainly, so that 1.0e0 and 1 are one label."""

    def fault(self, row: int, message: str) -> FamilyError:
        if self.file is None:
            return FamilyError(f"row {self.lines[row]} of {self.name}: {message}")
        return FamilyError(message, self.file, int(self.lines[row]))


class ArrayTable(DataTable):
    """Columns in SI units."""

    def __init__(
        self, name: str, columns: Mapping[str, Array], file: str | None = None, lines: Indices | None = None
    ) -> None:
        self.name, self.file, self._columns = name, file, columns
        self.lines = 1 + np.arange(max(map(len, columns.values()), default=1)) if lines is None else lines

    def names(self) -> list[str]:
        return list(self._columns)

    def has(self, column: str) -> bool:
        return column in self._columns

    def numbers(self, column: str, unit: str | None) -> Array:
        return np.asarray(self._columns[column], dtype=float)

    def labels(self, column: str) -> Array:
        return as_labels(np.asarray(self._columns[column]))


class _TableRows(DataTable):
    def __init__(self, whole: DataTable, rows: Indices) -> None:
        self.name, self.file, self.lines = whole.name, whole.file, whole.lines[rows]
        self._whole, self._rows = whole, rows

    def names(self) -> list[str]:
        return self._whole.names()

    def has(self, column: str) -> bool:
        return self._whole.has(column)

    def numbers(self, column: str, unit: str | None) -> Array:
        return self._whole.numbers(column, unit)[self._rows]

    def labels(self, column: str) -> Array:
        return self._whole.labels(column)[self._rows]


def of_drive(table: DataTable, name: str) -> DataTable:
    """The rows that name this drive; all of them, if the table has no column `drive`."""
    return _TableRows(table, np.flatnonzero(table.labels("drive") == name)) if table.has("drive") else table


def as_labels(values: Array) -> Array:
    if values.dtype.kind != "f":
        return values.astype(str)
    whole = np.isfinite(values) & (values == np.round(values))
    text = np.where(whole, np.where(whole, values, 0).astype(np.int64).astype(str), values.astype(str))
    return np.where(np.isnan(values), "", text)


@dataclass(frozen=True)
class Entry:
    """An entry of a scenario: how messages name it, and the file and line of each of its keys."""

    title: str
    places: Mapping[tuple[str, ...], tuple[str, int | None]] = field(default_factory=dict)

    def fault(self, message: str, *keys: str) -> FamilyError:
        known = (self.places[keys[:length]] for length in range(len(keys), -1, -1) if keys[:length] in self.places)
        return FamilyError(f"{self.title}: {message}", *next(known, (None, None)))


@dataclass(frozen=True)
class VariableStatement:
    """A block of variables. Sizes are as the user wrote them, since their units depend on the `kind`."""

    name: str
    kind: Kind
    entry: Entry
    at: Sequence[str] = ()
    every: float | None = None
    each: Sequence[str] = ()
    start: YamlValue = None
    sigma: YamlValue = None
    held: bool | Sequence[str] = False
    walk: YamlValue = None


@dataclass(frozen=True)
class Scope:
    """All that a method's own families may name."""

    variables: Mapping[str, VariableStatement] = field(default_factory=dict)
    tables: Mapping[str, DataTable] = field(default_factory=dict)


@dataclass(frozen=True)
class Join:
    """Where an argument comes from. A bare `name` is that of a variable, or else of a column."""

    name: str | None = None
    variable: str | None = None
    by: str | None = None
    at: str | None = None
    id: str | None = None
    columns: Sequence[str] = ()


@dataclass(frozen=True)
class Attachment:
    """A user's family, with its table if it has one. A `join` of None leaves an optional argument out.

    With `exact`, each row is a factor at its own time. With `interpolate`, each keyframe gets a factor from the table's
    values at its time. With `nearest`, each row is a factor on the keyframe closest to it. Without a table, each
    keyframe gets one.
    """

    term: Term
    rows: DataTable | None = None
    mode: AttachMode = "exact"
    mode_is_stated: bool = True
    joins: Mapping[str, Join | None] = field(default_factory=dict)
    scope: Scope = Scope()
    entry: Entry = Entry("a factor")
    auto_sigma: bool = False
    mixture: int | None = None

    def of_drive(self, name: str) -> "Attachment":
        """With the rows of one drive among many."""
        scope = Scope(self.scope.variables, {key: of_drive(table, name) for key, table in self.scope.tables.items()})
        return replace(self, rows=None if self.rows is None else of_drive(self.rows, name), scope=scope)

    @property
    def table(self) -> dict[str, Array] | None:
        """For a task that joins the family by itself: `t`, the family's columns and any `drive`, in time order."""
        if (rows := self.rows) is None:
            return None
        for name in ("t", *self.term.family.data):
            if not rows.has(name):
                raise self.entry.fault(missing_column(rows, name), "data")
        columns = {"t": rows.numbers("t", "s")} | {name: rows.numbers(name, None) for name in self.term.family.data}
        for name, column in columns.items():
            if (blank := np.isnan(column)).any():
                raise rows.fault(int(blank.argmax()), f"column '{name}' is blank; fill it, or remove the row")
        columns |= {"drive": rows.labels("drive")} if rows.has("drive") else {}
        order = np.argsort(columns["t"], kind="stable")
        return {name: column[order] for name, column in columns.items()}


def missing_column(table: DataTable, name: str) -> str:
    have, remedy = ", ".join(table.names()[:20]), f"name it with `columns: {{{name}: ...}}`"
    return f"column '{name}' is missing from {table.name}, which has {have}; {remedy}"


def nearest_name(given: str, names: Iterable[str]) -> str:
    """The remedy for a wrong name."""
    names = list(names)
    return did_you_mean(given, names) or (f"use {', '.join(names)}" if names else "declare one")

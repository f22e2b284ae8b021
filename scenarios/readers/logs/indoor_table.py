"""One table as an indoor log: the IMU's columns, and beside them any of the fixes, the pressure and the speed."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from estimation import progress
from scenarios.errors import InputError
from scenarios.readers.aiding import optional
from scenarios.readers.columns import check_keys, locate, with_companions
from scenarios.readers.table import Column, Table, TableSource, select
from scenarios.readers.units import stated_scale

Parts = Mapping[str, Sequence[Column]]


def select_parts(raw: Table, source: TableSource, needed: Sequence[Column], parts: Parts, *, damaged: bool) -> Table:
    """The `needed` columns, and those of every part that can be read.

    One set of keys serves many logs, so an optional column that `columns` names may be absent from this one.
    """
    spare = [replace(column, required=False) for part in parts.values() for column in part]
    check_keys(source, [*needed, *spare])
    _check_units(source, spare)
    source = _without_absent(raw, source, spare)

    def selected(columns: Sequence[Column]) -> Table:
        columns = [*needed, *(replace(column, required=False) for column in columns)]
        return select(raw, narrowed(source, columns), columns, damaged=damaged)

    try:
        return selected(spare)
    except InputError:
        selected([])  # a fault in the needed columns is the log's
    sound: list[Column] = []
    for name, part in parts.items():
        with optional(name, source.path):
            selected(part)
            sound += part
    return selected(sound)


def narrowed(source: TableSource, columns: Sequence[Column]) -> TableSource:
    """Without the keys for a part that is not read."""
    known = {name for column in with_companions(columns) for name in (column.name, column.group)}
    units = {name: unit for name, unit in source.units.items() if name in known}
    mapped = {name: header for name, header in source.columns.items() if name in known}
    return source.model_copy(update={"units": units, "columns": mapped})


def _check_units(source: TableSource, columns: Sequence[Column]) -> None:
    """A wrong key is the scenario's fault, which no log should pass over."""
    for column in columns:
        if column.unit:
            try:
                stated_scale([source.units.get(column.name), source.units.get(column.group or "")], column.unit)
            except (ValueError, ArithmeticError) as error:
                raise InputError(f"`units` of column '{column.name}': {error}", source.path) from None


def _without_absent(raw: Table, source: TableSource, columns: Sequence[Column]) -> TableSource:
    mapped = dict(source.columns)
    for column in (column for column in columns if column.name in source.columns):
        try:
            locate(raw, narrowed(source, [column]), [column])
        except InputError:
            header = mapped.pop(column.name)
            progress.warn(
                f"{source.path.name}: `columns` names '{header}' for {column.name}, but no one column is that"
            )
    return source.model_copy(update={"columns": mapped})

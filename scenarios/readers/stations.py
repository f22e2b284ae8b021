"""One detector station's vehicles, from a table, MON records or a signature archive."""

from dataclasses import dataclass

import numpy as np
from pydantic import ConfigDict

from estimation import progress
from estimation.reidentify.records import SAMPLES
from estimation.reidentify.signatures import normalise
from factors.geometry import Array
from scenarios.errors import InputError
from scenarios.readers.mon import is_mon, read_mon
from scenarios.readers.signature_archive import UNUSABLE, is_signature_archive, read_signature_archive
from scenarios.readers.table import Column, Table, TableSource, is_parquet, names_of, raw_table, select
from scenarios.readers.text import decode, read_bytes

# The unit of each measurement, and the range in which a station's median must lie.
_MEASURED = {
    "length": ("m", 1.0, 35.0),
    "speed": ("m/s", 0.5, 45.0),
    "duration": ("s", 0.02, 20.0),
    "weight": ("kg", 100.0, 20_000.0),
    "spacing": ("m", 0.5, 10.0),
}
_MOST_LABELS = 200
_COLUMNS = (
    Column("id", text=True),
    Column("t", "s"),
    *(Column(name, required=False, blanks=True, text=True) for name in ("lane", "body", "site", "direction")),
    *(
        Column(name, unit, required=False, blanks=True, numbered=name in ("weight", "spacing"))
        for name, (unit, _, _) in _MEASURED.items()
    ),
    Column("signature", required=False, blanks=True, numbered=True),
)


class StationSource(TableSource):
    """A table of vehicles, MON records or a signature archive; the content tells which."""

    model_config = ConfigDict(coerce_numbers_to_str=True)

    site: str | None = None
    """In a file of several sites, the one to read."""
    direction: str | None = None
    """In a file of both directions of travel, the one to read."""


@dataclass(frozen=True)
class Station:
    """`measured` has a matrix for each measurement, with a row per vehicle and NaN for none."""

    table: Table
    measured: dict[str, Array]


def read_station(name: str, source: StationSource) -> Station:
    table = select(_raw(name, source), source, _COLUMNS, note=True)
    for column, wanted in (("site", source.site), ("direction", source.direction)):
        table = _only(table, column, wanted)
    totals = table.frame["id"].str.casefold().isin(["total", "sum"]).to_numpy()
    table.refuse(totals, "id", "'{cell}' is a spreadsheet's sum, not a vehicle; remove the row")
    table = table.in_time_order()
    table.refuse(
        table.frame["id"].duplicated().to_numpy(), "id", "'{cell}' is used twice; give each passage its own id"
    )
    for name in ("lane", "body"):
        if name in table.frame and (count := table.frame[name].nunique()) > _MOST_LABELS:
            raise InputError(f"column '{name}' has {count} different values; give a few labels, or drop it", table.path)
    measured = {quantity: _measurement(table, quantity) for quantity in _MEASURED}
    return Station(table, measured | {"signature": _signatures(table)})


def _raw(name: str, source: StationSource) -> Table:
    content, path = read_bytes(source.path), source.path
    if not is_parquet(content):
        text = decode(content, path)
        if is_mon(text):
            return read_mon(text, path, f"{name}-")
        if is_signature_archive(text):
            return read_signature_archive(text, path)
    return raw_table(content, path, names_of(source, _COLUMNS))


def _only(table: Table, column: str, wanted: str | None) -> Table:
    present = sorted(table.frame[column].dropna().unique()) if column in table.frame else []
    if wanted is None and len(present) < 2:
        return table
    if wanted is None and column == "direction":
        progress.warn(f"{table.path.name}: read all of the directions {', '.join(present[:30])}; `direction` picks one")
        return table
    if wanted not in present:
        cause = f"holds more than one {column}" if wanted is None else f"has no {column} '{wanted}'"
        remedy = f"set `{column}` to one of {', '.join(present[:30])}" if present else f"remove `{column}`"
        raise InputError(f"the file {cause}; {remedy}", table.path)
    return Table(table.path, table.frame[table.frame[column].isin([wanted])], table.binary)


def _columns(table: Table, quantity: str) -> list[str]:
    names = [name for name in table.frame.columns if name.partition("_")[0] == quantity]
    numbers = [int(name.partition("_")[2] or 1) for name in names]
    if missing := sorted(set(range(1, len(names) + 1)) - set(numbers)):
        raise InputError(f"column '{quantity}_{missing[0]}' is missing; number them from 1 without gaps", table.path)
    return names


def _measurement(table: Table, quantity: str) -> Array:
    """Zero stands for not measured, as detectors write it for the axles that a vehicle lacks."""
    names, (unit, least, most) = _columns(table, quantity), _MEASURED[quantity]
    for name in names:
        table.refuse(table.array(name) < 0, name, "{cell} is negative; correct it, or leave the cell blank")
    values = table.frame[names].to_numpy(dtype=float)
    if (values > 0).any() and not least <= (median := np.median(values[values > 0])) <= most:
        remedy = f"give the file's unit, as in `units: {{{quantity}: ...}}`"
        raise InputError(f"the median {quantity} is {median:.4g} {unit}, which no traffic has; {remedy}", table.path)
    return np.where(values > 0, values, np.nan)


def _signatures(table: Table) -> Array:
    """A signature ends at its last filled cell, so rows may differ in length."""
    names, signatures = _columns(table, "signature"), np.full((len(table), SAMPLES), np.nan)
    raw = table.frame[names].to_numpy(dtype=float)
    counts = np.isfinite(raw).sum(axis=1)
    for place, name in enumerate(names):
        gap = np.isnan(raw[:, place]) & (counts > place)
        table.refuse(gap, name, "the cell is blank, but later samples are not; fill it, or blank the whole signature")
    for count in np.unique(counts):
        signatures[counts == count] = normalise(raw[counts == count, :count])
    if (unusable := np.isnan(signatures[:, 0]) & (counts > 0)).any():
        first = table.frame["id"].iloc[int(unusable.argmax())]
        progress.warn(f"{table.path.name}: {unusable.sum()} {UNUSABLE} (first: that of '{first}')")
    return signatures

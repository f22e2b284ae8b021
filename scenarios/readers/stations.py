"""One detector station's vehicles, from a table, MON records or a signature archive."""

import re
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import ConfigDict

from estimation import progress
from estimation.reidentify.records import LOOP_LENGTH, SAMPLES
from estimation.reidentify.stages.signatures import normalise
from factors.core.geometry import Array
from factors.core.units import Quantity
from scenarios.errors import InputError
from scenarios.readers.axle_names import axle_columns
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
    "gross_weight": ("kg", 500.0, 80_000.0),
    "axles": ("", 2.0, 12.0),
}
_ALIASES = {
    "id": ("vehicle_id", "veh_id", "record_id"),
    "lane": ("lane_id", "lane_no", "lane_number"),
    "length": ("vehicle_length", "total_length", "overall_length"),
    "duration": ("on_time", "occupancy_time"),
    "axles": ("axle_count", "num_axles", "n_axles", "number_of_axles", "no_of_axles"),
}
_DURATION_QUANTILE = 0.1  # the quantile of durations that must be plausible: at a stop line, most vehicles may halt
_MAX_LABELS = 200
_COLUMNS = (
    Column("id", required=False, text=True, aliases=_ALIASES["id"]),
    Column("t", "s"),
    *(
        Column(name, required=False, blanks=True, text=True, aliases=_ALIASES.get(name, ()))
        for name in ("lane", "body", "site", "direction")
    ),
    *(
        Column(
            name,
            unit,
            "weight" if name == "gross_weight" else None,
            required=False,
            blanks=True,
            numbered=name in ("weight", "spacing"),
            aliases=_ALIASES.get(name, ()),
        )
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
    loop_length: Annotated[float, Quantity("m", "Length of its loops along the road.", 0, 100)] = LOOP_LENGTH


@dataclass(frozen=True)
class Station:
    """`measured` has a matrix for each measurement, with a row per vehicle and NaN for none."""

    table: Table
    measured: dict[str, Array]


def read_station(name: str, source: StationSource) -> Station:
    raw = _read_any_format(name, source)
    table = select(raw, _with_axle_columns(raw, source), _COLUMNS, note=True)
    if "id" not in table.frame:
        table = _with_ids(table, name)
    for column, wanted in (("site", source.site), ("direction", source.direction)):
        table = _filter_rows(table, column, wanted)
    totals = table.frame["id"].str.casefold().isin(["total", "sum"]).to_numpy()
    table.refuse(totals, "id", "'{cell}' is a spreadsheet's sum, not a vehicle; remove the row")
    table = table.in_time_order()
    repeated = table.frame["id"].duplicated().to_numpy()
    table.refuse(repeated, "id", "'{cell}' is used twice; give each passage its own id")
    for name in ("lane", "body"):
        if name in table.frame and (count := table.frame[name].nunique()) > _MAX_LABELS:
            raise InputError(f"column '{name}' has {count} different values; give a few labels, or drop it", table.path)
    measured = {quantity: _measurement(table, quantity) for quantity in _MEASURED}
    if source.loop_length != LOOP_LENGTH and not np.isfinite(measured["duration"]).any():
        raise InputError("no vehicle has a `duration` for `loop_length` to bear on; remove that key", table.path)
    measured |= {"signature": _signatures(table), "loop": np.full((len(table), 1), source.loop_length)}
    return Station(table, measured)


def _with_axle_columns(raw: Table, source: StationSource) -> StationSource:
    taken = {str(given) for given in source.columns.values()}
    found = {
        name: one
        for name, one in axle_columns(raw, list(source.columns)).items()
        if taken.isdisjoint({str(one.place), str(raw.frame.columns[one.place - 1])})
    }
    groups = {name: "spacing" if name.startswith("spacing") else "weight" for name in found}
    units = {name: one.unit for name, one in found.items() if one.unit and groups[name] not in source.units}
    columns = {name: one.place for name, one in found.items()}
    return source.model_copy(update={"columns": columns | source.columns, "units": units | source.units})


def _with_ids(table: Table, name: str) -> Table:
    """Each is the station's name and the row's number. Equal rows are repeats, unless they have no measurement."""
    measured = not set(table.frame.columns) <= {"t", "lane", "site", "direction"}
    repeats = table.frame.duplicated().to_numpy() & measured
    ids = pd.array([f"{name}-{row}" for row in range(1, len(table) + 1)], dtype="string")
    return replace(table, frame=table.frame.assign(id=ids)).where(~repeats, "that repeat another")


def _read_any_format(name: str, source: StationSource) -> Table:
    content, path = read_bytes(source.path), source.path
    if not is_parquet(content):
        text = decode(content, path)
        if is_mon(text):
            return read_mon(text, path, f"{name}-")
        if is_signature_archive(text):
            return read_signature_archive(text, path)
    return raw_table(content, path, names_of(source, _COLUMNS))


def _filter_rows(table: Table, column: str, wanted: str | None) -> Table:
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


def _numbered_columns(table: Table, quantity: str) -> list[str]:
    names = [name for name in table.frame.columns if re.fullmatch(rf"{quantity}(_\d+)?", name)]
    numbers = [int(name.removeprefix(quantity).lstrip("_") or 1) for name in names]
    if missing := sorted(set(range(1, len(names) + 1)) - set(numbers)):
        raise InputError(f"column '{quantity}_{missing[0]}' is missing; number them from 1 without gaps", table.path)
    return names


def _measurement(table: Table, quantity: str) -> Array:
    """Zero stands for not measured, as detectors write it for the axles that a vehicle lacks."""
    names, (unit, least, most) = _numbered_columns(table, quantity), _MEASURED[quantity]
    for name in names:
        table.refuse(table.array(name) < 0, name, "{cell} is negative; correct it, or leave the cell blank")
    values = table.frame[names].to_numpy(dtype=float)
    low, median = np.quantile(values[values > 0], [_DURATION_QUANTILE, 0.5]) if (values > 0).any() else (least, least)
    if median < least or (low if quantity == "duration" else median) > most:
        remedy = f"give the file's unit, as in `units: {{{quantity}: ...}}`"
        raise InputError(f"the median {quantity} is {median:.4g} {unit}, which no traffic has; {remedy}", table.path)
    return np.where(values > 0, values, np.nan)


def _signatures(table: Table) -> Array:
    """A signature ends at its last filled cell, so rows may differ in length."""
    names, signatures = _numbered_columns(table, "signature"), np.full((len(table), SAMPLES), np.nan)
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

"""Known positions: points read off a floor plan, or a whole survey."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated

import numpy as np

from estimation.magnetic_map.records.fleet import KnownPositions, PhoneLog
from factors.core.units import Quantity
from scenarios.errors import InputError
from scenarios.readers.heights import on_one_datum
from scenarios.readers.positions import POSITION_COLUMNS, require_degrees
from scenarios.readers.table import Column, TableSource, read_table
from scenarios.tasks.magnetic_map.names import drive_names

_COLUMNS = (
    Column("drive", text=True),
    Column("t", "s"),
    *POSITION_COLUMNS,
    Column("sigma", "m", required=False, blanks=True, aliases=("sigma_h",)),
    Column("sigma_v", "m", required=False, blanks=True, aliases=("sigma_z",)),
)


class KnownSource(TableSource):
    """Known positions: drive, t, then x, y and perhaps z, or lat, lon and perhaps alt; sigma, and perhaps sigma_v."""

    sigma: Annotated[float, Quantity("m", "For the rows that state none.")] | None = None


def read_known(source: KnownSource, recordings: Sequence[PhoneLog]) -> tuple[KnownPositions, bool]:
    """The rows that fall in a log, and whether they are lat, lon, alt. If a table has both forms, x and y count."""
    table = read_table(source, _COLUMNS)
    geodetic = not table.has("x", "y")
    if geodetic and not table.has("lat", "lon"):
        raise InputError("it needs x, y or lat, lon; name them with `columns: {x: ...}`", source.path)
    names = ["lat", "lon", "alt"] if geodetic else ["x", "y", "z"]
    if geodetic:
        require_degrees(table := on_one_datum(table))
    for name in names[:2]:
        table.refuse(~table.filled(name), name, "the cell is blank; fill it in, or remove the row")

    spans = {recording.name: recording.imu.t[[0, -1]] for recording in recordings}
    table = replace(table, frame=table.frame.assign(drive=drive_names(table.frame["drive"], spans)))
    span = np.array([spans.get(name, [np.nan, np.nan]) for name in table.frame["drive"]])
    during = (table.array("t") >= span[:, 0]) & (table.array("t") <= span[:, 1])
    if not during.any():
        name, (first, last) = next(iter(spans.items()))
        remedy = f"name a drive by its file's stem, and use its clock: '{name}' has t = {first:.3f} to {last:.3f} s"
        raise InputError(f"no row falls in one of the logs; {remedy}", source.path)
    if not (named := np.isfinite(span[:, 0])).all():
        name = table.frame["drive"].iloc[int(named.argmin())]
        table = table.where(named, f"whose drive is none of the logs, such as '{name}'")
    table = table.where(during[named], "whose time is outside their drive's log")

    frame = table.frame.reindex(columns=[*names, "sigma", "sigma_v"]).astype(float)
    for name in ("sigma", "sigma_v"):
        table.refuse((frame[name] <= 0).to_numpy(), name, "{cell} is no standard deviation; give one above zero")
    sigma = frame["sigma"].fillna(source.sigma or np.nan)
    if sigma.isna().any():
        remedy = "fill in a column `sigma`, or set `known: {path: ..., sigma: 1 m}`"
        raise InputError(f"a position has no sigma; {remedy}", source.path)
    vertical = frame["sigma_v"].fillna(sigma).where(frame[names[2]].notna())
    position = frame[names].fillna(frame[names[2]].median()).fillna(0.0).to_numpy()
    drive = table.frame["drive"].to_numpy(dtype=str)
    return KnownPositions(drive, table.array("t"), position, np.column_stack([sigma, vertical])), geodetic

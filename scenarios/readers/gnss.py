"""Tables of satellite fixes."""

from dataclasses import replace

import numpy as np

from estimation import progress
from estimation.dead_reckoning.records import Fixes
from estimation.geodesy import Origin
from factors.core.geometry import Array
from scenarios.readers.imu import TIME
from scenarios.readers.positions import POSITION_COLUMNS, has_position, with_positions
from scenarios.readers.table import Column, Table

GNSS_COLUMNS = (
    TIME,
    *POSITION_COLUMNS,
    Column("sigma_h", "m", "sigma", required=False, blanks=True),
    Column("sigma_v", "m", "sigma", required=False, blanks=True),
    Column("speed", "m/s", required=False, blanks=True),
    Column("bearing", "deg", required=False, blanks=True, aliases=("course",)),
)

UNKNOWN_HEIGHT = 100.0  # m: the sigma of a height that was not given


def fixes_from(table: Table) -> tuple[Fixes, Origin | None]:
    """The fixes of a table of `GNSS_COLUMNS`, and the origin of their frame if they were geodetic."""
    table = with_positions(_with_heights(table.in_time_order()))[0]
    table, position, geodetic = with_positions(
        table.where(~table.frame["t"].duplicated().to_numpy(), "that repeat a time")
    )
    origin = Origin.amid(position) if geodetic else None

    def optional(name: str) -> Array:
        return table.array(name) if name in table.frame else np.full(len(table), np.nan)

    for name in ("sigma_h", "sigma_v"):
        table.refuse(optional(name) <= 0, name, "{cell} is no standard deviation; leave it blank if it is unknown")
    table.refuse(optional("speed") < 0, "speed", "{cell} is negative; leave it blank if it is unknown")
    world = origin.to_world(position) if origin else position
    sigmas = optional("sigma_h"), optional("sigma_v")
    return Fixes(table.array("t"), world, *sigmas, optional("speed"), np.radians(optional("bearing"))), origin


def _with_heights(table: Table) -> Table:
    """A fix without a height still tells where the vehicle is: it gets its neighbours', with a wide sigma."""
    placed, name = has_position(table), "alt" if "lat" in table.frame else "z"
    frame = table.frame.reindex(columns=list(dict.fromkeys([*table.frame, name, "sigma_v"])))
    known, t = placed & frame[name].notna().to_numpy(), table.array("t")
    if not (missing := placed & ~known).any():
        return table
    progress.warn(f"{table.path.name}: {missing.sum()} of {placed.sum()} fixes have no height; theirs are a guess")
    frame.loc[missing, name] = np.interp(t[missing], t[known], frame[name][known]) if known.any() else 0.0
    frame.loc[missing, "sigma_v"] = UNKNOWN_HEIGHT
    return replace(table, frame=frame)

"""Tables that name vehicles by their ids, which may repeat from one station to the next."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from estimation.reidentify.records import NO_PARTNER, Link, Sightings, VehiclePairs
from factors.core.geometry import Indices, Mask
from scenarios.readers.table import Column, Table

PAIR_COLUMNS = (
    Column("upstream", text=True, blanks=True),
    Column("downstream", text=True),
    *(Column(end, required=False, blanks=True, text=True) for end in ("from", "to")),
)
VEHICLE_COLUMNS = (Column("id", text=True), Column("station", required=False, text=True))


def read_vehicles(table: Table, seen: Sightings, names: Sequence[str]) -> Indices:
    """The sightings in a table of `VEHICLE_COLUMNS`."""
    rows = _sightings_by_id(table, "id", "station", seen, names)
    table.refuse((rows != NO_PARTNER).sum(axis=0) > 1, "id", "several stations have '{cell}'; add a column `station`")
    return rows.max(axis=0)


def read_pairs(table: Table, seen: Sightings, names: Sequence[str], links: Sequence[Link]) -> VehiclePairs:
    """An id that several stations have is that of the station which a link allows."""
    upstream = _sightings_by_id(table, "upstream", "from", seen, names)  # (stations, rows)
    downstream = _sightings_by_id(table, "downstream", "to", seen, names)
    paired = table.filled("upstream")
    options = np.array([(upstream[link.upstream], downstream[link.downstream]) for link in links])  # (links, 2, rows)
    fits: Mask = (options[:, 1] != NO_PARTNER) & ((options[:, 0] != NO_PARTNER) | ~paired)
    unlinked = "no link leads from the station of '{cell}' to its partner's; add it"
    table.refuse(paired & ~fits.any(axis=0), "upstream", unlinked)
    chosen = options[fits.argmax(axis=0), :, np.arange(len(table))].T
    several = (fits & (options != chosen).any(axis=1)).any(axis=0)
    table.refuse(several, "downstream", "'{cell}' fits several links; name its stations in columns `from` and `to`")
    pairs = VehiclePairs(chosen[0], np.where(fits.any(axis=0), chosen[1], downstream.max(axis=0)))
    for side in ("downstream", "upstream"):
        twice = pd.Series(getattr(pairs, side)).duplicated().to_numpy() & table.filled(side)
        table.refuse(twice, side, "'{cell}' is listed twice, and a vehicle has one partner; remove one of the rows")
    early = seen.t[pairs.downstream] <= seen.t[pairs.upstream]
    table.refuse(paired & early, "upstream", "'{cell}' passes after its partner; check the pair and the clocks")
    return pairs


def _sightings_by_id(table: Table, column: str, station_column: str, seen: Sightings, names: Sequence[str]) -> Indices:
    """Per station and row, the sighting that has the row's id, or `NO_PARTNER`. `north-7` also names north's 7."""
    ids, rows = pd.Index(table.frame[column].to_numpy(object)), np.full((len(names), len(table)), NO_PARTNER)
    for prefixed in (False, True):
        unknown = (rows == NO_PARTNER).all(axis=0)
        for station, name in enumerate(names):
            own = seen.at(station)
            found = pd.Index(f"{name}-" + seen.id[own] if prefixed else seen.id[own]).get_indexer(ids[unknown])
            rows[station, unknown] = np.append(own, NO_PARTNER)[found]
    absent = (rows == NO_PARTNER).all(axis=0) & table.filled(column)
    table.refuse(absent, column, "no station has the id '{cell}'; correct the row")
    if table.has(station_column):
        stated, named = table.filled(station_column), pd.Index(names).get_indexer(pd.Index(table.frame[station_column]))
        table.refuse(stated & (named < 0), station_column, f"there is no station '{{cell}}'; use {', '.join(names)}")
        rows[stated & (np.arange(len(names))[:, None] != named)] = NO_PARTNER
        absent = (rows == NO_PARTNER).all(axis=0) & table.filled(column)
        table.refuse(absent, column, f"the station in '{station_column}' has no id '{{cell}}'; correct the row")
    return rows

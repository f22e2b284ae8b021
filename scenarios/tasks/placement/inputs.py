"""The inputs of `placement`: their keys, and reading them into routes over numbered links."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import ConfigDict, Field, model_validator

from estimation import progress
from estimation.errors import UnusableDataError
from estimation.placement.records import Demand, captured
from estimation.placement.stages.routing import RoadNetwork, RouteChoice, make_routes
from factors.core.geometry import Mask
from factors.core.settings import Settings
from factors.core.units import Quantity
from scenarios.errors import InputError
from scenarios.files.paths import InputPath
from scenarios.readers.table import Column, Table, TableSource, read_table
from scenarios.readers.tntp import read_roads, read_trips
from scenarios.simulators.road_grid import routes_table
from scenarios.tasks.placement.link_lists import split_links

_COLUMNS = (
    Column("route", required=False, text=True, aliases=("route_id", "path_id")),
    Column("origin", text=True, aliases=("o_zone_id", "origin_id", "from_zone_id", "fromTaz")),
    Column("destination", text=True, aliases=("d_zone_id", "destination_id", "to_zone_id", "toTaz")),
    Column("links", text=True, aliases=("link_ids", "link_sequence", "link_id_sequence", "edges")),
    Column("flow", aliases=("volume", "vol")),
    Column("mode", required=False, blanks=True, text=True, aliases=("agent_type", "mode_type")),
)
_NODE_COLUMNS = (
    Column("node", text=True, aliases=("node_id", "id")),
    Column("x", aliases=("x_coord", "lon", "longitude")),
    Column("y", aliases=("y_coord", "lat", "latitude")),
)
_PAIR = ["origin", "destination"]


class Weights(Settings):
    """What a unit of flow is worth."""

    od: Annotated[float, Quantity("", "Of a captured OD pair.", 0)] = 1.0
    route: Annotated[float, Quantity("", "Of a captured route.", 0)] = 1.0

    @model_validator(mode="after")
    def _some_aim(self) -> "Weights":
        if not self.od and not self.route:
            raise ValueError("both weights are zero, so no placement is better than another; raise one")
        return self


class TntpSource(RouteChoice):
    """A network and its demand, from which the routes are made. Links are numbered from 1 in the file's order."""

    network: InputPath
    """A `_net.tntp` file."""
    trips: InputPath
    """A `_trips.tntp` file."""
    sensors_on_connectors: bool = False
    """Treat the links that join zones' centroids to the network as roads."""


class PlacementInputs(Settings):
    model_config = ConfigDict(coerce_numbers_to_str=True)

    routes: TableSource | None = None
    """route, origin, destination, links (ids in order, as `1-11-14` or `E1;E11`), flow. Or GMNS's columns."""
    link_separator: str | None = Field(default=None, min_length=1)
    """What joins the ids in `links`. By default the column settles it."""
    tntp: TntpSource | None = None
    """Make the routes from TNTP files instead."""
    budget: int = Field(ge=0, le=10**9, strict=True)
    """Number of new sensors."""
    weights: Weights = Weights()
    """What a unit of flow is worth."""
    existing: list[str] = Field(default_factory=list)
    """Links that have a sensor already. They cost nothing of the budget."""
    forbidden: list[str] = Field(default_factory=list)
    """Links that cannot have one."""
    nodes: TableSource | None = None
    """Where the report draws the nodes: node, x, y. Others are laid out between them."""

    @model_validator(mode="after")
    def _consistent(self) -> "PlacementInputs":
        if (self.routes is None) == (self.tntp is None):
            raise ValueError("give either `routes` or `tntp`")
        if self.tntp and self.link_separator:
            raise ValueError("`link_separator` is for `routes`, and has no effect on `tntp`; remove it")
        if both := [link for link in self.existing if link in self.forbidden]:
            raise ValueError(f"link '{both[0]}' is both existing and forbidden; remove it from one list")
        return self


@dataclass(frozen=True)
class DemandInput(Demand):
    """The demand, with what the methods need not know: the table of routes, and what there is to draw.

    `lost` is the flow of the trips that no path serves.
    """

    table: pd.DataFrame
    roads: RoadNetwork | None
    places: dict[str, tuple[float, float]]
    lost: float = 0.0


@dataclass(frozen=True)
class _RouteTable:
    """The table of routes, the links' ids, and each route as numbers of those. The rest is known from TNTP files."""

    table: pd.DataFrame
    links: list[str]
    paths: list[list[int]]
    roads: RoadNetwork | None = None
    connectors: Sequence[int] = ()
    lost: float = 0.0


def read_demand(inputs: PlacementInputs) -> DemandInput:
    started = time.monotonic()
    routes = _from_tntp(inputs.tntp) if inputs.tntp else _from_table(inputs.routes, inputs.link_separator)
    table = routes.table.reset_index(drop=True)
    demand = DemandInput(
        routes.links,
        routes.paths,
        table.groupby(_PAIR, sort=False).ngroup().to_numpy(),
        table["flow"].to_numpy(float),
        inputs.budget,
        inputs.weights.od,
        inputs.weights.route,
        _link_mask(inputs.existing, routes.links, "existing"),
        _link_mask(inputs.forbidden, routes.links, "forbidden"),
        table,
        routes.roads,
        _read_nodes(inputs.nodes) if inputs.nodes else {},
        routes.lost,
        connectors=routes.connectors,
        seconds=time.monotonic() - started,
    )
    if (ambiguous := ~captured(demand.ends, demand.routes, demand.road)[1]).any():
        same = "the same roads as another, or none" if len(routes.connectors) else "the same links as another"
        first = table["route"].iloc[int(ambiguous.argmax())]
        progress.warn(f"{ambiguous.sum()} routes have {same}, and cannot be captured (first: '{first}')")
    return demand


def _from_table(source: TableSource | None, separator: str | None) -> _RouteTable:
    assert source is not None
    table = read_table(source, _COLUMNS)
    table.refuse(table.array("flow") < 0, "flow", "{cell} is negative; correct it, or remove the row")
    if "route" in table.frame:
        twice = table.frame.duplicated([*_PAIR, "route", *["mode"] * ("mode" in table.frame)]).to_numpy()
        table.refuse(twice, "route", "'{cell}' is used twice for one OD pair; name each of its routes once")
    if not table.array("flow").any():
        raise InputError("every flow is zero, so no placement is better than another; give the flows", source.path)
    frame, paths = _merge_modes(table, split_links(table, separator))
    if "route" not in frame:
        frame = frame.assign(route=np.arange(1, len(frame) + 1).astype(str))
    links = sorted(set(chain.from_iterable(paths)), key=lambda link: (len(link), link))
    number = {link: place for place, link in enumerate(links)}
    numbered = [[number[link] for link in path] for path in paths]
    return _RouteTable(frame[["route", *_PAIR, "links", "flow"]], links, numbered)


def _merge_modes(table: Table, paths: list[list[str]]) -> tuple[pd.DataFrame, list[list[str]]]:
    """Cars and lorries of one pair on the same links are on one route."""
    frame = table.frame
    if "mode" not in frame or frame["mode"].nunique() < 2:
        return frame, paths
    keyed = frame.assign(links=["\n".join(path) for path in paths])
    route = keyed.groupby([*_PAIR, "links"], sort=False).ngroup().to_numpy()
    firsts = np.unique(route, return_index=True)[1]
    progress.warn(f"{table.path.name}: the flows of {frame['mode'].nunique()} modes were added up, route by route")
    return frame.iloc[firsts].assign(flow=np.bincount(route, frame["flow"])), [paths[row] for row in firsts]


def _from_tntp(source: TntpSource) -> _RouteTable:
    roads, trips = read_roads(source.network), read_trips(source.trips)
    with progress.step("making routes"):
        routes = list(make_routes(roads, trips, source))
    if not routes:
        raise InputError(f"no trip has a path in {source.network.name}; name the files of one network", source.trips)
    if lost := sorted(set(trips) - {route[:2] for route in routes}):
        first = f"first: {lost[0][0]} to {lost[0][1]}"
        progress.warn(f"{source.trips.name}: no path joins {len(lost)} OD pairs, which are left out ({first})")
    connectors = [] if source.sensors_on_connectors else np.flatnonzero(roads.connectors(set(chain(*trips)))).tolist()
    if connectors:
        progress.warn(
            f"{source.network.name}: {len(connectors)} of {len(roads.time)} links are zone connectors and no roads, so "
            "they get no sensor, and an OD pair is seen on its first and last roads; `sensors_on_connectors: true` "
            "allows them"
        )
    links, paths = [str(link + 1) for link in range(len(roads.time))], [route[2] for route in routes]
    return _RouteTable(routes_table(routes), links, paths, roads, connectors, sum(trips[pair] for pair in lost))


def _link_mask(given: Sequence[str], links: Sequence[str], key: str) -> Mask:
    if unknown := [link for link in given if link not in links]:
        raise UnusableDataError(
            f"`inputs.{key}` names the link '{unknown[0]}', which no route uses; correct or remove it"
        )
    return np.isin(links, given)


def _read_nodes(source: TableSource) -> dict[str, tuple[float, float]]:
    frame = read_table(source, _NODE_COLUMNS).frame
    return {node: (x, y) for node, x, y in zip(frame["node"], frame["x"], frame["y"], strict=True)}


def read_sensors(source: TableSource, demand: DemandInput) -> Mask:
    table = read_table(source, [Column("link", text=True)])
    table.refuse(~table.frame["link"].isin(demand.links).to_numpy(), "link", "no route uses '{cell}'; correct the row")
    return np.isin(demand.links, table.frame["link"].tolist())

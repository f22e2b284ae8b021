"""The inputs of `placement`: their keys, and reading them into routes over numbered links."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import ConfigDict, Field, model_validator

from estimation import progress
from estimation.errors import UnusableDataError
from estimation.placement.records import Demand
from estimation.placement.routing import Roads, RouteChoice, make_routes
from factors.geometry import Mask
from factors.settings import Settings
from factors.units import Quantity
from scenarios.config.paths import InputPath
from scenarios.errors import InputError
from scenarios.readers.table import Column, TableSource, read_table
from scenarios.readers.tntp import read_roads, read_trips
from scenarios.simulators.road_grid import routes_table

_COLUMNS = (*(Column(name, text=True) for name in ("route", "origin", "destination", "links")), Column("flow"))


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


class PlacementInputs(Settings):
    model_config = ConfigDict(coerce_numbers_to_str=True)

    routes: TableSource | None = None
    """route, origin, destination, links (ids in order, joined by `-`), flow."""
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
        if both := [link for link in self.existing if link in self.forbidden]:
            raise ValueError(f"link '{both[0]}' is both existing and forbidden; remove it from one list")
        return self


@dataclass(frozen=True)
class ReadDemand(Demand):
    """The demand, with what the methods need not know: the table of routes, and what there is to draw."""

    table: pd.DataFrame
    roads: Roads | None
    places: dict[str, tuple[float, float]]


def read_demand(inputs: PlacementInputs) -> ReadDemand:
    table, roads = _from_tntp(inputs.tntp) if inputs.tntp else (_from_table(inputs.routes), None)
    paths = [[link.strip() for link in text.split("-")] for text in table["links"]]
    used = {link for path in paths for link in path} | {
        str(link + 1) for link in range(len(roads.time) if roads else 0)
    }
    links = sorted(used, key=lambda link: (len(link), link))
    number = {link: place for place, link in enumerate(links)}
    if (twins := pd.Series(map(frozenset, paths)).duplicated(keep=False)).any():
        first = table["route"].iloc[int(twins.argmax())]
        progress.warn(f"{twins.sum()} routes have the same links as another, and cannot be captured (first: '{first}')")
    return ReadDemand(
        links,
        [[number[link] for link in path] for path in paths],
        table.groupby(["origin", "destination"], sort=False).ngroup().to_numpy(),
        table["flow"].to_numpy(float),
        inputs.budget,
        inputs.weights.od,
        inputs.weights.route,
        _sites(inputs.existing, links, "existing"),
        _sites(inputs.forbidden, links, "forbidden"),
        table.reset_index(drop=True),
        roads,
        _places(inputs.nodes) if inputs.nodes else {},
    )


def _from_table(source: TableSource | None) -> pd.DataFrame:
    assert source is not None
    table = read_table(source, _COLUMNS)
    table.refuse(table.array("flow") < 0, "flow", "{cell} is negative; correct it, or remove the row")
    table.refuse(table.frame["route"].duplicated().to_numpy(), "route", "'{cell}' is used twice; name each route once")
    malformed = table.frame["links"].str.contains(r"(?:^|-)\s*(?:-|$)|[,;|>–]|\d\s+\d").to_numpy(bool)
    table.refuse(malformed, "links", "'{cell}' is no list of links; join their ids with single hyphens, as in 1-11-14")
    if not table.array("flow").any():
        raise InputError("every flow is zero, so no placement is better than another; give the flows", source.path)
    return table.frame


def _from_tntp(source: TntpSource) -> tuple[pd.DataFrame, Roads]:
    roads, trips = read_roads(source.network), read_trips(source.trips)
    routes = list(make_routes(roads, trips, source))
    if not routes:
        raise InputError(f"no trip has a path in {source.network.name}; name the files of one network", source.trips)
    if lost := sorted(set(trips) - {route[:2] for route in routes}):
        first = f"first: {lost[0][0]} to {lost[0][1]}"
        progress.warn(f"{source.trips.name}: no path joins {len(lost)} OD pairs, which are left out ({first})")
    return routes_table(routes), roads


def _sites(given: Sequence[str], links: Sequence[str], key: str) -> Mask:
    if odd := [link for link in given if link not in links]:
        raise UnusableDataError(f"`inputs.{key}` names the link '{odd[0]}', which no route uses; correct or remove it")
    return np.isin(links, given)


def _places(source: TableSource) -> dict[str, tuple[float, float]]:
    frame = read_table(source, [Column("node", text=True), Column("x"), Column("y")]).frame
    return {node: (x, y) for node, x, y in zip(frame["node"], frame["x"], frame["y"], strict=True)}


def read_sensors(source: TableSource, demand: ReadDemand) -> Mask:
    table = read_table(source, [Column("link", text=True)])
    table.refuse(~table.frame["link"].isin(demand.links).to_numpy(), "link", "no route uses '{cell}'; correct the row")
    return np.isin(demand.links, table.frame["link"].tolist())

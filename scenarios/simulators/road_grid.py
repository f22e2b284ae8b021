"""A made-up town: a grid of two-way roads of uneven speed, with trips between some of its junctions."""

from collections.abc import Iterable
from functools import cache
from itertools import permutations

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from estimation.placement.stages.routing import RoadNetwork, RouteChoice, make_routes
from factors.core.settings import Settings


class GridSimulation(Settings):
    """A simulated road network."""

    seed: int = Field(default=0, ge=0)
    """The same seed gives the same data."""
    side: int = Field(default=5, ge=2, le=40)
    """Junctions along each side of the grid; 12 gives 528 links."""
    zones: int = Field(default=8, ge=2, le=200)
    """Junctions at which trips start and end."""
    budget: int = Field(default=15, ge=0)
    """The scenario's number of sensors."""

    @model_validator(mode="after")
    def _room_for_zones(self) -> "GridSimulation":
        if self.zones > self.side**2:
            raise ValueError(f"the grid has only {self.side**2} junctions; lower `zones`, or raise `side`")
        return self


def simulate_routes(settings: GridSimulation) -> pd.DataFrame:
    """Trips follow a gravity model: they grow with both zones' sizes and fall with their distance."""
    rng, side = np.random.default_rng(settings.seed), settings.side
    node = np.arange(side**2).reshape(side, side) + 1
    first = np.concatenate([node[:, :-1].ravel(), node[:-1].ravel()])
    second = np.concatenate([node[:, 1:].ravel(), node[1:].ravel()])
    roads = RoadNetwork(np.append(first, second), np.append(second, first), np.tile(rng.uniform(2, 6, len(first)), 2))
    zones = np.sort(rng.choice(node.ravel(), settings.zones, replace=False)).tolist()
    size = dict(zip(zones, rng.lognormal(3, 0.7, len(zones)), strict=True))
    trips = {
        (a, b): size[a] * size[b] / np.hypot(*np.subtract(divmod(a - 1, side), divmod(b - 1, side)))
        for a, b in permutations(zones, 2)
    }
    return routes_table(make_routes(roads, trips, RouteChoice()))


def routes_table(routes: Iterable[tuple[int, int, list[int], float]]) -> pd.DataFrame:
    """The `routes` input, with routes and links numbered from 1."""
    name = cache(lambda link: str(link + 1))
    rows = [
        (str(number), str(origin), str(destination), "-".join(map(name, path)), flow)
        for number, (origin, destination, path, flow) in enumerate(routes, 1)
    ]
    return pd.DataFrame(rows, columns=["route", "origin", "destination", "links", "flow"])

"""A placement as the tables that users get."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from estimation.placement.records import Placement, captured
from factors.core.geometry import Mask
from scenarios.tasks.placement.inputs import DemandInput


def tables_of(demand: DemandInput, found: Placement) -> dict[str, pd.DataFrame]:
    pairs, routes = captured(demand.ends, demand.routes, found.sensors)
    links = {"link": demand.links, "existing": demand.existing.astype(int), "flow": demand.flow @ demand.routes}
    tables = {
        "sensors": pd.DataFrame(links)[found.sensors].reset_index(drop=True),
        "routes": demand.table.assign(od_captured=pairs[demand.pair].astype(int), captured=routes.astype(int)),
    }
    if found.by_budget:
        tables["budgets"] = _curve(demand, "budget", found.by_budget)
    if found.by_weight:
        tables["tradeoff"] = _curve(demand, "od_share", found.by_weight)
    return tables


def _curve(demand: DemandInput, key: str, placements: Mapping[Any, Mask]) -> pd.DataFrame:
    rows = [
        (at, *demand.flows(sensors), " ".join(np.array(demand.links)[sensors])) for at, sensors in placements.items()
    ]
    return pd.DataFrame(rows, columns=[key, "od_flow", "route_flow", "links"])

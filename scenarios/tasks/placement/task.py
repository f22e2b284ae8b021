"""Joins the placement methods to the runner, and writes a placement as the tables that users get."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from estimation.placement.checks import check_placement
from estimation.placement.methods import METHODS
from estimation.placement.records import Placement, captured
from factors.core.geometry import Mask
from scenarios.files.writers import write_csv
from scenarios.metrics.metric import Metric
from scenarios.readers.table import TableSource
from scenarios.report.parts import Section
from scenarios.simulators.road_grid import GridSimulation, simulate_routes
from scenarios.tasks.base import Output, Task
from scenarios.tasks.placement.inputs import DemandInput, PlacementInputs, read_demand, read_sensors

_METRICS = {
    "sensors": ("", "Links with a sensor, the existing ones included.", "sensors"),
    "objective": ("", "The weighted sum of the two flows.", "objective"),
    "od_flow": ("", "Flow of the OD pairs that are seen at both ends.", "OD flow"),
    "route_flow": ("", "Flow of the routes that the sensors tell from all others.", "route flow"),
    "od_pairs": ("", "OD pairs captured.", None),
    "routes": ("", "Routes captured.", None),
    "bound": ("", "No placement scores more, under this method's factors.", None),
    "gap": ("%", "How far the answer lies below the bound; 0 when it is proven optimal.", "gap"),
    "claimed_od_flow": ("", "OD flow captured by the dissertation's definition.", None),
    "claimed_route_flow": ("", "Route flow captured by the dissertation's definition.", None),
    "claimed_od_pairs": ("", "OD pairs captured by the dissertation's definition.", None),
    "claimed_routes": ("", "Routes captured by the dissertation's definition.", None),
}


class PlacementReference(TableSource):
    """Another placement to compare with: a table with the column `link`."""


class PlacementTask(Task):
    name = "placement"
    summary = "Which links get the sensors, so that the most OD and route flow is observed."
    inputs = PlacementInputs
    reference = PlacementReference
    simulation = GridSimulation
    methods = METHODS
    tolerances = {}  # noqa: RUF012 (its factors are discrete, and have no residuals)
    metrics: Mapping[str, Metric] = {
        name: Metric(*given, needs_reference=False) for name, given in _METRICS.items()
    } | {"over_reference": Metric("", "The objective less the reference placement's.", "over reference")}

    def read(self, inputs: PlacementInputs) -> DemandInput:
        return read_demand(inputs)

    def read_reference(self, reference: PlacementReference, data: DemandInput) -> Mask:
        return read_sensors(reference, data)

    def output(self, data: DemandInput, estimate: Placement) -> Output:
        sensors = estimate.sensors
        pairs, routes = captured(data.ends, data.routes, sensors)
        metrics = {"sensors": sensors.sum(), "objective": data.objective(sensors), **_counts(data, pairs, routes)}
        details: dict[str, object] = {}
        if estimate.bound is not None:
            metrics |= {"bound": estimate.bound, "gap": 100 * estimate.gap}
            details["proven_optimal"] = estimate.gap == 0
        if claim := estimate.claim:
            metrics |= {f"claimed_{name}": value for name, value in _counts(data, claim.pairs, claim.routes).items()}
            names = np.array(data.links)
            details |= {"od_key_links": names[claim.od_keys], "route_key_links": names[claim.route_keys]}
        tables, checks = _tables(data, estimate, pairs, routes), list(check_placement(data, estimate, data.lost))
        return Output(tables, metrics=metrics, details=details, discrete_graph=estimate.graph, checks=checks)

    def score(self, data: DemandInput, estimate: Placement, reference: Mask) -> Mapping[str, float]:
        return {"over_reference": data.objective(estimate.sensors) - data.objective(reference)}

    def sections(
        self, data: DemandInput, estimates: Mapping[str, Placement], reference: Mask | None
    ) -> Iterable[Section]:
        from scenarios.tasks.placement import report  # Matplotlib is slow to import

        return report.sections(data, estimates, reference)

    def simulate(self, settings: GridSimulation, folder: Path, prefix: str) -> dict[str, Any]:
        write_csv(simulate_routes(settings), folder / "routes.csv")
        return {"inputs": {"routes": f"{prefix}routes.csv", "budget": settings.budget}}


def _counts(demand: DemandInput, pairs: Mask, routes: Mask) -> dict[str, float]:
    flows = {"od_flow": float(demand.pair_flow @ pairs), "route_flow": float(demand.flow @ routes)}
    return flows | {"od_pairs": pairs.sum(), "routes": routes.sum()}


def _tables(demand: DemandInput, found: Placement, pairs: Mask, routes: Mask) -> dict[str, pd.DataFrame]:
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


def _curve(demand: DemandInput, key: str, placements: Mapping[int, Mask] | Mapping[float, Mask]) -> pd.DataFrame:
    names = np.array(demand.links)
    rows = [(at, *demand.flows(sensors), " ".join(names[sensors])) for at, sensors in placements.items()]
    return pd.DataFrame(rows, columns=[key, "od_flow", "route_flow", "links"])

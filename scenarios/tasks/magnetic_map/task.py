"""Joins the mapping methods to the runner."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from estimation.magnetic_map.methods import MAP_METHODS
from estimation.magnetic_map.records import FleetEstimate
from scenarios.maps import MagneticMap, write_site
from scenarios.simulators.car_park import CarParkSimulation, write_drives
from scenarios.tasks.base import Metric, Output
from scenarios.tasks.magnetic_map.fleet_task import METRICS, FleetTask
from scenarios.tasks.magnetic_map.inputs import MapInputs, ReadFleet
from scenarios.tasks.magnetic_map.tables import matches_table

_METRICS = METRICS | {
    "match_precision": Metric("", "Share of the kept matches whose two moments are truly within 3 m."),
    "matches_kept": Metric("", "Matches that the rigid placement bore out.", needs_reference=False),
    "matches_rejected": Metric("", "Matches that it did not.", needs_reference=False),
    "floors": Metric("", "Floors found.", needs_reference=False),
    "field_misfit": Metric("uT", "The typical drive's RMS distance from the map's field.", needs_reference=False),
}


class MapTask(FleetTask):
    name = "magnetic-map"
    summary = "A multi-storey car park's magnetic map, from the phones of drives through it."
    inputs = MapInputs
    methods = MAP_METHODS
    metrics = _METRICS

    def output(self, data: ReadFleet, estimate: FleetEstimate) -> Output:
        common, site, matches = super().output(data, estimate), estimate.site, estimate.matches
        tables = {**common.tables, "field": MagneticMap(site).grid()}
        counts = {**common.metrics, "floors": len(site.field.floors.by_number), "field_misfit": site.misfit}
        if matches is not None:
            tables["matches"] = matches_table(matches)
            counts |= {"matches_kept": int(matches.kept.sum()), "matches_rejected": int(np.sum(~matches.kept))}
        return replace(common, tables=tables, files={"map.npz": partial(write_site, site)}, metrics=counts)

    def simulate(self, settings: CarParkSimulation, folder: Path, prefix: str) -> dict[str, Any]:
        write_drives(settings, folder)
        return {"inputs": {"drives": f"{prefix}drives/*.parquet"}, "reference": f"{prefix}truth.parquet"}

"""Joins the mapping methods to the runner."""

from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from estimation import progress
from estimation.magnetic_map.methods import MAP_METHODS
from estimation.magnetic_map.records.fleet import FleetEstimate
from estimation.self_check import Tolerances
from scenarios.metrics.metric import Metric
from scenarios.readers.map_file import MagneticMap, write_site
from scenarios.simulators.car_park import CarParkSimulation, write_drives
from scenarios.tasks.base import Output
from scenarios.tasks.magnetic_map import geojson
from scenarios.tasks.magnetic_map.fleet_task import METRICS, FleetTask
from scenarios.tasks.magnetic_map.inputs import MapInputs, ReadFleet
from scenarios.tasks.magnetic_map.tables import drives_table, floors_table, matches_table, trajectory_table

_METRICS = METRICS | {
    "match_precision": Metric("", "Share of the kept matches whose two moments are truly within 3 m."),
    "matches_kept": Metric("", "Matches that the rigid placement bore out.", needs_reference=False),
    "matches_rejected": Metric("", "Matches that it did not.", needs_reference=False),
    "sites": Metric(
        "", "Car parks found; the other figures without a reference are the first one's.", needs_reference=False
    ),
    "floors": Metric("", "Floors found.", needs_reference=False),
    "field_misfit": Metric(
        "uT", "The typical drive's RMS distance from the field, less its worst tenth.", needs_reference=False
    ),
}
_TOLERANCES: Tolerances = {}  # a map is judged by checks of its own


class MapTask(FleetTask):
    name = "magnetic-map"
    summary = "A multi-storey car park's magnetic map, from the phones of drives through it."
    inputs = MapInputs
    methods = MAP_METHODS
    metrics = _METRICS
    tolerances = _TOLERANCES

    def output(self, data: ReadFleet, estimate: FleetEstimate) -> Output:
        common, site, matches = super().output(data, estimate), estimate.site, estimate.matches
        tables, files = _site_outputs(estimate)
        for number, other in enumerate(estimate.others, 1):
            own, written = _site_outputs(other)
            own |= {"trajectory": trajectory_table(other), "drives": drives_table(other, {}).assign(site=number)}
            tables |= {f"sites/{number}/{name}": table for name, table in own.items()}
            files |= {f"sites/{number}/{name}": write for name, write in written.items()}
        if estimate.others:
            sizes = ", ".join(str(len(one.paths)) for one in estimate.sites)
            count = len(estimate.sites)
            progress.warn(f"the logs hold {count} car parks, of {sizes} drives; the further maps are under sites/")
        checks = [
            replace(check, name=f"site {number}: {check.name}") if number else check
            for number, one in enumerate(estimate.sites)
            for check in one.checks
        ]

        counts = {**common.metrics, "floors": len(site.field.floors.by_number), "field_misfit": site.misfit}
        counts |= {"sites": len(estimate.sites)}
        if matches is not None:
            counts |= {"matches_kept": int(matches.kept.sum()), "matches_rejected": int(np.sum(~matches.kept))}
        details = {**common.details, **_site_details(estimate)}
        details["further_sites"] = [_site_details(one) for one in estimate.others]
        tables = {**common.tables, **tables}
        return replace(common, tables=tables, files=files, metrics=counts, details=details, checks=checks)

    def simulate(self, settings: CarParkSimulation, folder: Path, prefix: str) -> dict[str, Any]:
        write_drives(settings, folder)
        inputs = {"drives": f"{prefix}drives/*.parquet"} | ({"known": f"{prefix}known.csv"} if settings.known else {})
        return {"inputs": inputs, "reference": f"{prefix}truth.parquet"}


def _site_outputs(estimate: FleetEstimate) -> tuple[dict[str, pd.DataFrame], dict[str, Callable[[Path], None]]]:
    """One car park's tables and files."""
    site = estimate.site
    tables = {"field": MagneticMap(site).grid(), "floors": floors_table(site.field.floors)}
    if estimate.matches is not None:
        tables["matches"] = matches_table(estimate.matches)
    return tables, {"map.npz": partial(write_site, site), **geojson.exports(site, tables["field"])}


def _site_details(estimate: FleetEstimate) -> dict[str, object]:
    site, sigma, globe_sigma = estimate.site, estimate.frame_sigma, None
    if sigma is not None:
        globe_sigma = dict(zip(("degrees", *"xyz"), [np.degrees(sigma[0]), *sigma[1:]], strict=True))
    return {
        "drives": len(estimate.paths),
        "floor_heights": site.field.floors.by_number,
        "origin": site.origin,
        "north": site.north,
        "vertical_offset_known": site.vertical_known,
        "globe_sigma": globe_sigma,
        "checks": [asdict(check) for check in estimate.checks],
    }

"""Joins the roadside methods to the runner."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from estimation import progress
from estimation.method import Recipe
from estimation.roadside.checks import PLAUSIBLE_SPEEDS, TOLERANCES
from estimation.roadside.methods import METHODS
from estimation.roadside.options import TrackerOptions
from estimation.roadside.records import RoadsideEstimate
from scenarios.metrics.metric import Metric
from scenarios.report.parts import Section
from scenarios.simulators.roadside import RoadSimulation, write_road
from scenarios.tasks.base import Output, Task
from scenarios.tasks.roadside import scoring
from scenarios.tasks.roadside.inputs import RoadInputs, RoadLog, read_road
from scenarios.tasks.roadside.live import RoadSetup, RoadsideTracker
from scenarios.tasks.roadside.scoring import RoadReference, RoadsideTruth
from scenarios.tasks.roadside.tables import health_table, track_table, traffic_table

_METRICS = scoring.METRICS | {
    "tracks": Metric("", "Tracks found.", "tracks", needs_reference=False),
    "false_share": Metric("", "Share of the reports that are in no track.", needs_reference=False),
    "report_rate": Metric("", "Share of the tracks' passages that were reported.", needs_reference=False),
    "mean_speed": Metric("m/s", "Mean speed at the counting sensor.", needs_reference=False),
    "faulty_studs": Metric("", "Studs whose status is not ok.", needs_reference=False),
    "speed_sigma": Metric("", "Share by which the clocks may put all speeds of a lane off.", needs_reference=False),
    "overruled": Metric("", "Changes that the declared families made to the search's tracks.", needs_reference=False),
}
_LONG_TRACK, _MAX_UNTRACKED = 8, 0.7  # reports; and the share outside such tracks that brings a warning


class RoadsideTask(Task):
    name = "roadside"
    summary = "Vehicle tracks, traffic counts and sensor health from magnetic studs along a road."
    inputs = RoadInputs
    reference = RoadReference
    simulation = RoadSimulation
    methods = METHODS
    metrics = _METRICS
    live_setup = RoadSetup
    tolerances = TOLERANCES

    def read(self, inputs: RoadInputs) -> RoadLog:
        return read_road(inputs)

    def read_reference(self, reference: RoadReference, data: RoadLog) -> RoadsideTruth:
        return scoring.read_truth(reference, data)

    def output(self, data: RoadLog, estimate: RoadsideEstimate) -> Output:
        traffic, health = traffic_table(data, estimate.tracks), health_table(data, estimate)
        tables = {
            "labels": pd.DataFrame({"row": np.arange(len(estimate.labels)), "track": estimate.labels}),
            "tracks": track_table(estimate.tracks, data.layout),
            "traffic": traffic,
            "sensors": health,
        }
        metrics: dict[str, float] = {
            "tracks": len(np.unique(estimate.labels[estimate.labels >= 0])),
            "false_share": (estimate.labels < 0).mean(),
            "faulty_studs": (health["status"] != "ok").sum(),
        }
        if passed := health["passages"].sum():
            metrics["report_rate"] = len(estimate.tracks) / passed
        if counted := traffic["count"][traffic["mean_speed"].notna()].sum():
            metrics["mean_speed"] = (traffic["mean_speed"] * traffic["count"]).sum() / counted
        stated = {"speed_sigma": estimate.speed_sigma, "overruled": estimate.overruled}
        metrics |= {name: value for name, value in stated.items() if value is not None}
        if not estimate.checks:
            _warn_if_implausible(data, estimate, metrics)
        return Output(tables, metrics=metrics, solution=estimate.solution, checks=estimate.checks)

    def score(self, data: RoadLog, estimate: RoadsideEstimate, reference: RoadsideTruth) -> Mapping[str, float]:
        return scoring.figures(reference.vehicles, estimate.labels[reference.rows])

    def sections(
        self, data: RoadLog, estimates: Mapping[str, RoadsideEstimate], reference: RoadsideTruth | None
    ) -> Iterable[Section]:
        from scenarios.tasks.roadside import report  # Matplotlib is slow to import

        return report.sections(data, estimates, reference)

    def simulate(self, settings: RoadSimulation, folder: Path, prefix: str) -> dict[str, Any]:
        write_road(settings, folder)
        layout = {"sensors": f"{prefix}sensors.csv"} if settings.unevenness else {"spacing": settings.spacing}
        return {"inputs": {"detections": f"{prefix}detections.csv", **layout}, "reference": f"{prefix}truth.csv"}

    def live(self, recipe: Recipe[TrackerOptions], setup: RoadSetup) -> RoadsideTracker:
        return RoadsideTracker(recipe, setup)


def _warn_if_implausible(log: RoadLog, estimate: RoadsideEstimate, metrics: Mapping[str, float]) -> None:
    """For a method that does not check itself."""
    remedy = "check the spacing, the unit of time and the direction of travel"
    sizes = np.bincount(estimate.labels[estimate.labels >= 0])
    loose = 1 - sizes[sizes >= min(_LONG_TRACK, len(log.layout.numbers) / 3)].sum() / len(estimate.labels)
    if loose > _MAX_UNTRACKED:
        progress.warn(f"{loose:.0%} of the reports are in short tracks or none; {remedy}")
    elif "mean_speed" in metrics and not PLAUSIBLE_SPEEDS[0] < metrics["mean_speed"] < PLAUSIBLE_SPEEDS[1]:
        progress.warn(f"the mean speed is {metrics['mean_speed']:.3g} m/s; {remedy}")

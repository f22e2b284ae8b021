"""Joins the dipole methods to the runner."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from estimation import progress
from estimation.dipole import checks
from estimation.dipole.methods import GRAPH, METHODS
from estimation.dipole.options import DipoleRecipe
from estimation.dipole.records import DipoleEstimate, DipoleRecording
from scenarios.files.writers import write_csv
from scenarios.metrics.metric import Metric
from scenarios.report.parts import Section
from scenarios.simulators.dipole import DipoleSimulation, simulate_passes
from scenarios.tasks.base import Output, Task
from scenarios.tasks.dipole import scoring, tables
from scenarios.tasks.dipole.inputs import DipoleInputs, DipoleSite, read_recording
from scenarios.tasks.dipole.live import DipoleTracker
from scenarios.tasks.dipole.scoring import DipoleReference, DipoleTruth

_METRICS = scoring.METRICS | {
    "tracks": Metric("", "Tracks found.", "tracks", needs_reference=False),
    "faulty_sensors": Metric("", "Sensors whose status is not ok.", needs_reference=False),
}


class DipoleTask(Task):
    name = "dipole"
    summary = "Vehicles' paths and magnetic moments from a network of magnetometers on the ground."
    inputs = DipoleInputs
    reference = DipoleReference
    simulation = DipoleSimulation
    methods = METHODS
    metrics = _METRICS
    live_setup = DipoleSite
    tolerances = checks.tolerances(term.name for term in GRAPH.terms)

    def read(self, inputs: DipoleInputs) -> DipoleRecording:
        return read_recording(inputs)

    def read_reference(self, reference: DipoleReference, data: DipoleRecording) -> DipoleTruth:
        return scoring.read_truth(reference, data)

    def output(self, data: DipoleRecording, estimate: DipoleEstimate) -> Output:
        found = {
            "trajectory": pd.DataFrame(tables.columns(estimate.states, data.origin)),
            "tracks": tables.tracks(estimate),
        }
        metrics = {"tracks": len(np.unique(estimate.states.track))}
        if estimate.health:
            metrics["faulty_sensors"] = int(np.sum(estimate.health["status"] != "ok"))
            found["sensors"] = tables.sensors(estimate, data.network)
            for name, status in zip(data.network.names, estimate.health["status"], strict=True):
                if status not in ("ok", "silent"):  # the reader has named the silent ones
                    progress.warn(f"sensor {name} is {status}; see sensors.csv")
        details = {"spacing": data.network.spacing}
        return Output(found, metrics=metrics, details=details, solution=estimate.solution, checks=estimate.checks)

    def score(self, data: DipoleRecording, estimate: DipoleEstimate, reference: DipoleTruth) -> Mapping[str, float]:
        return scoring.score(estimate.states, reference, data)

    def sections(
        self, data: DipoleRecording, estimates: Mapping[str, DipoleEstimate], reference: DipoleTruth | None
    ) -> Iterable[Section]:
        from scenarios.tasks.dipole import report  # Matplotlib is slow to import

        return report.sections(data, estimates, reference)

    def simulate(self, settings: DipoleSimulation, folder: Path, prefix: str) -> dict[str, Any]:
        for name, table in simulate_passes(settings).items():
            write_csv(table, folder / f"{name}.csv")
        files = {name: f"{prefix}{name}.csv" for name in ("sensors", "readings")}
        made: dict[str, Any] = {"inputs": files | {"field": settings.field.model_dump(mode="json", exclude_none=True)}}
        return made | ({"reference": f"{prefix}truth.csv"} if settings.passes else {})

    def live(self, recipe: DipoleRecipe, setup: DipoleSite) -> DipoleTracker:
        return DipoleTracker(recipe, setup)

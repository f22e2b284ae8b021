"""Joins the re-identification methods to the runner."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from estimation.reidentify.checks import TOLERANCES
from estimation.reidentify.methods import METHODS
from estimation.reidentify.records import Reidentification
from scenarios.report.parts import Section
from scenarios.simulators.trucks import TruckSimulation, write_trucks
from scenarios.tasks.base import Output, Task
from scenarios.tasks.reidentify import tables
from scenarios.tasks.reidentify.inputs import ReidentifyInputs, Traffic, read_traffic
from scenarios.tasks.reidentify.scoring import METRICS, ReidentifyReference, TrueMatches, read_truth, score_matches


class ReidentifyTask(Task):
    name = "reidentify"
    summary = "Which truck at one detector station is which at the next, from axle weights and loop signatures."
    inputs = ReidentifyInputs
    reference = ReidentifyReference
    simulation = TruckSimulation
    methods = METHODS
    metrics = METRICS
    tolerances = TOLERANCES

    def read(self, inputs: ReidentifyInputs) -> Traffic:
        return read_traffic(inputs)

    def read_reference(self, reference: ReidentifyReference, data: Traffic) -> TrueMatches:
        return read_truth(reference, data)

    def output(self, data: Traffic, estimate: Reidentification) -> Output:
        makers = (tables.matches, tables.travel_times, tables.path_flows, tables.calibration)
        by_chance = {"chance_matches": sum(estimate.chance.values())} if estimate.chance else {}
        return Output(
            {make.__name__: make(data, estimate) for make in makers},
            metrics={"matches": len(estimate.matches), **by_chance},
            discrete_graph=None if estimate.association is None else estimate.association.graph,
            details={"fusion_weights": estimate.fusion_weights},
            solution=estimate.solution,
            checks=estimate.checks,
        )

    def score(self, data: Traffic, estimate: Reidentification, reference: TrueMatches) -> Mapping[str, float]:
        return score_matches(data, estimate, reference)

    def sections(
        self, data: Traffic, estimates: Mapping[str, Reidentification], reference: TrueMatches | None
    ) -> Iterable[Section]:
        from scenarios.tasks.reidentify import report  # Matplotlib is slow to import

        return report.sections(data, estimates, reference)

    def simulate(self, settings: TruckSimulation, folder: Path, prefix: str) -> dict[str, Any]:
        return write_trucks(settings, folder, prefix)

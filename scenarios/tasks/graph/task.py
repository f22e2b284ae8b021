"""Joins the task `graph` to the runner."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from estimation import progress
from estimation.general import pipeline
from estimation.general.checks import check_independence
from estimation.general.methods import METHODS
from estimation.general.options import GeneralOptions
from estimation.general.records import GraphData, GraphEstimate
from estimation.general.stages.gauge import GAUGE
from estimation.geodesy import Origin
from estimation.graph import Problem
from estimation.method import Method, Options, Recipe
from estimation.self_check import OTHER_FAMILIES, Tolerance
from factors.core.settings import JsonValue, YamlValue
from scenarios.metrics.metric import Metric
from scenarios.readers.graph_file import families_in, read_graph
from scenarios.readers.open_table import OpenTable
from scenarios.report.parts import Section
from scenarios.simulators.pose_graph import PoseGraphSimulation, write_pose_graph
from scenarios.tasks.base import Output, Task
from scenarios.tasks.graph import scoring, tables
from scenarios.tasks.graph.exports import exports
from scenarios.tasks.graph.inputs import GraphInputs
from scenarios.tasks.user_tables import REJECTED

_METRICS = {
    "cost": Metric("", "The graph's cost at the solution: half its chi-square, under the losses.", "cost", False),
    "rejected": Metric("", "Factors that their loss has rejected.", "rejected", needs_reference=False),
    **scoring.METRICS,
}
_CAUSE = "its sigmas are too small, it has outliers and no loss, or the solver is in a local minimum"
_TOLERANCES = {OTHER_FAMILIES: Tolerance(_CAUSE, stretch_rms=8, rejected_share=0.5, rejected_run=math.inf), GAUGE: None}


class GraphTask(Task):
    name = "graph"
    summary = "Any factor graph: from a g2o or TORO file, or from tables with variables and factors of your own."
    inputs = GraphInputs
    reference = scoring.GraphReference
    simulation = PoseGraphSimulation
    methods = METHODS
    metrics = _METRICS
    rows_are_factors = True
    tolerances = _TOLERANCES

    def methods_for(self, inputs: GraphInputs) -> Sequence[Method]:
        families = {"odometry", "loops", *families_in(inputs.file)} if inputs.file else set()
        return [replace(one, terms=[term for term in one.terms if term.name in families]) for one in self.methods]

    def read(self, inputs: GraphInputs) -> GraphData:
        file = read_graph(inputs.file) if inputs.file else None
        return GraphData(file, Origin(*inputs.origin) if inputs.origin else None)

    def origin(self, data: GraphData, tables: Sequence[OpenTable]) -> Origin | None:
        for table in (table for table in tables if data.origin is None and table.geodetic):
            if len(places := table.places()[np.isfinite(table.places()).all(axis=1)]):
                data.origin = Origin.amid(places)
        return data.origin

    def check(self, data: GraphData, recipe: Recipe[Any]) -> Problem | None:
        return pipeline.build_problem(data.file, recipe) if isinstance(recipe.options, GeneralOptions) else None

    def read_reference(self, reference: scoring.GraphReference, data: GraphData) -> scoring.GraphTruth:
        return scoring.read_truth(reference, data.origin)

    def output(self, data: GraphData, estimate: GraphEstimate) -> Output:
        found, metrics = tables.tables_of(estimate, data.origin), {}
        if estimate.solution:
            metrics = {"cost": estimate.solution.cost, "rejected": len(found.get(REJECTED, ()))}
        if estimate.gauge:
            progress.warn(estimate.gauge)
        own = list(check_independence(estimate.solution)) if estimate.solution else []
        details = {"gauge": estimate.gauge, "origin": data.origin and asdict(data.origin)}
        return Output(found, exports(estimate), metrics, details, estimate.solution, checks=own, writes_own=True)

    def score(self, data: GraphData, estimate: GraphEstimate, reference: scoring.GraphTruth) -> Mapping[str, JsonValue]:
        return scoring.score(estimate, reference)

    def sections(
        self, data: GraphData, estimates: Mapping[str, GraphEstimate], reference: scoring.GraphTruth | None
    ) -> Iterable[Section]:
        from scenarios.tasks.graph import report  # Matplotlib is slow to import

        return report.sections(estimates, reference)

    def simulate(self, settings: PoseGraphSimulation, folder: Path, prefix: str) -> dict[str, YamlValue]:
        write_pose_graph(settings, folder)
        return {"inputs": {"file": f"{prefix}graph.g2o"}, "reference": f"{prefix}truth.csv"}

    def through_tables(
        self, estimate: Callable[..., object], data: GraphData, recipe: Recipe[Options]
    ) -> GraphEstimate:
        return tables.estimate_from(estimate(tables.input_tables(data.file, recipe.scope.tables), recipe))

"""Joins the drive methods to the runner."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from estimation.drive.checks import TOLERANCES
from estimation.drive.methods import METHODS
from estimation.drive.options import SmootherOptions
from estimation.drive.records import DriveEstimate
from estimation.method import Recipe
from factors.core.settings import Settings
from scenarios.errors import InputError
from scenarios.files.writers import write_tum
from scenarios.metrics.metric import Metric
from scenarios.report.parts import Section
from scenarios.simulators.drive import DriveSimulation, write_drive
from scenarios.tasks.base import Output, Task
from scenarios.tasks.drive import scoring
from scenarios.tasks.drive.exports import exports
from scenarios.tasks.drive.inputs import DriveInputs, DriveLog, read_drive
from scenarios.tasks.drive.live import DriveTracker
from scenarios.tasks.drive.scoring import DriveReference, DriveTruth
from scenarios.tasks.drive.tables import estimate_from, input_tables, or_level, tables_of

_METRICS = scoring.METRICS | {
    "rejected_fixes": Metric("", "Fixes rejected as outliers.", needs_reference=False),
    "distance": Metric("m", "Horizontal length of the trajectory.", needs_reference=False),
}


class DriveTask(Task):
    name = "drive"
    summary = "A vehicle's path from an IMU and satellite fixes, through outages too."
    inputs = DriveInputs
    reference = DriveReference
    simulation = DriveSimulation
    methods = METHODS
    metrics = _METRICS
    default_methods = ("graph", "imu-gnss", "filter", "fixes")
    always_compared = ("fixes",)
    live_setup = Settings
    methods_side_by_side = True
    tolerances = TOLERANCES

    def possible(self, methods: Sequence[str], inputs: DriveInputs) -> Sequence[str]:
        return methods if inputs.has_fixes else [name for name in methods if name == "graph"]

    def read(self, inputs: DriveInputs) -> DriveLog:
        return read_drive(inputs)

    def read_reference(self, reference: DriveReference, data: DriveLog) -> DriveTruth:
        return scoring.read_truth(reference, data)

    def output(self, data: DriveLog, estimate: DriveEstimate) -> Output:
        path = estimate.trajectory
        tables = tables_of(estimate, data.origin)
        counts = {"distance": tables["trajectory"]["distance"].iloc[-1]}
        if estimate.outliers is not None:
            counts["rejected_fixes"] = len(estimate.outliers)
        details = {
            "origin": data.origin and asdict(data.origin),
            "calibration": {name: asdict(found) for name, found in estimate.calibration.items()},
        }
        rotation = None if path.rotation is None else or_level(path.rotation)
        tum = partial(write_tum, path.t, path.position, rotation)
        files: dict[str, Callable[[Path], None]] = {"trajectory.tum": tum}
        files |= exports(path, data.origin) if data.origin else {}
        return Output(tables, files, counts, details, estimate.solution, checks=estimate.checks)

    def score(self, data: DriveLog, estimate: DriveEstimate, reference: DriveTruth) -> Mapping[str, Any]:
        return scoring.score(estimate.trajectory, reference, data)

    def sections(
        self, data: DriveLog, estimates: Mapping[str, DriveEstimate], reference: DriveTruth | None
    ) -> Iterable[Section]:
        from scenarios.tasks.drive import report  # Matplotlib is slow to import

        return report.sections(data, estimates, reference)

    def simulate(self, settings: DriveSimulation, folder: Path, prefix: str) -> dict[str, Any]:
        write_drive(settings, folder)
        return {"inputs": {"imu": f"{prefix}imu.csv", "gnss": f"{prefix}gnss.csv"}, "reference": f"{prefix}truth.csv"}

    def through_tables(
        self, estimate: Callable[..., object], data: DriveLog, recipe: Recipe[Settings]
    ) -> DriveEstimate:
        return estimate_from(estimate(input_tables(data), recipe))

    def live(self, recipe: Recipe[SmootherOptions], setup: Settings) -> DriveTracker:
        if recipe.options.fix_rate:
            raise InputError("`fix_rate` thins a recorded log; give the tracker fewer fixes instead")
        return DriveTracker(recipe)

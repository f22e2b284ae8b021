"""What mapping and locating have in common as tasks."""

from collections.abc import Iterable, Mapping

from estimation import progress
from estimation.magnetic_map.records.fleet import FleetEstimate
from scenarios.metrics.metric import Metric
from scenarios.metrics.trajectory import CONSISTENCY_METRICS
from scenarios.report.parts import Section
from scenarios.simulators.car_park import CarParkSimulation
from scenarios.tasks.base import Output, Task
from scenarios.tasks.magnetic_map import scoring
from scenarios.tasks.magnetic_map.inputs import LocateInputs, MapInputs, ReadFleet, read_fleet
from scenarios.tasks.magnetic_map.tables import drives_table, stretches_table, trajectory_table

METRICS = {
    **scoring.METRICS,
    **CONSISTENCY_METRICS,
    "drives_placed": Metric("", "Drives that have a place in a map.", "placed", needs_reference=False),
    "drives_left_out": Metric(
        "", "Drives that have none; `left_out` gives the reasons.", "left out", needs_reference=False
    ),
}
_MAX_WARNINGS = 20


class FleetTask(Task):
    reference = scoring.FleetReference
    simulation = CarParkSimulation

    def read(self, inputs: MapInputs | LocateInputs) -> ReadFleet:
        fleet = read_fleet(inputs)
        _warn_of(fleet.unreadable)
        return fleet

    def read_reference(self, reference: scoring.FleetReference, data: ReadFleet) -> scoring.FleetTruth:
        return scoring.read_truth(reference, data)

    def output(self, data: ReadFleet, estimate: FleetEstimate) -> Output:
        _warn_of(estimate.left_out)
        lost = {one.drive for one in estimate.stretches if one.kind == "building" and not one.placed}
        if partly := sorted(lost - estimate.left_out.keys()):
            progress.warn(f"parts of {len(partly)} drives are left out, such as of '{partly[0]}'; see stretches.csv")
        site, left_out = estimate.site, {**data.unreadable, **estimate.left_out}
        tables = {"trajectory": trajectory_table(estimate), "drives": drives_table(estimate, data.unreadable)}
        tables["stretches"] = stretches_table(estimate)
        placed = {name for one in estimate.sites for name in one.paths}
        counts = {"drives_placed": len(placed), "drives_left_out": len(left_out)}
        details = {"left_out": left_out, "floor_heights": site.field.floors.by_number, "origin": site.origin}
        details |= {"north": site.north, "vertical_offset_known": site.vertical_known}
        return Output(tables, {}, counts, details, estimate.solution)

    def score(
        self, data: ReadFleet, estimate: FleetEstimate, reference: scoring.FleetTruth
    ) -> Mapping[str, float | str]:
        return {**scoring.score(estimate, reference), "alignment": reference.settings.align}

    def sections(
        self, data: ReadFleet, estimates: Mapping[str, FleetEstimate], reference: scoring.FleetTruth | None
    ) -> Iterable[Section]:
        from scenarios.tasks.magnetic_map import report  # Matplotlib is slow to import

        return report.sections(data, estimates, reference)


def _warn_of(left_out: Mapping[str, str]) -> None:
    for name, reason in list(left_out.items())[:_MAX_WARNINGS]:
        progress.warn(f"drive '{name}' is left out: {reason}")
    if len(left_out) > _MAX_WARNINGS:
        progress.warn(f"{len(left_out) - _MAX_WARNINGS} more drives are left out; drives.csv has the reasons")

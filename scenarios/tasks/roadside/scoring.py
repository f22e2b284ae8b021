"""The true vehicles, and how well the rows were grouped, from the contingency table of the two."""

from dataclasses import dataclass

import numpy as np

from estimation import progress
from estimation.roadside.records import FEWEST_REPORTS
from factors.core.geometry import Indices
from scenarios.metrics.metric import Metric
from scenarios.readers.table import Column, TableSource, read_table
from scenarios.tasks.roadside.inputs import RoadLog
from scenarios.tasks.roadside.names import whole_numbers

_MIN_OVERLAP = 0.9  # the purity and completeness of a track that recovers its vehicle
_NEGATIVE = r"[-−][\d.,]+|\([\d.,]+\)|[\d.,]+-"  # as spreadsheets write them, too

METRICS = {
    "fmi": Metric("", "Fowlkes-Mallows index over all pairs of reports.", "FMI"),
    "jaccard": Metric("", "Jaccard index over all pairs of reports.", "Jaccard"),
    "rand": Metric("", "Rand index; near 1 even for poor results.", "Rand"),
    "count_error": Metric("", "|tracks − vehicles| / vehicles, of those with five reports or more.", "count error"),
    "recovered": Metric("", "Share of those vehicles with a track that is 90 % pure and complete.", "recovered"),
}


class RoadReference(TableSource):
    """The true vehicles: row (from 0) and vehicle (-1 for a false report). Unlisted rows are not scored."""


@dataclass(frozen=True)
class RoadsideTruth:
    rows: Indices
    vehicles: Indices


def read_truth(source: RoadReference, log: RoadLog) -> RoadsideTruth:
    table = read_table(source, [Column("row"), Column("vehicle", text=True)])
    rows, count = whole_numbers(table, "row"), len(log.reports)
    outside = (rows < 0) | (rows >= count)
    table.refuse(outside, "row", f"the detections have no row {{cell}}; count from 0 to {count - 1}")
    table.refuse(table.frame["row"].duplicated().to_numpy(), "row", "{cell} is listed twice; keep one")
    if len(rows) < count:
        progress.warn(f"{table.path.name}: lists {len(rows)} of the {count} reports; only those are scored")
    names = table.frame["vehicle"]
    return RoadsideTruth(rows, np.where(names.str.fullmatch(_NEGATIVE), -1, names.factorize()[0]))


def figures(truth: Indices, labels: Indices) -> dict[str, float]:
    """A row labelled below zero is a group of its own."""
    _, vehicle, vehicles = np.unique(_clutter_as_singletons(truth), return_inverse=True, return_counts=True)
    _, track, tracks = np.unique(_clutter_as_singletons(labels), return_inverse=True, return_counts=True)
    cells, shared = np.unique(vehicle * len(tracks) + track, return_counts=True)
    both, true, declared, pairs = map(_count_pairs, (shared, vehicles, tracks, np.array([len(truth)])))
    found = {
        "fmi": both / np.sqrt(true * declared) if both else 0.0,
        "jaccard": both / (true + declared - both) if both else 0.0,
        "rand": 1 - (true + declared - 2 * both) / max(pairs, 1),
    }
    if counted := np.count_nonzero(vehicles >= FEWEST_REPORTS):
        size = vehicles[cells // len(tracks)]
        whole = (shared / np.maximum(size, tracks[cells % len(tracks)]) >= _MIN_OVERLAP) & (size >= FEWEST_REPORTS)
        found["count_error"] = abs(np.count_nonzero(tracks >= FEWEST_REPORTS) - counted) / counted
        found["recovered"] = whole.sum() / counted
    return found


def _clutter_as_singletons(labels: Indices) -> Indices:
    return np.where(labels < 0, -1 - np.arange(len(labels)), labels)


def _count_pairs(sizes: Indices) -> float:
    return float(np.sum(sizes * (sizes - 1.0)) / 2)

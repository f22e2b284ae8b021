"""Errors of all drives against their reference, after one turn and one shift for the whole site."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from estimation.magnetic_map.records.fleet import FleetEstimate, MatchList
from estimation.numerics.columns import Columns, groups
from estimation.trajectory import Trajectory, interpolate
from factors.core.geometry import Array, Indices
from factors.core.units import Quantity
from scenarios.errors import InputError
from scenarios.metrics.metric import Metric
from scenarios.metrics.trajectory import (
    ERROR_METRICS,
    FEWEST_PAIRS,
    Alignment,
    align,
    consistency,
    covered,
    error_figures,
)
from scenarios.readers.table import Column, TableSource, read_table
from scenarios.tasks.magnetic_map.inputs import ReadFleet
from scenarios.tasks.magnetic_map.names import drive_names

TRUE_MATCH = 3.0  # m
METRICS = ERROR_METRICS | {
    "vertical_rmse": Metric("m", ERROR_METRICS["vertical_rmse"].help),
    "vertical_p95": Metric("m", ERROR_METRICS["vertical_p95"].help, "height 95 %"),
    "floor_accuracy": Metric(
        "", "Share of the epochs on a floor whose floor is right, under the best naming.", "floors"
    ),
    "coverage": Metric("", "Share of the reference's epochs that were placed.", "coverage"),
}
_COLUMNS = (
    Column("drive", text=True),
    Column("t", "s"),
    *(Column(axis, "m", "position") for axis in "xyz"),
    Column("floor", required=False, blanks=True, text=True),
)


class FleetReference(TableSource):
    """The true paths: drive, t, x, y, z, and optionally floor (blank on ramps)."""

    align: Alignment = "yaw"
    """How all drives together are moved onto the reference."""
    max_gap: Annotated[float, Quantity("s", "Neither path is interpolated across a longer gap.")] = 1.5


@dataclass(frozen=True)
class FleetTruth:
    paths: Mapping[str, Trajectory]
    floors: Mapping[str, Array]
    settings: FleetReference


@dataclass(frozen=True)
class PairedErrors(Columns):
    error: Array
    covariance: Array | None
    true_floor: Array
    floor: Indices
    site: Indices


def read_truth(reference: FleetReference, fleet: ReadFleet) -> FleetTruth:
    frame = read_table(reference, _COLUMNS).frame.reindex(columns=[column.name for column in _COLUMNS])
    spans, paths, floors = {recording.name: recording.imu.t[[0, -1]] for recording in fleet.recordings}, {}, {}
    frame["drive"] = drive_names(frame["drive"], spans)
    for name, rows in frame.sort_values("t").groupby("drive"):
        if name in spans and rows["t"].between(*spans[str(name)]).sum() >= FEWEST_PAIRS:
            paths[str(name)] = Trajectory(rows["t"].to_numpy(), rows[["x", "y", "z"]].to_numpy())
            floors[str(name)] = rows["floor"].to_numpy()
    if not paths:
        remedy = f"name each by its file's stem, such as '{next(iter(spans))}', and use that file's clock"
        raise InputError(f"no drive here overlaps one of the inputs; {remedy}", reference.path)
    return FleetTruth(paths, floors, reference)


def pair(estimate: FleetEstimate, truth: FleetTruth) -> PairedErrors | None:
    """Each car park has a turn and a shift of its own, and floors of its own."""
    sites = enumerate(_pair_site(site, truth) for site in estimate.sites)
    parts = [replace(paired, site=paired.site + number) for number, paired in sites if paired]
    return PairedErrors.joined(parts) if parts else None


def _pair_site(estimate: FleetEstimate, truth: FleetTruth) -> PairedErrors | None:
    found, true, floors, stated = [], [], [], []
    for name in (name for name in truth.paths if name in estimate.paths):
        path, reference = estimate.paths[name], truth.paths[name]
        rows = covered(path.t, reference.t, truth.settings.max_gap)
        found.append(interpolate(reference.t, path.t, path.position)[rows])
        true.append(reference.position[rows])
        floors.append(truth.floors[name][rows])
        if path.covariance is not None:
            stated.append(interpolate(reference.t, path.t, path.covariance)[rows])
    if sum(map(len, found)) < FEWEST_PAIRS:
        return None
    position, target = np.concatenate(found), np.concatenate(true)
    rotation, shift = align(position, target, truth.settings.align)
    number = estimate.site.field.floors.number(position)
    covariance = rotation @ np.concatenate(stated) @ rotation.T if stated else None
    return PairedErrors(position @ rotation.T + shift - target, covariance, np.concatenate(floors), number, 0 * number)


def score(estimate: FleetEstimate, truth: FleetTruth) -> dict[str, float]:
    paired = pair(estimate, truth)
    if paired is None:
        return {"coverage": 0.0}
    found = error_figures(paired.error) | {"coverage": len(paired.error) / sum(map(len, truth.paths.values()))}
    found |= consistency(paired.error, paired.covariance)
    if (labelled := pd.notna(paired.true_floor)).any():
        known = paired[labelled]
        tables = [pd.crosstab(known.true_floor[rows], known.floor[rows]).to_numpy() for _, rows in groups(known.site)]
        correct = sum(one[linear_sum_assignment(one, maximize=True)].sum() for one in tables)
        found["floor_accuracy"] = correct / len(known)
    if estimate.matches is not None:
        distance = match_distances(estimate.matches, truth)[estimate.matches.kept]
        if np.isfinite(distance).any():
            found["match_precision"] = float(np.mean(distance[np.isfinite(distance)] <= TRUE_MATCH))
    return found


def match_distances(matches: MatchList, truth: FleetTruth) -> Array:
    """How far apart the two moments of each match truly are; NaN where the reference does not say."""

    def positions(drive: Indices, t: Array) -> Array:
        found = np.full((len(t), 3), np.nan)
        for number, rows in groups(drive):
            if path := truth.paths.get(matches.drives[number]):
                rows = rows[covered(path.t, t[rows], truth.settings.max_gap)]
                found[rows] = interpolate(t[rows], path.t, path.position)
        return found

    first, second = positions(matches.first, matches.first_t), positions(matches.second, matches.second_t)
    return np.linalg.norm(first - second, axis=1)

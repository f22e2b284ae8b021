"""The reference of a user's own problem: a path by time or by id, and perhaps the landmarks."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from estimation import progress
from estimation.errors import UnusableDataError, apart
from estimation.general.records import GraphEstimate
from estimation.geodesy import Origin
from estimation.graph.estimates import Estimate
from estimation.graph.lookup import index_of
from estimation.trajectory import Trajectory
from estimation.user_graph.records import as_labels, missing_column
from factors.core.geometry import Array
from factors.core.manifolds import POSE2, VECTOR2, Rigid
from factors.core.settings import JsonValue
from scenarios.errors import InputError, suggest
from scenarios.files.paths import InputPath
from scenarios.metrics import trajectory
from scenarios.metrics.metric import Metric
from scenarios.metrics.trajectory import FEWEST_PAIRS, Alignment, Comparison, ComparisonSettings
from scenarios.readers.graph_file import GraphSource, read_graph
from scenarios.readers.open_table import OpenTable, TableInput
from scenarios.readers.reference import TrajectorySource, read_trajectory
from scenarios.tasks.user_tables import position_covariances, positions_of

METRICS = trajectory.METRICS | {
    "landmark_rmse": Metric("m", "Root mean square of the landmarks' errors, under the path's alignment."),
}
_MIN_COVERAGE = 0.9
_GRAPH_SUFFIXES = (".g2o", ".graph", ".toro")


class GraphReference(ComparisonSettings, TableInput):
    """The true positions: a table with t or id, and x, y and perhaps z; a TUM file; or the vertices of a g2o file."""

    variable: str | None = None
    """The variable that it is the truth of. By default, the pose or the timed point of which there are most."""
    landmarks: TableInput | None = None
    """A table of id, x, y and perhaps z: the truth of the other points."""
    times: InputPath | None = None
    """For KITTI poses, the file of their times."""


@dataclass(frozen=True)
class TruePositions:
    """Rows of x, y, z, by time or by label or both. Without `heights`, z is zero."""

    position: Array
    heights: bool
    t: Array | None = None
    labels: Array | None = None


@dataclass(frozen=True)
class GraphTruth:
    path: TruePositions
    landmarks: TruePositions | None
    settings: GraphReference


def read_truth(given: GraphReference, origin: Origin | None) -> GraphTruth:
    landmarks = _from_table(OpenTable("the landmarks", given.landmarks, origin), ("id",)) if given.landmarks else None
    return GraphTruth(_path(given, origin), landmarks, given)


def _path(given: GraphReference, origin: Origin | None) -> TruePositions:
    suffixes = [suffix.lower() for suffix in given.path.suffixes] if given.path else []
    if given.path and set(suffixes) & set(_GRAPH_SUFFIXES):
        poses = read_graph(GraphSource(path=given.path), edges_needed=False).poses
        if poses.values is None:
            raise InputError("this file has no vertices to compare with; name one that has", given.path)
        kind = poses.kind.manifold
        assert isinstance(kind, Rigid)
        position = np.pad(kind.position(poses.values), [(0, 0), (0, 3 - kind.space)])
        return TruePositions(position, kind.space == 3, labels=poses.ids.astype(str))
    table = None if given.times else OpenTable("the reference", given, origin)
    if table is None or (not given.columns and len(table.names()) == 8 and all(map(str.isdecimal, table.names()))):
        keys = {key: getattr(given, key) for key in TrajectorySource.model_fields if hasattr(given, key)}
        read = read_trajectory(TrajectorySource.model_construct(**keys)).trajectory
        return TruePositions(read.position, True, read.t)
    return _from_table(table, ("t", "id"))


def _from_table(table: OpenTable, keys: tuple[str, ...]) -> TruePositions:
    for names in (keys, ("x",), ("y",)):
        if not any(map(table.has, names)):
            remedy = "; or, for latitude and longitude, give `inputs.origin`" * (table.geodetic and "x" in names)
            raise InputError(missing_column(table, names[0]) + remedy, table.source.path)
    heights = table.has("z")
    axes = [table.numbers(axis, "m") if table.has(axis) else np.zeros(len(table)) for axis in "xyz"]
    position = np.column_stack(axes)
    t, labels = table.numbers("t", "s") if table.has("t") else None, table.labels("id") if table.has("id") else None
    rows = np.flatnonzero(np.isfinite(position).all(axis=1) & (t is None or np.isfinite(t)))
    if table.has("scored"):
        rows = rows[table.numbers("scored", None)[rows] != 0]
    rows = rows if t is None else rows[np.argsort(t[rows], kind="stable")]
    return TruePositions(
        position[rows], heights, None if t is None else t[rows], None if labels is None else labels[rows]
    )


def compared_variable(estimate: GraphEstimate, name: str | None) -> Estimate:
    places = {key: one for key, one in estimate.variables.items() if positions_of(one) is not None}
    if not places or (name is not None and name not in places):
        raise UnusableDataError(f"the reference needs a pose or a point, and '{name}' is none; {suggest(name, places)}")

    def rank(one: Estimate) -> tuple[bool, int]:
        return isinstance(one.block.manifold, Rigid) or one.block.times is not None, len(one.indices)

    return places[name] if name else max(places.values(), key=rank)


def compare(estimate: GraphEstimate, truth: GraphTruth) -> tuple[Comparison, Alignment]:
    """By default the estimate is aligned only if its gauge was free."""
    found, reference, settings = compared_variable(estimate, truth.settings.variable), truth.path, truth.settings
    flat = found.block.manifold in (POSE2, VECTOR2) or not reference.heights
    usual: Alignment = "none" if estimate.gauge is None else "yaw" if flat or estimate.levelled else "rigid"
    alignment = usual if settings.align == "auto" else "yaw" if flat and settings.align == "rigid" else settings.align
    own, true = _on_common_axis(found, reference)
    own, true = (Trajectory(one.t, one.position * [1, 1, not flat], covariance=one.covariance) for one in (own, true))
    max_gap = settings.max_gap
    if "max_gap" not in settings.model_fields_set:
        max_gap = max(max_gap, 2 * np.median(np.diff(own.t)))
    return trajectory.compare(own, true, alignment, max_gap if found.block.times is not None else 0.0), alignment


def _on_common_axis(found: Estimate, reference: TruePositions) -> tuple[Trajectory, Trajectory]:
    """Both on one axis: time, or else the place of each id."""
    block, position, covariance = found.block, np.asarray(positions_of(found)), position_covariances(found)
    if covariance is not None:
        covariance = np.pad(covariance, [(0, 0), *[(0, 3 - covariance.shape[1])] * 2])
    if block.times is not None and block.labels is None and reference.t is not None:
        t = block.times[found.indices]
        if len(t) < 2 or np.sum((reference.t >= t[0]) & (reference.t <= t[-1])) < FEWEST_PAIRS:
            raise UnusableDataError(apart("the reference", reference.t, f"'{block.name}'", t))
        return Trajectory(t, position, covariance=covariance), Trajectory(reference.t, reference.position)
    if block.labels is None or (reference.labels is None and block.times is not None):
        column = "t" if block.labels is None else "id"
        raise UnusableDataError(f"the reference needs the column {column} for '{block.name}'")
    labels = as_labels(np.asarray(reference.t)) if reference.labels is None else reference.labels
    if block.times is None:
        own, true = np.arange(len(position), dtype=float), index_of(block.labels[found.indices], labels).astype(float)
    else:  # several tracks, laid end to end in time
        times, at = block.times[found.indices], np.asarray(reference.t)
        span, names = np.ptp(np.append(times, at)) + 1e4, np.unique(block.labels.astype(str))
        own = times + span * index_of(names, block.labels[found.indices].astype(str))
        true = at + span * index_of(names, labels)
    first, second = np.argsort(own, kind="stable"), np.argsort(true, kind="stable")
    return Trajectory(own, position, covariance=covariance)[first], Trajectory(true, reference.position)[second]


def score(estimate: GraphEstimate, truth: GraphTruth) -> dict[str, JsonValue]:
    comparison, alignment = compare(estimate, truth)
    if comparison.coverage < _MIN_COVERAGE:
        progress.warn(f"the errors cover only {comparison.coverage:.0%} of the reference's rows")
    found: dict[str, JsonValue] = trajectory.figures(comparison, truth.settings.stretch) | {"alignment": alignment}
    path = compared_variable(estimate, truth.settings.variable)
    if path.block.manifold in (POSE2, VECTOR2) or not truth.path.heights:
        found = {name: value for name, value in found.items() if not name.startswith("vertical") and name != "nees"}
    if truth.landmarks is not None:
        others = {name: one for name, one in estimate.variables.items() if one is not path}
        found["landmark_rmse"] = _landmark_rmse(others, truth.landmarks, comparison)
    return found


def _landmark_rmse(variables: Mapping[str, Estimate], truth: TruePositions, comparison: Comparison) -> float:
    errors = [np.empty((0, 3))]
    for one in variables.values():
        if (position := positions_of(one)) is not None and one.block.labels is not None and one.block.times is None:
            rows = index_of(np.asarray(truth.labels), one.block.labels[one.indices].astype(str))
            error = position @ comparison.rotation.T + comparison.shift - truth.position[rows]
            errors.append(error[rows >= 0] * [1, 1, truth.heights and one.block.manifold not in (POSE2, VECTOR2)])
    if not len(error := np.concatenate(errors)):
        raise UnusableDataError("no id of the reference's `landmarks` is that of an estimated point; check the column")
    return float(np.sqrt(np.mean(np.sum(error**2, axis=1))))

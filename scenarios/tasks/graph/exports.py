"""The solution as files that other programs read: g2o and TUM."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path

import numpy as np

from estimation.general.records import GraphEstimate
from estimation.graph.batch import Batch
from estimation.graph.estimates import Estimate, rejected_rows
from estimation.graph.stated import Geometry
from factors.core.geometry import Array, Indices, about_up
from factors.core.kinds import KINDS
from factors.core.manifolds import POSE, Rigid
from scenarios.files.writers import write_tum
from scenarios.tasks.user_tables import positions_of

_VERTICES = {"pose2": "VERTEX_SE2", "pose3": "VERTEX_SE3:QUAT", "point2": "VERTEX_XY", "point3": "VERTEX_TRACKXYZ"}
_NO_OFFSET = "PARAMS_SE3OFFSET 0 0 0 0 0 0 0 1\n"


def exports(estimate: GraphEstimate) -> dict[str, Callable[[Path], None]]:
    declared = estimate.variables.items()
    places = {name: one for name, one in declared if one.block.kind and one.block.kind.name in _VERTICES}
    moving = {name: one for name, one in places.items() if is_path(one)}
    files: dict[str, Callable[[Path], None]] = {f"{name}.tum": partial(_write_tum, one) for name, one in moving.items()}
    if vertices := {name: one for name, one in places.items() if name not in calibrations_of(estimate)}:
        files["solution.g2o"] = partial(_write_g2o, estimate, vertices)
    return files


def is_path(estimate: Estimate) -> bool:
    """One body's positions in order: at times, or at a pose graph's ids."""
    block = estimate.block
    numbered = isinstance(block.manifold, Rigid) and block.labels is not None and block.labels.dtype.kind == "i"
    return positions_of(estimate) is not None and (block.labels is None if block.times is not None else numbered)


def calibrations_of(estimate: GraphEstimate) -> set[str]:
    return estimate.solution.problem.calibrations() if estimate.solution else set()


def _write_tum(estimate: Estimate, path: Path) -> None:
    """A pose graph's ids stand for its times."""
    block, values, rotation = estimate.block, estimate.values, None
    if isinstance(block.manifold, Rigid):
        rotation = POSE.rotation(values) if block.manifold == POSE else about_up(values[:, 2])
    stamps = np.asarray(block.labels if block.times is None else block.times)[estimate.indices]
    write_tum(stamps.astype(float), np.asarray(positions_of(estimate)), rotation, path)


def _write_g2o(estimate: GraphEstimate, vertices: Mapping[str, Estimate], path: Path) -> None:
    """The vertices at the solution, and those of the kept factors that g2o has an edge for."""
    ids = _vertex_ids(vertices)
    with path.open("w", encoding="ascii") as file:
        for name, one in vertices.items():
            kind = one.block.kind
            assert kind is not None
            file.writelines(_lines(_VERTICES[kind.name], [ids[name][one.indices]], kind.to_rows(one.values)))
        if any(one.block.kind is KINDS["point3"] for one in vertices.values()):
            file.write(_NO_OFFSET)
        for batch in estimate.solution.problem.batches if estimate.solution else ():
            if batch.geometry and estimate.solution:
                kept = np.delete(np.arange(len(batch)), rejected_rows(batch, estimate.solution)[0])
                file.writelines(_edge_lines(batch, batch.geometry, ids, kept))


def _vertex_ids(vertices: Mapping[str, Estimate]) -> dict[str, Indices]:
    """A block keeps its own ids if they are whole numbers that no earlier one has. Otherwise it takes the next free."""
    ids: dict[str, Indices] = {}
    for name, one in vertices.items():
        labels, taken = one.block.labels, np.concatenate([np.empty(0, np.int64), *ids.values()])
        own = labels is not None and one.block.times is None and labels.dtype.kind == "i"
        own = own and not np.isin(np.asarray(labels), taken).any()
        ids[name] = np.asarray(labels) if own else taken.max(initial=-1) + 1 + np.arange(one.block.count)
    return ids


def _edge_lines(batch: Batch, geometry: Geometry, ids: Mapping[str, Indices], rows: Indices) -> Iterator[str]:
    first, second = geometry.origin.variables, geometry.target.variables if geometry.target else None
    if first is None or second is None or len(batch.variables) > 2:
        return
    if not {first.block.name, second.block.name} <= set(ids):
        return
    kind = first.block.kind
    assert kind is not None
    ends, measured = [ids[one.block.name][one.indices[rows]] for one in (first, second)], batch.data["measured"][rows]
    root = np.sqrt(batch.term.settings.weight) * batch.data["root"][rows]
    root = root / batch.data["_sigma"][rows, :, None] if "_sigma" in batch.data else root
    information = root.mT @ root  # (factors, rows, rows)
    if geometry.role == "link" and isinstance(kind.manifold, Rigid):
        information = information[:, kind.tangent_order][:, :, kind.tangent_order]
        tag, measured = "EDGE_SE3:QUAT" if kind.manifold == POSE else "EDGE_SE2", kind.to_rows(measured)
    elif geometry.role == "sighting" and np.array_equal(measured, geometry.measured[rows]):
        tag, ends = ("EDGE_SE3_TRACKXYZ", [*ends, 0 * rows]) if kind.manifold == POSE else ("EDGE_SE2_XY", ends)
    elif geometry.role == "sighting" and kind.manifold != POSE:
        yield from _lines("BR", ends, np.hstack([measured, 1 / np.diagonal(root, axis1=1, axis2=2)]))
        return
    else:
        return
    yield from _lines(tag, ends, np.hstack([measured, information[:, *np.triu_indices(root.shape[1])]]))


def _lines(tag: str, ids: list[Indices], numbers: Array) -> Iterator[str]:
    form = " ".join([tag, *["%d"] * len(ids), *["%.12g"] * numbers.shape[1]]) + "\n"
    return (form % (*ends, *row) for ends, row in zip(np.column_stack(ids).tolist(), numbers.tolist(), strict=True))

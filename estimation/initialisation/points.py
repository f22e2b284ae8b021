"""Starts points, such as landmarks and beacons, from whatever observes them at known places."""

from collections.abc import Iterator, Mapping, MutableMapping
from dataclasses import dataclass

import numpy as np

from estimation import progress
from estimation.graph.batch import Batch
from estimation.graph.expressions import Expression
from estimation.graph.problem import Problem
from estimation.graph.stated import Geometry
from estimation.graph.variables import State
from estimation.initialisation.pose_graph import with_geometry
from estimation.initialisation.trilateration import PointFix, triangulate, trilaterate
from estimation.numerics.columns import Columns, groups
from factors.core.geometry import Array, Indices, Mask, rotate
from factors.core.manifolds import Rigid

Known = MutableMapping[str, Mask]
"""Per block, the variables that have a value. All of them do in a block that is not named."""

_FIRST_SIGHTINGS = 5  # later ones are from poses that may have drifted
_NEIGHBOURS = 8  # rows before and after a moving point's time, whose anchors it starts among


@dataclass(frozen=True)
class _PointRays(Columns):
    """Each says that a `point` lies at a `distance` from an `origin`, in a `direction`. Either may be NaN."""

    point: Indices
    origin: Array
    direction: Array
    distance: Array
    sigma: Array


def has_values(expression: Expression, known: Mapping[str, Mask], count: int) -> Mask:
    masks = [known[one.block.name][one.indices] for one in expression.unknowns() if one.block.name in known]
    return np.logical_and.reduce([np.ones(count, dtype=bool), *masks])


def start_points(
    problem: Problem, state: State, known: Known, usable: Mapping[Batch, Mask] | None = None, *, final: bool = False
) -> None:
    """Give a value to each constant point that is well fixed; or, if this is `final`, to all that are seen at all.

    `state` and `known` are changed in place. Only the `usable` rows count.
    """
    while True:
        blocks = _rays(problem, state, known, usable)
        rays = {(name, point): found[rows] for name, found in blocks for point, rows in groups(found.point)}
        fixes = {key: _locate(own) for key, own in rays.items()}
        accepted = {key: fix for key, fix in fixes.items() if fix.well_determined}
        if not accepted and final and (waiting := _ranged_to_each_other(problem, known)):
            # One at a time, since the next may then be fixed well. The very first stays at the origin.
            key = max(rays, key=lambda key: len(rays[key]), default=waiting[0])
            accepted = {key: fixes.get(key) or PointFix(state[key[0]][key[1]], well_determined=False)}
        elif not accepted and final:
            accepted = fixes
        for (name, point), fix in accepted.items():
            state[name][point], known[name][point] = fix.place, True
            if fix.mirror is not None and not fix.well_determined:
                places = (f"({', '.join(f'{one:.1f}' for one in place)})" for place in (fix.place, fix.mirror))
                cause = f"its ranges fit the mirror images {' and '.join(places)} alike, and the first was taken"
                progress.warn(f"{problem.blocks[name].describe(point)}: {cause}; to choose, give it a `start`")
        if not accepted:
            return


def _ranged_to_each_other(problem: Problem, known: Known) -> list[tuple[str, int]]:
    """The constant points without a value that have a range to another constant point."""
    waiting = []
    for _, link in with_geometry(problem, "range"):
        if _is_static_point(link.origin) and link.target and _is_static_point(link.target):
            ends = [one for one in (*link.origin.unknowns(), *link.target.unknowns()) if one.block.name in known]
            for end in ends:
                unstarted = end.indices[~known[end.block.name][end.indices]]
                waiting += [(end.block.name, index) for index in unstarted.tolist()]
    return waiting


def _is_static_point(point: Expression | None) -> bool:
    return point is not None and point.variables is not None and point.variables.block.times is None


def _rays(
    problem: Problem, state: State, known: Known, usable: Mapping[Batch, Mask] | None
) -> Iterator[tuple[str, _PointRays]]:
    found: dict[str, list[_PointRays]] = {}
    for batch, geometry in with_geometry(problem, "range", "bearing", "sighting"):
        ends = [(geometry.origin, geometry.target), *[(geometry.target, geometry.origin)] * (geometry.role == "range")]
        for origin, target in ends:
            if origin is None or target is None or target.variables is None or not _is_static_point(target):
                continue
            wanted = ~has_values(target, known, len(batch)) & has_values(origin, known, len(batch))
            if len(rows := np.flatnonzero(wanted if usable is None else wanted & usable[batch])):
                rays = _PointRays(target.variables.indices[rows], *_ray_columns(batch, geometry, origin, state, rows))
                found.setdefault(target.variables.block.name, []).append(rays)
    return ((name, _PointRays.joined(parts)) for name, parts in found.items())


def _ray_columns(batch: Batch, geometry: Geometry, origin: Expression, state: State, rows: Indices) -> list[Array]:
    place, measured, sigma = origin.at(state, rows), geometry.measured[rows], 1 / batch.data["root"][rows, -1, -1]
    if not isinstance(kind := origin.manifold, Rigid):
        return [place, np.full_like(place, np.nan), measured[:, 0], sigma]
    distance = np.linalg.norm(measured, axis=1)
    direction = rotate(kind.rotation(place), measured / np.maximum(distance, 1e-9)[:, None])
    return [kind.position(place), direction, distance if geometry.role == "sighting" else distance * np.nan, sigma]


def _locate(rays: _PointRays) -> PointFix:
    has_bearing, has_range = np.isfinite(rays.direction[:, 0]), np.isfinite(rays.distance)
    if len(seen := rays[has_bearing & has_range][:_FIRST_SIGHTINGS]):
        return PointFix(np.median(seen.origin + seen.direction * seen.distance[:, None], axis=0), well_determined=True)
    if has_bearing.any() and has_range.any():  # a bearing and a range of two families, from about the same place
        gaps = np.linalg.norm(rays.origin[has_range] - rays.origin[has_bearing][0], axis=1)
        if gaps.min() < 0.2 * (distance := rays.distance[has_range][gaps.argmin()]):
            return PointFix(
                rays.origin[has_bearing][0] + distance * rays.direction[has_bearing][0], well_determined=True
            )
    fixes = [triangulate(rays.origin[has_bearing], rays.direction[has_bearing])] if has_bearing.any() else []
    if has_range.any():
        fixes.append(
            trilaterate(rays.origin[has_range], rays.distance[has_range], float(np.median(rays.sigma[has_range])))
        )
    return max(fixes, key=lambda fix: fix.well_determined)


def nearby_places(problem: Problem, state: State, known: Mapping[str, Mask], name: str) -> tuple[Indices, Array]:
    """Variables of a block, in their order, and for each a known place that it was measured at or near."""
    indices, places = [np.empty(0, np.intp)], [np.empty((0, 3))]
    for batch, geometry in with_geometry(problem, "position", "range", "bearing", "sighting"):
        if (own := geometry.origin.unknowns()[0]).block.name != name:
            continue
        if geometry.target is None:
            rows, place = np.arange(len(batch)), geometry.measured
        else:
            rows = np.flatnonzero(has_values(geometry.target, known, len(batch)))
            place = geometry.target.at(state, rows)
        indices.append(own.indices[rows])
        places.append(np.pad(place, [(0, 0), (0, 3 - place.shape[1])]))
    order = np.argsort(np.concatenate(indices), kind="stable")
    return np.concatenate(indices)[order], np.concatenate(places)[order]


def rough_places(indices: Indices, places: Array, count: int) -> Array:
    """For each of a moving body's variables, the median of the places around its time. (count, 3)"""
    around = np.searchsorted(indices, np.arange(count))[:, None] + np.arange(-_NEIGHBOURS, _NEIGHBOURS)
    near = places[np.clip(around, 0, len(places) - 1)]
    # A little off the anchors' own line or plane, where every range would be at a saddle.
    return (np.median(near, axis=1) + near.mean(axis=1)) / 2 + [0.0, 0.01, -0.1]

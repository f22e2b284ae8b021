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
from estimation.initialisation.trilateration import Fix, triangulate, trilaterate
from estimation.numerics.columns import Columns, groups
from factors.core.geometry import Array, Indices, Mask, rotate
from factors.core.manifolds import Rigid

Known = MutableMapping[str, Mask]
"""Per block, the variables that have a value. All of them do in a block that is not named."""

_FIRST_SIGHTINGS = 5  # later ones are from poses that may have drifted
_NEIGHBOURS = 8  # rows before and after a moving point's time, whose anchors it starts among


@dataclass(frozen=True)
class _Rays(Columns):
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
        rays = {
            (name, point): found[rows]
            for name, found in _rays(problem, state, known, usable)
            for point, rows in groups(found.point)
        }
        fixes = {key: _fix(own) for key, own in rays.items()}
        sure = {key: fix for key, fix in fixes.items() if fix.sure}
        if not sure and final and (waiting := _ranged_to_each_other(problem, known)):
            # One at a time, since the next may then be fixed well. The very first stays at the origin.
            key = max(rays, key=lambda key: len(rays[key]), default=waiting[0])
            sure = {key: fixes.get(key) or Fix(state[key[0]][key[1]], sure=False)}
        elif not sure and final:
            sure = fixes
        for (name, point), fix in sure.items():
            state[name][point], known[name][point] = fix.place, True
            if fix.mirror is not None and not fix.sure:
                places = (f"({', '.join(f'{one:.1f}' for one in place)})" for place in (fix.place, fix.mirror))
                cause = f"its ranges fit the mirror images {' and '.join(places)} alike, and the first was taken"
                progress.warn(f"{problem.blocks[name].describe(point)}: {cause}; to choose, give it a `start`")
        if not sure:
            return


def _ranged_to_each_other(problem: Problem, known: Known) -> list[tuple[str, int]]:
    """The constant points without a value that have a range to another constant point."""
    waiting = []
    for _, ranged in with_geometry(problem, "range"):
        if _constant(ranged.origin) and ranged.target and _constant(ranged.target):
            ends = [one for one in (*ranged.origin.unknowns(), *ranged.target.unknowns()) if one.block.name in known]
            waiting += [
                (one.block.name, at) for one in ends for at in one.indices[~known[one.block.name][one.indices]].tolist()
            ]
    return waiting


def _constant(point: Expression | None) -> bool:
    return point is not None and point.variables is not None and point.variables.block.times is None


def _rays(
    problem: Problem, state: State, known: Known, usable: Mapping[Batch, Mask] | None
) -> Iterator[tuple[str, _Rays]]:
    found: dict[str, list[_Rays]] = {}
    for batch, geometry in with_geometry(problem, "range", "bearing", "sighting"):
        ends = [(geometry.origin, geometry.target), *[(geometry.target, geometry.origin)] * (geometry.role == "range")]
        for origin, target in ends:
            if origin is None or target is None or target.variables is None or not _constant(target):
                continue
            wanted = ~has_values(target, known, len(batch)) & has_values(origin, known, len(batch))
            if len(rows := np.flatnonzero(wanted if usable is None else wanted & usable[batch])):
                rays = _Rays(target.variables.indices[rows], *_observed(batch, geometry, origin, state, rows))
                found.setdefault(target.variables.block.name, []).append(rays)
    return ((name, _Rays.joined(parts)) for name, parts in found.items())


def _observed(batch: Batch, geometry: Geometry, origin: Expression, state: State, rows: Indices) -> list[Array]:
    place, measured, sigma = origin.at(state, rows), geometry.measured[rows], 1 / batch.data["root"][rows, -1, -1]
    if not isinstance(kind := origin.manifold, Rigid):
        return [place, np.full_like(place, np.nan), measured[:, 0], sigma]
    distance = np.linalg.norm(measured, axis=1)
    direction = rotate(kind.rotation(place), measured / np.maximum(distance, 1e-9)[:, None])
    return [kind.position(place), direction, distance if geometry.role == "sighting" else distance * np.nan, sigma]


def _fix(rays: _Rays) -> Fix:
    aimed, ranged = np.isfinite(rays.direction[:, 0]), np.isfinite(rays.distance)
    if len(seen := rays[aimed & ranged][:_FIRST_SIGHTINGS]):
        return Fix(np.median(seen.origin + seen.direction * seen.distance[:, None], axis=0), sure=True)
    if aimed.any() and ranged.any():  # a bearing and a range of two families, from about the same place
        gaps = np.linalg.norm(rays.origin[ranged] - rays.origin[aimed][0], axis=1)
        if gaps.min() < 0.2 * (distance := rays.distance[ranged][gaps.argmin()]):
            return Fix(rays.origin[aimed][0] + distance * rays.direction[aimed][0], sure=True)
    fixes = [triangulate(rays.origin[aimed], rays.direction[aimed])] if aimed.any() else []
    if ranged.any():
        fixes.append(trilaterate(rays.origin[ranged], rays.distance[ranged], float(np.median(rays.sigma[ranged]))))
    return max(fixes, key=lambda fix: fix.sure)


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

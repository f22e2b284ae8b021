"""Floor clustering, by sequential RANSAC: the plane with the most road on it is a deck, and so on with what is left.

A point of road lies on a plane if both its height and its grade agree. That is the car-park paper's test of pitch (its
equation 24) and its histogram of heights, widened to half-levels and to decks that slope.
"""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import cKDTree

from estimation.magnetic_map.records.floors import HEIGHT_WEIGHT, Floors
from estimation.magnetic_map.records.sequences import STEP, Sequences
from estimation.numerics.columns import Columns, row_keys
from factors.core.geometry import Array, Indices, Mask
from factors.core.settings import Settings
from factors.core.units import Quantity

_GRADE_REACH = 3.0  # m, on either side
_VOXEL = np.array([2.0, 2.0, 0.5])  # m
_ROAD_WIDTH = 5.0  # m: passes this close are on one road
_SHORTEST_DECK, _SHORTEST_WITH_BAYS = 5.0, 20.0  # m of road
_SEEDS, _SEED_REACH, _REFITS = 24, 12.0, 4  # hypotheses of a sloping plane per deck; m; rounds
_DRAINAGE = 0.015  # a deck that slopes by less is level
_SLOPE_GAIN = 1.25  # a sloping plane must hold this many times the road of a level one
_SHORTEST_SLOPE, _NARROWEST_SLOPE = 25.0, 8.0  # m along the fall and across it: less is a ramp
_GRADED_SHARE = 0.3  # of a sloping deck's road, at least, must climb or fall with it
_LOWEST_CEILING = 2.0  # m
_PARKING = 1.5  # m/s over the last half metre
_GATE_REACH, _GATE_SHARE = 12.0, 0.3  # m; and the share of all ends of drives that lie at a gate, at least
_LAYER_REACH, _STEEPEST_RAMP, _HEADROOM = 6.0, 0.18, 0.7  # m, grade, m


class FloorSettings(Settings):
    """How floors are found."""

    pitch: Annotated[float, Quantity("rad", "Largest mean pitch of a vehicle against its floor.")] = np.radians(
        2
    ).item()
    bin: Annotated[float, Quantity("m", "Largest distance in height from a floor's plane.", 0.01)] = 0.5
    separation: Annotated[float, Quantity("m", "Least height between two floors.")] = 1.0
    extent: Annotated[
        float, Quantity("m", "Least length of road on a floor where nobody parks; less is a gate or a landing.", 0)
    ] = 60.0
    slope: Annotated[float, Quantity("", "Steepest grade of a floor; 0 allows only level ones.", 0)] = 0.075


@dataclass(frozen=True)
class _Road(Columns):
    """Points of road: the unit `direction` of travel on the plan, the `grade` along it, and the `length` that each
    stands for, however often its road was driven."""

    position: Array
    direction: Array
    grade: Array
    length: Array


@dataclass(frozen=True)
class _Plane:
    centre: Array
    slope: Array

    def rise(self, position: Array) -> Array:
        return position[:, 2] - self.centre[2] - (position[:, :2] - self.centre[:2]) @ self.slope

    def holds(self, road: _Road, settings: FloorSettings, reach: float | None = None) -> Mask:
        along = np.abs(road.grade - road.direction @ self.slope) < np.tan(settings.pitch)
        return along & (np.abs(self.rise(road.position)) < (reach or settings.bin))


def cluster(sequences: Sequences, settings: FloorSettings) -> Floors:
    every = _road_of(sequences)
    road = _thinned(every)
    planes, deck = list[_Plane](), np.full(len(road), -1)
    free = np.ones(len(road), dtype=bool)
    bays = _bays(sequences)
    while (plane := _best_plane(road[free], bays, settings)) is not None:
        own = free & plane.holds(road, settings)
        same = (at for at, other in enumerate(planes) if _drifted(plane, other, every, sequences.drive, settings))
        deck[own] = number = next(same, len(planes))
        free &= ~plane.holds(road, settings, max(settings.separation, settings.bin))
        planes += [plane] if number == len(planes) else []
    if not planes:  # all ramp
        planes, deck = [_Plane(road.position.mean(axis=0), np.zeros(2))], 0 * deck
    extent = np.bincount(deck + 1, road.length, len(planes) + 1)[1:]
    parked = [_has_bays(road[deck == number], bays) for number in range(len(planes))]
    real = (extent >= min(settings.extent, extent.max())) | (parked & (extent >= _SHORTEST_WITH_BAYS))

    order = np.argsort([plane.centre[2] for plane in planes])
    centre, slope = np.array([planes[at].centre for at in order]), np.array([planes[at].slope for at in order])
    layer = _layers(road.position, np.where(deck < 0, -1, np.argsort(order)[deck]), len(planes))
    return Floors(centre[:, 2], real[order], 0, centre[:, :2], slope, road.position, layer)


def on_decks(sequences: Sequences, floors: Floors, settings: FloorSettings) -> Indices:
    """The real floor's deck on which each row of the sequences is driven; -1 on ramps, gates and landings."""
    road, layer, deck = _road_of(sequences), floors.layer(sequences.position), np.full(len(sequences), -1)
    for number in np.flatnonzero(floors.real):
        plane = _Plane(np.append(floors.centre[number], floors.heights[number]), floors.slope[number])
        deck[(layer == number) & plane.holds(road, settings, max(settings.separation, settings.bin))] = number
    return deck


def _road_of(sequences: Sequences) -> _Road:
    """A mean grade over some metres is not upset by speed bumps."""
    rows, reach = np.arange(len(sequences)), round(_GRADE_REACH / STEP)
    first, last = sequences.bounds[sequences.drive], sequences.bounds[sequences.drive + 1] - 1
    chord = sequences.position[np.minimum(rows + reach, last)] - sequences.position[np.maximum(rows - reach, first)]
    run = np.maximum(np.linalg.norm(chord[:, :2], axis=1), 1.0)
    return _Road(sequences.position, chord[:, :2] / run[:, None], chord[:, 2] / run, np.full(len(rows), STEP))


def _thinned(road: _Road) -> _Road:
    """One point per voxel, weighted so that each road counts once."""
    road = road[np.unique(row_keys(np.floor(road.position / _VOXEL)), return_index=True)[1]]
    tree = cKDTree(road.position * HEIGHT_WEIGHT)
    near = tree.query_ball_point(tree.data, _ROAD_WIDTH, return_length=True)
    return _Road(road.position, road.direction, road.grade, 2 * _ROAD_WIDTH / np.maximum(near, 4))


def _bays(sequences: Sequences) -> Array:
    """Where drives start or end at rest, but for the level of the spot at which they crowd: that is the gate."""
    steps = np.concatenate([sequences.bounds[:-1], np.maximum(sequences.bounds[1:] - 2, 0)])
    ends, resting = (
        sequences.position[steps],
        sequences.t.take(steps + 1, mode="clip") - sequences.t[steps] > STEP / _PARKING,
    )
    tree = cKDTree(ends * HEIGHT_WEIGHT)
    crowd = tree.query_ball_point(tree.data, _GATE_REACH, return_length=True)
    at_gate = np.abs(ends[:, 2] - ends[crowd.argmax(), 2]) < _HEADROOM
    return ends[resting & ~(at_gate & (crowd.max() >= _GATE_SHARE * len(ends)))]


def _has_bays(road: _Road, bays: Array) -> bool:
    distance = cKDTree(road.position * HEIGHT_WEIGHT).query(bays * HEIGHT_WEIGHT)[0]
    return bool(np.any(distance < _VOXEL[0] * 1.5))


def _best_plane(road: _Road, bays: Array, settings: FloorSettings) -> _Plane | None:
    level = road[np.abs(road.grade) < np.tan(settings.pitch)]
    best, most = None, 0.0
    if len(level):
        heights = np.arange(level.position[:, 2].min(), level.position[:, 2].max() + 0.1, 0.1)
        support = np.maximum(1 - ((level.position[:, 2] - heights[:, None]) / settings.bin) ** 2, 0) @ level.length
        members = level[np.abs(level.position[:, 2] - heights[support.argmax()]) < max(settings.bin, 0.1)]
        best = _Plane(np.average(members.position, axis=0, weights=members.length), np.zeros(2))
        most = _SLOPE_GAIN * road.length[best.holds(road, settings)].sum()
    gentle = np.flatnonzero(np.abs(road.grade) < settings.slope)
    for seed in gentle[np.linspace(0, len(gentle) - 1, min(_SEEDS, len(gentle))).astype(np.intp)]:
        near = np.linalg.norm((road.position - road.position[seed]) * HEIGHT_WEIGHT * [1, 1, 2], axis=1) < _SEED_REACH
        for _ in range(_REFITS):
            plane = _fit_plane(road[near])
            if not (near := plane.holds(road, settings)).any():
                break
        if road.length[near].sum() > most and _is_sloping_deck(plane, road[near], bays, settings):
            best, most = plane, road.length[near].sum()
    return best if most > _SLOPE_GAIN * _SHORTEST_DECK else None


def _drifted(plane: _Plane, other: _Plane, road: _Road, drive: Indices, settings: FloorSettings) -> bool:
    """Whether two level decks are one, parted only by the drift of heights: drives pass between them by no ramp."""
    if plane.slope.any() or other.slope.any() or abs(plane.centre[2] - other.centre[2]) > _LOWEST_CEILING:
        return False
    side = plane.holds(road, settings).astype(int) - other.holds(road, settings)
    rows = np.flatnonzero(side)
    crossing = (np.diff(side[rows]) != 0) & (np.diff(drive[rows]) == 0)
    on_ramps = np.cumsum(road.grade * road.length * (np.abs(road.grade) > np.tan(settings.pitch)))
    return bool(crossing.any() and np.median(np.abs(np.diff(on_ramps[rows])[crossing])) < settings.separation / 2)


def _fit_plane(road: _Road) -> _Plane:
    """Least squares on the heights and the grades. Along a single road, the plane is level across it."""
    centre = np.average(road.position, axis=0, weights=road.length)
    offset, lever = road.position - centre, 2 * _GRADE_REACH
    design, target = np.vstack([offset[:, :2], lever * road.direction]), np.append(offset[:, 2], lever * road.grade)
    weighted = design.T * np.tile(road.length, 2)
    return _Plane(centre, np.linalg.solve(weighted @ design + 4 * road.length.sum() * np.eye(2), weighted @ target))


def _is_sloping_deck(plane: _Plane, road: _Road, bays: Array, settings: FloorSettings) -> bool:
    grade = np.linalg.norm(plane.slope)
    if not _DRAINAGE < grade <= settings.slope:
        return False
    turned = (road.position[:, :2] @ [1, 1j]) * grade / (plane.slope @ [1, 1j])
    expected = road.direction @ plane.slope
    graded = (np.abs(expected) > grade / 2) & (np.abs(road.grade - expected) < grade / 3)
    if not graded.any() or road.length[graded].sum() < _GRADED_SHARE * road.length.sum():
        return False  # level aisles at two heights also lie near a sloping plane
    wide = road.length.sum() >= settings.extent and np.ptp(turned.imag) >= _NARROWEST_SLOPE
    return bool(np.ptp(turned.real[graded]) >= _SHORTEST_SLOPE and (wide or _has_bays(road, bays)))


def _layers(position: Array, deck: Indices, count: int) -> Indices:
    """Grow the decks' layers along the ramps. A point that would lie over its own layer takes another."""
    tree, plan, layer = cKDTree(position * HEIGHT_WEIGHT), cKDTree(position[:, :2]), deck.copy()
    links = sparse.csr_array(tree.sparse_distance_matrix(tree, _ROAD_WIDTH, output_type="coo_matrix"))
    distance, parent, _ = dijkstra(links, indices=np.flatnonzero(deck >= 0), min_only=True, return_predecessors=True)
    for point in np.argsort(distance, kind="stable")[np.count_nonzero(deck >= 0) :]:
        near = np.array(plan.query_ball_point(position[point, :2], _LAYER_REACH))
        gap = position[near] - position[point]
        stacked = np.abs(gap[:, 2]) > _HEADROOM + _STEEPEST_RAMP * np.linalg.norm(gap[:, :2], axis=1)
        taken = set(layer[near[stacked]].tolist())
        inherited = [layer[parent[point]]] if parent[point] >= 0 else []
        layer[point] = next(one for one in [*inherited, *range(count, count + len(taken) + 1)] if one not in taken)
    return layer

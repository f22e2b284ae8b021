"""Floor clustering, by sequential RANSAC: the plane with the most road on it is a level, and so on with what is left.

A point of road lies on a plane if both its height and its grade agree. That is the car-park paper's test of pitch (its
equation 24) and its histogram of heights, widened to half-levels and to floors that slope.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import cKDTree

from estimation import progress
from estimation.magnetic_map.options import FloorSettings
from estimation.magnetic_map.records.fleet import Fleet
from estimation.magnetic_map.records.floors import HEIGHT_WEIGHT, Floors
from estimation.magnetic_map.records.sequences import STEP, Sequences
from estimation.numerics.columns import Columns, row_keys
from factors.core.geometry import Array, Indices, Mask

_GRADE_REACH = 3.0  # m on either side, over which a grade is measured
_VOXEL = np.array([2.0, 2.0, 0.5])  # m
_ROAD_WIDTH = 5.0  # m: passes this close are on one road
_MIN_LEVEL_ROAD, _MIN_ROAD_WITH_BAYS = 5.0, 20.0  # m of road: on any level, and on a floor where cars park
_HYPOTHESES, _SEED_RADIUS, _REFITS = 24, 12.0, 4  # of a sloping plane: per level; m around each seed; rounds
_MAX_DRAINAGE = 0.015  # a plane with a smaller grade is taken as horizontal
_SLOPE_GAIN = 1.25  # a sloping plane must hold this many times the road of a horizontal one
_MIN_SLOPE_LENGTH, _MIN_SLOPE_WIDTH = 25.0, 8.0  # m along the fall and across it: less is a ramp
_MIN_GRADED_SHARE = 0.3  # of a sloping level's road, which must climb or fall with it
_MIN_STOREY = 2.0  # m: levels further apart are never merged
_MAX_PARKING_SPEED = 1.5  # m/s over the last half metre
_GATE_RADIUS, _MIN_GATE_SHARE = 12.0, 0.3  # m; and the share of all ends of drives that lie at a gate
_LAYER_RADIUS, _MAX_RAMP_GRADE, _HEIGHT_TOLERANCE = 6.0, 0.18, 0.7  # m, grade, m: nearby points of one surface


@dataclass(frozen=True)
class _RoadPoints(Columns):
    """Points of road: the unit `direction` of travel on the plan, the `grade` along it, and the `length` that each
    stands for, however often its road was driven."""

    position: Array
    direction: Array
    grade: Array
    length: Array


@dataclass(frozen=True)
class _FloorPlane:
    centre: Array
    slope: Array

    def rise(self, position: Array) -> Array:
        return position[:, 2] - self.centre[2] - (position[:, :2] - self.centre[:2]) @ self.slope

    def inliers(self, road: _RoadPoints, settings: FloorSettings, reach: float | None = None) -> Mask:
        along = np.abs(road.grade - road.direction @ self.slope) < np.tan(settings.pitch)
        return along & (np.abs(self.rise(road.position)) < (reach or settings.bin))


def find_levels(sequences: Sequences, settings: FloorSettings) -> Floors:
    """Every level, in rising order, with the layer of each point of road."""
    every = _road_of(sequences)
    road = _downsample(every)
    planes, level = list[_FloorPlane](), np.full(len(road), -1)
    free = np.ones(len(road), dtype=bool)
    bays = _find_bays(sequences)
    while (plane := _best_plane(road[free], bays, settings)) is not None:
        own = free & plane.inliers(road, settings)
        same = (n for n, other in enumerate(planes) if _same_level(plane, other, every, sequences.drive, settings))
        level[own] = number = next(same, len(planes))
        free &= ~plane.inliers(road, settings, max(settings.separation, settings.bin))
        planes += [plane] if number == len(planes) else []
    if not planes:  # all ramp
        planes, level = [_FloorPlane(road.position.mean(axis=0), np.zeros(2))], 0 * level
    extent = np.bincount(level + 1, road.length, len(planes) + 1)[1:]
    parked = [_has_bays(road[level == number], bays) for number in range(len(planes))]
    real = (extent >= min(settings.extent, extent.max())) | (parked & (extent >= _MIN_ROAD_WITH_BAYS))

    order = np.argsort([plane.centre[2] for plane in planes])
    centre, slope = np.array([planes[at].centre for at in order]), np.array([planes[at].slope for at in order])
    layer = _grow_layers(road.position, np.where(level < 0, -1, np.argsort(order)[level]), len(planes))
    return Floors(centre[:, 2], real[order], 0, centre[:, :2], slope, road.position, layer)


def level_of_rows(sequences: Sequences, floors: Floors, settings: FloorSettings) -> Indices:
    """The real floor's level on which each row of the sequences is driven; -1 on ramps, gates and landings."""
    road, layer, level = _road_of(sequences), floors.layer(sequences.position), np.full(len(sequences), -1)
    for number in np.flatnonzero(floors.real):
        plane = _FloorPlane(np.append(floors.centre[number], floors.heights[number]), floors.slope[number])
        level[(layer == number) & plane.inliers(road, settings, max(settings.separation, settings.bin))] = number
    return level


def _road_of(sequences: Sequences) -> _RoadPoints:
    """A mean grade over some metres is not upset by speed bumps."""
    rows, reach = np.arange(len(sequences)), round(_GRADE_REACH / STEP)
    first, last = sequences.bounds[sequences.drive], sequences.bounds[sequences.drive + 1] - 1
    chord = sequences.position[np.minimum(rows + reach, last)] - sequences.position[np.maximum(rows - reach, first)]
    run = np.maximum(np.linalg.norm(chord[:, :2], axis=1), 1.0)
    return _RoadPoints(sequences.position, chord[:, :2] / run[:, None], chord[:, 2] / run, np.full(len(rows), STEP))


def _downsample(road: _RoadPoints) -> _RoadPoints:
    """One point per voxel, weighted so that each road counts once."""
    road = road[np.unique(row_keys(np.floor(road.position / _VOXEL)), return_index=True)[1]]
    tree = cKDTree(road.position * HEIGHT_WEIGHT)
    near = tree.query_ball_point(tree.data, _ROAD_WIDTH, return_length=True)
    return _RoadPoints(road.position, road.direction, road.grade, 2 * _ROAD_WIDTH / np.maximum(near, 4))


def _find_bays(sequences: Sequences) -> Array:
    """Where drives start or end at rest, but for the level of the spot at which they crowd: that is the gate."""
    steps = np.concatenate([sequences.bounds[:-1], np.maximum(sequences.bounds[1:] - 2, 0)])
    ends, duration = sequences.position[steps], sequences.t.take(steps + 1, mode="clip") - sequences.t[steps]
    resting = duration > STEP / _MAX_PARKING_SPEED
    tree = cKDTree(ends * HEIGHT_WEIGHT)
    crowd = tree.query_ball_point(tree.data, _GATE_RADIUS, return_length=True)
    at_gate = np.abs(ends[:, 2] - ends[crowd.argmax(), 2]) < _HEIGHT_TOLERANCE
    return ends[resting & ~(at_gate & (crowd.max() >= _MIN_GATE_SHARE * len(ends)))]


def _has_bays(road: _RoadPoints, bays: Array) -> bool:
    distance = cKDTree(road.position * HEIGHT_WEIGHT).query(bays * HEIGHT_WEIGHT)[0]
    return bool(np.any(distance < _VOXEL[0] * 1.5))


def _best_plane(road: _RoadPoints, bays: Array, settings: FloorSettings) -> _FloorPlane | None:
    """One round of RANSAC: the mode of the heights, unless a sloping plane has clearly more road as inliers."""
    flat = road[np.abs(road.grade) < np.tan(settings.pitch)]
    best, most = None, 0.0
    if len(flat):
        heights = np.arange(flat.position[:, 2].min(), flat.position[:, 2].max() + 0.1, 0.1)
        offset = (flat.position[:, 2] - heights[:, None]) / settings.bin  # (heights, points)
        support = np.maximum(1 - offset**2, 0) @ flat.length  # a kernel density estimate of the heights
        members = flat[np.abs(flat.position[:, 2] - heights[support.argmax()]) < max(settings.bin, 0.1)]
        best = _FloorPlane(np.average(members.position, axis=0, weights=members.length), np.zeros(2))
        most = _SLOPE_GAIN * road.length[best.inliers(road, settings)].sum()
    gentle = np.flatnonzero(np.abs(road.grade) < settings.slope)
    for seed in gentle[np.linspace(0, len(gentle) - 1, min(_HYPOTHESES, len(gentle))).astype(np.intp)]:
        near = np.linalg.norm((road.position - road.position[seed]) * HEIGHT_WEIGHT * [1, 1, 2], axis=1) < _SEED_RADIUS
        for _ in range(_REFITS):
            plane = _fit_plane(road[near])
            if not (near := plane.inliers(road, settings)).any():
                break
        if road.length[near].sum() > most and _is_sloping_level(plane, road[near], bays, settings):
            best, most = plane, road.length[near].sum()
    return best if most > _SLOPE_GAIN * _MIN_LEVEL_ROAD else None


def _same_level(
    plane: _FloorPlane, other: _FloorPlane, road: _RoadPoints, drive: Indices, settings: FloorSettings
) -> bool:
    """Whether two flat levels are one, parted only by the drift of heights: drives pass between them by no ramp."""
    if plane.slope.any() or other.slope.any() or abs(plane.centre[2] - other.centre[2]) > _MIN_STOREY:
        return False
    side = plane.inliers(road, settings).astype(int) - other.inliers(road, settings)
    rows = np.flatnonzero(side)
    crossing = (np.diff(side[rows]) != 0) & (np.diff(drive[rows]) == 0)
    on_ramps = np.cumsum(road.grade * road.length * (np.abs(road.grade) > np.tan(settings.pitch)))
    return bool(crossing.any() and np.median(np.abs(np.diff(on_ramps[rows])[crossing])) < settings.separation / 2)


def _fit_plane(road: _RoadPoints) -> _FloorPlane:
    """Least squares on the heights and the grades. Along a single road, the plane is horizontal across it."""
    centre = np.average(road.position, axis=0, weights=road.length)
    offset, lever = road.position - centre, 2 * _GRADE_REACH
    design, target = np.vstack([offset[:, :2], lever * road.direction]), np.append(offset[:, 2], lever * road.grade)
    weighted = design.T * np.tile(road.length, 2)
    information = weighted @ design + 4 * road.length.sum() * np.eye(2)  # with a ridge
    return _FloorPlane(centre, np.linalg.solve(information, weighted @ target))


def _is_sloping_level(plane: _FloorPlane, road: _RoadPoints, bays: Array, settings: FloorSettings) -> bool:
    grade = np.linalg.norm(plane.slope)
    if not _MAX_DRAINAGE < grade <= settings.slope:
        return False
    turned = (road.position[:, :2] @ [1, 1j]) * grade / (plane.slope @ [1, 1j])
    expected = road.direction @ plane.slope
    graded = (np.abs(expected) > grade / 2) & (np.abs(road.grade - expected) < grade / 3)
    if not graded.any() or road.length[graded].sum() < _MIN_GRADED_SHARE * road.length.sum():
        return False  # horizontal aisles at two heights also lie near a sloping plane
    wide = road.length.sum() >= settings.extent and np.ptp(turned.imag) >= _MIN_SLOPE_WIDTH
    return bool(np.ptp(turned.real[graded]) >= _MIN_SLOPE_LENGTH and (wide or _has_bays(road, bays)))


def _grow_layers(position: Array, level: Indices, count: int) -> Indices:
    """Grow the levels' layers along the ramps. A point that would lie over its own layer takes another."""
    tree, plan, layer = cKDTree(position * HEIGHT_WEIGHT), cKDTree(position[:, :2]), level.copy()
    links = sparse.csr_array(tree.sparse_distance_matrix(tree, _ROAD_WIDTH, output_type="coo_matrix"))
    distance, parent, _ = dijkstra(links, indices=np.flatnonzero(level >= 0), min_only=True, return_predecessors=True)
    for point in np.argsort(distance, kind="stable")[np.count_nonzero(level >= 0) :]:
        near = np.array(plan.query_ball_point(position[point, :2], _LAYER_RADIUS))
        gap = position[near] - position[point]
        stacked = np.abs(gap[:, 2]) > _HEIGHT_TOLERANCE + _MAX_RAMP_GRADE * np.linalg.norm(gap[:, :2], axis=1)
        taken = set(layer[near[stacked]].tolist())
        inherited = [layer[parent[point]]] if parent[point] >= 0 else []
        layer[point] = next(one for one in [*inherited, *range(count, count + len(taken) + 1)] if one not in taken)
    return layer


def find_floors(sequences: Sequences, fleet: Fleet, settings: FloorSettings) -> Floors:
    """A stored map's floors keep their numbers."""
    found = find_levels(sequences, settings)
    if fleet.site is None:
        return found
    position = fleet.site.sequences.position[fleet.site.sequences.each_metre()]
    shifts, counts = np.unique(fleet.site.field.floors.number(position) - found.number(position), return_counts=True)
    if counts.max() < 0.9 * counts.sum():
        progress.warn("the stored map's floors are numbered anew, since other floors were found between them")
    return replace(found, lowest=int(shifts[counts.argmax()]))

"""Chainage: distance along a road, whose line is known only by points on it, in metres east and north."""

import numpy as np
from scipy.spatial import KDTree

from factors.core.geometry import Array, Indices


def order_along(points: Array) -> Indices:
    """The order that makes the shortest line: as given, or by nearest neighbours from an end.

    It starts at the end that is nearer the first in the given order.
    """
    given = np.arange(len(points))
    from_anywhere = _by_nearest_neighbours(points, 0)
    jump = from_anywhere[np.argmax(_lengths(points[from_anywhere]))] if len(points) > 1 else 0
    orders = [given, from_anywhere, *(_by_nearest_neighbours(points, end) for end in (from_anywhere[-1], jump))]
    best = min(orders, key=lambda order: round(_lengths(points[order]).sum(), 3))
    return best if best[0] <= best[-1] else best[::-1]


def along(line: Array, points: Array) -> Array:
    """The chainage of each point's foot on a polyline, which goes on straight beyond its ends."""
    line = line[np.append(True, _lengths(line) > 0)]
    if len(line) < 2:
        return np.linalg.norm(points - line[0], axis=1)
    lengths, vertex = _lengths(line), KDTree(line).query(points)[1]
    segment = np.clip([vertex - 1, vertex], 0, len(lengths) - 1)  # (2, points): those on either side of the vertex
    heading, offset = np.diff(line, axis=0)[segment] / lengths[segment, None], points - line[segment]
    low, high = np.where(segment == 0, -np.inf, 0), np.where(segment == len(lengths) - 1, np.inf, lengths[segment])
    foot = np.clip((offset * heading).sum(axis=2), low, high)
    nearer = np.linalg.norm(offset - foot[..., None] * heading, axis=2).argmin(axis=0)
    return np.choose(nearer, np.append(0, lengths.cumsum())[segment] + foot)


def sharpest_turn(line: Array) -> float:
    """In radians."""
    east, north = np.diff(line, axis=0)[_lengths(line) > 0].T
    return float(np.abs(np.diff(np.unwrap(np.arctan2(north, east)))).max(initial=0))


def _lengths(line: Array) -> Array:
    return np.linalg.norm(np.diff(line, axis=0), axis=1)


def _by_nearest_neighbours(points: Array, start: int) -> Indices:
    order, left = [start], np.delete(np.arange(len(points)), start)
    while len(left):
        nearest = np.argmin(np.linalg.norm(points[left] - points[order[-1]], axis=1))
        order.append(left[nearest])
        left = np.delete(left, nearest)
    return np.array(order)

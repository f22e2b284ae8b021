"""The geohash filter of Verma and Singh: one point for each visit to a cell of the grid."""

from collections.abc import Callable

import numpy as np
import pygeohash
import pymap3d

from estimation.drive.records import EARTH_RADIUS, Cells
from estimation.trajectory import Trajectory
from factors.core.geometry import Array


def merged(path: Trajectory, to_geodetic: Callable[[Array], Array] | None, precision: int, fewest: int) -> Cells:
    """The mean of every run of at least `fewest` points in one cell. A local frame is laid at 0°, 0°."""
    to_geodetic = to_geodetic or (lambda world: np.column_stack(pymap3d.enu2geodetic(*world.T, 0, 0, 0)))
    places = to_geodetic(path.position)[:, :2].tolist()
    hashes = np.array([pygeohash.encode(lat, lon, precision) for lat, lon in places])
    starts = np.flatnonzero(np.concatenate([[True], hashes[1:] != hashes[:-1]]))
    counts = np.diff(starts, append=len(hashes))
    kept = counts >= fewest
    means = (np.add.reduceat(np.column_stack([path.t, path.position]), starts) / counts[:, None])[kept]
    steps = haversine(to_geodetic(means[:, 1:])) if len(means) else np.empty(0)
    return Cells(hashes[starts[kept]], means[:, 0], means[:, 1:], np.cumsum(steps))


def haversine(geodetic: Array) -> Array:
    """Each place's distance on the sphere from the one before; zero for the first."""
    lat, lon = np.radians(geodetic[:, :2]).T
    half_chord = np.sin(np.diff(lat) / 2) ** 2 + np.cos(lat[1:]) * np.cos(lat[:-1]) * np.sin(np.diff(lon) / 2) ** 2
    return np.concatenate([[0], 2 * EARTH_RADIUS * np.arcsin(np.sqrt(half_chord))])

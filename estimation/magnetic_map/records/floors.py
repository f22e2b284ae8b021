"""A site's floors, and the layers of its field map.

A *level* is a plane on which vehicles drive, flat or sloping. One with enough road, or with bays, is a floor; the
others are gates and landings. A *layer* is a sheet of the field map, on which no road lies above another. Each level
has one, which the ramps beside it share; a spiral that would overlap itself gets more.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.spatial import cKDTree

from factors.core.geometry import Array, Indices, Mask

HEIGHT_WEIGHT = np.array([1.0, 1.0, 4.0])  # a metre of height parts two roads as much as four metres on the plan
_MAX_HEIGHT_OFF_ROAD = 1.2  # m of height
_PLAN_WEIGHT = 0.03  # m of height that count as much as one metre from a level's roads


@dataclass(frozen=True)
class Floors:
    """Per level, in rising order: its height at its `centre`, its `slope` east and north, and whether it is a `real`
    floor. `lowest` is the number of the lowest real one.

    `roads` are points along all roads, each with its `road_layer`. Without any, the height alone chooses the layer.
    """

    heights: Array
    real: Mask
    lowest: int = 0
    centre: Array = field(default_factory=lambda: np.zeros((1, 2)))
    slope: Array = field(default_factory=lambda: np.zeros((1, 2)))
    roads: Array = field(default_factory=lambda: np.empty((0, 3)))
    road_layer: Indices = field(default_factory=lambda: np.empty(0, dtype=np.intp))

    def planes(self, position: Array) -> Array:
        """Every level's height at each position: (positions, levels)."""
        return self.heights + np.sum((position[:, None, :2] - self.centre) * self.slope, axis=2)

    def layer(self, position: Array) -> Indices:
        """That of the nearest road at about this height; without one, that of the nearest level."""
        position = np.nan_to_num(position)
        if not len(self.roads):
            return self._distances(position).argmin(axis=1)
        nearest = self._tree.query(position * HEIGHT_WEIGHT)[1]
        layer = self.road_layer[nearest]
        off = np.abs(self.roads[nearest, 2] - position[:, 2]) > _MAX_HEIGHT_OFF_ROAD
        layer[off] = self._distances(position[off]).argmin(axis=1)
        return layer

    def number(self, position: Array) -> Indices:
        """The nearest real floor."""
        return self.lowest + self._distances(position)[:, self.real].argmin(axis=1)

    @property
    def by_number(self) -> dict[int, float]:
        return dict(enumerate(self.heights[self.real].tolist(), self.lowest))

    def level_of(self, number: int) -> int:
        """A floor's level, which is also its layer."""
        return int(np.flatnonzero(self.real)[number - self.lowest])

    @cached_property
    def _tree(self) -> cKDTree:
        return cKDTree(self.roads * HEIGHT_WEIGHT)

    @cached_property
    def _footprints(self) -> list[cKDTree]:
        return [cKDTree(self.roads[self.road_layer == level, :2]) for level in range(len(self.heights))]

    def _distances(self, position: Array) -> Array:
        """A sloping level's plane cuts through other levels, so the distance from its roads counts too."""
        distance = np.abs(position[:, 2:] - self.planes(position))
        if len(self.roads) and self.slope.any():
            distance += _PLAN_WEIGHT * np.column_stack([tree.query(position[:, :2])[0] for tree in self._footprints])
        return distance

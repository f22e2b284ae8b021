"""The roads of a car park, on its plan: aisles along x, and the gate at ground level on the side of negative x."""

from dataclasses import dataclass
from itertools import combinations, pairwise

import networkx as nx
import numpy as np

from factors.core.geometry import Array
from scenarios.simulators.car_park.settings import CarParkLayout

Point = tuple[float, float, float]

_STOREY, _HALF_STOREY, _AISLE_GAP, _RAMP = 3.3, 1.5, 16.0, 24.0  # m
_WIDTH = 2 * _AISLE_GAP
_RAMP_FOOT = -6.0  # m: the x at which the entrance ramp ends
_DECK_SLOPE = 0.05
_SPIRAL_RADIUS, _SPIRAL_GAP = 8.0, 10.0  # m; and m from the last cross aisle
_SPIRAL_TOLL = 1000.0  # so that no route takes the spiral twice
_ON_FLOOR = 0.05 * _STOREY  # m
GATE: Point = (-_RAMP - 16, 0.0, 0.0)


@dataclass(frozen=True)
class FloorPlan:
    """An edge of `roads` may have `bays`, a `toll`, or points `via` which it runs downwards. An `express` edge runs
    over the same ground as others."""

    layout: CarParkLayout
    length: float
    roads: nx.Graph

    @classmethod
    def draw(cls, layout: CarParkLayout, floors: int, length: float) -> "FloorPlan":
        roads = nx.Graph()
        nx.add_path(roads, [GATE, (-_RAMP - 6, 0.0, 0.0), (_RAMP_FOOT, 0.0, -_STOREY), (0.0, 0.0, -_STOREY)])
        {"half-levels": _add_half_levels, "spiral": _add_spiral}.get(layout, _add_floors)(roads, floors, length)
        if layout == "sloping":
            roads = nx.relabel_nodes(roads, {(x, y, z): (x, y, z - float(_fall(x))) for x, y, z in roads})
        return cls(layout, length, roads)

    def corners(self, way: list[Point]) -> list[Point]:
        """All the corners along a way from node to node."""
        corners = way[:1]
        for a, b in pairwise(way):
            corners += [*self.roads.edges[a, b].get("via", [])[:: 1 if a[2] > b[2] else -1], b]
        return corners

    def segments(self) -> Array:
        """The two ends of every straight piece of road: (pieces, 2, 3)."""
        edges = [[a, b] for a, b, express in self.roads.edges(data="express") if not express]
        return np.array([piece for edge in edges for piece in pairwise(self.corners(edge))])

    def floor(self, position: Array) -> Array:
        """The floor at points on the road, from -1 downwards; NaN on ramps and outside."""
        x, _, z = position.T
        z = z + _fall(x) if self.layout == "sloping" else z
        spacing = _HALF_STOREY if self.layout == "half-levels" else _STOREY
        level = (z + _STOREY) / spacing - 1
        on_floor = (np.abs(level - np.round(level)) * spacing < _ON_FLOOR) & (level < -0.5)
        if self.layout == "spiral":
            on_floor &= x < self.length + _SPIRAL_GAP / 2
        return np.where(on_floor, np.round(level), np.nan)

    def deck_slope(self, x: Array) -> Array:
        """The rise of the deck per metre of x. It sets in smoothly over the foot of the entrance ramp."""
        return -_DECK_SLOPE * (self.layout == "sloping") * (1 + np.tanh((x - _RAMP_FOOT) / 3)) / 2


def _fall(x: Array | float) -> Array:
    return _DECK_SLOPE * np.maximum(np.subtract(x, _RAMP_FOOT), 0)


def _add_deck(roads: nx.Graph, length: float, aisles: list[float], z: float) -> None:
    grid = nx.grid_2d_graph([0.0, length / 2, length], aisles)
    roads.add_edges_from((((*a, z), (*b, z)) for a, b in grid.edges), bays=True)


def _add_floors(roads: nx.Graph, floors: int, length: float) -> None:
    """A straight ramp beside the far end leads from each floor to the next."""
    side, margin = length + 12, (_WIDTH - _RAMP) / 2
    for floor in range(1, floors + 1):
        z, below = -_STOREY * floor, -_STOREY * (floor + 1)
        _add_deck(roads, length, [0.0, _AISLE_GAP, _WIDTH], z)
        if floor < floors:
            ramp = [(side, 0.0, z), (side, margin, z), (side, _WIDTH - margin, below), (side, _WIDTH, below)]
            nx.add_path(roads, [(length, 0.0, z), *ramp, (length, _WIDTH, below)])


def _add_half_levels(roads: nx.Graph, floors: int, length: float) -> None:
    """Two stacks of two aisles each. Short ramps cross between them, at the far end and the near end in turn."""
    near, far = _AISLE_GAP, _AISLE_GAP + _RAMP
    for floor in range(floors):
        z, below = -_STOREY - _HALF_STOREY * floor, -_STOREY - _HALF_STOREY * (floor + 1)
        _add_deck(roads, length, [far, far + _AISLE_GAP] if floor % 2 else [0.0, near], z)
        if floor + 1 < floors:
            x, (top, foot) = (0.0, (far, near)) if floor % 2 else (length, (near, far))
            margin = (foot - top) / 4
            nx.add_path(roads, [(x, top, z), (x, top + margin, z), (x, foot - margin, below), (x, foot, below)])


def _add_spiral(roads: nx.Graph, floors: int, length: float) -> None:
    """A helix beside the far end, with one turn a storey. A car stays on it until it reaches its floor."""
    side, heights = length + _SPIRAL_GAP, [-_STOREY * floor for floor in range(1, floors + 1)]
    for z in heights:
        _add_deck(roads, length, [0.0, _AISLE_GAP, _WIDTH], z)
    for upper, lower in combinations(range(floors), 2):
        top, foot, turns = heights[upper], heights[lower], lower - upper
        angle = np.linspace(0, 2 * np.pi * turns, 26 * turns + 1)
        x, y = side + _SPIRAL_RADIUS * (1 - np.cos(angle)), _AISLE_GAP + _SPIRAL_RADIUS * np.sin(angle)
        via = [(side, 0.0, top), *zip(x, y, np.linspace(top, foot, len(angle)), strict=True), (side, _WIDTH, foot)]
        roads.add_edge((length, 0.0, top), (length, _WIDTH, foot), via=via, toll=_SPIRAL_TOLL, express=turns > 1)

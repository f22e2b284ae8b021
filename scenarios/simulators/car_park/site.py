"""One car park: its roads, its steel, and its place on the globe."""

from dataclasses import dataclass
from datetime import date

import networkx as nx
import numpy as np
from scipy.spatial.distance import cdist

from estimation.geodesy import Origin
from factors.core.geometry import Array, about_up
from scenarios.readers.earth_field import EarthField
from scenarios.simulators.car_park.layouts import GATE, FloorPlan
from scenarios.simulators.car_park.settings import CarParkSimulation, SimulatedPlace

Dipoles = tuple[Array, Array]
"""Places in m and moments in A·m², each (dipoles, 3)."""

_EARTH_FIELD = np.array([0.0, 24.0, -41.0])  # µT, at a site with no place
_DAY = date(2025, 7, 1)
_SITE_GAP, _SITES_IN_A_ROW = 5000.0, 10  # m, count


@dataclass(frozen=True)
class CarPark:
    """`turn` takes the plan to world axes, whose origin on the globe is `origin`. The steel is dipoles, in A·m².

    `index` is its place among the simulation's sites, and `building` the seed of its steel and its streets.
    """

    plan: FloorPlan
    turn: Array
    steel: Array
    moments: Array
    earth_field: Array
    origin: Origin | None
    index: int
    building: int

    @classmethod
    def build(cls, settings: CarParkSimulation, index: int = 0) -> "CarPark":
        plan, building = FloorPlan.draw(settings.layout, settings.floors, settings.length), settings.site + index
        rng = np.random.default_rng([building, 1])
        steel = _beams_and_columns(plan.segments(), rng)
        turn = about_up(rng.uniform(0, 2 * np.pi))
        origin = _origin(settings.place or SimulatedPlace(), index) if settings.place or settings.street else None
        earth = EarthField(lat=origin.lat, lon=origin.lon, date=_DAY).vector() / 1000 if origin else _EARTH_FIELD
        return cls(plan, turn, steel @ turn.T, rng.normal(0, 450, steel.shape), earth, origin, index, building)

    def field(self, position: Array, cars: Dipoles | None = None) -> Array:
        """The field in µT, with the parked cars' places and moments if given."""
        steel, moments = self.steel, self.moments
        if cars:
            steel, moments = np.vstack([steel, cars[0]]), np.vstack([moments, cars[1]])
        return self.earth_field + dipole_field(position, steel, moments)

    def route(self, rng: np.random.Generator) -> Array:
        """The corners of a way from the gate into a bay: rarely the shortest, as drivers look for a space."""
        roads = self.plan.roads
        aisles = [(a, b) for a, b, bays in roads.edges(data="bays") if bays and a[1] == b[1]]
        aisle = aisles[rng.integers(len(aisles))]
        costs = {frozenset((a, b)): rng.exponential() + toll for a, b, toll in roads.edges(data="toll", default=0)}
        ways = [nx.shortest_path(roads, GATE, end, lambda a, b, _: costs[frozenset((a, b))]) for end in aisle]
        near = 0 if aisle[1] not in ways[0] else 1
        beside = np.array(aisle[near]) + rng.uniform(0.4, 0.8) * np.subtract(aisle[1 - near], aisle[near])
        return np.array([*self.plan.corners(ways[near]), beside, beside + np.array([0, rng.choice([-7, 7]), 0])])


def dipole_field(position: Array, steel: Array, moments: Array) -> Array:
    """In µT."""
    squared = cdist(position, steel, "sqeuclidean") + 1.5**2  # real steel is spread out, and has no singularity
    radial = 3 * (position @ moments.T - np.sum(steel * moments, axis=1)) * squared**-2.5  # (points, dipoles)
    return 0.1 * (radial.sum(axis=1)[:, None] * position - radial @ steel - squared**-1.5 @ moments)


def _beams_and_columns(ends: Array, rng: np.random.Generator) -> Array:
    """A place for every 2 m of road: over it, or beside it."""
    ends = np.repeat(ends, np.ceil(np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1) / 2).astype(int), axis=0)
    along, around = ends[:, 1] - ends[:, 0], rng.uniform(-0.3, np.pi + 0.3, len(ends))
    across = np.cross([0, 0, 1], along) / np.linalg.norm(along[:, :2], axis=1, keepdims=True)
    steel = ends[:, 0] + rng.random((len(ends), 1)) * along + 4.5 * np.cos(around)[:, None] * across
    steel[:, 2] += 0.7 + np.where(np.abs(np.cos(around)) < 0.8, 2.3, np.sin(around))
    return steel


def _origin(place: SimulatedPlace, index: int) -> Origin:
    first, (north, east) = Origin(place.lat, place.lon, place.alt), divmod(index, _SITES_IN_A_ROW)
    lat, lon, _ = first.to_geodetic(_SITE_GAP * np.array([[east, north, 0.0]]))[0].tolist()
    return Origin(lat, lon, place.alt) if index else first

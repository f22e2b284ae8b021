"""What the report's map draws, in the plane that street tiles use."""

import math

import numpy as np

from estimation.geodesy import Origin
from factors.core.geometry import Array
from factors.core.settings import JsonValue
from scenarios.report.parts import Map

_MOST_POINTS = 30_000  # per layer
_EQUATOR = 2 * math.pi * 6_378_137  # m, in Web Mercator
_LAST_LATITUDE = 85.05  # degrees: where tiles end


def map_data(part: Map) -> dict[str, JsonValue]:
    """Points are metres east and north of the origin. `world` places that in the tiles' square, of side `size`."""
    origin = part.origin if part.origin and abs(part.origin.lat) < _LAST_LATITUDE else None
    world = None
    if origin:
        x, y = _mercator(np.array([[origin.lat, origin.lon]]))[0]
        world = {"x": x, "y": y, "size": _EQUATOR * math.cos(math.radians(origin.lat))}
    layers = []
    for layer in part.layers:
        drawn = np.isfinite(layer.position.sum(axis=1))
        kept = ~drawn | (np.arange(len(drawn)) % (len(drawn) // _MOST_POINTS + 1) == 0)
        plane = _plane(np.nan_to_num(layer.position[kept]), origin, world).round(2).tolist()
        points = [point if shown else None for point, shown in zip(plane, drawn[kept], strict=True)]
        layers.append({"name": layer.name, "colour": layer.colour, "dots": layer.dots, "points": points})
    return {"layers": layers, "world": world}


def _plane(position: Array, origin: Origin | None, world: dict[str, float] | None) -> Array:
    if origin is None or world is None or not len(position):
        return position[:, :2]
    offset = _mercator(origin.to_geodetic(position)) - [world["x"], world["y"]]
    return ((offset + 0.5) % 1 - 0.5) * [1, -1] * world["size"]


def _mercator(geodetic: Array) -> Array:
    """Shares of the world from its west and its north edge."""
    lat, lon = np.radians(geodetic[:, :2]).T
    return np.column_stack([lon, -np.arcsinh(np.tan(lat))]) / (2 * math.pi) + 0.5

"""The forms that the family `dipole` takes on a graph: one for each list of targets whose fields a reading sums.

The arguments that belong to a target end in its place in that list, as `position_0` and `position_1` do.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Literal

from factors.core.declaration import Data, Family, Linearized
from factors.core.geometry import Array
from factors.core.manifolds import VECTOR3, Manifold
from factors.dipole.readings import Source, compared, dipole, point_source, vehicle_source

Shape = Literal["point", "compact", "extended"]
"""A compact vehicle has no `extent`, whose 20 idle columns would slow every solve."""

_MOTION = ("position", "velocity", "acceleration")
TARGET_VARIABLES: dict[Shape, tuple[str, ...]] = {
    "point": (*_MOTION, "moment"),
    "compact": (*_MOTION, "heading", "body"),
    "extended": (*_MOTION, "heading", "body", "extent"),
}
_VEHICLE_DATA = ("lag", "ground", "size", "reach")
TARGET_DATA: dict[Shape, tuple[str, ...]] = {"point": ("lag",), "compact": _VEHICLE_DATA, "extended": _VEHICLE_DATA}
_SENSOR_VARIABLES, _READING_DATA = ("offset", "drift", "gain"), ("reading", "precision", "axis", "earth")


@dataclass(frozen=True, eq=False)
class _Superposition(Family):
    shapes: tuple[Shape, ...] = ()

    def __reduce__(self) -> tuple[Callable[[tuple[Shape, ...]], Family], tuple[tuple[Shape, ...]]]:
        return superposition, (self.shapes,)


@cache
def superposition(shapes: tuple[Shape, ...]) -> Family:
    """`dipole` for these targets at once."""

    def source(place: int, shape: Shape, arguments: dict[str, Array]) -> Source:
        own = {name: arguments[f"{name}_{place}"] for name in (*TARGET_VARIABLES[shape], *TARGET_DATA[shape])}
        return (
            point_source(sensor=arguments["sensor"], **own)
            if shape == "point"
            else vehicle_source(sensor=arguments["sensor"], **own)
        )

    def function(**arguments: Array) -> Linearized:
        sources = [source(place, shape, arguments) for place, shape in enumerate(shapes)]
        return compared(sources, *(arguments[name] for name in (*_SENSOR_VARIABLES, *_READING_DATA)))

    function.__doc__ = dipole.doc
    manifolds = {**dipole.variables, "moment": VECTOR3}
    variables, data = dict[str, Manifold](), dict[str, Data]()
    for place, shape in enumerate(shapes):
        variables |= {f"{name}_{place}": manifolds[name] for name in TARGET_VARIABLES[shape]}
        data |= {f"{name}_{place}": dipole.data[name] for name in TARGET_DATA[shape]}
    variables |= {name: manifolds[name] for name in _SENSOR_VARIABLES}
    data |= {name: dipole.data[name] for name in ("sensor", *_READING_DATA)}
    return _Superposition(dipole.name, function, variables, (), {}, data, {}, dipole.loss, native=False, shapes=shapes)

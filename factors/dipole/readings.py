"""Readings of ground sensors. A factor holds one channel's readings around one keyframe, `lag` seconds from it.

On a graph, `dipole` takes one form for each list of targets whose fields a reading sums: see `superposition`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Annotated, Literal, NamedTuple

import numpy as np

from factors.core.declaration import (
    Column,
    Columns3,
    Data,
    Family,
    Linearized,
    MeasuredRotation,
    Scalar,
    Vector3,
    factor,
)
from factors.core.geometry import Array, rotate, unrotate
from factors.core.losses import Loss
from factors.core.manifolds import VECTOR3, Manifold
from factors.dipole.field import dot, field, gradient, sensed
from factors.dipole.magnetisation import EXTENT, Body, Extent, Heading, body_axes, moment_basis, parts, up_cross

Readings = Annotated[Array, Data(4)]  # any number per factor; a precision of zero pads
Axis = Annotated[Array, Data(3, example=lambda rng, count: np.eye(3, k=1)[np.arange(count) % 3])]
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


class TargetField(NamedTuple):
    """One target's field at the sensors, in world axes; and the Jacobians of its component along given directions."""

    anomaly: Array
    jacobians: Callable[[Array], list[Array]]


@factor(loss=Loss(kind="huber", scale=5))
def dipole(
    position: Vector3,
    velocity: Vector3,
    acceleration: Vector3,
    heading: Heading,
    body: Body,
    extent: Extent,
    offset: Scalar,
    drift: Scalar,
    gain: Scalar,
    reading: Readings,
    precision: Readings,
    lag: Readings,
    sensor: Columns3,
    axis: Axis,
    earth: Columns3,
    ground: MeasuredRotation,
    size: Column,
    reach: Column,
) -> Linearized:
    """A sensor reads the Earth's field and the targets': the total field, or one axis.

        b = Σ μ₀/4π · (3 (m·r) r / |r|⁵ − m / |r|³), over the parts of every target that is there
        r = ((1 + gain) · (|B₀ + b| − |B₀|, or axis · b) + offset + drift − reading) / σ

    σ is estimated: each sensor's noise, and a share of the anomaly. Bursts lose their weight reading by reading; the
    loss acts on all of a channel's readings around a keyframe.
    """
    source = _vehicle_field(position, velocity, acceleration, heading, body, lag, sensor, ground, size, reach, extent)
    return _residual([source], offset, drift, gain, reading, precision, axis, earth)


def _vehicle_field(
    position: Array,
    velocity: Array,
    acceleration: Array,
    heading: Array,
    body: Array,
    lag: Array,
    sensor: Array,
    ground: Array,
    size: Array,
    reach: Array,
    extent: Array | None = None,
) -> TargetField:
    """A vehicle. Without an `extent` it is one dipole, and has no Jacobian for one."""
    angle = heading[:, :1] + heading[:, 1:2] * lag
    axes, (basis, rate) = body_axes(ground[:, None], angle), moment_basis(angle)
    arm = unrotate(axes, sensor[:, None] - _extrapolate(position, velocity, acceleration, lag))
    places, own = (one[:, None] for one in parts(EXTENT.origin(len(lag)) if extent is None else extent, reach))
    arms, count, scale = arm[:, :, None] - places, places.shape[2], size[:, None, None, None]
    moments = scale * (rotate(basis, body[:, None])[:, :, None] / count + own)  # factors, readings, parts, axes
    anomaly = _sum_over_parts(field(arms, moments))

    def jacobians(world_direction: Array) -> list[Array]:
        direction = unrotate(axes, world_direction)
        by_arms = gradient(arms, moments, direction[:, :, None])
        by_moments = field(arms, scale * direction[:, :, None])
        by_arm, by_moment = _sum_over_parts(by_arms), _sum_over_parts(by_moments) / count
        by_angle = dot(by_moment, rotate(rate, body[:, None])) - dot(by_arm, up_cross(arm))
        by_angle -= dot(anomaly, up_cross(direction))
        by_heading = by_angle * np.stack([np.ones_like(lag), lag, np.zeros_like(lag)], axis=-1)
        blocks = [*_by_motion(-rotate(axes, by_arm), lag), by_heading, unrotate(basis, by_moment)]
        if extent is None:
            return blocks
        by_extent = np.zeros((*lag.shape, EXTENT.dimension))
        if reach.any():
            by_extent[..., :2] = -_sum_over_parts(by_arms * places)[..., :2]
            by_extent[..., 2:] = (by_moments - by_moment[:, :, None]).reshape(*lag.shape, -1)
        return [*blocks, by_extent]

    return TargetField(rotate(axes, anomaly), jacobians)


def _point_field(
    position: Array, velocity: Array, acceleration: Array, moment: Array, lag: Array, sensor: Array
) -> TargetField:
    """A target that is no vehicle: a point with a moment at each keyframe."""
    arm = sensor[:, None] - _extrapolate(position, velocity, acceleration, lag)

    def jacobians(direction: Array) -> list[Array]:
        return [*_by_motion(-gradient(arm, moment[:, None], direction), lag), field(arm, direction)]

    return TargetField(field(arm, moment[:, None]), jacobians)


def _residual(
    sources: Sequence[TargetField],
    offset: Array,
    drift: Array,
    gain: Array,
    reading: Array,
    precision: Array,
    axis: Array,
    earth: Array,
) -> Linearized:
    """The residual of readings of the sum of these fields. The Jacobians are each source's, then the sensor's."""
    anomaly = sum((source.anomaly for source in sources[1:]), sources[0].anomaly)
    value, direction = sensed(anomaly, axis[:, None], earth[:, None])
    direction = direction * ((1 + gain) * precision)[..., None]
    by_targets = [block for source in sources for block in source.jacobians(direction)]
    residual = ((1 + gain) * value + offset + drift - reading) * precision
    return residual, [*by_targets, precision[..., None], precision[..., None], (value * precision)[..., None]]


def _sum_over_parts(vectors: Array) -> Array:
    return np.einsum("nkpi->nki", vectors)


def _extrapolate(position: Array, velocity: Array, acceleration: Array, lag: Array) -> Array:
    return position[:, None] + lag[..., None] * (velocity[:, None] + 0.5 * lag[..., None] * acceleration[:, None])


def _by_motion(by_position: Array, lag: Array) -> list[Array]:
    return [by_position, by_position * lag[..., None], by_position * 0.5 * lag[..., None] ** 2]


@dataclass(frozen=True, eq=False)
class _Superposition(Family):
    shapes: tuple[Shape, ...] = ()

    def __reduce__(self) -> tuple[Callable[[tuple[Shape, ...]], Family], tuple[tuple[Shape, ...]]]:
        return superposition, (self.shapes,)


@cache
def superposition(shapes: tuple[Shape, ...]) -> Family:
    """`dipole` for these targets at once. A target's arguments end in its place in the list, as `position_0` does."""

    def source(place: int, shape: Shape, arguments: dict[str, Array]) -> TargetField:
        own = {name: arguments[f"{name}_{place}"] for name in (*TARGET_VARIABLES[shape], *TARGET_DATA[shape])}
        if shape == "point":
            return _point_field(sensor=arguments["sensor"], **own)
        return _vehicle_field(sensor=arguments["sensor"], **own)

    def function(**arguments: Array) -> Linearized:
        sources = [source(place, shape, arguments) for place, shape in enumerate(shapes)]
        return _residual(sources, *(arguments[name] for name in (*_SENSOR_VARIABLES, *_READING_DATA)))

    function.__doc__ = dipole.doc
    manifolds = {**dipole.variables, "moment": VECTOR3}
    variables, data = dict[str, Manifold](), dict[str, Data]()
    for place, shape in enumerate(shapes):
        variables |= {f"{name}_{place}": manifolds[name] for name in TARGET_VARIABLES[shape]}
        data |= {f"{name}_{place}": dipole.data[name] for name in TARGET_DATA[shape]}
    variables |= {name: manifolds[name] for name in _SENSOR_VARIABLES}
    data |= {name: dipole.data[name] for name in ("sensor", *_READING_DATA)}
    return _Superposition(dipole.name, function, variables, (), {}, data, {}, dipole.loss, native=False, shapes=shapes)

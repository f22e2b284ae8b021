"""Readings of ground sensors. A factor holds one channel's readings around one keyframe, `lag` seconds from it."""

from collections.abc import Callable, Sequence
from typing import Annotated, NamedTuple

import numpy as np

from factors.core.declaration import Column, Columns3, Data, Linearized, MeasuredRotation, Scalar, Vector3, factor
from factors.core.geometry import Array, rotate, unrotate
from factors.core.losses import Loss
from factors.dipole.field import dot, field, gradient, sensed
from factors.dipole.magnetisation import EXTENT, Body, Extent, Heading, body_axes, moment_basis, parts, turned

Readings = Annotated[Array, Data(4)]  # any number per factor; a precision of zero pads
Axis = Annotated[Array, Data(3, example=lambda rng, count: np.eye(3, k=1)[np.arange(count) % 3])]


class Source(NamedTuple):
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
    source = vehicle_source(position, velocity, acceleration, heading, body, lag, sensor, ground, size, reach, extent)
    return compared([source], offset, drift, gain, reading, precision, axis, earth)


def vehicle_source(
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
) -> Source:
    """A vehicle. Without an `extent` it is one dipole, and has no Jacobian for one."""
    angle = heading[:, :1] + heading[:, 1:2] * lag
    axes, (basis, rate) = body_axes(ground[:, None], angle), moment_basis(angle)
    arm = unrotate(axes, sensor[:, None] - _carried(position, velocity, acceleration, lag))
    places, own = (one[:, None] for one in parts(EXTENT.origin(len(lag)) if extent is None else extent, reach))
    arms, count, scale = arm[:, :, None] - places, places.shape[2], size[:, None, None, None]
    moments = scale * (rotate(basis, body[:, None])[:, :, None] / count + own)  # factors, readings, parts, axes
    anomaly = _over_parts(field(arms, moments))

    def jacobians(world_direction: Array) -> list[Array]:
        direction = unrotate(axes, world_direction)
        by_arms = gradient(arms, moments, direction[:, :, None])
        by_moments = field(arms, scale * direction[:, :, None])
        by_arm, by_moment = _over_parts(by_arms), _over_parts(by_moments) / count
        by_angle = dot(by_moment, rotate(rate, body[:, None])) - dot(by_arm, turned(arm))
        by_angle -= dot(anomaly, turned(direction))
        by_heading = by_angle * np.stack([np.ones_like(lag), lag, np.zeros_like(lag)], axis=-1)
        blocks = [*_by_motion(-rotate(axes, by_arm), lag), by_heading, unrotate(basis, by_moment)]
        if extent is None:
            return blocks
        by_extent = np.zeros((*lag.shape, EXTENT.dimension))
        if reach.any():
            by_extent[..., :2] = -_over_parts(by_arms * places)[..., :2]
            by_extent[..., 2:] = (by_moments - by_moment[:, :, None]).reshape(*lag.shape, -1)
        return [*blocks, by_extent]

    return Source(rotate(axes, anomaly), jacobians)


def point_source(
    position: Array, velocity: Array, acceleration: Array, moment: Array, lag: Array, sensor: Array
) -> Source:
    """A target that is no vehicle: a point with a moment at each keyframe."""
    arm = sensor[:, None] - _carried(position, velocity, acceleration, lag)

    def jacobians(direction: Array) -> list[Array]:
        return [*_by_motion(-gradient(arm, moment[:, None], direction), lag), field(arm, direction)]

    return Source(field(arm, moment[:, None]), jacobians)


def compared(
    sources: Sequence[Source],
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


def _over_parts(vectors: Array) -> Array:
    return np.einsum("nkpi->nki", vectors)


def _carried(position: Array, velocity: Array, acceleration: Array, lag: Array) -> Array:
    return position[:, None] + lag[..., None] * (velocity[:, None] + 0.5 * lag[..., None] * acceleration[:, None])


def _by_motion(by_position: Array, lag: Array) -> list[Array]:
    return [by_position, by_position * lag[..., None], by_position * 0.5 * lag[..., None] ** 2]

"""Readings of ground sensors. A factor holds one channel's readings around one keyframe, `lag` seconds from it."""

from dataclasses import replace
from typing import Annotated

import numpy as np

from factors.declaration import Column, Columns3, Data, Linearized, MeasuredRotation, Scalar, Vector3, factor
from factors.dipole_body import EXTENT, Body, Extent, Heading, body_axes, moment_basis, parts, turned
from factors.dipole_field import dot, field, gradient, sensed
from factors.geometry import Array, rotate, unrotate
from factors.losses import Loss

Readings = Annotated[Array, Data(4)]  # any number per factor; a precision of zero pads
Axis = Annotated[Array, Data(3, example=lambda rng, count: np.eye(3, k=1)[np.arange(count) % 3])]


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
    """A sensor reads the Earth's field and the target's: the total field, or one axis.

        b = Σ μ₀/4π · (3 (m·r) r / |r|⁵ − m / |r|³), over the target's parts
        r = ((1 + gain) · (|B₀ + b| − |B₀|, or axis · b) + offset + drift − reading) / σ

    σ is estimated: each sensor's noise, and a share of the anomaly. Bursts lose their weight reading by reading; the
    loss acts on all of a channel's readings around a keyframe.
    """
    angle = heading[:, :1] + heading[:, 1:2] * lag
    axes, (basis, rate) = body_axes(ground[:, None], angle), moment_basis(angle)
    arm = unrotate(axes, sensor[:, None] - _carried(position, velocity, acceleration, lag))
    places, own = (one[:, None] for one in parts(extent, reach))
    arms, count, scale = arm[:, :, None] - places, places.shape[2], size[:, None, None, None]
    moments = scale * (rotate(basis, body[:, None])[:, :, None] / count + own)
    anomaly = _over_parts(field(arms, moments))
    value, direction = sensed(rotate(axes, anomaly), axis[:, None], earth[:, None])

    direction = unrotate(axes, direction) * ((1 + gain) * precision)[..., None]
    by_arms, by_moments = gradient(arms, moments, direction[:, :, None]), field(arms, scale * direction[:, :, None])
    by_arm, by_moment = _over_parts(by_arms), _over_parts(by_moments) / count
    by_angle = dot(by_moment, rotate(rate, body[:, None])) - dot(by_arm, turned(arm)) - dot(anomaly, turned(direction))
    by_heading = by_angle * np.stack([np.ones_like(lag), lag, np.zeros_like(lag)], axis=-1)
    by_extent = np.zeros((*lag.shape, EXTENT.dimension))
    if reach.any():
        by_extent[..., :2] = -_over_parts(by_arms * places)[..., :2]
        by_extent[..., 2:] = (by_moments - by_moment[:, :, None]).reshape(*lag.shape, -1)
    by_target = [*_by_motion(-rotate(axes, by_arm), lag), by_heading, unrotate(basis, by_moment), by_extent]
    return _compared(value, by_target, offset, drift, gain, reading, precision)


def _compact(**arguments: Array) -> Linearized:
    """The form that `dipole` takes for a vehicle with no extent, whose 20 idle columns would slow every solve."""
    residual, jacobians = dipole.function(extent=EXTENT.origin(len(arguments["position"])), **arguments)
    return residual, [block for name, block in zip(dipole.variables, jacobians, strict=True) if name != "extent"]


dipole_compact = replace(
    dipole,
    name="dipole_compact",
    function=_compact,
    variables={name: manifold for name, manifold in dipole.variables.items() if name != "extent"},
)


@factor
def dipole_point(
    position: Vector3,
    velocity: Vector3,
    acceleration: Vector3,
    moment: Vector3,
    offset: Scalar,
    drift: Scalar,
    gain: Scalar,
    reading: Readings,
    precision: Readings,
    lag: Readings,
    sensor: Columns3,
    axis: Axis,
    earth: Columns3,
) -> Linearized:
    """The form that `dipole` takes for a target that is no vehicle: a point with a moment at each keyframe."""
    arm = sensor[:, None] - _carried(position, velocity, acceleration, lag)
    value, direction = sensed(field(arm, moment[:, None]), axis[:, None], earth[:, None])
    direction = direction * ((1 + gain) * precision)[..., None]
    by_target = [*_by_motion(-gradient(arm, moment[:, None], direction), lag), field(arm, direction)]
    return _compared(value, by_target, offset, drift, gain, reading, precision)


def _over_parts(vectors: Array) -> Array:
    return np.einsum("nkpi->nki", vectors)


def _carried(position: Array, velocity: Array, acceleration: Array, lag: Array) -> Array:
    return position[:, None] + lag[..., None] * (velocity[:, None] + 0.5 * lag[..., None] * acceleration[:, None])


def _by_motion(by_position: Array, lag: Array) -> list[Array]:
    return [by_position, by_position * lag[..., None], by_position * 0.5 * lag[..., None] ** 2]


def _compared(
    value: Array, by_target: list[Array], offset: Array, drift: Array, gain: Array, reading: Array, precision: Array
) -> Linearized:
    residual = ((1 + gain) * value + offset + drift - reading) * precision
    return residual, [*by_target, precision[..., None], precision[..., None], (value * precision)[..., None]]

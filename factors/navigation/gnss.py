"""GNSS fixes: position and velocity between keyframes, on a clock of their own, with Gauss-Markov errors."""

from typing import Annotated

import numpy as np

from factors.core.declaration import (
    Column,
    Columns3,
    Data,
    Linearized,
    Matrices3,
    Pose,
    Rotation,
    Scalar,
    Vector3,
    factor,
)
from factors.core.geometry import Array, pose_jacobian, position_of, rotate, rotation_of, skew, unrotate
from factors.core.losses import Loss
from factors.core.units import Quantity
from factors.general.priors import around_zero
from factors.navigation import hermite

Floor = Annotated[float, Quantity("m", "Noise added to every fix, for what the model leaves out.", 0)]

_WORLD_AXES = np.eye(3)[None]


def _interpolate(ends: tuple[Array, Array, Array, Array], elapsed: Array, dt: Array, derivative: int) -> Linearized:
    """Position or velocity inside an interval, with Jacobians by its four end variables and by time."""
    pose, velocity, next_pose, next_velocity = ends
    knots = np.stack([position_of(pose), velocity, position_of(next_pose), next_velocity], axis=1)
    weight = hermite.weights(elapsed, dt, derivative)
    by_knot = weight.T[:, :, None, None]
    return hermite.blend(weight, knots), [
        pose_jacobian(by_position=by_knot[0] * rotation_of(pose)),
        by_knot[1] * np.eye(3),
        pose_jacobian(by_position=by_knot[2] * rotation_of(next_pose)),
        by_knot[3] * np.eye(3),
        hermite.blend(hermite.weights(elapsed, dt, derivative + 1), knots)[:, :, None],
    ]


@factor(loss=Loss(kind="cauchy", scale=4))
def gnss(
    pose: Pose,
    velocity: Vector3,
    next_pose: Pose,
    next_velocity: Vector3,
    clock_offset: Scalar,
    gnss_error: Vector3,
    elapsed: Column,
    dt: Column,
    position: Columns3,
    white: Columns3,
    persistent: Columns3,
    floor: Floor = 0.05,
    axes: Matrices3 = _WORLD_AXES,
) -> Linearized:
    """A position fix.

    p(t) is the cubic through the keyframes on either side, δ the clock offset, and e the persistent error of
    `gnss_drift`. The fix's stated sigma is split into a white part and a persistent part, along the place's own east,
    north and up, A. With `options.antenna`, p is the antenna's position.

        r = (Aᵀ (p(t + δ) − fix) + σ_persistent e) / √(σ_white² + floor²)
    """
    gain = 1 / np.hypot(white, floor)
    whiten = gain[:, :, None] * axes.mT
    predicted, jacobians = _interpolate((pose, velocity, next_pose, next_velocity), elapsed + clock_offset[:, 0], dt, 0)
    residual = rotate(whiten, predicted - position) + gain * persistent * gnss_error
    return residual, [*(whiten @ one for one in jacobians), (gain * persistent)[:, :, None] * np.eye(3)]


@factor(loss=Loss(kind="cauchy", scale=4))
def gnss_at_antenna(
    pose: Pose,
    velocity: Vector3,
    next_pose: Pose,
    next_velocity: Vector3,
    clock_offset: Scalar,
    gnss_error: Vector3,
    mounting: Rotation,
    antenna: Vector3,
    elapsed: Column,
    dt: Column,
    position: Columns3,
    white: Columns3,
    persistent: Columns3,
    axes: Matrices3,
    floor: Floor = 0.05,
) -> Linearized:
    """`gnss` for an antenna at a from the IMU in vehicle axes: R Mᵀ a is added to p, with R interpolated linearly."""
    share = ((elapsed + clock_offset[:, 0]) / dt)[:, None, None]
    before, after, arm = rotation_of(pose), rotation_of(next_pose), unrotate(mounting, antenna)
    rotation, ends = (1 - share) * before + share * after, (pose, velocity, next_pose, next_velocity)
    at_imu = position - rotate(rotation, arm)
    residual, jacobians = gnss.function(
        *ends, clock_offset, gnss_error, elapsed, dt, at_imu, white, persistent, floor, axes
    )
    whiten, cross = axes.mT / np.hypot(white, floor)[:, :, None], skew(arm)
    jacobians[0] = jacobians[0] + pose_jacobian(by_rotation=(share - 1) * whiten @ before @ cross)
    jacobians[2] = jacobians[2] + pose_jacobian(by_rotation=-share * whiten @ after @ cross)
    jacobians[4] = jacobians[4] + whiten @ (after - before) @ arm[:, :, None] / dt[:, None, None]
    return residual, [*jacobians, whiten @ rotation @ cross, whiten @ rotation @ mounting.mT]


@factor
def antenna(
    antenna: Vector3, sigma: Annotated[float, Quantity("m", "Expected distance along each axis.")] = 1.5
) -> Linearized:
    """With `antenna: estimate`, the antenna is near the IMU. On level roads its height rests on this prior."""
    return around_zero(antenna, sigma)


@factor
def gnss_drift(
    gnss_error: Vector3,
    previous_error: Vector3,
    dt: Column,
    correlation_time: Annotated[float, Quantity("s", "How long a fix's error persists.")] = 30.0,
    white_share: Annotated[float, Quantity("", "The white part, as a share of the stated sigma.", None, 1)] = 0.35,
) -> Linearized:
    """The error of the fixes persists: a Gauss-Markov process of unit variance. Switched off, fixes are independent.

    r = (e − φ e_previous) / √(1 − φ²),   φ = exp(−dt / correlation time)
    """
    phi = np.exp(-dt / correlation_time)[:, None, None]
    gain = 1 / np.sqrt(1 - phi**2)
    return gain[:, 0] * (gnss_error - phi[:, 0] * previous_error), [gain * np.eye(3), -gain * phi * np.eye(3)]


@factor(loss=Loss(kind="cauchy", scale=3))
def gnss_velocity(
    pose: Pose,
    velocity: Vector3,
    next_pose: Pose,
    next_velocity: Vector3,
    clock_offset: Scalar,
    elapsed: Column,
    dt: Column,
    measured: Annotated[Array, Data(2)],
    sigma: Annotated[float, Quantity("m/s", "Error of the velocity, east and north.")] = 1.0,
) -> Linearized:
    """A fix's speed and bearing, as a horizontal velocity.

    r = (ṗ(t + δ) − speed · (sin bearing, cos bearing)) / σ
    """
    predicted, jacobians = _interpolate((pose, velocity, next_pose, next_velocity), elapsed + clock_offset[:, 0], dt, 1)
    return (predicted[:, :2] - measured) / sigma, [jacobian[:, :2] / sigma for jacobian in jacobians]


@factor(loss=Loss(kind="cauchy", scale=3))
def gnss_speed(
    pose: Pose,
    velocity: Vector3,
    next_pose: Pose,
    next_velocity: Vector3,
    clock_offset: Scalar,
    elapsed: Column,
    dt: Column,
    speed: Column,
    sigma: Annotated[float, Quantity("m/s", "Error of the speed.")] = 1.0,
) -> Linearized:
    """A fix's speed, where it states no bearing.

    r = (|ṗ(t + δ)| − speed) / σ,   horizontally
    """
    predicted, jacobians = _interpolate((pose, velocity, next_pose, next_velocity), elapsed + clock_offset[:, 0], dt, 1)
    norm = np.sqrt(np.sum(predicted[:, :2] ** 2, axis=1) + 0.05**2)  # rounded off, to have a slope at rest
    along = (predicted[:, :2] / norm[:, None])[:, None]
    return (norm - speed) / sigma, [along @ jacobian[:, :2] / sigma for jacobian in jacobians]


@factor
def clock_offset(
    clock_offset: Scalar, sigma: Annotated[float, Quantity("s", "Expected offset between the clocks.")] = 0.3
) -> Linearized:
    """The IMU's clock is close to that of the fixes. Switched off, they are taken to agree."""
    return around_zero(clock_offset, sigma)

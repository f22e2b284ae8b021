"""The vehicle's own speed, as its wheels or its diagnostic port give it."""

from typing import Annotated

import numpy as np

from factors.core.declaration import Column, Columns3, Linearized, Pose, Rotation, Scalar, Vector3, factor
from factors.core.geometry import pose_jacobian, rotate, rotation_of, skew, unrotate
from factors.core.losses import Loss
from factors.core.units import Quantity
from factors.general.priors import around_zero

_SPEED_SMOOTHING = 0.05  # m/s: gives the size of the speed a slope at rest


@factor(loss=Loss(kind="cauchy", scale=2))
def odometer(
    pose: Pose,
    velocity: Vector3,
    mounting: Rotation,
    lever_arm: Vector3,
    odometer_scale: Scalar,
    rate: Columns3,
    speed: Column,
    sigma: Annotated[float, Quantity("m/s", "Error of the speed at a keyframe.")] = 0.15,
) -> Linearized:
    """The rear axle's speed along the vehicle. Only its size counts, since most sources do not sign it.

    M is the mounting, l the lever arm, ω the turn rate and k the scale error. With no IMU, u is the whole speed.

        u = (M Rᵀ v − (M ω) × l)ₓ
        r = ((1 + k) |u| − |speed|) / σ
    """
    body_velocity, vehicle_rate, forward = (
        unrotate(rotation_of(pose), velocity),
        rotate(mounting, rate),
        mounting[:, :1],
    )
    arm = skew(lever_arm)[:, :1]
    along = rotate(forward, body_velocity) + rotate(arm, vehicle_rate)
    size, scale = np.hypot(along, _SPEED_SMOOTHING), 1 + odometer_scale
    gain = (scale * along / size / sigma)[:, :, None]
    return (scale * size - np.hypot(speed, _SPEED_SMOOTHING)[:, None]) / sigma, [
        pose_jacobian(by_rotation=gain * forward @ skew(body_velocity)),
        gain * forward @ rotation_of(pose).mT,
        -gain * (forward @ skew(body_velocity) + arm @ mounting @ skew(rate)),
        -gain * skew(vehicle_rate)[:, :1],
        size[:, :, None] / sigma,
    ]


@factor(loss=Loss(kind="cauchy", scale=2))
def odometer_without_imu(
    velocity: Vector3,
    odometer_scale: Scalar,
    speed: Column,
    sigma: Annotated[float, Quantity("m/s", "Error of the speed at a keyframe.")] = 0.15,
) -> Linearized:
    """`odometer` where the attitude is unknown: r = ((1 + k) |v| − |speed|) / σ."""
    size, scale = np.hypot(np.linalg.norm(velocity, axis=1, keepdims=True), _SPEED_SMOOTHING), 1 + odometer_scale
    residual = scale * size - np.hypot(speed, _SPEED_SMOOTHING)[:, None]
    return residual / sigma, [(scale * velocity / size)[:, None] / sigma, size[:, None] / sigma]


@factor
def odometer_scale(
    odometer_scale: Scalar, sigma: Annotated[float, Quantity("", "Expected scale error of the speed.")] = 0.05
) -> Linearized:
    """The speed's scale is nearly right; tyres wear, and speedometers read high. Switched off, it is taken as right."""
    return around_zero(odometer_scale, sigma)

"""The non-holonomic constraint (NHC): a car neither slides sideways nor jumps. And the calibration that it needs."""

from typing import Annotated

import numpy as np

from factors.core.declaration import (
    Column,
    Columns3,
    ImuBias,
    Linearized,
    Matrices3,
    MeasuredRotation,
    Pose,
    Rotation,
    Vector3,
    factor,
)
from factors.core.geometry import Array, pose_jacobian, rotate, rotation_of, skew, unrotate
from factors.core.losses import Loss
from factors.core.manifolds import Manifold
from factors.core.units import Quantity
from factors.general.priors import around_zero, rotation_error

SUSPENSION = Manifold(2)  # rad per m/s²: side-slip under cornering, and pitch under acceleration
Suspension = Annotated[Array, SUSPENSION]


@factor(loss=Loss(kind="cauchy", scale=3))
def nhc(
    pose: Pose,
    velocity: Vector3,
    bias: ImuBias,
    mounting: Rotation,
    lever_arm: Vector3,
    suspension: Suspension,
    carry: Matrices3,
    fall: Matrices3,
    push: Columns3,
    force: Columns3,
    rate: Columns3,
    gravity: Columns3,
    dt: Column,
    lateral: Annotated[float, Quantity("", "Multiplies `sigma` sideways.")] = 1.0,
    sigma: Annotated[float, Quantity("m/s", "Sideways and vertical speed, averaged over an interval.")] = 0.07,
) -> Linearized:
    """Over an interval, the rear axle moves neither sideways nor vertically (the non-holonomic constraint).

    The displacement form of the car-park paper's equations 4 to 7, divided by the interval. With ΔR, Δv and τ
    preintegrated from the keyframe to each sample, the mean velocity in the sensor's axes is

        u = mean(ΔRᵀ) Rᵀv + mean(τ ΔRᵀ) Rᵀg + mean(ΔRᵀ Δv),   corrected to first order for the biases
        w = M u − (M ω) × l
        r = (w_y − c₁ f_y w_x,  w_z − c₂ f_x w_x) / σ

    M is the mounting, l the lever arm, ω and f the mean turn rate and the mean specific force in vehicle axes, and c
    the suspension: tyres slip in a bend, and the body pitches under acceleration.
    """
    half, sixth = dt[:, None, None] / 2, dt[:, None, None] ** 2 / 6
    body_velocity, body_gravity = unrotate(rotation_of(pose), velocity), unrotate(rotation_of(pose), gravity)
    cross_velocity, cross_gravity, cross_bias = skew(body_velocity), skew(body_gravity), skew(bias[:, 3:])
    carry, fall = carry + half * cross_bias, fall + sixth * cross_bias
    mean_velocity = rotate(carry, body_velocity) + rotate(fall, body_gravity) + push - half[:, 0] * bias[:, :3]
    rate = rate - bias[:, 3:]
    vehicle_rate, arm = rotate(mounting, rate), skew(lever_arm)
    load = rotate(mounting, force)[:, 1::-1]  # (factors, 2): f_y and f_x
    axle = rotate(mounting, mean_velocity) + rotate(arm, vehicle_rate)  # w

    gain = np.array([[1 / (lateral * sigma)], [1 / sigma]])
    by_axle = gain * np.concatenate([-(suspension * load)[:, :, None], np.broadcast_to(np.eye(2), (len(dt), 2, 2))], 2)
    by_mean, by_rate = by_axle @ mounting, by_axle @ arm @ mounting
    by_load = -gain * (suspension * axle[:, :1])[:, :, None] * mounting[:, 1::-1]
    by_velocity = by_mean @ carry
    by_gyro_bias = -by_mean @ (half * cross_velocity + sixth * cross_gravity) - by_rate
    return rotate(by_axle, axle), [
        pose_jacobian(by_rotation=by_velocity @ cross_velocity + by_mean @ fall @ cross_gravity),
        by_velocity @ rotation_of(pose).mT,
        np.concatenate([-half * by_mean, by_gyro_bias], axis=2),
        -by_mean @ skew(mean_velocity) - by_rate @ skew(rate) - by_load @ skew(force),
        -by_axle @ skew(vehicle_rate),
        -gain * (load * axle[:, :1])[:, :, None] * np.eye(2),
    ]


@factor
def mounting(
    mounting: Rotation,
    guess: MeasuredRotation,
    sigma: Annotated[float, Quantity("rad", "Error of the first guess.")] = np.radians(15).item(),
) -> Linearized:
    """The mounting is near the one first guessed from the data. Switched off, it stays at that guess.

    Roll about the direction of travel rests on this prior: the non-holonomic constraint hardly sees it.
    """
    error, jacobian = rotation_error(mounting, guess)
    return error / sigma, [jacobian / sigma]


@factor
def mounting_roll(
    mounting: Rotation,
    up: Columns3,
    sigma: Annotated[float, Quantity("rad", "How far the vehicle leans on average.")] = np.radians(1).item(),
) -> Linearized:
    """A car does not lean on average: its left axis is square to the usual direction u of the specific force.

    Without this, the roll would turn to wherever the non-holonomic constraint's two unequal sigmas suit the noise.

        r = (M u)_y / σ
    """
    return rotate(mounting, up)[:, 1] / sigma, [-(mounting @ skew(up))[:, 1:2] / sigma]


@factor
def lever_arm(
    lever_arm: Vector3, sigma: Annotated[float, Quantity("m", "Expected distance along each axis.")] = 2.0
) -> Linearized:
    """The sensor is near the middle of the rear axle. Switched off, it is taken to be there."""
    return around_zero(lever_arm, sigma)


@factor
def suspension(
    suspension: Suspension,
    slip: Annotated[float, Quantity("rad*s^2/m", "Expected side-slip per unit of acceleration.")] = 0.005,
    pitch: Annotated[float, Quantity("rad*s^2/m", "Expected pitch per unit of acceleration.")] = 0.005,
) -> Linearized:
    """Side-slip in bends and pitch under acceleration are small. Switched off, the car is rigid."""
    return around_zero(suspension, np.array([slip, pitch]))

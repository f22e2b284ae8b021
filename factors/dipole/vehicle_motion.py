"""A vehicle's kinematic bicycle model: non-holonomic constraints (NHC), with random walks of steering and throttle.

Sigmas count in L, V and τ, as in `target_motion.py`.
"""

from typing import Annotated

import numpy as np

from factors.core.declaration import Column, Linearized, MeasuredRotation, Vector3, factor
from factors.core.geometry import unrotate
from factors.core.losses import Loss
from factors.core.units import Quantity
from factors.dipole.magnetisation import BODY, LEVER, Body, Heading, body_axes


@factor(loss="huber")
def dipole_wheels(
    velocity: Vector3,
    heading: Heading,
    body: Body,
    ground: MeasuredRotation,
    speed: Column,
    length: Column,
    grade: Column,
    sigma: Annotated[float, Quantity("", "Side-slip of the rear axle, in V.")] = 0.005,
) -> Linearized:
    """A vehicle neither slips sideways nor leaves the ground, and turns only as it rolls.

    Its centre is an estimated lever ahead of the rear axle. Switched off, no target is taken for a vehicle.

        r = (v_left − lever · ω, v_up, L · (ω − curvature · v_forward)) / σ
    """
    axes, (_, rate, curvature), lever = body_axes(ground, heading[:, 0]), heading.T, body[:, LEVER] * length
    forward, left, up = unrotate(axes, velocity).T
    residual = np.column_stack([left - lever * rate, up, length * (rate - curvature * forward)])
    by_velocity = np.stack([axes[..., 1], axes[..., 2], -(length * curvature)[:, None] * axes[..., 0]], axis=1)
    by_heading, by_body = np.zeros((len(body), 3, 3)), np.zeros((len(body), 3, BODY.dimension))
    by_heading[:, 0, 0], by_heading[:, 0, 1], by_body[:, 0, LEVER] = -forward, -lever, -length * rate
    by_heading[:, 2] = np.column_stack([-length * curvature * left, length, -length * forward])
    precision = 1 / np.column_stack([sigma * speed, grade * speed, sigma * speed])
    return residual * precision, [jacobian * precision[..., None] for jacobian in (by_velocity, by_heading, by_body)]


@factor(loss="huber")
def dipole_heading(
    heading: Heading,
    next_heading: Heading,
    dt: Column,
    length: Column,
    sigma: Annotated[float, Quantity("rad", "Error of the step from one keyframe to the next.")] = np.radians(
        0.2
    ).item(),
) -> Linearized:
    """A vehicle's heading is the integral of its rate of turn, and no turn is absurdly tight."""
    earlier, later = np.zeros((2, len(dt), 2, 3))
    earlier[:, 0, 0], later[:, 0, 0] = -1 / sigma, 1 / sigma
    earlier[:, 0, 1] = later[:, 0, 1] = -dt / 2 / sigma
    earlier[:, 1, 2] = later[:, 1, 2] = length / 40
    return (earlier @ heading[..., None] + later @ next_heading[..., None])[..., 0], [earlier, later]


@factor(loss=Loss(kind="cauchy", scale=1))
def dipole_steering(
    heading: Heading,
    next_heading: Heading,
    unit: Column,
    sigma: Annotated[float, Quantity("", "Change of the curvature over τ, in 1/L.")] = 0.5,
) -> Linearized:
    """A vehicle's curvature mostly stays as it is."""
    jacobian = np.array([0.0, 0.0, 1.0]) / (sigma * unit[:, None])
    return ((next_heading - heading) * jacobian).sum(axis=1), [-jacobian[:, None], jacobian[:, None]]


@factor(loss=Loss(kind="cauchy", scale=1))
def dipole_throttle(
    acceleration: Vector3,
    heading: Heading,
    next_acceleration: Vector3,
    next_heading: Heading,
    ground: MeasuredRotation,
    unit: Column,
    sigma: Annotated[float, Quantity("", "Change of the forward acceleration over τ, in V²/L.")] = 0.5,
) -> Linearized:
    """A vehicle's forward acceleration mostly stays as it is."""
    residual, jacobians = np.zeros(len(unit)), []
    for sign, vector, angle in ((-1, acceleration, heading[:, 0]), (1, next_acceleration, next_heading[:, 0])):
        axes = body_axes(ground, angle) * (sign / (sigma * unit))[:, None, None]
        forward, left, _ = unrotate(axes, vector).T
        residual += forward
        jacobians += [axes[:, None, :, 0], left[:, None, None] * np.array([1.0, 0.0, 0.0])]
    return residual, jacobians

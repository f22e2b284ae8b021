"""The motion model for a log with no IMU: an integrated Gauss-Markov (Ornstein-Uhlenbeck) velocity."""

from typing import Annotated

import numpy as np

from factors.core.declaration import Column, Linearized, Matrices3, Pose, Vector3, factor
from factors.core.geometry import Array, position_of, rotation_of
from factors.core.losses import Loss
from factors.core.units import Quantity
from factors.general.priors import rotation_error


@factor(loss=Loss(kind="huber", scale=3))
def motion(
    pose: Pose,
    velocity: Vector3,
    next_pose: Pose,
    next_velocity: Vector3,
    dt: Column,
    axes: Matrices3,
    horizontal: Annotated[float, Quantity("m/s/sqrt(s)", "Random walk of the velocity, east and north.")] = 1.5,
    vertical: Annotated[float, Quantity("m/s/sqrt(s)", "Random walk of the vertical velocity.")] = 0.2,
    memory: Annotated[float, Quantity("s", "How long a velocity says anything about a later one.", 1, 1000)] = 30.0,
) -> Linearized:
    """The velocity changes slowly. Used only for a log with no IMU, whose attitude is unknown and held level.

    The velocity is a Gauss-Markov process, so that a path does not swing wide across a long pause. Q is the
    covariance that its noise leaves on position and velocity after dt, and φ = exp(−dt / memory). The
    walks are along the place's own east, north and up.

        r = (Q^(−1/2) (p' − p − memory (1 − φ) v,  v' − φ v) / walk,  log R,  log R')
    """
    by_knot = _whitened_step(dt, memory)[:, :, None, :] / np.array([horizontal, horizontal, vertical])[:, None]
    knots = axes.mT @ np.stack([position_of(pose), velocity, position_of(next_pose), next_velocity], axis=2)
    residual = np.zeros((len(dt), 12))
    residual[:, :6] = np.einsum("nrak,nak->nra", by_knot, knots).reshape(-1, 6)
    jacobians = [np.zeros((len(dt), 12, size)) for size in (6, 3, 6, 3)]
    for knot, jacobian in enumerate(jacobians):
        jacobian[:, :6, -3:] = (by_knot[..., knot, None] * axes.mT[:, None]).reshape(-1, 6, 3)
    for rows, end, jacobian in ((slice(6, 9), pose, jacobians[0]), (slice(9, 12), next_pose, jacobians[2])):
        jacobian[:, :6, 3:] = jacobian[:, :6, 3:] @ rotation_of(end)
        residual[:, rows], jacobian[:, rows, :3] = rotation_error(rotation_of(end), np.eye(3))
    return residual, jacobians


def _whitened_step(dt: Array, memory: float) -> Array:
    """Per step, the two whitened residuals' weights on (p, v, p', v') along one axis, for a walk of one."""
    decay, double_decay = -np.expm1(-dt / memory), -np.expm1(-2 * dt / memory)
    position_variance = memory**3 * (dt / memory - 2 * decay + double_decay / 2)
    cross, velocity_variance = (memory * decay) ** 2 / 2, memory * double_decay / 2
    covariance = np.moveaxis(np.array([[position_variance, cross], [cross, velocity_variance]]), 2, 0)
    zero, one = np.zeros_like(dt), np.ones_like(dt)
    step = np.moveaxis(np.array([[-one, -memory * decay, one, zero], [zero, decay - 1, zero, one]]), 2, 0)
    return np.linalg.solve(np.linalg.cholesky(covariance), step)

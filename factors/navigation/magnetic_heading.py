"""The magnetometer as a compass, with its bias: the car-park paper's equations 9 to 11."""

from typing import Annotated

import numpy as np

from factors.core.declaration import Columns3, Linearized, Matrices3, Pose, Vector3, factor
from factors.core.geometry import Array, pose_jacobian, rotate, rotation_of, skew
from factors.core.losses import Loss
from factors.core.units import Quantity
from factors.general.priors import around_zero


def world_field(pose: Array, bias: Array, reading: Array, turn: Array) -> tuple[Array, Array, Array]:
    """The measured field in world axes, R (reading − turn · bias), with its Jacobians by the pose and by the bias."""
    rotation, corrected = rotation_of(pose), reading - rotate(turn, bias)
    return rotate(rotation, corrected), pose_jacobian(by_rotation=-rotation @ skew(corrected)), -rotation @ turn


@factor(loss=Loss(kind="cauchy", scale=3))
def magnetic_absolute(
    pose: Pose,
    magnetometer_bias: Vector3,
    mean_field: Vector3,
    reading: Columns3,
    turn: Matrices3,
    sigma: Annotated[float, Quantity("uT", "Local departure from the mean field, with its persistence.")] = 15.0,
) -> Linearized:
    """The field is about the same everywhere, which holds the heading.

    m̄ is the mean over the interval of ΔR (m − b): each reading less the bias, turned into the keyframe's axes.

        r = (R m̄ − mean field) / σ
    """
    field, by_pose, by_bias = world_field(pose, magnetometer_bias, reading, turn)
    return (field - mean_field) / sigma, [by_pose / sigma, by_bias / sigma, -np.eye(3) / sigma]


@factor(loss=Loss(kind="cauchy", scale=3))
def magnetic_relative(
    pose: Pose,
    next_pose: Pose,
    magnetometer_bias: Vector3,
    reading: Columns3,
    turn: Matrices3,
    next_reading: Columns3,
    next_turn: Matrices3,
    sigma: Annotated[float, Quantity("uT", "Change of the field from one keyframe to the next.")] = 4.0,
) -> Linearized:
    """The field changes little between keyframes, which shows the bias whenever the vehicle turns.

    r = (R m̄ − R' m̄') / σ
    """
    field, by_pose, by_bias = world_field(pose, magnetometer_bias, reading, turn)
    later, by_next, by_next_bias = world_field(next_pose, magnetometer_bias, next_reading, next_turn)
    return (field - later) / sigma, [by_pose / sigma, -by_next / sigma, (by_bias - by_next_bias) / sigma]


@factor
def magnetometer_bias(
    magnetometer_bias: Vector3, sigma: Annotated[float, Quantity("uT", "Expected hard iron, per axis.")] = 300.0
) -> Linearized:
    """The magnetometer's bias, the vehicle's own field included, is bounded. Switched off, it is taken as zero."""
    return around_zero(magnetometer_bias, sigma)


@factor
def mean_field(
    mean_field: Vector3, sigma: Annotated[float, Quantity("uT", "Expected size of each component.")] = 50.0
) -> Linearized:
    """The mean field is of the Earth's size. On level roads, this is all that parts its vertical from the bias."""
    return around_zero(mean_field, sigma)

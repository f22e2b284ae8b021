"""Zero-velocity updates (ZUPT), in displacement form: a standing vehicle neither moves nor turns."""

from typing import Annotated

from factors.core.declaration import Column, Linearized, Pose, factor
from factors.core.geometry import pose_jacobian, position_of, rotation_of
from factors.core.losses import Loss
from factors.core.units import Quantity
from factors.general.priors import rotation_error


@factor(loss=Loss(kind="cauchy", scale=3))
def zero_displacement(
    pose: Pose,
    next_pose: Pose,
    dt: Column,
    sigma: Annotated[float, Quantity("m/s", "Mean speed over an interval at a standstill.")] = 0.01,
) -> Linearized:
    """At a detected standstill the sensor does not move: the car-park paper's equation 8.

    r = (p' − p) / (σ dt)
    """
    gain = 1 / (sigma * dt[:, None, None])
    return gain[:, 0] * (position_of(next_pose) - position_of(pose)), [
        pose_jacobian(by_position=-gain * rotation_of(pose)),
        pose_jacobian(by_position=gain * rotation_of(next_pose)),
    ]


@factor(loss=Loss(kind="cauchy", scale=3))
def zero_rotation(
    pose: Pose,
    next_pose: Pose,
    dt: Column,
    sigma: Annotated[float, Quantity("rad/s", "Mean turn rate over an interval at a standstill.")] = 1e-3,
) -> Linearized:
    """At a detected standstill the sensor does not turn, which shows the gyroscope's bias.

    r = log(Rᵀ R') / (σ dt)
    """
    gain = 1 / (sigma * dt[:, None, None])
    error, by_next = rotation_error(rotation_of(next_pose), rotation_of(pose))
    return gain[:, 0] * error, [pose_jacobian(-gain * by_next.mT), pose_jacobian(gain * by_next)]

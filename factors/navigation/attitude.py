"""A phone's own estimate of its attitude: the rotation vector."""

from typing import Annotated

import numpy as np

from factors.core.declaration import Linearized, MeasuredRotation, Pose, Scalar, factor
from factors.core.geometry import about_up, pose_jacobian, rotation_of
from factors.core.losses import Loss
from factors.core.units import Quantity
from factors.general.priors import rotation_error


@factor(loss=Loss(kind="cauchy", scale=3))
def attitude(
    pose: Pose,
    north_offset: Scalar,
    measured: MeasuredRotation,
    tilt: Annotated[float, Quantity("rad", "Error of roll and pitch, with its persistence.")] = np.radians(10).item(),
    heading: Annotated[float, Quantity("rad", "Error of the heading, with its persistence.")] = np.radians(30).item(),
) -> Linearized:
    """The attitude that the device reports, up to a constant turn about the vertical.

    That turn ψ takes in the declination and whatever the platform calls north. The sigmas are wide because the device
    derives its attitude from the same sensors, and its errors last for many keyframes.

        r = log(R (Rz(ψ) R_measured)ᵀ) / (σ_tilt, σ_tilt, σ_heading)
    """
    expected, gain = about_up(north_offset[:, 0]) @ measured, 1 / np.array([[tilt], [tilt], [heading]])
    error, by_turn = rotation_error(rotation_of(pose) @ expected.mT, np.eye(3))
    return gain[:, 0] * error, [pose_jacobian(gain * by_turn @ expected), -gain * by_turn[:, :, 2:]]

"""Satellite fixes on a graph that has a frame of its own, such as a map's."""

from typing import Annotated

import numpy as np

from factors.core.declaration import Column, Columns3, Linearized, Pose, Scalar, Vector3, factor
from factors.core.geometry import about_up, rotate
from factors.core.losses import Loss
from factors.core.units import Quantity
from factors.magnetic_map.site import Placement
from factors.navigation.gnss import gnss


@factor(loss=Loss(kind="cauchy", scale=4))
def street_fix(
    pose: Pose,
    velocity: Vector3,
    next_pose: Pose,
    next_velocity: Vector3,
    clock_offset: Scalar,
    gnss_error: Vector3,
    street_placement: Placement,
    elapsed: Column,
    dt: Column,
    position: Columns3,
    white: Columns3,
    persistent: Columns3,
    floor: Annotated[float, Quantity("m", "Noise added to every fix, for what the model leaves out.", 0)] = 0.3,
) -> Linearized:
    """A fix in the street next to the gate, which gives the drive its speed, its calibration and its true heading.

    It is the `gnss` factor, on the fix as seen from the graph's frame. The placement takes that frame to the fixes'.
    While it is free, the fixes shape the path and do not move it.

        r = (p(t + δ) + σ_persistent e − Rz(yaw)ᵀ (fix − shift)) / √(σ_white² + floor²)
    """
    back = about_up(-street_placement[:, 0])
    seen = rotate(back, position - street_placement[:, 1:])
    ends = pose, velocity, next_pose, next_velocity
    residual, jacobians = gnss.function(*ends, clock_offset, gnss_error, elapsed, dt, seen, white, persistent, floor)
    by_placement = np.concatenate([np.cross([0, 0, 1], seen)[:, :, None], back], axis=2)
    return residual, [*jacobians, by_placement / np.hypot(white, floor)[:, :, None]]

"""A vehicle that drives level is at the height of a floor."""

from typing import Annotated

import numpy as np

from factors.core.declaration import Columns3, Data, Linearized, Pose, Scalar, factor
from factors.core.geometry import Array, pose_jacobian, position_of, rotation_of
from factors.core.losses import Loss
from factors.core.manifolds import Manifold
from factors.core.units import Quantity
from factors.magnetic_map.site import Lane, Modes, Placement, Shape, deform

SLOPE = Manifold(2)  # rise per metre east and north
Unevenness = Annotated[float, Quantity("m", "Departure from the floor's height, with its persistence.")]


@factor(loss=Loss(kind="cauchy", scale=2))
def floor(pose: Pose, floor_height: Scalar, sigma: Unevenness = 0.5) -> Linearized:
    """A level keyframe is at its floor's height: the car-park paper's equation 23.

    r = (p_z − height) / σ
    """
    by_pose = pose_jacobian(by_position=rotation_of(pose)[:, 2:] / sigma)
    return (position_of(pose)[:, 2:] - floor_height) / sigma, [by_pose, np.array([[-1 / sigma]])]


@factor(loss=Loss(kind="cauchy", scale=2))
def level(
    placement: Placement,
    shape: Shape,
    lane: Lane,
    floor_height: Scalar,
    floor_slope: Annotated[Array, SLOPE],
    point: Columns3,
    modes: Modes,
    from_centre: Annotated[Array, Data(2)],
    sigma: Unevenness = 0.5,
) -> Linearized:
    """`floor` for a drive that is reduced to its placement and its shape; one factor per ten metres of floor.

    r = (p_z − lane_z − height − slope · (p − centre)) / σ

    The slope is held at zero unless the floor was found to have one.
    """
    here, by_placement, by_shape = deform(placement, shape, point, modes)
    height = lane[:, 1] + floor_height[:, 0] + np.sum(floor_slope * from_centre, axis=1)
    jacobians = [by_placement[:, 2:], by_shape[:, 2:], np.array([[0, -1.0]]), np.array([[-1.0]]), -from_centre[:, None]]
    return (here[:, 2] - height) / sigma, [jacobian / sigma for jacobian in jacobians]

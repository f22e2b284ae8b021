"""Priors that belong to no sensor."""

from functools import cache
from typing import Annotated

import gtsam
import numpy as np

from factors.core.declaration import Column, Columns3, Family, Linearized, MeasuredRotation, Pose, factor
from factors.core.geometry import Array, log, position_of, right_jacobian, rotate, rotation_of, skew
from factors.core.manifolds import Manifold
from factors.core.units import Quantity

_DATUM_SIGMA = 1e-3  # m and rad
_FEW = 30  # rotations: GTSAM does so many in turn sooner than NumPy does them at once


def around_zero(value: Array, sigma: Array | float) -> Linearized:
    """The residual and Jacobian of a zero-mean prior, with one sigma for all axes or one per axis."""
    return value / sigma, [np.eye(value.shape[1]) / sigma]


def rotation_error(rotation: Array, expected: Array) -> tuple[Array, Array]:
    """The rotation vector from `expected` to `rotation`, and its Jacobian by a turn of the latter."""
    between = expected.mT @ rotation
    if between.ndim == 3 and 0 < len(between) <= _FEW:
        errors = [gtsam.Rot3.Logmap(gtsam.Rot3(one)) for one in between]
        return np.array(errors), np.array([gtsam.Rot3.LogmapDerivative(one) for one in errors])
    error = log(between)
    return error, np.linalg.inv(right_jacobian(error))


@factor
def start(
    pose: Pose,
    rotation: MeasuredRotation,
    position: Columns3,
    angle: Annotated[float, Quantity("rad", "Error of the first guess of the attitude.")] = np.radians(60).item(),
    distance: Annotated[float, Quantity("m", "Error of the first guess of the position.")] = 1000.0,
) -> Linearized:
    """A drive starts near its first guess. This settles what nothing else does, such as a parked car's heading."""
    error, by_turn = rotation_error(rotation_of(pose), rotation)
    jacobian = np.zeros((len(pose), 6, 6))
    jacobian[:, :3, :3], jacobian[:, 3:, 3:] = by_turn / angle, rotation_of(pose) / distance
    return np.hstack([error / angle, (position_of(pose) - position) / distance]), [jacobian]


@factor
def datum(pose: Pose, forward: Columns3) -> Linearized:
    """A drive with no fixes starts at the origin, heading along x. Its sigmas are relative to that start."""
    rotation, gain = rotation_of(pose), 1 / _DATUM_SIGMA
    jacobian = np.zeros((len(pose), 4, 6))
    jacobian[:, :3, 3:], jacobian[:, 3:, :3] = rotation, -(rotation @ skew(forward))[:, 1:2]
    return gain * np.hstack([position_of(pose), rotate(rotation, forward)[:, 1:2]]), [gain * jacobian]


@cache
def vector_prior(dimension: int) -> Family:
    """A zero-mean prior for a vector of any length."""

    @factor
    def prior(value: Annotated[Array, Manifold(dimension)], sigma: Column) -> Linearized:
        """The vector is near zero."""
        return value / sigma[:, None], [np.eye(dimension) / sigma[:, None, None]]

    return prior

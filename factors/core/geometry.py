"""Rotations and poses, a batch at a time. The leading axes of every array are the batch."""

from typing import Any

import gtsam
import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

# NumPy's stubs lose the element type in most arithmetic, so these names tell the reader more than the checker.
Array = NDArray[Any]  # of floats
Indices = NDArray[Any]  # of integers
Mask = NDArray[Any]  # of booleans

STANDARD_GRAVITY = 9.80665  # m/s²

_GENERATORS = np.cross(np.eye(3), np.eye(3)[:, None]).reshape(3, 9)  # `skew` of each axis


def rotation_of(pose: Array) -> Array:
    """The `world_from_body` rotation of 4 x 4 poses."""
    return pose[..., :3, :3]


def position_of(pose: Array) -> Array:
    """The world position of 4 x 4 poses."""
    return pose[..., :3, 3]


def poses(rotation: Array, position: Array) -> Array:
    """4 x 4 poses from rotations and positions."""
    pose = np.zeros((*position.shape[:-1], 4, 4))
    pose[..., :3, :3], pose[..., :3, 3], pose[..., 3, 3] = rotation, position, 1.0
    return pose


def rotate(matrix: Array, vector: Array) -> Array:
    """Each matrix times its vector."""
    return np.einsum("...ij,...j->...i", matrix, vector)


def unrotate(matrix: Array, vector: Array) -> Array:
    """Each matrix's transpose times its vector."""
    return np.einsum("...ji,...j->...i", matrix, vector)


def skew(vector: Array) -> Array:
    """The matrices of the cross product: `skew(a) @ b == cross(a, b)`."""
    return (vector if vector.ndim < 3 else vector.reshape(-1, 3)).dot(_GENERATORS).reshape(*vector.shape, 3)


def exp(vector: Array) -> Array:
    """Rotation matrices from rotation vectors."""
    if vector.ndim == 1:  # as in a filter's loop, where NumPy takes fifteen times as long
        return gtsam.Rot3.Expmap(vector).matrix()
    if vector.ndim == 2 and len(vector) > 1000:  # as for an IMU's samples, where SciPy is four times as fast
        return Rotation.from_rotvec(np.array(vector, dtype=float)).as_matrix()
    angle, cross = np.linalg.norm(vector, axis=-1)[..., None, None], skew(vector)
    return np.eye(3) + np.sinc(angle / np.pi) * cross + 0.5 * np.sinc(angle / (2 * np.pi)) ** 2 * (cross @ cross)


def log(rotation: Array) -> Array:
    """Rotation vectors from rotation matrices."""
    if rotation.size == 9:  # as for a prior, where SciPy's checks take ten times as long
        return gtsam.Rot3.Logmap(gtsam.Rot3(rotation.reshape(3, 3))).reshape(rotation.shape[:-1])
    return Rotation.from_matrix(rotation.reshape(-1, 3, 3)).as_rotvec().reshape(rotation.shape[:-1])


def right_jacobian(vector: Array) -> Array:
    """J such that `exp(v + d)` is `exp(v) @ exp(J d)` to first order."""
    angle, cross = np.linalg.norm(vector, axis=-1)[..., None, None], skew(vector)
    safe = np.maximum(angle, 1e-3)  # below this the ratio is 1/6 to rounding, and its terms cancel
    second = (safe - np.sin(safe)) / safe**3
    return np.eye(3) - 0.5 * np.sinc(angle / (2 * np.pi)) ** 2 * cross + second * (cross @ cross)


def about_up(angle: Array | float) -> Array:
    """Rotations about the vertical, anticlockwise from above."""
    rotation, cos, sin = np.zeros((*np.shape(angle), 3, 3)), np.cos(angle), np.sin(angle)
    rotation[..., 0, 0], rotation[..., 0, 1], rotation[..., 2, 2] = cos, -sin, 1.0
    rotation[..., 1, 0], rotation[..., 1, 1] = sin, cos
    return rotation


def wrap(angle: Array) -> Array:
    """Angles brought into [-π, π)."""
    return (angle + np.pi) % (2 * np.pi) - np.pi


def pose_jacobian(by_rotation: Array | None = None, by_position: Array | None = None) -> Array:
    """Join the halves of a pose's Jacobian in GTSAM's order. Both perturbations are in body axes."""
    halves = [half for half in (by_rotation, by_position) if half is not None]
    jacobian = np.zeros((*np.broadcast_shapes(*(half.shape[:-1] for half in halves)), 6))
    if by_rotation is not None:
        jacobian[..., :3] = by_rotation
    if by_position is not None:
        jacobian[..., 3:] = by_position
    return jacobian

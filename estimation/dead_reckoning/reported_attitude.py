"""The sensor's attitude as the device reports it."""

import numpy as np
from scipy.spatial.transform import Rotation

from estimation import progress
from estimation.dead_reckoning.records import Imu
from estimation.trajectory import interpolate
from factors.core.geometry import Array, rotate

_MAX_STEP = 0.5  # s: the device's attitude is not interpolated across more
_MAX_TILT = np.radians(15)  # of the specific force from up, in the device's world axes


def device_attitude(imu: Imu, at: Array) -> Array:
    """`world_from_body` at these times; NaN where the device gave none, or if it does not put gravity up."""
    rotation = np.full((len(at), 3, 3), np.nan)
    if imu.attitude is None or (known := np.abs(np.linalg.norm(imu.attitude, axis=1) - 1) < 0.1).sum() < 2:
        return rotation
    t, quaternion = imu.t[known], imu.attitude[known]
    up = Rotation.from_quat(quaternion).apply(imu.accel[known])
    if np.median(up[:, 2] / np.maximum(np.linalg.norm(up, axis=1), 1e-9)) < np.cos(_MAX_TILT):
        progress.warn("the log's attitude does not turn gravity upright, and is not used; it should be east, north, up")
        return rotation
    after = np.clip(np.searchsorted(t, at), 1, len(t) - 1)
    near = np.maximum(t[after] - at, at - t[after - 1]) < _MAX_STEP
    if near.any():
        rotation[near] = Rotation.from_quat(interpolate(at[near], t, continuous_quaternions(quaternion))).as_matrix()
    return rotation


def continuous_quaternions(quaternion: Array) -> Array:
    """q and -q are one attitude: choose each next to the one before, so that they can be interpolated."""
    flips = np.einsum("ni,ni->n", quaternion[1:], quaternion[:-1]) < 0
    return quaternion * np.cumprod(np.where(np.concatenate([[False], flips]), -1, 1))[:, None]


def yaw_between(rotation: Array, target: Array) -> Array:
    """The turn about the vertical from each attitude to its target, as a complex number that can be averaged."""
    east = rotate(target, rotation[:, 0])
    return east[:, 0] + 1j * east[:, 1]

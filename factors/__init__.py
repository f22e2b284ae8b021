"""Measurement and motion models. The names here are all that is needed to write one; see docs/writing-a-factor.md."""

from factors.core.declaration import (
    Choice,
    Column,
    ImuBias,
    Pose,
    Pose2,
    Rotation,
    Rotation2,
    Scalar,
    Unknown,
    Vector2,
    Vector3,
    factor,
    vector,
)
from factors.core.geometry import Array, pose_jacobian, position_of, rotate, rotation_of, skew, unrotate
from factors.core.units import Quantity

__all__ = [
    "Array",
    "Choice",
    "Column",
    "ImuBias",
    "Pose",
    "Pose2",
    "Quantity",
    "Rotation",
    "Rotation2",
    "Scalar",
    "Unknown",
    "Vector2",
    "Vector3",
    "factor",
    "pose_jacobian",
    "position_of",
    "rotate",
    "rotation_of",
    "skew",
    "unrotate",
    "vector",
]

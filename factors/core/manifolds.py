"""The kinds of variable: how each is stored in an array, perturbed, and exchanged with GTSAM.

Each is a Lie group, in GTSAM's conventions: a perturbation acts on the right, x ∘ exp(δ).
"""

from dataclasses import dataclass
from typing import ClassVar

import gtsam
import numpy as np

from factors.core.geometry import (
    Array,
    about_up,
    exp,
    log,
    poses,
    position_of,
    right_jacobian,
    rotate,
    rotation_of,
    skew,
    unrotate,
    wrap,
)


@dataclass(frozen=True)
class Manifold:
    """A vector of `dimension` numbers; the base of the other kinds."""

    dimension: int
    gtsam_name: ClassVar[str] = "Vector"  # as in the names of GTSAM's classes and methods for this type

    def __str__(self) -> str:
        return f"vector({self.dimension})"

    def origin(self, count: int) -> Array:
        """`count` zeros or identities."""
        return np.zeros((count, self.dimension))

    def retract(self, values: Array, delta: Array) -> Array:
        """Move each value by its row of `delta`, exactly as GTSAM does."""
        return values + delta

    def exp(self, tangent: Array) -> Array:
        return self.retract(self.origin(len(tangent)), tangent)

    def log(self, values: Array) -> Array:
        return values

    def compose(self, first: Array, second: Array) -> Array:
        return first + second

    def inverse(self, values: Array) -> Array:
        return -values

    def between(self, first: Array, second: Array) -> Array:
        return self.compose(self.inverse(first), second)

    def adjoint(self, values: Array) -> Array:
        """Ad, such that x ∘ exp(δ) is exp(Ad δ) ∘ x."""
        return np.eye(self.dimension)

    def log_jacobian(self, tangent: Array) -> Array:
        """The inverse right Jacobian: how log(x) moves when x is perturbed, at x = exp(tangent)."""
        return np.eye(self.dimension)

    def straightened(self, delta: Array) -> Array:
        """A step that equals `delta` to first order, and follows the linear model further."""
        return delta

    def covariance_in_world(self, values: Array, covariance: Array) -> Array:
        """Turn covariances from GTSAM's tangent space into world axes."""
        return covariance

    def takes(self, given: "Manifold") -> bool:
        """Whether a variable of that kind can be an argument of this one."""
        return given == self or {given, self} == {SCALAR, NUMBER}

    def to_gtsam(self, value: Array) -> object:
        return value

    def insert(self, values: gtsam.Values, key: int, value: Array) -> None:
        values.insert(key, self.to_gtsam(value))

    def read(self, values: gtsam.Values, key: int) -> Array:
        return values.atVector(key)

    def pin(self, key: int, value: Array) -> gtsam.NonlinearFactor:
        """A hard constraint that keeps the variable at `value`."""
        prior = getattr(gtsam, f"PriorFactor{self.gtsam_name}")
        return prior(key, self.to_gtsam(value), gtsam.noiseModel.Constrained.All(self.dimension))


@dataclass(frozen=True)
class Several(Manifold):
    """As a family's argument: `count` vector variables of one block, such as a spline's nodes, laid side by side."""

    count: int

    @classmethod
    def of(cls, member: Manifold, count: int) -> "Several":
        return cls(member.dimension * count, count)

    @property
    def member(self) -> Manifold:
        return Manifold(self.dimension // self.count)

    def __str__(self) -> str:
        return f"{self.count} x {self.member}"


class _Number(Manifold):
    """A scalar that GTSAM holds as a `double`, as its own factors expect, and not as a vector of one."""

    gtsam_name = "Double"

    def __str__(self) -> str:
        return "scalar"

    def to_gtsam(self, value: Array) -> object:
        return float(value[0])

    def read(self, values: gtsam.Values, key: int) -> Array:
        return np.array([values.atDouble(key)])


@dataclass(frozen=True)
class Angles(Manifold):
    """A vector whose first `count` numbers are angles."""

    count: int

    def log(self, values: Array) -> Array:
        return np.hstack([wrap(values[:, : self.count]), values[:, self.count :]])


class _Rotation2(Manifold):
    gtsam_name = "Rot2"

    def __str__(self) -> str:
        return "rotation2"

    def retract(self, values: Array, delta: Array) -> Array:
        return wrap(values + delta)

    def log(self, values: Array) -> Array:
        return wrap(values)

    def to_gtsam(self, value: Array) -> object:
        return gtsam.Rot2(float(value[0]))

    def read(self, values: gtsam.Values, key: int) -> Array:
        return np.array([values.atRot2(key).theta()])


class _Rotation(Manifold):
    gtsam_name = "Rot3"

    def __str__(self) -> str:
        return "rotation"

    def origin(self, count: int) -> Array:
        return np.tile(np.eye(3), (count, 1, 1))

    def retract(self, values: Array, delta: Array) -> Array:
        return values @ exp(delta)

    def log(self, values: Array) -> Array:
        return log(values)

    def compose(self, first: Array, second: Array) -> Array:
        return first @ second

    def inverse(self, values: Array) -> Array:
        return values.mT

    def adjoint(self, values: Array) -> Array:
        return values

    def log_jacobian(self, tangent: Array) -> Array:
        return _inverse_right_jacobian(skew(tangent), np.linalg.norm(tangent, axis=1))

    def covariance_in_world(self, values: Array, covariance: Array) -> Array:
        return values @ covariance @ values.mT

    def to_gtsam(self, value: Array) -> object:
        return gtsam.Rot3(value)

    def read(self, values: gtsam.Values, key: int) -> Array:
        return values.atRot3(key).matrix()


class Rigid(Manifold):
    """Poses in a `space` of two or three dimensions. `turn` and `shift` are the two parts of the tangent."""

    space: int
    turn: slice
    shift: slice
    attitudes: Manifold

    def attitude(self, values: Array) -> Array:
        """As a variable of the kind `attitudes` holds it."""
        raise NotImplementedError

    def rotation(self, values: Array) -> Array:
        """As matrices."""
        raise NotImplementedError

    def position(self, values: Array) -> Array:
        raise NotImplementedError

    def joined(self, attitude: Array, position: Array) -> Array:
        raise NotImplementedError

    def swept(self, points: Array) -> Array:
        """How points move when they are turned about the origin: (points, space, dimension of a turn)."""
        raise NotImplementedError

    def transform(self, values: Array, points: Array) -> Array:
        """Points from the poses' own axes into the world's."""
        return rotate(self.rotation(values), points) + self.position(values)

    def inverse(self, values: Array) -> Array:
        back = -unrotate(self.rotation(values), self.position(values))
        return self.joined(self.attitudes.inverse(self.attitude(values)), back)

    def adjoint(self, values: Array) -> Array:
        adjoint = np.zeros((len(values), self.dimension, self.dimension))
        adjoint[:, self.turn, self.turn] = turned = self.attitudes.adjoint(self.attitude(values))
        adjoint[:, self.shift, self.shift] = self.rotation(values)
        adjoint[:, self.shift, self.turn] = -self.swept(self.position(values)) @ turned
        return adjoint

    def covariance_in_world(self, values: Array, covariance: Array) -> Array:
        world_from_body = np.zeros_like(covariance)
        world_from_body[:, self.turn, self.turn] = self.attitudes.adjoint(self.attitude(values))
        world_from_body[:, self.shift, self.shift] = self.rotation(values)
        return world_from_body @ covariance @ world_from_body.mT


class _Pose2(Rigid):
    space, turn, shift, attitudes = 2, slice(2, 3), slice(0, 2), _Rotation2(1)

    gtsam_name = "Pose2"

    def __str__(self) -> str:
        return "pose2"

    def attitude(self, values: Array) -> Array:
        return values[:, 2:]

    def rotation(self, values: Array) -> Array:
        return about_up(values[:, 2])[:, :2, :2]

    def position(self, values: Array) -> Array:
        return values[:, :2]

    def joined(self, attitude: Array, position: Array) -> Array:
        return np.hstack([position, wrap(attitude)])

    def swept(self, points: Array) -> Array:
        return (points[:, ::-1] * [-1, 1])[:, :, None]

    def retract(self, values: Array, delta: Array) -> Array:
        return self.compose(values, _planar(_complex(delta) * _chord(delta[:, 2]), delta[:, 2]))

    def log(self, values: Array) -> Array:
        yaw = wrap(values[:, 2])
        return _planar(_complex(values) / _chord(yaw), yaw)

    def compose(self, first: Array, second: Array) -> Array:
        position = _complex(first) + np.exp(1j * first[:, 2]) * _complex(second)
        return _planar(position, wrap(first[:, 2] + second[:, 2]))

    def log_jacobian(self, tangent: Array) -> Array:
        bracket = np.zeros((len(tangent), 3, 3))
        bracket[:, 0, 1], bracket[:, 1, 0] = -tangent[:, 2], tangent[:, 2]
        bracket[:, :2, 2:] = -self.swept(tangent[:, :2])
        return _inverse_right_jacobian(bracket, np.abs(tangent[:, 2]))

    def straightened(self, delta: Array) -> Array:
        # See the spatial pose. A turn of a whole circle has no chord, and no linear model holds so far.
        return _planar(_complex(delta) / _chord(np.clip(delta[:, 2], -np.pi, np.pi)), delta[:, 2])

    def to_gtsam(self, value: Array) -> object:
        return gtsam.Pose2(*value.tolist())

    def read(self, values: gtsam.Values, key: int) -> Array:
        pose = values.atPose2(key)
        return np.array([pose.x(), pose.y(), pose.theta()])


def _complex(rows: Array) -> Array:
    return rows[:, 0] + 1j * rows[:, 1]


def _planar(position: Array, yaw: Array) -> Array:
    return np.column_stack([position.real, position.imag, yaw])


def _chord(turn: Array) -> Array:
    """Where an arc of length one ends, as a complex number."""
    return np.sinc(turn / (2 * np.pi)) * np.exp(0.5j * turn)


class _Pose(Rigid):
    space, turn, shift, attitudes = 3, slice(0, 3), slice(3, 6), _Rotation(3)

    gtsam_name = "Pose3"

    def __str__(self) -> str:
        return "pose"

    def origin(self, count: int) -> Array:
        return np.tile(np.eye(4), (count, 1, 1))

    def attitude(self, values: Array) -> Array:
        return rotation_of(values)

    def rotation(self, values: Array) -> Array:
        return rotation_of(values)

    def position(self, values: Array) -> Array:
        return position_of(values)

    def joined(self, attitude: Array, position: Array) -> Array:
        return poses(attitude, position)

    def swept(self, points: Array) -> Array:
        return -skew(points)

    def retract(self, values: Array, delta: Array) -> Array:
        turn, shift = delta[:, :3], delta[:, 3:]
        return values @ poses(exp(turn), unrotate(right_jacobian(turn), shift))

    def log(self, values: Array) -> Array:
        turn = log(rotation_of(values))
        return np.hstack([turn, unrotate(self.attitudes.log_jacobian(turn), position_of(values))])

    def compose(self, first: Array, second: Array) -> Array:
        return first @ second

    def log_jacobian(self, tangent: Array) -> Array:
        bracket = np.zeros((len(tangent), 6, 6))
        bracket[:, :3, :3] = bracket[:, 3:, 3:] = skew(tangent[:, :3])
        bracket[:, 3:, :3] = skew(tangent[:, 3:])
        return _inverse_right_jacobian(bracket, np.linalg.norm(tangent[:, :3], axis=1))

    def straightened(self, delta: Array) -> Array:
        # GTSAM moves a pose along a screw, so a shift of metres is bent by any turn. That tears neighbouring keyframes
        # apart by far more than the IMU allows, and long steps fail.
        turn, shift = delta[:, :3], delta[:, 3:]
        half = np.clip(np.linalg.norm(turn, axis=1, keepdims=True) / 2, 1e-3, 3.0)
        cross = skew(turn)
        swept = rotate(cross, shift)  # what follows is the inverse of the left Jacobian, times the shift
        return np.hstack([turn, shift - swept / 2 + (1 - half / np.tan(half)) / (4 * half**2) * rotate(cross, swept)])

    def to_gtsam(self, value: Array) -> object:
        return gtsam.Pose3(gtsam.Rot3(rotation_of(value)), position_of(value))

    def read(self, values: gtsam.Values, key: int) -> Array:
        return values.atPose3(key).matrix()


def _inverse_right_jacobian(bracket: Array, angle: Array) -> Array:
    """ad / (1 − exp(−ad)) of the Lie bracket's matrices. Their eigenvalues are 0 and ±i·angle, so the series closes."""
    small = angle < 0.05  # where the coefficients' terms cancel, and their limits serve
    half = np.where(small, 1.0, angle / 2)
    value, slope = half / np.tan(half) - 1, (half / np.tan(half) - (half / np.sin(half)) ** 2) / 2
    second = np.where(small, 1 / 12, (slope - 2 * value) / (2 * half) ** 2)[:, None, None]
    fourth = np.where(small, -1 / 720, (slope - value) / (2 * half) ** 4)[:, None, None]
    square = bracket @ bracket
    return np.eye(bracket.shape[1]) + bracket / 2 + second * square + fourth * (square @ square)


class _ImuBias(Manifold):
    gtsam_name = "ConstantBias"

    def __str__(self) -> str:
        return "IMU bias"

    def to_gtsam(self, value: Array) -> object:
        return gtsam.imuBias.ConstantBias(value[:3], value[3:])

    def insert(self, values: gtsam.Values, key: int, value: Array) -> None:
        values.insert(key, constant_bias=self.to_gtsam(value))  # the name spares it from trying 43 other overloads

    def read(self, values: gtsam.Values, key: int) -> Array:
        return values.atConstantBias(key).vector()


SCALAR = Manifold(1)
NUMBER: Manifold = _Number(1)
VECTOR2 = Manifold(2)
VECTOR3 = Manifold(3)
ROTATION2: Manifold = _Pose2.attitudes  # the yaw
ROTATION: Manifold = _Pose.attitudes  # 3 x 3 matrices
POSE2: Rigid = _Pose2(3)  # x, y, yaw; the tangent is shift in body axes, then turn
POSE: Rigid = _Pose(6)  # 4 x 4 matrices, world_from_body; the tangent is turn, then shift, in body axes
IMU_BIAS: Manifold = _ImuBias(6)  # accelerometer, then gyroscope

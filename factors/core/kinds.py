"""The kinds of variable that a scenario can name, and the columns by which tables state and receive them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from factors.core.geometry import Array, poses, position_of, rotation_of
from factors.core.manifolds import IMU_BIAS, NUMBER, POSE, POSE2, ROTATION, ROTATION2, VECTOR2, VECTOR3, Manifold

KindName = Literal["scalar", "vector", "point2", "point3", "rotation2", "rotation3", "pose2", "pose3", "imu-bias"]


class Axis(NamedTuple):
    """One number of a variable or a residual. Without a `unit`, any will do, and is turned into SI."""

    name: str
    unit: str | None


XYZ = tuple(Axis(name, "m") for name in "xyz")
EULER = tuple(Axis(name, "rad") for name in ("roll", "pitch", "yaw"))
QUATERNION = tuple(Axis(name, "") for name in ("qx", "qy", "qz", "qw"))


@dataclass(frozen=True)
class Kind:
    """`axes` are in the order that users write them. A `placed` kind has a place or a direction in the world."""

    name: str
    manifold: Manifold
    axes: Sequence[Axis]
    placed: bool = True

    @property
    def tangent_order(self) -> list[int]:
        """For each number of GTSAM's tangent, its place among the axes; and the other way round."""
        return [3, 4, 5, 0, 1, 2] if self.manifold == POSE else list(range(len(self.axes)))

    @property
    def columns(self) -> Sequence[Axis]:
        """Those of its tables: the axes, with a quaternion in place of three angles."""
        return (*self.axes[:-3], *QUATERNION) if self.manifold in (POSE, ROTATION) else self.axes

    def stated_in(self, has_column: Callable[[str], bool]) -> Sequence[Axis]:
        """The columns by which a table gives such values: with a quaternion, or with angles."""
        return self.columns if has_column("qw") or not has_column("yaw") else self.axes

    def from_rows(self, rows: Array) -> Array:
        """Values from rows of either the `axes` or the `columns`."""
        if self.manifold not in (POSE, ROTATION):
            return rows
        angles = rows[:, len(self.axes) - 3 :]
        rotation = Rotation.from_quat(angles) if angles.shape[1] == 4 else Rotation.from_euler("xyz", angles)
        return poses(rotation.as_matrix(), rows[:, :3]) if self.manifold == POSE else rotation.as_matrix()

    def to_rows(self, values: Array) -> Array:
        """Rows of the `columns`."""
        if self.manifold not in (POSE, ROTATION):
            return values
        quaternion = Rotation.from_matrix(rotation_of(values)).as_quat(canonical=True)
        return np.hstack([position_of(values), quaternion]) if self.manifold == POSE else quaternion


_BIAS_AXES = (*(Axis(f"a{name}", "m/s^2") for name in "xyz"), *(Axis(f"g{name}", "rad/s") for name in "xyz"))
KINDS = {
    kind.name: kind
    for kind in (
        Kind("scalar", NUMBER, [Axis("value", None)], placed=False),
        Kind("point2", VECTOR2, XYZ[:2]),
        Kind("point3", VECTOR3, XYZ),
        Kind("rotation2", ROTATION2, EULER[2:]),
        Kind("rotation3", ROTATION, EULER),
        Kind("pose2", POSE2, (*XYZ[:2], EULER[2])),
        Kind("pose3", POSE, (*XYZ, *EULER)),
        Kind("imu-bias", IMU_BIAS, _BIAS_AXES, placed=False),
    )
}


def vector_kind(size: int) -> Kind:
    names = "xyz"[:size] if size in (2, 3) else [f"value_{place + 1}" for place in range(size)]
    return Kind("vector", Manifold(size), [Axis(name, None) for name in (names if size > 1 else ["value"])], False)


def kind_of(manifold: Manifold) -> Kind:
    """The kind of a variable that no scenario declared. A vector is not taken for a point."""
    if type(manifold) is Manifold and manifold.dimension > 1:
        return vector_kind(manifold.dimension)
    return next(kind for kind in KINDS.values() if kind.manifold.takes(manifold))

"""The steps of which general-purpose measurement models are composed.

Each takes rows of values and returns its own, with a Jacobian for each argument that may be a variable.
"""

from collections.abc import Sequence

import numpy as np

from factors.core.geometry import Array, rotate, unrotate
from factors.core.manifolds import Manifold, Rigid

Result = tuple[Array, Sequence[Array]]

_COINCIDENT = 1e-9  # m: points this close have no direction between them


def _by_pose(kind: Rigid, by_turn: Array | float, by_shift: Array | float, shape: tuple[int, ...]) -> Array:
    jacobian = np.zeros((*shape, kind.dimension))
    jacobian[..., kind.turn], jacobian[..., kind.shift] = by_turn, by_shift
    return jacobian


def position(kind: Rigid, pose: Array) -> Result:
    return kind.position(pose), [_by_pose(kind, 0, kind.rotation(pose), (len(pose), kind.space))]


def attitude(kind: Rigid, pose: Array) -> Result:
    return kind.attitude(pose), [np.eye(kind.dimension)[kind.turn]]


def joined(kind: Rigid, attitude: Array, position: Array) -> Result:
    """The pose of an attitude and a position."""
    pose, columns = kind.joined(attitude, position), np.eye(kind.dimension)
    return pose, [columns[:, kind.turn], columns[:, kind.shift] @ kind.rotation(pose).mT]


def compose(kind: Manifold, first: Array, second: Array) -> Result:
    return kind.compose(first, second), [kind.adjoint(kind.inverse(second)), np.eye(kind.dimension)]


def between(kind: Manifold, first: Array, second: Array) -> Result:
    relative = kind.between(first, second)
    return relative, [-kind.adjoint(kind.inverse(relative)), np.eye(kind.dimension)]


def vector_in_body(kind: Rigid, pose: Array, vector: Array) -> Result:
    rotation = kind.rotation(pose)
    local = unrotate(rotation, vector)
    return local, [_by_pose(kind, -kind.swept(local), 0, local.shape), rotation.mT]


def point_in_body(kind: Rigid, pose: Array, point: Array) -> Result:
    local, (by_pose, by_point) = vector_in_body(kind, pose, point - kind.position(pose))
    by_pose[..., kind.shift] = -np.eye(kind.space)
    return local, [by_pose, by_point]


def components(chosen: Sequence[int], vector: Array) -> Result:
    return vector[:, chosen], [np.eye(vector.shape[1])[list(chosen)]]


def side_by_side(*vectors: Array) -> Result:
    whole = np.hstack(vectors)
    cuts = np.cumsum([vector.shape[1] for vector in vectors])[:-1]
    return whole, np.split(np.eye(whole.shape[1]), cuts, axis=1)


def length(vector: Array) -> Result:
    size = np.linalg.norm(vector, axis=1, keepdims=True)
    direction = np.where(size > _COINCIDENT, vector / np.maximum(size, _COINCIDENT), np.eye(vector.shape[1])[0])
    return size, [direction[:, None]]


def direction(vector: Array) -> Result:
    """The bearing, anticlockwise from x; and in space the elevation, up from the x-y plane."""
    x, y = vector[:, 0], vector[:, 1]
    level = np.maximum(np.hypot(x, y), _COINCIDENT)
    jacobian = np.zeros((len(vector), vector.shape[1] - 1, vector.shape[1]))
    jacobian[:, 0, 0], jacobian[:, 0, 1] = -y / level**2, x / level**2
    if vector.shape[1] == 2:
        return np.arctan2(y, x)[:, None], [jacobian]
    z = vector[:, 2]
    jacobian[:, 1] = np.column_stack([-x * z / level, -y * z / level, level]) / (level**2 + z**2)[:, None]
    return np.column_stack([np.arctan2(y, x), np.arctan2(z, level)]), [jacobian]


def unit_vector(angles: Array) -> Array:
    """The inverse of `direction`."""
    level = np.column_stack([np.cos(angles[:, 0]), np.sin(angles[:, 0])])
    return level if angles.shape[1] == 1 else np.hstack([level * np.cos(angles[:, 1:]), np.sin(angles[:, 1:])])


def scaled(vector: Array, scale: Array) -> Result:
    return vector * scale, [scale[:, :, None] * np.eye(vector.shape[1]), vector[:, :, None]]


def weighted_sum(*arguments: Array) -> Result:
    """Of the vectors, by the known weights that follow them: (rows, vectors)."""
    *vectors, weights = arguments
    identity = np.eye(vectors[0].shape[1])
    return rotate(np.stack(vectors, axis=2), weights), [weight[:, None, None] * identity for weight in weights.T]


def geodesic(kind: Manifold, before: Array, after: Array, share: Array) -> Result:
    """So much of the way from one value to the other: before ∘ exp(share · log(before⁻¹ ∘ after))."""
    relative = kind.between(before, after)
    whole = kind.log(relative)
    part = kind.exp(share * whole)
    by_after = share[:, :, None] * (np.linalg.inv(kind.log_jacobian(share * whole)) @ kind.log_jacobian(whole))
    by_before = kind.adjoint(kind.inverse(part)) - by_after @ kind.adjoint(kind.inverse(relative))
    return kind.compose(before, part), [by_before, by_after]


def turned_by(kind: Rigid, step: Array, yaw: Array) -> Result:
    """A short step whose turn about z was greater by `yaw`, evenly along the way."""
    half = kind.exp(yaw / 2 * _about_z(kind))
    corrected = kind.compose(kind.compose(half, step), half)
    through = kind.adjoint(kind.inverse(kind.compose(step, half))) + np.eye(kind.dimension)
    return corrected, [kind.adjoint(kind.inverse(half)), through @ _about_z(kind)[:, None] / 2]


def _about_z(kind: Rigid) -> Array:
    return np.eye(kind.dimension)[kind.turn.stop - 1]

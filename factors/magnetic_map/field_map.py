"""A magnetometer's readings against a continuous map of the field.

The map is made of cubic B-splines on a square grid. The horizontal field is the gradient of one spline, a potential, so
it has no curl; the vertical field is a second spline, and the height of the driven surface a third.
"""

from typing import Annotated

import numpy as np

from factors.core.declaration import Column, Columns3, Data, Linearized, Matrices3, Pose, Vector3, factor
from factors.core.geometry import Array, Indices, pose_jacobian, position_of, rotate, rotation_of, skew, unrotate
from factors.core.losses import Loss
from factors.core.manifolds import VECTOR3, Manifold, Several
from factors.core.units import Quantity
from factors.general.priors import around_zero

PATCH = 6  # nodes along each side of the piece of map that a factor carries: it is exact over three cells
IRON = Manifold(12)  # hard iron in µT, then the soft iron's 3 x 3 departure from the identity, by rows
Iron = Annotated[Array, IRON]
DRIFTS = 10  # ways in which a drive's hard iron may change: each a function of time, times a vector
IronDrift = Annotated[Array, Several.of(VECTOR3, DRIFTS)]

# Rows: powers of the position in a cell. Columns: the four nodes that bear on it.
_CUBIC = np.array([[1.0, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6
_DERIVATIVES = [np.polynomial.polynomial.polyder(_CUBIC, order) for order in range(4)]


def spline_weights(within: Array, derivative: int = 0) -> Array:
    """The four nodes' weights at positions in a cell, from 0 to 1; or their derivatives per cell."""
    powers = np.vander(within.ravel(), 4 - derivative, increasing=True)
    return (powers @ _DERIVATIVES[derivative]).reshape(*within.shape, 4)


def _patch_values(patch: Array, cells: Array, orders: list[tuple[int, int]]) -> list[Array]:
    """Derivatives of the splines in patches of shape (rows, PATCH, PATCH, ...), at positions counted in cells."""
    cell: Indices = np.clip(np.floor(cells), 1, PATCH - 3).astype(np.intp)
    nodes = cell[:, :, None] + np.arange(-1, 3)
    local = patch[np.arange(len(patch))[:, None, None], nodes[:, 0, :, None], nodes[:, 1, None, :]]
    weights = [spline_weights(cells - cell, order) for order in range(1 + max(map(max, orders)))]
    return [np.einsum("ni,nij...,nj->n...", weights[east][:, 0], local, weights[north][:, 1]) for east, north in orders]


@factor(loss=Loss(kind="cauchy", scale=2))
def magnetic_field(
    pose: Pose,
    iron: Iron,
    iron_drift: IronDrift,
    reading: Columns3,
    drift: Annotated[Array, Data(DRIFTS)],
    turn: Matrices3,
    offset: Columns3,
    patch: Annotated[Array, Data(PATCH, PATCH, 2)],
    corner: Annotated[Array, Data(2)],
    spacing: Column,
    mean_field: Columns3,
    map_sigma: Column,
    sigma: Annotated[float, Quantity("uT", "Misfit of a reading: parked cars, and the phone's height.")] = 1.5,
) -> Linearized:
    """A reading equals the map's field B at the phone, seen through the phone's hard iron b and soft iron S.

        r = ((I + S) (R ΔR)ᵀ B(p + R offset) + b + drift(t) − m) / √(σ² + σ_map²)

    The reading's offset and ΔR from its keyframe come from the dead reckoning. There is one factor per metre.
    """
    rotation, size = rotation_of(pose), spacing[:, None]
    cells = ((position_of(pose) + rotate(rotation, offset))[:, :2] - corner) / size
    orders = [(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)]  # of the derivatives east and north
    value, east, north, east2, both, north2 = _patch_values(patch, cells, orders)  # each (factors, splines)
    field = mean_field + np.column_stack([east[:, 0], north[:, 0], value[:, 1]])
    slopes = [east2[:, 0], both[:, 0], both[:, 0], north2[:, 0], east[:, 1], north[:, 1]]
    by_point = np.column_stack(slopes).reshape(-1, 3, 2) / size[:, :, None] @ rotation[:, :2]  # (factors, 3, 3)

    gain = 1 / np.hypot(sigma, map_sigma)[:, None, None]
    in_keyframe = unrotate(rotation, field)
    in_sensor, soft = unrotate(turn, in_keyframe), np.eye(3) + iron[:, 3:].reshape(-1, 3, 3)
    by_keyframe = gain * soft @ turn.mT
    by_position = by_keyframe @ rotation.mT @ by_point
    by_soft = np.einsum("ij,nk->nijk", np.eye(3), in_sensor).reshape(-1, 3, 9)
    bias = iron[:, :3] + unrotate(iron_drift.reshape(-1, DRIFTS, 3), drift)
    return gain[:, 0] * (rotate(soft, in_sensor) + bias - reading), [
        pose_jacobian(by_keyframe @ skew(in_keyframe) - by_position @ skew(offset), by_position),
        gain * np.concatenate([np.broadcast_to(np.eye(3), rotation.shape), by_soft], axis=2),
        gain * np.einsum("ij,nk->nikj", np.eye(3), drift).reshape(len(drift), 3, -1),
    ]


@factor(loss=Loss(kind="cauchy", scale=2))
def map_height(
    pose: Pose,
    offset: Columns3,
    height: Column,
    anchor: Annotated[Array, Data(2)],
    slope: Annotated[Array, Data(2)],
    sigma: Annotated[float, Quantity("m", "Departure from the mapped height, with its persistence.")] = 0.3,
) -> Linearized:
    """The phone is at the height at which the map's drives passed, taken as a plane around each point."""
    normal, rotation = np.column_stack([-slope, np.ones(len(slope))]) / sigma, rotation_of(pose)
    point = position_of(pose) + rotate(rotation, offset) - np.column_stack([anchor, height])
    by_position = normal[:, None] @ rotation
    return np.sum(normal * point, axis=1), [pose_jacobian(-by_position @ skew(offset), by_position)]


@factor
def iron(
    iron: Iron,
    hard: Annotated[float, Quantity("uT", "Expected hard iron, per axis.")] = 300.0,
    soft: Annotated[float, Quantity("", "Expected size of each element of the soft iron.")] = 0.03,
    misalignment: Annotated[float, Quantity("rad", "Expected turn of its axes from the gyroscope's.")] = 0.01,
) -> Linearized:
    """The magnetometer's distortion, the vehicle's own included, is bounded. Switched off, it stays as it was.

    Soft iron proper is symmetric. The rest of S turns the compass, and phones are built to finer limits than that.
    """
    transposed = np.eye(9)[np.arange(9).reshape(3, 3).T.ravel()]
    gain = np.eye(12) / hard
    gain[3:, 3:] = (np.eye(9) + transposed) / (2 * soft) + (np.eye(9) - transposed) / (2 * misalignment)
    return iron @ gain, [gain]


@factor(loss=Loss(kind="huber", scale=1))
def iron_drift(
    iron_drift: Vector3, sigma: Annotated[float, Quantity("uT", "Usual size of each way of changing.")] = 0.3
) -> Linearized:
    """A drive's hard iron may wander, follow the motor's power, and change when the phone is put back.

    Most do none of this, and a few much, hence the loss. One that gave up altogether would let drives along the
    same route take the building's own long waves for their drift. Switched off, the hard iron is constant.
    """
    return around_zero(iron_drift, sigma)

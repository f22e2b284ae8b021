"""The field map as part of a site's graph: its nodes are variables, beside the drives that measure it."""

from math import radians
from typing import Annotated

import numpy as np

from factors.core.declaration import Column, Columns3, Data, Linearized, Matrices3, Vector3, factor
from factors.core.geometry import Array, about_up, rotate, skew, unrotate
from factors.core.losses import Loss
from factors.core.manifolds import Manifold, Several
from factors.core.units import Quantity
from factors.general.priors import around_zero
from factors.magnetic_map.field_map import DRIFTS, Iron, IronDrift, spline_weights
from factors.magnetic_map.site import MODES, Lane, Placement, Shape

NODE = Manifold(2)  # the coefficients of the horizontal potential and of the vertical field, in µT
Square = Annotated[Array, Several.of(NODE, 16)]  # 4 x 4 nodes, by rows that run north
DIFFERENCES = [(east, order - east) for order in range(4) for east in range(order + 1)]

_ABOUT_UP = skew(np.array([0.0, 0.0, 1.0]))


@factor(loss=Loss(kind="cauchy", scale=2))
def site_magnetic_field(
    placement: Placement,
    shape: Shape,
    lane: Lane,
    iron: Iron,
    iron_drift: IronDrift,
    mean_field: Vector3,
    field: Square,
    reading: Columns3,
    rotation: Matrices3,
    point: Columns3,
    modes: Annotated[Array, Data(5, MODES)],
    drift: Annotated[Array, Data(DRIFTS)],
    corner: Annotated[Array, Data(2)],
    spacing: Column,
    rise: Columns3,
    discount: Column,
    sigma: Annotated[float, Quantity("uT", "Least misfit of a reading: parked cars, and the phone's height.")] = 0.6,
) -> Linearized:
    """Magnetic consistency: every drive reads the one field of the site, a mean B̄ and splines B(p), once per metre.

        r = (B̄ + B(p) + h ∂B/∂z − R (m − b − drift(t) − S RᵀB̄)) / (σ · discount)

    The position p and the attitude R follow from the drive's placement and shape; b and S are its hard and soft iron.
    The phone's height h above the usual one shows because the field has no curl and no divergence, so that its change
    with height follows from the splines' slopes. A stretch that fits worse than σ is discounted by as much, and all
    readings are for `options.field.persistence`.

    Soft iron acts on the mean alone. On B(p) it would change little, but all drives' gains could then grow together to
    flatter the splines' prior.
    """
    count, turn, gain = len(point), about_up(placement[:, 0]), 1 / (sigma * discount[:, None, None])
    change = (modes @ shape[:, :, None])[:, :, 0]  # a turn, and a shift on the plan
    plan = rotate(turn[:, :2, :2], point[:, :2] + change[:, 3:])
    value, slope, by_field = _splines(field, (plan + placement[:, 1:3] - corner) / spacing[:, None])
    by_point = gain * slope / spacing[:, None, None]  # (factors, 3, 2)

    # The modes are linear, and so is this tilt. Soft iron sees the mean without it: the difference is of second order.
    tilted, untilted = turn @ (np.eye(3) + skew(change[:, :3])), turn @ rotation
    soft, mean_in_sensor = iron[:, 3:].reshape(count, 3, 3), unrotate(untilted, mean_field)
    bias = iron[:, :3] + unrotate(iron_drift.reshape(count, DRIFTS, 3), drift) + rotate(soft, mean_in_sensor)
    in_drive = rotate(rotation, reading - bias)
    seen, by_bias = rotate(tilted, in_drive), gain * tilted @ rotation
    by_soft_mean = by_bias @ soft @ untilted.mT

    by_placement = np.zeros((count, 3, 4))
    by_placement[:, :, 0] = rotate(by_point, plan[:, ::-1] * [-1, 1]) - gain[:, 0] * seen @ _ABOUT_UP.T
    by_placement[:, :, 0] -= rotate(by_soft_mean, mean_field @ _ABOUT_UP.T)
    by_placement[:, :, 1:3] = by_point
    return gain[:, 0] * (mean_field + value + lane[:, 1:] * rise - seen), [
        by_placement,
        np.concatenate([gain * turn @ skew(in_drive), by_point @ turn[:, :2, :2]], axis=2) @ modes,
        gain * rise[:, :, None] * [0, 1],
        np.concatenate([by_bias, (by_bias[..., None] * mean_in_sensor[:, None, None]).reshape(count, 3, 9)], axis=2),
        (by_bias[:, :, None] * drift[:, None, :, None]).reshape(count, 3, -1),
        gain * np.eye(3) + by_soft_mean,
        gain * by_field,
    ]


def _splines(nodes: Array, within: Array) -> tuple[Array, Array, Array]:
    """B, its slope per cell (factors, 3, 2) and its Jacobian by the nodes.

    A reading keeps to its cell's cubic, which beyond the cell is right to third order.
    """
    count, weights = len(nodes), np.stack([spline_weights(within, order) for order in range(3)], axis=2)
    east, north = weights[:, 0], weights[:, 1]  # (factors, order of derivative, node)
    potential, vertical = (east @ nodes.reshape(count, 4, 4, 2)[..., part] @ north.mT for part in range(2))
    value = np.column_stack([potential[:, 1, 0], potential[:, 0, 1], vertical[:, 0, 0]])
    slope = [potential[:, 2, 0], potential[:, 1, 1], potential[:, 1, 1], potential[:, 0, 2]]
    by_nodes = np.zeros((count, 3, 4, 4, 2))
    for axis, (by_east, by_north, part) in enumerate([(1, 0, 0), (0, 1, 0), (0, 0, 1)]):
        by_nodes[:, axis, :, :, part] = east[:, by_east, :, None] * north[:, by_north, None, :]
    slopes = np.column_stack([*slope, vertical[:, 1, 0], vertical[:, 0, 1]])
    return value, slopes.reshape(count, 3, 2), by_nodes.reshape(count, 3, -1)


def difference_stencils() -> Array:
    """The finite differences of `DIFFERENCES`, so many steps east and north, on a square of 4 x 4 nodes."""
    along = [np.pad(np.diff(np.eye(steps + 1), steps)[:, 0], (0, 3 - steps)) for steps in range(4)]
    return np.array([np.outer(along[east], along[north]).ravel() for east, north in DIFFERENCES])


@factor(loss=Loss(kind="cauchy", scale=0.4))
def field_prior(field: Square, gain: Annotated[Array, Data(len(DIFFERENCES), 2)]) -> Linearized:
    """The field is smooth: the nodes' differences of order 0 to 3 are small, in proportions that give both splines a
    Matérn spectrum with the size and the reach of `options.field`.

    Beside a column or a parked car the field is far rougher than elsewhere. Without the loss, such spots push the
    drives around to be smoothed. Its scale is small because few of a node's differences are free of its neighbours'.
    """
    stencils = np.kron(difference_stencils(), np.eye(2))
    gain = gain.reshape(len(field), -1)
    return gain * (field @ stencils.T), [gain[:, :, None] * stencils]


@factor
def trust_region(
    placement: Placement,
    guess: Annotated[Array, Data(4)],
    angle: Annotated[float, Quantity("rad", "Turn that costs one sigma.")] = radians(0.4),
    distance: Annotated[float, Quantity("m", "Shift that costs one sigma.")] = 3.0,
) -> Linearized:
    """A drive stays near where it lay when the graph was built, since its readings are tied to the nodes there.

    Switched off, a drive that shares little road can creep away from the others, so that the splines fit each alone.
    """
    return around_zero(placement - guess, np.array([angle, distance, distance, distance]))


@factor
def earth_field(
    mean_field: Vector3,
    vertical: Column,
    sigma: Annotated[float, Quantity("uT", "How far a building's mean is from the Earth's field.")] = 1.0,
) -> Linearized:
    """Where the place is known, the mean vertical field is the World Magnetic Model's.

    Level drives cannot tell that component from their own bias.
    """
    return (mean_field[:, 2] - vertical) / sigma, [np.array([[0, 0, 1 / sigma]])]

"""Drives on a site: each is placed by a turn and a shift, and may deform as far as its dead reckoning allows.

A `placement` is yaw, east, north and up. A `shape` holds the amplitudes of the drive's modes: the directions in which
its own graph of IMU and vehicle constraints is least certain, scaled to one sigma. A point p of the drive lies at

    Rz(yaw) (p + modes · shape) + shift
"""

from math import radians
from typing import Annotated

import numpy as np

from factors.core.declaration import (
    Column,
    Columns3,
    Data,
    Linearized,
    Matrices3,
    MeasuredRotation,
    Pose,
    Vector3,
    factor,
)
from factors.core.geometry import Array, about_up, position_of, rotate, rotation_of
from factors.core.losses import Loss
from factors.core.manifolds import Manifold
from factors.core.units import Quantity
from factors.general.priors import around_zero, rotation_error

MODES = 64
PLACEMENT, SHAPE = Manifold(4), Manifold(MODES)
Placement = Annotated[Array, PLACEMENT]
Shape = Annotated[Array, SHAPE]
LANE = Manifold(2)  # how far a phone keeps to the left of the road's middle, and above the usual height
Lane = Annotated[Array, LANE]
Modes = Annotated[Array, Data(3, MODES)]

_UP = np.array([0.0, 0.0, 1.0])


def transform(placement: Array, point: Array) -> tuple[Array, Array]:
    """Points of drives in the site's frame, and their Jacobians by the placement."""
    turned = rotate(about_up(placement[:, 0]), point)
    by_shift = np.broadcast_to(np.eye(3), (len(turned), 3, 3))
    return turned + placement[:, 1:], np.concatenate([np.cross(_UP, turned)[:, :, None], by_shift], axis=2)


def compose(outer: Array, inner: Array) -> Array:
    """The placement that does `inner`, then `outer`."""
    return np.array([outer[0] + inner[0], *(about_up(outer[0]) @ inner[1:] + outer[1:])])


def inverse(placement: Array) -> Array:
    return -np.array([placement[0], *(about_up(-placement[0]) @ placement[1:])])


def deform(placement: Array, shape: Array, point: Array, modes: Array) -> tuple[Array, Array, Array]:
    """As `transform`, for drives that also deform; with the Jacobians by the shape too."""
    return *transform(placement, point + rotate(modes, shape)), about_up(placement[:, 0]) @ modes


@factor
def origin(pose: Pose, rotation: MeasuredRotation, position: Columns3) -> Linearized:
    """Without fixes, a drive's first position and heading only define its frame, and are held."""
    gain = 100.0  # to a centimetre, and half a degree
    error, by_turn = rotation_error(rotation_of(pose), rotation)
    jacobian = np.zeros((len(pose), 4, 6))
    jacobian[:, :1, :3], jacobian[:, 1:, 3:] = rotation[:, 2:] @ by_turn, rotation_of(pose)
    return gain * np.hstack([rotate(rotation[:, 2:], error), position_of(pose) - position]), [gain * jacobian]


@factor
def drive_shape(shape: Shape) -> Linearized:
    """A drive keeps the shape that its IMU and vehicle constraints gave it: their cost, with all else marginalised."""
    return around_zero(shape, 1.0)


@factor
def drive_placement(
    placement: Placement,
    guess: Annotated[Array, Data(4)],
    angle: Annotated[float, Quantity("rad", "Error of the heading so far.")] = radians(30),
    distance: Annotated[float, Quantity("m", "Error of the position so far.")] = 30.0,
) -> Linearized:
    """A drive stays near where the stage before put it. Together these hold the site's frame."""
    return around_zero(placement - guess, np.array([angle, distance, distance, distance]))


@factor
def heading_bound(
    placement: Placement,
    bound: Annotated[float, Quantity("rad", "How far a drive may turn from its magnetic heading.")] = radians(20),
    softness: Annotated[float, Quantity("rad", "Excess that costs one sigma.")] = radians(0.2),
) -> Linearized:
    """A drive's heading stays within a bound of the compass's: the inequality of the car-park paper's equation 12.

    r = (yaw − clip(yaw, ±bound)) / softness
    """
    excess, jacobian = placement[:, 0] - np.clip(placement[:, 0], -bound, bound), np.zeros((len(placement), 1, 4))
    jacobian[:, 0, 0] = (excess != 0) / softness
    return excess / softness, [jacobian]


@factor(loss=Loss(kind="cauchy", scale=1, anneal_from=5))
def rigid_match(
    placement: Placement,
    other_placement: Placement,
    point: Columns3,
    other_point: Columns3,
    spread: Columns3,
    sigma: Annotated[
        float, Quantity("m", "Horizontal distance between matched points, beyond the drives' drift.")
    ] = 1.5,
    vertical: Annotated[float, Quantity("m", "The same in height.")] = 0.5,
) -> Linearized:
    """Matched points of two rigid drives coincide: the car-park paper's equations 12 to 15.

    r = (Rz(yaw) p + shift − Rz(yaw') p' − shift') / √(σ² + drift²)
    """
    gain = 1 / np.hypot([sigma, sigma, vertical], spread)[:, :, None]
    (here, by_placement), (there, by_other) = transform(placement, point), transform(other_placement, other_point)
    return gain[:, :, 0] * (here - there), [gain * by_placement, -gain * by_other]


@factor(loss=Loss(kind="cauchy", scale=3))
def site_field(
    placement: Placement,
    magnetometer_bias: Vector3,
    mean_field: Vector3,
    reading: Columns3,
    rotation: Matrices3,
    sigma: Annotated[float, Quantity("uT", "Local departure from the mean field.")] = 7.0,
) -> Linearized:
    """All drives see one mean field, which turns them to one north: equation 9, with each drive's own path held.

    r = (Rz(yaw) R (m − b) − mean field) / σ
    """
    to_site = about_up(placement[:, 0]) @ rotation
    field, by_placement = rotate(to_site, reading - magnetometer_bias), np.zeros((len(reading), 3, 4))
    by_placement[:, :, 0] = np.cross(_UP, field)
    return (field - mean_field) / sigma, [by_placement / sigma, -to_site / sigma, -np.eye(3) / sigma]


@factor
def field_north(
    mean_field: Vector3, sigma: Annotated[float, Quantity("uT", "How closely the east component is held.")] = 0.01
) -> Linearized:
    """The mean field has no east component, which makes the map's y axis magnetic north: the paper's equation 2."""
    return mean_field[:, 0] / sigma, [np.array([[1 / sigma, 0, 0]])]


@factor(loss=Loss(kind="cauchy", scale=2, anneal_from=30))
def entrance_fix(placement: Placement, point: Columns3, position: Columns3, sigma: Columns3) -> Linearized:
    """A satellite fix near the entrance ties the whole map to the globe.

    r = (Rz(yaw) p + shift − fix) / σ
    """
    here, jacobian = transform(placement, point)
    return (here - position) / sigma, [jacobian / sigma[:, :, None]]


@factor
def map_north(
    placement: Placement,
    declination: Column,
    sigma: Annotated[float, Quantity("rad", "How far a building turns the mean field.")] = radians(5),
) -> Linearized:
    """The map's north is magnetic north, unless the fixes show otherwise."""
    return (placement[:, 0] + declination) / sigma, [np.array([[1 / sigma, 0, 0, 0]])]

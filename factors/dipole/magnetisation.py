"""A vehicle's magnetisation and extent. Its axes are forward, left and up.

`ground` has magnetic east, magnetic north and up as its columns, all relative to the ground; a heading is the angle
from that east to forward. Both vectors below are without units, so that one prior serves a bicycle and a ship.
"""

from typing import Annotated

import numpy as np

from factors.core.declaration import Column, Data, Linearized, MeasuredRotation, Vector3, factor
from factors.core.geometry import Array, rotate
from factors.core.losses import Loss
from factors.core.manifolds import Manifold
from factors.core.units import Quantity
from factors.general.priors import around_zero

# Where the parts of an extended body lie, in half-lengths and half-widths.
PARTS = np.array([[along, across, 0.0] for along in (-1, 0, 1) for across in (-1, 1)])

BODY = Manifold(7)
"""In units of the track's `size`: the permanent moment forward and left; the vertical moment, whose permanent and
induced shares level driving cannot part; the moment induced along and across the body when that axis points to magnetic
north; and a moment fixed towards magnetic east. Then the lever from the rear axle, in the network's length scale."""
EXTENT = Manifold(2 + PARTS.size)
"""The logarithms of half-length and half-width over their usual values, then each part's own permanent moment."""
LEVER = 6
_TIE_SIGMA = 1e-3  # of `dipole_magnetisation`, which is a definition
_ASPECT = np.array([1.0, 0.35])  # the usual half-length and half-width, over `reach`

Body = Annotated[Array, BODY]
Extent = Annotated[Array, EXTENT]
Heading = Vector3  # the angle, its rate, and the curvature that the wheels are steered to


def up_cross(vector: Array) -> Array:
    """Up × vector: the rate of a vector that turns about up."""
    return np.stack([-vector[..., 1], vector[..., 0], np.zeros_like(vector[..., 0])], axis=-1)


def body_axes(ground: Array, angle: Array) -> Array:
    """`world_from_body`."""
    cos, sin = np.cos(angle)[..., None], np.sin(angle)[..., None]
    east, north, up = np.moveaxis(ground, -1, 0)
    forward = cos * east + sin * north
    return np.stack([forward, cos * north - sin * east, np.broadcast_to(up, forward.shape)], axis=-1)


def moment_basis(angle: Array) -> tuple[Array, Array]:
    """The matrix from a body vector to the moment in body axes, and its derivative by the heading."""
    cos, sin = np.cos(angle), np.sin(angle)
    basis, rate = np.zeros((2, *angle.shape, 3, BODY.dimension))
    basis[..., :3] = np.eye(3)
    basis[..., 0, 3], basis[..., 1, 4], basis[..., 0, 5], basis[..., 1, 5] = sin, cos, cos, -sin
    rate[..., 0, 3], rate[..., 1, 4], rate[..., 0, 5], rate[..., 1, 5] = cos, -sin, -sin, -cos
    return basis, rate


def parts(extent: Array, reach: Array) -> tuple[Array, Array]:
    """Per row, where the parts lie, and their departures from an even share of the moment, which sum to zero."""
    if not reach.any():
        return np.zeros((len(reach), 1, 3)), np.zeros((len(reach), 1, 3))
    halves = np.pad(reach[:, None] * _ASPECT * np.exp(extent[:, :2]), ((0, 0), (0, 1)))
    own = extent[:, 2:].reshape(-1, *PARTS.shape)
    return PARTS * halves[:, None], own - own.mean(axis=1, keepdims=True)


@factor
def dipole_body(
    body: Body,
    turning: Column,
    moment: Annotated[
        float, Quantity("", "Each part of the moment, as a share of the first guess of the whole.")
    ] = 1.0,
    lever: Annotated[float, Quantity("", "From the rear axle to the centre, in sensor spacings.")] = 0.15,
) -> Linearized:
    """A vehicle has a permanent moment that turns with it, and an induced one that follows the Earth's field.

    Where the readings show nothing that turns, the moment is fixed in the world. Switched off, every target is a point
    whose moment may wander.
    """
    root = np.tile(np.diag([1 / moment] * LEVER + [1 / lever]), (len(body), 1, 1))
    root[:, 3:5, 3:5] = np.array([[1, -1], [1, 1]]) / (np.sqrt(2) * moment)
    root[:, [0, 1, 3]] /= turning[:, None, None]
    return rotate(root, body), [root]


@factor
def dipole_extent(
    extent: Extent,
    proportions: Annotated[float, Quantity("", "Spread of the logarithms of length and width.")] = 0.4,
    unevenness: Annotated[float, Quantity("", "Each part's own permanent moment, as a share of the whole.")] = 0.06,
) -> Linearized:
    """A vehicle is six dipoles, in two rows of three, where that fits clearly better than one. Off, it is one."""
    return around_zero(extent, np.array([proportions] * 2 + [unevenness] * PARTS.size))


@factor(loss=Loss(kind="huber", scale=2))
def dipole_axle(
    body: Body,
    reach: Column,
    ahead: Annotated[float, Quantity("", "From the rear axle to the centre, in usual half-lengths.", -2, 2)] = 0.7,
    sigma: Annotated[float, Quantity("", "Spread of that distance among vehicles, in the same unit.")] = 0.3,
) -> Linearized:
    """An extended vehicle steers with its front wheels, so its centre is about half a wheelbase ahead of its rear axle.

    The usual half-length is a quarter of the cube root of the moment in A·m². Set `ahead: 0` for tracked vehicles.
    """
    jacobian = np.eye(BODY.dimension)[LEVER] / (sigma * reach[:, None])
    return (body[:, LEVER] / reach - ahead) / sigma, [jacobian[:, None]]


@factor
def dipole_magnetisation(
    moment: Vector3,
    heading: Heading,
    body: Body,
    angle: Column,
    usual: Annotated[Array, Data(BODY.dimension)],
    ground: MeasuredRotation,
    size: Column,
) -> Linearized:
    """A vehicle's moment in world axes follows from its heading and its body. This gives the moment a covariance.

    It is linear about the heading and the body that the last solve began with: so tight a curve would slow the solver.
    """
    axes, (basis, rate), by_heading = body_axes(ground, angle), moment_basis(angle), np.zeros((len(body), 3, 3))
    by_heading[:, :, 0] = rotate(axes, up_cross(rotate(basis, usual)) + rotate(rate, usual))
    expected = rotate(axes @ basis, body) + by_heading[:, :, 0] * (heading[:, :1] - angle[:, None])
    jacobians = [np.eye(3) / size[:, None, None], -by_heading, -axes @ basis]
    return (moment / size[:, None] - expected) / _TIE_SIGMA, [jacobian / _TIE_SIGMA for jacobian in jacobians]

"""Loop closures. Each pass is tied to a place, not to the other passes, so the graph stays sparse.

A closure is sharp along the road and loose across it. Those two directions must turn with the drive: were they fixed in
the world, turning the site would move each error into its loose direction, and lower the cost.
"""

from typing import Annotated

import numpy as np

from factors.core.declaration import Column, Columns3, Linearized, Matrices3, Pose, Vector3, factor
from factors.core.geometry import Array, pose_jacobian, position_of, rotate, rotation_of, skew
from factors.core.losses import Loss
from factors.core.units import Quantity
from factors.general.priors import around_zero
from factors.magnetic_map.site import Lane, Modes, Placement, Shape, deform
from factors.navigation.magnetic_heading import world_field

Along = Annotated[float, Quantity("m", "Error of the alignment point along the road.")]
Across = Annotated[
    float, Quantity("m", "Spread of the passes across the road; doubled against the first pass's direction.")
]
Vertical = Annotated[float, Quantity("m", "Spread of the phones' heights.")]


def _in_road_axes(gap: Array, chord: Array, length: Array, sigma: Array) -> tuple[Array, Array, Array]:
    """A gap along the chord, across it and up, in sigmas; with the Jacobians by the gap and by the chord.

    In the plane this is the complex ratio `length` · gap / chord, which no turn or scaling of both can change.
    """
    road = chord[:, :2] @ [1, 1j]
    ratio = (gap[:, :2] @ [1, 1j]) * length / road

    def product_matrix(number: Array) -> Array:
        matrix = np.zeros((len(number), 3, 3))
        matrix[:, 0, 0], matrix[:, 1, 0] = number.real, number.imag
        matrix[:, 1, 1], matrix[:, 0, 1] = number.real, -number.imag
        return matrix

    by_gap = product_matrix(length / road)
    by_gap[:, 2, 2] = 1
    error = np.column_stack([ratio.real, ratio.imag, gap[:, 2]])
    return error / sigma, by_gap / sigma[:, :, None], product_matrix(-ratio / road) / sigma[:, :, None]


def _sigmas(opposed: Array, along: float, across: float, vertical: float) -> Array:
    return np.array([along, across, vertical]) * (1 + opposed[:, None] * [0, 1, 0])


@factor(loss=Loss(kind="cauchy", scale=2, anneal_from=16))
def loop_closure(
    pose: Pose,
    place: Vector3,
    offset: Columns3,
    direction: Columns3,
    opposed: Column,
    along: Along = 0.3,
    across: Across = 0.7,
    vertical: Vertical = 0.12,
) -> Linearized:
    """A pass's alignment point, fixed in its keyframe's axes, lies at the place: the paper's equations 20 and 21.

    r = (p + R offset − place) / σ,   along the road, across it and up

    The road's direction is fixed in the keyframe's axes too.
    """
    rotation = rotation_of(pose)
    gap, sigma = position_of(pose) + rotate(rotation, offset) - place, _sigmas(opposed, along, across, vertical)
    error, by_gap, by_road = _in_road_axes(gap, rotate(rotation, direction), np.ones(len(gap)), sigma)
    by_rotation = -by_gap @ rotation @ skew(offset) - by_road @ rotation @ skew(direction)
    return error, [pose_jacobian(by_rotation, by_gap @ rotation), -by_gap]


@factor(loss=Loss(kind="cauchy", scale=2, anneal_from=16))
def place_closure(
    placement: Placement,
    shape: Shape,
    lane: Lane,
    place: Vector3,
    point: Columns3,
    modes: Modes,
    chord: Columns3,
    chord_modes: Modes,
    opposed: Column,
    along: Along = 0.3,
    across: Across = 0.7,
    vertical: Vertical = 0.12,
) -> Linearized:
    """`loop_closure` for a drive that is reduced to its placement and its shape.

    r = (Rz(yaw) (p + modes · shape) + shift − lane − place) / σ,   along the road, across it and up

    The drive's own chord through the place gives the axes and the unit of length, so that neither turning the site nor
    shrinking it lowers the cost.
    """
    here, by_placement, by_shape = deform(placement, shape, point, modes)
    turn_only = np.array([1.0, 0, 0, 0])
    road, road_by_placement, road_by_shape = deform(placement * turn_only, shape, chord, chord_modes)
    length, sigma = np.linalg.norm(chord[:, :2], axis=1), _sigmas(opposed, along, across, vertical)
    error, by_gap, by_road = _in_road_axes(here - place, road, length, sigma)
    by_lane = -np.eye(3, 2, -1) / sigma[:, :, None]
    return error + rotate(by_lane, lane), [
        by_gap @ by_placement + by_road @ road_by_placement * turn_only,
        by_gap @ by_shape + by_road @ road_by_shape,
        by_lane,
        -by_gap,
    ]


@factor
def lane(
    lane: Lane,
    sigma: Annotated[float, Quantity("m", "Expected distance from the road's middle.")] = 0.8,
    height: Annotated[float, Quantity("m", "Expected distance from the usual height of a phone.")] = 0.15,
) -> Linearized:
    """Each phone keeps to one side of the road and to one height, by its driver's habit and its place in the car.

    Switched off, closures pull oncoming drives onto one line, and bend or turn them to get there.
    """
    return around_zero(lane, np.array([sigma, height]))


@factor(loss=Loss(kind="cauchy", scale=2))
def magnetic_consistency(
    pose: Pose,
    magnetometer_bias: Vector3,
    place_field: Vector3,
    reading: Columns3,
    turn: Matrices3,
    sigma: Annotated[float, Quantity("uT", "Spread of the field between passes through a place.")] = 2.0,
) -> Linearized:
    """All passes see the same field at a place, which ties their headings and biases: the paper's equation 22.

    r = (R ΔR (m − b) − the place's field) / σ
    """
    field, by_pose, by_bias = world_field(pose, magnetometer_bias, reading, turn)
    return (field - place_field) / sigma, [by_pose / sigma, by_bias / sigma, -np.eye(3) / sigma]

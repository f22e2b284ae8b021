"""What ties a site to a frame outside it: the street's fixes, or positions that the user knows."""

from math import radians
from typing import Annotated

import numpy as np

from factors.core.declaration import Columns3, Data, Linearized, Scalar, factor
from factors.core.geometry import Array, about_up, rotate, wrap
from factors.core.losses import Loss
from factors.core.units import Quantity
from factors.general.priors import around_zero
from factors.magnetic_map.site import Modes, Placement, Shape, deform, transform


@factor(loss=Loss(kind="cauchy", scale=2))
def street_tie(
    placement: Placement,
    by_fixes: Annotated[Array, Data(4)],
    gate: Columns3,
    angle: Annotated[float, Quantity("rad", "Error of the heading that the street's fixes gave.")] = radians(0.5),
    distance: Annotated[float, Quantity("m", "Error of the position that they gave; doubled in height.")] = 3.0,
) -> Linearized:
    """A drive that came from the street, or left by it, lies at the gate as its fixes placed it.

    The sigmas are for what the drive's own graph does not know of, such as reflections near the building.
    """
    here, by_placement = transform(placement, gate)
    error = np.column_stack([wrap(placement[:, 0] - by_fixes[:, 0]), here - transform(by_fixes, gate)[0]])
    jacobian = np.concatenate([np.broadcast_to(np.eye(1, 4), (len(gate), 1, 4)), by_placement], axis=1)
    sigma = np.array([angle, distance, distance, 2 * distance])
    return error / sigma, [jacobian / sigma[:, None]]


@factor(loss=Loss(kind="cauchy", scale=3, anneal_from=30))
def known_position(
    placement: Placement,
    shape: Shape,
    survey_lever: Scalar,
    point: Columns3,
    modes: Modes,
    forward: Columns3,
    position: Columns3,
    sigma: Columns3,
) -> Linearized:
    """At a stated time a drive is at a known position: a row of `inputs.known`.

    r = (Rz(yaw) (p + modes · shape + lever · forward) + shift − position) / σ
    """
    here, by_placement, by_shape = deform(placement, shape, point + survey_lever * forward, modes)
    by_lever, gain = rotate(about_up(placement[:, 0]), forward)[:, :, None], 1 / sigma[:, :, None]
    return (here - position) / sigma, [gain * by_placement, gain * by_shape, gain * by_lever]


@factor
def survey_lever(
    survey_lever: Scalar, sigma: Annotated[float, Quantity("m", "Expected distance along the vehicle.")] = 2.0
) -> Linearized:
    """The known positions are those of a point some way ahead of the phone or behind it, such as a surveying antenna.

    Switched off, they are the phone's.
    """
    return around_zero(survey_lever, sigma)

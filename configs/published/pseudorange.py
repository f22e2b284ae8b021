"""The factor of potsdamer.yaml."""

import numpy as np

from lodegraph import Column, Pose, Scalar, factor, position_of

SITE_SPEED = 7.292e-5 * 3.891e6 / 299792458  # Berlin's speed around the Earth's axis, over that of light


@factor
def pseudorange(
    pose: Pose, clock: Scalar, system: Scalar, measured: Column, variance: Column, x: Column, y: Column, z: Column
) -> np.ndarray:
    """The distance to a satellite at x, y, z, plus the receiver's clock and its system's offset, in metres."""
    distance = np.linalg.norm(position_of(pose) - np.column_stack([x, y, z]), axis=1)
    sagnac = -SITE_SPEED * x  # the receiver moves east while the signal travels
    return (distance + sagnac + clock[:, 0] + system[:, 0] - measured) / np.sqrt(variance)

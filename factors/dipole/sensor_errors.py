"""What ground sensors read when nothing is near: their own offsets, and the drift of the Earth's field."""

from typing import Annotated

import numpy as np

from factors.core.declaration import Column, Linearized, Scalar, factor
from factors.core.geometry import Array
from factors.core.units import Quantity
from factors.general.priors import around_zero


def random_walk(value: Array, later: Array, sigma: Array) -> Linearized:
    """The residual and Jacobians of a random walk's step, with one sigma per factor."""
    jacobian = np.eye(value.shape[1]) / sigma[:, None, None]
    return (later - value) / sigma[:, None], [-jacobian, jacobian]


@factor(loss="huber")
def dipole_background(offset: Scalar, drift: Scalar, reading: Column, precision: Column) -> Linearized:
    """A reference sensor, or one far from any target, reads its offset and the drift. A factor is a stretch's mean."""
    jacobian = precision[:, None, None]
    return (offset + drift - reading[:, None]) * precision[:, None], [jacobian, jacobian]


@factor
def dipole_offset(
    offset: Scalar,
    expected: Column,
    sigma: Annotated[float, Quantity("nT", "Error of the first guess of an offset.")] = 100.0,
) -> Linearized:
    """Each channel has an offset. Switch this off for calibrated sensors: even a target that never moves then shows."""
    return around_zero(offset - expected[:, None], sigma)


@factor
def dipole_offset_walk(
    offset: Scalar,
    next_offset: Scalar,
    dt: Column,
    sigma: Annotated[float, Quantity("nT/sqrt(s)", "Random walk of each offset.")] = 0.03,
) -> Linearized:
    """Offsets wander slowly. Switched off, they are constant."""
    return random_walk(offset, next_offset, sigma * np.sqrt(dt))


@factor(loss="huber")
def dipole_drift(
    drift: Scalar,
    next_drift: Scalar,
    dt: Column,
    sigma: Annotated[float, Quantity("nT/sqrt(s)", "Random walk of the Earth's field.")] = 0.5,
) -> Linearized:
    """The Earth's field drifts, alike at all sensors. Switched off, it is constant."""
    return random_walk(drift, next_drift, sigma * np.sqrt(dt))


@factor
def dipole_gain(
    gain: Scalar, sigma: Annotated[float, Quantity("", "Each sensor's relative gain error.")] = 0.01
) -> Linearized:
    """Each sensor's gain is near one. Switched off, it is one."""
    return around_zero(gain, sigma)

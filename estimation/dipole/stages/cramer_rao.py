"""The Cramér-Rao lower bound of a layout: cov ≥ (JᵀJ)⁻¹, for the whitened readings' Jacobian by position and moment."""

import numpy as np

from estimation.dipole.records import SensorNetwork
from factors.core.geometry import Array
from factors.dipole.field import field, gradient


def position_bound(network: SensorNetwork, noise: Array, places: Array, moment: Array, plane: Array) -> Array:
    """At each place, the least RMS error of an unbiased fix from one epoch: with the moment unknown, and known.

    The fix lies in the `plane` (3 x 2). `noise` is each channel's; infinite if it is dead.
    """
    arms = (network.position[network.sensor_of] - places[:, None])[:, network.sensing]
    direction = (network.sensitivity / noise[:, None])[network.sensing]
    jacobian = np.concatenate([gradient(arms, moment, direction) @ plane, field(arms, direction)], axis=2)
    scale = np.linalg.norm(jacobian, axis=1, keepdims=True) + 1e-300
    information = (jacobian / scale).mT @ (jacobian / scale) + 1e-13 * np.eye(5)  # (places, 5, 5), equilibrated
    variances = [np.einsum("nii->ni", np.linalg.inv(information[:, :size, :size]))[:, :2] for size in (5, 2)]
    return np.sqrt((variances / scale[:, 0, :2] ** 2).sum(axis=2))

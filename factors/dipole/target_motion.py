"""How any target moves and how its moment changes.

Sigmas have no units. They count in the network's sensor spacing L, the track's usual speed V and the time τ = L / V,
so the same values serve millimetres and kilometres. The data `unit` is what a sigma of one stands for.
"""

from typing import Annotated

import numpy as np

from factors.core.declaration import Choice, Column, Columns3, Linearized, Matrices3, Scalar, Vector3, factor
from factors.core.geometry import Array, rotate
from factors.core.units import Quantity
from factors.dipole.sensor_errors import random_walk

MODES = ("steady", "turning", "accelerating", "both")
_FREE_AXES = np.array([[False, False], [False, True], [True, False], [True, True]])  # per mode: along, across


@factor(loss="huber")
def dipole_motion(
    position: Vector3,
    velocity: Vector3,
    acceleration: Vector3,
    next_position: Vector3,
    next_velocity: Vector3,
    next_acceleration: Vector3,
    dt: Column,
    unit: Column,
    sigma: Annotated[float, Quantity("", "Change of the acceleration over τ, in V²/L.")] = 4.0,
) -> Linearized:
    """Position, velocity and acceleration follow from white jerk, in three dimensions."""
    one, zero = np.ones_like(dt), np.zeros_like(dt)
    # Under white jerk these three combinations are independent.
    rows = [
        np.sqrt(720 / dt**5) * np.array([-one, -dt / 2, -(dt**2) / 12, one, -dt / 2, dt**2 / 12]),
        np.sqrt(12 / dt**3) * np.array([zero, -one, -dt / 2, zero, one, -dt / 2]),
        np.sqrt(1 / dt) * np.array([zero, zero, -one, zero, zero, one]),
    ]
    weights = np.array(rows) / (sigma * unit)
    knots = np.array([0 * position, velocity, acceleration, next_position - position, next_velocity, next_acceleration])
    jacobians = np.einsum("rkn,ij->knrij", weights, np.eye(3)).reshape(6, -1, 9, 3)
    return np.einsum("rkn,kni->nri", weights, knots).reshape(-1, 9), list(jacobians)


@factor
def dipole_bounds(
    position: Vector3,
    velocity: Vector3,
    acceleration: Vector3,
    guess: Columns3,
    root: Matrices3,
    speed: Column,
    length: Column,
) -> Linearized:
    """The target is near its first guess, at no absurd speed. This settles what nothing else does, far from sensors."""
    jacobians = np.zeros((3, len(guess), 9, 3))
    jacobians[0, :, :3] = root
    jacobians[1, :, 3:6] = np.eye(3) / (10 * speed)[:, None, None]
    jacobians[2, :, 6:] = np.eye(3) / (10 * speed**2 / length)[:, None, None]
    return rotate(jacobians, np.array([position - guess, velocity, acceleration])).sum(axis=0), list(jacobians)


@factor
def dipole_moment_walk(
    moment: Vector3,
    next_moment: Vector3,
    unit: Column,
    sigma: Annotated[float, Quantity("", "Change of the moment over τ, as a share of its size.")] = 0.25,
) -> Linearized:
    """The moment of a target that is no vehicle changes gradually."""
    return random_walk(moment, next_moment, sigma * unit)


@factor(loss="cauchy")
def dipole_magnet(
    moment: Vector3,
    strength: Scalar,
    size: Column,
    sigma: Annotated[float, Quantity("", "Change of the magnitude, as a share of it.")] = 0.005,
) -> Linearized:
    """A target that is no vehicle, and whose moment's magnitude hardly varies, is a magnet of one strength."""
    norm, precision = np.linalg.norm(moment, axis=1, keepdims=True), 1 / (sigma * size[:, None])
    return (norm - strength) * precision, [(moment / norm * precision)[:, None], -precision[:, None]]


@factor
def dipole_mode(
    mode: Choice,
    along: Column,
    across: Column,
    calm: Annotated[float, Quantity("", "An acceleration that the mode rules out, in V²/L.")] = 0.08,
    lively: Annotated[float, Quantity("", "An acceleration that the mode allows, in V²/L.")] = 1.0,
) -> Array:
    """At each keyframe the target keeps its velocity, turns, changes speed, or does both of the latter."""
    sigma = mode_sigmas(calm, lively)[mode]
    return (0.5 * (np.stack([along, across], axis=-1) / sigma) ** 2 + np.log(sigma)).sum(axis=-1)


@factor
def dipole_mode_switch(
    mode: Choice,
    next_mode: Choice,
    elapsed: Column,
    dwell: Annotated[float, Quantity("", "How long a mode usually lasts, in τ.")] = 3.0,
) -> Array:
    """Modes persist: a Markov chain. Switched off, each keyframe's mode is chosen by itself."""
    forgotten = -np.expm1(-elapsed / dwell)
    return -np.log((mode == next_mode) * (1 - forgotten) + forgotten / len(_FREE_AXES))


@factor(loss="huber")
def dipole_manoeuvre(acceleration: Vector3, root: Matrices3) -> Linearized:
    """The acceleration is as small as the likely modes say, along the path and across it. Off, modes are only read."""
    return rotate(root, acceleration), [root]


def mode_sigmas(calm: float, lively: float) -> Array:
    """Per mode, the sigmas of the acceleration along and across the path."""
    return np.where(_FREE_AXES, lively, calm)

"""A path through time, as methods return it and references state it."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation, Slerp

from estimation.numerics.columns import Columns
from factors.core.geometry import Array, Indices, Mask, position_of
from factors.navigation import hermite


@dataclass(frozen=True)
class Trajectory(Columns):
    """Everything is in world axes. `rotation` is `world_from_body`; `covariance` is the position's."""

    t: Array
    position: Array
    velocity: Array | None = None
    rotation: Array | None = None
    covariance: Array | None = None


def interpolate(at: Array, t: Array, values: Array) -> Array:
    """Linear interpolation of rows of any shape; the ends are held."""
    columns = [np.interp(at, t, column) for column in values.reshape(len(t), -1).T]
    return np.stack(columns, axis=-1).reshape(len(at), *values.shape[1:])


def interpolate_rotations(at: Array, t: Array, rotation: Array) -> Array:
    return Slerp(t, Rotation.from_matrix(rotation))(np.clip(at, t[0], t[-1])).as_matrix()


def interval_of(at: Array, t: Array) -> Indices:
    """The interval of `t` that holds each time; the first or the last for times outside."""
    return np.clip(np.searchsorted(t, at, side="right") - 1, 0, len(t) - 2)


def positions_between(t: Array, pose: Array, velocity: Array, at: Array) -> tuple[Array, Array]:
    """Positions and velocities at any times; beyond the keyframes, the path goes straight on."""
    inside, position = np.clip(at, t[0], t[-1]), position_of(pose)
    interval = interval_of(inside, t)
    knots = np.stack([position[interval], velocity[interval], position[interval + 1], velocity[interval + 1]], axis=1)
    elapsed, dt = inside - t[interval], np.diff(t)[interval]
    where, speed = (hermite.blend(hermite.weights(elapsed, dt, order), knots) for order in (0, 1))
    return where + speed * (at - inside)[:, None], speed


def regular_times(first: float, last: float, rate: float) -> Array:
    """Multiples of the period that cover a span."""
    return np.arange(np.floor(first * rate), np.ceil(last * rate) + 1) / rate


def runs(mask: Mask) -> Indices:
    """The start and the stop of each run of true values, one run per row."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)

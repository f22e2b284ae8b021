"""A dead-reckoned drive, with its magnetometer's readings and the modes of its covariance."""

from dataclasses import dataclass, replace

import numpy as np

from estimation.geodesy import Origin
from estimation.numerics.columns import Columns
from estimation.trajectory import Trajectory, interpolate, interval_of, positions_between, regular_times
from factors.core.geometry import Array, Indices, Mask, about_up, exp, poses, position_of, rotate, rotation_of
from factors.magnetic_map.site import compose, inverse

RATE = 5.0  # Hz


@dataclass(frozen=True)
class FieldReadings(Columns):
    """The magnetometer at about 10 Hz, in its own axes. `turn` takes those to the axes of the `keyframe` before."""

    t: Array
    field: Array
    keyframe: Indices
    turn: Array


@dataclass(frozen=True)
class Georeference:
    """What the street's fixes say of a track: `placement` takes it into the east, north and up of `origin`."""

    origin: Origin
    placement: Array


@dataclass(frozen=True)
class VisitTrack:
    """One visit to a building, with some of the street beside it. `pose`, `velocity`, `modes` and `forward` have a row
    per keyframe.

    The modes, of shape (keyframes, 6, MODES), are turns then shifts in world axes. `iron` is the
    magnetometer's hard iron, then its soft iron by rows. `forward` is the vehicle's axis in the sensor's.

    `inside` is when the visit starts and ends; there are `readings` only then. At the `remounts` the phone was put back
    in another way, so that the vehicle's share of the hard iron changed.
    """

    name: str
    t: Array
    pose: Array
    velocity: Array
    modes: Array
    forward: Array
    readings: FieldReadings
    iron: Array
    inside: tuple[float, float]
    remounts: tuple[float, ...] = ()
    georeference: Georeference | None = None

    def positions(self, at: Array) -> Array:
        """Those of `path`, by the same cubic Hermite splines, in a third of the time."""
        before, position, velocity = interval_of(at, self.t), position_of(self.pose), self.velocity
        inside, dt = np.clip(at, self.t[0], self.t[-1])[:, None], np.diff(self.t)[before, None]
        share, first, last = (inside - self.t[before, None]) / dt, velocity[before] * dt, velocity[before + 1] * dt
        chord, beyond = position[before + 1] - position[before], (at[:, None] - inside) / dt
        cubic = first + share * (3 * chord - 2 * first - last + share * (first + last - 2 * chord))
        return position[before] + share * cubic + beyond * np.where(beyond < 0, first, last)

    def path(self) -> Trajectory:
        """The trajectory that is written."""
        at = regular_times(self.t[0], self.t[-1], RATE)
        return Trajectory(at, *positions_between(self.t, self.pose, self.velocity, at))

    def modes_at(self, at: Array) -> Array:
        before = interval_of(at, self.t)
        share = ((at - self.t[before]) / (self.t[before + 1] - self.t[before])).astype(self.modes.dtype)[:, None, None]
        return (1 - share) * self.modes[before] + share * self.modes[before + 1]

    def rotations(self, readings: FieldReadings) -> Array:
        return rotation_of(self.pose)[readings.keyframe] @ readings.turn

    def world_field(self, readings: FieldReadings) -> Array:
        """Readings, calibrated and in world axes."""
        inverse_soft_iron = np.linalg.inv(np.eye(3) + self.iron[3:].reshape(3, 3))
        return rotate(self.rotations(readings), (readings.field - self.iron[:3]) @ inverse_soft_iron.T)

    @property
    def distance(self) -> Array:
        """Driven up to each keyframe."""
        return np.concatenate([[0], np.cumsum(np.linalg.norm(np.diff(position_of(self.pose), axis=0), axis=1))])

    @property
    def indoors(self) -> Mask:
        """Which keyframes are in the building."""
        return (self.t >= self.inside[0]) & (self.t <= self.inside[1])

    @property
    def pitch(self) -> Array:
        return np.arcsin(np.clip(rotate(rotation_of(self.pose), self.forward)[:, 2], -1, 1))

    def spaced(self, step: float) -> FieldReadings:
        """The readings nearest to every `step` metres."""
        driven = np.interp(self.readings.t, self.t, self.distance)
        return self.readings[np.flatnonzero(np.diff(np.floor(driven / step), prepend=-1) > 0)]

    def drift(self, at: Array) -> Array:
        """How far the points may be off, per axis, once the drive as a whole is well placed."""
        shifts = self.modes[:, 3:] - self.modes[self.indoors, 3:].mean(axis=0)
        return interpolate(at, self.t, np.linalg.norm(shifts, axis=2))

    def turned(self, yaw: float) -> "VisitTrack":
        return self.moved(np.array([yaw, 0, 0, 0]))

    def moved(self, placement: Array, shape: Array | None = None) -> "VisitTrack":
        """Deformed by the shape, then turned and shifted. The modes turn along, and keep their meaning."""
        change = np.zeros((len(self.t), 6)) if shape is None else self.modes @ shape
        turn = about_up(placement[0])
        rotation = turn @ exp(change[:, :3]) @ rotation_of(self.pose)
        position = (position_of(self.pose) + change[:, 3:]) @ turn.T + placement[1:]
        velocity = (self.velocity + np.gradient(change[:, 3:], self.t, axis=0)) @ turn.T
        modes = np.kron(np.eye(2), turn).astype(self.modes.dtype) @ self.modes
        tie = self.georeference
        tie = tie and Georeference(tie.origin, compose(tie.placement, inverse(placement)))
        return replace(self, pose=poses(rotation, position), velocity=velocity, modes=modes, georeference=tie)

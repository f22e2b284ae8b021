"""What a vehicle's sensors record: IMU samples, GNSS fixes and other series; and the gravity that they are under."""

from dataclasses import dataclass, replace

import numpy as np

from estimation.geodesy import Origin
from estimation.numerics.columns import Columns
from factors.core.geometry import STANDARD_GRAVITY, Array, Mask, rotate

_INFLATION_CORRELATION_TIME = 30.0  # s
_MIN_BEARING_SPEED = 0.5  # m/s: below this a bearing means nothing, and is often left blank


@dataclass(frozen=True)
class Imu:
    """Samples in the sensor's axes, in time order: specific force, turn rate, and the field in µT (NaN if missed).

    `attitude` is the device's own `world_from_body`, as quaternions x, y, z, w (NaN if missed).
    """

    t: Array
    accel: Array
    gyro: Array
    magnetic: Array | None = None
    attitude: Array | None = None

    def between(self, first: float, last: float) -> "Imu":
        rows = slice(np.searchsorted(self.t, first), np.searchsorted(self.t, last, side="right"))
        magnetic, attitude = (None if column is None else column[rows] for column in (self.magnetic, self.attitude))
        return Imu(self.t[rows], self.accel[rows], self.gyro[rows], magnetic, attitude)


@dataclass(frozen=True)
class Fixes(Columns):
    """Positions in world axes, at rising times. What a fix does not state is NaN; bearing is in radians from north.

    Sigmas and bearings are in each place's own axes: `axes` is `world_from_local`, if the two differ.
    `inflation` is a further sigma, horizontal and vertical, on fixes that are suspected to be worse than they state.
    """

    t: Array
    position: Array
    sigma_h: Array
    sigma_v: Array
    speed: Array
    bearing: Array
    axes: Array | None = None
    inflation: Array | None = None

    @classmethod
    def none(cls) -> "Fixes":
        return cls(np.empty(0), np.empty((0, 3)), *np.empty((4, 0)))

    def with_local_axes(self, gravity: "Gravity") -> "Fixes":
        """With the axes of each place on the Earth, if the world has an origin there."""
        return replace(self, axes=gravity.local_axes(self.position)) if gravity.origin else self

    @property
    def local_axes(self) -> Array:
        return np.broadcast_to(np.eye(3), (len(self), 3, 3)) if self.axes is None else self.axes

    @property
    def inflations(self) -> Array:
        return np.zeros((len(self), 2)) if self.inflation is None else self.inflation

    @property
    def suspect(self) -> Mask:
        """The fixes whose horizontal position has an inflated sigma."""
        return self.inflations[:, 0] > 0

    def shifted(self, seconds: float) -> "Fixes":
        return replace(self, t=self.t + seconds)

    @property
    def velocity(self) -> Array:
        """Along the world's x and y; NaN where a fix has no speed, or moves and has no bearing."""
        direction = np.column_stack([np.sin(self.bearing), np.cos(self.bearing)])
        speed = self.speed[:, None]
        local = speed * np.where(speed < _MIN_BEARING_SPEED, np.nan_to_num(direction), direction)
        return local if self.axes is None else rotate(self.axes[:, :2, :2], local)

    def stated_sigmas(self, assumed: float) -> Array:
        """Sigmas east, north and up; heights are taken as half as good where a fix does not say."""
        horizontal = np.where(np.isnan(self.sigma_h), assumed, self.sigma_h)
        return np.column_stack([horizontal, horizontal, np.where(np.isnan(self.sigma_v), 2 * horizontal, self.sigma_v)])

    def sigmas(self, assumed: float) -> Array:
        """The stated sigmas with the inflation."""
        return np.hypot(self.stated_sigmas(assumed), self.inflation_sigmas)

    @property
    def inflation_sigmas(self) -> Array:
        """The inflation as white noise on three axes. It is widened so that a run of fixes weighs as one does."""
        if self.inflation is None or len(self) < 2:
            return np.zeros((len(self), 3))
        return self.inflation[:, [0, 0, 1]] * np.sqrt(max(_INFLATION_CORRELATION_TIME / np.median(np.diff(self.t)), 1))


@dataclass(frozen=True)
class Series(Columns):
    """One sensor's readings, at rising times."""

    t: Array
    value: Array


@dataclass(frozen=True)
class Gravity:
    """Gravity's strength. With an `origin`, the world is its tangent plane, and down tilts away from it."""

    strength: float = STANDARD_GRAVITY
    origin: Origin | None = None

    def at(self, position: Array) -> Array:
        return -self.strength * (self.origin.up(position) if self.origin else 0 * position + [0, 0, 1])

    def local_axes(self, position: Array) -> Array:
        """`world_from_local` at each position."""
        return self.origin.local_axes(position) if self.origin else np.tile(np.eye(3), (len(position), 1, 1))

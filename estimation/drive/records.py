"""What the drive methods take and give."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from estimation.geodesy import Origin
from estimation.graph import Solution
from estimation.numerics.columns import Columns
from estimation.self_check import Check
from estimation.trajectory import Trajectory
from factors.core.geometry import STANDARD_GRAVITY, Array, Mask, rotate

EARTH_RADIUS = 6.371e6  # m
_DOUBT_LASTS = 30.0  # s
_PARKED = 0.5  # m/s: below this a bearing means nothing, and is often left blank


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

    Sigmas and bearings are in each place's own axes: `axes` is `world_from_local`, if the two differ. `doubt` is a
    further error, horizontal and vertical, of fixes that are believed to be worse than they state.
    """

    t: Array
    position: Array
    sigma_h: Array
    sigma_v: Array
    speed: Array
    bearing: Array
    axes: Array | None = None
    doubt: Array | None = None

    @classmethod
    def none(cls) -> "Fixes":
        return cls(np.empty(0), np.empty((0, 3)), *np.empty((4, 0)))

    def on(self, gravity: "Gravity") -> "Fixes":
        """With the axes of each place on the Earth, if the world has an origin there."""
        return replace(self, axes=gravity.local_axes(self.position)) if gravity.origin else self

    @property
    def local_axes(self) -> Array:
        return np.broadcast_to(np.eye(3), (len(self), 3, 3)) if self.axes is None else self.axes

    @property
    def doubts(self) -> Array:
        return np.zeros((len(self), 2)) if self.doubt is None else self.doubt

    @property
    def doubted(self) -> Mask:
        """The fixes whose horizontal position is in doubt."""
        return self.doubts[:, 0] > 0

    def shifted(self, seconds: float) -> "Fixes":
        return replace(self, t=self.t + seconds)

    @property
    def velocity(self) -> Array:
        """Along the world's x and y; NaN where a fix has no speed, or moves and has no bearing."""
        direction = np.column_stack([np.sin(self.bearing), np.cos(self.bearing)])
        local = self.speed[:, None] * np.where(self.speed[:, None] < _PARKED, np.nan_to_num(direction), direction)
        return local if self.axes is None else rotate(self.axes[:, :2, :2], local)

    def stated_sigmas(self, assumed: float) -> Array:
        """Sigmas east, north and up; heights are taken as half as good where a fix does not say."""
        horizontal = np.where(np.isnan(self.sigma_h), assumed, self.sigma_h)
        return np.column_stack([horizontal, horizontal, np.where(np.isnan(self.sigma_v), 2 * horizontal, self.sigma_v)])

    def sigmas(self, assumed: float) -> Array:
        """The stated sigmas with the doubt."""
        return np.hypot(self.stated_sigmas(assumed), self.doubt_sigmas)

    @property
    def doubt_sigmas(self) -> Array:
        """The doubt as white noise on three axes. It is widened so that a run of fixes weighs as one does."""
        if self.doubt is None or len(self) < 2:
            return np.zeros((len(self), 3))
        return self.doubt[:, [0, 0, 1]] * np.sqrt(max(_DOUBT_LASTS / np.median(np.diff(self.t)), 1))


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


@dataclass(frozen=True)
class Drive:
    """`to_geodetic` turns world positions into lat, lon, alt, if the fixes had those.

    `odometer` is the wheels' speed in m/s, and with it there may be no fixes. `barometer` is the pressure in hPa.
    """

    imu: Imu | None
    fixes: Fixes
    gravity: Gravity
    to_geodetic: Callable[[Array], Array] | None = field(default=None, kw_only=True)
    odometer: Series | None = field(default=None, kw_only=True)
    barometer: Series | None = field(default=None, kw_only=True)


@dataclass(frozen=True)
class Calibrated:
    """An estimated constant in `unit`, with one name and one sigma per component. No sigma: it was not estimated."""

    components: tuple[str, ...]
    unit: str
    value: Array
    sigma: Array | None = None


@dataclass(frozen=True)
class Cells:
    """A track with one point per visit to a geohash cell, and the distance along it."""

    geohash: Array
    t: Array
    position: Array
    distance: Array


@dataclass(frozen=True)
class DriveEstimate:
    """`outliers` are rows of (t, distance from the path); `standstills` and `handled` of (from, to). All times are on
    the fixes' clock. A live method's `trajectory` is what it knew at the time, `lagged` what it knew a lag later.

    `rejected` are rows of (from, to, distance from the path) for whole stretches of fixes.
    """

    trajectory: Trajectory
    calibration: dict[str, Calibrated] = field(default_factory=dict)
    outliers: Array | None = None
    standstills: Array | None = None
    solution: Solution | None = None
    handled: Array | None = None
    cells: Cells | None = None
    lagged: Trajectory | None = None
    rejected: Array | None = None
    checks: Sequence[Check] = ()

"""What the drive methods take and give."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from estimation.dead_reckoning.records import Fixes, Gravity, Imu, Series
from estimation.graph import Solution
from estimation.self_check import Check
from estimation.trajectory import Trajectory
from factors.core.geometry import Array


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
class CalibratedConstant:
    """An estimated constant in `unit`, with one name and one sigma per component. No sigma: it was not estimated."""

    components: tuple[str, ...]
    unit: str
    value: Array
    sigma: Array | None = None


@dataclass(frozen=True)
class GeohashTrack:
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
    calibration: dict[str, CalibratedConstant] = field(default_factory=dict)
    outliers: Array | None = None
    standstills: Array | None = None
    solution: Solution | None = None
    handled: Array | None = None
    cells: GeohashTrack | None = None
    lagged: Trajectory | None = None
    rejected: Array | None = None
    checks: Sequence[Check] = ()

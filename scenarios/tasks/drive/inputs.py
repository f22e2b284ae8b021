"""The inputs of a drive: their keys, and reading them onto one clock and into one frame."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from pydantic import Field, model_validator

from estimation import progress
from estimation.dead_reckoning.records import Fixes, Gravity, Imu, Series
from estimation.drive.records import Drive
from estimation.drive.stages import gnss_screening
from estimation.drive.stages.clock_offset import gross_offset
from estimation.drive.stages.imu_axes import hypothesis_test
from estimation.errors import apart
from estimation.geodesy import Origin
from factors.core.geometry import Array, Mask, rotate
from factors.core.settings import Settings
from factors.core.units import Quantity
from scenarios.errors import InputError
from scenarios.metrics.trajectory import holes
from scenarios.readers.aiding import PRESSURE, SPEED, WHEEL_SPEED, pressure_from, speed_from
from scenarios.readers.logs import Log, in_week_of, read_log
from scenarios.readers.logs.tables import ANY_TIME
from scenarios.readers.table import Column, TableSource, read_table
from scenarios.readers.timing import week_shift
from scenarios.simulators.drive import fix_errors

_CLOCK_SLACK = 0.5  # s: fixes this far outside the IMU log are still used
_MIN_FIXES, _MIN_READINGS = 2, 5


class Outages(Settings):
    """Fixes to withhold, to see how the methods bridge the gaps."""

    length: Annotated[float, Quantity("s", "The length of each outage.")]
    every: Annotated[float, Quantity("s", "Time from one's start to the next's; by default there is one.")] | None = (
        None
    )
    start: Annotated[float, Quantity("s", "Time from the first fix to the first outage.", 0)] = 60.0

    @model_validator(mode="after")
    def _leave_fixes(self) -> "Outages":
        if self.every is not None and self.every <= self.length:
            raise ValueError("`every` must be longer than `length`, or no fix is left")
        return self

    def spans(self, t: Array) -> Array:
        starts = np.arange(t[0] + self.start, t[-1], self.every or np.ptp(t) + 1)
        return np.column_stack([starts, np.minimum(starts + self.length, np.nextafter(t[-1], np.inf))])


class AddedFixNoise(Settings):
    """An error to add to precise fixes, to see what a phone would make of the drive. Heights get twice as much."""

    sigma: Annotated[float, Quantity("m", "The error per horizontal axis.")]
    correlation_time: Annotated[float, Quantity("s", "How long most of it persists.")] = 30.0
    seed: int = Field(default=0, ge=0)
    """The same seed gives the same errors."""

    def added_to(self, fixes: Fixes) -> Fixes:
        """A receiver's speed and bearing would be too good for these fixes, and are left out."""
        error = fix_errors(fixes.t, self.correlation_time, np.random.default_rng(self.seed))
        added, blank = self.sigma * np.array([1, 1, 2]), np.full(len(fixes), np.nan)
        sigmas = np.hypot(fixes.sigmas(0.0), added)
        position = fixes.position + rotate(fixes.local_axes, added * error)
        return Fixes(fixes.t, position, sigmas[:, 0], sigmas[:, 2], blank, blank, fixes.axes)


class GnssSource(TableSource):
    """A table or a log with fixes."""

    outages: Outages | None = None
    """Fixes to withhold."""
    noise: AddedFixNoise | None = None
    """An error to add to the fixes that are kept."""


class DriveInputs(Settings):
    imu: TableSource | None = None
    """t, ax, ay, az, gx, gy, gz; optionally mx, my, mz; qx, qy, qz, qw. Unit groups: accel, gyro, mag. Or any log."""
    gnss: GnssSource | None = None
    """t, then lat, lon, alt or x, y, z; optionally sigma_h, sigma_v, speed, bearing. Or any log."""
    log: GnssSource | None = None
    """An export that holds both. `imu` or `gnss` beside it takes the place of its own."""
    odometer: TableSource | None = None
    """t, speed: the wheels' or the OBD port's, signed or not, of any scale. With it, `gnss` or `imu` may be absent."""
    barometer: TableSource | None = None
    """t, pressure in hPa. A log's own barometer is used without being named."""
    axes: Literal["tested", "as-given"] = "tested"
    """Whether the IMU's signs, the order of its axes and the gyroscope's scale are tested against the drive."""

    @property
    def has_fixes(self) -> bool:
        return self.gnss is not None or self.log is not None

    @model_validator(mode="after")
    def _suffice(self) -> "DriveInputs":
        if not self.has_fixes and not (self.imu and self.odometer):
            raise ValueError(
                "a drive needs fixes; add `gnss`, or a `log` that holds them, or give `imu` and `odometer`"
            )
        if self.gnss and self.log and (self.imu or self.log.outages or self.log.noise):
            cause = "nothing of `log` is used" if self.imu else "`outages` and `noise` belong under it, not under `log`"
            raise ValueError(f"with `gnss`{' and `imu`' if self.imu else ''} given, {cause}; correct that")
        return self


@dataclass(frozen=True)
class DriveLog(Drive):
    """A drive, with what the methods need not know. `outages` are rows of (from, to), withheld or not.

    With `geoid`, the heights are above sea level.
    """

    origin: Origin | None
    outages: Array
    source: Path
    withheld: Fixes
    geoid: bool = False

    @property
    def t(self) -> Array:
        """The times of the IMU, or else of the fixes."""
        return self.fixes.t if self.imu is None else self.imu.t


def read_drive(inputs: DriveInputs) -> DriveLog:
    given, inertial = inputs.gnss or inputs.log, inputs.imu or inputs.log
    log = _read_parts(given, inertial)
    if given is None:
        assert inertial is not None
        drive = DriveLog(log.imu, Fixes.none(), Gravity(), None, np.empty((0, 2)), inertial.path, Fixes.none())
    else:
        drive = _with_fixes(log, given)
    odometer = _read_series(inputs.odometer, SPEED, drive) if inputs.odometer else None
    barometer = _read_series(inputs.barometer, PRESSURE, drive) if inputs.barometer else log.pressure
    imu = drive.imu
    if imu is not None and inputs.axes == "tested":
        imu = hypothesis_test.correct_axes(imu, drive.fixes, odometer)
    return replace(drive, imu=imu, odometer=odometer, barometer=barometer, geoid=log.geoid)


def _with_fixes(log: Log, given: GnssSource) -> DriveLog:
    imu, fixes, origin = log.imu, log.fixes, log.origin
    assert fixes is not None
    source, spans = given.path, given.outages.spans(fixes.t) if given.outages else np.empty((0, 2))
    if given.outages and len(spans) == 0:
        raise InputError(f"the fixes last {np.ptp(fixes.t):.4g} s, and end before `outages.start`; lower it", source)
    gravity = Gravity(origin.gravity, origin) if origin else Gravity()
    fixes = _drop_held_fixes(fixes.with_local_axes(gravity), source)
    fixes = fixes if imu is None else _within_imu_log(fixes, imu, source)
    natural = np.column_stack([fixes.t[:-1], fixes.t[1:]])[holes(fixes.t)]
    kept = fixes[~inside(fixes.t, spans)]
    if len(kept) < _MIN_FIXES:
        raise InputError("the outages leave fewer than two fixes; shorten them", source)
    kept, withheld = given.noise.added_to(kept) if given.noise else kept, fixes[inside(fixes.t, spans)]
    outages = np.vstack([spans, natural])
    to_geodetic = origin.to_geodetic if origin else None
    return DriveLog(imu, kept, gravity, origin, outages, source, withheld, to_geodetic=to_geodetic)


def _read_parts(gnss: TableSource | None, inertial: TableSource | None) -> Log:
    """The IMU of one source and the fixes of the other, which may be the same."""
    sensors = read_log(inertial, "imu") if inertial and inertial is not gnss else None
    if gnss is None:
        assert sensors is not None
        return sensors
    log = read_log(gnss, None if inertial is gnss else "fixes")
    if log.fixes is None:
        remedy = "record its location too, or add `gnss`, or name it as `imu` beside an `odometer`"
        raise InputError(f"the log has fewer than two fixes; {remedy}", gnss.path)
    if inertial and sensors is not None:
        sensors = in_week_of(sensors, log.fixes.t, inertial.path.name)
        log = replace(log, imu=sensors.imu, pressure=sensors.pressure)
    if log.imu is None:
        progress.warn("there is no IMU, so every method works from the fixes alone, with a motion model")
    return log


def _drop_held_fixes(fixes: Fixes, source: Path) -> Fixes:
    if (held := gnss_screening.held_repeats(fixes)).any():
        progress.warn(f"{source.name}: {held.sum()} of {len(fixes)} fixes hold the last position, and are not used")
    return fixes[~held]


def _read_series(source: TableSource, column: Column, drive: DriveLog) -> Series:
    """An odometer's or a barometer's own table."""
    table = read_table(source, [ANY_TIME, replace(column, required=True)])
    if column is SPEED:
        series = speed_from(replace(table, frame=table.frame.rename(columns={SPEED.name: WHEEL_SPEED})))
    else:
        series = pressure_from(table)
    if series is None:
        raise InputError(f"the table has no reading of {column.name}; export it again", source.path)
    series = replace(series, t=series.t + week_shift(series.t, drive.t, source.path.name))
    if np.sum((series.t >= drive.t[0]) & (series.t <= drive.t[-1])) < _MIN_READINGS:
        raise InputError(apart(f"the table of {column.name}", series.t, "the drive", drive.t), source.path)
    return series


def inside(t: Array, spans: Array) -> Mask:
    """Which times fall in a span. The spans may overlap."""
    return np.searchsorted(np.sort(spans[:, 0]), t, "right") > np.searchsorted(np.sort(spans[:, 1]), t, "right")


def _within_imu_log(fixes: Fixes, imu: Imu, source: Path) -> Fixes:
    shared = (fixes.t >= imu.t[0] - _CLOCK_SLACK) & (fixes.t <= imu.t[-1] + _CLOCK_SLACK)
    offset = gross_offset(imu, fixes)
    advice = f"the turns match if {offset} s is added to the IMU's `time_offset`" if offset else None
    if shared.sum() < _MIN_FIXES:
        raise InputError(apart("the fixes", fixes.t, "the IMU log", imu.t) + (f"; {advice}" if advice else ""), source)
    if advice:
        progress.warn(f"the clocks seem to differ, which would spoil the result; {advice}")
    if not shared.all():
        outside = np.sum(~shared)
        progress.warn(f"{source.name}: {outside} of {len(fixes)} fixes lie outside the IMU log, and are not used")
    return fixes[shared]

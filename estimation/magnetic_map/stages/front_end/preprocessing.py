"""Preprocessing: one visit's sensors, made ready for its graph."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import uniform_filter1d

from estimation.dead_reckoning.imu_cleaning import ImuSamples, clean_imu
from estimation.dead_reckoning.preintegration import ImuIntervals, merge_steps, preintegrate
from estimation.dead_reckoning.records import Fixes, Series
from estimation.dead_reckoning.remounting import MountSegments
from estimation.errors import UnusableDataError
from estimation.geodesy import Origin
from estimation.magnetic_map.options import FrontEndOptions
from estimation.magnetic_map.records.track import FieldReadings
from estimation.magnetic_map.stages.front_end.hard_iron_steps import remove_steps
from estimation.magnetic_map.stages.front_end.segmentation import LogSegments, Visit, within
from estimation.magnetic_map.stages.front_end.street_detection import fix_speed
from estimation.magnetic_map.stages.front_end.zupt_detection import brief_stops, rolling_vibration, standstills
from estimation.trajectory import interval_of, runs
from factors.core.geometry import Array, Mask

_READING_PERIOD, _MAX_IMU_STEP = 0.1, 0.055  # s between magnetometer readings, and of merged IMU steps
_MAX_REPEAT = 2.0  # s: no working magnetometer repeats itself this long
_MIN_FIXES, _MIN_BASELINE = 5, 40.0  # count and m: less of a street gives no heading
_MAX_FIX_AGE, _MAX_ZUPT_SPEED = 2.0, 3.0  # s for which a fix's speed holds; m/s above which it rules out a ZUPT


@dataclass(frozen=True)
class PreparedVisit:
    """A visit's sensors, cut at keyframes. `readings` cover the street too, but no handling.

    The car stands in the `quiet` intervals, and may in the `pauses`. `mounts` are the mount segments.
    `fixes` are the street's, in the frame of an `origin` at the gate. `rough_speed` has a row per keyframe, and is NaN
    where nothing gives it. `iron_steps` has rows of (time, µT).
    """

    name: str
    visit: Visit
    intervals: ImuIntervals
    readings: FieldReadings
    quiet: Mask
    pauses: Mask
    mounts: MountSegments
    rough_speed: Array
    iron_steps: Array
    fixes: Fixes | None = None
    origin: Origin | None = None
    earth_field: Array | None = None
    pressure: Series | None = None
    speed: Series | None = None

    @property
    def inside(self) -> Mask:
        """Per interval, whether any of it is in the building."""
        return (self.intervals.t[1:] > self.visit.inside[0]) & (self.intervals.t[:-1] < self.visit.inside[1])

    @property
    def mount(self) -> Array:
        """Per keyframe, the number of its mount segment."""
        return np.append(self.mounts.number, self.mounts.number[-1])


def prepare(segments: LogSegments, visit: Visit, options: FrontEndOptions) -> PreparedVisit:
    recording = segments.recording
    imu, steps = recording.imu.between(*visit.span), np.empty((0, 2))
    if len(imu.t) < 4:
        raise UnusableDataError(f"it has only {len(imu.t)} IMU samples")
    if options.iron_step is not None:
        imu, steps = remove_steps(imu, options.iron_step)
    samples = clean_imu(imu)
    vibration = rolling_vibration(samples)
    intervals = preintegrate(samples, options.keyframe_period, whole=brief_stops(samples, vibration))
    # A slow logger folds the vibration down to where it integrates like white noise.
    aliasing = np.interp(np.median(np.diff(samples.t)), [0.025, 0.1], [1, 3]) ** 2
    intervals = replace(intervals, vibration=aliasing * intervals.vibration)
    t, handled = intervals.t, np.zeros(len(intervals), bool)
    for start, end in visit.handlings:
        handled |= (t[1:] > start) & (t[:-1] < end)

    fixes, origin = _street_fixes(segments, visit)
    speed = np.full(len(t), np.nan)
    if fixes is not None:
        near = within(t, fixes.t[:, None] + [-_MAX_FIX_AGE, _MAX_FIX_AGE])
        speed[near] = np.interp(t[near], fixes.t, fix_speed(fixes))
    quiet, pauses = standstills(intervals, options.standstill_ratio, vibration, ~handled)
    readings = _readings(samples, intervals)
    streams = recording.pressure, recording.speed
    pressure, odometer = (series and series[within(series.t, [visit.span])] for series in streams)
    return PreparedVisit(
        recording.name,
        visit,
        merge_steps(intervals, _MAX_IMU_STEP),
        readings[~handled[readings.keyframe]],
        quiet & ~(speed[1:] > _MAX_ZUPT_SPEED),
        pauses,
        MountSegments.between(handled),
        speed,
        steps,
        fixes,
        origin,
        recording.earth_field,
        pressure or None,
        odometer or None,
    )


def _street_fixes(segments: LogSegments, visit: Visit) -> tuple[Fixes | None, Origin | None]:
    """The fixes beside the visit, on the tangent plane at the one nearest to its start."""
    if segments.fixes is None:
        return None, None
    fixes, own = segments.fixes[within(segments.fixes.t, [visit.span])], segments.recording.origin
    if len(fixes) < _MIN_FIXES or np.linalg.norm(np.ptp(fixes.position[:, :2], axis=0)) < _MIN_BASELINE:
        return None, None
    if own is None:
        return fixes, None
    geodetic = own.to_geodetic(fixes.position)
    origin = Origin.amid(geodetic[np.argsort(np.abs(fixes.t - visit.inside[0]))[:_MIN_FIXES]])
    return replace(fixes, position=origin.to_world(geodetic)), origin


def _readings(samples: ImuSamples, intervals: ImuIntervals) -> FieldReadings:
    if samples.magnetic is None or intervals.sample_delta_rotation is None:
        raise UnusableDataError("the magnetometer is missing or frozen")
    t, working = samples.t, samples.gap == 0
    for first, stop in runs(np.count_nonzero(np.diff(samples.magnetic, axis=0), axis=1) == 0):
        working[first : stop + 1] &= t[stop] - t[first] < _MAX_REPEAT
    if working.mean() < 0.5:
        raise UnusableDataError(f"the magnetometer is frozen for {1 - working.mean():.0%} of the drive")
    stride = max(1, round(_READING_PERIOD / np.median(np.diff(t))))
    rows = np.arange(0, len(t) - 1, stride)
    rows = rows[working[rows]]
    field = uniform_filter1d(samples.magnetic, stride | 1, axis=0)
    return FieldReadings(t[rows], field[rows], interval_of(t[rows], intervals.t), intervals.sample_delta_rotation[rows])

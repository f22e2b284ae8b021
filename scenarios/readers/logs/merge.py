"""Joins a recording's streams into one table of IMU samples and one of fixes, with `t` in seconds."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from estimation import progress
from estimation.dead_reckoning.reported_attitude import continuous_quaternions
from estimation.trajectory import interpolate
from factors.core.geometry import Array
from scenarios.errors import InputError
from scenarios.readers.clocks import SECOND, Nanoseconds, seconds
from scenarios.readers.heights import on_one_datum
from scenarios.readers.imu import ACCEL, FEWEST_SAMPLES, GYRO, MAGNETIC, QUATERNION, SLOWEST_STEP
from scenarios.readers.logs.recording import DeviceLog, changed
from scenarios.readers.positions import NO_POSITIONS, has_position
from scenarios.readers.table import Table

_GAP_STEPS = 3.5  # a stream is not interpolated across more than this many of its usual steps
_FASTER = 1.5  # the gyroscope's times are kept, unless the accelerometer has this many times its samples


def imu_table(recording: DeviceLog, *, required: bool) -> Table | None:
    accel, gyro = recording.having(*ACCEL), recording.having(*GYRO)
    if accel is None or gyro is None:
        missing = "accelerometer with gravity" if accel is None else "gyroscope"
        if required:
            raise InputError(f"this {recording.format} log has no {missing}; record it too", recording.path)
        if accel is not gyro:
            progress.warn(f"{recording.path.name}: the log has no {missing}, so its IMU is not used")
        return None
    if not required and recording.format not in ("table", "EuRoC") and not (_is_dense(accel) and _is_dense(gyro)):
        progress.warn(f"{recording.path.name}: the IMU has too few samples to be used; record it at 10 Hz or more")
        return None
    table = (accel if len(accel) > _FASTER * len(gyro) else gyro).in_time_order()
    t = table.frame["t"].to_numpy()
    for names in (ACCEL, GYRO, MAGNETIC, QUATERNION):
        if names[0] not in table.frame and (other := recording.having(*names)) is not None:
            table = changed(table, **dict(zip(names, resampled(other, names, t).T, strict=True)))
    if accel is not gyro:
        both = table.filled(*ACCEL, *GYRO)
        if not both.any():
            raise InputError("the accelerometer and the gyroscope never run together; record both", recording.path)
        rows = np.arange(len(both))
        ragged = ~both & (np.minimum(rows, rows[::-1]) < _GAP_STEPS)  # two sensors never start or stop quite together
        table = replace(table, frame=table.frame[~ragged]).where(both[~ragged], "that the other inertial sensor lacks")
    return changed(table, t=seconds(table.frame["t"].to_numpy()))


def _is_dense(table: Table) -> bool:
    """Times that a spreadsheet has rounded to one value are left for the check of faults to name."""
    t = np.unique(table.frame["t"])
    return len(t) < 3 < len(table) or (len(t) > FEWEST_SAMPLES and np.median(np.diff(t)) <= SLOWEST_STEP * SECOND)


def resampled(table: Table, names: Sequence[str], at: Nanoseconds) -> Array:
    """A stream's values at other times; NaN outside it and in its gaps."""
    table = table.where(table.filled(*names), "with blank readings").in_time_order()
    if table.frame["t"].nunique() < 2:
        return np.full((len(at), len(names)), np.nan)
    own, values = table.frame["t"].to_numpy(), table.array(*names)
    values = continuous_quaternions(values) if names == QUATERNION else values
    t, wanted = seconds(own - own[0]), seconds(at - own[0])
    before, after = np.searchsorted(own, at, "right") - 1, np.searchsorted(own, at)
    span = t[np.minimum(after, len(t) - 1)] - t[before]
    covered = (before >= 0) & (after < len(t)) & (span <= _GAP_STEPS * np.quantile(np.diff(np.unique(t)), 0.9))
    return np.where(covered[:, None], interpolate(wanted, t, values), np.nan)


def _places(recording: DeviceLog) -> Table | None:
    return recording.having("lat", "lon") or recording.having("x", "y")


def fix_table(recording: DeviceLog) -> Table | None:
    table = _places(recording)
    if table is None:
        return None
    if table.frame["t"][has_position(table)].nunique() < 2:
        progress.warn(f"{recording.path.name}: the log has fewer than two different fixes, which are not used")
        return None
    table = on_one_datum(table) if "lat" in table.frame else table
    return changed(table, t=seconds(table.frame["t"].to_numpy()))


def required_fixes(recording: DeviceLog) -> Table:
    if recording.format == "table" and _places(recording) is None:
        raise InputError(NO_POSITIONS, recording.path)
    if (table := fix_table(recording)) is None:
        raise InputError("fewer than two rows have a position; give a longer log, with location on", recording.path)
    return table

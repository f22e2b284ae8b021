"""Logs as phones, receivers and robots write them: recognised by content, and put on one clock in SI units."""

from dataclasses import dataclass, replace

import numpy as np

from estimation.dead_reckoning.records import Fixes, Imu, Series
from estimation.geodesy import Origin
from factors.core.geometry import Array
from scenarios.readers.aiding import PRESSURE, WHEEL_SPEED, optional, pressure_from, speed_from
from scenarios.readers.gnss import fixes_from
from scenarios.readers.imu import imu_from
from scenarios.readers.logs.formats import read_recording
from scenarios.readers.logs.merge import fix_table, imu_table, required_fixes
from scenarios.readers.logs.recording import DeviceLog, Part
from scenarios.readers.positions import has_position, require_degrees
from scenarios.readers.table import TableSource
from scenarios.readers.timing import week_shift


@dataclass(frozen=True)
class Log:
    """What a log holds, on one clock. `origin` is that of the fixes' frame, if they were geodetic.

    `pressure` is in hPa, and `speed` is the wheels', in m/s. With `geoid`, heights are above sea level.
    """

    imu: Imu | None
    fixes: Fixes | None
    origin: Origin | None
    pressure: Series | None = None
    speed: Series | None = None
    geoid: bool = False


def in_week_of(log: Log, onto: Array, name: str) -> Log:
    """A log's sensors on the clock of other times, where one of the two counts from a GPS week's start."""
    if log.imu is None or not (shift := week_shift(log.imu.t, onto, name)):
        return log
    pressure = log.pressure and replace(log.pressure, t=log.pressure.t + shift)
    return replace(log, imu=replace(log.imu, t=log.imu.t + shift), pressure=pressure)


def read_log(source: TableSource, only: Part | None = None) -> Log:
    """Read any supported export or table. With `only`, that part alone is read, and its absence is an error."""
    recording = read_recording(source, only)
    samples = None if only == "fixes" else imu_table(recording, required=only == "imu")
    places = None if only == "imu" else required_fixes(recording) if only else fix_table(recording)
    fixes, origin = (None, None) if places is None else fixes_from(places)
    imu, geoid = None if samples is None else imu_from(samples), places is not None and places.geoid
    return _with_pressure(Log(imu, fixes, origin, geoid=geoid), recording)


def read_indoor_log(source: TableSource) -> Log:
    """Read a log that goes under a roof. It needs its IMU alone: a fault in any other part is a warning.

    The magnetometer is the uncalibrated one, where there is a choice. One stale fix gives an origin, and no fixes.
    """
    recording = read_recording(source, "indoor")
    samples = imu_table(recording, required=True)
    assert samples is not None
    log = Log(imu_from(samples, carried=True), None, None)
    with optional("fixes", source.path):
        fixes, origin = _indoor_fixes(recording)
        log = replace(log, fixes=fixes, origin=origin)
    with optional("speed", source.path):
        if (table := recording.having(WHEEL_SPEED)) is not None:
            log = replace(log, speed=speed_from(table))
    return _with_pressure(log, recording)


def _with_pressure(log: Log, recording: DeviceLog) -> Log:
    with optional("pressure", recording.path):
        if (table := recording.having(PRESSURE.name)) is not None:
            return replace(log, pressure=pressure_from(table))
    return log


def _indoor_fixes(recording: DeviceLog) -> tuple[Fixes | None, Origin | None]:
    table = recording.having("lat", "lon")
    if table is None or not (placed := has_position(table)).any():
        return None, None
    require_degrees(table)
    places = table.frame[placed].reindex(columns=["lat", "lon", "alt"]).to_numpy(float)
    if np.ptp(places[:, :2], axis=0).any() and (fresh := fix_table(recording)) is not None:
        return fixes_from(fresh)
    return None, Origin(*np.nan_to_num(places[0]).tolist())

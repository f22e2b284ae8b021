"""A segment of comma2k19: a folder of NumPy arrays without suffixes, timed in seconds since the device booted."""

from pathlib import Path

import numpy as np
import pymap3d

from factors.core.geometry import Array
from scenarios.errors import InputError
from scenarios.readers.clocks import nanoseconds
from scenarios.readers.imu import ACCEL, GYRO, MAGNETIC
from scenarios.readers.logs.recording import DeviceLog, made

_FORMAT, _CLOCK = "comma2k19", "time since boot"
_PHONE_FIXES = "GNSS/live_gnss_qcom"
_STREAMS = {
    "IMU/accelerometer": ACCEL,
    "IMU/gyro": GYRO,
    "IMU/magnetometer": MAGNETIC,
    _PHONE_FIXES: ("lat", "lon", "speed", "utc", "alt", "bearing"),
}


def is_segment(folder: Path) -> bool:
    return (folder / "processed_log" / "IMU").is_dir() or (folder / "frame_positions").is_file()


def read(folder: Path) -> DeviceLog:
    """The phone's own sensors and fixes; or, from a segment's `global_pose`, the camera's path."""
    if (folder / "frame_positions").is_file():
        t, centred = _pair(folder / "frame_times", folder / "frame_positions", 3)
        place = dict(zip(("lat", "lon", "alt"), pymap3d.ecef2geodetic(*centred.T), strict=True))
        return DeviceLog(folder, _FORMAT, _CLOCK, {"pose": made(folder, {"t": nanoseconds(t)} | place)})
    logs, streams = folder / "processed_log", {}
    for name, columns in _STREAMS.items():
        if (logs / name).is_dir():
            t, values = _pair(logs / name / "t", logs / name / "value", len(columns))
            if columns == MAGNETIC and np.abs(values).max() < 0.01:  # in teslas
                values = 1e6 * values
            named = {column: one for column, one in zip(columns, values.T, strict=True) if column != "utc"}
            streams[name] = made(logs / name, {"t": nanoseconds(t)} | named)
    present = sorted(path.relative_to(logs).as_posix() for path in logs.glob("*/*") if path.is_dir())
    return DeviceLog(folder, _FORMAT, _CLOCK, streams, [name for name in present if name not in streams])


def _pair(times: Path, values: Path, width: int) -> tuple[Array, Array]:
    t, rows = _array(times).ravel(), _array(values)
    if rows.shape != (len(t), width) or not (len(t) and np.isfinite(t).all()):
        cause = f"this has the shape {rows.shape}, and not {width} numbers for each of its {len(t)} times"
        raise InputError(f"{cause}; copy the segment again", values)
    return t, rows


def _array(path: Path) -> Array:
    try:
        return np.load(path, allow_pickle=False).astype(float)
    except (OSError, ValueError, EOFError, AttributeError):
        raise InputError("this NumPy array is missing or damaged; copy the segment again", path) from None

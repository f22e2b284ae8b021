"""ROS 1 and 2 bags, through the `rosbags` library: Imu, NavSatFix, MagneticField and FluidPressure."""

import math
import re
import sqlite3
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from estimation import progress
from scenarios.errors import InputError, import_extra, suggest
from scenarios.readers.clocks import DAY, SECOND, Nanoseconds
from scenarios.readers.imu import ACCEL, GYRO, MAGNETIC, QUATERNION
from scenarios.readers.logs.recording import DeviceLog, Purpose, made
from scenarios.readers.table import Table

_SUFFIXES = {b"#ROSBAG V": ".bag", b"\x89MCAP": ".mcap", b"SQLite format 3": ".db3"}


def _xyz(vector: Any, scale: float = 1.0) -> tuple[float, ...]:
    return scale * vector.x, scale * vector.y, scale * vector.z


def _imu(message: Any) -> tuple[float, ...]:
    quaternion = (*_xyz(message.orientation), message.orientation.w)
    known = message.orientation_covariance[0] != -1 and any(quaternion[:3])
    accel = _reading(message.linear_acceleration, message.linear_acceleration_covariance)
    gyro = _reading(message.angular_velocity, message.angular_velocity_covariance)
    return *accel, *gyro, *(quaternion if known else [math.nan] * 4)


def _reading(vector: Any, covariance: Any) -> tuple[float, ...]:
    """A covariance that starts with -1 marks an absent reading. Drivers also put it beside real ones, but not zeros."""
    return (math.nan,) * 3 if covariance[0] == -1 and not any(_xyz(vector)) else _xyz(vector)


def _field(message: Any) -> tuple[float, ...]:
    return _xyz(message.magnetic_field, 1e6) if any(_xyz(message.magnetic_field)) else (math.nan,) * 3


def _fix(message: Any) -> tuple[float, ...]:
    if message.status.status < 0:
        return (math.nan,) * 5
    east, north, up = message.position_covariance[::4] * (message.position_covariance_type != 0)
    sigmas = [math.sqrt(variance) if variance > 0 else math.nan for variance in ((east + north) / 2, up)]
    return message.latitude, message.longitude, message.altitude, *sigmas


# By the key that chooses its topic: the message type, its columns, and their values.
_KINDS: dict[str, tuple[str, tuple[str, ...], Callable[[Any], tuple[float, ...]]]] = {
    "imu": ("sensor_msgs/msg/Imu", (*ACCEL, *GYRO, *QUATERNION), _imu),
    "gnss": ("sensor_msgs/msg/NavSatFix", ("lat", "lon", "alt", "sigma_h", "sigma_v"), _fix),
    "mag": ("sensor_msgs/msg/MagneticField", MAGNETIC, _field),
    "pressure": ("sensor_msgs/msg/FluidPressure", ("pressure",), lambda message: (message.fluid_pressure / 100,)),
}


def is_bag(path: Path) -> bool:
    if path.is_dir():
        return (path / "metadata.yaml").is_file() and any([*path.glob("*.db3*"), *path.glob("*.mcap*")])
    return path.is_file() and _suffix(path) is not None


def _suffix(path: Path) -> str | None:
    try:
        with path.open("rb") as file:
            start = file.read(16)
    except OSError:
        return None  # whoever reads it next says why
    return next((suffix for magic, suffix in _SUFFIXES.items() if start.startswith(magic)), None)


def read(path: Path, topics: Mapping[str, str | int], only: Purpose = None) -> DeviceLog:
    """`topics` chooses among several of one type."""
    kinds = [kind for kind in _KINDS if kind != "pressure" or only != "fixes"]
    if odd := [key for key in topics if key not in kinds]:
        raise InputError(f"`columns` names a bag's topics, and has no key '{odd[0]}'; {suggest(odd[0], kinds)}", path)
    if path.is_file() and _suffix(path) == ".db3":
        _require_topics(path)
    with _opened(path) as bag:
        if only == "indoor":
            topics = {**_uncalibrated(bag), **topics}
        chosen = {topic: kind for kind in kinds if (topic := _topic(bag, kind, topics.get(kind), path))}
        if not chosen:
            raise InputError("the bag has no Imu or NavSatFix messages; record those topics", path)
        streams = _streams(bag, chosen, path)
        for sensor, axes in (("accelerometer", ACCEL), ("gyroscope", GYRO)):
            wanted = "imu" in chosen.values() and only != "fixes"
            if wanted and not any(axes[0] in one.frame for one in streams.values()):
                streams |= _elsewhere(bag, sensor, axes, chosen, path)
        used = {name.partition(" ")[0] for name in streams}
        return DeviceLog(path, "ROS bag", "ROS time", streams, sorted(set(bag.topics) - set(chosen) - used))


def _streams(bag: Any, chosen: Mapping[str, str], path: Path) -> dict[str, Table]:
    rows: dict[str, list[tuple[int, int, tuple[float, ...]]]] = {topic: [] for topic in chosen}
    for connection, received, raw in bag.messages([one for one in bag.connections if one.topic in chosen]):
        message = bag.deserialize(raw, connection.msgtype)
        stamp = message.header.stamp.sec * SECOND + message.header.stamp.nanosec
        rows[connection.topic].append((stamp, received, _KINDS[chosen[connection.topic]][2](message)))
    streams: dict[str, Table] = {}
    for topic, kind in chosen.items():
        if rows[topic]:
            table = _stream(rows[topic], topic, kind, path)
            streams |= _by_sensor(table, topic) if kind == "imu" else {topic: table}
    return streams


def _by_sensor(table: Table, topic: str) -> dict[str, Table]:
    """If some messages lack a reading, each sensor becomes a stream of its own."""
    if table.filled(*ACCEL, *GYRO).all():
        return {topic: table}
    parts = {"accel": ACCEL, "gyro": GYRO, "orientation": QUATERNION}
    present = {name: axes for name, axes in parts.items() if axes[0] in table.frame and table.filled(*axes).any()}
    for name in present.keys() & {"accel", "gyro"}:
        if absent := np.sum(~table.filled(*parts[name])):
            progress.warn(f"{table.path.name}: {absent} of {len(table)} messages on {topic} have no {name} reading")
    return {
        f"{topic} {name}": replace(table, frame=table.frame[["t", *axes]].dropna()) for name, axes in present.items()
    }


def _elsewhere(bag: Any, sensor: str, axes: tuple[str, ...], chosen: Mapping[str, str], path: Path) -> dict[str, Table]:
    """Some drivers give each sensor a topic. Two whole IMUs, whose axes may differ, are never mixed."""
    for topic in sorted(_counts(bag, "imu").keys() - chosen.keys()):
        streams = _streams(bag, {topic: "imu"}, path)
        inertial = {name: table for name, table in streams.items() if {*ACCEL, *GYRO} & {*table.frame}}
        if [list(table.frame)[1:] for table in inertial.values()] == [list(axes)]:
            progress.warn(f"{path.name}: the {sensor} is read from {topic}")
            return inertial
    return {}


def _require_topics(path: Path) -> None:
    """Phone apps export SQLite too."""
    try:
        with closing(sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro&immutable=1", uri=True)) as database:
            tables = [name for (name,) in database.execute("SELECT name FROM sqlite_master WHERE type = 'table'")]
    except sqlite3.Error:
        if path.suffix == ".db3":
            return  # a damaged bag
        tables = []
    if "topics" not in tables:
        have = f"its tables are {', '.join(map(str, tables[:8]))}" if tables else "no table can be read"
        raise InputError(f"this SQLite database is no ROS bag ({have}); export the log as CSV or JSON", path)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    reader = import_extra("rosbags.highlevel", "ros", "a ROS bag").AnyReader
    types = import_extra("rosbags.typesys", "ros", "a ROS bag")
    with TemporaryDirectory() as folder:
        named = path
        if path.is_file() and path.suffix != _suffix(path):  # the library goes by the ending
            (named := Path(folder, f"log{_suffix(path)}")).symlink_to(path.resolve())
        try:
            with reader([named], default_typestore=types.get_typestore(types.Stores.ROS2_HUMBLE)) as bag:
                yield bag
        except InputError:
            raise
        except Exception as error:  # damage surfaces as the errors of half a dozen parsers
            remedy = "repair it with `rosbag reindex` or `ros2 bag reindex`"
            raise InputError(f"cannot be read as a ROS bag ({str(error)[:200]}); {remedy}", path) from None


def _uncalibrated(bag: Any) -> dict[str, str]:
    """The magnetometer's topic, if one alone is named as raw."""
    fields = [name for name, one in bag.topics.items() if one.msgtype == _KINDS["mag"][0] and one.msgcount]
    raw = [name for name in fields if re.search(r"(?i)uncal|(?<![a-z])raw", name)]
    return {"mag": raw[0]} if len(raw) == 1 else {}


def _counts(bag: Any, kind: str) -> dict[str, int]:
    return {name: one.msgcount for name, one in bag.topics.items() if one.msgtype == _KINDS[kind][0] and one.msgcount}


def _topic(bag: Any, kind: str, given: str | int | None, path: Path) -> str | None:
    counts = _counts(bag, kind)
    if given is not None:
        if given not in counts:
            raise InputError(f"the bag has no {_KINDS[kind][0]} on '{given}'; {suggest(given, counts)}", path)
        return str(given)
    busiest = max(sorted(counts), key=counts.__getitem__, default=None)
    if len(counts) > 1:
        remedy = f"choose with `columns: {{{kind}: ...}}`"
        progress.warn(f"{path.name}: of {', '.join(sorted(counts))}, the busiest, {busiest}, is used; {remedy}")
    return busiest


def _stream(rows: list[tuple[int, int, tuple[float, ...]]], topic: str, kind: str, path: Path) -> Table:
    stamps, received, values = map(np.array, zip(*rows, strict=True))
    columns = dict(zip(_KINDS[kind][1], values.T, strict=True))
    if kind == "imu" and np.isnan(columns["qw"]).all():
        columns = {name: column for name, column in columns.items() if name not in QUATERNION}
    return made(path, {"t": _times(stamps, received, topic, path), **columns})


def _times(stamps: Nanoseconds, received: Nanoseconds, topic: str, path: Path) -> Nanoseconds:
    """A message from before its driver's clock was set is timed by its recording, less the usual delay."""
    if not stamps.any():
        progress.warn(f"{path.name}: {topic} has no time stamps, so the times of recording are used")
        return received
    delay = received - stamps
    usual = np.quantile(delay[stamps != 0], 0.5, method="lower")
    if (unset := np.abs(delay - usual) > np.where(stamps == 0, SECOND, DAY)).any():
        which = f"{path.name}: {unset.sum()} of {len(unset)} messages on {topic}"
        progress.warn(f"{which} have no time stamp, or one from another clock, and are timed by their recording")
    return np.where(unset, received - usual, stamps)

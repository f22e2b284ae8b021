"""What is in a log, what looks wrong with it, and a scenario for it."""

import re
import shlex
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from estimation import progress
from estimation.dead_reckoning.records import Fixes, Imu
from estimation.drive.stages.clock_offset import gross_offset
from factors.core.settings import YamlValue
from scenarios import tasks
from scenarios.config import yaml_text
from scenarios.config.document import Document
from scenarios.config.validation import validate
from scenarios.errors import InputError
from scenarios.files.paths import Paths
from scenarios.readers import clocks
from scenarios.readers.aiding import PRESSURE
from scenarios.readers.gnss import fixes_from
from scenarios.readers.imu import ACCEL, GYRO, MAGNETIC, QUATERNION, Fault, faults, unchecked_imu
from scenarios.readers.logs.formats import read_recording
from scenarios.readers.logs.merge import fix_table, imu_table
from scenarios.readers.logs.recording import DeviceLog
from scenarios.readers.table import Table, TableSource
from scenarios.readers.values import TimeUnitError

_SENSORS = {
    "accel": ACCEL[0],
    "gyro": GYRO[0],
    "mag": MAGNETIC[0],
    "attitude": QUATERNION[0],
    "lat/lon": "lat",
    "x/y": "x",
    "pressure": PRESSURE.name,
}
_GAP_STEPS = 3.5


@dataclass(frozen=True)
class Inspection:
    """`keys` are those that read the log rightly. `incurable` is a fault of the IMU that no key cures."""

    path: Path
    format: str
    clock: str
    streams: pd.DataFrame
    remarks: list[str]
    keys: dict[str, YamlValue]
    imu: Imu | None
    fixes: Fixes | None
    incurable: str | None


def inspect_each(paths: Sequence[Path], settings: Iterable[str] = ()) -> list[Inspection]:
    """A setting is the first log's, unless it starts with another's number and a dot, or its name and a colon."""
    own: list[list[str]] = [[] for _ in paths]
    for setting in settings:
        prefix = re.match(r"(\d+)\.|([^=]*):", setting)
        names = [(str(number), path.name, str(path)) for number, path in enumerate(paths, 1)]
        chosen = [at for at, known in enumerate(names) if (prefix[1] or prefix[2]) in known] if prefix else [0]
        if len(chosen) != 1:
            remedy = f"start it with the log's number, from 1. to {len(paths)}., as in --set {len(paths)}.units.t=ms"
            raise InputError(f"this names no one log; {remedy}", f"--set {setting}")
        own[chosen[0]].append(setting[prefix.end() :] if prefix else setting)
    found = []
    for number, (path, keys) in enumerate(zip(paths, own, strict=True), 1):
        try:
            found.append(inspect(path, keys))
        except InputError as error:
            if not (key := re.search(r"`(columns|units): \{(\w+): ([^}]*)\}`", error.message)):
                raise
            here = shlex.quote(f"{f'{number}.' * (number > 1)}{key[1]}.{key[2]}={key[3]}")
            raise InputError(f"{error.message} (here: --set {here})", error.file, error.line) from None
    return found


def inspect(path: Path, settings: Iterable[str] = ()) -> Inspection:
    """Reads the log again with every unit that a fault suggests, so that what is shown is what a run would see."""
    document = Document({"path": str(path.absolute())}, {}).overridden(settings)
    source, suspected = validate(TableSource, document.values, document, (), Paths()), dict[str, None]()
    while True:
        with progress.watching(progress.Watcher()) as watcher:
            try:
                recording = read_recording(source)
                samples, places = imu_table(recording, required=False), fix_table(recording)
                imu = None if samples is None else unchecked_imu(samples)
                fixes = None if places is None else fixes_from(places)[0]
                found = list(faults(imu, bare_time=samples.bare_time)) if imu and samples else []
            except TimeUnitError as error:
                if "t" in source.units:
                    raise
                found = [Fault(error.message, units={"t": error.unit})]
        suspected |= dict.fromkeys(fault.message for fault in found)
        cures = {key: unit for fault in found for key, unit in fault.units.items() if key not in source.units}
        if not cures:
            break
        source = source.model_copy(update={"units": source.units | cures})
    remarks = [f"not used: {', '.join(recording.unused)}"] if recording.unused else []
    remarks += [f"note: {warning}" for warning in watcher.warnings]
    remarks += [f"suspected: {message}" for message in suspected] or ["no fault suspected"]
    return Inspection(
        path,
        recording.format,
        recording.clock,
        _streams(recording),
        remarks,
        source.model_dump(mode="json", exclude_defaults=True),
        imu,
        fixes,
        next((fault.message for fault in found if fault.fatal), None),
    )


def _streams(recording: DeviceLog) -> pd.DataFrame:
    rows = [_describe(name, table) for name, table in recording.streams.items() if len(table)]
    header = ["stream", "holds", "rows", "rate (Hz)", "from", "to", "span (s)", "gaps", "longest step (s)"]
    return pd.DataFrame(rows, columns=header)


def _describe(name: str, table: Table) -> tuple[object, ...]:
    t = np.unique(table.frame["t"])
    steps = clocks.seconds(np.diff(t)) if len(t) > 1 else np.array([np.nan])
    gaps = steps > _GAP_STEPS * np.median(steps)
    rate = len(table) / len(t) / steps[~gaps].mean()
    holds = ", ".join(sensor for sensor, column in _SENSORS.items() if column in table.frame)
    first, last = (clocks.as_text(int(end)) for end in t[[0, -1]])
    return name, holds, len(table), rate, first, last, float(t[-1] - t[0]) / clocks.SECOND, gaps.sum(), steps.max()


def scenario_for(logs: Sequence[Inspection]) -> tuple[str | None, str | None]:
    """A scenario's text, or else what stands in its way."""
    inertial = next((log for log in logs if log.imu and not log.incurable), None)
    placed = next((log for log in logs if log.fixes and log is not inertial), inertial)
    if placed is None or placed.fixes is None:
        drives = [log.keys for log in logs if log.imu and log.imu.magnetic is not None and not log.incurable]
        paths, shared = [keys["path"] for keys in drives], [_without_path(keys) for keys in drives]
        alike = all(keys == shared[0] and keys.keys() <= {"columns", "units"} for keys in shared)
        if drives and alike and "magnetic-map" in tasks.NAMES:
            return _text("magnetic-map", {"drives": paths, **shared[0]}), None
        fault = next((log.incurable for log in logs if log.incurable), None)
        return None, fault or "a drive needs fixes; name a receiver's log too, as in `lodegraph inspect IMU GNSS`"
    alone = {"gnss": _short(placed.keys)}
    if inertial is None or inertial.imu is None:
        return _text("drive", alone, "The fixes alone, smoothed with a motion model."), None
    imu, fixes = inertial.imu, placed.fixes
    weeks = clocks.week_shift(imu.t, fixes.t)  # as a run finds by itself
    imu = replace(imu, t=imu.t + weeks)
    if offset := gross_offset(imu, fixes):
        moved = inertial.keys | {"time_offset": _seconds(inertial, weeks + offset)}
        return _text("drive", {"imu": moved, **alone}, "The IMU's `time_offset` was found by matching the turns."), None
    if np.sum((fixes.t >= imu.t[0]) & (fixes.t <= imu.t[-1])) < 2:
        remark = (
            f"The IMU is left out: it starts {imu.t[0] - fixes.t[0]:+.3f} s from the fixes, and they do not overlap."
        )
        return _text("drive", alone, f"{remark}\n# Add it with the right `time_offset`."), None
    return _text(
        "drive", {"log": alone["gnss"]} if placed is inertial else {"imu": _short(inertial.keys), **alone}
    ), None


def _without_path(keys: dict[str, YamlValue]) -> dict[str, YamlValue]:
    return {key: value for key, value in keys.items() if key != "path"}


def _seconds(log: Inspection, more: float) -> str:
    return f"{TableSource.model_validate(log.keys).time_offset + more:.2f} s"


def _short(keys: dict[str, YamlValue]) -> dict[str, YamlValue] | str:
    return keys if len(keys) > 1 else keys["path"]


def _text(task: str, inputs: dict[str, YamlValue], remark: str = "Save this, and give it to `lodegraph run`.") -> str:
    return f"# {remark}\n" + yaml_text.dump({"task": task, "inputs": inputs})

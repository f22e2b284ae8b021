"""What every format's reader gives: a log's streams, each at its own times."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from scenarios.errors import InputError
from scenarios.readers.heights import SEA_LEVEL
from scenarios.readers.table import Column, Table, TableSource, select
from scenarios.readers.timing import without_strays

Part = Literal["imu", "fixes"]
Purpose = Part | Literal["indoor"] | None
"""What a log is read for: one part; `indoor`, the IMU with all that can aid it under a roof; or None, IMU and fixes."""

UNIX, OF_WEEK = "Unix time", "GPS seconds of the week"
FIX_UNITS = {"lat": "deg", "lon": "deg", "alt": "m", "sigma_h": "m", "sigma_v": "m", "speed": "m/s", "bearing": "deg"}
_RADIUS_68 = 1.5096  # sigmas: the circle that holds 68 % of a round Gaussian


@dataclass(frozen=True)
class DeviceLog:
    """`streams` go by the log's own names. Each has `t` in whole nanoseconds, and columns as an `imu` or a `gnss`
    table has them, or `alt_msl`, `pressure` or `wheel_speed`. `unused` names what else the log holds."""

    path: Path
    format: str
    clock: str
    streams: Mapping[str, Table]
    unused: Sequence[str] = field(default_factory=tuple)

    def having(self, *names: str) -> Table | None:
        """The first stream with these columns."""
        return next((one for one in self.streams.values() if len(one) and one.has(*names)), None)


def stream(raw: Table, time: Column, columns: Sequence[Column], units: Mapping[str, str]) -> Table:
    """A device's own columns, found by their aliases. `units` holds those that the headers do not state."""
    try:
        return without_strays(
            select(raw, TableSource(path=raw.path, units=dict(units)), [time, *columns], damaged=True)
        )
    except InputError as error:
        cause, _, remedy = error.message.rpartition("; ")
        if "`columns" not in remedy and "`units" not in remedy:
            raise
        # Neither key reaches the files of an export.
        raise InputError(f"{cause}; export it again, as the device wrote it", error.file, error.line) from None


def time_column(*aliases: str) -> Column:
    return Column("t", "s", exact=True, aliases=aliases)


def fix_columns(**aliases: str) -> list[Column]:
    """The columns of a fix, each with its names in a format, joined by `|`."""
    return [
        Column(
            name,
            FIX_UNITS.get(name, "m"),
            required=name in ("lat", "lon"),
            blanks=True,
            aliases=tuple(names.split("|")),
        )
        for name, names in aliases.items()
    ]


def made(path: Path, columns: Mapping[str, Any], lines: Any = None) -> Table:
    """A stream from values that are already converted. Without their `lines`, rows are counted from 1."""
    frame = pd.DataFrame(dict(columns))
    frame = frame.astype({name: np.int64 if name == "t" else float for name in frame})
    frame = frame.set_axis(np.arange(1, len(frame) + 1) if lines is None else np.asarray(lines))
    return Table(path, frame.replace([np.inf, -np.inf], np.nan), binary=lines is None)


def changed(table: Table, **columns: Any) -> Table:
    return replace(table, frame=table.frame.assign(**columns))


def phone_fixes(table: Table) -> Table:
    """Phones mark the unknown by a negative number or a zero, and state accuracy as the radius that holds 68 %."""
    frame = table.frame.reindex(columns=["t", *FIX_UNITS, *{SEA_LEVEL} & {*table.frame}])
    accuracy = frame["sigma_h"]
    table = changed(
        replace(table, frame=frame),
        sigma_h=accuracy.where(accuracy > 0) / _RADIUS_68,
        sigma_v=frame["sigma_v"].where(frame["sigma_v"] > 0),
        speed=frame["speed"].where(frame["speed"] >= 0),
        bearing=frame["bearing"].where(frame["bearing"] > 0),
        **{name: frame[name].mask(frame["sigma_v"] < 0) for name in ("alt", SEA_LEVEL) if name in frame},
    )
    return table.where(~(accuracy < 0).to_numpy(), "that the phone marks as invalid")

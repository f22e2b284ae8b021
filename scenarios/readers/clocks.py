"""Times as whole nanoseconds, which a float of Unix seconds cannot hold; dates; and GPS time."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from factors.core.geometry import Array

Nanoseconds = NDArray[np.int64]

SECOND = 10**9
DAY = 86_400 * SECOND
WEEK = 7 * DAY
EARLIEST_UNIX = 946_684_800  # s, the year 2000: a smaller time is on a clock of its own
LATEST = 4.5e9  # s, the year 2112: the difference of any two times up to here fits 64 bits
GPS_EPOCH = 315_964_800 * SECOND  # 6 January 1980, in Unix time
ISO_DATE = r"^\d{4}[-/]\d\d[-/]\d\d[T ]\d\d?:\d\d[-+\d:.,Z ]*(?:UTC)?$"
ISO_ZONE = r"(?:Z|UTC|:\d\d(?:[.,]\d+)? ?[-+]\d\d(?::?\d\d)?)$"

# The months at whose start UTC fell one more second behind GPS time.
_LEAP_MONTHS = (
    "1981-07 1982-07 1983-07 1985-07 1988-01 1990-01 1991-01 1992-07 1993-07 1994-07 1996-01 1997-07 1999-01 "
    "2006-01 2009-01 2012-07 2015-07 2017-01"
)
_LEAPS = np.array(_LEAP_MONTHS.split(), "datetime64[ns]").astype(np.int64)


def unix_from_gps(since_epoch: Nanoseconds) -> Nanoseconds:
    """Unix time from the time since the GPS epoch, which has no leap seconds."""
    calendar = since_epoch + GPS_EPOCH
    return calendar - SECOND * np.searchsorted(_LEAPS + SECOND * np.arange(1, len(_LEAPS) + 1), calendar, "right")


def week_shift(t: Array, onto: Array) -> float:
    """Seconds to add to times that miss others only because either side counts from the start of a GPS week.

    It is zero if they overlap as they are, or if no week makes them.
    """

    def overlap(shift: float) -> float:
        return float(min(t.max() + shift, onto.max()) - max(t.min() + shift, onto.min()))

    def week_start(times: Array) -> float | None:
        """On the clock of these times."""
        if times.min() * SECOND > -WEEK and times.max() * SECOND < 2 * WEEK:
            return 0.0
        if not EARLIEST_UNIX < times.min() <= times.max() < LATEST:
            return None
        week = (int(times.min()) * SECOND - GPS_EPOCH) // WEEK * WEEK
        return float(unix_from_gps(np.array([week]))[0] // SECOND)

    own, other = week_start(t), week_start(onto)
    if overlap(0) >= 0 or own is None or other is None or (own and other):
        return 0.0
    best = max((other - own + weeks * WEEK / SECOND for weeks in (-1, 0, 1)), key=overlap)
    return best if overlap(best) > min(np.ptp(t), np.ptp(onto)) / 4 else 0.0


def seconds(t: Nanoseconds) -> Array:
    """The nearest float: exact to the nanosecond for a hundred days, and to 0.12 µs in Unix time."""
    whole, rest = np.divmod(t, SECOND)
    return np.where(np.abs(t) < 2**53, t / SECOND, whole + rest / SECOND)


def nanoseconds(values: Array, unit: float = 1.0) -> Nanoseconds:
    """From floats that count units of this many seconds."""
    size, whole = round(unit * SECOND), np.floor(values)
    return whole.astype(np.int64) * size + np.rint((values - whole) * size).astype(np.int64)


def exact_nanoseconds(cells: pa.Array, values: Array, unit: float) -> Nanoseconds:
    """From the cells' own digits where they are plain decimals; else from `values`, the same cells as floats."""
    size = round(unit * SECOND)
    if abs(size - unit * SECOND) > 1e-12 * size:  # such as the ticks of a 32,768 Hz crystal
        return nanoseconds(values * unit)
    try:
        if size == 1 or pa.types.is_integer(cells.type):
            return pc.cast(cells, pa.int64()).to_numpy() * size
        if pa.types.is_large_string(cells.type) and np.abs(values).max() * size > 2**50:
            scaled = pc.multiply(pc.cast(cells, pa.decimal128(25, 9)), pa.scalar(size, pa.decimal128(12, 0)))
            return pc.cast(scaled, pa.int64(), safe=False).to_numpy()
    except pa.ArrowException:
        pass
    return nanoseconds(values, unit)


def from_dates(cells: pa.Array) -> tuple[Nanoseconds, NDArray[np.bool_]]:
    """Unix time from ISO dates or Arrow time stamps, in UTC unless they name a zone; and which could be read."""
    if pa.types.is_large_string(cells.type):
        cells = pc.replace_substring_regex(pc.replace_substring(cells, ",", "."), " ?UTC$", "Z")
    dates = pd.to_datetime(cells.to_pandas(), format="ISO8601", utc=True, errors="coerce")
    good = dates.dt.year.between(1900, 2111).to_numpy()
    return dates.where(good).dt.tz_localize(None).to_numpy("datetime64[ns]").astype(np.int64) * good, good


def as_text(t: int) -> str:
    """A date if this can be Unix time, else seconds; with every digit that is not zero."""
    dated = t > EARLIEST_UNIX * SECOND
    text = str(np.datetime64(t, "ns")) if dated else f"{Decimal(t).scaleb(-9):.9f}"
    return text.rstrip("0").rstrip(".") + "Z" * dated

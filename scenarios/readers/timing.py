"""A log's column of times: GPS weeks, times of day, clocks that roll over, and rows that have no time yet."""

from dataclasses import replace

import numpy as np

from estimation import progress
from factors.core.geometry import Array, Mask
from scenarios.readers import clocks, dates
from scenarios.readers.clocks import DAY, SECOND, WEEK, Nanoseconds
from scenarios.readers.columns import GPS_WEEK, Column, Table, TableSource
from scenarios.readers.headers import name_and_unit, squeezed
from scenarios.readers.units import conversion
from scenarios.readers.values import TimeUnitError, convert, moved, numbers_of

OF_WEEK = (
    *("tow", "sow", "itow", "gps_tow", "gps_sow", "time_of_week", "seconds_of_week", "gps_seconds_of_week"),
    *("gps_time_of_week", "week_seconds", "gps_week_seconds", "gps_seconds", "gps_sec", "gps_time", "gpst"),
)
PACKED = {"hhmmss": 1, "hhmmssmmm": 1000}  # as units of `t`: what the digits count in a second

# Per clock: its period, the longest pause that may hide its end, and what happens then.
_ROLLOVERS = (
    (WEEK, 6 * 3600 * SECOND, "the GPS week ends"),
    (DAY, 1800 * SECOND, "the day ends"),
    (2**32 * 1000, 10 * SECOND, "a 32-bit count of microseconds overflows"),
    (2**32 * 10**6, 600 * SECOND, "a 32-bit count of milliseconds overflows"),
)
_FULL_WEEKS = (1024, 6000)  # a smaller number has lost its high bits, or is a placeholder
_STRAY = 365 * DAY
_SHEET_DAYS = (36_526, 73_050)  # the years 2000 to 2099, in days since 1900


def is_bare(part: Table, numbers: Array | None, source: TableSource) -> bool:
    """Whether the times are numbers whose unit nothing states."""
    stated = {"t", "time"} & {*source.units} or name_and_unit(part.frame.columns[0])[1]
    return numbers is not None and not stated and bool(np.isfinite(numbers).all())


def read_time(part: Table, column: Column, numbers: Array | None, weeks: Table | None, source: TableSource) -> Array:
    """The moment of each row. Only a log's clock is searched for weeks and rollovers; any time may be one of day."""
    if column.clock or (numbers is not None and np.isinf(numbers).any() and dates.is_time_of_day(part)):
        t = _read_clock(part, replace(column, unit="s") if not column.clock else column, numbers, weeks, source)
        return t if column.clock or column.exact else t * conversion("s", column.unit or "s")
    if numbers is not None and is_bare(part, numbers, source) and _counts_days(numbers, column):
        found = f"{part.path.name}: column '{part.frame.columns[0]}' looks like a spreadsheet's count of days"
        progress.warn(f"{found}, but was read in {column.unit}; if it is one, set `units: {{{column.name}: day}}`")
    return convert(part, column, numbers, source)


def _counts_days(numbers: Array, column: Column) -> bool:
    if not _SHEET_DAYS[0] < numbers.min() <= numbers.max() < _SHEET_DAYS[1]:
        return False
    steps = np.diff(np.unique(numbers)) * conversion(column.unit or "s", "s")
    return bool(len(steps) > 10 and np.median(steps) < 9e-4 and np.std(steps) > np.median(steps) / 4)


def _read_clock(part: Table, column: Column, numbers: Array | None, weeks: Table | None, source: TableSource) -> Array:
    """The times in `part`, counting on through any rollover. With the number of their GPS week, in Unix time."""
    exact, header = replace(column, exact=True), part.frame.columns[0]
    if numbers is None:
        t = convert(part, exact, None, source)
    else:
        own = source.model_copy(update={"time_offset": 0.0, "gps_time": False})
        t = _time_of_day(part, numbers, source)
        t = convert(part, exact, numbers, own) if t is None else t
        of_week = squeezed(name_and_unit(header)[0]) in map(squeezed, OF_WEEK)
        if of_week and is_bare(part, numbers, source) and 2 * WEEK < t.max() <= 1000 * WEEK:
            raise TimeUnitError(f"column '{header}' holds more seconds than a week has", "ms", part.path)
        wanted = GPS_WEEK.name in source.columns or source.gps_time or (of_week and "t" not in source.columns)
        if weeks is not None and wanted and t.max() < 2 * WEEK and (week := _full_weeks(weeks)) is not None:
            t = clocks.unix_from_gps(t + week * WEEK)
            progress.warn(f"{part.path.name}: GPS weeks and seconds were turned into Unix time")
        else:
            t = unrolled(t, part)
            t = clocks.unix_from_gps(t) if source.gps_time else t
        t = moved(t, source)
    return t if column.exact else clocks.seconds(t)


def _full_weeks(part: Table) -> Nanoseconds | None:
    week = convert(
        part, replace(GPS_WEEK, blanks=False), numbers_of({GPS_WEEK: part})[GPS_WEEK], TableSource(path=part.path)
    )
    odd = (week % 1 != 0) | (week < 0) | (week > _FULL_WEEKS[1])
    part.refuse(odd, part.frame.columns[0], "{cell} is no GPS week; correct it, or remove the column")
    return week.astype(np.int64) if np.median(week) >= _FULL_WEEKS[0] else None


def unrolled(t: Nanoseconds, table: Table) -> Nanoseconds:
    """Times that go on rising where their clock starts again from zero. The rows may be in any order."""
    for period, pause, event in _ROLLOVERS:
        if len(t) < 2 or not (0 <= t.min() <= t.max() <= period + SECOND and np.ptp(t) >= period - pause):
            continue
        steps = np.abs(np.diff(t))
        jumps = steps[steps > period // 2]
        if len(jumps) and (jumps.min() >= period - pause or np.diff(np.sort(t)).max() > period // 2):
            progress.warn(
                f"{table.path.name}: {event} during the log; its times count on past {period / SECOND:.10g} s"
            )
            rising = np.unwrap(t, period=period)
            return rising - rising.min() // period * period
    return t


def _time_of_day(part: Table, numbers: Array, source: TableSource) -> Nanoseconds | None:
    """Since midnight, if the cells are like 12:38:25.3, or like 123825.3 by their unit or by the turn of a minute."""
    header, unit = part.frame.columns[0], source.units.get("t", "").casefold()
    if np.isinf(numbers).any():
        if not dates.is_time_of_day(part):
            return None
        progress.warn(f"{part.path.name}: column '{header}' has no date, so times count from midnight")
        return clocks.nanoseconds(dates.as_seconds(part))
    if unit in PACKED:
        since, valid = _unpacked(numbers, PACKED[unit])
        part.refuse(~valid, header, f"{{cell}} is no time of day like {unit.upper()}; correct it, or `units`")
        return clocks.nanoseconds(since)
    for name, per_second in PACKED.items():
        if _turns_minutes(numbers, per_second):
            found = (
                f"{part.path.name}: column '{header}' skips from 59 to 00, as a time of day like {name.upper()} does"
            )
            if not is_bare(part, numbers, source):
                progress.warn(f"{found}; if it is one, set `units: {{t: {name}}}`")
                return None
            progress.warn(f"{found}, and was read as one; if it counts seconds, set `units: {{t: s}}`")
            return clocks.nanoseconds(_unpacked(numbers, per_second)[0])
    return None


def _unpacked(numbers: Array, per_second: int) -> tuple[Array, Mask]:
    hours, rest = np.divmod(numbers, 10_000 * per_second)
    minutes, counts = np.divmod(rest, 100 * per_second)
    valid = (numbers >= 0) & (hours < 24) & (minutes < 60) & (counts < 60 * per_second)
    return 3600 * hours + 60 * minutes + counts / per_second, valid


def _turns_minutes(numbers: Array, per_second: int) -> bool:
    """Whether the numbers leave out 60 to 99, and make ordinary steps there once they are unpacked."""
    if numbers.max() < 100 * per_second:
        return False
    if not all(_unpacked(some, per_second)[1].all() for some in (numbers[::97], numbers)):  # a few settle most logs
        return False
    distinct = np.unique(numbers)
    since = _unpacked(distinct, per_second)[0]
    steps, turning = np.diff(since), np.diff(distinct // (100 * per_second)) > 0
    steps[steps > 43_200] = since[0] + 86_400 - since[-1]  # a log that runs through midnight
    if turning.all() or np.median(steps) > 10:
        return False
    ordinary = np.sum(steps[turning] <= 3 * np.median(steps))
    # A short log that starts near zero may just have an outage there.
    return ordinary >= max(turning.sum() / 2, 1 if distinct[-1] >= 10_000 * per_second else 2)


def week_shift(t: Array, onto: Array, name: str) -> float:
    """`clocks.week_shift` for one of a drive's inputs, with a warning."""
    if shift := clocks.week_shift(t, onto):
        cause = "its times meet the drive's only if one counts GPS seconds of the week"
        progress.warn(f"{name}: {cause}, and were moved by {shift:+.0f} s")
    return shift


def without_strays(table: Table) -> Table:
    """Less the rows from before a clock was set: those at zero, far from all the others, or years away from them."""
    t = table.frame["t"].to_numpy()
    if len(t) < 3 or np.ptp(t := t if t.dtype.kind == "i" else clocks.nanoseconds(t)) < 60 * SECOND:
        return table
    others = t[t != 0]
    unset = (t == 0) & (others.min() > max(np.ptp(others), 60 * SECOND)) & (len(others) > 1)
    middle = np.quantile(t[~unset], 0.5, method="higher") if np.ptp(t) > _STRAY else t[0]
    stray = unset | (np.abs(t - middle) > _STRAY)
    if not stray.any() or np.ptp(t[~stray]) > _STRAY // 10:  # times that spread over years are in another unit
        return table
    return table.where(~stray, "whose time stamp is unset, or years from the others")

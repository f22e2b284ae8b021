"""Dates as people and spreadsheets write them, turned into ISO 8601 text. The whole column settles their order."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from estimation import progress
from factors.core.geometry import Array
from scenarios.errors import InputError
from scenarios.readers.columns import CALENDAR, DATE, TIME_NAMES, Table, TableSource, places_of

_ORDERS = {"day-first": "dmy", "month-first": "mdy", "year-first": "ymd"}
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = f"(?:{'|'.join(_MONTHS)})[a-z]*"
_JOINT = r"[-/., 年月]+"
_DAY = rf"(?P<a>\d{{4}}|\d\d?|{_MONTH}){_JOINT}(?P<b>\d\d?|{_MONTH}){_JOINT}(?P<c>\d{{4}}|\d\d?)[.日]?"
_HALF = r"[ap]\.? ?m\.?|上午|下午|午前|午後|오전|오후"
_CLOCK = (
    rf"(?:(?P<before>{_HALF})\s*)?(?P<hour>\d\d?)[:.](?P<minute>\d\d)(?:[:.](?P<second>\d\d)(?:[.,:](?P<fraction>\d+))?)?"
    rf"\s*(?P<after>{_HALF})?\s*(?P<zone>Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?"
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[., ]+)?"
_WRITTEN = rf"(?i)^{_WEEKDAY}{_DAY}(?:[T_ ,]+{_CLOCK})?$"
_AFTERNOON = r"(?i)p|下午|午後|오후"
WRITTEN_DATE = (  # how one begins, for Arrow. Unlike 1.234.567 or 1 234 567,5, it has a short field in the middle
    rf"(?i)^{_WEEKDAY}(?:\d{{4}}|\d\d?|{_MONTH})(?:[-/年]|[., ]+)(?:\d\d?|{_MONTH})(?:[-/月]|[., ]+)\d{{1,4}}(?:\D|$)"
)
_JOINED = "t (s)"  # the header of a time that was put together from the calendar's columns
_OVERNIGHT = pd.Timedelta(hours=1)  # rows this close on either side of midnight are of consecutive days


def needs_date(times: Table, source: TableSource) -> bool:
    """Numbers may count anything, so they are times of day like 134507 only if the user names their date."""
    return DATE.name in source.columns or is_time_of_day(times)


def with_date(times: Table, dates: Table) -> Table:
    """A column of times of day, with the date from another column before each."""
    day = _text(dates).str.replace(r"^(\d{4})(\d\d)(\d\d)(?:\.0)?$", r"\1-\2-\3", regex=True)
    day = day.str.replace(r"(?i)[T ](?:0?0:00(?::00(?:\.0+)?)?|12:00:00 AM)$", "", regex=True)  # a spreadsheet's
    times.refuse((day.isna() & _text(times).notna()).to_numpy(), times.frame.columns[0], "its date is blank; fill it")
    clock = _text(times).str.replace(r"^(\d{1,6})(\.\d+)?$", _unpacked, regex=True)
    return replace(times, frame=(day + " " + clock).to_frame(times.frame.columns[0]))


def _unpacked(digits: re.Match[str]) -> str:
    whole = digits[1].zfill(6)
    return f"{whole[:2]}:{whole[2:4]}:{whole[4:]}{digits[2] or ''}"


def is_time_of_day(times: Table) -> bool:
    filled = _text(replace(times, frame=times.frame.iloc[:50])).dropna()
    return bool(len(filled)) and filled.str.match(rf"(?i)(?:(?:{_HALF})\s*)?\d\d?(?::\d\d|\.\d\d\.\d\d)").mean() > 0.5


def as_seconds(times: Table) -> Array:
    """A column of times of day, since midnight."""
    fields = _text(times).astype(object).str.replace(r"\s", " ", regex=True).str.extract(f"(?i)^{_CLOCK}$")
    since = _since_midnight(fields).where(fields["hour"].notna() & fields["zone"].isna())
    remedy = "write it like 13:45:07.2. Where it has lost its hours to a spreadsheet, export the table again"
    short = fields["second"].isna() & _text(times).str.contains(r"\d[.,]\d").fillna(False)
    times.refuse(
        (since.isna() | short).to_numpy(bool), times.frame.columns[0], f"'{{cell}}' is no time of day; {remedy}"
    )
    return since.dt.total_seconds().to_numpy()


def with_calendar(raw: Table) -> Table:
    """With a column `t`, if the table has none but has year, month, day, hour and minute, each in a column."""
    places = [places_of(raw, names) for names in CALENDAR]
    if not all(places[:5]) or places_of(raw, TIME_NAMES):
        return raw
    year, month, day, hour, minute, second, milli = (
        _text(replace(raw, frame=raw.frame.iloc[:, at[:1]])).str.replace(r"\.0+$", "", regex=True) if at else None
        for at in places
    )
    assert year is not None and month is not None and day is not None and hour is not None and minute is not None
    text = year.str.replace(r"^(\d\d?)$", lambda short: str(_full_year(int(short[1]))), regex=True)
    text += "-" + month + "-" + day + " " + hour + ":" + minute.str.zfill(2)
    if second is not None:
        text += ":" + second.str.replace(r"^(\d)\b", r"0\1", regex=True)
        text += "" if milli is None else "." + milli.str.zfill(3)
    return replace(raw, frame=raw.frame.assign(**{_JOINED: text}))


def has_calendar(raw: Table) -> bool:
    return raw.frame.columns[-1] == _JOINED and bool(places_of(raw, CALENDAR[0]))


def in_iso(part: Table, source: TableSource) -> pd.Series:
    """The one column's dates as `2024-01-31T12:00:00`, with any zone. A cell that is no date stays as it is."""
    text = _text(part)
    if "%" in (source.date_format or ""):
        return _by_pattern(text, part, str(source.date_format))
    fields = text.astype(object).str.replace(r"\s", " ", regex=True).str.extract(_WRITTEN)
    if not (dated := fields["a"].notna()).any():
        return text
    fields = fields[dated]
    if fields["hour"].isna().all():
        remedy = "name the column of times too, as in `columns: {date: ..., t: ...}`"
        part.refuse(dated.to_numpy(), part.frame.columns[0], f"'{{cell}}' has no time of day; {remedy}")
    clock = _since_midnight(fields)
    moments = _days(fields, clock, replace(part, frame=part.frame[dated]), source) + clock
    zone = fields["zone"].fillna("").str.replace(r"(?i)^[a-z]+$", "Z", regex=True)
    iso = pd.Series(np.datetime_as_string(moments.to_numpy("datetime64[ns]")), fields.index, dtype=object) + zone
    return text.mask(dated, iso.astype("string").reindex(text.index))


def _text(part: Table) -> pd.Series:
    return part.frame.iloc[:, 0].astype("string").str.strip()


def _by_pattern(text: pd.Series, part: Table, pattern: str) -> pd.Series:
    try:
        moments = pd.to_datetime(text, format=pattern, utc=True, errors="coerce")
    except (ValueError, re.error) as error:
        raise InputError(f"`date_format` is no pattern of dates ({error}); correct it", part.path) from None
    odd = (moments.isna() & text.notna()).to_numpy()
    part.refuse(odd, part.frame.columns[0], f"'{{cell}}' does not fit `date_format: {pattern}`; correct either")
    zone = "Z" if "%z" in pattern.lower() else ""
    return moments.dt.strftime(f"%Y-%m-%dT%H:%M:%S.%f{zone}").astype("string")


def _since_midnight(fields: pd.DataFrame) -> pd.Series:
    """Missing where a field is out of its range. A date alone is midnight, as spreadsheets write that."""
    hour, minute, second = (fields[name].fillna("0").astype(int) for name in ("hour", "minute", "second"))
    half = fields["after"].where(fields["after"].notna(), fields["before"]).astype("string")
    sound = (hour <= np.where(half.notna(), 12, 24)) & (minute < 60) & (second <= 60)
    hour = hour.where(half.isna(), hour % 12 + 12 * half.fillna("").str.match(_AFTERNOON).astype(int))
    nanoseconds = fields["fraction"].fillna("").str.ljust(9, "0").str[:9].astype(np.int64)
    return pd.to_timedelta((3600 * hour + 60 * minute + second) * 10**9 + nanoseconds).where(sound)


def _full_year(year: int) -> int:
    return year + (2000 if year < 69 else 1900)  # as POSIX has it


def _days_in_order(fields: pd.DataFrame, order: str) -> pd.Series:
    """Missing where the fields are no day in this order. Each distinct day is worked out once."""
    distinct = fields[["a", "b", "c"]].drop_duplicates()
    days = [_day(dict(zip(order, row, strict=True))) for row in distinct.to_numpy()]
    table = distinct.assign(day=pd.to_datetime(pd.Series(days, distinct.index, dtype=object)).astype("datetime64[ns]"))
    return fields[["a", "b", "c"]].merge(table, how="left")["day"].set_axis(fields.index)


def _day(field: dict[str, str]) -> pd.Timestamp | None:
    if not (field["y"].isdecimal() and field["d"].isdecimal()) or len(field["y"]) < 2 or len(field["d"]) > 2:
        return None
    year = int(field["y"]) if len(field["y"]) == 4 else _full_year(int(field["y"]))
    month = int(field["m"]) if field["m"].isdecimal() else _MONTHS.index(field["m"][:3].lower()) + 1
    try:
        return pd.Timestamp(year, month, int(field["d"])) if 1900 <= year <= 2111 else None
    except ValueError:
        return None


def _days(fields: pd.DataFrame, clock: pd.Series, part: Table, source: TableSource) -> pd.Series:
    header, name = part.frame.columns[0], part.path.name
    part.refuse(clock.isna().to_numpy(), header, "'{cell}' has no such time of day; correct it")
    if stated := source.date_format:
        days = _days_in_order(fields, _ORDERS[stated])
        part.refuse(days.isna().to_numpy(), header, f"'{{cell}}' is no {stated} date; correct it, or `date_format`")
        return days
    readings = {word: _days_in_order(fields, order) for word, order in _ORDERS.items()}
    fitting = {word: days for word, days in readings.items() if days.notna().all()}
    if not fitting:
        word, days = max(readings.items(), key=lambda reading: reading[1].notna().sum())
        like = f"{word} date, as others are" if days.notna().any() else "date"
        part.refuse(days.isna().to_numpy(), header, f"'{{cell}}' is no {like}; write all dates alike")
    first, *others = fitting.values()
    if all(first.equals(other) for other in others):
        return first
    example = f"{name}: column '{header}' has dates like '{_text(part).iloc[0]}'"
    if chosen := _likeliest(fitting, clock, dotted=bool(_text(part).str.match(r"\d\d?\. ?\d").all())):
        word, reason = chosen
        other = next(other for other in fitting if other != word)
        progress.warn(f"{example}, read {word}, {reason}; if that is wrong, set `date_format: {other}`")
        return fitting[word]
    remedy = "set `date_format: day-first` or `date_format: month-first`"
    part.refuse(np.ones(len(part), bool), header, f"'{{cell}}' could have its day or its month first; {remedy}")
    raise AssertionError


def _likeliest(fitting: dict[str, pd.Series], clock: pd.Series, *, dotted: bool) -> tuple[str, str] | None:
    """One of several orders that all give real days, and why."""
    unbroken = [word for word, days in fitting.items() if _runs_through_midnight(days, clock)]
    if len(unbroken) == 1:
        return unbroken[0], "since the rows then run on through midnight"
    if dotted and "day-first" in fitting:
        return "day-first", "as is usual with points"
    last = {word: days for word, days in fitting.items() if word != "year-first"}
    if len({tuple(days.unique()) for days in last.values()}) == 1:
        return next(iter(last)), "with the year last, as is usual"
    return None


def _runs_through_midnight(days: pd.Series, clock: pd.Series) -> bool:
    moments = (days + clock).sort_values()
    new_day = days.loc[moments.index].diff() > pd.Timedelta(0)
    return bool((moments.diff()[new_day] < _OVERNIGHT).any())

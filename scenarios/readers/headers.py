"""Column names as people write them, such as `Sigma H (m)`, and where in a file they stand."""

import csv
import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import lru_cache

from scenarios.readers.units import conversion

_LONGEST_LINE = 4_000_000  # characters: room for the most columns that a table may have
SPACES = " "  # as a separator: any run of them
_SEPARATORS = ("\t", ";", ",", "|", SPACES)
_WITH_UNIT = re.compile(r"(.*?\S)\s*[(\[]([^()\[\]]*)[)\]]")
_NUMBER = re.compile(r"[-+−]?[.,]?\d[-+\d.,:/eETZ ]*|nan", re.IGNORECASE)
_UNIT_WORDS = {
    "s": "sec secs second seconds",
    "ms": "msec millis milliseconds",
    "us": "usec microseconds",
    "ns": "nsec nanos nanoseconds",
    "m": "meter meters metre metres",
    "deg": "degree degrees º",
    "rad": "radian radians",
    "deg/s": "dps deg/sec",
    "rad/s": "rad/sec",
    "m/s": "mps",
    "km/h": "kmh kph",
    "kn": "knots",
    "lb": "lbs pound pounds",
    "kip": "kips klb klbs",
    "kg": "kgs kilogram kilograms",
    "tonne": "tonnes",
    "ft": "foot feet",
    "in": "inch inches",
    "uT": "microtesla μt ?t",
    "nT": "nanotesla",
    "hPa": "hectopascal hectopascals",
    "mbar": "mb millibar millibars",
    "Pa": "pascal pascals",
    "kPa": "kilopascal",
    "inHg": "",
    "mmHg": "torr",
}
_UNITS = {word: unit for unit, words in _UNIT_WORDS.items() for word in (unit.casefold(), *words.split())}


def key(header: object) -> str:
    """A name without its case, spacing and comment mark."""
    return re.sub(r"[\s_-]+", "_", str(header).strip(" \t#%:\xa0").casefold())


@lru_cache(maxsize=4096, typed=True)
def squeezed(header: object) -> str:
    """The form in which names are compared, so that `sigma_h`, `Sigma H` and `sigmaH` are one."""
    return key(header).replace("_", "")


@lru_cache(maxsize=4096, typed=True)
def name_and_unit(header: object) -> tuple[str, str | None]:
    """The key of a header, less the unit that it states in brackets; and that unit."""
    match = _WITH_UNIT.fullmatch(str(header).strip()[:300].replace("\uff08", "(").replace("\uff09", ")"))
    if not match:
        return key(header), None
    unit = re.sub(r"(?<=\w) +(?=[A-Za-z])", "*", match[2].strip())  # m s^-2
    unit = unit.casefold() if unit.isupper() and len(unit) > 1 and _is_known(unit.casefold()) else unit
    return key(match[1]), None if unit in ("", "-") else unit if unit == "kN" else _UNITS.get(unit.casefold(), unit)


def is_unit(text: str) -> bool:
    return _is_known(name_and_unit(f"x ({text.strip('()[] ')})")[1] or "")


def _is_known(unit: str) -> bool:
    try:
        return conversion(unit, unit) > 0 and bool(unit)
    except (ValueError, ArithmeticError):
        return False


def is_number(text: str) -> bool:
    """Whether a cell looks like a number or a date, in any notation."""
    return _NUMBER.fullmatch(text) is not None


def split(line: str, separator: str) -> list[str]:
    """A line's cells, without the blank ones at its end."""
    line = line[:_LONGEST_LINE]
    if separator == SPACES:
        cells = [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+(?:\s+[(\[][^)\]]{0,20}[)\]])?', line)]
    else:
        try:
            cells = [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]
        except csv.Error:  # a cell too long for that parser, as a whole line under the wrong separator is
            cells = [cell.strip() for cell in line.split(separator)]
    while cells and not cells[-1]:
        cells.pop()
    return cells


@dataclass(frozen=True)
class TextLayout:
    """`names` is empty if the table has no header. `start` counts the lines above the first row of data, and
    `hits` the wanted names that the header holds."""

    separator: str
    names: list[str]
    start: int
    hits: int = 0


def find_layout(lines: Sequence[str], wanted: Collection[str]) -> TextLayout:
    """The header is the line that holds most of the wanted names; failing that, the one above the first numbers."""
    keys = {squeezed(name) for name in wanted if not name.isdecimal()}
    usual = _usual_separator(lines)
    hits, separator, at = 0, usual, 0
    for mark in dict.fromkeys([usual, *_SEPARATORS]):
        for index, line in enumerate(lines):
            if mark in line or mark == usual:
                count = _hits(split(line, mark), keys)
                if count > max(hits, mark != usual):
                    hits, separator, at = count, mark, index
                if count == 0 and hits > 1 and index > at + 5:
                    break
    rows = [split(line, separator) for line in lines]
    if not hits:
        first = _first_data(rows)
        above = [index for index in range(first) if _filled(rows[index]) > len(rows[first]) / 2]
        if not above:
            if _numeric(rows[first]):
                return TextLayout(separator, [], first)
            return TextLayout(separator, rows[first], first + 1)
        at = above[-2] if len(above) > 1 and _is_unit_row(rows[above[-1]]) else above[-1]
    names = rows[at][1:] if separator == SPACES and rows[at][0] in ("#", "%") else rows[at]
    if at + 2 < len(rows) and _is_unit_row(rows[at + 1]) and any(map(is_number, rows[at + 2])):
        units = [unit.strip("()[] ") for unit in rows[at + 1]] + [""] * len(names)
        pairs = zip(names, units, strict=False)
        return TextLayout(
            separator, [f"{n} ({u})" if u and not name_and_unit(n)[1] else n for n, u in pairs], at + 2, hits
        )
    return TextLayout(separator, names, at + 1, hits)


def _hits(cells: Sequence[str], keys: set[str]) -> int:
    words = [cell for cell in cells if len(cell) < 300 and not is_number(cell)]
    return len({squeezed(name) for cell in words for name in (cell, name_and_unit(cell)[0])} & keys)


def names_found(line: str, wanted: Collection[str]) -> int:
    """How many of these names a line holds, under whichever separator."""
    keys = {squeezed(name) for name in wanted if not name.isdecimal()}
    return max(_hits(split(line, mark), keys) for mark in _SEPARATORS)


def _usual_separator(lines: Sequence[str]) -> str:
    filled = [re.sub(r'"[^"]*"', "", line) for line in lines if line.strip()]
    common = [mark for mark in _SEPARATORS if sum(mark in line for line in filled) > len(filled) / 2]
    # A cell may hold a list joined by one mark, in a table that another cuts evenly from its first line on.
    even = [mark for mark in common if mark != SPACES and len({line.count(mark) for line in filled}) == 1]
    return (even if even and common[0] not in filled[0] else common or [","])[0]


def _first_data(rows: Sequence[list[str]]) -> int:
    """The first row of the usual width that holds numbers, or else the first of that width."""
    width = Counter(len(row) for row in rows if row).most_common(1)
    full = [index for index, row in enumerate(rows) if width and len(row) >= width[0][0]] or [0]
    return next((index for index in full if _numeric(rows[index])), full[0])


def _filled(row: list[str]) -> int:
    return sum(map(bool, row))


def _numeric(row: list[str]) -> bool:
    return sum(map(is_number, row)) > _filled(row) / 2


def _is_unit_row(row: list[str]) -> bool:
    if len(row) > 1 and set(row) - {""} == {"-"}:  # a dash stands for no unit
        return True
    return not any(map(is_number, row)) and sum(map(is_unit, row)) >= max(1, sum(cell not in "-" for cell in row) / 2)

"""Cuts a g2o or TORO file into its records: a tag, some ids, and numbers."""

import re
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from factors.core.geometry import Array, Indices, Mask
from scenarios.errors import InputError
from scenarios.readers.text import read_text

_LARGEST = 1e30


@dataclass(frozen=True)
class Records:
    """All lines of one tag that have the same length."""

    tag: str
    path: Path
    lines: Indices
    ids: Indices
    numbers: Array

    def refuse(self, bad: Mask | np.bool_, message: str) -> None:
        if bad.any():
            raise InputError(f"{self.tag}: {message}", self.path, int(self.lines[bad.argmax()]))


def lines_by_tag(path: Path) -> dict[str, dict[int, str]]:
    """The rest of each line, by its tag and its number."""
    text = read_text(path)
    if "," in text or ";" in text or '"' in text:
        text = _plainly(text)
    tagged: dict[str, dict[int, str]] = {}
    for number, line in enumerate(text.split("\n"), 1):
        if (cells := line.partition("#")[0].split(None, 1)) and not cells[0].startswith(("%", "//", "```")):
            tagged.setdefault(cells[0].upper(), {})[number] = cells[1] if len(cells) > 1 else ""
    return tagged


def _plainly(text: str) -> str:
    """Spaces between the cells and points in the numbers, whatever a locale or a spreadsheet has made of them."""
    text = text.replace('"', "")
    commas_separate = re.search(r"^\s*[A-Za-z][\w:]*,\s*\d", text, re.MULTILINE)
    return text.replace(",", " " if commas_separate else ".").replace(";", " ")


def parse(tag: str, rows: dict[int, str], path: Path, ids: int, lengths: tuple[int, ...]) -> list[Records]:
    """`lengths` are the counts of numbers that may follow the `ids`."""
    if len(lengths) == 1:
        return [_parse(tag, rows, path, ids, lengths[0], lengths)]
    by_length: dict[int, dict[int, str]] = {}
    for line, row in rows.items():
        count = len(row.split()) - ids
        by_length.setdefault(count if count in lengths else lengths[0], {})[line] = row
    return [_parse(tag, own, path, ids, length, lengths) for length, own in by_length.items()]


def _parse(tag: str, rows: dict[int, str], path: Path, ids: int, length: int, lengths: tuple[int, ...]) -> Records:
    layout = np.dtype([("ids", np.int64, (ids,)), ("numbers", float, (length,))])
    try:
        with warnings.catch_warnings(action="error"):
            table = np.loadtxt(list(rows.values()), layout, comments=None, ndmin=1)
    except (ValueError, OverflowError, Warning):
        table = np.empty(0, layout)
    if len(table) < len(rows):
        cells = [_checked(tag, row.split(), path, line, ids, lengths) for line, row in rows.items()]
        table = np.array([(row[:ids], row[ids:]) for row in cells], layout)
    records = Records(tag, path, np.fromiter(rows, np.intp), table["ids"], table["numbers"])
    usable = (np.abs(records.numbers) < _LARGEST).all(axis=1)
    records.refuse(~usable, "a number is not finite, or far too large; correct the line, or remove it")
    return records


def _checked(tag: str, cells: list[str], path: Path, line: int, ids: int, lengths: tuple[int, ...]) -> list[float]:
    if len(cells) - ids not in lengths:
        wanted = f"{ids} id{'s' * (ids > 1)} and {' or '.join(map(str, lengths))} numbers"
        raise InputError(f"{tag} takes {wanted}, and this line has {len(cells)} values; correct it", path, line)
    values: list[float] = []
    for place, cell in enumerate(cells):
        try:
            values.append(float(cell.replace("−", "-")) if place >= ids else int(re.sub(r"\.0*$", "", cell)))
            if place < ids and abs(values[-1]) >= 2**63:
                raise ValueError(cell)
        except ValueError:
            wanted = "a number" if place >= ids else "a vertex's id, which is a whole number"
            raise InputError(f"{tag}: '{cell[:40]}' is not {wanted}; correct the line", path, line) from None
    return values

"""Cuts delimited text into cells. Every row keeps the number of its line."""

import csv
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from estimation import progress
from factors.core.geometry import Indices, Mask
from scenarios.errors import InputError
from scenarios.readers.headers import SPACES, TextLayout, find_layout, names_found, split

HEAD_LINES = 100  # the header must stand among them
MAX_COLUMNS = 20_000
_PADDING = " \t\xa0"
_LONG_TABLE = 20  # rows: enough to tell what a whole last row looks like


@dataclass(frozen=True)
class Lines:
    """A file's lines as an Arrow array, and their numbers. `open_end` is that of a last line with no line end."""

    text: pa.Array
    numbers: Indices
    open_end: int | None

    @classmethod
    def of(cls, text: str) -> "Lines":
        lines = pc.split_pattern(pa.array([text], pa.large_string()), "\n").flatten()
        return cls(lines, np.arange(1, len(lines) + 1), None if text.endswith("\n") else len(lines))

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, rows: Mask | slice) -> "Lines":
        if isinstance(rows, slice):
            return Lines(self.text[rows], self.numbers[rows], self.open_end)
        return self if rows.all() else Lines(self.text.filter(pa.array(rows)), self.numbers[rows], self.open_end)

    def matching(self, pattern: str) -> Mask:
        return pc.match_substring_regex(self.text, pattern).to_numpy(zero_copy_only=False)


def read_delimited(text: str, path: Path, wanted: Collection[str] = ()) -> pd.DataFrame:
    """A table's cells as text, under its header; `wanted` names help to find that. Without one, columns are 1, 2, …"""
    lines = Lines.of(text)
    lines = lines[~lines.matching('^(?:[\\s\xa0,;|"]*$|```|"?sep=."?\\s*$)')]
    if not len(lines):
        raise InputError("the file is empty; export or copy it again", path)
    head = lines.text[:HEAD_LINES].to_pylist()
    layout = find_layout(head, wanted)
    _require_early_start(lines, layout, wanted, path)
    body = lines[layout.start :]
    if layout.names:  # files that were joined repeat their header
        body = body[~pc.is_in(body.text, lines.text[: layout.start][-2:]).to_numpy(zero_copy_only=False)]
    if layout.separator == "\t" and _is_aligned(head[layout.start :], len(layout.names)):
        body = replace(body, text=pc.replace_substring_regex(pc.utf8_trim_whitespace(body.text), "\t[ \t]+", "\t"))
    return cut(body, layout.separator, layout.names, path)


def _is_aligned(lines: Sequence[str], width: int) -> bool:
    """Whether tabs were doubled to line the columns up: rows are too long, and their filled cells just fit."""
    rows = [split(line, "\t") for line in lines]
    return any(len(row) > width for row in rows) and all(sum(map(bool, row)) == width for row in rows)


def require_width(columns: int, path: Path) -> None:
    if columns > MAX_COLUMNS:
        remedy = "leave out those that are not needed, or check the line ends"
        raise InputError(f"{columns:,} columns are more than the limit of {MAX_COLUMNS:,}; {remedy}", path)


def _require_early_start(lines: Lines, layout: TextLayout, wanted: Collection[str], path: Path) -> None:
    """Refuses a table that starts below the lines that were searched for its header."""
    if layout.hits > 1 or not len(later := lines[HEAD_LINES : 100 * HEAD_LINES]):
        return
    name = "|".join(re.escape(name) for name in wanted if name.isascii() and not name.isdecimal()) or "$^"
    likely = later[later.matching(rf"(?i)\b(?:{name})\b.*\b(?:{name})\b")][:HEAD_LINES]
    starts = likely.numbers[[names_found(line, wanted) > 1 for line in likely.text.to_pylist()]]
    if not (len(starts) or layout.hits or lines[:HEAD_LINES].matching("^[^#%]").any()):  # comments, and no header
        starts = later.numbers[later.matching("^[^#%]")]
    if len(starts):
        cause = f"the table starts here, and more than the limit of {HEAD_LINES - 1} lines stand above it"
        raise InputError(f"{cause}; remove some of them", path, int(starts[0]))


def cut(lines: Lines, separator: str, names: Sequence[str], path: Path, *, damaged: bool = False) -> pd.DataFrame:
    """The cells of these lines, trimmed; blank ones are missing. If `damaged`, rows of odd length are dropped."""
    rows, numbers = _split(lines, separator, path) if len(names) != 1 else _split(lines, "\x1f", path)
    cells, bounds = pc.utf8_trim(rows.flatten(), _PADDING), rows.offsets.to_numpy()
    first, counts = bounds[:-1], np.diff(bounds)
    width = len(names) or int(np.quantile(counts, 0.5, method="higher") if len(counts) else 0)
    require_width(width, path)
    length = pc.binary_length(cells).to_numpy()
    keep = (counts == width) | ~pc.starts_with(cells.take(first), "#").to_numpy(zero_copy_only=False)
    first, counts, numbers = first[keep], counts[keep], numbers[keep]
    if len(numbers) > 1 and _cut_short(cells, length, first, counts, numbers[-1] == lines.open_end):
        progress.warn(f"{path.name}: dropped the last line ({numbers[-1]}), which is cut short")
        first, counts, numbers = first[:-1], counts[:-1], numbers[:-1]
    if damaged and (odd := counts != width).any():
        progress.warn(f"{path.name}: dropped {odd.sum()} rows of the wrong length (first: line {numbers[odd][0]})")
        first, counts, numbers = first[~odd], counts[~odd], numbers[~odd]
    _check_widths(length, first, counts, width, numbers, separator, path)
    columns = {}
    for place in range(width):
        at = np.minimum(first + place, len(length) - 1)
        taken = cells.take(pa.array(at, mask=(counts <= place) | (length[at] == 0)))
        columns[place] = pd.arrays.ArrowExtensionArray(taken)
    frame = pd.DataFrame(columns, index=pd.Index(numbers))
    return frame.set_axis(list(names) or [str(place + 1) for place in range(width)], axis=1)


def _split(lines: Lines, separator: str, path: Path) -> tuple[pa.Array, Indices]:
    """Lists of cells and their lines. Only quotes that hide a separator or a line end need the slow parser."""
    text = pc.utf8_trim_whitespace(lines.text) if separator == SPACES else lines.text
    if (quoted := lines.matching('"')).any():
        mark = f"\\x{ord(separator):02x}"
        cell = f'(?: *"[^"{mark}]*" *|[^"{mark}]*)'
        if not lines[quoted].matching(f"^{cell}(?:{mark}{cell})*$").all():
            return _parse_quotes(text.to_pylist(), lines, separator, path)
        text = pc.replace_substring(text, '"', "")
    return pc.ascii_split_whitespace(text) if separator == SPACES else pc.split_pattern(text, separator), lines.numbers


def _parse_quotes(text: list[str], lines: Lines, separator: str, path: Path) -> tuple[pa.Array, Indices]:
    reader = csv.reader((line + "\n" for line in [*text, "end"]), delimiter=separator, skipinitialspace=True)
    rows, starts = [], [0]
    try:
        for row in reader:
            rows.append(row)
            starts.append(reader.line_num)
    except csv.Error:
        starts.append(-1)
    # The added line comes back as a row of its own unless a quote swallowed it.
    if starts[-2] < len(text) - 1 or starts[-1] < 0:
        line = int(lines.numbers[min(starts[-2], len(text) - 1)])
        raise InputError("a quote is never closed; close or remove it", path, line)
    if starts[-2] < len(text):
        progress.warn(f"{path.name}: dropped the last line ({lines.numbers[-1]}), which is cut short")
    return pa.array(rows[:-1], pa.list_(pa.large_string())), lines.numbers[starts[:-2]]


def _cut_short(cells: pa.Array, length: Indices, first: Indices, counts: Indices, open_end: bool) -> bool:
    """Whether the last row has fewer cells than all before it, or stops inside a last cell that is always longer."""
    long = len(first) > _LONG_TABLE
    if counts[-1] < counts[:-1].min():
        return open_end or long
    if not (open_end and long) or counts[-1] != counts[-2]:
        return False
    ends = (first + counts - 1)[-1000:]
    others = [str(cell) for cell in cells.take(ends[:-1]).to_pylist()]
    last = str(cells[int(ends[-1])])
    if all("." in cell or "," in cell for cell in others):
        return _decimals(last) < min(map(_decimals, others))
    return len(last) < length[ends[:-1]].min() == length[ends[:-1]].max() >= 4 or last in ("-", "+")


def _decimals(cell: str) -> int:
    return len(cell.replace(",", ".").partition(".")[2])


def _check_widths(
    length: Indices, first: Indices, counts: Indices, width: int, numbers: Indices, separator: str, path: Path
) -> None:
    if (counts > width).any():
        filled = np.concatenate([[0], np.cumsum(length > 0)])
        if (beyond := filled[first + counts] > filled[first + np.minimum(counts, width)]).any():
            row = int(np.argmax(beyond))
            remedy = "if commas mark both cells and decimals, save it with semicolons" if separator == "," else None
            message = f"{counts[row]} cells where the table has {width} columns; {remedy or 'correct the row'}"
            raise InputError(message, path, int(numbers[row]))
    if (short := counts < width).any():
        found = f"{short.sum()} rows have fewer than {width} cells (first: line {numbers[short][0]})"
        progress.warn(f"{path.name}: {found}; their last columns were taken as blank")

"""Text cells to numbers, in whichever notation a table uses. Arrow arrays in, NumPy arrays out."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from factors.core.geometry import Array, Mask

_BLANKS = pa.array(["", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "<na>"], pa.large_string())
_PLAIN = r"^[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?$"
# Per decimal mark: a number whose thousands are marked by the other one, or by spaces.
_GROUPED = {
    ".": "^[-+]?[1-9]\\d{0,2}(?:[, '\xa0\u202f]\\d{3})+(?:\\.\\d*)?$",
    ",": "^[-+]?[1-9]\\d{0,2}(?:[. '\xa0\u202f]\\d{3})+(?:,\\d*)?$",
}


class AmbiguousMarkError(Exception):
    """Commas could mark decimals or thousands. The arguments are the place of a column, and its doubtful rows."""


def matches(cells: pa.Array, pattern: str) -> Mask:
    return pc.match_substring_regex(cells, pattern).fill_null(False).to_numpy(zero_copy_only=False)


def numbers(columns: Sequence[pa.Array]) -> list[Array]:
    """The columns of one table, which share a decimal mark. Blanks are NaN; what is no number is infinite."""
    found = [_plain(cells) for cells in columns]
    odd = {place: pc.replace_substring(cells, "−", "-") for place, cells in enumerate(columns) if found[place] is None}
    mark = _decimal_mark(odd)
    if mark == ",":  # 1.234 is then a thousand and more, unless its column shows otherwise
        odd |= {place: cells for place, cells in enumerate(columns) if place not in odd and _only_grouped(cells)}
    return [_lenient(odd[place], mark) if place in odd else np.asarray(found[place]) for place in range(len(columns))]


def _plain(cells: pa.Array) -> Array | None:
    try:
        pc.cast(cells[:1000], pa.float64(), safe=False)  # Arrow is slow to fail on every cell of a long column
        return pc.cast(cells, pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return None


def _only_grouped(cells: pa.Array) -> bool:
    if not pa.types.is_large_string(cells.type):
        return False
    pointed = matches(cells, r"\.")
    return bool(pointed.any() and matches(cells, _GROUPED[","])[pointed].all())


def _decimal_mark(columns: dict[int, pa.Array]) -> str:
    doubtful = None
    for place, cells in columns.items():
        commas, grouped = matches(cells, r"^[-+]?[^a-zA-Z,]*,\d+(?:[eE][-+]?\d+)?$"), matches(cells, _GROUPED["."])
        if (commas & ~grouped).sum() > matches(cells, r"\.\d*$").sum():
            return ","
        if commas.any() and doubtful is None:
            doubtful = place, commas
    if doubtful and not any(matches(cells, r",\d{3}[.,]").any() for cells in columns.values()):
        raise AmbiguousMarkError(*doubtful)
    return "."


def _lenient(cells: pa.Array, mark: str) -> Array:
    blank = pc.or_(pc.is_null(cells), pc.is_in(pc.utf8_lower(cells), _BLANKS)).to_numpy(zero_copy_only=False)
    if (grouped := matches(cells, _GROUPED[mark])).any() and (mark == "." or _points_group(cells, grouped)):
        cells = pc.if_else(grouped, pc.replace_substring_regex(cells, f"[^-+\\d{mark}]", ""), cells)
    if mark == ",":
        cells = pc.replace_substring(cells, ",", ".")
    good = matches(cells, _PLAIN)
    values = np.where(blank, np.nan, np.inf)
    values[good] = pc.cast(cells.filter(pa.array(good)), pa.float64()).to_numpy(zero_copy_only=False)
    return values


def _points_group(cells: pa.Array, grouped: Mask) -> bool:
    """False for a column that keeps decimal points in a table of decimal commas."""
    return bool(grouped[matches(cells, r"\.")].all() or matches(cells, ",").any())

"""Tables with a column for each sensor, as a multi-channel logger writes them, read as one row for each reading."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from scenarios.errors import InputError
from scenarios.readers.columns import check_keys, places_of, with_companions
from scenarios.readers.headers import name_and_unit, squeezed
from scenarios.readers.table import Column, Table, TableSource, names_of, note_unused, raw_table, select
from scenarios.readers.text import read_bytes

_FILLERS = ("sensor", "channel", "chan", "ch", "node", "probe", "mag", "field", "s")


def read_long_or_wide(source: TableSource, columns: Sequence[Column], key: str, names: Sequence[str]) -> Table:
    """A table whose column `key` holds one of `names` in each row, or whose headers hold them, as `b3` or `S3_x` do.

    In a wide table the required columns serve every name, and each name has the optional ones of its own.
    """
    raw = raw_table(read_bytes(source.path), source.path, names_of(source, columns))
    common = [column for column in columns if column.required and column.name != key]
    own = [column for column in columns if not column.required]
    keyed = next(column for column in columns if column.name == key)
    long = key in source.columns or places_of(raw, (key, *keyed.aliases))
    if long or len(found := _columns_by_name(raw, source, own, names)) < 2:
        return select(raw, source, columns, note=True)
    check_keys(source, columns)
    shared = {one.name: source.columns[one.name] for one in with_companions(common) if one.name in source.columns}
    kinds = {kind for places in found.values() for kind in places}
    parts, used = [], set[int]()
    for name, places in found.items():
        if missing := kinds - {*places}:
            raise InputError(f"{key} '{name}' has no column for {min(missing)}, as others have; add it", raw.path)
        wanted = [*common, *(column for column in own if column.name in places)]
        units = {at: unit for at, unit in source.units.items() if any(at in (one.name, one.group) for one in wanted)}
        mapped = shared | {kind: place + 1 for kind, place in places.items()}
        part = select(raw, source.model_copy(update={"columns": mapped, "units": units}), wanted)
        parts.append(part.frame.assign(**{key: pd.array([name] * len(part), "string")}))
        used |= part.used
    note_unused(raw, used)
    return replace(part, frame=pd.concat(parts).sort_index(kind="stable"))


def _columns_by_name(
    raw: Table, source: TableSource, kinds: Sequence[Column], names: Sequence[str]
) -> dict[str, dict[str, int]]:
    """For each name that the headers hold, the place of each kind of column. A header of no kind is of the first."""
    words = {word: kind.name for kind in kinds for word in _words(kind, kinds, source)} | {"": kinds[0].name}
    known = {_plain(name): name for name in names}
    found: dict[str, dict[str, int]] = {}
    for place, header in enumerate(raw.frame.columns):
        if squeezed(name_and_unit(header)[0]) in ("t", "time") or not (meaning := _meaning(header, words, known)):
            continue
        name, kind = meaning
        if (other := found.setdefault(name, {}).setdefault(kind, place)) != place:
            both = f"columns '{raw.frame.columns[other]}' and '{header}' could both be {kind} of '{name}'"
            raise InputError(f"{both}; rename or remove one", raw.path)
    return found


def _words(kind: Column, kinds: Sequence[Column], source: TableSource) -> list[str]:
    """Its name, the user's word for it, and its axis alone: `x` for `bx`."""
    stated = source.columns.get(kind.name)
    return [
        squeezed(word) for word in (kind.name, kind.name.removeprefix(kinds[0].name), *kind.aliases, stated) if word
    ]


def _meaning(header: object, words: dict[str, str], known: dict[str, str]) -> tuple[str, str] | None:
    """The name and the kind in a header. The reading that leaves most of the header to the name wins."""
    text = _plain(name_and_unit(header)[0], numbers=False)
    readings = []
    for word, kind in words.items():
        for filler in ("", words[""], *_FILLERS):
            for before, after in ((word + filler, ""), (filler + word, ""), (filler, word)):
                if text.startswith(before) and text.endswith(after):
                    middle = text[len(before) : len(text) - len(after)]
                    readings += [(len(middle), known[_plain(middle)], kind)] if _plain(middle) in known else []
    return max(readings)[1:] if readings else None


def _plain(text: str, *, numbers: bool = True) -> str:
    """Without case and punctuation; and with `numbers`, without leading zeros."""
    text = re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", text).casefold())
    return re.sub(r"(?<!\d)0+(?=\d)", "", text) if numbers else text

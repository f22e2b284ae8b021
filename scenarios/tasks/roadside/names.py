"""Sensors and lanes go by numbers or by names."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from factors.core.geometry import Array, Indices
from scenarios.readers.headers import is_number
from scenarios.readers.table import Table

_INTEGER = r"[-+]?\d{1,15}"
_MAX_TYPO_SHARE = 0.02  # a smaller share of names among numbers is taken for mistakes


def whole_numbers(table: Table, name: str) -> Indices:
    values = table.array(name)
    bad = (values != np.rint(values)) | (np.abs(values) > 2**53)
    table.refuse(bad, name, "{cell} is not a whole number; correct it")
    table.frame[name] = values.astype(np.int64)
    return values.astype(np.int64)


def has_formatted_numbers(table: Table, name: str) -> bool:
    """Whether a column of text holds numbers that only the table's reader can make out, such as 1.0 or 1 200."""
    counts = table.frame[name].value_counts()
    numeric = np.array([is_number(cell) and not re.search(r"\d[-+/:]\d", cell) for cell in counts.index], dtype=bool)
    return counts[~numeric].sum() <= _MAX_TYPO_SHARE * len(table) and not counts.index.str.fullmatch(_INTEGER).all()


def identifiers(table: Table, name: str) -> Array:
    """A column's whole numbers, or else its names."""
    if pd.api.types.is_numeric_dtype(table.frame[name]):
        return whole_numbers(table, name)
    return as_identifiers(table.frame[name])


def as_identifiers(cells: Iterable[int | str]) -> Array:
    codes, names = pd.Series(cells).astype(str).factorize()
    distinct = np.asarray(names, dtype=str)
    return (distinct.astype(np.int64) if all(re.fullmatch(_INTEGER, name) for name in distinct) else distinct)[codes]


def are_numbers(names: Array) -> bool:
    return names.dtype.kind == "i"


def in_natural_order(names: Array) -> Array:
    """The distinct ones, with S2 before S10."""

    def key(name: str) -> list[int | str]:
        return [int(part) if place % 2 else part.casefold() for place, part in enumerate(re.split(r"(\d+)", name))]

    return np.unique(names) if are_numbers(names) else np.array(sorted(np.unique(names).tolist(), key=key))


def places_among(known: Array, names: Array) -> Indices:
    """The place of each name among distinct ones, or -1. A number and its digits are the same name."""
    return pd.Index(known.astype(str)).get_indexer(pd.Index(names.astype(str)))

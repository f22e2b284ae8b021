"""Records whose fields are arrays of one length."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from factors.core.geometry import Array, Indices


@dataclass(frozen=True)
class Columns:
    """Its arrays are indexed and joined together. A field that is None stays so."""

    def __len__(self) -> int:
        return len(getattr(self, fields(self)[0].name))

    def __getitem__(self, rows: Any) -> Self:
        columns = (getattr(self, field.name) for field in fields(self))
        return type(self)(*(None if column is None else column[rows] for column in columns))

    @classmethod
    def none(cls) -> Self:
        """No rows. A record defines this if it may be joined from no parts."""
        raise NotImplementedError

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        if not parts:
            return cls.none()
        columns = ([getattr(part, field.name) for part in parts] for field in fields(cls))
        return cls(*(None if column[0] is None else np.concatenate(column) for column in columns))


def row_keys(cells: Array) -> Array:
    """One number per row of whole numbers, in the rows' order. `np.unique` sorts these ten times faster than rows."""
    if not len(cells):
        return np.zeros(0)
    low, span = cells.min(axis=0), np.ptp(cells, axis=0) + 1
    if not np.prod(span, dtype=float) < 2**53:
        return np.unique(cells, axis=0, return_inverse=True)[1].ravel()
    return (cells - low) @ np.append(np.cumprod(span[:0:-1])[::-1], 1)


def groups(labels: Indices) -> Iterator[tuple[int, Indices]]:
    """Each label that occurs, in rising order, and its rows."""
    order = np.argsort(labels, kind="stable")
    distinct, firsts = np.unique(labels[order], return_index=True)
    return zip(distinct.tolist(), np.split(order, firsts[1:]), strict=False)

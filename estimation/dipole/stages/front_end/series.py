"""Statistics of columns with holes. NaN is a missing value, and comes back only where nothing is known."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from factors.core.geometry import Array, Indices

MAD_TO_SIGMA = 1.4826
_CHUNK = 2000  # rows


def median(values: Array, axis: int = 0) -> Array:
    return _median_and_count(np.moveaxis(values, axis, -1))[0]


def fill_gaps(values: Array) -> Array:
    """Holes filled by straight lines; an empty column is zero."""
    filled, rows = np.zeros_like(values), np.arange(len(values))
    for column, known in enumerate(np.isfinite(values).T):
        if known.any():
            filled[:, column] = np.interp(rows, rows[known], values[known, column])
    return filled


def block_means(values: Array, starts: Indices) -> tuple[Array, Array]:
    """The mean of the rows from each start to the next, and how many values went into it."""
    counts = np.add.reduceat(np.isfinite(values).astype(float), starts)
    return np.add.reduceat(np.nan_to_num(values), starts) / np.where(counts > 0, counts, np.nan), counts


def running_median(values: Array, width: int) -> tuple[Array, Array]:
    """The centred median over an odd number of rows, and how many values went into it."""
    padded = np.pad(values, ((width // 2,) * 2, (0, 0)), constant_values=np.nan)
    windows = sliding_window_view(padded, width, axis=0)
    found = [_median_and_count(windows[start : start + _CHUNK]) for start in range(0, len(values), _CHUNK)]
    medians, counts = map(np.concatenate, zip(*found, strict=True))
    return medians, counts


def _median_and_count(values: Array) -> tuple[Array, Array]:
    """The median along the last axis, and the count. NumPy's `nanmedian` takes ten times as long on short rows."""
    ordered, count = np.sort(values), np.isfinite(values).sum(axis=-1, keepdims=True)  # NaN sorts last
    low, high = (np.take_along_axis(ordered, place, axis=-1) for place in ((count - 1) // 2, count // 2))
    return (low + high)[..., 0] / 2, count[..., 0]

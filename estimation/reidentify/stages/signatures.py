"""Loop signatures on a common scale, and the ways in which a passage distorts one."""

from collections.abc import Iterator

import numpy as np
from scipy.special import xlogy

from estimation.reidentify.records import SAMPLES
from factors.core.geometry import Array

_MIN_SAMPLES = 5
AXIS = np.linspace(0, 1, SAMPLES)


def normalise(raw: Array) -> Array:
    """Rows of any one length become 50 samples with a peak of one. A row with no positive peak becomes NaN."""
    count = raw.shape[1]
    if count < _MIN_SAMPLES:
        return np.full((len(raw), SAMPLES), np.nan)
    # Triangles as wide as the coarser of the two steps: interpolation for a short row, and averaging for a long one.
    weights = np.maximum(1 - np.abs(np.linspace(0, 1, count)[:, None] - AXIS) * (min(count, SAMPLES) - 1), 0)
    resampled = raw @ (weights / weights.sum(axis=0))
    peak = resampled.max(axis=1, keepdims=True)
    return resampled / np.where(peak > 0, peak, np.nan)


def distortions(signature: Array) -> Iterator[Array]:
    """The change of each signature per unit of each of `factors.reidentify.stations.DISTORTIONS`."""
    slope, centred, positive = np.gradient(signature, AXIS, axis=1), 2 * AXIS - 1, np.maximum(signature, 0)
    yield slope
    yield slope * centred
    yield slope * (1 - centred**2)
    yield xlogy(positive, positive)
    yield signature
    yield signature * centred
    yield 1 - signature

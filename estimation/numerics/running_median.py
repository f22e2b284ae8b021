"""A running median for short series too. SciPy's (1.17) reads outside one that is far shorter than its window."""

from typing import Literal

import numpy as np
from scipy.ndimage import median_filter

from factors.core.geometry import Array


def running_median(values: Array, width: int, mode: Literal["mirror", "reflect"] = "mirror") -> Array:
    """Along the first axis, with SciPy's names for what lies beyond the ends."""
    if len(values) >= width or len(values) == 0:
        return median_filter(values, width, mode=mode, axes=0)
    margins = [(width, width)] + [(0, 0)] * (values.ndim - 1)
    padded = np.pad(values, margins, "reflect") if mode == "mirror" else np.pad(values, margins, "symmetric")
    return median_filter(padded, width, axes=0)[width:-width]

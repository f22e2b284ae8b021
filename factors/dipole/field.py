"""The field of a magnetic dipole, and what a sensor reads of it. Metres, A·m² and nT; leading axes broadcast.

B = μ₀/4π · (3 (m·r) r / |r|⁵ − m / |r|³)    (Yang et al., equation 1)
"""

import numpy as np

from factors.core.geometry import Array

_MU = 100.0  # μ₀/4π, in nT·m³ per A·m²
_SOFTENING = 1e-18  # m²: keeps a guess that lands on a sensor finite


def dot(first: Array, second: Array) -> Array:
    """Scalar products along the last axis, which is kept."""
    return np.einsum("...i,...i->...", first, second)[..., None]


def field(arm: Array, moment: Array) -> Array:
    """The field at `arm` from the dipole. It is symmetric: `u · field(r, m)` is `m · field(r, u)`."""
    inverse = 1 / (dot(arm, arm) + _SOFTENING)
    scale = _MU * inverse * np.sqrt(inverse)
    return (3 * scale * inverse * dot(moment, arm)) * arm - scale * moment


def gradient(arm: Array, moment: Array, direction: Array) -> Array:
    """The derivative by `arm` of the field's component along `direction`."""
    inverse = 1 / (dot(arm, arm) + _SOFTENING)
    scale = 3 * _MU * inverse**2 * np.sqrt(inverse)
    along_moment, along_direction = scale * dot(moment, arm), dot(direction, arm)
    radial = scale * dot(direction, moment) - 5 * inverse * along_moment * along_direction
    return along_moment * direction + radial * arm + (scale * along_direction) * moment


def sensed(anomaly: Array, axis: Array, earth: Array) -> tuple[Array, Array]:
    """What a channel reads beyond the Earth's field, and the direction in which it is sensitive.

    A channel whose `axis` is zero reads the total field: exactly |earth + anomaly| − |earth|.
    """
    whole, total = earth + anomaly, dot(axis, axis) == 0
    size = np.sqrt(dot(whole, whole))
    value = np.where(total, size - np.sqrt(dot(earth, earth)), dot(axis, anomaly))
    return value[..., 0], np.where(total, whole / size, axis)

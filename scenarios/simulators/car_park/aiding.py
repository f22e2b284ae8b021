"""The columns beside the IMU's: fixes, pressure and speed, each blank where it has no reading."""

import numpy as np

from estimation.geodesy import Origin
from factors.core.geometry import Array, Mask
from scenarios.simulators.car_park.settings import Barometer, Speed, StreetApproach
from scenarios.simulators.drive import fix_errors

_RATE = 10.0  # Hz, of the barometer and the wheels
_STANDING = 0.02  # m/s: below this the wheels' sensor gives no pulses


def fixes(
    t: Array, position: Array, outside: Mask, origin: Origin, settings: StreetApproach, rng: np.random.Generator
) -> dict[str, Array]:
    rows, geodetic = _ticks(t, 1.0) & outside, np.full((len(t), 3), np.nan)
    error = settings.fix_sigma * np.array([1, 1, 2]) * fix_errors(t[rows], settings.correlation_time, rng)
    geodetic[rows] = origin.to_geodetic(position[rows] + error)
    return dict(zip(("lat", "lon", "alt"), geodetic.T, strict=True))


def pressure(t: Array, height: Array, settings: Barometer, rng: np.random.Generator) -> Array:
    """In hPa, in the International Standard Atmosphere."""
    drift = np.cumsum(rng.normal(0, settings.drift * np.sqrt((t[1] - t[0]) / 60), len(t)))
    height = height + rng.normal(0, settings.offset) + drift + rng.normal(0, settings.noise, len(t))
    return np.where(_ticks(t, _RATE), 1013.25 * (1 - 2.25577e-5 * height) ** 5.25588, np.nan)


def speed(t: Array, true: Array, in_car: Mask, settings: Speed, rng: np.random.Generator) -> Array:
    read = np.abs(true * rng.normal(1, settings.scale_error) + rng.normal(0, settings.noise, len(t)))
    return np.where(_ticks(t, _RATE) & in_car, read * (true > _STANDING), np.nan)


def _ticks(t: Array, rate: float) -> Mask:
    """The first sample of every period."""
    return np.diff(np.floor(t * rate + 1e-6), prepend=-1) > 0

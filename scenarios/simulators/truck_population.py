"""Made-up cars and trucks, and what a detector station records of one. The figures were chosen, not measured."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d, map_coordinates
from scipy.special import expit

from estimation.numerics.columns import Columns
from estimation.reidentify.records import LOOP_LENGTH
from estimation.reidentify.stages.signatures import AXIS
from factors.core.geometry import Array, Indices, Mask

BODIES = {"car": 0.9, "van": 0.3, "container": 0.4, "platform": 0.55, "tank": 0.45, "dump": 0.7}
"""Each body's level in a signature, between the axles."""

_AXLES, _FLEETS = 6, 40
# Spacings (m) of a car, then of trucks, with each truck's share.
_AXLE_LAYOUTS = ([2.7], [4.8], [4.9, 1.35], [3.7, 7.0, 1.3], [4.6, 1.35, 9.5, 1.3], [3.6, 1.3, 6.8, 1.3, 1.3])
_SHARES = (0.22, 0.14, 0.1, 0.4, 0.14)


@dataclass(frozen=True)
class Vehicles(Columns):
    """Absent axles are NaN. A body of 0 is a car's."""

    body: Indices
    length: Array
    weights: Array
    spacings: Array
    signature: Array


def populate(count: int, car_share: float, fleet_share: float, rng: np.random.Generator) -> Vehicles:
    """A fleet's trucks share their layout and nearly their signature, and half of them their load."""
    car = np.concatenate([np.zeros(_FLEETS, bool), rng.random(count) < car_share])
    individuals = _individuals(car, rng)
    own = np.arange(_FLEETS, _FLEETS + count)
    template_row = np.where(~car[own] & (rng.random(count) < fleet_share), rng.integers(_FLEETS, size=count), own)
    template = individuals[template_row]
    load = np.exp(rng.normal(0, 0.3, (count, 1)) * ((template_row != own) & (rng.random(count) < 0.5))[:, None])
    spacings = template.spacings + rng.normal(0, 0.015, template.spacings.shape)
    signature = template.signature + _smooth_noise(count, 0.012, rng)
    return Vehicles(template.body, template.length, load * template.weights, spacings, signature)


def _individuals(car: Mask, rng: np.random.Generator) -> Vehicles:
    count = len(car)
    layouts = np.array([layout + [np.nan] * (_AXLES - 1 - len(layout)) for layout in _AXLE_LAYOUTS])
    spacings = layouts[np.where(car, 0, 1 + rng.choice(len(_SHARES), count, p=_SHARES))]
    spacings *= np.exp(rng.normal(size=spacings.shape) * np.where(spacings > 2, 0.12, 0.04))
    front = rng.uniform(0.9, 1.5, count)
    length = front + np.nansum(spacings, axis=1) + np.where(car, 0.8, rng.uniform(1.5, 3, count))
    from_first_axle = np.column_stack([np.zeros(count), spacings]).cumsum(axis=1).T  # (axles, vehicles)
    place = (from_first_axle + front + LOOP_LENGTH / 2) / (length + LOOP_LENGTH)  # along the signature, from 0 to 1
    load = np.where(car, 800, rng.uniform(2500, 8000, count))[:, None]
    weights = np.where(np.isnan(place.T), np.nan, load * np.exp(rng.normal(0, 0.15, (count, _AXLES))))
    body, metre = np.where(car, 0, rng.integers(1, len(BODIES), count)), 1 / (length[:, None] + LOOP_LENGTH)
    level = np.array(list(BODIES.values()))[body, None]
    signature = level + _smooth_noise(count, 0.08, rng) * np.where(car, 0.3, 1)[:, None]  # (vehicles, samples)
    for axle, height in zip(place, [0.6] + [0.2] * (_AXLES - 1), strict=True):
        bump = np.nan_to_num(np.exp(-0.5 * ((AXIS - axle[:, None]) / (1.1 * metre)) ** 2))
        signature += height * rng.uniform(0.6, 1.4, (count, 1)) * bump
    signature *= expit((AXIS / metre - 1.2) / 0.35) * expit(((1 - AXIS) / metre - 1.2) / 0.35)
    return Vehicles(body, length, weights, spacings, signature / signature.max(axis=1, keepdims=True))


def _smooth_noise(count: int, sigma: float, rng: np.random.Generator) -> Array:
    """Smooth noise along a signature."""
    return 3 * sigma * gaussian_filter1d(rng.normal(size=(count, len(AXIS))), 2.5, axis=1)


@dataclass(frozen=True)
class Detector:
    """A station's gains: of the weights in each lane, of all distances, and the power of its loop's response."""

    weight: Array
    scale: float
    power: float

    @classmethod
    def random(cls, rng: np.random.Generator) -> "Detector":
        return cls(1 + rng.normal(0, 0.05) + rng.normal(0, 0.015, 2), rng.normal(1, 0.01), rng.normal(1, 0.06))

    def record(self, seen: Vehicles, lane: Indices, noise: float, rng: np.random.Generator) -> Vehicles:
        """One passage in twelve is 2.5 times as noisy, and one truck in seventy loses its last axle."""
        count = len(seen)
        level = noise * np.where(rng.random((count, 1)) < 1 / 12, 2.5, 1)

        def error(sigma: float, width: int = 1) -> Array:
            return level * rng.normal(0, sigma, (count, width))

        scale, axles = self.scale * np.exp(error(0.008)), np.isfinite(seen.weights).sum(axis=1)
        weights = seen.weights * self.weight[lane, None] * np.exp(error(0.04) + error(0.06, _AXLES))
        spacings = np.abs(seen.spacings * scale + error(0.03, _AXLES - 1))
        lost = np.flatnonzero((axles > 2) & (rng.random(count) < 1 / 70))
        weights[lost, axles[lost] - 1] = spacings[lost, axles[lost] - 2] = np.nan
        centred = 2 * AXIS - 1
        warped = AXIS + error(0.01) + error(0.01) * centred + error(0.01) * (1 - centred**2)
        places = np.broadcast_arrays(np.arange(count)[:, None], warped * (len(AXIS) - 1))
        signature = np.abs(map_coordinates(seen.signature, places, order=1, mode="nearest"))
        signature = signature ** (self.power * np.exp(error(0.08))) + level * _smooth_noise(count, 0.015, rng)
        body = np.where(rng.random(count) < 0.2, rng.integers(1, len(BODIES), count), seen.body) * (seen.body > 0)
        length = seen.length * (scale * np.exp(error(0.02)))[:, 0]
        return Vehicles(body, length, weights, spacings, signature / signature.max(axis=1, keepdims=True))

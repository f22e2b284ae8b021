"""What disturbs a phone's sensors beside their own noise. Fields are in µT."""

import numpy as np

from factors.core.geometry import STANDARD_GRAVITY, Array
from scenarios.simulators.car_park.handling import direction
from scenarios.simulators.car_park.settings import Charger, Idling, IronStep, Motor, Wander
from scenarios.simulators.vehicle import Motion

_MASS, _ROLLING, _DRAG, _RATED_POWER = 1700.0, 0.012, 0.4, 1e4  # kg; of the weight; N per (m/s)²; W
_IDLE = (22.0, 29.0)  # Hz: four cylinders fire twice a turn, at 660 to 870 rpm
_ROCKING = 0.04  # rad/s of the engine's shaking for each m/s²


def iron_step(t: Array, moment: float, settings: IronStep, rng: np.random.Generator) -> Array:
    """In the phone's axes."""
    return np.outer(t >= moment, settings.size * direction(rng))


def charger(t: Array, settings: Charger, rng: np.random.Generator) -> Array:
    """In the phone's axes."""
    spells = settings.period / 2 * rng.uniform(0.5, 1.5, int(4 * t[-1] / settings.period) + 6)
    switches = np.cumsum(spells) - rng.uniform(0, settings.period)
    return np.outer(np.searchsorted(switches, t) % 2, settings.size * direction(rng))


def wander(t: Array, settings: Wander, rng: np.random.Generator) -> Array:
    """In the phone's axes."""
    from scipy.signal import lfilter  # it takes half a second to import, and every mapping run loads this module

    memory, shocks = np.exp(-(t[1] - t[0]) / settings.correlation_time), rng.normal(0, settings.size, (len(t), 3))
    shocks[1:] *= np.sqrt(1 - memory**2)
    return lfilter([1], [1, -memory], shocks, axis=0)


def motor(car: Motion, settings: Motor, rng: np.random.Generator) -> Array:
    """In world axes. The battery's current follows the power that speeds the car up, lifts it, and keeps it rolling."""
    force = _MASS * (np.gradient(car.speed, car.t) + _ROLLING * STANDARD_GRAVITY) + _DRAG * car.speed**2
    power = force * car.speed + _MASS * STANDARD_GRAVITY * np.gradient(car.position[:, 2], car.t)
    return settings.size * (power / _RATED_POWER)[:, None] * (car.rotation @ direction(rng))


def engine(t: Array, settings: Idling, rng: np.random.Generator) -> Array:
    """What it adds to the accelerometer and the gyroscope, (samples, 6). A slow log sees it aliased."""
    frequency = rng.uniform(*_IDLE) * (1 + 0.02 * np.sin(2 * np.pi * t / rng.uniform(3, 8)))
    phase = 2 * np.pi * np.cumsum(frequency)[:, None] * (t[1] - t[0]) + rng.uniform(0, 2 * np.pi, 6)
    return np.sqrt(2) * settings.vibration * np.repeat([1, _ROCKING], 3) * np.sin(phase)

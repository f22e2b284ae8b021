"""Vehicles that follow one another by the intelligent driver model (IDM), and change lanes where there is room.

acceleration = a [1 − (v / v_desired)⁴ − (s* / gap)²],      s* = s₀ + max(v T + v Δv / (2 √(a b)), 0)
"""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from factors.core.geometry import Array

_STEP, _RUN_UP = 0.5, 200.0  # s; m of road before the first sensor and after the last
_ACCELERATION, _BRAKING, _TIME_GAP, _STANDING_GAP = 1.2, 2.0, 1.2, 2.0  # a and b (m/s²), T (s) and s₀ (m)
_LANE_CHANGE_TIME, _FREE_RATE, _HELD_UP_RATE = 4.0, 1 / 200, 1 / 15  # s, and attempts per second
# Motorbikes, cars, vans and lorries: share, length (m), desired speed (m/s), median peak (counts).
_CLASSES = np.array([[0.02, 2.2, 31, 200], [0.7, 4.5, 30, 450], [0.13, 6, 28, 600], [0.15, 14, 24, 1200]])
_VEHICLE = np.dtype([(name, "f8") for name in ("number", "x", "v", "lane", "lateral", "length", "desired", "strength")])


def drive_past(
    positions: Array, lanes: int, headway: float, duration: float, blockage: float, rng: np.random.Generator
) -> pd.DataFrame:
    """Every passage of a sensor: vehicle, sensor, t, speed, lateral (in lanes), length and strength.

    The road is full at time zero. From a quarter of the duration, a `blockage` holds traffic after the last sensor.
    """
    end, warm_up = positions[-1] + _RUN_UP, (positions[-1] + _RUN_UP) / 20
    cars, entered, found = np.zeros(0, _VEHICLE), 0, [np.empty((0, 7))]
    waiting = np.zeros(lanes, dtype=int)
    for t in np.arange(-warm_up, duration, _STEP):
        waiting += rng.random(lanes) < _STEP / headway
        for lane in np.flatnonzero(waiting).tolist():
            if (car := _enter(cars, lane, entered, rng)) is not None:
                cars, entered, waiting[lane] = np.append(cars, car), entered + 1, waiting[lane] - 1
        cars = cars[cars["x"] < end]
        _change_lanes(cars, lanes, rng)
        cars = cars[np.lexsort((cars["x"], cars["lane"]))]
        barrier = positions[-1] + 30 if 0 <= t - duration / 4 < blockage else None
        speed = np.maximum(cars["v"] + _STEP * _idm_accelerations(cars, barrier, rng), 0)
        x = cars["x"] + _STEP * (cars["v"] + speed) / 2
        first, last = np.searchsorted(positions, cars["x"]), np.searchsorted(positions, x)
        for more in range(np.max(last - first, initial=0)):
            passing = last - first > more
            one, sensor, moved = cars[passing], first[passing] + more, (x - cars["x"])[passing]
            when = t + _STEP * (positions[sensor] - one["x"]) / moved
            columns = one["number"], sensor, when, moved / _STEP, one["lateral"], one["length"], one["strength"]
            found.append(np.column_stack(columns))
        cars["x"], cars["v"] = x, speed
        sideways = _STEP / _LANE_CHANGE_TIME
        cars["lateral"] += np.clip(cars["lane"] - cars["lateral"], -sideways, sideways)
    names = ["vehicle", "sensor", "t", "speed", "lateral", "length", "strength"]
    table = pd.DataFrame(np.vstack(found), columns=names).astype({"vehicle": int, "sensor": int})
    return table[table["t"].between(0, duration)].reset_index(drop=True)


def _enter(cars: NDArray[np.void], lane: int, number: int, rng: np.random.Generator) -> NDArray[np.void] | None:
    """A new vehicle, if the lane has room for it."""
    ahead = cars[(cars["lane"] == lane) & (cars["x"] < -_RUN_UP + 120)]
    last = ahead[ahead["x"].argmin()] if len(ahead) else None
    if last is not None and last["x"] - last["length"] + _RUN_UP < 2 * _STANDING_GAP + _TIME_GAP * last["v"]:
        return None
    _, length, desired, strength = _CLASSES[rng.choice(len(_CLASSES), p=_CLASSES[:, 0])]
    desired, strength = desired * rng.lognormal(0, 0.08), strength * rng.lognormal(0, 0.3)
    speed = desired if last is None else min(desired, last["v"])
    return np.array((number, -_RUN_UP, speed, lane, lane, length, desired, strength), _VEHICLE)


def _idm_accelerations(cars: NDArray[np.void], barrier: float | None, rng: np.random.Generator) -> Array:
    """`cars` are sorted by lane and position."""
    leader, v = np.roll(cars, -1), cars["v"]
    follows = (leader["lane"] == cars["lane"]) & (leader["x"] > cars["x"])
    gap, closing = np.where(follows, leader["x"] - leader["length"] - cars["x"], np.inf), v - leader["v"]
    if barrier is not None:
        held = (barrier - cars["x"] > v**2 / (6 * _BRAKING)) & (barrier - cars["x"] < gap)  # those that can still stop
        gap, closing = np.where(held, barrier - cars["x"], gap), np.where(held, v, closing)
    wanted = _STANDING_GAP + np.maximum(v * _TIME_GAP + v * closing / (2 * np.sqrt(_ACCELERATION * _BRAKING)), 0)
    ideal = _ACCELERATION * (1 - (v / cars["desired"]) ** 4 - (wanted / np.maximum(gap, 0.1)) ** 2)
    return np.maximum(ideal, -8) + rng.normal(0, 0.25, len(cars)) * (v > 1)


def _change_lanes(cars: NDArray[np.void], lanes: int, rng: np.random.Generator) -> None:
    urge = np.where(cars["v"] < 0.85 * cars["desired"], _HELD_UP_RATE, _FREE_RATE)
    for index in np.flatnonzero((rng.random(len(cars)) < urge * _STEP) & (cars["lateral"] == cars["lane"])):
        car = cars[index]
        target = car["lane"] + rng.choice([-1, 1])
        others = cars[cars["lane"] == target]
        ahead = others["x"] > car["x"]
        gap = np.abs(others["x"] - car["x"]) - np.where(ahead, others["length"], car["length"])
        closing = np.maximum(np.where(ahead, 1, -1) * (car["v"] - others["v"]), 0)
        if 0 <= target < lanes and car["v"] > 3 and np.all(gap > 3 + 0.8 * car["v"] + closing**2 / _BRAKING):
            car["lane"] = target

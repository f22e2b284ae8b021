"""How a driver follows a route: round the corners, keep to the right, slow down for bends, and wait at both ends."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from estimation.trajectory import interpolate
from factors.core.geometry import Array, Mask
from scenarios.simulators.car_park.site import CarPark
from scenarios.simulators.car_park.streets import Approach
from scenarios.simulators.vehicle import Motion, rolling_motion

_STEP = 0.1  # m, along a route
_WAIT = 6.0  # s, at each end
_AISLE_ACCEL, _STREET_ACCEL, _STREET_CORNERING = 0.7, 1.3, 2.0  # m/s²
_CRAWL = 0.2  # m/s, over the last step before a stop line


@dataclass(frozen=True)
class Trip:
    """`corners` are those inside, in world axes and in the order driven. The start's wait is `idle` seconds longer."""

    corners: Array
    leaving: bool
    street: Approach | None
    idle: float


def drive(trip: Trip, rate: float, rng: np.random.Generator) -> tuple[Motion, Mask]:
    """The car's motion, and when it is inside the gate."""
    line, gate = _lane(trip, rng)
    steps = np.diff(line, axis=0)
    lengths = np.linalg.norm(steps, axis=1)
    distance = np.cumsum(lengths) - lengths / 2
    heading, slope = np.unwrap(np.arctan2(steps[:, 1], steps[:, 0])), np.arcsin(steps[:, 2] / lengths)

    bend = gaussian_filter1d(np.abs(np.gradient(heading, distance)), 2 / _STEP) + 1e-6
    to_end = np.minimum(distance, lengths.sum() - distance)
    limit = np.minimum(rng.uniform(2.8, 4.2), np.sqrt(_AISLE_ACCEL / bend))
    waits = np.zeros(len(distance))
    if trip.street:
        outward = (distance - distance[gate]) * (1 if trip.leaving else -1)
        limit, waits = _in_traffic(limit, bend, outward, trip.street, trip.leaving)
    limit = np.minimum(limit, np.sqrt(2 * _AISLE_ACCEL * to_end))

    reached, stops = _WAIT + trip.idle + np.cumsum(lengths / limit + waits), np.flatnonzero(waits)
    timetable = np.insert(reached, stops, reached[stops] - waits[stops]), np.insert(distance, stops, distance[stops])
    t = np.arange(0, reached[-1] + _WAIT, 1 / rate)
    speed = gaussian_filter1d(np.gradient(np.interp(t, *timetable), t), 0.5 * rate)
    driven = cumulative_trapezoid(speed, t, initial=0)
    heading, slope = (gaussian_filter1d(np.interp(driven, distance, angle), 0.1 * rate) for angle in (heading, slope))
    motion = rolling_motion(t, speed, heading, slope)
    if trip.street is None:
        return replace(motion, position=motion.position + line[0]), np.ones(len(t), bool)
    # Rounding adds up along a street, so the path is tied to the plan at the gate.
    passing = distance[gate] - lengths[gate] / 2
    shift = line[gate] - interpolate(np.array([passing]), driven, motion.position)
    return replace(motion, position=motion.position + shift), (driven < passing) == trip.leaving


def add_bank(motion: Motion, park: CarPark) -> Motion:
    """A car that crosses a sloping deck leans with it."""
    uphill = park.turn[:, 0]
    rise_to_the_left = park.plan.deck_slope(motion.position @ uphill) * (motion.rotation[:, :, 1] @ uphill)
    roll = Rotation.from_rotvec(np.outer(np.arctan(rise_to_the_left), [1, 0, 0])).as_matrix()
    return replace(motion, rotation=motion.rotation @ roll)


def _lane(trip: Trip, rng: np.random.Generator) -> tuple[Array, int]:
    """The line that the car follows, and the index of the gate on it."""
    corners, gate = trip.corners, len(trip.corners) - 1 if trip.leaving else 0
    if trip.street:
        outside = trip.street.line[1:]
        corners = np.vstack([corners, outside] if trip.leaving else [outside[::-1], corners])
        gate = gate if trip.leaving else len(outside)
    knots = np.concatenate([[0], np.cumsum(np.linalg.norm(np.diff(corners, axis=0), axis=1))])
    line = interpolate(np.arange(0, knots[-1], _STEP), knots, corners)
    pad = round(12 / _STEP)
    line = np.pad(line, [(pad, pad), (0, 0)], mode="reflect", reflect_type="odd")
    line = gaussian_filter1d(line, rng.uniform(2.4, 3.0) / _STEP, axis=0)
    right = np.cross(np.gradient(line, axis=0), [0, 0, 1])
    line = line + rng.uniform(0.2, 0.8) * right / np.linalg.norm(right, axis=1, keepdims=True)
    return line[pad:-pad], round(knots[gate] / _STEP)


def _in_traffic(limit: Array, bend: Array, outward: Array, street: Approach, leaving: bool) -> tuple[Array, Array]:
    """The speed at each step, and the wait there. `outward` is the distance beyond the gate."""
    limit = np.where(outward > 0, np.minimum(street.cruise, np.sqrt(_STREET_CORNERING / bend)), limit)
    waits = np.zeros(len(limit))
    for stop, wait in zip(street.stops(leaving), street.waits, strict=True):
        step = np.argmin(np.abs(outward - stop))
        limit[step], waits[step] = _CRAWL, wait
    # v² changes by at most 2a per metre, both ahead and behind.
    budget = 2 * _STREET_ACCEL * np.abs(outward - outward[0])
    speeding_up = np.minimum.accumulate(limit**2 - budget) + budget
    braking = np.minimum.accumulate((limit**2 + budget)[::-1])[::-1] - budget
    return np.sqrt(np.minimum(speeding_up, braking)), waits

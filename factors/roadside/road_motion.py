"""How a vehicle moves along a road. A track has a `motion` at each report: position, speed and acceleration.

Speed and acceleration count in the track's `direction`: 1 towards rising positions and −1 towards falling ones.
"""

from typing import Annotated

import numpy as np

from factors.core.declaration import Choice, Column, Linearized, Vector3, factor
from factors.core.geometry import Array
from factors.core.units import Quantity

LEVELS = 3  # of roughness: cruising, adjusting, and braking hard
LANE_CHANGE = 6.0  # s: a longer gap, as in a standstill, makes a lane change no likelier
QUEUE_SLACK = 1.5  # vehicles that may be at a link's two studs themselves


@factor
def track_motion(
    motion: Vector3,
    next_motion: Vector3,
    dt: Column,
    roughness: Column,
    direction: Column,
    noise: Annotated[float, Quantity("m/s/sqrt(s)", "Random walk of the speed while cruising.")] = 0.18,
    acceleration: Annotated[float, Quantity("m/s^2", "Spread of the lasting acceleration while cruising.")] = 0.18,
    memory: Annotated[float, Quantity("s", "Time over which an acceleration fades.")] = 8.0,
) -> Linearized:
    """Between two reports a vehicle's acceleration fades, and its speed takes a random walk.

    With φ = exp(−dt / memory), g = memory (1 − φ), h = memory (dt − g), e = direction (x' − x) − v dt − h a' and
    u = v' − v − g a':

    r = [√12 (e / dt − u / 2) / (noise √dt), u / (noise √dt), (a' − φ a) / (acceleration √(1 − φ²))] / √roughness

    The roughness is chosen link by link; see `manoeuvre`.
    """
    decay, zero, one = np.exp(-dt / memory), np.zeros_like(dt), np.ones_like(dt)
    f_va = memory * (1 - decay)
    f_xa = memory * (dt - f_va)
    speed_sigma, acceleration_sigma = noise * np.sqrt(dt), acceleration * np.sqrt(1 - decay**2)
    sigmas = (
        np.stack([speed_sigma / np.sqrt(12), speed_sigma, acceleration_sigma], axis=1) * np.sqrt(roughness)[:, None]
    )
    before = [[-direction / dt, -one / 2, zero], [zero, -one, zero], [zero, zero, -decay]]
    after = [[direction / dt, -one / 2, f_va / 2 - f_xa / dt], [zero, one, -f_va], [zero, zero, one]]
    first, second = (np.moveaxis(np.array(rows), 2, 0) / sigmas[:, :, None] for rows in (before, after))
    return (first @ motion[:, :, None] + second @ next_motion[:, :, None])[:, :, 0], [first, second]


@factor
def track_start(
    motion: Vector3,
    share: Column,
    learnt: Column,
    speed: Annotated[float, Quantity("m/s", "Speed of a vehicle when first seen, until its lane's is learnt.")] = 20.0,
    sigma: Annotated[float, Quantity("m/s", "Spread of that speed.")] = 10.0,
    acceleration: Annotated[float, Quantity("m/s^2", "Spread of its acceleration.")] = 0.5,
) -> Linearized:
    """A track starts at its lane's usual speed; after a standstill, at the share of `speed` that the distance allows.

    r = [(v − share · speed − learnt) / (share · σ), a / acceleration]

    `learnt` is what the lane's own mean speed adds to `speed`, which counts as one vehicle in that mean.
    """
    jacobian = np.zeros((len(motion), 2, 3))
    jacobian[:, 0, 1], jacobian[:, 1, 2] = 1 / (sigma * share), 1 / acceleration
    residual = (jacobian @ motion[:, :, None])[:, :, 0]
    residual[:, 0] -= (speed + learnt / share) / sigma
    return residual, [jacobian]


@factor
def manoeuvre(
    level: Choice,
    next_level: Choice,
    ratio: Annotated[float, Quantity("", "Each of three levels has this many times the last's variance.", 1)] = 18.0,
    rise: Annotated[float, Quantity("", "Odds of going up a level from one link to the next.")] = 0.05,
    fall: Annotated[float, Quantity("", "Odds of going down a level.")] = 0.3,
) -> Array:
    """Braking and speeding up come in spells: each link has a level of roughness, usually the last link's.

    roughness = ratio ^ level
    """

    def odds(change: Array) -> Array:
        return np.where(change > 0, rise, fall) ** np.abs(change)

    return np.log(sum(odds(other - level) for other in range(LEVELS)) / odds(next_level - level))


@factor
def queue_stop(
    stopped: Choice,
    dt: Column,
    deceleration: Column,
    probability: Annotated[float, Quantity("", "That a slow vehicle stops before its next report.", None, 1)] = 0.3,
    braking: Annotated[float, Quantity("m/s^2", "Usual deceleration into a standstill.")] = 2.5,
    pulling_away: Annotated[float, Quantity("m/s^2", "Its next speed is √(this · the distance to the stud).")] = 0.8,
    below: Annotated[float, Quantity("m/s", "A link with a standstill is slower than this on average.")] = 5.0,
) -> Array:
    """A vehicle may stand still between two reports, if it had room to brake. No motion factor joins the two.

    cost = log(3 dt / probability) + (deceleration / braking)² / 2
    """
    return stopped * (np.log(3 * dt / probability) + 0.5 * (deceleration / braking) ** 2)


@factor
def lane_change(
    lane: Choice,
    next_lane: Choice,
    dt: Column,
    every: Annotated[float, Quantity("s", "Mean time between a vehicle's lane changes.")] = 250.0,
) -> Array:
    """Vehicles seldom change lanes.

    cost = lanes crossed · log(1 + every / min(dt, 6 s))
    """
    return np.abs(next_lane - lane) * np.log1p(every / np.minimum(dt, LANE_CHANGE))


@factor
def lane_order(
    swapped: Choice,
    overtakers: Column,
    distance: Column,
    probability: Annotated[float, Quantity("", "That two neighbours swap places unseen.", None, 1)] = 0.05,
    spacing: Annotated[float, Quantity("m", "Distance between the reported vehicles of a queue.")] = 10.0,
) -> Array:
    """Two vehicles in one lane pass its studs in the same order. This carries identity through a queue.

    cost = −log(probability) · (swapped + max(overtakers − 1.5 − distance / spacing, 0))

    `swapped` counts the neighbours that a track changes places with, where two of its parts are joined. `overtakers`
    counts the other reports at a link's studs while it lasts; only so many fit into its `distance`.
    """
    return -np.log(probability) * (swapped + np.maximum(overtakers - QUEUE_SLACK - distance / spacing, 0))


@factor
def track_ends(
    enters: Choice,
    midway: Choice,
    headway: Annotated[float, Quantity("s", "Mean time between vehicles entering a lane.")] = 8.0,
    probability: Annotated[float, Quantity("", "That a track starts, or ends, at a given stud.", None, 1)] = 2e-5,
) -> Array:
    """Tracks run from one end of the road or the recording to the other, and seldom start or end midway.

    cost = enters · log(headway) − midway · log(probability)

    Each track enters once. An end is taken as midway if that is cheaper than the reports missed beyond it.
    """
    return enters * np.log(headway) - midway * np.log(probability)

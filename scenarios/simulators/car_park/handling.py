"""A phone in a hand: moved to another place in the car, or carried to or from it.

A phone's own `Motion` has its position and `world_from_body` rotation, and the speed of the car that shakes it.
"""

from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from estimation.trajectory import interpolate
from factors.core.geometry import Array, about_up, log, rotate
from scenarios.simulators.vehicle import Motion, Phone

PICKING_UP = 3.0  # s from the mount to the hand, outside the car
_PACE, _STEPS = (1.1, 1.5), (1.6, 2.0)  # m/s; steps a second
_BOUNCE, _SURGE, _SWAY = 0.02, 0.008, 0.02  # m
_TREMOR, _SHAKE = 0.12, 0.015  # rad and m, of a hand
_OUT_OF_THE_CAR = np.array([0.0, 1.3, 0.45])  # m, in the car's axes


def ease(share: Array) -> Array:
    """From 0 to 1 with the least jerk, as a hand moves (Flash and Hogan, 1985)."""
    share = np.clip(share, 0, 1)
    return share**3 * (10 - 15 * share + 6 * share**2)


def remount(phone: Phone, car: Motion, start: float, end: float, rng: np.random.Generator) -> Motion:
    """The motion of a phone that is lifted at `start`, and at `end` lies elsewhere and turned by 40° to 120°."""
    moved = ease((car.t - start) / (end - start))[:, None]
    held = 4 * moved * (1 - moved)
    turn = np.radians(rng.uniform(40, 120)) * direction(rng)
    mounting = _rotation_matrix(moved * turn + held * _TREMOR * _tremor(car.t, rng)) @ phone.mounting
    lever_arm = phone.lever_arm + moved * rng.normal(0, [0.15, 0.2, 0.08])
    lever_arm += held * (np.array([-0.2, 0, 0.15]) + _SHAKE * _tremor(car.t, rng))
    return replace(car, position=car.position + rotate(car.rotation, lever_arm), rotation=car.rotation @ mounting)


def with_walk(carried: Motion, car: Motion, seconds: float, leaving: bool, rng: np.random.Generator) -> Motion:
    """With a walk after the drive, or before one that leaves. That is a walk away from the car, played backwards."""
    order, step = slice(None, None, -1 if leaving else 1), car.t[1] - car.t[0]
    t = step * np.arange(1, round(seconds / step) + 1)
    position, rotation = carried.position[order], carried.rotation[order]
    way, facing = _way_back(car.position[order][::-1], t, rng)
    facing = about_up(facing + np.pi * leaving)

    taken, gait = ease(t / PICKING_UP)[:, None], ease(t - PICKING_UP)[:, None]
    phase = 2 * np.pi * rng.uniform(*_STEPS) * t
    stride = gait * np.column_stack([np.cos(phase), np.sin(phase / 2), np.sin(phase)])  # forward, left, up
    walked = position[-1] + way + rotate(facing, stride * [_SURGE, _SWAY, _BOUNCE])
    walked += taken * (car.rotation[order][-1] @ _OUT_OF_THE_CAR + _SHAKE * _tremor(t, rng))
    # Held as for reading: its top points ahead, and is raised.
    held = facing @ Rotation.from_euler("ZX", [-np.pi / 2, rng.uniform(0.3, 0.9)]).as_matrix()
    lifting = _rotation_matrix((1 - taken) * log(held[:1].mT @ rotation[-1]))
    turned = held @ lifting @ _rotation_matrix(taken * _TREMOR * _tremor(t, rng) + 0.05 * stride)

    speed = np.concatenate([carried.speed[order], np.zeros(len(t))])
    position, rotation = np.concatenate([position, walked]), np.concatenate([rotation, turned])
    return Motion(step * np.arange(len(speed)), position[order], speed[order], rotation[order])


def direction(rng: np.random.Generator) -> Array:
    vector = rng.normal(size=3)
    return vector / np.linalg.norm(vector)


def _way_back(road: Array, t: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """A walker's displacement and heading along the road that the car took, which starts at the bay."""
    along = np.concatenate([[0], np.cumsum(np.linalg.norm(np.diff(road, axis=0), axis=1))])
    step = t[1] - t[0]
    walked = np.cumsum(ease(t - PICKING_UP)) * step * min(rng.uniform(*_PACE), 0.8 * along[-1] / t[-1])
    way = interpolate(walked, along, road) - road[0]
    ahead = interpolate(walked + 1, along, road) - road[0] - way
    heading, pad = np.unwrap(np.arctan2(ahead[:, 1], ahead[:, 0])), round(1 / step)
    way = gaussian_filter1d(np.pad(way, [(pad, pad), (0, 0)], "reflect", reflect_type="odd"), 0.2 / step, axis=0)
    return way[pad:-pad], gaussian_filter1d(heading, 0.2 / step, mode="nearest")


def _tremor(t: Array, rng: np.random.Generator) -> Array:
    """A smooth wobble on three axes, between 0.2 and 1.5 Hz, of about unit size."""
    frequency, phase = rng.uniform(0.2, 1.5, (6, 3)), rng.uniform(0, 2 * np.pi, (6, 3))
    return np.sum(np.sin(2 * np.pi * frequency * t[:, None, None] + phase) * 0.25 / frequency, axis=1)


def _rotation_matrix(vector: Array) -> Array:
    return Rotation.from_rotvec(vector).as_matrix()

"""Handling and remounting: a phone that is picked up and put back has a new mounting from then on.

The log is cut into mount segments, in each of which the sensor is fixed to the vehicle.
"""

from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
from scipy.ndimage import binary_dilation, binary_propagation, maximum_filter1d

from estimation.dead_reckoning.coarse_alignment import InitialGuess, guess_from_fixes, gyro_bias_at_rest, level_from
from estimation.dead_reckoning.preintegration import ImuIntervals
from estimation.dead_reckoning.records import Fixes
from estimation.trajectory import runs
from factors.core.geometry import STANDARD_GRAVITY, Array, Indices, Mask, about_up, exp, poses, position_of, rotation_of
from factors.core.settings import Settings
from factors.core.units import Quantity

_HYSTERESIS = 0.25  # share of the tilt rate that starts a handling, above which it goes on
_MAX_PAUSE = 2.0  # s for which a hand may be still
_MIN_SEGMENT = 4.0  # s


class HandlingSettings(Settings):
    """The sensor is in someone's hand if it turns faster than a vehicle does."""

    tilt_rate: Annotated[float, Quantity("rad/s", "Fastest roll or pitch of the vehicle, over a keyframe.")] = 0.35
    turn_rate: Annotated[float, Quantity("rad/s", "Fastest turn of the vehicle about the vertical.")] = 1.3


@dataclass(frozen=True)
class MountSegments:
    """Per interval: whether the sensor is `handled`, and else the `number` of its mount segment, from 0."""

    handled: Mask
    number: Indices

    @classmethod
    def between(cls, handled: Mask) -> "MountSegments":
        begins = ~handled & np.concatenate([[True], handled[:-1]])
        return cls(handled, np.maximum(np.cumsum(begins) - 1, 0))

    @property
    def longest(self) -> Mask:
        return ~self.handled & (self.number == np.argmax(np.bincount(self.number, ~self.handled)))


def detect_handling(intervals: ImuIntervals, settings: HandlingSettings | None) -> Mask:
    """Intervals from just before a turn that no vehicle makes, until the sensor has come to rest again."""
    if settings is None:
        return np.zeros(len(intervals), bool)
    up = intervals.force / np.maximum(np.linalg.norm(intervals.force, axis=1, keepdims=True), 1e-9)
    tilting = np.linalg.norm(np.cross(intervals.rate, up), axis=1)
    # In a hard bend the force leans outwards, and a share of the turn looks like tilting.
    turning = np.abs(np.einsum("ni,ni->n", intervals.rate, up))
    tilting -= turning * np.sqrt(np.clip(np.sum(intervals.force**2, axis=1) / STANDARD_GRAVITY**2 - 1, 0, 0.5))
    too_fast = ((tilting > settings.tilt_rate) | (turning > settings.turn_rate)) & (intervals.gap == 0)
    if not too_fast.any():
        return too_fast
    width = round(_MAX_PAUSE / np.median(intervals.dt)) | 1
    unsteady = maximum_filter1d(too_fast | (tilting > _HYSTERESIS * settings.tilt_rate), width)
    return binary_dilation(binary_propagation(too_fast, mask=unsteady))


def find_segments(intervals: ImuIntervals, settings: HandlingSettings | None) -> MountSegments:
    mask = detect_handling(intervals, settings)
    if mask.any():
        for first, stop in runs(~mask):
            mask[first:stop] = intervals.t[stop] - intervals.t[first] < _MIN_SEGMENT
    return MountSegments.between(mask)


def mounting_from(world_from_sensor: Array, velocity: Array) -> Array:
    """`vehicle_from_sensor`, if the vehicle drives forwards and does not lean."""
    heading, climb = np.arctan2(velocity[1], velocity[0]), np.arctan2(velocity[2], np.hypot(*velocity[:2]))
    return (about_up(heading) @ exp(np.array([0, -climb, 0]))).T @ world_from_sensor


def guess_with_segments(
    intervals: ImuIntervals, segments: MountSegments, fixes: Fixes, sigmas: Array, quiet: Mask, leans: bool = False
) -> InitialGuess:
    """The vehicle's path from the levelled segments. The longest shows which way is forward, and the gyroscope carries
    the sensor's attitude from there through each handling to the next mounting. `mounting` has a row per segment."""
    spans, bias = runs(~segments.handled), gyro_bias_at_rest(intervals, quiet)
    if not segments.handled.any() or not len(spans):
        return guess_from_fixes(intervals, fixes, sigmas, quiet, leans=leans)
    level = np.array([level_from(intervals.force[first:stop].mean(axis=0)) for first, stop in spans])
    mean = np.einsum("nij,nkj->nki", level[segments.number], (intervals.mean - [0, 0, 0, *bias]).reshape(-1, 2, 3))
    mean[segments.handled, 1], mean[~segments.longest, 0] = 0, (0, 0, STANDARD_GRAVITY)
    levelled = replace(intervals, mean=mean.reshape(-1, 6))
    path = guess_from_fixes(levelled, fixes, sigmas, np.zeros_like(quiet), segments.number)
    vehicle = rotation_of(path.pose) @ path.mounting.T  # (keyframes, 3, 3): world_from_vehicle
    delta_rotation = intervals.delta_rotation @ exp(-bias * intervals.dt[:, None])

    main = segments.number[segments.longest][0]
    mounting, sensor = path.mounting @ level, np.empty_like(vehicle)

    def mount(segment: int, keyframe: int | None) -> None:
        """Give a segment the mounting that meets the sensor's attitude at one of its ends."""
        if keyframe is not None:
            turned = vehicle[keyframe].T @ sensor[keyframe] @ level[segment].T
            mounting[segment] = about_up(np.arctan2(turned[1, 0], turned[0, 0])) @ level[segment]
        first, stop = spans[segment]
        sensor[first : stop + 1] = vehicle[first : stop + 1] @ mounting[segment]

    mount(main, None)
    for row in np.flatnonzero(segments.handled):
        if row >= spans[main, 1]:
            sensor[row + 1] = sensor[row] @ delta_rotation[row]
            if row + 1 in spans[:, 0]:
                mount(segments.number[row + 1], int(row) + 1)
    for row in np.flatnonzero(segments.handled[: spans[main, 0]])[::-1]:
        sensor[row] = sensor[row + 1] @ delta_rotation[row].T
        if row in spans[:, 1]:
            mount(segments.number[row - 1], int(row))
    pose = poses(sensor, position_of(path.pose))
    return InitialGuess(pose, path.velocity, np.concatenate([np.zeros(3), bias]), mounting)

"""The initial guess of a visit's graph: an error-state EKF through each mount segment, with the NHC and ZUPTs.

The mounting is read off the turns, and strapdown integration carries the state through a handling. The result is in a
frame of its own, so a drive that arrives and one that leaves are treated alike: the street gives only the speed.
"""

import numpy as np
from scipy.integrate import cumulative_trapezoid

from estimation.dead_reckoning.coarse_alignment import InitialGuess, gyro_bias_at_rest, level_from
from estimation.dead_reckoning.ekf import EkfNoise, EkfStart, run_ekf
from estimation.dead_reckoning.preintegration import ImuIntervals
from estimation.dead_reckoning.records import Gravity
from estimation.magnetic_map.stages.front_end.preprocessing import PreparedVisit
from estimation.trajectory import runs
from factors.core.geometry import Array, Mask, about_up, exp, log, poses, rotate, rotation_of

GRAVITY = Gravity()

_EKF_NOISE = EkfNoise.model_construct(accel_noise=0.02, gyro_noise=1e-3, nhc=0.08, gate=20.0)
_USUAL_SPEED = 3.0  # m/s
_MIN_TURN_RATE = 0.1  # rad/s
_MIN_SPEEDS = 10


def initial_guess(prepared: PreparedVisit) -> InitialGuess:
    """`mounting` has a row per mount."""
    intervals, gyro_bias = prepared.intervals, gyro_bias_at_rest(prepared.intervals, prepared.quiet)
    rotation, velocity = np.empty((len(intervals) + 1, 3, 3)), np.empty((len(intervals) + 1, 3))
    mountings, biases, done = [], list[Array](), 0
    for first, stop in runs(~prepared.mounts.handled):
        for row in range(done, first):
            dt, mean_rotation = intervals.dt[row], rotation[row] @ intervals.mean_delta_rotation[row].T
            gained = rotation[row] @ intervals.delta_velocity[row] - dt * mean_rotation @ biases[-1][:3]
            velocity[row + 1] = velocity[row] + gained - [0, 0, dt * GRAVITY.strength]
            rotation[row + 1] = rotation[row] @ intervals.delta_rotation[row] @ exp(-dt * biases[-1][3:])
        segment, quiet, speed = (
            intervals[first:stop],
            prepared.quiet[first:stop],
            prepared.rough_speed[first : stop + 1],
        )
        start = _ekf_start(segment, quiet, speed, gyro_bias, (rotation[first], velocity[first]) if first else None)
        found = _run_filter(segment, start, quiet, speed, gyro_bias if prepared.quiet.any() else None)
        if first:  # the drift of the velocity in the hand is spread over that time
            share = np.linspace(0, 1, first - done + 1)[:, None]
            velocity[done : first + 1] += share * (found.velocity[0] - velocity[first])
        rotation[first : stop + 1], velocity[first : stop + 1], done = rotation_of(found.pose), found.velocity, stop
        mountings.append(found.mounting)
        biases.append(found.bias)
    # The filter's own positions jump at every update; its velocities make a smoother start.
    position = cumulative_trapezoid(velocity, intervals.t, axis=0, initial=0)
    bias = biases[prepared.mounts.number[prepared.mounts.longest][0]]
    return InitialGuess(poses(rotation, position), velocity, bias, np.array(mountings))


def _guess_mounting(segment: ImuIntervals, speed: Array, gyro_bias: Array) -> Array:
    """`vehicle_from_sensor`. Horizontal vectors are complex numbers here."""
    level = level_from(np.median(segment.force, axis=0))
    measured, yaw_rate = segment.force @ level[:2].T @ [1, 1j], (segment.rate - gyro_bias) @ level[2]
    expected = np.diff(speed) / segment.dt + 0.5j * (speed[1:] + speed[:-1]) * yaw_rate
    if np.abs(yaw_rate).max() > _MIN_TURN_RATE:  # in a turn the force points to its inside
        forward = np.angle(measured @ yaw_rate**3) - np.pi / 2
    elif (known := np.isfinite(expected)).sum() >= _MIN_SPEEDS:
        forward = np.angle(np.vdot(expected[known] - expected[known].mean(), measured[known]))
    else:  # without turns, the force varies mostly along the vehicle
        forward = np.angle(measured @ measured) / 2
    return about_up(-forward) @ level


def _ekf_start(
    segment: ImuIntervals, quiet: Mask, speed: Array, gyro_bias: Array, carried: tuple[Array, Array] | None
) -> EkfStart:
    mounting, parked = _guess_mounting(segment, speed, gyro_bias), quiet[:2].any()
    if carried is None:
        force, known = segment.force[: 1 if parked else 5].mean(axis=0), np.isfinite(speed[:6]).all()
        if known and not parked:  # in a street the car may be braking or in a bend
            yaw_rate = (segment.rate[:5].mean(axis=0) - gyro_bias) @ mounting[2]
            force = force - [np.diff(speed[:6]).mean() / segment.dt[0], speed[:6].mean() * yaw_rate, 0] @ mounting
        rotation, along = level_from(mounting @ force) @ mounting, speed[0] if known else _USUAL_SPEED
    else:
        rotation, along = carried[0], carried[1] @ carried[0] @ mounting[0]
    velocity, bias = rotation @ mounting[0] * (0.0 if parked else along), np.concatenate([np.zeros(3), gyro_bias])
    return EkfStart(poses(rotation, np.zeros(3)), velocity, bias, mounting, 0.01, 0.01, 0.2 if parked else 2.0)


def _run_filter(
    segment: ImuIntervals, start: EkfStart, quiet: Mask, speed: Array, resting: Array | None
) -> InitialGuess:
    """`resting` is the gyroscope's bias, if a standstill measured it."""
    found = run_ekf(segment, start, quiet, GRAVITY, _EKF_NOISE, speeds=speed[1:])
    rotation, velocity, bias, mounting = rotation_of(found.pose), found.velocity, found.bias, found.mounting
    if resting is not None:
        # The constraints hardly show the heading, yet every update turns it. A bias measured at rest does better.
        integrated = rotation[:-1] @ segment.delta_rotation @ exp(-resting * segment.dt[:, None])
        undo = about_up(-np.cumsum(np.append(0, log(rotation[1:] @ integrated.mT)[:, 2])))
        rotation, velocity, bias = undo @ rotation, rotate(undo, velocity), np.concatenate([bias[:3], resting])
    if np.sum(velocity * (rotation @ mounting[0])) < 0:  # a car is driven forwards most of the way
        mounting = about_up(np.pi) @ mounting
    return InitialGuess(poses(rotation, found.pose[:, :3, 3]), velocity, bias, mounting)

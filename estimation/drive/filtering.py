"""Filter-based vehicle dead reckoning: an error-state Kalman filter with the same constraints as the graph.

The state is attitude, position, velocity, both biases, mounting and lever arm. The filter is causal once started.
"""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from scipy.linalg.lapack import dgesv

from estimation.drive.intervals import Intervals
from estimation.drive.records import Fixes, Gravity
from estimation.trajectory import interval_of
from factors.core.geometry import Array, Mask, exp, poses, position_of, rotation_of, skew
from factors.core.settings import Settings
from factors.core.units import Quantity

# The error state. Attitude errors are in world axes, mounting errors in vehicle axes.
_TURN, _POSITION, _VELOCITY, _ACCEL_BIAS, _GYRO_BIAS, _MOUNTING, _LEVER = (slice(at, at + 3) for at in range(0, 21, 3))
_SIZE = 21
_EYE, _IDENTITY = np.eye(3), np.eye(_SIZE)
_SPEED_SIGMA = 2.0  # m/s: of a speed from a few seconds of fixes
_MOST_REFUSALS = 2  # after this many fixes in a row fail the gate, it is the filter that is wrong


class FilterNoise(Settings):
    accel_noise: Annotated[float, Quantity("m/s^2/sqrt(Hz)", "Accelerometer noise density.")] = 0.04
    gyro_noise: Annotated[float, Quantity("rad/s/sqrt(Hz)", "Gyroscope noise density.")] = 0.002
    accel_walk: Annotated[float, Quantity("m/s^3/sqrt(Hz)", "Random walk of the accelerometer's bias.")] = 5e-4
    gyro_walk: Annotated[float, Quantity("rad/s^2/sqrt(Hz)", "Random walk of the gyroscope's bias.")] = 3e-5
    nhc: Annotated[float, Quantity("m/s", "Sideways and vertical speed of the rear axle.")] = 0.15
    zero_velocity: Annotated[float, Quantity("m/s", "Speed at a standstill.")] = 0.02
    gate: Annotated[float, Quantity("", "A fix or a standstill is refused beyond this many sigmas.")] = 5.0


@dataclass(frozen=True)
class FilterStart:
    """The first state, with the sigmas of its heading, position and velocity."""

    pose: Array
    velocity: Array
    bias: Array
    mounting: Array
    sigma_heading: float
    sigma_position: float
    sigma_velocity: float


@dataclass(frozen=True)
class Filtered:
    """Per keyframe: pose, velocity, position covariance. Per interval: `standing`, and the constraint's innovation
    squared over its variance. The calibration is the last one."""

    pose: Array
    velocity: Array
    covariance: Array
    standing: Mask
    innovation: Array
    refused: Mask
    bias: Array
    mounting: Array
    lever_arm: Array


class _Filter:
    def __init__(self, start: FilterStart, noise: FilterNoise) -> None:
        self.noise = noise
        self.rotation, self.position, self.velocity = rotation_of(start.pose), position_of(start.pose), start.velocity
        self.bias, self.mounting, self.lever_arm = start.bias, start.mounting, np.zeros(3)
        sigmas = np.repeat([0.1, start.sigma_position, start.sigma_velocity, 0.2, 0.01, 0.15, 1.5], 3)
        sigmas[2] = start.sigma_heading
        self.covariance = np.diag(sigmas**2)
        density = [noise.gyro_noise, 0, noise.accel_noise, noise.accel_walk, noise.gyro_walk, 0, 0]
        self._process_noise = np.diag(np.repeat(density, 3) ** 2)
        self._gap_noise = np.diag(np.repeat([0.05, 0, 0.7, 0, 0, 0, 0], 3) ** 2)
        self._nhc_sigma = np.full(2, noise.nhc)

    def predict(self, turn: Array, boost: Array, carry: Array, dt: float, gravity: Array, gap: float) -> None:
        # On arrays this small, `dot` takes half the time of `@`.
        held, drift = dt * self.rotation.dot(carry.T), -dt * self.bias[3:]
        gained = self.rotation.dot(boost + skew(drift / 2).dot(boost)) - held.dot(self.bias[:3])
        velocity = self.velocity + gained + dt * gravity
        self.position = self.position + dt / 2 * (self.velocity + velocity)
        self.velocity, self.rotation = velocity, self.rotation.dot(turn).dot(exp(drift.dot(carry).dot(turn)))

        step, by_turn = _IDENTITY.copy(), skew(-gained)
        step[_TURN, _GYRO_BIAS] = step[_VELOCITY, _ACCEL_BIAS] = -held
        step[_VELOCITY, _TURN], step[_VELOCITY, _GYRO_BIAS] = by_turn, by_turn.dot(held) / -2
        step[_POSITION] += dt / 2 * step[_VELOCITY]
        step[_POSITION, _VELOCITY] = dt * _EYE
        noise = self._process_noise + self._gap_noise * gap if gap else self._process_noise
        self.covariance = step.dot(self.covariance).dot(step.T) + noise * dt

    def constrain(self, rate: Array) -> float:
        """The rear axle moves along the vehicle."""
        to_vehicle, turn = self.mounting.dot(self.rotation.T), self.mounting.dot(rate - self.bias[3:])
        moving, arm, by_lever = to_vehicle.dot(self.velocity), skew(self.lever_arm), skew(-turn)
        jacobian, swept = np.zeros((3, _SIZE)), skew(moving)
        jacobian[:, _TURN], jacobian[:, _VELOCITY] = swept.dot(to_vehicle), to_vehicle
        jacobian[:, _MOUNTING], jacobian[:, _LEVER] = arm.dot(by_lever) - swept, by_lever
        return self._update(-(moving + arm.dot(turn))[1:], jacobian[1:], self._nhc_sigma, np.inf)

    def stand(self, rate: Array, dt: float) -> bool:
        jacobian = np.zeros((6, _SIZE))
        jacobian[:3, _VELOCITY] = jacobian[3:, _GYRO_BIAS] = _EYE
        sigma = np.repeat([self.noise.zero_velocity, self.noise.gyro_noise / np.sqrt(dt)], 3)
        innovation = np.concatenate([-self.velocity, rate - self.bias[3:]])
        return self._update(innovation, jacobian, sigma, self.noise.gate) <= self.noise.gate**2

    def update_speed(self, speed: float) -> None:
        """A rough speed, without its sign: the vehicle goes the way that it seems to, and if in doubt forwards."""
        forward, jacobian = self.rotation @ self.mounting[0], np.zeros((1, _SIZE))
        jacobian[0, _VELOCITY] = forward if forward @ self.velocity > -_SPEED_SIGMA else -forward
        self._update(speed - jacobian[:, _VELOCITY] @ self.velocity, jacobian, np.array([_SPEED_SIGMA]), np.inf)

    def fix(self, position: Array, sigma: Array, age: float, forced: bool) -> bool:
        jacobian = np.zeros((3, _SIZE))
        jacobian[:, _POSITION], jacobian[:, _VELOCITY] = _EYE, -age * _EYE
        innovation = position - self.position + age * self.velocity
        if forced:
            self.covariance[_POSITION, _POSITION] += np.outer(innovation, innovation)
        return self._update(innovation, jacobian, sigma, self.noise.gate) <= self.noise.gate**2

    def _update(self, innovation: Array, jacobian: Array, sigma: Array, gate: float) -> float:
        """Correct the state, unless the innovation is beyond the gate. Returns its normalised square."""
        cross = self.covariance.dot(jacobian.T)
        information = dgesv(jacobian.dot(cross) + np.diag(sigma**2), _IDENTITY[: len(sigma), : len(sigma)])[2]
        surprise = float(innovation.dot(information).dot(innovation))
        if surprise > gate**2:
            return surprise
        gain = cross.dot(information)
        delta, covariance = gain.dot(innovation), self.covariance - gain.dot(cross.T)
        self.covariance = (covariance + covariance.T) / 2
        self.rotation, self.mounting = exp(delta[_TURN]).dot(self.rotation), exp(delta[_MOUNTING]).dot(self.mounting)
        self.position, self.velocity = self.position + delta[_POSITION], self.velocity + delta[_VELOCITY]
        self.bias = self.bias + delta[_ACCEL_BIAS.start : _GYRO_BIAS.stop]
        self.lever_arm = self.lever_arm + delta[_LEVER]
        return surprise


def run_filter(
    intervals: Intervals,
    start: FilterStart,
    quiet: Mask,
    gravity: Gravity,
    noise: FilterNoise,
    fixes: tuple[Fixes, Array] | None = None,
    speeds: Array | None = None,
) -> Filtered:
    """Filter through all intervals, with any fixes and their sigmas, and any rough `speeds` at the intervals' ends."""
    state, count, dt = _Filter(start, noise), len(intervals), intervals.dt
    due = (
        np.searchsorted(interval_of(fixes[0].t, intervals.t), np.arange(count + 1))
        if fixes
        else np.zeros(count + 1, int)
    )
    standing, innovation, refused = np.zeros(count, bool), np.zeros(count), np.zeros(due[-1], bool)
    end_rate = (intervals.rate + np.vstack([intervals.rate[1:], intervals.rate[-1:]])) / 2
    history = [(state.rotation, state.position, state.velocity, state.covariance[_POSITION, _POSITION].copy())]
    for row in range(count):
        down = gravity.at(state.position)
        state.predict(
            intervals.turn[row], intervals.boost[row], intervals.carry[row], dt[row], down, intervals.gap[row]
        )
        standing[row] = quiet[row] and state.stand(intervals.rate[row], dt[row])
        if not standing[row]:
            innovation[row] = state.constrain(end_rate[row])
            if speeds is not None and np.isfinite(speeds[row]):
                state.update_speed(speeds[row])
        for index in range(due[row], due[row + 1]):
            assert fixes is not None
            forced = index >= _MOST_REFUSALS and refused[index - _MOST_REFUSALS : index].all()
            age = intervals.t[row + 1] - fixes[0].t[index]
            refused[index] = not state.fix(fixes[0].position[index], fixes[1][index], age, bool(forced))
        history.append((state.rotation, state.position, state.velocity, state.covariance[_POSITION, _POSITION].copy()))
    rotation, position, velocity, covariance = map(np.array, zip(*history, strict=True))
    calibration = state.bias, state.mounting, state.lever_arm
    return Filtered(poses(rotation, position), velocity, covariance, standing, innovation, refused, *calibration)

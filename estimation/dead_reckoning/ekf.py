"""Error-state extended Kalman filter (EKF) for a wheeled vehicle, with ZUPT, NHC and GNSS updates.

The state is attitude, position, velocity, both biases, mounting and lever arm. The preintegrated IMU predicts it, and
P ← F P Fᵀ + Q dt. An innovation y with Jacobian H and noise R corrects it, unless the NIS fails the gate:

    S = H P Hᵀ + R,     NIS = yᵀ S⁻¹ y,     δx = P Hᵀ S⁻¹ y,     P ← P − P Hᵀ S⁻¹ H P
"""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from scipy.linalg.lapack import dgesv

from estimation.dead_reckoning.preintegration import ImuIntervals
from estimation.dead_reckoning.records import Fixes, Gravity
from estimation.trajectory import interval_of
from factors.core.geometry import Array, Mask, exp, poses, position_of, rotation_of, skew
from factors.core.settings import Settings
from factors.core.units import Quantity

# The error state. Attitude errors are in world axes, mounting errors in vehicle axes.
_ATTITUDE, _POSITION, _VELOCITY, _ACCEL_BIAS, _GYRO_BIAS, _MOUNTING, _LEVER = (
    slice(at, at + 3) for at in range(0, 21, 3)
)
_SIZE = 21
_EYE, _IDENTITY = np.eye(3), np.eye(_SIZE)
_SPEED_SIGMA = 2.0  # m/s: of a speed from a few seconds of fixes
_MAX_GATED_FIXES = 2  # in a row; after so many it is the filter that is wrong, and the next is forced in


class EkfNoise(Settings):
    accel_noise: Annotated[float, Quantity("m/s^2/sqrt(Hz)", "Accelerometer noise density.")] = 0.04
    gyro_noise: Annotated[float, Quantity("rad/s/sqrt(Hz)", "Gyroscope noise density.")] = 0.002
    accel_walk: Annotated[float, Quantity("m/s^3/sqrt(Hz)", "Random walk of the accelerometer's bias.")] = 5e-4
    gyro_walk: Annotated[float, Quantity("rad/s^2/sqrt(Hz)", "Random walk of the gyroscope's bias.")] = 3e-5
    nhc: Annotated[float, Quantity("m/s", "Sideways and vertical speed of the rear axle.")] = 0.15
    zero_velocity: Annotated[float, Quantity("m/s", "Speed at a standstill.")] = 0.02
    gate: Annotated[float, Quantity("", "A fix or a standstill is refused beyond this many sigmas.")] = 5.0


@dataclass(frozen=True)
class EkfStart:
    """The first state, with the sigmas of its heading, position and velocity."""

    pose: Array
    velocity: Array
    bias: Array
    mounting: Array
    sigma_heading: float
    sigma_position: float
    sigma_velocity: float


@dataclass(frozen=True)
class EkfResult:
    """Pose, velocity and position covariance per keyframe; whether each fix was `gated`; and the last calibration."""

    pose: Array
    velocity: Array
    covariance: Array
    gated: Mask
    bias: Array
    mounting: Array


class ErrorStateEkf:
    def __init__(self, start: EkfStart, noise: EkfNoise) -> None:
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

    def predict(self, intervals: ImuIntervals, row: int, dt: float, gravity: Array) -> None:
        delta_rotation, delta_velocity = intervals.delta_rotation[row], intervals.delta_velocity[row]
        mean_delta_rotation, gap = intervals.mean_delta_rotation[row], intervals.gap[row]
        # On arrays this small, `dot` takes half the time of `@`.
        integral, drift = dt * self.rotation.dot(mean_delta_rotation.T), -dt * self.bias[3:]  # ∫ R dt, and −b_g dt
        gained = self.rotation.dot(delta_velocity + skew(drift / 2).dot(delta_velocity)) - integral.dot(self.bias[:3])
        velocity = self.velocity + gained + dt * gravity
        self.position = self.position + dt / 2 * (self.velocity + velocity)
        bias_correction = exp(drift.dot(mean_delta_rotation).dot(delta_rotation))
        self.velocity, self.rotation = velocity, self.rotation.dot(delta_rotation).dot(bias_correction)

        transition, by_attitude = _IDENTITY.copy(), skew(-gained)
        transition[_ATTITUDE, _GYRO_BIAS] = transition[_VELOCITY, _ACCEL_BIAS] = -integral
        transition[_VELOCITY, _ATTITUDE] = by_attitude
        transition[_VELOCITY, _GYRO_BIAS] = by_attitude.dot(integral) / -2
        transition[_POSITION] += dt / 2 * transition[_VELOCITY]
        transition[_POSITION, _VELOCITY] = dt * _EYE
        noise = self._process_noise + self._gap_noise * gap if gap else self._process_noise
        self.covariance = transition.dot(self.covariance).dot(transition.T) + noise * dt

    def update_nhc(self, rate: Array) -> None:
        """The non-holonomic constraint: the rear axle moves neither sideways nor vertically."""
        to_vehicle, vehicle_rate = self.mounting.dot(self.rotation.T), self.mounting.dot(rate - self.bias[3:])
        velocity, arm, by_lever = to_vehicle.dot(self.velocity), skew(self.lever_arm), skew(-vehicle_rate)
        jacobian, cross_velocity = np.zeros((3, _SIZE)), skew(velocity)
        jacobian[:, _ATTITUDE], jacobian[:, _VELOCITY] = cross_velocity.dot(to_vehicle), to_vehicle
        jacobian[:, _MOUNTING], jacobian[:, _LEVER] = arm.dot(by_lever) - cross_velocity, by_lever
        self._update(-(velocity + arm.dot(vehicle_rate))[1:], jacobian[1:], self._nhc_sigma, np.inf)

    def update_zupt(self, rate: Array, dt: float) -> bool:
        """The zero-velocity update, in which the gyroscope reads its bias. Returns whether it passed the gate."""
        jacobian = np.zeros((6, _SIZE))
        jacobian[:3, _VELOCITY] = jacobian[3:, _GYRO_BIAS] = _EYE
        sigma = np.repeat([self.noise.zero_velocity, self.noise.gyro_noise / np.sqrt(dt)], 3)
        innovation = np.concatenate([-self.velocity, rate - self.bias[3:]])
        return self._update(innovation, jacobian, sigma, self.noise.gate)

    def update_speed(self, speed: float) -> None:
        """A rough speed, without its sign: the vehicle goes the way that it seems to, and if unsure forwards."""
        forward, jacobian = self.rotation @ self.mounting[0], np.zeros((1, _SIZE))
        jacobian[0, _VELOCITY] = forward if forward @ self.velocity > -_SPEED_SIGMA else -forward
        self._update(speed - jacobian[:, _VELOCITY] @ self.velocity, jacobian, np.array([_SPEED_SIGMA]), np.inf)

    def update_gnss(self, position: Array, sigma: Array, age: float, forced: bool) -> bool:
        jacobian = np.zeros((3, _SIZE))
        jacobian[:, _POSITION], jacobian[:, _VELOCITY] = _EYE, -age * _EYE
        innovation = position - self.position + age * self.velocity
        if forced:
            self.covariance[_POSITION, _POSITION] += np.outer(innovation, innovation)
        return self._update(innovation, jacobian, sigma, self.noise.gate)

    def _update(self, innovation: Array, jacobian: Array, sigma: Array, gate: float) -> bool:
        """Correct the state, unless the normalised innovation squared (NIS) exceeds gate². Returns whether it did."""
        cross = self.covariance.dot(jacobian.T)
        information = dgesv(jacobian.dot(cross) + np.diag(sigma**2), _IDENTITY[: len(sigma), : len(sigma)])[2]
        nis = float(innovation.dot(information).dot(innovation))
        if nis > gate**2:
            return False
        gain = cross.dot(information)
        delta, covariance = gain.dot(innovation), self.covariance - gain.dot(cross.T)
        self.covariance = (covariance + covariance.T) / 2
        self.rotation = exp(delta[_ATTITUDE]).dot(self.rotation)
        self.mounting = exp(delta[_MOUNTING]).dot(self.mounting)
        self.position, self.velocity = self.position + delta[_POSITION], self.velocity + delta[_VELOCITY]
        self.bias = self.bias + delta[_ACCEL_BIAS.start : _GYRO_BIAS.stop]
        self.lever_arm = self.lever_arm + delta[_LEVER]
        return nis <= gate**2


def run_ekf(
    intervals: ImuIntervals,
    start: EkfStart,
    quiet: Mask,
    gravity: Gravity,
    noise: EkfNoise,
    fixes: tuple[Fixes, Array] | None = None,
    speeds: Array | None = None,
) -> EkfResult:
    """Filter through all intervals, with any fixes and their sigmas, and any rough `speeds` at the intervals' ends."""
    ekf, count, dt = ErrorStateEkf(start, noise), len(intervals), intervals.dt
    gnss, sigmas = fixes or (Fixes.none(), np.empty((0, 3)))
    first_fix = np.searchsorted(interval_of(gnss.t, intervals.t), np.arange(count + 1))  # of each interval
    gated = np.zeros(len(gnss), bool)
    end_rate = (intervals.rate + np.vstack([intervals.rate[1:], intervals.rate[-1:]])) / 2
    history = [(ekf.rotation, ekf.position, ekf.velocity, ekf.covariance[_POSITION, _POSITION].copy())]
    for row in range(count):
        ekf.predict(intervals, row, dt[row], gravity.at(ekf.position))
        if not (quiet[row] and ekf.update_zupt(intervals.rate[row], dt[row])):
            ekf.update_nhc(end_rate[row])
            if speeds is not None and np.isfinite(speeds[row]):
                ekf.update_speed(speeds[row])
        for index in range(first_fix[row], first_fix[row + 1]):
            forced = index >= _MAX_GATED_FIXES and gated[index - _MAX_GATED_FIXES : index].all()
            age = intervals.t[row + 1] - gnss.t[index]
            gated[index] = not ekf.update_gnss(gnss.position[index], sigmas[index], age, bool(forced))
        history.append((ekf.rotation, ekf.position, ekf.velocity, ekf.covariance[_POSITION, _POSITION].copy()))
    rotation, position, velocity, covariance = map(np.array, zip(*history, strict=True))
    return EkfResult(poses(rotation, position), velocity, covariance, gated, ekf.bias, ekf.mounting)

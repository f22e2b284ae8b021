"""The IMU: preintegration between keyframes, and the biases and scale errors of its sensors."""

from collections.abc import Iterator, Sequence
from typing import Annotated

import gtsam
import numpy as np
from numpy.typing import NDArray

from factors.core.declaration import Column, Columns3, Data, ImuBias, Linearized, factor, linear
from factors.core.geometry import Array
from factors.core.manifolds import IMU_BIAS, POSE, VECTOR3, Manifold
from factors.core.units import Quantity
from factors.general.priors import around_zero

IMU_SCALE = Manifold(12)  # the accelerometer's three scale errors, then the gyroscope's 3 x 3 error matrix by rows
ImuScale = Annotated[Array, IMU_SCALE]

_INTEGRATION_DENSITY = 1e-4  # m/s/√Hz: keeps the covariance of a single step regular


def _example_steps(rng: np.random.Generator, count: int) -> NDArray[np.object_]:
    steps = np.empty(count, dtype=object)
    steps[:] = [np.column_stack([rng.normal(size=(5 + n, 6)), np.full(5 + n, 0.05)]) for n in range(count)]
    return steps


def _example_vibration(rng: np.random.Generator, count: int) -> Array:
    root = rng.normal(0, 0.1, (count, 2, 3, 3))
    return root @ root.mT


@factor(native=True)
def imu(
    pose: Annotated[Sequence[int], POSE],
    velocity: Annotated[Sequence[int], VECTOR3],
    next_pose: Annotated[Sequence[int], POSE],
    next_velocity: Annotated[Sequence[int], VECTOR3],
    bias: Annotated[Sequence[int], IMU_BIAS],
    steps: Annotated[NDArray[np.object_], Data(example=_example_steps)],
    vibration: Annotated[Array, Data(2, 3, 3, example=_example_vibration)],
    shock: Annotated[Array, Data(3, 3, example=lambda rng, count: _example_vibration(rng, count)[:, 0])],
    gap: Column,
    gravity: Columns3,
    accel_noise: Annotated[float, Quantity("m/s^2/sqrt(Hz)", "Accelerometer noise density when still.")] = 0.015,
    gyro_noise: Annotated[float, Quantity("rad/s/sqrt(Hz)", "Gyroscope noise density when still.")] = 1.2e-3,
    accel_vibration: Annotated[float, Quantity("", "Share of the accelerometer's vibration that is noise.", 0)] = 0.4,
    gyro_vibration: Annotated[float, Quantity("", "Share of the gyroscope's vibration that is noise.", 0)] = 0.3,
    gap_accel: Annotated[float, Quantity("m/s^2", "Error of the acceleration assumed across a gap.", 0)] = 0.7,
    gap_gyro: Annotated[float, Quantity("rad/s", "Error of the turn rate assumed across a gap.", 0)] = 0.05,
) -> Iterator[gtsam.NonlinearFactor]:
    """Motion between two keyframes, from the accelerometer and the gyroscope.

    This is GTSAM's `ImuFactor`. Its noise follows the ride, per interval:

        density² = noise² + share² · high-pass covariance · sample time + gap error² · length of the gap

    `shock` is a further density² of the accelerometer, for a vehicle on rough ground.
    """
    isotropic = np.square([accel_noise, gyro_noise]) + np.square([gap_accel, gap_gyro]) * gap[:, None]
    from_vibration = np.square([accel_vibration, gyro_vibration])[:, None, None] * vibration
    covariance = isotropic[:, :, None, None] * np.eye(3) + from_vibration
    covariance[:, 0] += shock
    for row, keys in enumerate(zip(pose, velocity, next_pose, next_velocity, bias, strict=True)):
        parameters = gtsam.PreintegrationParams(gravity[row])
        parameters.setAccelerometerCovariance(covariance[row, 0])
        parameters.setGyroscopeCovariance(covariance[row, 1])
        parameters.setIntegrationCovariance(_INTEGRATION_DENSITY**2 * np.eye(3))
        preintegrated = gtsam.PreintegratedImuMeasurements(parameters)
        for force, rate, dt in zip(steps[row][:, :3], steps[row][:, 3:6], steps[row][:, 6].tolist(), strict=True):
            preintegrated.integrateMeasurement(force, rate, dt)
        yield gtsam.ImuFactor(*keys, preintegrated)


@linear
@factor
def bias_walk(
    bias: ImuBias,
    next_bias: ImuBias,
    imu_scale: ImuScale,
    change: Annotated[Array, Data(6)],
    earth: Annotated[Array, Data(6)],
    dt: Column,
    accel: Annotated[float, Quantity("m/s^3/sqrt(Hz)", "Random walk of the accelerometer's bias.")] = 5e-4,
    gyro: Annotated[float, Quantity("rad/s^2/sqrt(Hz)", "Random walk of the gyroscope's bias.")] = 3e-5,
) -> Linearized:
    """The sensors' biases wander slowly.

    An interval's `bias` is its whole mean error: the true bias, plus scale and alignment errors S times the mean
    reading z. That lets GTSAM's own IMU factor carry them. It carries the Earth's rotation Ω in the same way, as
    w = Rᵀ (2 Ω × v, Ω): the Coriolis acceleration, and the turn that the gyroscope sees at rest.

        r = (b' − b − S (z' − z) − (w' − w)) / (walk · √dt)
    """
    gain = 1 / (np.repeat([accel, gyro], 3) * np.sqrt(dt)[:, None])
    by_scale = np.zeros((len(bias), 6, 12))
    for axis in range(3):
        by_scale[:, axis, axis] = change[:, axis]
        by_scale[:, 3 + axis, 3 + 3 * axis : 6 + 3 * axis] = change[:, 3:]
    by_scale *= -gain[:, :, None]
    by_next = gain[:, :, None] * np.eye(6)
    residual = gain * (next_bias - bias - earth) + np.einsum("nij,nj->ni", by_scale, imu_scale)
    return residual, [-by_next, by_next, by_scale]


@factor
def bias_prior(
    bias: ImuBias,
    earth: Annotated[Array, Data(6)],
    accel: Annotated[float, Quantity("m/s^2", "Expected size of the accelerometer's bias.")] = 0.2,
    gyro: Annotated[float, Quantity("rad/s", "Expected size of the gyroscope's bias.")] = 0.02,
) -> Linearized:
    """The biases start near zero, apart from the Earth's rotation."""
    return around_zero(bias - earth, np.repeat([accel, gyro], 3))


@factor
def imu_scale(
    imu_scale: ImuScale,
    accel: Annotated[float, Quantity("", "Expected scale error of the accelerometer.")] = 0.005,
    gyro: Annotated[float, Quantity("", "Expected scale and alignment error of the gyroscope.")] = 0.005,
) -> Linearized:
    """Scale and alignment errors are small. Switched off, they are taken as zero."""
    return around_zero(imu_scale, np.repeat([accel, gyro], [3, 9]))

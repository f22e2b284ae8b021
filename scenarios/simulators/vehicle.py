"""A car that follows a path, and a phone mounted in it."""

from dataclasses import dataclass

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from factors.core.geometry import STANDARD_GRAVITY, Array, log, rotate, unrotate

_PITCH_PER_ACCEL, _ROLL_PER_ACCEL = -0.003, 0.006  # rad per m/s²


@dataclass(frozen=True)
class Motion:
    """The middle of the rear axle at even times: its position, signed speed, and the attitude of the car's body."""

    t: Array
    position: Array
    speed: Array
    rotation: Array


def rolling_motion(t: Array, speed: Array, heading: Array, slope: Array) -> Motion:
    """A car that starts at the origin and rolls without slip. Its body pitches and rolls on its springs."""
    direction = np.column_stack([np.cos(slope) * np.cos(heading), np.cos(slope) * np.sin(heading), np.sin(slope)])
    position = cumulative_trapezoid(speed[:, None] * direction, t, axis=0, initial=0)
    pitch = _PITCH_PER_ACCEL * np.gradient(speed, t) - slope
    roll = _ROLL_PER_ACCEL * speed * np.gradient(heading, t)
    return Motion(t, position, speed, Rotation.from_euler("xyz", np.column_stack([roll, pitch, heading])).as_matrix())


@dataclass(frozen=True)
class Phone:
    """Where a phone sits (`mounting` is `vehicle_from_sensor`), and the errors of its sensors."""

    mounting: Array
    lever_arm: Array
    accel_bias: Array
    gyro_bias: Array
    gyro_matrix: Array
    hard_iron: Array
    soft_iron: Array

    @classmethod
    def draw(cls, rng: np.random.Generator) -> "Phone":
        soft = rng.normal(0, 0.012, (3, 3))
        return cls(
            mounting=Rotation.from_quat(rng.normal(size=4)).as_matrix(),
            lever_arm=rng.normal([1.8, 0, 0.7], [0.25, 0.25, 0.1]),
            accel_bias=rng.normal(0, 0.06, 3),
            gyro_bias=rng.normal(0, 0.003, 3),
            gyro_matrix=np.eye(3) + rng.normal(0, 0.003, (3, 3)),
            hard_iron=rng.normal(0, 25, 3),
            soft_iron=np.eye(3) + soft + soft.T,
        )

    def path(self, motion: Motion) -> tuple[Array, Array]:
        """The phone's position and its `world_from_body` rotation."""
        return motion.position + motion.rotation @ self.lever_arm, motion.rotation @ self.mounting

    def readings(self, motion: Motion, field: Array, rng: np.random.Generator) -> dict[str, Array]:
        """The columns of an IMU table, given the world's magnetic field in µT along the phone's path."""
        t, (position, rotation) = motion.t, self.path(motion)
        step = t[1] - t[0]
        acceleration = np.pad(np.diff(position, 2, axis=0) / step**2, [(1, 1), (0, 0)], mode="edge")
        rate = np.pad(log(rotation[:-2].mT @ rotation[2:]) / (2 * step), [(1, 1), (0, 0)], mode="edge")
        shaking = np.tanh(np.abs(motion.speed) / 3)[:, None]

        def noise(still: float, moving: float, walk: float) -> Array:
            white = rng.normal(size=(3, len(t), 3))
            vibration = white[1] - gaussian_filter1d(white[1], max(0.03 / step, 1), axis=0)
            bias_walk = walk * np.sqrt(step) * white[2].cumsum(0)
            return still / np.sqrt(step) * white[0] + moving * shaking * vibration + bias_walk

        accel = unrotate(rotation, acceleration + np.array([0, 0, STANDARD_GRAVITY])) + self.accel_bias
        gyro = rotate(self.gyro_matrix, rate) + self.gyro_bias
        magnetic = rotate(self.soft_iron, unrotate(rotation, field)) + self.hard_iron
        errors = [noise(3e-3, 0.25, 2e-4), noise(2e-4, 0.01, 1e-5), noise(0.05, 0, 0)]
        values = np.hstack([accel, gyro, magnetic]) + np.hstack(errors)  # (samples, 9)
        return {"t": t} | dict(zip(["ax", "ay", "az", "gx", "gy", "gz", "mx", "my", "mz"], values.T, strict=True))

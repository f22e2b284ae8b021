"""A barometer as an altimeter: good for changes of height, with an offset that the weather and the ventilation move."""

from typing import Annotated

import numpy as np

from factors.core.declaration import Column, Columns3, Linearized, Pose, Scalar, Vector3, factor
from factors.core.geometry import Array, pose_jacobian, position_of, rotation_of
from factors.core.losses import Loss
from factors.core.units import Quantity
from factors.general.priors import around_zero

_SCALE_HEIGHT = 8434.0  # m: R T / (M g) of dry air at 15 °C


def pressure_height(pressure: Array, reference: float) -> Array:
    """Metres above where the pressure is `reference`, in the same unit: the hypsometric equation."""
    return -_SCALE_HEIGHT * np.log(pressure / reference)


@factor(loss=Loss(kind="cauchy", scale=3))
def barometer(
    pose: Pose,
    barometer_offset: Scalar,
    barometer_scale: Scalar,
    height: Column,
    sigma: Annotated[float, Quantity("m", "Noise of the pressure height, averaged around a keyframe.")] = 0.2,
) -> Linearized:
    """The pressure height h follows the sensor's height z, up to a drifting offset o and a scale error k.

    r = (z + o − (1 + k) h) / σ
    """
    residual = position_of(pose)[:, 2] + barometer_offset[:, 0] - (1 + barometer_scale[:, 0]) * height
    by_pose = pose_jacobian(by_position=rotation_of(pose)[:, 2:])
    return residual / sigma, [by_pose / sigma, np.eye(1) / sigma, -height[:, None, None] / sigma]


@factor(loss=Loss(kind="cauchy", scale=3))
def cabin_barometer(
    pose: Pose,
    velocity: Vector3,
    barometer_offset: Scalar,
    barometer_scale: Scalar,
    barometer_airflow: Scalar,
    height: Column,
    up: Columns3,
    level: Column,
    sigma: Annotated[float, Quantity("m", "Noise of the pressure height, averaged around a keyframe.")] = 0.4,
) -> Linearized:
    """The pressure height h follows the sensor's height z, along the vertical of the place.

    o is a drifting offset and k a scale error. The airflow changes a cabin's pressure with the square of the speed, by
    the coefficient c.

        r = (z + o + c |v|² − (1 + k) h) / σ
    """
    squared = np.sum(velocity**2, axis=1)
    z = np.sum(up * position_of(pose), axis=1) - level
    predicted = z + barometer_offset[:, 0] + barometer_airflow[:, 0] * squared
    return (predicted - (1 + barometer_scale[:, 0]) * height) / sigma, [
        pose_jacobian(by_position=up[:, None] @ rotation_of(pose)) / sigma,
        (2 * barometer_airflow * velocity)[:, None] / sigma,
        np.eye(1) / sigma,
        -height[:, None, None] / sigma,
        squared[:, None, None] / sigma,
    ]


@factor
def barometer_airflow(
    barometer_airflow: Scalar,
    sigma: Annotated[float, Quantity("s^2/m", "Expected metres of height per squared speed.")] = 0.015,
) -> Linearized:
    """A cabin sees a fraction of the dynamic pressure, whose whole is 0.05 s²/m. Switched off, it sees none."""
    return around_zero(barometer_airflow, sigma)


@factor(loss=Loss(kind="cauchy", scale=2))
def barometer_drift(
    barometer_offset: Scalar,
    next_barometer_offset: Scalar,
    dt: Column,
    walk: Annotated[float, Quantity("m/sqrt(s)", "Random walk of the pressure height's offset.")] = 0.02,
) -> Linearized:
    """The barometer's offset is a random walk. The loss lets it jump at a door or a fan. Switched off, it is constant.

    r = (o' − o) / (walk · √dt)
    """
    gain = 1 / (walk * np.sqrt(dt))[:, None, None]
    return gain[:, 0] * (next_barometer_offset - barometer_offset), [-gain, gain]


@factor
def barometer_scale(
    barometer_scale: Scalar, sigma: Annotated[float, Quantity("", "Expected scale error; 0.035 is 10 K.")] = 0.035
) -> Linearized:
    """The air is near 15 °C, which sets the metres per hectopascal. Switched off, it is taken to be at 15 °C."""
    return around_zero(barometer_scale, sigma)

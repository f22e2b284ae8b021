"""A drive through a town: straights, corners, hills and stops, with a phone's IMU, fixes and the wheels' speed."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import Field
from scipy.integrate import cumulative_trapezoid
from scipy.ndimage import gaussian_filter1d

from estimation.geodesy import Origin
from estimation.trajectory import interpolate
from factors.core.geometry import Array
from factors.core.settings import Settings
from factors.core.units import Quantity
from scenarios.files.writers import write_csv
from scenarios.simulators.vehicle import Motion, Phone, rolling_motion

_ORIGIN = Origin(52.0, 5.0, 50.0)
_EARTH_FIELD = np.array([0.6, 19.0, -45.0])  # µT
_WHITE_SHARE, _CORRELATION_TIME = 0.35, 30.0  # of the fixes' error; the second in s
_WHEEL_SCALE, _WHEEL_NOISE = 1.02, 0.03  # a ratio, and m/s


class DriveSimulation(Settings):
    """A simulated drive."""

    seed: int = Field(default=0, ge=0)
    """The same seed gives the same data."""
    duration: Annotated[float, Quantity("s", "Length of the drive.", 20, 86_400)] = 240.0
    imu_rate: Annotated[float, Quantity("Hz", "Rate of the IMU.", 10, 1000)] = 100.0
    fix_rate: Annotated[float, Quantity("Hz", "Rate of the fixes.", 0.01, 20)] = 1.0
    fix_sigma: Annotated[float, Quantity("m", "Error of the fixes per horizontal axis; twice that in height.")] = 1.5
    outlier_share: Annotated[float, Quantity("", "Share of the fixes that are 30 to 100 m off.", 0, 0.5)] = 0.02
    clock_offset: Annotated[float, Quantity("s", "The IMU's clock less the fixes'.", -math.inf)] = 0.1


@dataclass(frozen=True)
class SimulatedDrive:
    tables: dict[str, pd.DataFrame]
    phone: Phone
    outlier_times: Array
    attitude: Array  # the phone's true `world_from_body`, per sample


def write_drive(settings: DriveSimulation, folder: Path) -> None:
    for name, table in simulate_drive(settings).tables.items():
        write_csv(table, folder / f"{name}.csv")


def simulate_drive(settings: DriveSimulation) -> SimulatedDrive:
    rng = np.random.default_rng(settings.seed)
    phone, motion = Phone.draw(rng), _town_motion(np.arange(0, settings.duration, 1 / settings.imu_rate), rng)
    t, (position, attitude) = motion.t, phone.path(motion)
    waves = np.sin(position @ rng.normal(0, 0.05, (3, 12)) + rng.uniform(0, 2 * np.pi, 12))
    imu = pd.DataFrame(phone.readings(motion, _EARTH_FIELD + waves @ rng.normal(0, 0.5, (12, 3)), rng))
    imu["t"] += settings.clock_offset
    gnss, outliers = _fixes(t, position, settings, rng)

    truth_t = np.arange(0, t[-1], 0.1)
    truth = pd.DataFrame(_ORIGIN.to_geodetic(interpolate(truth_t, t, position)), columns=["lat", "lon", "alt"])
    truth.insert(0, "t", truth_t)
    speed = _WHEEL_SCALE * np.interp(truth_t, t, motion.speed)
    speed += rng.normal(0, _WHEEL_NOISE, len(truth_t)) * (speed > 0.01)
    wheels = pd.DataFrame({"t": truth_t + settings.clock_offset, "speed": speed})
    return SimulatedDrive({"imu": imu, "gnss": gnss, "truth": truth, "wheels": wheels}, phone, outliers, attitude)


def _town_motion(t: Array, rng: np.random.Generator) -> Motion:
    """Legs of steady speed and curvature, blurred into one another."""
    legs = [(8.0, 0.0, 0.0)]
    while sum(leg[0] for leg in legs) < t[-1]:
        legs.append((rng.uniform(10, 25), rng.uniform(8, 14), rng.normal(0, 0.002)))
        if rng.random() < 0.3:
            legs += [(3.0, 5.0, 0.0), (rng.uniform(12, 18), 0.0, 0.0)]
        radius = rng.uniform(12, 20)
        legs += [(4.0, 5.0, 0.0), (radius * np.pi / 2 / 5, 5.0, rng.choice([-1, 1]) / radius), (2.0, 5.0, 0.0)]
    lengths, speeds, curvatures = np.array(legs).T
    leg, step = np.searchsorted(np.cumsum(lengths), t), t[1] - t[0]
    speed = gaussian_filter1d(speeds[leg], 1.3 / step, mode="nearest", truncate=3.5)
    curvature = gaussian_filter1d(curvatures[leg], 0.6 / step, mode="nearest")
    heading = rng.uniform(0, 2 * np.pi) + cumulative_trapezoid(speed * curvature, t, initial=0)
    distance = cumulative_trapezoid(speed, t, initial=0)
    slope = 0.012 * np.sin(distance[:, None] / rng.uniform(20, 120, 3) + rng.uniform(0, 2 * np.pi, 3)).sum(axis=1)
    return rolling_motion(t, speed, heading, slope)


def fix_errors(t: Array, correlation_time: float, rng: np.random.Generator) -> Array:
    """Errors of unit variance on three axes: a Gauss-Markov process, and a little white noise."""
    persistent = rng.normal(size=(len(t), 3))
    for row, memory in enumerate(np.exp(-np.diff(t) / correlation_time), 1):
        persistent[row] = memory * persistent[row - 1] + np.sqrt(1 - memory**2) * persistent[row]
    return np.sqrt(1 - _WHITE_SHARE**2) * persistent + rng.normal(0, _WHITE_SHARE, (len(t), 3))


def _fixes(
    t: Array, position: Array, settings: DriveSimulation, rng: np.random.Generator
) -> tuple[pd.DataFrame, Array]:
    at = np.arange(0.5, t[-1], 1 / settings.fix_rate)
    error = settings.fix_sigma * np.array([1, 1, 2]) * fix_errors(at, _CORRELATION_TIME, rng)
    is_outlier, angle = rng.random(len(at)) < settings.outlier_share, rng.uniform(0, 2 * np.pi, len(at))
    error[:, :2] += (is_outlier * rng.uniform(30, 100, len(at)))[:, None] * np.column_stack(
        [np.cos(angle), np.sin(angle)]
    )
    lat, lon, alt = _ORIGIN.to_geodetic(interpolate(at, t, position) + error).T
    east, north = (interpolate(at, t, np.gradient(position[:, :2], t, axis=0)) + rng.normal(0, 0.2, (len(at), 2))).T
    sigmas = {"sigma_h": settings.fix_sigma, "sigma_v": 2 * settings.fix_sigma}
    motion = {"speed": np.hypot(east, north), "bearing": np.degrees(np.arctan2(east, north)) % 360}
    return pd.DataFrame({"t": at, "lat": lat, "lon": lon, "alt": alt, **sigmas, **motion}), at[is_outlier]

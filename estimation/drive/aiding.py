"""The barometer's and the odometer's part of a drive's graph."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.ndimage import median_filter

from estimation import progress
from estimation.drive import wheels
from estimation.drive.intervals import Intervals
from estimation.drive.records import Gravity, Series
from estimation.drive.remounting import Stays
from estimation.drive.vehicle_graph import add_constant
from estimation.graph import Problem, Variables
from estimation.trajectory import interpolate
from factors.core.geometry import Array, Indices, position_of
from factors.core.manifolds import SCALAR
from factors.navigation import barometer, odometer

_FEWEST = 5  # keyframes with a pressure
_CLIMB, _FOLLOWS = 2.0, 0.3  # m of height, and the least share of it that a working barometer shows
_SURE_CLIMB = 30.0  # m: less may be the error of the fixes' heights


def add_barometer(problem: Problem, t: Array, pressure_t: Array, pressure: Array) -> None:
    """One factor per keyframe `t` that has readings around it. The pressure may be in any unit."""
    if found := _pressure_heights(problem, t, pressure_t, pressure, position_of(problem.initial["pose"])[:, 2], _CLIMB):
        problem.add(barometer.barometer, None, **found[1])


def add_cabin_barometer(problem: Problem, t: Array, pressure: Series | None, gravity: Gravity) -> None:
    """The same for a vehicle at any speed, and at any distance from the origin."""
    if pressure is None:
        return
    position = position_of(problem.initial["pose"])
    height = gravity.origin.to_geodetic(position)[:, 2] - gravity.origin.alt if gravity.origin else position[:, 2]
    if found := _pressure_heights(problem, t, pressure.t, pressure.value, height, _SURE_CLIMB):
        rows, arguments = found
        up = gravity.local_axes(position[rows])[:, :, 2]
        arguments |= {
            "velocity": problem["velocity"][rows],
            "barometer_airflow": add_constant(problem, barometer.barometer_airflow, SCALAR, np.zeros(1)),
            "up": up,
            "level": np.sum(up * position[rows], axis=1) - height[rows],
        }
        problem.add_term(problem.terms["barometer"], None, arguments)


def _pressure_heights(
    problem: Problem, t: Array, pressure_t: Array, pressure: Array, z: Array, climb: float
) -> tuple[Indices, dict[str, Any]] | None:
    """Add the barometer's variables, and return the keyframes with a reading and the arguments of their factors."""
    sound = np.isfinite(pressure) & (pressure > 0) & (pressure_t >= t[0]) & (pressure_t <= t[-1])
    nearest = np.searchsorted((t[1:] + t[:-1]) / 2, pressure_t[sound])
    rows, group, count = np.unique(nearest, return_inverse=True, return_counts=True)
    if not problem.uses(barometer.barometer) or len(rows) < _FEWEST:
        return None
    measured = barometer.pressure_height(pressure[sound], float(np.median(pressure[sound])))
    at, height = (np.bincount(group, column) / count for column in (pressure_t[sound], measured))
    height, z = np.interp(t[rows], at, height), z[rows]
    if np.ptp(height) == 0 or (np.ptp(z) > climb and np.ptp(height) < _FOLLOWS * _CLIMB):
        progress.warn("the pressure is frozen or does not follow the height, and is not used")
        return None
    if problem.uses(barometer.barometer_drift):
        # The offset starts with every jump in it, or the robust loss would have to find them from afar.
        offset = problem.variables("barometer_offset", SCALAR, median_filter(height - z, 5, mode="nearest"), t[rows])
        ends = {"barometer_offset": offset[:-1], "next_barometer_offset": offset[1:]}
        problem.add(barometer.barometer_drift, None, dt=np.diff(t[rows]), **ends)
    else:
        offset = problem.variables("barometer_offset", SCALAR, np.median(height - z))
    scale = add_constant(problem, barometer.barometer_scale, SCALAR, np.zeros(1))
    return rows, {"pose": problem["pose"][rows], "barometer_offset": offset, "barometer_scale": scale, "height": height}


def add_odometer(problem: Problem, intervals: Intervals, stays: Stays, speed: Array) -> None:
    """`speed` has a row per keyframe, NaN where there is none. Each stay's mounting and lever arm are in the graph."""
    rows = np.flatnonzero(np.isfinite(speed[:-1]) & ~stays.handled)
    if problem.uses(odometer.odometer) and len(rows):
        problem.add(
            odometer.odometer,
            pose=problem["pose"][rows],
            velocity=problem["velocity"][rows],
            mounting=problem["mounting"][stays.number[rows]],
            lever_arm=problem["lever_arm"][stays.number[rows]],
            odometer_scale=_odometer_scale(problem),
            rate=interpolate(intervals.t[rows], intervals.t[:-1] + intervals.dt / 2, intervals.rate),
            speed=speed[rows],
        )


def with_odometer_delay(problem: Problem, intervals: Intervals, stays: Stays, speed: Series) -> tuple[Problem, float]:
    """The problem with the odometer's readings moved by their delay against its starting values, and that delay."""
    late = wheels.delay(speed, intervals.t, np.linalg.norm(problem.initial["velocity"], axis=1))
    if late:
        problem = problem.restarted({}, without=[odometer.odometer])
        add_odometer(problem, intervals, stays, wheels.speed_at(speed, intervals.t + late))
    return problem, late


def add_odometer_without_imu(problem: Problem, speed: Array) -> None:
    """`speed` has a row per keyframe, NaN where there is none."""
    if len(rows := np.flatnonzero(np.isfinite(speed))):
        arguments = {
            "velocity": problem["velocity"][rows],
            "odometer_scale": _odometer_scale(problem),
            "speed": speed[rows],
        }
        problem.add_term(replace(problem.terms["odometer"], family=odometer.odometer_without_imu), None, arguments)


def _odometer_scale(problem: Problem) -> Variables:
    if "odometer_scale" in problem.blocks:
        return problem["odometer_scale"]
    return add_constant(problem, odometer.odometer_scale, SCALAR, np.zeros(1))

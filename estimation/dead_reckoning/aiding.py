"""The barometer's and the odometer's part of a drive's graph."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import median_filter

from estimation import progress
from estimation.dead_reckoning.preintegration import ImuIntervals
from estimation.dead_reckoning.records import Gravity, Series
from estimation.dead_reckoning.remounting import MountSegments
from estimation.dead_reckoning.vehicle_graph import add_constant
from estimation.graph import Problem, Variables
from estimation.trajectory import interpolate
from factors.core.geometry import Array, Indices, position_of
from factors.core.manifolds import SCALAR
from factors.navigation import barometer, odometer

_MIN_READINGS = 5  # keyframes with a pressure
_MIN_CLIMB, _MIN_CLIMB_SHARE = 2.0, 0.3  # m of height, and the share of it that a working barometer shows
_MIN_GNSS_CLIMB = 30.0  # m: less may be the error of the fixes' heights


def add_barometer(problem: Problem, t: Array, pressure_t: Array, pressure: Array) -> None:
    """One factor per keyframe `t` that has readings around it. The pressure may be in any unit."""
    height = position_of(problem.initial["pose"])[:, 2]
    if found := _add_barometer_variables(problem, t, pressure_t, pressure, height, _MIN_CLIMB):
        problem.add(barometer.barometer, None, **found[1])


def add_cabin_barometer(problem: Problem, t: Array, pressure: Series | None, gravity: Gravity) -> None:
    """The same for a vehicle at any speed, and at any distance from the origin."""
    if pressure is None:
        return
    position = position_of(problem.initial["pose"])
    height = gravity.origin.to_geodetic(position)[:, 2] - gravity.origin.alt if gravity.origin else position[:, 2]
    if found := _add_barometer_variables(problem, t, pressure.t, pressure.value, height, _MIN_GNSS_CLIMB):
        rows, arguments = found
        up = gravity.local_axes(position[rows])[:, :, 2]
        arguments |= {
            "velocity": problem["velocity"][rows],
            "barometer_airflow": add_constant(problem, barometer.barometer_airflow, SCALAR, np.zeros(1)),
            "up": up,
            "level": np.sum(up * position[rows], axis=1) - height[rows],
        }
        problem.add_term(problem.terms["barometer"], None, arguments)


def _add_barometer_variables(
    problem: Problem, t: Array, pressure_t: Array, pressure: Array, z: Array, climb: float
) -> tuple[Indices, dict[str, Variables | Array]] | None:
    """Add the barometer's variables, and return the keyframes with a reading and the arguments of their factors."""
    valid = np.isfinite(pressure) & (pressure > 0) & (pressure_t >= t[0]) & (pressure_t <= t[-1])
    nearest = np.searchsorted((t[1:] + t[:-1]) / 2, pressure_t[valid])
    rows, group, count = np.unique(nearest, return_inverse=True, return_counts=True)
    if not problem.uses(barometer.barometer) or len(rows) < _MIN_READINGS:
        return None
    measured = barometer.pressure_height(pressure[valid], float(np.median(pressure[valid])))
    at, height = (np.bincount(group, column) / count for column in (pressure_t[valid], measured))
    height, z = np.interp(t[rows], at, height), z[rows]
    if np.ptp(height) == 0 or (np.ptp(z) > climb and np.ptp(height) < _MIN_CLIMB_SHARE * _MIN_CLIMB):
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


def add_odometer(problem: Problem, intervals: ImuIntervals, segments: MountSegments, speed: Array) -> None:
    """`speed` has a row per keyframe, NaN where there is none. The graph has each segment's mounting already."""
    rows = np.flatnonzero(np.isfinite(speed[:-1]) & ~segments.handled)
    if problem.uses(odometer.odometer) and len(rows):
        problem.add(
            odometer.odometer,
            pose=problem["pose"][rows],
            velocity=problem["velocity"][rows],
            mounting=problem["mounting"][segments.number[rows]],
            lever_arm=problem["lever_arm"][segments.number[rows]],
            odometer_scale=_odometer_scale(problem),
            rate=interpolate(intervals.t[rows], intervals.t[:-1] + intervals.dt / 2, intervals.rate),
            speed=speed[rows],
        )


def add_odometer_without_imu(problem: Problem, speed: Array) -> None:
    """`speed` has a row per keyframe, NaN where there is none."""
    if len(rows := np.flatnonzero(np.isfinite(speed))):
        velocity, scale = problem["velocity"][rows], _odometer_scale(problem)
        arguments = {"velocity": velocity, "odometer_scale": scale, "speed": speed[rows]}
        problem.add_term(replace(problem.terms["odometer"], family=odometer.odometer_without_imu), None, arguments)


def _odometer_scale(problem: Problem) -> Variables:
    if "odometer_scale" in problem.blocks:
        return problem["odometer_scale"]
    return add_constant(problem, odometer.odometer_scale, SCALAR, np.zeros(1))

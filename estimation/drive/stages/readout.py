"""Reads a solved drive graph out: the trajectory on the fixes' clock, the calibration and the outliers."""

import warnings
from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from estimation import progress
from estimation.dead_reckoning.records import Gravity
from estimation.dead_reckoning.vehicle_graph import between_keyframes, earth_readings
from estimation.drive.records import CalibratedConstant, DriveEstimate
from estimation.drive.stages import gnss_exclusion
from estimation.drive.stages.adaptive_noise import CovarianceScaling
from estimation.drive.stages.fit import DriveFit
from estimation.graph import Solution
from estimation.trajectory import interpolate, regular_times
from factors.core.geometry import Array, position_of, rotate, rotation_of

LONGEST_BRIDGE = 600.0  # s: without an IMU, a longer pause in the fixes gets no rows

_AXES, _VEHICLE_AXES, _WORLD_AXES = ("x", "y", "z"), ("forward", "left", "up"), ("east", "north", "up")
# Per constant: its components, its unit for the reader, and that unit's size in the solver's.
_CONSTANTS = {
    "lever_arm": (_VEHICLE_AXES, "m", 1.0),
    "antenna": (_VEHICLE_AXES, "m", 1.0),
    "odometer_scale": (("",), "%", 0.01),
    "barometer_scale": (("",), "%", 0.01),
    "barometer_airflow": (("",), "s²/m", 1.0),
    "clock_offset": (("",), "s", 1.0),
    "north_offset": (("",), "deg", np.pi / 180),
    "suspension": (("slip", "pitch"), "deg/(m/s²)", np.pi / 180),
    "imu_scale": ((*(f"accel {a}" for a in _AXES), *(f"gyro {a}{b}" for a in _AXES for b in _AXES)), "%", 0.01),
    "magnetometer_bias": (_AXES, "µT", 1.0),
    "mean_field": (_WORLD_AXES, "µT", 1.0),
}


def estimate(
    fit: DriveFit, gravity: Gravity, scaling: CovarianceScaling, rate: float, times: Array | None = None
) -> DriveEstimate:
    """The trajectory is at `times`; by default at `rate`, over all keyframes and fixes."""
    solution, t, fixes = fit.solution, fit.t, fit.fixes
    offset = solution["clock_offset"].item()
    if times is None:
        times = regular_times(fixes.t.min(initial=t[0] - offset), fixes.t.max(initial=t[-1] - offset), rate)
    path = between_keyframes(t, solution["pose"], solution["velocity"], times + offset)
    covariance = scaling.apply(position_covariance(solution), gravity.local_axes(position_of(solution["pose"])))
    calibration = {}
    if np.isnan(fixes.sigma_h).any():
        calibration["fix_sigma"] = CalibratedConstant(("",), "m", np.array([fit.sigma]))
    path = replace(path, t=times, covariance=interpolate(times + offset, t, covariance))
    outliers, rejected = outliers_of(fit), gnss_exclusion.report_rejected(fit)
    return DriveEstimate(path, calibration, outliers, solution=solution, rejected=rejected)


def position_covariance(solution: Solution) -> Array:
    """The covariance of p + v δ: what an uncertain clock offset δ does to a keyframe cancels on the fixes' clock."""
    covariance = solution.covariance("pose")[:, 3:, 3:]
    if solution.problem.is_held("clock_offset"):
        return covariance
    velocity, variance = solution["velocity"][:, :, None], solution.covariance("clock_offset").item()
    cross = rotate(rotation_of(solution["pose"]), solution.cross_covariance("pose", "clock_offset")[:, 3:])[:, :, None]
    return covariance + cross @ velocity.mT + velocity @ cross.mT + variance * velocity @ velocity.mT


def calibration_of(solution: Solution, earth_rate: Array | None = None) -> dict[str, CalibratedConstant]:
    problem, found = solution.problem, {}
    if solution.estimated("mounting") and "nhc" in solution.families:
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # of gimbal lock, in an upright phone
            angles = Rotation.from_matrix(solution["mounting"]).as_euler("xyz", degrees=True)
        for segment, value in enumerate(angles):
            sigma = None if problem.is_held("mounting") else np.degrees(solution.sigmas("mounting")[segment])
            found[_numbered("mounting", segment)] = CalibratedConstant(("roll", "pitch", "yaw"), "deg", value, sigma)
    for name, (components, unit, size) in _CONSTANTS.items():
        # A user's own unknown may bear one of these names; it then has no prior of that name.
        built_in = name in solution.families or name == "north_offset"
        if built_in and solution.estimated(name) and not problem.is_held(name):
            for segment, (value, sigma) in enumerate(zip(solution[name], solution.sigmas(name), strict=True)):
                found[_numbered(name, segment)] = CalibratedConstant(components, unit, value / size, sigma / size)
    if solution.estimated("bias"):
        bias = np.mean(solution["bias"] - earth_readings(solution.state, earth_rate), axis=0)
        sigma = solution.sigmas(problem["bias"][len(solution["bias"]) // 2])[0]
        found["accel_bias"] = CalibratedConstant(_AXES, "m/s²", bias[:3], sigma[:3])
        found["gyro_bias"] = CalibratedConstant(_AXES, "deg/s", np.degrees(bias[3:]), np.degrees(sigma[3:]))
    return found


def _numbered(name: str, segment: int) -> str:
    return f"{name}_{segment + 1}" if segment else name


def outliers_of(fit: DriveFit) -> Array | None:
    """Fixes that are suspect or that the robust loss has all but dropped, with their distance from the path."""
    solution = fit.solution
    if "gnss" not in solution.families:
        return None
    robust = solution.problem.terms["gnss"].settings.loss.kind != "none"
    if not robust and fit.fixes.inflation is None:
        return None
    rows = fit.fixes.suspect | (robust & (solution.residuals("gnss").norms > gnss_exclusion.OUTLIER_SIGMAS))
    return np.column_stack([fit.fixes.t, np.linalg.norm(fit.offset, axis=1)])[rows]


def output_times(t: Array, longest: float = LONGEST_BRIDGE, rate: float = 10.0) -> Array:
    """Regular times over these, except across steps of more than `longest`."""
    parts = np.split(t, np.flatnonzero(np.diff(t) > longest) + 1)
    return np.concatenate([regular_times(part[0], part[-1], rate) for part in parts])


def warn_of_handling(handled: Array) -> Array:
    if len(handled):
        spells = f"{np.diff(handled).sum():.0f} s in all, first at t = {handled[0, 0]:.1f} s"
        progress.warn(f"the sensor was in someone's hand for {spells}; the vehicle's constraints are off meanwhile")
    return handled

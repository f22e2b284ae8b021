"""Reads a solved drive graph out: the trajectory on the fixes' clock, the calibration and the outliers."""

import warnings

import numpy as np
from scipy.spatial.transform import Rotation

from estimation.drive import stretches
from estimation.drive.adaptive_noise import Widening
from estimation.drive.fit import Fit
from estimation.drive.records import Calibrated, DriveEstimate, Gravity
from estimation.drive.vehicle_graph import earth_readings
from estimation.graph import Solution
from estimation.trajectory import Trajectory, interpolate, interpolate_rotations, positions_between, regular_times
from factors.core.geometry import Array, position_of, rotate, rotation_of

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


def estimate(fit: Fit, gravity: Gravity, widening: Widening, rate: float, times: Array | None = None) -> DriveEstimate:
    """The trajectory is at `times`; by default at `rate`, over all keyframes and fixes."""
    solution, t, fixes = fit.solution, fit.t, fit.fixes
    offset = solution["clock_offset"].item()
    if times is None:
        times = regular_times(fixes.t.min(initial=t[0] - offset), fixes.t.max(initial=t[-1] - offset), rate)
    path = between_keyframes(t, solution["pose"], solution["velocity"], times + offset)
    covariance = widening.of(position_covariance(solution), gravity.local_axes(position_of(solution["pose"])))
    calibration = {}
    if np.isnan(fixes.sigma_h).any():
        calibration["fix_sigma"] = Calibrated(("",), "m", np.array([fit.sigma]))
    return DriveEstimate(
        Trajectory(times, path.position, path.velocity, path.rotation, interpolate(times + offset, t, covariance)),
        calibration,
        outliers_of(fit),
        solution=solution,
        rejected=stretches.rejected(fit),
    )


def between_keyframes(t: Array, pose: Array, velocity: Array, at: Array) -> Trajectory:
    return Trajectory(at, *positions_between(t, pose, velocity, at), interpolate_rotations(at, t, rotation_of(pose)))


def position_covariance(solution: Solution) -> Array:
    """The covariance of p + v δ: what an uncertain clock offset δ does to a keyframe cancels on the fixes' clock."""
    covariance = solution.covariance("pose")[:, 3:, 3:]
    if solution.problem.is_held("clock_offset"):
        return covariance
    velocity, variance = solution["velocity"][:, :, None], solution.covariance("clock_offset").item()
    cross = rotate(rotation_of(solution["pose"]), solution.cross_covariance("pose", "clock_offset")[:, 3:])[:, :, None]
    return covariance + cross @ velocity.mT + velocity @ cross.mT + variance * velocity @ velocity.mT


def calibration_of(solution: Solution, earth_rate: Array | None = None) -> dict[str, Calibrated]:
    problem, found = solution.problem, {}
    if solution.estimated("mounting") and "nhc" in solution.families:
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # of gimbal lock, in an upright phone
            angles = Rotation.from_matrix(solution["mounting"]).as_euler("xyz", degrees=True)
        for stay, value in enumerate(angles):
            sigma = None if problem.is_held("mounting") else np.degrees(solution.sigmas("mounting")[stay])
            found[_numbered("mounting", stay)] = Calibrated(("roll", "pitch", "yaw"), "deg", value, sigma)
    for name, (components, unit, size) in _CONSTANTS.items():
        # A user's own unknown may bear one of these names; it then has no prior of that name.
        ours = name in solution.families or name == "north_offset"
        if ours and solution.estimated(name) and not problem.is_held(name):
            for stay, (value, sigma) in enumerate(zip(solution[name], solution.sigmas(name), strict=True)):
                found[_numbered(name, stay)] = Calibrated(components, unit, value / size, sigma / size)
    if solution.estimated("bias"):
        bias = np.mean(solution["bias"] - earth_readings(solution.state, earth_rate), axis=0)
        sigma = solution.sigmas(problem["bias"][len(solution["bias"]) // 2])[0]
        found["accel_bias"] = Calibrated(_AXES, "m/s²", bias[:3], sigma[:3])
        found["gyro_bias"] = Calibrated(_AXES, "deg/s", np.degrees(bias[3:]), np.degrees(sigma[3:]))
    return found


def _numbered(name: str, stay: int) -> str:
    return f"{name}_{stay + 1}" if stay else name


def outliers_of(fit: Fit) -> Array | None:
    """Fixes that are in doubt or that the robust loss has all but dropped, with their distance from the path."""
    solution = fit.solution
    if "gnss" not in solution.families:
        return None
    robust = solution.problem.terms["gnss"].settings.loss.kind != "none"
    if not robust and fit.fixes.doubt is None:
        return None
    rows = fit.fixes.doubted | (robust & (solution.residuals("gnss").norms > stretches.OUTLIER_SIGMAS))
    return np.column_stack([fit.fixes.t, np.linalg.norm(fit.offset, axis=1)])[rows]

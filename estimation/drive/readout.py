"""Reads a solved drive graph out: the trajectory on the fixes' clock, the calibration and the outliers."""

import numpy as np
from scipy.spatial.transform import Rotation

from estimation import progress
from estimation.drive.records import Calibrated, DriveEstimate, Fixes
from estimation.graph import Solution
from estimation.trajectory import Trajectory, interpolate, interpolate_rotations, interval_of, regular_times, runs
from factors import hermite
from factors.geometry import Array, Mask, position_of, rotate, rotation_of

OUTLIER_SIGMAS = 6.0
_SUSPICIOUS_SHARE = 0.25

_AXES, _VEHICLE_AXES, _WORLD_AXES = ("x", "y", "z"), ("forward", "left", "up"), ("east", "north", "up")
# Per constant: its components, its unit for the reader, and that unit's size in the solver's.
_CONSTANTS = {
    "lever_arm": (_VEHICLE_AXES, "m", 1.0),
    "clock_offset": (("",), "s", 1.0),
    "north_offset": (("",), "deg", np.pi / 180),
    "suspension": (("slip", "pitch"), "deg/(m/s²)", np.pi / 180),
    "imu_scale": ((*(f"accel {a}" for a in _AXES), *(f"gyro {a}{b}" for a in _AXES for b in _AXES)), "%", 0.01),
    "magnetometer_bias": (_AXES, "µT", 1.0),
    "mean_field": (_WORLD_AXES, "µT", 1.0),
}


def estimate(
    solution: Solution, t: Array, fixes: Fixes, sigma: float, standing: Mask, rate: float, times: Array | None = None
) -> DriveEstimate:
    """The trajectory is at `times`; by default at `rate`, over all keyframes and fixes."""
    offset = solution["clock_offset"].item()
    first, last = min(t[0] - offset, fixes.t[0]), max(t[-1] - offset, fixes.t[-1])
    times = regular_times(first, last, rate) if times is None else times
    path = between_keyframes(t, solution["pose"], solution["velocity"], times + offset)
    covariance = interpolate(times + offset, t, position_covariance(solution))
    calibration = calibration_of(solution)
    if np.isnan(fixes.sigma_h).any():
        calibration["fix_sigma"] = Calibrated(("",), "m", np.array([sigma]))
    return DriveEstimate(
        Trajectory(times, path.position, path.velocity, path.rotation, covariance),
        calibration,
        outliers_of(solution, t, fixes),
        t[runs(standing)] - offset,
        solution,
    )


def positions_between(t: Array, pose: Array, velocity: Array, at: Array) -> tuple[Array, Array]:
    """Positions and velocities at any times; beyond the keyframes, the path goes straight on."""
    inside, position = np.clip(at, t[0], t[-1]), position_of(pose)
    interval = interval_of(inside, t)
    knots = np.stack([position[interval], velocity[interval], position[interval + 1], velocity[interval + 1]], axis=1)
    elapsed, dt = inside - t[interval], np.diff(t)[interval]
    where, speed = (hermite.blend(hermite.weights(elapsed, dt, order), knots) for order in (0, 1))
    return where + speed * (at - inside)[:, None], speed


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


def calibration_of(solution: Solution) -> dict[str, Calibrated]:
    problem, found = solution.problem, {}
    if solution.estimated("mounting") and "nhc" in solution.families:
        angles = Rotation.from_matrix(solution["mounting"]).as_euler("xyz", degrees=True, suppress_warnings=True)
        for stay, value in enumerate(angles):
            sigma = None if problem.is_held("mounting") else np.degrees(solution.sigmas("mounting")[stay])
            found[_numbered("mounting", stay)] = Calibrated(("roll", "pitch", "yaw"), "deg", value, sigma)
    for name, (components, unit, size) in _CONSTANTS.items():
        if solution.estimated(name) and not problem.is_held(name):
            for stay, (value, sigma) in enumerate(zip(solution[name], solution.sigmas(name), strict=True)):
                found[_numbered(name, stay)] = Calibrated(components, unit, value / size, sigma / size)
    if solution.estimated("bias"):
        bias, sigma = solution["bias"].mean(axis=0), solution.sigmas(problem["bias"][len(solution["bias"]) // 2])[0]
        found["accel_bias"] = Calibrated(_AXES, "m/s²", bias[:3], sigma[:3])
        found["gyro_bias"] = Calibrated(_AXES, "deg/s", np.degrees(bias[3:]), np.degrees(sigma[3:]))
    return found


def _numbered(name: str, stay: int) -> str:
    return f"{name}_{stay + 1}" if stay else name


def outliers_of(solution: Solution, t: Array, fixes: Fixes) -> Array | None:
    """Fixes that the robust loss has all but dropped, with their distance from the path."""
    if "gnss" not in solution.families or solution.problem.terms["gnss"].settings.loss.kind == "none":
        return None
    outliers = fixes[solution.residuals("gnss").norms > OUTLIER_SIGMAS]
    if len(outliers) == 0:
        return np.empty((0, 2))
    if len(outliers) > _SUSPICIOUS_SHARE * len(fixes):
        progress.warn(
            f"{len(outliers)} of {len(fixes)} fixes disagree with the IMU, so the result is doubtful; "
            "check the fixes' sigmas, the units and the clocks"
        )
    at = outliers.t + solution["clock_offset"].item()
    position, _ = positions_between(t, solution["pose"], solution["velocity"], at)
    return np.column_stack([outliers.t, np.linalg.norm(position - outliers.position, axis=1)])

"""Coarse alignment: initial values for the solver, from the data alone, in the plane.

Up is the mean force, and the gyroscope gives the heading up to a slowly drifting offset. A smooth path through the
fixes gives that offset and the speed. Forward is the direction in which the force best follows that path.
Horizontal vectors are complex numbers here: east + i north, or forward + i left.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.ndimage import gaussian_filter1d
from scipy.sparse.linalg import spsolve
from scipy.spatial.transform import Rotation

from estimation.dead_reckoning.preintegration import ImuIntervals
from estimation.dead_reckoning.records import Fixes, Gravity, Series
from estimation.trajectory import interpolate, interval_of, runs
from factors.core.geometry import (
    STANDARD_GRAVITY,
    Array,
    Indices,
    Mask,
    about_up,
    exp,
    poses,
    position_of,
    rotate,
    rotation_of,
    skew,
    unrotate,
)

_SPEED_WALK, _CLIMB_WALK = 1.0, 0.15  # m/s per √s: random walks of the smooth path's speed and rate of climb
_MIN_FIX_SIGMA = 1.0  # m: for the errors of a planar model and of an unknown clock offset
_GNC_SCALES = np.geomspace(1e4, 3, 12)  # sigmas: the Cauchy loss narrows by graduated non-convexity
_OFFSET_SMOOTHING, _FORCE_SMOOTHING = 15.0, 1.0  # s
_TILT_TIME_CONSTANT = 30.0  # s, of the complementary filter


@dataclass(frozen=True)
class InitialGuess:
    """Pose and velocity per keyframe; one bias and one mounting (`vehicle_from_sensor`)."""

    pose: Array
    velocity: Array
    bias: Array
    mounting: Array

    def with_mounting(self, mounting: Array | None) -> "InitialGuess":
        """The same path of the vehicle, with the sensor mounted as given."""
        if mounting is None:
            return self
        pose = self.pose @ poses(self.mounting.T @ mounting, np.zeros(3))
        return InitialGuess(pose, self.velocity, self.bias, mounting)

    def tilted_to_vertical(self, gravity: Gravity) -> "InitialGuess":
        """The guess was made level in world axes; tilt each attitude to the vertical of its place."""
        if gravity.origin is None:
            return self
        tilt = exp(np.cross([0, 0, 1], gravity.origin.up(position_of(self.pose))))
        return replace(self, pose=poses(tilt @ rotation_of(self.pose), position_of(self.pose)))


def guess_from_fixes(
    intervals: ImuIntervals, fixes: Fixes, sigmas: Array, quiet: Mask, part: Indices | None = None, leans: bool = False
) -> InitialGuess:
    """The heading's offset may jump wherever `part`, a number per interval, changes. A vehicle that `leans` keeps
    the force along its own vertical in a bend."""
    dt, t = intervals.dt, intervals.t
    gyro_bias = gyro_bias_at_rest(intervals, quiet)
    level_from_sensor = level_from(np.average(intervals.force, axis=0, weights=dt))
    yaw_rate = (intervals.rate - gyro_bias) @ level_from_sensor[2]
    if leans:  # the gyroscope sees cos(lean) of the turn, and the force grows by 1 / cos(lean)
        load = _smooth(intervals.force @ level_from_sensor[2], dt, _FORCE_SMOOTHING)
        yaw_rate = yaw_rate * np.clip(load / np.median(load), 1, 2)
    heading = np.concatenate([[0], np.cumsum(yaw_rate * dt)])
    chord = dt * np.exp(0.5j * (heading[1:] + heading[:-1]))

    plane, height = _plane_and_height(t, chord, fixes, sigmas)
    motion = np.diff(plane) / chord  # the speed, turned by the heading's offset
    pieces = np.split(motion * np.abs(motion), [] if part is None else np.flatnonzero(np.diff(part)) + 1)
    offset = np.unwrap(np.angle(np.concatenate([_smooth(piece, dt, _OFFSET_SMOOTHING) for piece in pieces])))
    speed = np.real(motion * np.exp(-1j * offset))

    lean = -np.arctan(speed * yaw_rate / STANDARD_GRAVITY) * leans
    if leans:
        forward = _forward_angle_leaning(intervals, level_from_sensor, speed, yaw_rate, lean)
    else:
        forward = _forward_angle(intervals, level_from_sensor, speed, yaw_rate)
    mounting, middle = about_up(-forward) @ level_from_sensor, t[:-1] + dt / 2
    roll = exp(np.outer(np.interp(t, middle, lean), [1, 0, 0]))
    heading += np.interp(t, middle, offset)
    velocity = np.interp(t, middle, speed) * np.exp(1j * heading)
    return InitialGuess(
        pose=poses(about_up(heading) @ roll @ mounting, np.column_stack([plane.real, plane.imag, height])),
        velocity=np.column_stack([velocity.real, velocity.imag, interpolate(t, middle, np.diff(height) / dt)]),
        bias=np.concatenate([np.zeros(3), gyro_bias]),
        mounting=mounting,
    )


def guess_without_wheels(intervals: ImuIntervals, fixes: Fixes, sigmas: Array, quiet: Mask) -> InitialGuess:
    """For a sensor that may point anywhere but where it goes. The vehicle's axes are the sensor's.

    A complementary filter gives the tilt. North is where the horizontal force best follows the fixes' acceleration.
    """
    t, dt, bias = intervals.t, intervals.dt, gyro_bias_at_rest(intervals, quiet)
    position, rotation = path_through(t, fixes, sigmas), complementary_filter(intervals, bias, _TILT_TIME_CONSTANT)
    velocity = np.gradient(position, t, axis=0)
    from_imu = rotate(rotation[:-1], intervals.delta_velocity)[:, :2] @ [1, 1j] / dt
    from_fixes = np.diff(velocity[:, :2] @ [1, 1j]) / dt
    from_imu, from_fixes = (
        _smooth(one, dt, _FORCE_SMOOTHING) - _smooth(one, dt, _TILT_TIME_CONSTANT / 4) for one in (from_imu, from_fixes)
    )
    agreement = from_fixes * from_imu.conj()
    north = np.unwrap(np.angle(_smooth(agreement, dt, 4 * _OFFSET_SMOOTHING) + 0.1 * agreement.mean()))
    pose = poses(about_up(np.interp(t, t[:-1], north)) @ rotation, position)
    return InitialGuess(pose, velocity, np.concatenate([np.zeros(3), bias]), np.eye(3))


def path_from_wheels(intervals: ImuIntervals, odometer: Series, quiet: Mask, handled: Mask) -> Fixes:
    """Dead reckoning in the plane, from the origin along x, in the form of fixes that a guess can be made from."""
    t, dt = intervals.t, intervals.dt
    up = np.tile([0.0, 0.0, 1.0], (len(dt), 1))
    for first, stop in runs(~handled):
        up[first:stop] = level_from(intervals.force[first:stop].mean(axis=0))[2]
    turn = np.sum((intervals.rate - gyro_bias_at_rest(intervals, quiet)) * up, axis=1) * dt * ~handled
    speed = np.interp(t[:-1] + dt / 2, odometer.t, odometer.value)
    speed *= 1 if speed.sum() >= 0 else -1  # a vehicle mostly drives forwards
    plane = np.concatenate([[0], np.cumsum(speed * dt * np.exp(1j * (np.cumsum(turn) - turn / 2)))])
    sigma, blank = np.full(len(t), 0.1), np.full(len(t), np.nan)
    return Fixes(t, np.column_stack([plane.real, plane.imag, np.zeros(len(t))]), sigma, sigma, blank, blank)


def complementary_filter(
    intervals: ImuIntervals, gyro_bias: Array, time_constant: float, motion: InitialGuess | None = None
) -> Array:
    """Attitudes per keyframe from the gyroscope, pulled towards gravity as in Mahony's filter. North is arbitrary.

    With a guess of the `motion`, it starts at that attitude, and the vehicle's acceleration is not taken for a tilt.
    """
    rotation, force, bias = np.empty((len(intervals) + 1, 3, 3)), intervals.force, gyro_bias
    if motion is None:
        rotation[0] = level_from(force[intervals.t[:-1] < intervals.t[0] + 2].mean(axis=0))
    else:
        guessed, acceleration = rotation_of(motion.pose), np.diff(motion.velocity, axis=0) / intervals.dt[:, None]
        rotation[0], force = guessed[0], force - unrotate(guessed[:-1], acceleration)
    corrections = skew(force) / (9.8 * time_constant)
    for row, dt in enumerate(intervals.dt):
        correction = corrections[row] @ rotation[row, 2]
        bias = bias - correction * dt / (4 * time_constant)
        rotation[row + 1] = rotation[row] @ intervals.delta_rotation[row] @ exp((correction - bias) * dt)
    return rotation


def path_through(t: Array, fixes: Fixes, sigmas: Array) -> Array:
    """Smooth positions at these times from the fixes alone, robust to outliers."""
    plane, height = _plane_and_height(t, np.diff(t), fixes, sigmas)
    return np.column_stack([plane.real, plane.imag, height])


def _plane_and_height(t: Array, chord: Array, fixes: Fixes, sigmas: Array) -> tuple[Array, Array]:
    plane, weight = _smooth_path(t, chord, fixes.t, fixes.position[:, :2] @ [1, 1j], sigmas[:, 0], _SPEED_WALK)
    height, _ = _smooth_path(t, np.diff(t), fixes.t, fixes.position[:, 2], sigmas[:, 2] / np.sqrt(weight), _CLIMB_WALK)
    return plane, height


def gyro_bias_at_rest(intervals: ImuIntervals, quiet: Mask) -> Array:
    """The gyroscope's bias where the vehicle seems to rest; zero if it never does."""
    return np.median(intervals.rate[quiet], axis=0) if quiet.any() else np.zeros(3)


def level_from(up: Array) -> Array:
    """The least rotation that takes this direction to the z axis."""
    return Rotation.align_vectors([[0, 0, 1]], [up])[0].as_matrix()


def _smooth(values: Array, dt: Array, seconds: float) -> Array:
    return gaussian_filter1d(values, seconds / np.median(dt), mode="nearest")


def _smooth_path(t: Array, chord: Array, at: Array, measured: Array, sigma: Array, walk: float) -> tuple[Array, Array]:
    """The path whose steps, divided by `chord`, change least; and each fix's IRLS weight under a Cauchy loss."""
    count, dt = len(t), np.diff(t)
    motion = sparse.diags_array([-1 / chord, 1 / chord], offsets=[0, 1], shape=(count - 1, count)).tocsr()
    change = sparse.diags_array(1 / (walk * np.sqrt(dt[1:]))) @ (motion[1:] - motion[:-1])
    prior = change.conj().T @ change + 1e-6 * motion.conj().T @ motion

    interval, rows = interval_of(at, t), np.arange(len(at))
    share, gain = (at - t[interval]) / dt[interval], 1 / np.hypot(sigma, _MIN_FIX_SIGMA)
    entries = np.concatenate([gain * (1 - share), gain * share])
    columns = np.concatenate([interval, interval + 1])
    observe = sparse.csr_array((entries, (np.tile(rows, 2), columns)), (len(at), count))  # (fixes, keyframes)
    centre = measured[np.argmin(np.abs(measured - np.median(measured.real)))]
    target, weight = gain * (measured - centre), np.ones(len(at))
    for scale in _GNC_SCALES:
        weighted = observe.T @ sparse.diags_array(weight)
        normal_matrix = (prior + weighted @ observe).astype(target.dtype)
        path = spsolve(normal_matrix.tocsc(), weighted @ target, permc_spec="NATURAL")
        weight = 1 / (1 + np.abs(observe @ path - target) ** 2 / scale**2)
    return path + centre, weight


def _forward_angle(intervals: ImuIntervals, level_from_sensor: Array, speed: Array, yaw_rate: Array) -> float:
    """The angle of the vehicle's forward axis in the levelled sensor's."""
    dt = intervals.dt
    horizontal = intervals.force @ level_from_sensor[:2].T @ [1, 1j]
    expected = _smooth(np.gradient(speed, intervals.t[:-1]) + 1j * speed * yaw_rate, dt, _FORCE_SMOOTHING)
    return float(np.angle(np.vdot(expected - expected.mean(), horizontal)))


def _forward_angle_leaning(
    intervals: ImuIntervals, level_from_sensor: Array, speed: Array, yaw_rate: Array, lean: Array
) -> float:
    """`_forward_angle` with no sideways force: the vehicle rolls about forward, and turns show partly as pitch."""
    dt, t = intervals.dt, intervals.t[:-1]
    pairs = (
        (np.gradient(speed, t), intervals.force),
        (np.gradient(lean, t) + 1j * yaw_rate * np.sin(lean), intervals.rate),
    )
    total = 0j
    for expected, measured in pairs:
        horizontal = measured @ level_from_sensor[:2].T @ [1, 1j]
        one, other = (_smooth(series - series.mean(), dt, _FORCE_SMOOTHING) for series in (expected, horizontal))
        total += np.vdot(one, other) / (np.linalg.norm(one) * np.linalg.norm(other) + 1e-12)
    return float(np.angle(total))

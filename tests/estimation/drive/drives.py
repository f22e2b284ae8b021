"""Simulated drives as the methods take them, and a hand that moves the sensor."""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from estimation.dead_reckoning.records import Fixes, Gravity, Imu, Series
from estimation.drive.checks import TOLERANCES
from estimation.drive.methods import GRAPH
from estimation.drive.records import Drive
from estimation.geodesy import Origin
from estimation.self_check import check_residuals
from estimation.trajectory import Trajectory, interpolate
from factors.core.geometry import log, rotate, unrotate
from scenarios.metrics.trajectory import compare, consistency
from scenarios.simulators.drive import DriveSimulation, fix_errors, simulate_drive
from scenarios.simulators.vehicle import rolling_motion


def simulated(**settings):
    made = simulate_drive(DriveSimulation(**settings))
    imu, gnss, truth = (made.tables[name] for name in ("imu", "gnss", "truth"))
    places = [table[["lat", "lon", "alt"]].to_numpy() for table in (gnss, truth)]
    origin = Origin.amid(places[1])
    streams = (imu.filter(regex=f"^{sensor}[xyz]$").to_numpy() for sensor in "agm")
    stated = (gnss[name].to_numpy() for name in ("sigma_h", "sigma_v", "speed"))
    fixes = Fixes(gnss["t"].to_numpy(), origin.to_world(places[0]), *stated, np.radians(gnss["bearing"].to_numpy()))
    drive = Drive(Imu(imu["t"].to_numpy(), *streams), fixes, Gravity())
    return drive, Trajectory(truth["t"].to_numpy(), origin.to_world(places[1])), made


def rmse(estimate, truth):
    error = interpolate(truth.t, estimate.trajectory.t, estimate.trajectory.position) - truth.position
    return np.sqrt(np.mean(np.sum(error[:, :2] ** 2, axis=1)))


def inside_95(estimate, truth):
    comparison = compare(estimate.trajectory, truth, "none", 1.0)
    return consistency(comparison.error, comparison.estimate.covariance)["inside_95"]


def smooth(drive, off=(), **options):
    recipe = GRAPH.recipe(**options)
    return GRAPH.estimate(drive, replace(recipe, terms={k: v for k, v in recipe.terms.items() if k not in off}))


def moved_by_hand(imu, start, stop, turn, bias=(0, 0, 0, 0, 0, 0)):
    """The samples of a sensor that is lifted by 0.3 m, waved about, and put back turned by the rotation vector `turn`.

    `bias` stays with the sensor. Also returns the turn from the new axes to the old.
    """
    share = np.clip((imu.t - start) / (stop - start), 0, 1)[:, None]
    lifted = np.sin(np.pi * share) ** 4
    waving = 0.3 * np.sqrt(lifted) * np.sin((imu.t[:, None] - start) * [2.9, 2.1, 1.3])
    old_from_new = Rotation.from_rotvec((3 * share**2 - 2 * share**3) * turn) * Rotation.from_rotvec(waving)
    own_rate = (old_from_new[:-2].inv() * old_from_new[2:]).as_rotvec() / (imu.t[2:] - imu.t[:-2])[:, None]
    push = np.gradient(np.gradient(0.3 * lifted * [0.6, 0, 0.8], imu.t, axis=0), imu.t, axis=0)
    accel = old_from_new.apply(imu.accel - bias[:3] + push, inverse=True) + bias[:3]
    gyro = old_from_new.apply(imu.gyro - bias[3:], inverse=True) + np.pad(own_rate, [(1, 1), (0, 0)]) + bias[3:]
    magnetic = None if imu.magnetic is None else old_from_new.apply(imu.magnetic.copy(), inverse=True)
    return Imu(imu.t, accel, gyro, magnetic), old_from_new[-1].as_matrix()


def without_fixes(drive, start, stop):
    return replace(drive, fixes=drive.fixes[(drive.fixes.t < start) | (drive.fixes.t > stop)])


def with_rotation_vector(drive, made, north=0.0):
    """With the true attitude as the device's own, in a world that is turned by `north`."""
    turned = Rotation.from_euler("z", north) * Rotation.from_matrix(made.attitude)
    return replace(drive, imu=replace(drive.imu, attitude=turned.as_quat(canonical=True)))


def during(t, start, stop):
    return (t >= start) & (t < stop)


def displaced(drive, start, stop, shift, shape=np.ones_like):
    """With some fixes moved by `shift`, times a `shape` of their share of the way from start to stop."""
    t = drive.fixes.t
    share = during(t, start, stop) * shape(np.clip((t - start) / (stop - start), 0, 1))
    return replace(drive, fixes=replace(drive.fixes, position=drive.fixes.position + np.outer(share, shift)))


def frozen(drive, start, stop, jitter=0.0):
    """With a receiver that repeats its last position."""
    rows, position = during(drive.fixes.t, start, stop), drive.fixes.position.copy()
    position[rows] = position[rows.argmax() - 1] + np.random.default_rng(0).normal(0, jitter, (rows.sum(), 3))
    return replace(drive, fixes=replace(drive.fixes, position=position))


def with_wheels(drive, made, scale=1.0, delay=0.0):
    wheels = made.tables["wheels"]
    return replace(drive, odometer=Series(wheels["t"].to_numpy() + delay, scale * wheels["speed"].to_numpy()))


def driven(t, position, rotation, *, gravity=None, noise=1.0, fix_sigma=0.5, antenna=(0, 0, 0), earth_rate=(0, 0, 0)):
    """A drive and its truth from any path of a sensor, which is shaken while it moves. Fixes come once a second."""
    rng, step, gravity = np.random.default_rng(0), t[1] - t[0], gravity or Gravity()
    velocity = np.gradient(position, step, axis=0, edge_order=2)
    acceleration = np.pad(np.diff(position, 2, axis=0) / step**2, [(1, 1), (0, 0)], mode="edge")
    turn = np.pad(log(rotation[:-2].mT @ rotation[2:]) / (2 * step), [(1, 1), (0, 0)], mode="edge")
    force = unrotate(rotation, acceleration + 2 * np.cross(earth_rate, velocity) - gravity.at(position))
    turn += unrotate(rotation, np.array(earth_rate, float))
    shaking = noise * (0.2 + np.tanh(np.linalg.norm(velocity, axis=1, keepdims=True)))
    imu = Imu(
        t,
        force + shaking * rng.normal(0, 0.05, force.shape) + noise * np.array([0.05, -0.03, 0.04]),
        turn + shaking * rng.normal(0, 0.002, turn.shape) + noise * np.array([1e-3, -2e-3, 1e-3]),
    )
    truth = Trajectory(t, position, velocity, rotation)[:: round(1 / step)]
    error = rotate(gravity.local_axes(truth.position), fix_sigma * fix_errors(truth.t, 30.0, rng))
    sigma, blank = np.full(len(truth), fix_sigma), np.full(len(truth), np.nan)
    fixes = Fixes(truth.t, truth.position + truth.rotation @ antenna + error, sigma, sigma, blank, blank)
    return Drive(imu, fixes.with_local_axes(gravity), gravity), truth


def winding(duration, speed=10.0, turn_rate=0.25, start=5.0):
    """Times and a car's motion: it moves off at `start`, and then winds over hills at a varying speed."""
    t = np.arange(0, duration, 0.04)
    going = (1 + np.tanh((t - start - 4) / 1.2)) / 2 * (t > start - 4)
    speed = going * speed * (1 + 0.3 * np.sin(t / 4))
    heading = 1 + np.cumsum(going * turn_rate * np.sin(t / 5) * np.cos(t / 17)) * 0.04
    return t, rolling_motion(t, speed, heading, 0.03 * np.sin(np.cumsum(speed) * 0.04 / 40))


def failed_checks(estimate):
    return {
        check.name for check in [*estimate.checks, *check_residuals(estimate.solution, TOLERANCES)] if not check.passed
    }

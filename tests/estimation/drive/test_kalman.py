"""The Kalman baseline and its geohash filter."""

from dataclasses import replace

import gtsam
import numpy as np
import pygeohash
import pymap3d
import pytest
from gtsam.symbol_shorthand import X

from estimation.dead_reckoning.records import Fixes
from estimation.drive.baselines.two_stage_kalman import geohash_filter, haversine, thin_fixes
from estimation.drive.methods import KALMAN
from estimation.drive.options import TwoStageKalmanOptions
from estimation.drive.stages.linear_kalman import START_SIGMAS, STEP, run_two_stages
from estimation.geodesy import Origin
from estimation.trajectory import Trajectory
from tests.estimation.drive.drives import rmse, simulated, with_rotation_vector


def eliminated_in_order(start, acceleration, deviation, measurements):
    """Each state's mean and covariance from the factors up to it. A state is x, y, vx, vy."""
    noise, eye, found = gtsam.noiseModel, np.eye(4), []
    transition = np.kron([[1, STEP], [0, 1]], np.eye(2))
    process = deviation**2 * np.kron([[STEP**4 / 3, STEP**3 / 2], [STEP**3 / 2, STEP**2]], np.eye(2))
    whiten = np.linalg.inv(np.linalg.cholesky(process))
    graph = gtsam.GaussianFactorGraph()
    graph.add(X(0), eye, np.array([*start, 0, 0]), noise.Diagonal.Sigmas(np.repeat(START_SIGMAS, 2)))
    for step in range(len(acceleration)):
        if step:
            control = np.kron([STEP**2 / 2, STEP], acceleration[step - 1])
            graph.add(X(step - 1), -whiten @ transition, X(step), whiten, whiten @ control, noise.Unit.Create(4))
            graph = graph.eliminatePartialSequential([X(step - 1)], gtsam.EliminateQR)[1]
        if step in measurements:
            value, variance = measurements[step]
            graph.add(X(step), eye[: len(value)], value, noise.Diagonal.Variances(variance))
        information, vector = graph.hessian()
        found.append((np.linalg.solve(information, vector), np.linalg.inv(information)))
    return found


def test_both_stages_equal_the_same_factors_eliminated_by_gtsam():
    rng, t, steps = np.random.default_rng(0), np.arange(120) * STEP, np.array([0, 7, 30, 31, 75, 110])
    acceleration, position, sigma = rng.normal(size=(120, 2)), rng.normal(0, 9, (6, 3)), rng.uniform(1, 4, 6)
    speed, bearing = np.array([3, np.nan, 5, 6, np.nan, 2]), rng.uniform(0, 6, 6)
    options = TwoStageKalmanOptions(speed_sigma=0.7, position_factor=2, velocity_factor=0.5)
    path = run_two_stages(t, acceleration, 0.8, Fixes(t[steps], position, sigma, sigma, speed, bearing), options)

    measured = np.column_stack([position[:, :2], speed * np.sin(bearing), speed * np.cos(bearing)])
    variances = np.column_stack([sigma, sigma, np.full((6, 2), 0.7)]) ** 2
    fixes = {s: (z[np.isfinite(z)], v[np.isfinite(z)]) for s, z, v in zip(steps, measured, variances, strict=True)}
    first = eliminated_in_order(position[0, :2], acceleration, 0.8, fixes)
    handed = {step: (first[step][0], first[step][1].diagonal() * [2, 2, 0.5, 0.5]) for step in steps}
    means, covariances = map(
        np.array, zip(*eliminated_in_order(position[0, :2], acceleration, 0.8, handed), strict=True)
    )
    np.testing.assert_allclose(np.hstack([path.position[:, :2], path.velocity[:, :2]]), means, atol=1e-7)
    np.testing.assert_allclose(path.covariance[:, :2, :2], covariances[:, :2, :2], atol=1e-7)


def test_the_rotation_vector_turns_the_acceleration_whatever_it_calls_north():
    drive, truth, made = simulated(seed=1, duration=100, imu_rate=25, fix_sigma=0.3, outlier_share=0, clock_offset=0)
    drives = replace(drive, imu=None), drive, with_rotation_vector(drive, made, north=2.0)
    blind, estimated, reported = (rmse(KALMAN.estimate(one, KALMAN.recipe(fix_rate=0.2)), truth) for one in drives)
    assert reported < estimated < blind
    assert reported < blind / 3


def test_fixes_too_soon_or_too_close_are_skipped():
    east, ones = np.array([0, 9, 20, 21, 22, 30.0]), np.ones(6)
    fixes = Fixes(np.arange(6.0), np.outer(east, [1, 0, 0]), ones, ones, ones, ones)
    assert thin_fixes(fixes, 2, 0).t.tolist() == [0, 2, 4]
    assert thin_fixes(fixes, 0, 5).t.tolist() == [0, 1, 2, 5]
    assert thin_fixes(fixes, 2, 5).t.tolist() == [0, 2, 5]


def test_the_geohash_filter_merges_visits_and_drops_a_stray_point():
    origin, t = Origin(57.64911, 10.40744, 0), np.arange(300) / 10
    position = np.outer(t, [0, 10, 0])
    position[150, 0] = 500
    cells = geohash_filter(Trajectory(t, position), origin.to_geodetic, precision=7, fewest=2)
    assert cells.geohash[0] == "u4pruyd"  # the example of the geohash's inventor
    assert np.abs(cells.position[:, 0]).max() < 1e-6
    assert len(set(cells.geohash)) == 3  # cells are 153 m high
    assert [pygeohash.encode(lat, lon, 7) for lat, lon, _ in origin.to_geodetic(cells.position)] == list(cells.geohash)
    assert cells.distance[-1] == pytest.approx(np.ptp(cells.position[:, 1]), rel=0.005)


def test_the_haversine_is_the_arc_on_a_sphere():
    places, sphere = np.array([[52.0, 5, 0], [-33, 151, 0]]), pymap3d.Ellipsoid(1, 1)
    first, second = np.transpose(pymap3d.geodetic2ecef(*places.T, sphere))
    assert haversine(places)[1] == pytest.approx(6.371e6 * np.arccos(first @ second))

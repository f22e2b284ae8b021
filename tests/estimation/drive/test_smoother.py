"""The default method on simulated drives, whose truth is known."""

from dataclasses import replace

import gtsam
import numpy as np
import pytest

from estimation import progress
from estimation.dead_reckoning.records import Fixes, Gravity, Imu
from estimation.drive.methods import FILTER, FIXES, GRAPH
from estimation.drive.records import Drive
from estimation.graph import SolverSettings, solve
from estimation.trajectory import interpolate
from factors.core.geometry import log
from tests.estimation.drive.drives import rmse, simulated, smooth


@pytest.fixture(scope="module")
def precise():
    drive, truth, made = simulated(seed=3, duration=150, fix_sigma=0.1, clock_offset=0.4, outlier_share=0.04)
    return drive, truth, made, smooth(drive)


def test_the_calibration_is_recovered(precise):
    _, truth, made, estimate = precise
    solution, phone = estimate.solution, made.phone
    assert rmse(estimate, truth) < 0.2
    assert solution["clock_offset"].item() == pytest.approx(0.4, abs=0.02)
    assert np.abs(np.degrees(log(solution["mounting"][0] @ phone.mounting.T)))[1:].max() < 0.5
    assert solution["lever_arm"][0, 0] == pytest.approx(phone.lever_arm[0], abs=0.2)
    np.testing.assert_allclose(solution["bias"][0, 3:], phone.gyro_bias, atol=5e-4)
    level = phone.mounting[:2]  # the vertical part of the hard iron cannot be seen on level roads
    np.testing.assert_allclose(level @ solution["magnetometer_bias"][0], level @ phone.hard_iron, atol=4)


def test_exactly_the_outliers_are_listed(precise):
    _, _, made, estimate = precise
    assert len(made.outlier_times) > 2
    np.testing.assert_array_equal(estimate.outliers[:, 0], made.outlier_times)
    assert estimate.outliers[:, 1].min() > 29


def test_standstills_are_found_and_are_real(precise):
    _, truth, _, estimate = precise
    assert np.diff(estimate.standstills).sum() > 2
    for span in estimate.standstills:
        assert np.linalg.norm(np.diff(interpolate(span, truth.t, truth.position), axis=0)) < 0.1


def test_gtsam_finds_the_same_optimum_and_covariance():
    solution = smooth(simulated(seed=1, duration=30, imu_rate=50, fix_sigma=0.3)[0]).solution
    problem = solution.problem
    ours = solve(problem, SolverSettings(tolerance=1e-12, max_iterations=200))
    settings = gtsam.LevenbergMarquardtParams()
    settings.setRelativeErrorTol(1e-12)
    settings.setAbsoluteErrorTol(1e-12)
    theirs = gtsam.LevenbergMarquardtOptimizer(ours.graph, problem.values(problem.initial), settings).optimize()
    assert ours.cost < 0.99 * ours.initial_cost
    assert ours.graph.error(theirs) == pytest.approx(ours.cost, rel=1e-6)
    np.testing.assert_allclose([theirs.atPose3(key).matrix() for key in ours.keys("pose")], ours["pose"], atol=2e-3)
    marginals = gtsam.Marginals(ours.graph, ours.values)
    expected = [marginals.marginalCovariance(key) for key in ours.keys("velocity")]
    np.testing.assert_allclose(ours.covariance("velocity"), expected, rtol=1e-4, atol=1e-8)


def test_stated_sigmas_are_honest():
    normalised = []
    for seed in range(6):
        drive, truth, _ = simulated(seed=seed, duration=90, imu_rate=50)
        path = smooth(drive).trajectory
        error = path.position - interpolate(path.t, truth.t, truth.position)
        normalised.append(np.mean(error**2 / np.einsum("nii->ni", path.covariance)))
    assert 0.5 < np.mean(normalised) < 1.8


@pytest.mark.parametrize("sigma", [0.4, 6.0])
def test_a_missing_sigma_is_estimated(sigma):
    drive = simulated(seed=2, duration=120, imu_rate=50, fix_sigma=sigma)[0]
    blank = np.full(len(drive.fixes), np.nan)
    estimate = smooth(replace(drive, fixes=replace(drive.fixes, sigma_h=blank, sigma_v=blank)))
    assert estimate.calibration["fix_sigma"].value.item() == pytest.approx(sigma, rel=0.25)


def test_known_calibration_is_held(precise):
    drive, truth, made, _ = precise
    estimate = smooth(drive, lever_arm=tuple(made.phone.lever_arm), clock_offset=0.4)
    np.testing.assert_allclose(estimate.solution["lever_arm"][0], made.phone.lever_arm)
    assert estimate.solution["clock_offset"].item() == pytest.approx(0.4)
    assert rmse(estimate, truth) < 0.2


@pytest.mark.parametrize("family", [term.name for term in GRAPH.terms if term.name not in ("imu", "gnss")])
def test_any_family_can_be_switched_off(family):
    drive, truth, _ = simulated(seed=0, duration=45, imu_rate=25, fix_sigma=0.5, clock_offset=0)
    estimate = smooth(drive, off=[family])
    assert family not in estimate.solution.families
    assert rmse(estimate, truth) < 1.5


def test_gaps_repeats_and_filled_stretches_do_little_harm(precise):
    drive, truth, _, _ = precise
    t, accel, gyro = drive.imu.t.copy(), drive.imu.accel.copy(), drive.imu.gyro.copy()
    for stream in (accel, gyro):
        stream[3000:3200] = np.linspace(stream[3000], stream[3199], 200)
    t[9000:10000] = np.repeat(t[9000:10000:4], 4)
    keep = (t < 60) | (t > 66)
    with progress.watching(progress.Watcher()) as watcher:
        estimate = smooth(replace(drive, imu=Imu(t[keep], accel[keep], gyro[keep])))
    assert rmse(estimate, truth) < 0.25
    assert any("750 IMU samples repeat" in text for text in watcher.warnings)
    assert any("2 gaps" in text for text in watcher.warnings)


def test_a_parked_car_stays_put():
    rng, t = np.random.default_rng(0), np.arange(0, 30, 0.02)
    imu = Imu(t, rng.normal([0, 0, 9.81], 0.02, (len(t), 3)), rng.normal(0.002, 0.001, (len(t), 3)))
    ones, blank = np.ones(30), np.full(30, np.nan)
    fixes = Fixes(np.arange(30.0), rng.normal(5, 0.4, (30, 3)), ones, ones, blank, blank)
    position = smooth(Drive(imu, fixes, Gravity())).trajectory.position
    assert np.ptp(position, axis=0).max() < 0.1
    np.testing.assert_allclose(position[0], 5, atol=0.6)


def test_the_filter_bridges_an_outage_and_the_smoother_does_better(precise):
    drive, truth, _, _ = precise
    drive = replace(drive, fixes=drive.fixes[np.abs(drive.fixes.t - 100) > 15].shifted(0.4))
    dark = replace(truth[np.abs(truth.t - 100) < 15], t=truth.t[np.abs(truth.t - 100) < 15] + 0.4)
    graph, filtered, raw = (rmse(method.estimate(drive, method.recipe()), dark) for method in (GRAPH, FILTER, FIXES))
    assert graph < filtered < raw / 4

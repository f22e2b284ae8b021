"""The default method with what phones bring: a rotation vector, a hand, a wrong clock, or no IMU at all."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from estimation import progress
from estimation.dead_reckoning.records import Fixes, Gravity
from estimation.drive.methods import FIXES, GRAPH
from estimation.drive.records import Drive
from estimation.drive.stages.clock_offset import gross_offset
from estimation.trajectory import interpolate
from factors.core.geometry import log
from tests.estimation.drive.drives import moved_by_hand, rmse, simulated, smooth, with_rotation_vector, without_fixes


@pytest.fixture(scope="module")
def town():
    return simulated(seed=3, duration=130, imu_rate=25, fix_sigma=0.5)


def test_the_rotation_vector_holds_the_heading_of_a_poor_gyroscope(town):
    drive, truth, made = town
    drifting = drive.imu.gyro + np.outer(np.clip(drive.imu.t - 70, 0, None) * 3e-4, made.phone.mounting[2])
    drive = without_fixes(replace(drive, imu=replace(drive.imu, gyro=drifting, magnetic=None)), 70, 130)
    recipe = GRAPH.recipe()
    recipe = replace(recipe, terms=recipe.terms | {"bias_walk": recipe.terms["bias_walk"].changed(gyro=1e-3)})
    alone, helped = (GRAPH.estimate(one, recipe) for one in (drive, with_rotation_vector(drive, made, north=-2.5)))
    assert rmse(helped, truth) < rmse(alone, truth) / 2
    assert helped.calibration["north_offset"].value.item() == pytest.approx(np.degrees(2.5), abs=3)


def test_an_attitude_in_another_convention_is_refused(town):
    drive = with_rotation_vector(town[0], town[2])
    downwards = Rotation.from_euler("x", np.pi) * Rotation.from_quat(drive.imu.attitude)
    with progress.watching(progress.Watcher()) as watcher:
        estimate = smooth(replace(drive, imu=replace(drive.imu, attitude=downwards.as_quat())))
    assert "attitude" not in estimate.solution.families
    assert "does not turn gravity upright" in watcher.warnings[0]


@pytest.mark.parametrize("spells", [[(40, 48)], [(0, 5), (78, 88), (125, 130)]])
def test_a_phone_that_is_put_back_gets_a_new_mounting(town, spells):
    drive, truth, made = town
    drive, mountings = without_fixes(drive, 95, 120), [made.phone.mounting]
    untouched, rng = smooth(drive), np.random.default_rng(0)
    for start, stop in spells:
        bias = np.r_[made.phone.accel_bias, made.phone.gyro_bias]
        imu, turn = moved_by_hand(drive.imu, start, stop, rng.normal(0, 1, 3), bias)
        drive, mountings = replace(drive, imu=imu), [*mountings, mountings[-1] @ turn]
    estimate = smooth(drive)
    assert len(untouched.handled) == 0
    np.testing.assert_allclose(estimate.handled, spells, atol=2)
    stays = np.array(mountings if len(spells) == 1 else mountings[1:-1])
    assert np.abs(np.degrees(log(estimate.solution["mounting"] @ stays.mT)))[:, 1:].max() < 1.5
    assert "mounting_2" in estimate.calibration
    assert rmse(estimate, truth) < 1.3 * rmse(untouched, truth)


def test_a_sensor_that_is_never_put_down_is_still_tracked():
    drive, truth, _ = simulated(seed=0, duration=40, imu_rate=25, fix_sigma=0.5)
    estimate = smooth(replace(drive, imu=moved_by_hand(drive.imu, -40, 80, np.zeros(3))[0]))
    assert "nhc" not in estimate.solution.families
    assert rmse(estimate, truth) < 1.5


def test_fixes_alone_are_smoothed_and_their_outliers_rejected():
    drive, truth, made = simulated(seed=3, duration=200, imu_rate=10, outlier_share=0.04)
    drive = replace(drive, imu=None)
    estimate = smooth(drive)
    np.testing.assert_array_equal(estimate.outliers[:, 0], made.outlier_times)
    assert rmse(estimate, truth) < 2.5 < rmse(FIXES.estimate(drive, FIXES.recipe()), truth) / 3
    path = estimate.trajectory
    error = path.position - interpolate(path.t, truth.t, truth.position)
    assert 0.4 < np.mean(error**2 / np.einsum("nii->ni", path.covariance)) < 2


@pytest.mark.parametrize("t", [[0, 1], [0, 0.05, 0.1], [0, 1, 2, 86_400], [0, 200, 201, 9e7, 9e7 + 1]])
def test_few_fixes_and_long_pauses_give_rows_near_them_only(t):
    t, blank = np.array(t, float), np.full(len(t), np.nan)
    position = np.outer(np.arange(len(t)), [1.0, 2, 0])
    path = smooth(Drive(None, Fixes(t, position, blank, blank, blank, blank), Gravity())).trajectory
    assert len(path) < 2100
    np.testing.assert_allclose(interpolate(t, path.t, path.position), position, atol=2)


@pytest.mark.parametrize("offset", [0, 18, -1.7e9])
def test_a_gross_clock_offset_is_found_from_the_turns(offset):
    drive = simulated(seed=0, duration=240, imu_rate=10, outlier_share=0, clock_offset=offset)[0]
    assert gross_offset(drive.imu, drive.fixes) == (pytest.approx(-offset, abs=0.5) if offset else None)


def test_no_clock_offset_is_claimed_between_different_drives():
    drives = [simulated(seed=seed, duration=240, imu_rate=10, outlier_share=0)[0] for seed in range(4)]
    assert {gross_offset(one.imu, other.fixes) for one in drives for other in drives} == {None}

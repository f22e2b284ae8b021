"""The fixed-lag smoother against the batch one."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from estimation.dead_reckoning.records import Imu
from estimation.drive.methods import GRAPH
from estimation.trajectory import interpolate
from tests.estimation.drive.drives import moved_by_hand, rmse, simulated, smooth, with_rotation_vector, without_fixes

LAG = 3.0


def live(drive):
    return GRAPH.online(drive, GRAPH.recipe(lag=LAG))


def until(drive, end):
    rows = drive.imu.t <= end
    imu = Imu(*(None if part is None else part[rows] for part in vars(drive.imu).values()))
    return replace(drive, imu=imu, fixes=drive.fixes[drive.fixes.t <= end])


@pytest.fixture(scope="module")
def tracked():
    drive, truth, made = simulated(seed=3, duration=200, imu_rate=20, fix_sigma=1, clock_offset=0)
    drive = without_fixes(with_rotation_vector(drive, made), 160, 180)
    return drive, truth, made, live(drive)


@pytest.mark.parametrize("now", [139.5, 178.5, 198])
def test_far_beyond_the_lag_it_knows_what_batch_would(tracked, now):
    """Before, at the end of, and after an outage; the last start from batch was at 58.5 s."""
    drive, _, _, found = tracked
    batch = smooth(until(drive, now)).trajectory
    for path, t in ((found.trajectory, now), (found.lagged, now - LAG - 1)):
        ours, theirs = (one[np.abs(one.t - t) < 1e-6] for one in (path, batch))
        sigma = np.sqrt(theirs.covariance[0].diagonal())
        assert (np.abs(ours.position - theirs.position) / sigma).max() < 0.25
        np.testing.assert_allclose(np.sqrt(ours.covariance[0].diagonal()), sigma, rtol=0.1)


def test_it_never_looks_ahead(tracked):
    drive, _, _, found = tracked
    early = live(until(drive, 40)).trajectory[:-1]
    np.testing.assert_array_equal(early.position, found.trajectory.position[: len(early)])


def test_a_handled_phone_gets_a_new_mounting(tracked):
    drive, truth, made, found = tracked
    bias = np.r_[made.phone.accel_bias, made.phone.gyro_bias]
    imu, turn = moved_by_hand(drive.imu, 90, 96, np.array([1.0, -0.5, 2]), bias)
    moved = live(replace(drive, imu=imu))
    np.testing.assert_allclose(moved.handled, [[90, 96]], atol=2.5)
    mounting = Rotation.from_euler("xyz", moved.calibration["mounting"].value, degrees=True).as_matrix()
    assert mounting[0] @ (made.phone.mounting @ turn)[0] > np.cos(np.radians(2))
    assert rmse(moved, truth) < 1.5 * rmse(found, truth)


def test_it_recovers_from_a_silent_imu_and_from_a_jump_of_the_fixes():
    drive, truth, _ = simulated(seed=0, duration=170, imu_rate=10, fix_sigma=0.5, outlier_share=0, clock_offset=0)
    heard = np.abs(drive.imu.t - 55) > 18
    imu = Imu(drive.imu.t[heard], drive.imu.accel[heard], drive.imu.gyro[heard])
    jump = np.array([60, 0, 0])
    fixes = replace(drive.fixes, position=drive.fixes.position + np.outer(drive.fixes.t > 110, jump))
    path = live(replace(drive, imu=imu, fixes=fixes)).trajectory
    error = interpolate(truth.t, path.t, path.position) - truth.position
    assert np.abs(error[(truth.t > 45) & (truth.t < 110), :2]).max() < 5
    assert np.abs(error[truth.t > 160] - jump)[:, :2].max() < 3

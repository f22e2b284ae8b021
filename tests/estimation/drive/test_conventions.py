"""An IMU whose signs, axes or scale are wrong."""

from dataclasses import replace

import numpy as np
import pytest

from estimation import progress
from estimation.dead_reckoning.records import Fixes
from estimation.drive.stages.imu_axes.hypothesis_test import correct_axes, hypotheses
from tests.estimation.drive.drives import failed_checks, frozen, moved_by_hand, simulated, smooth, with_wheels

SAME = np.eye(3)
MISTAKES = {
    "accelerometer has the opposite sign": (-SAME, SAME),
    "gyroscope has the opposite sign": (SAME, -SAME),
    "ax, -ay, az": (np.diag([1, -1, 1]), SAME),
    "gx, gy, -gz": (SAME, np.diag([1, 1, -1])),
    "gy, gx, gz": (SAME, SAME[[1, 0, 2]]),
    "ax, az, ay": (SAME[[0, 2, 1]], SAME),
    "increments": (SAME, SAME / 25),
    "read as deg/s": (SAME, SAME * np.pi / 180),
}


@pytest.fixture(scope="module")
def town():
    return simulated(seed=2, duration=240, imu_rate=25)


def mistaken(imu, accel, gyro):
    return replace(imu, accel=imu.accel @ accel.T, gyro=imu.gyro @ gyro.T)


def judged(*arguments):
    with progress.watching(progress.Watcher()) as watcher:
        return correct_axes(*arguments), " ".join(watcher.warnings)


def test_the_hypotheses_are_every_class_once():
    assert len(hypotheses()) == 2 * 48
    np.testing.assert_array_equal([hypotheses()[0].accel, hypotheses()[0].gyro], [SAME, SAME])


@pytest.mark.parametrize("words", MISTAKES)
def test_a_mistake_is_undone_and_named(town, words):
    drive = frozen(town[0], 100, 130)
    imu, said = judged(mistaken(drive.imu, *MISTAKES[words]), drive.fixes)
    assert words in said
    np.testing.assert_allclose(
        np.hstack([imu.accel, imu.gyro]), np.hstack([drive.imu.accel, drive.imu.gyro]), rtol=1e-6
    )


def test_left_handed_axes_become_a_mounting(town):
    drive, mirror = town[0], np.diag([1.0, -1, 1])
    imu, said = judged(replace(mistaken(drive.imu, mirror, mirror), magnetic=drive.imu.magnetic @ mirror), drive.fixes)
    assert "left-handed" in said
    for name in ("accel", "gyro", "magnetic"):
        np.testing.assert_allclose(getattr(imu, name), getattr(drive.imu, name) @ -mirror)


def test_wheels_alone_show_a_flipped_axis(town):
    drive = with_wheels(town[0], town[2])
    imu, _ = judged(mistaken(drive.imu, np.diag([-1, 1, 1]), SAME), Fixes.none(), drive.odometer)
    turn = np.linalg.lstsq(drive.imu.gyro, imu.gyro)[0]
    assert abs(np.linalg.lstsq(drive.imu.accel, imu.accel)[0] @ turn.T) == pytest.approx(SAME, abs=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_a_right_imu_is_left_alone_whatever_else_is_wrong(seed):
    drive = simulated(seed=seed, duration=[30, 90, 200][seed % 3], imu_rate=20, fix_rate=[1, 0.2][seed % 2])[0]
    other = simulated(seed=seed + 9, duration=200, imu_rate=10)[0]
    handled = moved_by_hand(drive.imu, 12, 18, np.array([1.0, -2, 0.5]))[0]
    for imu, fixes in [
        (drive.imu, drive.fixes),
        (handled, drive.fixes),
        (drive.imu, drive.fixes.shifted(2)),
        (drive.imu, drive.fixes.shifted(18)),
        (drive.imu, other.fixes),
    ]:
        assert judged(imu, fixes)[1] == ""


def test_uncorrected_the_wrong_sign_fails_the_self_check():
    drive = simulated(seed=2, duration=80, imu_rate=10)[0]
    assert failed_checks(smooth(replace(drive, imu=mistaken(drive.imu, -SAME, SAME)), keyframe_period=1.0))

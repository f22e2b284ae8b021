"""Runs of wrong fixes: each is rejected, and the self-check fires if it is not."""

from dataclasses import replace

import numpy as np
import pytest

from estimation import progress
from estimation.drive.methods import GRAPH
from estimation.drive.stages import gnss_screening
from tests.estimation.drive.drives import (
    displaced,
    driven,
    failed_checks,
    frozen,
    inside_95,
    rmse,
    simulated,
    smooth,
    winding,
    without_fixes,
)


@pytest.fixture(scope="module")
def town():
    drive, truth, _ = simulated(seed=1, duration=200, imu_rate=10)
    return replace(drive, imu=replace(drive.imu, magnetic=None)), truth


def ramp(share):
    return np.minimum(1, 4 * np.minimum(share, 1 - share))


FAULTS = {
    "frozen": (lambda drive: frozen(drive, 90, 130), [(90, 130)]),
    "frozen with jitter": (lambda drive: frozen(drive, 90, 130, 0.3), [(90, 130)]),
    "frozen to the end": (lambda drive: frozen(drive, 160, 200), [(160, 200)]),
    "multipath": (lambda drive: displaced(drive, 90, 120, [20, 15, 0]), [(90, 120)]),
    "creeping in": (lambda drive: displaced(drive, 90, 130, [20, 20, 0], ramp), [(93, 127)]),
    "in height": (lambda drive: displaced(drive, 90, 120, [0, 0, 60]), [(90, 120)]),
    "cold start": (lambda drive: displaced(drive, 0, 25, [30, -20, 0]), [(0, 25)]),
    "tunnel exit": (lambda drive: without_fixes(displaced(drive, 140, 155, [-60, 60, 0]), 70, 140), [(140, 155)]),
    "most of a tunnel's exit": (
        lambda drive: without_fixes(displaced(drive, 135, 180, [-80, 30, 0]), 90, 135),
        [(135, 180)],
    ),
    "two faults": (lambda drive: frozen(displaced(drive, 50, 75, [0, 25, 0]), 140, 170), [(50, 75), (140, 170)]),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_run_of_wrong_fixes_is_rejected_and_listed(town, fault):
    (drive, truth), (corrupt, spans) = town, FAULTS[fault]
    with progress.watching(progress.Watcher()) as watcher:
        estimate = smooth(corrupt(drive))
    assert rmse(estimate, truth) < 2.5
    assert inside_95(estimate, truth) > 0.85
    np.testing.assert_allclose(estimate.rejected[:, :2], spans, atol=3)
    assert any("fixes were rejected as" in text for text in watcher.warnings)


@pytest.mark.parametrize("fault", ["frozen", "multipath", "tunnel exit"])
def test_without_screening_the_self_check_names_the_time(town, fault):
    (drive, _), (corrupt, [(start, stop)]) = town, FAULTS[fault]
    estimate = smooth(corrupt(drive), screening=False, keyframe_period=1.0)
    spans = [span for check in estimate.checks if check.name == "continuity" for span in check.spans]
    assert any(first < stop and last > start for first, last in spans)


@pytest.mark.parametrize("seed", range(4))
def test_a_clean_drive_loses_no_stretch_and_passes(seed):
    drive = without_fixes(simulated(seed=seed, duration=120, imu_rate=10)[0], 50, 80)
    estimate = smooth(drive)
    assert (len(estimate.rejected), failed_checks(estimate)) == (0, set())


def test_a_jump_that_never_comes_back_fails_the_self_check(town):
    assert failed_checks(smooth(displaced(town[0], 100, 999, [20, 0, 0]))) & {"continuity", "rejected fixes"}


def test_a_knock_on_the_imu_is_not_blamed_on_the_fixes(town):
    drive, truth = town
    knocked = drive.imu.accel + 3 * (np.abs(drive.imu.t - 100) < 0.25)[:, None]
    estimate = smooth(replace(drive, imu=replace(drive.imu, accel=knocked)))
    assert len(estimate.rejected) == 0
    assert rmse(estimate, truth) < 2


def test_fixes_alone_are_screened_too(town):
    drive, truth = town
    estimate = smooth(replace(frozen(displaced(drive, 60, 75, [0, 50, 0]), 150, 160), imu=None))
    np.testing.assert_allclose(estimate.rejected[:, :2], [(60, 75), (150, 160)], atol=1.1)
    assert rmse(estimate, truth) < 2.5


def test_a_receiver_that_holds_a_parked_position_is_not_frozen():
    t, motion = winding(90, start=40)
    drive, _ = driven(t, motion.position, motion.rotation)
    assert len(smooth(frozen(drive, 5, 40)).rejected) == 0


def test_a_logger_that_holds_each_fix_is_seen_through(town):
    fixes = town[0].fixes
    held = replace(fixes[np.repeat(np.arange(len(fixes)), 4)], t=fixes.t[0] + np.arange(4 * len(fixes)) / 4)
    np.testing.assert_array_equal(held[~gnss_screening.held_repeats(held)].t, fixes.t)
    assert not gnss_screening.held_repeats(frozen(town[0], 90, 130).fixes).any()


def test_the_live_mode_skips_a_frozen_receiver():
    t, motion = winding(100)
    drive, truth = driven(t, motion.position, motion.rotation)
    estimate = GRAPH.online(frozen(drive, 70, 85), GRAPH.recipe(lag=3.0))
    assert rmse(estimate, truth[65:]) < 2
    assert all(check.passed for check in estimate.checks)

"""The default method on simulated passes."""

from dataclasses import replace

import numpy as np
import pytest

from estimation import progress
from estimation.dipole.methods import GRAPH

MOMENT, CLOCK = np.array([150.0, 200.0, 250.0]), np.arange(0, 20, 0.1)


def track(recording, without=()):
    recipe = GRAPH.recipe()
    return GRAPH.estimate(recording, replace(recipe, terms={k: v for k, v in recipe.terms.items() if k not in without}))


@pytest.mark.slow
def test_each_pass_gets_a_track_despite_bursts_losses_and_a_dead_sensor(simulated, errors):
    recording, truth = simulated(seed=1, passes=2, dead=1, rate=10, reads="vector")
    found = track(recording)
    assert errors(found.states, recording, truth).mean() < 0.4
    assert np.unique(found.states.track).tolist() == [0, 1]
    assert found.states.t.min() > truth.t.min()
    assert sorted(found.health["status"]) == ["ok"] * 9 + ["stuck"]


def test_nothing_is_reported_while_nothing_is_there(simulated):
    for seed in range(5):
        with progress.watching(progress.Watcher()) as watcher:
            assert len(track(simulated(seed=seed, passes=0)[0]).states) == 0
        assert "no target was found" in watcher.warnings[-1]


def test_a_point_stays_a_point_and_its_sigmas_are_honest(recorded, errors, square, bend):
    recording, truth = recorded(square, CLOCK, bend, MOMENT)
    found = track(recording)
    states = found.states[recording.network.encloses(found.states.position)]
    assert errors(states, recording, truth)[20:-20].mean() < 0.25
    assert found.targets[0]["kind"] == "vehicle"
    sigmas = np.sqrt(np.einsum("nii->ni", states.covariance))
    assert 0.2 < np.sqrt(np.mean(((states.position - bend(states.t)) / sigmas) ** 2)) < 2
    assert 0.2 < np.sqrt(np.mean(((states.moment - MOMENT) / states.moment_sigma) ** 2)) < 2
    np.testing.assert_allclose(states.modes.sum(axis=1), 1)


def test_sensors_need_not_be_synchronised(recorded, errors, square, bend):
    recording, truth = recorded(square, CLOCK, bend, MOMENT, stagger=0.01)
    assert len(recording.t) == len(CLOCK)
    assert errors(track(recording).states, recording, truth).mean() < 0.25


def test_the_ground_may_slope(recorded, errors, square, bend):
    def lifted(places):
        return places + np.outer(places[:, 0] * 0.15 + places[:, 1] * 0.05, [0, 0, 1])

    recording, truth = recorded(lifted(square), CLOCK, lambda t: lifted(bend(t)), MOMENT)
    assert errors(track(recording).states, recording, truth).mean() < 0.3


@pytest.mark.parametrize("scale", [1e-3, 10.0])
def test_a_helix_above_the_sensors_is_followed_at_any_scale(recorded, errors, square, scale):
    def helix(t):
        return scale * np.column_stack([15 + 9 * np.cos(t), 15 + 9 * np.sin(t), 12 + 2 * t])

    recording, truth = recorded(scale * square, np.arange(0, 6, 0.15), helix, 1e3 * MOMENT * scale**3, axes=3, noise=5)
    found = track(recording)
    assert errors(found.states, recording, truth, everywhere=True).max() < 0.1 * scale
    assert found.targets[0]["kind"] == "magnet"


def test_a_target_that_never_moves_shows_to_calibrated_sensors(recorded, errors, square):
    recording, truth = recorded(square, CLOCK[:40], lambda t: np.tile([9.0, 20.0, 0.6], (len(t), 1)), MOMENT, axes=3)
    assert len(track(recording).states) == 0
    assert errors(track(recording, without=["dipole_offset"]).states, recording, truth).mean() < 0.3


def test_a_sensor_that_reads_only_noise_is_found_out(recorded, errors, square, bend):
    recording, truth = recorded(square, CLOCK, bend, MOMENT, axes=3)
    recording.reading[:, 9:12] = np.random.default_rng(2).normal(20, 0.5, (len(CLOCK), 3))
    found = track(recording)
    assert found.health["status"].tolist() == ["ok"] * 3 + ["deaf"] + ["ok"] * 5
    assert errors(found.states, recording, truth).mean() < 0.3

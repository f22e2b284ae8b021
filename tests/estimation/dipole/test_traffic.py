"""Several vehicles at once, the covariance that model error adds, and the run's checks of itself."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

from estimation.dipole.methods import GRAPH
from estimation.dipole.options import DipoleOptions
from estimation.dipole.records import DipoleRecording, SensorNetwork
from estimation.dipole.stages.association.mht import MultipleHypothesisTracker
from estimation.dipole.stages.front_end import detection
from estimation.dipole.stages.front_end.grid_search import GridSearch
from estimation.dipole.stages.front_end.preprocessing import preprocess
from estimation.numerics.running_median import running_median
from factors.dipole.field import field

EARTH = np.array([3000.0, 24_000.0, 41_000.0])
PLACES = np.array([[x, y, 0.0] for y in (0, 13, 26) for x in (0, 13, 26)])
CLOCK = np.arange(0, 16, 0.2)
MOMENTS = np.array([[140.0, 90, 280], [-120, 150, 330]])


def lane(middle, y, speed):
    return lambda t: np.column_stack([13 + speed * (t - middle), y + 0 * t, 0.7 + 0 * t])


def traffic(lanes, moments=MOMENTS, places=PLACES, t=CLOCK, noise=1.0):
    total = EARTH + sum(field(places - path(t)[:, None], moment) for path, moment in zip(lanes, moments, strict=False))
    values = np.linalg.norm(total, axis=2).reshape(-1, 1) + np.random.default_rng(0).normal(0, noise, (len(t) * 9, 1))
    network = SensorNetwork(tuple("abcdefghi"), PLACES, np.zeros(9, bool), EARTH, 1)
    return DipoleRecording.gather(network, np.repeat(t, 9), np.tile(np.arange(9), len(t)), values)


def error(t, position, path):
    among = np.abs(path(t)[:, 0] - 13) < 13
    return np.linalg.norm(position - path(t), axis=1)[among].mean()


def failed(found):
    return [check.name for check in found.checks if not check.passed]


def test_the_tracker_tells_opposing_vehicles_apart():
    lanes = [lane(8, 6, 8), lane(8, 19, -8)]
    scene = preprocess(traffic(lanes), DipoleOptions())
    scene = scene[slice(*detection.detect(scene)[0])]
    paths = next(MultipleHypothesisTracker(scene, GridSearch(scene.network).ground, 8.0, 300.0, 0.06).explain()).paths
    assert len(paths) == 2
    assert all(min(error(path.t, path.position, true) for path in paths) < 1 for true in lanes)


@pytest.mark.slow
def test_two_vehicles_get_a_track_and_a_moment_each_on_one_graph():
    lanes = [lane(7, 6, 8), lane(9, 6, 8)]
    found = GRAPH.estimate(traffic(lanes), GRAPH.recipe())
    tracks = sorted(
        (found.states[found.states.track == one] for one in (0, 1)), key=lambda track: track.t[-1] + track.t[0]
    )
    assert len(found.targets) == 2 and not failed(found)
    for track, true, moment in zip(tracks, lanes, MOMENTS, strict=True):
        assert error(track.t, track.position, true) < 0.5
        assert np.median(track.strength) == pytest.approx(np.linalg.norm(moment), rel=0.1)
    again = pickle.loads(pickle.dumps(found.solution))
    assert again.graph.error(again.values) == pytest.approx(found.solution.cost)


@pytest.mark.slow
def test_a_lorry_stays_one():
    parts = [lane(8 + ahead / 8, 6.5 + (-1) ** number, 8) for number, ahead in enumerate(np.linspace(-4, 4, 6))]
    found = GRAPH.estimate(traffic(parts, [MOMENTS[0] * 1.5] * 6), GRAPH.recipe())
    assert [target["kind"] for target in found.targets] == ["extended vehicle"] and not failed(found)
    assert error(found.states.t, found.states.position, lane(8, 6.5, 8)) < 0.5


@pytest.mark.slow
def test_online_says_that_it_cannot_follow_two():
    both = [lane(8, 6, 8), lane(8, 19, -8)]
    (check,) = GRAPH.online(traffic(both), GRAPH.recipe()).checks
    assert not check.passed and "several targets" in check.cause and check.spans[0][0] < 8 < check.spans[-1][1]
    assert not failed(GRAPH.online(traffic(both[:1]), GRAPH.recipe()))


def test_the_wrong_hemisphere_fails_a_check():
    recording = traffic([lane(8, 6, 8)])
    mirrored = replace(recording, network=replace(recording.network, earth=EARTH * [1, 1, -1]))
    assert failed(GRAPH.estimate(mirrored, GRAPH.recipe())) == ["height"]


def test_sigmas_allow_for_misplaced_sensors(recorded, square):
    def helix(t):
        return np.column_stack([15 + 9 * np.cos(t), 15 + 9 * np.sin(t), 12 + 2 * t])

    recording, _ = recorded(square, np.arange(0, 6, 0.15), helix, 1e3 * MOMENTS[0], axes=3, noise=1)
    surveyed = square + np.random.default_rng(0).normal(0, 0.05, square.shape)
    recording, nees = replace(recording, network=replace(recording.network, position=surveyed)), []
    for options in ({}, {"survey": 0, "alignment": 0, "lumpiness": 0}):
        states = GRAPH.estimate(recording, GRAPH.recipe(**options)).states
        assert np.sqrt(np.einsum("nii->ni", states.covariance)).mean() < 0.1
        off = states.position - helix(states.t)
        nees.append(np.einsum("ni,nij,nj->n", off, np.linalg.inv(states.covariance), off).mean() / 3)
    assert nees[0] < 2 < nees[1]


def test_a_median_longer_than_its_column_stays_within_it():
    for _ in range(20):
        np.testing.assert_array_equal(running_median(np.array([[1.0], [2.0]]), 31, "reflect"), [[2], [1]])

"""The modes' chain, the rounds of readings, and the Cramér-Rao bound."""

import gtsam
import numpy as np
import pytest
from scipy.optimize import least_squares

from estimation.dipole.records import DipoleRecording, SensorNetwork
from estimation.dipole.stages.cramer_rao import position_bound
from estimation.dipole.stages.graph.motion_modes import ModeChain
from factors.dipole.field import field


@pytest.fixture
def network(square):
    return SensorNetwork(tuple("abcdefghi"), square, np.zeros(9, bool), np.array([0.0, 30_000.0, -40_000.0]), 1)


def test_the_modes_marginals_are_gtsams():
    rng = np.random.default_rng(0)
    chain = ModeChain(rng.uniform(0.01, 1, (6, 4)), rng.uniform(0.01, 1, (5, 4, 4)))
    graph = gtsam.DiscreteFactorGraph()
    for key, table in enumerate(chain.emission):
        graph.add((key, 4), table.tolist())
    for key, table in enumerate(chain.transition):
        graph.add([(key, 4), (key + 1, 4)], table.ravel().tolist())
    marginals = gtsam.DiscreteMarginals(graph)
    expected = [marginals.marginalProbabilities((key, 4)) for key in range(6)]
    np.testing.assert_allclose(chain.marginals(), expected, rtol=1e-9)


def test_no_reading_is_lost_however_the_clocks_run(network):
    rng = np.random.default_rng(0)
    t = np.cumsum(rng.uniform(0.02, 0.2, (9, 50)), axis=1).ravel()
    order, sensor = np.argsort(t), np.repeat(np.arange(9), 50)
    recording = DipoleRecording.gather(network, t[order], sensor[order], 50_000 + t[order, None])
    known = np.isfinite(recording.reading)
    assert known.sum() == len(t)
    assert (np.diff(recording.t) > 0).all()
    np.testing.assert_allclose(recording.reading[known], recording.times[known])


def test_least_squares_attains_the_bound(network):
    rng, place, moment, noise = np.random.default_rng(0), np.array([11.0, 19.0, 0.6]), np.array([90, 200, -300.0]), 0.05

    def signals(x):
        return field(network.position - [*x[:2], 0.6], x[2:] if len(x) > 2 else moment) @ [0, 0.6, -0.8]

    bounds = position_bound(network, np.full(9, noise), place[None], moment, np.eye(3)[:, :2])[:, 0]
    for bound, true in zip(bounds, (np.append(place[:2], moment), place[:2]), strict=True):
        noisy = signals(true) + rng.normal(0, noise, (200, 9))
        fixes = [least_squares(lambda x, y=y: signals(x) - y, true, method="lm").x[:2] for y in noisy]
        assert np.sqrt(np.mean(np.sum((fixes - place[:2]) ** 2, axis=1))) == pytest.approx(bound, rel=0.15)

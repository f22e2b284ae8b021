from types import SimpleNamespace

import magpylib
import numpy as np
import pytest

from estimation.dipole.records import DipoleRecording, SensorNetwork
from scenarios.simulators.dipole import DipoleSimulation, simulate_passes

EARTH = np.array([3000.0, 24_000.0, 41_000.0])  # of the southern hemisphere


@pytest.fixture(scope="session")
def simulated():
    """A recording of the simulator's, and its truth."""

    def make(**settings):
        chosen = DipoleSimulation(**settings)
        sensors, readings, truth = simulate_passes(chosen).values()
        values, places = readings.iloc[:, 2:].to_numpy(), sensors[["x", "y", "z"]].to_numpy()
        names, reference = tuple(map(str, sensors["sensor"])), sensors["reference"].to_numpy() == 1
        network = SensorNetwork(names, places, reference, chosen.field.vector(), values.shape[1])
        recording = DipoleRecording.gather(network, readings["t"].to_numpy(), readings["sensor"].to_numpy() - 1, values)
        return recording, SimpleNamespace(t=truth["t"].to_numpy(), position=truth[["x", "y", "z"]].to_numpy())

    return make


@pytest.fixture(scope="session")
def recorded():
    """A recording of one dipole on any path, computed by magpylib. `stagger` delays each sensor after the last."""

    def make(places, t, path, moment, *, axes=1, noise=0.5, stagger=0.0):
        times = (t[:, None] + stagger * np.arange(len(places))).ravel()
        sensor = np.tile(np.arange(len(places)), len(t))
        arms = places[sensor] - path(times)
        values = EARTH + 1e9 * magpylib.misc.Dipole(moment=moment).getB(arms)
        values = values if axes == 3 else np.linalg.norm(values, axis=1, keepdims=True)
        values += np.random.default_rng(0).normal(0, noise, values.shape)
        network = SensorNetwork(tuple(map(str, range(len(places)))), places, np.zeros(len(places), bool), EARTH, axes)
        return DipoleRecording.gather(network, times, sensor, values), SimpleNamespace(t=times, position=path(times))

    return make


@pytest.fixture(scope="session")
def errors():
    """The distance from the truth at its times among the sensors, or at all; infinite where there is no estimate."""

    def measure(states, recording, truth, *, everywhere=False):
        scored = recording.network.encloses(truth.position) | everywhere
        t, position = truth.t[scored], truth.position[scored]
        nearest = np.abs(states.t - t[:, None]).argmin(axis=1)
        distance = np.linalg.norm(states.position[nearest] - position, axis=1)
        return np.where(np.abs(states.t[nearest] - t) < 1e-6, distance, np.inf)

    return measure


@pytest.fixture(scope="session")
def square():
    """Nine sensors in 30 x 30 m, a little off their grid."""
    grid = np.array([[x, y, 0.0] for x in (0, 15, 30) for y in (0, 15, 30)])
    return grid + np.random.default_rng(1).uniform(-2, 2, (9, 3)) * [1, 1, 0]


@pytest.fixture(scope="session")
def bend():
    """A path through that square, at 8 m/s, which is in its middle at t = 10 s."""
    return lambda t: np.column_stack([15 + 8 * (t - 10), 8 + 2 * np.tanh(t - 10), 0.5 + 0 * t])

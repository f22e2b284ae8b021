import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from scenarios.tuning import surrogate
from scenarios.tuning.space import TunedParameter


def test_expected_improvement_is_the_mean_gain_of_samples():
    samples = np.random.default_rng(0).normal(0.3, 0.8, 400_000)
    found = surrogate.expected_improvement(np.array([0.3, 2.0]), np.array([0.8, 0.0]), 0.7)
    assert found == pytest.approx([np.maximum(samples - 0.7, 0).mean(), 1.3], abs=3e-3)


def test_the_search_finds_the_minimum_of_branins_function():
    def branin(points):
        x, y = 15 * points[:, 0] - 5, 15 * points[:, 1]
        return (y - 5.1 / (4 * np.pi**2) * x**2 + 5 / np.pi * x - 6) ** 2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(x) + 10

    rng, points = np.random.default_rng(0), surrogate.opening(2, 0)
    while len(points) < 33:
        points = np.vstack([points, *(x for x, _ in surrogate.propose(points, -branin(points), 2, rng, lambda x: x))])
    assert branin(points).min() < 0.45  # the minimum is 0.398; one random point in a thousand is this good


@given(st.floats(0, 1))
def test_a_value_lies_at_the_place_that_gave_it(place):
    speed = TunedParameter.model_validate({"from": "10 cm/s", "to": "36 km/h", "log": True})
    assert speed.place(speed.value(place)) == pytest.approx(place, abs=1e-4)
    count = TunedParameter.model_validate({"from": 2, "to": 5, "integer": True})
    assert count.value(place) in (2, 3, 4, 5) and abs(count.place(count.value(place)) - place) <= 0.125
    assert speed.place("1 m/s") == pytest.approx(0.5) and speed.place("11 m/s") is None

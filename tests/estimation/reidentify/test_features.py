import numpy as np
import pytest
from scipy.stats import multivariate_t

from estimation.graph import Term
from estimation.reidentify.records import VehiclePairs
from estimation.reidentify.stages import fusion, signatures
from estimation.reidentify.stages.features import Feature, fit_variances
from factors.reidentify.same_vehicle import arrival_densities, same_weights


def feature_of(values, tangents, variances):
    size, shared = tangents.shape[1:]
    arrays = values.astype(np.float32), tangents.astype(np.float32)
    return Feature(Term.of(same_weights), *arrays, variances, slice(0, shared), np.ones(size))


def test_the_cost_is_scipys_student_density_over_the_shared_elements():
    rng = np.random.default_rng(0)
    values, tangents, variances = rng.normal(size=(8, 5)), rng.normal(size=(8, 5, 2)), rng.uniform(0.2, 2, 7)
    values[1, 3:] = values[6, 4] = values[7] = np.nan
    costs = feature_of(values, tangents, variances).cost(VehiclePairs(np.arange(4), np.arange(4, 8)), variances)
    for first in range(3):
        difference, mean = values[first + 4] - values[first], (tangents[first] + tangents[first + 4]) / 2
        both = np.isfinite(difference)
        shape = (np.diag(variances[:5]) + mean * variances[5:] @ mean.T)[np.ix_(both, both)]
        assert costs[first] == pytest.approx(-multivariate_t(shape=shape, df=4).logpdf(difference[both]), rel=1e-4)
    assert costs[3] == 0


def test_the_noise_is_recovered_from_matches():
    sigmas, count = np.array([0.05, 0.1, 0.2, 0.3]), 3000
    shape = np.diag(sigmas[:3] ** 2) + sigmas[3] ** 2
    values = np.vstack([np.zeros((count, 3)), multivariate_t(shape=shape, df=4, seed=0).rvs(count)])
    feature = feature_of(values, np.ones((2 * count, 3, 1)), np.full(4, 0.01))
    variances = feature.variances
    for _ in range(10):
        variances = fit_variances(
            feature, VehiclePairs(np.arange(count), count + np.arange(count)), np.ones(count), variances
        )
    np.testing.assert_allclose(np.sqrt(variances), sigmas, rtol=0.15)


def test_fusion_finds_the_true_likelihood_ratio_of_evidence_counted_twice():
    rng, count = np.random.default_rng(0), 20_000

    def sample(x):
        cost = 4.5 - 3 * x  # N(3, 1) against N(0, 1)
        return fusion.CostSample({"a": cost, "b": cost + 7}, np.zeros(len(x), dtype=int), np.ones(len(x)))

    fused, probe = (
        fusion.fit(sample(rng.normal(3, 1, 1000)), sample(rng.normal(0, 1, count)), 1),
        sample(np.arange(1, 4.0)),
    )
    np.testing.assert_allclose(fused.cost(probe.costs, probe.classes, {"a": 1, "b": 1}), probe.costs["a"], atol=0.4)


def test_both_arrival_densities_integrate_to_one():
    seconds = np.geomspace(30, 3e7, 20_000)
    for density in arrival_densities(seconds, np.array(300.0), 0.05, 8.0):
        assert np.trapezoid(density, seconds) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("length", [23, 50, 400, 5000])
def test_a_signature_of_any_length_keeps_its_shape(length):
    def shape(x):
        return np.sin(np.pi * x) ** 2

    raw = 900 * shape(np.linspace(0, 1, length))[None]
    np.testing.assert_allclose(signatures.normalise(raw)[0], shape(signatures.AXIS), atol=0.01)
    assert np.isnan(signatures.normalise(-raw)).all()

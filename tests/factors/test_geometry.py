import gtsam
import numpy as np
import pytest

from factors.core import geometry
from factors.core.losses import Loss
from factors.core.manifolds import IMU_BIAS, POSE, ROTATION, VECTOR3


@pytest.mark.parametrize("size", [0, 1e-9, 1e-4, 0.3, 3.0])
def test_rotation_maps_match_gtsam(size):
    vector = size * np.array([0.6, -0.48, 0.64])
    np.testing.assert_allclose(geometry.exp(vector), gtsam.Rot3.Expmap(vector).matrix(), atol=1e-12)
    np.testing.assert_allclose(geometry.log(geometry.exp(vector)), vector, atol=1e-12)
    np.testing.assert_allclose(geometry.right_jacobian(vector), gtsam.Rot3.ExpmapDerivative(vector), atol=1e-9)


@pytest.mark.parametrize("manifold", [POSE, ROTATION, VECTOR3, IMU_BIAS], ids=str)
def test_arrays_move_as_gtsam_values_do(manifold):
    first, second = np.random.default_rng(0).normal(size=(2, 1, manifold.dimension))
    start = manifold.retract(manifold.origin(1), first)
    values, delta = gtsam.Values(), gtsam.VectorValues()
    values.insert(0, manifold.to_gtsam(start[0]))
    delta.insert(0, second[0])
    np.testing.assert_allclose(manifold.retract(start, second)[0], manifold.read(values.retract(delta), 0), atol=1e-12)


@pytest.mark.parametrize("kind", ["none", "huber", "cauchy", "geman-mcclure", "tukey"])
@pytest.mark.parametrize("norm", [0.5, 2.0, 30.0])
def test_losses_cost_what_gtsam_counts(kind, norm):
    loss, values = Loss(kind=kind, scale=1.7), gtsam.Values()
    values.insert(0, np.array([0.6, 0.8]) * norm)
    factor = gtsam.PriorFactorVector(0, np.zeros(2), loss.wrap(gtsam.noiseModel.Unit.Create(2)))
    assert loss.cost(np.array(norm)) == pytest.approx(factor.error(values))


def test_the_quick_routes_agree_with_the_general_one():
    vectors = np.random.default_rng(0).uniform(-1.7, 1.7, (1500, 3))
    rotations = geometry.exp(vectors)
    np.testing.assert_allclose(rotations[:9], geometry.exp(vectors[:9]), atol=1e-14)
    np.testing.assert_allclose([geometry.log(one[None])[0] for one in rotations[:50]], vectors[:50], atol=1e-9)

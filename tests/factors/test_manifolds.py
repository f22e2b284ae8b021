"""The group operations against GTSAM's, and every operation's Jacobians against central differences."""

from functools import partial

import gtsam
import numpy as np
import pytest

from factors.core.manifolds import POSE, POSE2, ROTATION, VECTOR2, VECTOR3, Manifold
from factors.general import operations
from factors.general.measurement import relative_measurement

SCALAR = Manifold(1)


def sample(kind, rng, size=0.8):
    return kind.exp(rng.normal(0, size, (6, kind.dimension)))


@pytest.mark.parametrize("kind", [POSE2, POSE, ROTATION], ids=str)
@pytest.mark.parametrize("size", [1e-3, 0.9])
def test_logarithms_and_adjoints_are_gtsams(kind, size):
    values = sample(kind, np.random.default_rng(0), size)
    tangents = kind.log(values)
    for value, tangent, jacobian, adjoint in zip(
        values, tangents, kind.log_jacobian(tangents), kind.adjoint(values), strict=True
    ):
        theirs = kind.to_gtsam(value)
        np.testing.assert_allclose(tangent, theirs.Logmap(theirs), atol=1e-9)
        np.testing.assert_allclose(
            jacobian, theirs.LogmapDerivative(tangent if kind == ROTATION else theirs), atol=1e-6
        )
        np.testing.assert_allclose(adjoint, theirs.matrix() if kind == ROTATION else theirs.AdjointMap(), atol=1e-9)


@pytest.mark.parametrize("kind", [POSE2, POSE], ids=str)
def test_a_relative_measurement_is_its_native_twin(kind):
    rng, family = np.random.default_rng(0), relative_measurement(kind)
    data = {name: column.example(rng, 6) for name, column in family.data.items()}
    first, second = sample(kind, rng), sample(kind, rng)
    residuals, jacobians = family.linearize({"first": first, "second": second}, data)
    for row, twin in enumerate(family.twin([0] * 6, [1] * 6, **data)):
        values = gtsam.Values()
        values.insert(0, kind.to_gtsam(first[row]))
        values.insert(1, kind.to_gtsam(second[row]))
        jacobian, target = twin.linearize(values).jacobian()
        np.testing.assert_allclose(
            np.column_stack([*(one[row] for one in jacobians), -residuals[row]]), np.c_[jacobian, target], atol=1e-6
        )


def cases():
    yield operations.length, [VECTOR3], SCALAR
    yield operations.scaled, [VECTOR3, SCALAR], VECTOR3
    for kind, point in ((POSE2, VECTOR2), (POSE, VECTOR3)):
        yield operations.direction, [point], Manifold(point.dimension - 1)
        yield partial(operations.position, kind), [kind], point
        yield partial(operations.attitude, kind), [kind], kind.attitudes
        yield partial(operations.joined, kind), [kind.attitudes, point], kind
        yield partial(operations.compose, kind), [kind, kind], kind
        yield partial(operations.between, kind), [kind, kind], kind
        yield partial(operations.point_in_body, kind), [kind, point], point
        yield partial(operations.vector_in_body, kind), [kind, point], point
        yield partial(operations.turned_by, kind), [kind, SCALAR], kind
        turns = kind.attitudes
        yield partial(operations.geodesic, turns, share=np.linspace(0, 1, 6)[:, None]), [turns, turns], turns


@pytest.mark.parametrize(("operation", "kinds", "result"), list(cases()))
def test_an_operations_jacobians_match_central_differences(operation, kinds, result):
    rng = np.random.default_rng(1)
    values = [sample(kind, rng) for kind in kinds]
    value, jacobians = operation(*values)
    for place, (kind, jacobian) in enumerate(zip(kinds, jacobians, strict=True)):

        def moved(step, place=place, kind=kind):
            arguments = [
                kind.retract(one, np.tile(step, (6, 1))) if at == place else one for at, one in enumerate(values)
            ]
            return result.log(result.between(value, operation(*arguments)[0]))

        expected = np.stack([(moved(step) - moved(-step)) / 2e-6 for step in 1e-6 * np.eye(kind.dimension)], axis=2)
        np.testing.assert_allclose(np.broadcast_to(jacobian, expected.shape), expected, atol=1e-6)

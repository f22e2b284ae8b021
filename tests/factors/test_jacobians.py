"""Every family against central differences, taken through GTSAM's own retraction and away from zero residual."""

import importlib
import pkgutil

import gtsam
import numpy as np
import pytest

import factors
from estimation.graph import Problem, Term
from estimation.graph.point import LinearisationPoint
from factors.core.declaration import Family
from factors.general.priors import vector_prior
from scenarios import tasks

COUNT, STEP = 5, 1e-6


def declared():
    modules = [importlib.import_module(found.name) for found in pkgutil.walk_packages(factors.__path__, "factors.")]
    found = [item for module in modules for item in vars(module).values() if isinstance(item, Family)]
    found += [term.family for name in tasks.NAMES for method in tasks.get(name).methods for term in method.terms]
    return [family for family in dict.fromkeys([*found, vector_prior(2)]) if family.variables]


def example_problem(family, rng):
    problem = Problem({family.name: Term.of(family, loss="none", weight=2.0)})
    arguments = {name: data.example(rng, COUNT) for name, data in family.data.items()}
    for name, manifold in family.variables.items():
        start = manifold.retract(manifold.origin(COUNT), rng.normal(0, 0.4, (COUNT, manifold.dimension)))
        arguments[name] = problem.variables(name, manifold, start)
    problem.add(family, **arguments)
    return problem


def differences(factor, values, key, dimension):
    def error(delta):
        moved = gtsam.VectorValues()
        moved.insert(key, delta)
        return factor.whitenedError(values.retract(moved))

    return np.column_stack([(error(step) - error(-step)) / (2 * STEP) for step in STEP * np.eye(dimension)])


@pytest.mark.parametrize("family", declared(), ids=lambda family: family.name)
def test_jacobians_match_central_differences(family):
    problem = example_problem(family, np.random.default_rng(0))
    graph, values = problem.graph(), problem.values(problem.initial)
    assert graph.size() == COUNT
    assert graph.error(values) > 1e-12
    for factor in map(graph.at, range(COUNT)):
        jacobian, start = factor.linearize(values).jacobian()[0], 0
        for key, (name, manifold) in zip(factor.keys(), family.variables.items(), strict=True):
            expected = differences(factor, values, key, manifold.dimension)
            block = jacobian[:, start : start + manifold.dimension]
            tolerance = 1e-5 * np.abs(expected).max() + 1e-8 * np.abs(jacobian).max()
            np.testing.assert_allclose(block, expected, atol=tolerance, err_msg=f"the block of '{name}' is off")
            start += manifold.dimension


@pytest.mark.parametrize("family", [one for one in declared() if one.linear], ids=lambda family: family.name)
def test_a_linear_family_is_linearised_once_for_all_points(family):
    problem, elsewhere = (example_problem(family, np.random.default_rng(seed)) for seed in (0, 1))
    fixed, values = LinearisationPoint.start(problem).graph({}), problem.values(elsewhere.initial)
    assert isinstance(fixed.at(0), gtsam.LinearContainerFactor)
    expected = problem.graph().linearize(values).augmentedJacobian()
    np.testing.assert_allclose(fixed.linearize(values).augmentedJacobian(), expected, rtol=1e-9, atol=1e-6)


def test_names_are_unique_and_documented():
    families = declared()
    assert len({family.name for family in families}) == len(families)
    assert [family.name for family in families if not family.doc] == []

import gc
import pickle
import weakref
from typing import Annotated

import gtsam
import numpy as np
import pytest

from estimation.errors import SolveError
from estimation.graph import Problem, SolverSettings, Term, solve
from factors import Column, Pose, Quantity, Scalar, factor, position_of
from factors.core.declaration import Columns3, FamilyError
from factors.core.geometry import about_up, poses
from factors.core.manifolds import POSE, SCALAR
from factors.general.priors import start
from factors.navigation import nhc

EXACT = SolverSettings(tolerance=1e-12)


@factor
def seen(x: Scalar, value: Column, sigma: Annotated[float, Quantity("m", "")] = 1.0):
    return (x[:, 0] - value) / sigma, [np.array([[1 / sigma]])]


@factor
def stepped(x: Scalar, next_x: Scalar, step: Column, sigma: Annotated[float, Quantity("m", "")] = 0.5):
    return (next_x[:, 0] - x[:, 0] - step) / sigma


def chain(measured, *terms, only_first=False):
    problem = Problem({term.name: term for term in terms or (Term.of(seen), Term.of(stepped))})
    x = problem.variables("x", SCALAR, np.zeros(len(measured)), times=10.0 + np.arange(len(measured)))
    problem.add(seen, x=x[0] if only_first else x, value=measured[:1] if only_first else measured)
    problem.add(stepped, x=x[:-1], next_x=x[1:], step=1.0)
    return problem


def test_a_linear_chain_matches_the_closed_form():
    measured = np.random.default_rng(0).normal(np.arange(30), 1)
    problem = chain(measured, Term.of(seen, weight=4), Term.of(stepped))
    problem.add(seen, x=problem.variables("alone", SCALAR, 0.0), value=3.0)
    solution = solve(problem, EXACT)
    design = np.vstack([2 * np.eye(30), np.diff(np.eye(30), axis=0) / 0.5])
    target = np.concatenate([2 * measured, np.ones(29) / 0.5])
    covariance = np.linalg.inv(design.T @ design)
    assert solution.status == "converged"
    np.testing.assert_allclose(solution["x"][:, 0], covariance @ design.T @ target, atol=1e-7)
    np.testing.assert_allclose(solution.covariance("x")[:, 0, 0], np.diag(covariance), rtol=1e-7)
    assert solution.cost == pytest.approx(solution.graph.error(solution.values))
    assert solution.log_evidence() == pytest.approx(
        -solution.cost + 0.5 * np.linalg.slogdet(covariance / 4 ** (1 / 30))[1]
    )


def test_cross_covariance_matches_the_closed_form():
    problem = chain(np.arange(5.0))
    offset = problem.variables("offset", SCALAR, 0.0)
    problem.add(stepped, x=problem["x"][-1], next_x=offset, step=2.0)
    design = np.vstack([np.eye(6)[:5], np.diff(np.eye(6), axis=0) / 0.5])
    found = solve(problem, EXACT).cross_covariance("x", "offset")
    np.testing.assert_allclose(found[:, 0], np.linalg.inv(design.T @ design)[:5, 5], rtol=1e-6)


def test_a_sound_graph_that_cholesky_refuses_is_solved():
    problem = chain(np.full(20, 7.0), Term.of(seen, sigma=1000), Term.of(stepped, sigma=1e-3), only_first=True)
    with pytest.raises(RuntimeError, match="Indeterminate"):
        problem.graph().linearize(problem.values(problem.initial)).optimize()
    solution = solve(problem, EXACT)
    np.testing.assert_allclose(solution["x"][:, 0], 7 + np.arange(20), atol=1e-4)
    np.testing.assert_allclose(solution.sigmas("x"), 1000, rtol=1e-5)


def test_a_held_variable_stays_and_has_no_variance():
    problem = chain(5 + np.arange(4.0), Term.of(stepped))
    problem.hold(problem["x"][1])
    solution = solve(problem, EXACT)
    np.testing.assert_allclose(solution["x"][:, 0], [-1, 0, 1, 2], atol=1e-8)
    np.testing.assert_allclose(solution.covariance("x")[:, 0, 0], [0.25, 0, 0.25, 0.5], atol=1e-9)
    assert solution.log_evidence() == pytest.approx(3 * np.log(0.5))


def test_annealing_finds_the_majority_where_a_narrow_loss_stays_with_an_outlier():
    def fitted(**loss):
        problem = Problem({"seen": Term.of(seen, loss={"kind": "tukey", "scale": 3, **loss})})
        problem.add(seen, x=problem.variables("x", SCALAR, 0.0), value=np.array([0.0, 49, 50, 50, 51]))
        return solve(problem, EXACT)

    assert fitted()["x"].item() == pytest.approx(0, abs=1e-6)
    annealed = fitted(anneal_from=200)
    assert annealed["x"].item() == pytest.approx(50, abs=1e-3)
    assert annealed.history[0].annealing


def test_damping_rescues_a_step_that_overshoots():
    @factor
    def arctangent(x: Scalar):
        return 10 * np.arctan(x)

    problem = Problem({"arctangent": Term.of(arctangent)})
    problem.add(arctangent, x=problem.variables("x", SCALAR, 3.0))
    solution = solve(problem, EXACT)
    assert solution["x"].item() == pytest.approx(0, abs=1e-6)
    assert solution.history[0].damping > 0
    assert np.all(np.diff([solution.initial_cost, *(step.cost for step in solution.history)]) < 0)
    assert solve(problem, SolverSettings(max_iterations=1)).status == "iteration limit"


@pytest.mark.parametrize("start", [1.39174, 1.39175])
def test_a_step_across_the_minimum_to_the_same_cost_is_not_convergence(start):
    """Newton's method on the arctangent jumps between ±1.391745, slightly downhill or uphill on either side of it."""

    @factor
    def arctangent(x: Scalar):
        return 10 * np.arctan(x)

    problem = Problem({"arctangent": Term.of(arctangent)})
    problem.add(arctangent, x=problem.variables("x", SCALAR, start))
    solution = solve(problem, SolverSettings())
    assert solution.status == "converged"
    assert solution["x"].item() == pytest.approx(0, abs=1e-3)


def test_pose_covariance_is_in_world_axes():
    @factor
    def located(pose: Pose, sigmas: Columns3):
        return position_of(pose) / sigmas

    problem = Problem({"start": Term.of(start), "located": Term.of(located)})
    pose = problem.variables("pose", POSE, poses(about_up(1.0), np.zeros(3)))
    problem.add(start, pose=pose, rotation=about_up(1.0), position=np.zeros(3))
    problem.add(located, pose=pose, sigmas=np.array([0.1, 2, 0.5]))
    np.testing.assert_allclose(solve(problem, EXACT).covariance("pose")[0, 3:, 3:], np.diag([0.01, 4, 0.25]), atol=1e-4)


def test_an_undetermined_variable_is_named_with_its_time_and_families():
    solution = solve(chain(np.arange(4.0), Term.of(stepped)), EXACT)
    with pytest.raises(SolveError, match=r"'x' at t = 1[0-3]\.000 s, whose factors are stepped"):
        solution.covariance("x")


def test_a_factor_that_is_not_finite_is_named_with_its_time():
    with pytest.raises(SolveError, match=r"factor 'seen' is not finite at t = 12\.000 s"):
        solve(chain(np.array([0, 1, np.nan])), EXACT)


def test_a_wrong_shape_names_the_family():
    @factor
    def clumsy(x: Scalar):
        return x, [np.ones((len(x), 1, 2))]

    problem = Problem({"clumsy": Term.of(clumsy)})
    problem.add(clumsy, x=problem.variables("x", SCALAR, np.ones(3)))
    with pytest.raises(FamilyError, match=r"'clumsy'.*for 'x'"):
        solve(problem, EXACT)


def test_a_dropped_solution_frees_its_data():
    solution = solve(chain(np.arange(4.0)), EXACT)
    evaluator = weakref.ref(solution.problem.batches[0]._evaluator)
    del solution
    gc.collect()
    assert evaluator() is None


def test_terms_travel_to_other_processes():
    copy = pickle.loads(pickle.dumps(Term.of(nhc.nhc, sigma=0.3, loss="huber")))
    assert (copy.family, copy.parameters["sigma"], copy.settings.loss.kind) == (nhc.nhc, 0.3, "huber")


def test_the_graph_is_right_for_other_values():
    solution, other = solve(chain(np.arange(3.0)), EXACT), gtsam.Values()
    for key in solution.keys("x"):
        other.insert(key, np.array([1.0]))
    assert solution.graph.error(other) == pytest.approx(0.5 * (1 + 0 + 1) + 0.5 * 2 * 4)


def test_a_long_chain_in_pieces_gives_the_same_solution():
    problem = chain(np.random.default_rng(0).normal(np.arange(1500), 1))
    problem.add(stepped, x=problem["x"], next_x=problem.variables("constant", SCALAR, 0.0), step=-np.arange(1500.0))
    whole = solve(problem, EXACT)
    problem.chain = "x"
    pieces = solve(problem, EXACT)
    np.testing.assert_allclose(pieces["x"], whole["x"], atol=1e-6)
    np.testing.assert_allclose(pieces.covariance("x"), whole.covariance("x"), rtol=1e-6)

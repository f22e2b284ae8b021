import json

import numpy as np
import pytest

from estimation.graph import Problem, SolverSettings, Term, solve
from estimation.self_check import OTHER_FAMILIES, PriorTolerance, Tolerance, check_residuals, describe_spans
from factors.core.declaration import Column, Scalar, factor
from factors.core.manifolds import SCALAR
from factors.general.priors import vector_prior

T = np.arange(300.0)
NOISE = np.random.default_rng(0).normal(size=len(T))
PRIOR = vector_prior(1)


@factor
def gauge(level: Scalar, reading: Column):
    return level[:, 0] - reading


def checked(readings, tolerances, loss="none"):
    problem = Problem({"gauge": Term.of(gauge, loss=loss), "prior": Term.of(PRIOR)})
    level = problem.variables("level", SCALAR, [0.0])
    problem.add(gauge, times=T, level=level, reading=readings)
    problem.add(PRIOR, value=level, sigma=1.0)
    return {check.name: check for check in check_residuals(solve(problem, SolverSettings()), tolerances)}


def test_only_families_with_a_tolerance_are_judged():
    assert checked(10 * NOISE, {}) == {}
    assert list(checked(NOISE, {OTHER_FAMILIES: Tolerance(), "prior": None})) == ["gauge"]


@pytest.mark.parametrize(("scale", "passed"), [(0.1, True), (1, True), (3.5, False)])
def test_residuals_are_held_to_their_sigmas(scale, passed):
    check = checked(scale * NOISE, {"gauge": Tolerance("a loose wire", stretch_rms=np.inf)})["gauge"]
    assert (check.passed, "a loose wire" in str(check)) == (passed, not passed)


def test_a_bad_stretch_is_named_though_the_whole_passes():
    check = checked(NOISE + 9 * ((T >= 100) & (T < 115)), {"gauge": Tolerance()})["gauge"]
    assert not check.passed
    np.testing.assert_allclose(check.spans, [(100, 114)], atol=3)


def test_rejections_fail_in_a_run_and_pass_when_scattered():
    assert checked(NOISE + 50 * (T % 15 == 0), {"gauge": Tolerance()}, "cauchy")["gauge"].passed
    check = checked(NOISE + 50 * ((T >= 200) & (T < 220)), {"gauge": Tolerance()}, "cauchy")["gauge"]
    assert (check.passed, check.spans) == (False, [(200, 219)])
    assert "20 of 300 factors are rejected in runs, at t = 200.0 to 219.0 s" in str(check)
    json.dumps(vars(check))


@pytest.mark.parametrize(("level", "passed"), [(2, True), (6, False)])
def test_a_calibration_is_held_to_its_prior(level, passed):
    assert checked(NOISE + level, {"prior": PriorTolerance()})["prior"].passed == passed


def test_many_spans_are_cut_short():
    assert describe_spans([(t, t) for t in range(9)]) == "at t = 0.0 s, 1.0 s, 2.0 s and 6 more times"

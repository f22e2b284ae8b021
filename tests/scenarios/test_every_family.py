"""No family is for show: its `off`, `weight` and `loss` each change the result, or are refused."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import scenarios
from estimation import parallel
from estimation.errors import SolveError
from scenarios import tasks
from scenarios.config.document import merge
from tests.scenarios import small_sites

CHANGES = {"off": "off", "weight": {"weight": 1e-3}, "loss": {"loss": {"kind": "cauchy", "scale": 1e-3}}}
CASES = [
    pytest.param(name, method.name, term.name, id=f"{name}-{term.name}")
    for name in tasks.NAMES
    for methods in [tasks.get(name).methods]
    for place, method in enumerate(methods)
    for term in method.terms
    if not any(term.name == other.name for earlier in methods[:place] for other in earlier.terms)
]


class Memory(dict):
    put = dict.__setitem__


@pytest.fixture(scope="module")
def outcome(tmp_path_factory):
    """A method's tables and warnings on a site, or the message that refuses it."""
    folder, memory = tmp_path_factory.mktemp("sites"), Memory()

    @cache
    def scenario(site):
        (own := folder / site.__name__).mkdir()
        return site(own)

    @cache
    def run(site, method, family=None, change=None):
        given = dict(scenario(site))
        entry = merge(given.pop("method", {}), {"factors": {family: CHANGES.get(change, {})} if family else {}})
        try:
            with parallel.remembering(memory), parallel.spreading(parallel.here):
                result = scenarios.run(given | {"methods": {method: entry}}).methods[method]
        except (scenarios.InputError, SolveError) as refusal:
            return str(refusal)
        return dict(result.tables), " ".join(result.metrics["warnings"])

    return run


def differ(tables, others):
    """By more than rounding, in an estimate. The tables of the factors themselves show any weight."""

    def same(one, other):
        numbers = one.select_dtypes("number").columns
        return (
            one.shape == other.shape
            and one.drop(columns=numbers).equals(other.drop(columns=numbers))
            and np.allclose(one[numbers].astype(float), other[numbers].astype(float), 1e-10, 1e-10, equal_nan=True)
        )

    estimates = [name for name in {*tables, *others} if "factors" not in name and "residuals" not in name]
    return not all(same(tables.get(name, pd.DataFrame()), others.get(name, pd.DataFrame())) for name in estimates)


@pytest.mark.slow
@pytest.mark.parametrize(("task", "method", "family"), CASES)
def test_each_setting_of_a_family_acts_or_is_refused(outcome, task, method, family):
    usual = next(
        term for one in tasks.get(task).methods if one.name == method for term in one.terms if term.name == family
    )
    site, idle = small_sites.site_for(task, family), []
    before = outcome(site, method) if usual.enabled else outcome(site, method, family, "on")
    assert not isinstance(before, str), before
    for change in CHANGES:
        if isinstance(after := outcome(site, method, family, change), str):
            assert family in after or "switch on a family" in after, f"the refusal does not say what to change: {after}"
        elif differ(before[0], after[0]):
            assert f"`factors.{family}` is set" not in after[1]
        else:
            idle.append(change)
    assert not idle


def test_a_setting_of_a_family_that_has_no_factors_is_named(outcome):
    assert "`factors.odometer` is set" in outcome(small_sites.plain_drive, "graph", "odometer", "weight")[1]

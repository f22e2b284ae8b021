"""The default method: the best placement that elimination, annealing or HiGHS finds, and a bound on any better one."""

import time
from dataclasses import replace
from typing import Annotated

import numpy as np

from estimation import progress
from estimation.graph import SolverSettings
from estimation.method import Recipe
from estimation.placement.records import Demand, Placement
from estimation.placement.stages import discrete_graph
from estimation.placement.stages.annealing import Annealer
from estimation.placement.stages.clauses import clauses_of
from estimation.placement.stages.milp import MilpResult, PlacementMilp
from estimation.placement.stages.objective import Objective, objective_of
from factors.core.geometry import Mask
from factors.core.settings import Settings
from factors.core.units import Quantity

_FEW_LINKS, _FEW_ROUTES = 8, 30  # GTSAM eliminates these
_FEW_CLAUSES, _NODES = 1500, 2000  # HiGHS branches on these, this far
_MOST_ROUTES, _MOST_CLAUSES = 6000, 25_000  # for the relaxation
# Effort is counted in work, not in seconds, so that the answer is the same on any machine.
_WORK, _CURVE_WORK, _SWEEPS_PER_LINK = 6e9, 8e7, 50.0
_MOST_RUNS, _SHORTEST_RUN = 16, 100  # the latter in sweeps
_CURVE_POINTS = 8
_SEARCH_SHARE = 0.8  # of the time limit


class TimedOptions(Settings):
    time_limit: Annotated[
        float, Quantity("s", "Return the best answer so far after about this long, counting the making of routes.")
    ] = 60.0


class OptimiserOptions(TimedOptions):
    effort: Annotated[float, Quantity("", "Multiplies the length of the annealing.", maximum=1000)] = 1.0
    prove: bool = False
    """Spend all the time that is left on the integer programme, however large it is."""
    curves: bool = True
    """Also search other budgets and weights, briefly, for the report."""


def optimise(demand: Demand, recipe: Recipe[OptimiserOptions]) -> Placement:
    options, started = recipe.options, time.monotonic() - demand.seconds
    if recipe.solver != SolverSettings():
        progress.warn("`solver` has no effect on a placement; the options `effort` and `time_limit` end its search")
    objective, deadline = objective_of(demand, recipe), started + options.time_limit
    with progress.step("searching"):
        sensors, finished = _search(objective, _WORK, options.effort, started + _SEARCH_SHARE * options.time_limit)
    if not finished:
        progress.warn("`time_limit` cut the search short, so another run may differ; raise it, or lower `effort`")
    with progress.step("tracing curves"):
        curves = _curves(demand, objective, options.effort, deadline) if options.curves else ({}, {})
    with progress.step("bounding"):
        outcome = _bound(objective, options.prove, deadline)
    value = objective.value(sensors)
    if outcome.chosen is not None and objective.value(outcome.chosen | objective.existing) > value + 1e-9 * abs(value):
        sensors = Annealer(objective).without_idle(outcome.chosen | objective.existing)
        value = objective.value(sensors)
    if outcome.out_of_time and not options.prove:
        progress.warn("`time_limit` cut the bounding short; raise it for a closer bound")
    bound = value if outcome.optimal else max(min(outcome.bound, _plain_bound(objective)), value)
    by_budget = dict(sorted((curves[0] | {objective.budget: sensors}).items())) if options.curves else {}
    return Placement(
        sensors,
        value,
        bound,
        by_budget,
        curves[1],
        graph=lambda: discrete_graph.build(objective, clauses_of(objective)),
        cut_short=not finished,
    )


def greedy(demand: Demand, recipe: Recipe[Settings]) -> Placement:
    return Placement(Annealer(objective_of(demand, recipe)).greedy())


def _search(objective: Objective, work: float, effort: float, deadline: float) -> tuple[Mask, bool]:
    """Many short runs where they are affordable; else fewer, down to one."""
    annealer, links = Annealer(objective), max(objective.free.sum(), 1)
    sweeps = effort * min(work / (annealer.work_per_step * max(objective.budget, 1)), _SWEEPS_PER_LINK * links)
    runs = int(np.clip(sweeps // _SHORTEST_RUN, 1, _MOST_RUNS))
    if sweeps < 1 and work == _CURVE_WORK:  # a curve's point on a very large network
        return annealer.greedy(), True
    sensors, finished = annealer.anneal(3 + int(sweeps / runs), runs, deadline)
    return annealer.without_idle(sensors), finished


def _curves(
    demand: Demand, objective: Objective, effort: float, deadline: float
) -> tuple[dict[int, Mask], dict[float, Mask]]:
    """Up to twice the budget, and from route flow alone to OD flow alone; as many points as there is time for."""
    most = min(2 * objective.budget, objective.free.sum())
    budgets = np.unique(np.linspace(0, most, _CURVE_POINTS + 1).round().astype(int)).tolist()
    by_budget, by_weight = {}, {}
    for budget in budgets:
        if time.monotonic() < deadline:
            by_budget[budget] = _search(replace(objective, budget=budget), _CURVE_WORK, effort, deadline)[0]
    for share in np.linspace(0, 1, _CURVE_POINTS + 1).tolist():
        weighted = replace(objective, pair_value=share * demand.pair_flow, route_value=(1 - share) * demand.flow)
        if time.monotonic() < deadline:
            by_weight[share] = _search(weighted, _CURVE_WORK, effort, deadline)[0]
    if len(by_weight) <= _CURVE_POINTS:
        progress.warn("`time_limit` left no time for some points of the curves; raise it, or set `curves: false`")
    return by_budget, by_weight


def _bound(objective: Objective, prove: bool, deadline: float) -> MilpResult:
    routes, links = objective.routes.shape
    if (hopeless := routes > _MOST_ROUTES and not prove) or time.monotonic() > deadline:
        return MilpResult(None, np.inf, False, not hopeless)
    clauses = clauses_of(objective)
    if links <= _FEW_LINKS and routes <= _FEW_ROUTES:
        return MilpResult(discrete_graph.by_elimination(objective, clauses), np.inf, True, False)
    sites = objective.link_value, objective.free, objective.budget
    if prove or len(clauses.goal) <= _FEW_CLAUSES:
        return PlacementMilp.of(clauses, *sites).solve(deadline - time.monotonic(), None if prove else _NODES)
    return PlacementMilp.of(clauses.shortest(_MOST_CLAUSES), *sites).relax(deadline - time.monotonic())


def _plain_bound(objective: Objective) -> float:
    """Every route, and the links that would gain most if each earned its share of its OD pairs by itself."""
    lacking = objective.ends @ ~objective.existing
    shares = (objective.pair_value / np.maximum(lacking, 1)) @ objective.ends + np.maximum(objective.link_value, 0)
    best = np.sort(shares[objective.free])[::-1][: objective.budget]
    return float(objective.route_value.sum() + objective.pair_value[lacking == 0].sum() + best.sum())

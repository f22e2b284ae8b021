"""The default method. Its stages in order, with their modules in `stages`:

1. Evaluate the families into a value for each OD pair, route and sensor (`objective`).
2. Search by simulated annealing (`annealing`), and again, briefly, for other budgets and weights.
3. Prove optimality or bound the gap, on covering `clauses`: by elimination (`discrete_graph`) or by HiGHS (`milp`).

The routes of a TNTP network are made beforehand (`routing`, `shortest_paths`).
"""

import time
from dataclasses import replace

import gtsam
import numpy as np

from estimation import progress
from estimation.graph import SolverSettings
from estimation.method import Recipe
from estimation.placement.options import OptimiserOptions
from estimation.placement.records import Demand, Placement
from estimation.placement.stages import discrete_graph
from estimation.placement.stages.annealing import Annealer
from estimation.placement.stages.clauses import build_clauses
from estimation.placement.stages.milp import MilpResult, PlacementMilp
from estimation.placement.stages.objective import Objective, build_objective
from factors.core.geometry import Mask

_MAX_ELIMINATION_LINKS, _MAX_ELIMINATION_ROUTES = 8, 30  # up to which GTSAM eliminates the graph
_MAX_MILP_CLAUSES, _MAX_MILP_NODES = 1500, 2000  # clauses up to which HiGHS branches and bounds, and its nodes
_MAX_LP_ROUTES, _MAX_LP_CLAUSES = 6000, 25_000  # for the linear relaxation
# Effort is counted in work, not in seconds, so that the answer is the same on any machine.
_WORK, _CURVE_WORK, _SWEEPS_PER_LINK = 6e9, 8e7, 50.0
_MAX_RESTARTS, _MIN_SWEEPS = 16, 100  # the latter in sweeps
_CURVE_POINTS = 8
_SEARCH_SHARE = 0.8  # of the time limit


def optimise(demand: Demand, recipe: Recipe[OptimiserOptions]) -> Placement:
    options, started = recipe.options, time.monotonic() - demand.seconds
    if recipe.solver != SolverSettings():
        progress.warn("`solver` has no effect on a placement; the options `effort` and `time_limit` end its search")
    objective, deadline = build_objective(demand, recipe), started + options.time_limit
    with progress.step("searching"):
        sensors, finished = _anneal(objective, _WORK, options.effort, started + _SEARCH_SHARE * options.time_limit)
    if not finished:
        progress.warn("`time_limit` cut the search short, so another run may differ; raise it, or lower `effort`")
    with progress.step("tracing curves"):
        by_budget, by_weight = (
            _trace_curves(demand, objective, options.effort, deadline) if options.curves else ({}, {})
        )
    with progress.step("bounding"):
        exact = _bound(objective, options.prove, deadline)
    if exact.out_of_time and not options.prove:
        progress.warn("`time_limit` cut the bounding short; raise it for a closer bound")
    sensors = _better_of(objective, sensors, exact.chosen)
    value = objective.value(sensors)
    bound = value if exact.optimal else max(min(exact.bound, _knapsack_bound(objective)), value)
    by_budget = dict(sorted((by_budget | {objective.budget: sensors}).items())) if options.curves else {}

    def graph() -> gtsam.DiscreteFactorGraph:
        return discrete_graph.build(objective, build_clauses(objective))

    return Placement(sensors, value, bound, by_budget, by_weight, graph=graph, cut_short=not finished)


def _better_of(objective: Objective, annealed: Mask, solved: Mask | None) -> Mask:
    value = objective.value(annealed)
    if solved is not None and objective.value(solved | objective.existing) > value + 1e-9 * abs(value):
        return Annealer(objective).prune(solved | objective.existing)
    return annealed


def _anneal(objective: Objective, work: float, effort: float, deadline: float) -> tuple[Mask, bool]:
    """Many short runs where they are affordable; else fewer, down to one."""
    annealer, links = Annealer(objective), max(objective.free.sum(), 1)
    sweeps = effort * min(work / (annealer.work_per_step * max(objective.budget, 1)), _SWEEPS_PER_LINK * links)
    runs = int(np.clip(sweeps // _MIN_SWEEPS, 1, _MAX_RESTARTS))
    if sweeps < 1 and work == _CURVE_WORK:  # a curve's point on a very large network
        return annealer.greedy(), True
    sensors, finished = annealer.anneal(3 + int(sweeps / runs), runs, deadline)
    return annealer.prune(sensors), finished


def _trace_curves(
    demand: Demand, objective: Objective, effort: float, deadline: float
) -> tuple[dict[int, Mask], dict[float, Mask]]:
    """Up to twice the budget, and from route flow alone to OD flow alone; as many points as there is time for."""
    most = min(2 * objective.budget, objective.free.sum())
    budgets = np.unique(np.linspace(0, most, _CURVE_POINTS + 1).round().astype(int)).tolist()
    by_budget, by_weight = {}, {}
    for budget in budgets:
        if time.monotonic() < deadline:
            by_budget[budget] = _anneal(replace(objective, budget=budget), _CURVE_WORK, effort, deadline)[0]
    for share in np.linspace(0, 1, _CURVE_POINTS + 1).tolist():
        weighted = replace(objective, pair_value=share * demand.pair_flow, route_value=(1 - share) * demand.flow)
        if time.monotonic() < deadline:
            by_weight[share] = _anneal(weighted, _CURVE_WORK, effort, deadline)[0]
    if len(by_weight) <= _CURVE_POINTS:
        progress.warn("`time_limit` left no time for some points of the curves; raise it, or set `curves: false`")
    return by_budget, by_weight


def _bound(objective: Objective, prove: bool, deadline: float) -> MilpResult:
    routes, links = objective.routes.shape
    if (too_large := routes > _MAX_LP_ROUTES and not prove) or time.monotonic() > deadline:
        return MilpResult(None, np.inf, False, not too_large)
    clauses = build_clauses(objective)
    if links <= _MAX_ELIMINATION_LINKS and routes <= _MAX_ELIMINATION_ROUTES:
        return MilpResult(discrete_graph.solve_by_elimination(objective, clauses), np.inf, True, False)
    sites = objective.link_value, objective.free, objective.budget
    if prove or len(clauses.goal) <= _MAX_MILP_CLAUSES:
        return PlacementMilp.of(clauses, *sites).solve(deadline - time.monotonic(), None if prove else _MAX_MILP_NODES)
    return PlacementMilp.of(clauses.shortest(_MAX_LP_CLAUSES), *sites).relax(deadline - time.monotonic())


def _knapsack_bound(objective: Objective) -> float:
    """Every route, and the links that would gain most if each earned its share of its OD pairs by itself."""
    lacking = objective.ends @ ~objective.existing
    shares = (objective.pair_value / np.maximum(lacking, 1)) @ objective.ends + np.maximum(objective.link_value, 0)
    best = np.sort(shares[objective.free])[::-1][: objective.budget]
    return float(objective.route_value.sum() + objective.pair_value[lacking == 0].sum() + best.sum())

"""Every solver against trying all placements, with the objective written out from its definition."""

import math
from itertools import combinations

import numpy as np
import pytest

from estimation.placement.methods import GRAPH
from estimation.placement.records import Demand
from estimation.placement.stages import discrete_graph
from estimation.placement.stages.annealing import Annealer
from estimation.placement.stages.clauses import build_clauses
from estimation.placement.stages.milp import PlacementMilp
from estimation.placement.stages.objective import build_objective

LINKS = 8


def random_demand(seed):
    rng = np.random.default_rng(seed)
    paths = [rng.permutation(LINKS)[: rng.integers(1, 7)].tolist() for _ in range(9)]
    site = rng.choice(3, LINKS, p=[0.8, 0.1, 0.1])
    weights, budget = rng.uniform(0.2, 2, 2), int(rng.integers(0, 5))
    flow = rng.uniform(0, 10, 10) * 10.0 ** rng.integers(-4, 7)
    return Demand(
        list("abcdefgh"), [*paths, paths[0]], np.arange(10) // 2, flow, budget, *weights, site == 1, site == 2
    )


def by_definition(demand, links):
    seen = [set(path) & links for path in demand.paths]
    ends = [{path[0], path[-1]} <= links for path in demand.paths]
    routes = [bool(one) and seen.count(one) == 1 for one in seen]
    pairs = [all(np.array(ends)[demand.pair == pair]) for pair in demand.pair]
    return demand.od_weight * demand.flow @ pairs + demand.route_weight * demand.flow @ routes


@pytest.mark.parametrize("seed", range(20))
def test_elimination_annealing_and_highs_find_the_optimum(seed):
    demand = random_demand(seed)
    existing, free = set(np.flatnonzero(demand.existing)), np.flatnonzero(~demand.existing & ~demand.forbidden)
    choices = [set(new) for count in range(demand.budget + 1) for new in combinations(free, count)]
    best = max(by_definition(demand, existing | new) for new in choices)
    objective = build_objective(demand, GRAPH.recipe())
    clauses, sites = build_clauses(objective), (objective.link_value, objective.free, objective.budget)
    solved = PlacementMilp.of(clauses, *sites).solve(10)
    answers = {
        "elimination": discrete_graph.solve_by_elimination(objective, clauses),
        "annealing": Annealer(objective).anneal(100, 4, math.inf)[0],
        "highs": solved.chosen | demand.existing,
        "method": GRAPH.estimate(demand, GRAPH.recipe(curves=False)).sensors,
    }
    for name, sensors in answers.items():
        links = set(np.flatnonzero(sensors))
        assert links >= existing and links - existing in choices, name
        assert by_definition(demand, links) == pytest.approx(best) == demand.objective(sensors), name
    assert solved.bound == pytest.approx(best)
    assert PlacementMilp.of(clauses.shortest(12), *sites).relax(10).bound >= best * (1 - 1e-7)

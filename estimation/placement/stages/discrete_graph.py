"""The objective as a `gtsam.DiscreteFactorGraph`. Key i is the sensor on link i; goals and auxiliaries follow."""

from itertools import count

import gtsam
import numpy as np

from estimation.placement.records import members
from estimation.placement.stages.clauses import Clauses
from estimation.placement.stages.objective import Objective
from factors.core.geometry import Mask

_MAX_TABLE_LINKS = 4  # links in one table; a longer clause is a chain of them
_LOG_RANGE = 30.0  # the log of the ratio between capturing everything and nothing


def build(objective: Objective, clauses: Clauses) -> gtsam.DiscreteFactorGraph:
    graph, links = gtsam.DiscreteFactorGraph(), len(objective.free)
    unit = (clauses.value.sum() + np.abs(objective.link_value).sum()) / _LOG_RANGE or 1.0
    for link, value in enumerate(objective.link_value):
        allowed = objective.free[link] or objective.existing[link]
        graph.add((link, 2), [float(not objective.existing[link]), allowed * np.exp(value / unit)])
    for goal, value in enumerate(clauses.value):
        graph.add((links + goal, 2), [1.0, np.exp(value / unit)])
    spare_keys = count(links + len(clauses.value))
    for goal, clause in zip(clauses.goal.tolist(), members(clauses.links), strict=True):
        premise, rest = links + goal, clause.tolist()
        while len(rest) > _MAX_TABLE_LINKS:
            auxiliary = next(spare_keys)
            _implies_any(graph, premise, [*rest[: _MAX_TABLE_LINKS - 1], auxiliary])
            premise, rest = auxiliary, rest[_MAX_TABLE_LINKS - 1 :]
        _implies_any(graph, premise, rest)
    # The budget is a chain of counters, each at least the one before plus its link's sensor.
    states = objective.budget + 2  # GTSAM wants two or more; the last is over the budget
    before, sensor, after = np.ogrid[:states, :2, :states]
    within_budget = (after >= before + sensor) & (after < states - 1)  # (states, 2, states)
    table, previous = within_budget.astype(float).ravel().tolist(), next(spare_keys)
    for link in np.flatnonzero(objective.free).tolist():
        counter = next(spare_keys)
        graph.add([(previous, states), (link, 2), (counter, states)], table)
        previous = counter
    return graph


def solve_by_elimination(objective: Objective, clauses: Clauses) -> Mask:
    best = build(objective, clauses).optimize()
    return np.array([best[link] == 1 for link in range(len(objective.free))])


def _implies_any(graph: gtsam.DiscreteFactorGraph, premise: int, keys: list[int]) -> None:
    half = 2 ** len(keys)
    graph.add([(key, 2) for key in (premise, *keys)], [1.0] * half + [0.0] + [1.0] * (half - 1))

"""The objective as a `gtsam.DiscreteFactorGraph`. Key i is the sensor on link i; the goals and helpers follow."""

from itertools import count

import gtsam
import numpy as np

from estimation.placement.records import members
from estimation.placement.stages.clauses import Clauses
from estimation.placement.stages.objective import Objective
from factors.core.geometry import Mask

_WIDEST = 4  # links in one table; a longer clause is a chain of them
_SHARPNESS = 30.0  # the log of the ratio between capturing everything and nothing


def build(objective: Objective, clauses: Clauses) -> gtsam.DiscreteFactorGraph:
    graph, links = gtsam.DiscreteFactorGraph(), len(objective.free)
    unit = (clauses.value.sum() + np.abs(objective.link_value).sum()) / _SHARPNESS or 1.0
    for link, value in enumerate(objective.link_value):
        allowed = objective.free[link] or objective.existing[link]
        graph.add((link, 2), [float(not objective.existing[link]), allowed * np.exp(value / unit)])
    for goal, value in enumerate(clauses.value):
        graph.add((links + goal, 2), [1.0, np.exp(value / unit)])
    helpers = count(links + len(clauses.value))
    for goal, clause in zip(clauses.goal.tolist(), members(clauses.links), strict=True):
        claim, rest = links + goal, clause.tolist()
        while len(rest) > _WIDEST:
            helper = next(helpers)
            _implies_any(graph, claim, [*rest[: _WIDEST - 1], helper])
            claim, rest = helper, rest[_WIDEST - 1 :]
        _implies_any(graph, claim, rest)
    # The budget is a chain of counters, each at least the one before plus its link's sensor.
    states = objective.budget + 2  # GTSAM wants two or more; the last is over the budget
    before, sensor, after = np.ogrid[:states, :2, :states]
    table, previous = ((after >= before + sensor) & (after < states - 1)).astype(float).ravel().tolist(), next(helpers)
    for link in np.flatnonzero(objective.free).tolist():
        counter = next(helpers)
        graph.add([(previous, states), (link, 2), (counter, states)], table)
        previous = counter
    return graph


def by_elimination(objective: Objective, clauses: Clauses) -> Mask:
    best = build(objective, clauses).optimize()
    return np.array([best[link] == 1 for link in range(len(objective.free))])


def _implies_any(graph: gtsam.DiscreteFactorGraph, claim: int, keys: list[int]) -> None:
    half = 2 ** len(keys)
    graph.add([(key, 2) for key in (claim, *keys)], [1.0] * half + [0.0] + [1.0] * (half - 1))

"""The placement as a mixed-integer linear programme (MILP). HiGHS proves small ones optimal, and bounds large ones.

maximise value · (sensors, goals), where goal ≤ Σ sensors of each of its clauses, and Σ sensors ≤ budget
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, linprog, milp

from estimation.placement.stages.clauses import Clauses
from factors.core.geometry import Array, Mask


@dataclass(frozen=True)
class MilpResult:
    """`chosen` is None if no placement was found in time, and `bound` infinite if no bound was."""

    chosen: Mask | None
    bound: float
    optimal: bool
    out_of_time: bool


@dataclass(frozen=True)
class PlacementMilp:
    """The constraints are `matrix` · (sensors, goals) ≤ `limit`, with each variable from 0 to `upper`."""

    value: Array
    matrix: sparse.csr_array
    limit: Array
    upper: Array
    links: int

    @classmethod
    def of(cls, clauses: Clauses, link_value: Array, free: Mask, budget: int) -> "PlacementMilp":
        goals = sparse.eye_array(len(clauses.value), format="csr")[clauses.goal]
        rows = [[-clauses.links, goals], [sparse.csr_array(free[None].astype(float)), None]]
        limit = np.append(np.zeros(len(clauses.goal)), budget)
        upper = np.concatenate([free, np.ones(len(clauses.value))])
        value = np.concatenate([link_value, clauses.value])
        return cls(value, sparse.block_array(rows).tocsr(), limit, upper, len(free))

    @property
    def _unit(self) -> float:
        """HiGHS's tolerances are absolute, so flows of any size are brought near one."""
        return float(np.abs(self.value).mean()) or 1.0

    def solve(self, seconds: float, nodes: int | None = None) -> MilpResult:
        # A goal need not be declared binary: it takes the least of its clauses' whole sums.
        result = milp(
            -self.value / self._unit,
            integrality=np.arange(len(self.value)) < self.links,
            bounds=Bounds(0, self.upper),
            constraints=LinearConstraint(self.matrix, ub=self.limit),
            options={"time_limit": max(seconds, 0.0), "node_limit": nodes, "mip_rel_gap": 0},
        )
        chosen = None if result.x is None else result.x[: self.links] > 0.5
        bound = np.inf if result.mip_dual_bound is None else -result.mip_dual_bound * self._unit
        return MilpResult(chosen, bound, result.status == 0, "time limit" in result.message.lower())

    def relax(self, seconds: float) -> MilpResult:
        """The bound of the linear relaxation."""
        bounds = np.column_stack([np.zeros(len(self.upper)), self.upper])
        cost, options = -self.value / self._unit, {"time_limit": max(seconds, 0.0)}
        result = linprog(cost, self.matrix, self.limit, bounds=bounds, method="highs-ipm", options=options)
        return MilpResult(None, -result.fun * self._unit if result.status == 0 else np.inf, False, result.status == 1)

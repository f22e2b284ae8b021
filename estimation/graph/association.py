"""One-to-one association, stated once as costs on binary variables on a GTSAM graph, and solved by exact assignment."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import gtsam
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, min_weight_full_bipartite_matching

from estimation.numerics.columns import Columns, groups
from factors.core.geometry import Array, Indices, Mask

_LARGEST_COST = 300.0  # beyond this, exp underflows


@dataclass(frozen=True)
class Association(Columns):
    """Candidate pairs, each distinct. `cost` is that of choosing a pair over leaving both of its ends unmatched."""

    left: Indices
    right: Indices
    cost: Array

    def graph(self) -> gtsam.DiscreteFactorGraph:
        """One binary variable per candidate, keyed by its row: a factor for its cost, and one per rival."""
        graph = gtsam.DiscreteFactorGraph()
        for row, cost in enumerate(np.clip(self.cost, -_LARGEST_COST, _LARGEST_COST).tolist()):
            graph.add((row, 2), [1 / (1 + np.exp(-cost)), 1 / (1 + np.exp(cost))])
        for side in (self.left, self.right):
            for _, rivals in groups(side):
                for first, second in combinations(rivals.tolist(), 2):
                    graph.add([(first, 2), (second, 2)], [1.0, 1.0, 1.0, 0.0])
        return graph

    def components(self) -> Iterator[Indices]:
        """The rows of each set of candidates that compete with one another."""
        left, right = self._ends()
        size = left.max() + right.max() + 2
        links = sparse.coo_array((np.ones(len(self)), (left, right + left.max() + 1)), shape=(size, size))
        return (rows for _, rows in groups(connected_components(links, directed=False)[1][left]))

    def by_assignment(self) -> Mask:
        """The candidates of the cheapest matching."""
        useful = np.flatnonzero(self.cost < 0)
        chosen = np.zeros(len(self), dtype=bool)
        if len(useful):
            (left, right), cost = self[useful]._ends(), self.cost[useful]
            # Each left end gets a partner of its own that stands for no match. The solver takes a zero for no edge.
            alone, lift = np.arange(left.max() + 1), 1 - cost.min()
            ends = np.concatenate([left, alone]), np.concatenate([right, right.max() + 1 + alone])
            weights = sparse.csr_matrix((np.concatenate([cost, np.zeros(len(alone))]) + lift, ends))
            chosen[useful] = min_weight_full_bipartite_matching(weights)[1][left] == right
        return chosen

    def _ends(self) -> tuple[Indices, Indices]:
        """Both ends, numbered from zero without holes."""
        return np.unique(self.left, return_inverse=True)[1], np.unique(self.right, return_inverse=True)[1]

"""Dead reckoning along a minimum spanning tree: the odometry chain, and other edges only where that does not reach."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from estimation.initialisation.pose_graph import PoseGraph
from factors.core.geometry import Array, Indices, Mask


def components(graph: PoseGraph) -> Indices:
    edges = graph.edges
    adjacency = sparse.coo_array((np.ones(len(edges)), (edges.first, edges.second)), shape=(graph.size, graph.size))
    return csgraph.connected_components(adjacency, directed=False)[1]


def roots_of(component: Indices, known: Mask) -> Mask:
    """The known nodes, and the first node of each component that has none."""
    roots, firsts = known.copy(), np.unique(component, return_index=True)[1]
    roots[firsts[np.bincount(component, known) == 0]] = True
    return roots


def dead_reckon(graph: PoseGraph, values: Array, roots: Mask) -> Array:
    """Every node's value, from those of the `roots`."""
    kind, top, edges = graph.manifold, graph.size, graph.edges[graph.edges.first != graph.edges.second]
    # The cheapest edge of each pair: a plain one before a robust one, then between neighbours, then the most precise.
    is_loop = np.abs(edges.second - edges.first) > 1
    cost = 2 + 2 * edges.robust + is_loop + 0.9 / (1 + np.sqrt(edges.rotation_weight))
    pair = np.minimum(edges.first, edges.second) * (top + 1) + np.maximum(edges.first, edges.second)
    order = np.argsort(cost, kind="stable")
    pairs, firsts = np.unique(pair[order], return_index=True)
    best, starts = order[firsts], np.flatnonzero(roots)
    # All roots hang from one further node, whose value is the identity.
    ends = np.append(pairs // (top + 1), starts), np.append(pairs % (top + 1), np.full(len(starts), top))
    narrow = tuple(end.astype(np.int32) for end in ends)  # as csgraph wants them before SciPy 1.17
    costs = sparse.csr_array((np.append(cost[best], np.ones(len(starts))), narrow), shape=(top + 1, top + 1))
    parent = csgraph.breadth_first_order(csgraph.minimum_spanning_tree(costs), top, directed=False)[1]
    parent[top], nodes = top, np.flatnonzero(~roots)
    above = parent[nodes].astype(np.int64)
    used = edges[best[np.searchsorted(pairs, np.minimum(nodes, above) * (top + 1) + np.maximum(nodes, above))]]
    step, backwards = np.concatenate([values, kind.origin(1)]), used.first == nodes
    step[nodes] = used.measured
    step[nodes[backwards]] = kind.inverse(used.measured[backwards])
    while (parent != top).any():  # pointer jumping: each pass doubles the reach of every step
        step, parent = kind.compose(step[parent], step), parent[parent]
    return step[:top]

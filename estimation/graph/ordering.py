"""The order in which variables are eliminated."""

from collections.abc import Mapping

import gtsam
import numpy as np

from estimation.graph.problem import Problem
from factors.core.geometry import Mask

LONG_CHAIN, PIECE = 1000, 400  # keyframes


def ordering_of(problem: Problem, graph: gtsam.NonlinearFactorGraph, active: Mapping[str, Mask]) -> gtsam.Ordering:
    if problem.chain and problem.blocks[problem.chain].count > LONG_CHAIN:
        return _in_pieces(problem, active)
    last = [key for name in problem.last if name in active for key in problem[name][active[name]].keys.tolist()]
    return gtsam.Ordering.ColamdConstrainedLastNonlinearFactorGraph(graph, last)


def _in_pieces(problem: Problem, active: Mapping[str, Mask]) -> gtsam.Ordering:
    """Each piece of a chain in time order, then the joints between the pieces, then the constants.

    Where constants touch every keyframe, GTSAM's COLAMD and its elimination tree both take time that grows with the
    square of an unbroken chain's length.
    """
    assert problem.chain is not None
    joints, keys, ranks, times = np.asarray(problem.blocks[problem.chain].times)[PIECE::PIECE], [], [], []
    for name, block in problem.blocks.items():
        t = np.zeros(block.count) if block.times is None else block.times
        rank = np.full(block.count, 2 if block.times is None else 0)
        if block.times is not None and block.count:
            rank[np.minimum(np.searchsorted(t, joints), block.count - 1)] = 1
        keys.append(problem[name].keys[active[name]])
        ranks.append(rank[active[name]])
        times.append(t[active[name]])
    ordering = gtsam.Ordering()
    for key in np.concatenate(keys)[np.lexsort([np.concatenate(times), np.concatenate(ranks)])].tolist():
        ordering.push_back(key)
    return ordering

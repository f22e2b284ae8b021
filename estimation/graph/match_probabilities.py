"""Marginal association probabilities, by exact elimination or by loopy belief propagation (Williams and Lau, 2014).

With ψ = exp(−cost) the odds of the pair (i, j), the messages from its two ends and its probability are

    μ_ij = 1 / (1 + ∑_{k≠j} ψ_ik ν_ik),     ν_ij = 1 / (1 + ∑_{k≠i} ψ_kj μ_kj),     p = ψ μ ν / (1 + ψ μ ν)
"""

import gtsam
import numpy as np

from estimation.graph.association import Association
from factors.core.geometry import Array, Indices

_MAX_EXACT_CANDIDATES = 12  # candidates in a component that is eliminated exactly
_LARGEST_COST = 25.0  # messages subtract odds from their sum, which must keep some digits
_NEGLIGIBLE = 1e-3
_MAX_SWEEPS, _TOLERANCE = 200, 1e-3


def by_elimination(association: Association) -> Array:
    marginals = gtsam.DiscreteMarginals(association.graph())
    return np.array([marginals.marginalProbabilities((row, 2))[1] for row in range(len(association))]).ravel()


def by_propagation(association: Association) -> Array:
    """Exact where the candidates form no cycle."""
    odds, from_left, from_right = _messages(association)
    belief = odds * from_left * from_right
    return belief / (1 + belief)


def marginals(association: Association) -> Array:
    """Propagation everywhere, then elimination of the small cycles, on which propagation is too sure of itself."""
    left, right = association.left, association.right
    odds, from_left, from_right = _messages(association)
    belief = odds * from_left * from_right
    probability = belief / (1 + belief)
    rival = np.maximum(_largest(left, odds), _largest(right, odds))
    kept = (probability > _NEGLIGIBLE) | (odds > 10 * _NEGLIGIBLE * np.maximum(rival, 1))
    if not kept.any():
        return probability
    # The candidates left out still claim their share of each end, through their messages.
    claimed = (1 + _total(left, ~kept * odds * from_right)) * (1 + _total(right, ~kept * odds * from_left))
    rows = np.flatnonzero(kept)
    core = Association(left[rows], right[rows], np.log(claimed / odds)[rows])
    for part in core.components():
        if 4 <= len(part) <= _MAX_EXACT_CANDIDATES and len(part) >= len(set(core.left[part])) + len(
            set(core.right[part])
        ):
            probability[rows[part]] = by_elimination(core[part])
    return probability


def _messages(association: Association) -> tuple[Array, Array, Array]:
    """Each candidate's odds, and the factor by which its rivals at either end lower them."""
    odds = np.exp(-np.clip(association.cost, -_LARGEST_COST, 10 * _LARGEST_COST))
    from_left = from_right = np.ones(len(odds))
    for _ in range(_MAX_SWEEPS):
        before, claim = from_right, odds * from_right
        from_left = 1 / (1 + np.maximum(_total(association.left, claim) - claim, 0))
        claim = odds * from_left
        from_right = 1 / (1 + np.maximum(_total(association.right, claim) - claim, 0))
        if np.abs(from_right / before - 1).max(initial=0) < _TOLERANCE:
            break
    return odds, from_left, from_right


def _total(ends: Indices, values: Array) -> Array:
    return np.bincount(ends, values)[ends]


def _largest(ends: Indices, values: Array) -> Array:
    largest = np.zeros(ends.max(initial=0) + 1)
    np.maximum.at(largest, ends, values)
    return largest[ends]

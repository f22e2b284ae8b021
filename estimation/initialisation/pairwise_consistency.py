"""Pairwise consistency of loop closures: which of them another one bears out, through short pieces of odometry.

Two loops a and b between nearby nodes close a cycle that drift has hardly touched. With T the odometry chain,

    E = Z_a⁻¹ ∘ (T_ia⁻¹ ∘ T_ib) ∘ Z_b ∘ (T_jb⁻¹ ∘ T_ja)

is near the identity if both are true. A false loop seldom finds such a partner.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from estimation.initialisation.pose_graph import Edges
from factors.core.geometry import Array, Mask
from factors.core.manifolds import Rigid

_PARTNERS = 6
_GATE = 4.0  # sigmas
_FEWEST_LOOPS = 30
_OVER_USUAL = 4.0  # times the lower tercile of the cycles' errors: their sigma, if a file states one far too large
_WIDEST_TURN, _WIDEST_SHIFT = 0.5, 0.1  # rad, and share of the map: a wider gate could bear out anything
_NO_ODOMETRY = 1e3  # the variance of a step that no sure edge measures


@dataclass(frozen=True)
class Corroboration:
    """The edges that are sure or `borne_out`; and the cycles' real `noise`, as a share of what their sigmas state."""

    borne_out: Mask
    noise: float = 1.0


def corroborated(kind: Rigid, edges: Edges, chain: Array) -> Corroboration:
    """`chain` has the nodes' values along the odometry."""
    borne_out = ~edges.doubtful
    if edges.doubtful.sum() < 2:
        return Corroboration(borne_out)
    turn, shift, turn_variance, shift_variance, reach = _cycles(kind, edges, chain)  # each (partners, loops)
    turn_sigma, turn_noise = _realistic(turn, np.sqrt(turn_variance))
    shift_sigma, shift_noise = _realistic(shift, np.sqrt(shift_variance + (turn_sigma * reach) ** 2))
    extent = np.linalg.norm(np.ptp(kind.position(chain), axis=0))
    telling = (_GATE * turn_sigma < _WIDEST_TURN) & (_GATE * shift_sigma < _WIDEST_SHIFT * extent)
    borne_out[edges.doubtful] = ((np.hypot(turn / turn_sigma, shift / shift_sigma) < _GATE) & telling).any(axis=0)
    return Corroboration(borne_out, max(turn_noise, shift_noise) if turn.shape[1] >= _FEWEST_LOOPS else 1.0)


def _realistic(errors: Array, sigmas: Array) -> tuple[Array, float]:
    """The sigmas, less what the errors with the nearest partners show to be far too much; and those errors' size."""
    usual = float(np.quantile(errors[0] / sigmas[0], 1 / 3))
    return sigmas * np.clip(_OVER_USUAL * usual, 1e-3, 1), usual


def _cycles(kind: Rigid, edges: Edges, chain: Array) -> Array:
    """For each loop and its nearest partners: the cycle's turn and shift, their variances, and its radius."""
    steps = edges[~edges.doubtful & (np.abs(edges.second - edges.first) == 1)]
    variances = np.full((len(chain), 2), _NO_ODOMETRY)  # of the turn and the shift, into each node
    variances[np.maximum(steps.first, steps.second)] = 1 / np.column_stack([steps.turn_weight, steps.shift_weight])
    along, loops = np.cumsum(variances, axis=0), edges[edges.doubtful]
    forwards = (loops.first < loops.second).reshape(-1, *[1] * (loops.measured.ndim - 1))
    measured = np.where(forwards, loops.measured, kind.inverse(loops.measured))
    i, j = np.minimum(loops.first, loops.second), np.maximum(loops.first, loops.second)
    own, nodes, cycles = 1 / np.column_stack([loops.turn_weight, loops.shift_weight]), np.column_stack([i, j]), []
    nearest = KDTree(nodes).query(nodes, min(_PARTNERS + 1, len(loops)), p=1)[1].T
    for b in np.where(nearest[1:] == np.arange(len(loops)), nearest[0], nearest[1:]):  # never the loop itself
        near, far = kind.between(chain[i], chain[i[b]]), kind.between(chain[j], chain[j[b]])
        error = kind.between(kind.compose(measured, far), kind.compose(near, measured[b]))
        turn, shift = (own + own[b] + np.abs(along[i] - along[i[b]]) + np.abs(along[j] - along[j[b]])).T
        reach = np.sum([np.linalg.norm(kind.position(part), axis=1) for part in (near, far, measured)], axis=0) / 2
        sizes = (
            np.linalg.norm(part, axis=1) for part in (kind.attitudes.log(kind.attitude(error)), kind.position(error))
        )
        cycles.append([*sizes, turn, shift, reach])
    return np.moveaxis(np.array(cycles), 1, 0)

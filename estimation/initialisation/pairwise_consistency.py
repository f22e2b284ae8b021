"""Pairwise consistency of loop closures: which of them another one confirms, through short pieces of odometry.

Two loops a and b between nearby nodes close a cycle that drift has hardly touched. With T the odometry chain,

    E = Z_a⁻¹ ∘ (T_ia⁻¹ ∘ T_ib) ∘ Z_b ∘ (T_jb⁻¹ ∘ T_ja)

is near the identity if both are true. A false loop seldom finds such a partner.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from estimation.initialisation.pose_graph import PoseEdges
from factors.core.geometry import Array, Mask
from factors.core.manifolds import Rigid

_PARTNERS = 6  # nearest loops that each is compared with
_GATE = 4.0  # sigmas
_MIN_LOOPS_FOR_NOISE = 30
_SIGMA_PER_TERCILE = 4.0  # times the lower tercile of the cycles' errors: their sigma, if a file's is far too large
_MAX_ROTATION_GATE, _MAX_TRANSLATION_GATE = 0.5, 0.1  # rad, and share of the map: a wider gate would confirm anything
_UNMEASURED_VARIANCE = 1e3  # the variance of a step that only a robust edge, or none, measures


@dataclass(frozen=True)
class LoopConsistency:
    """The edges that are plain or confirmed; and the cycles' real `noise`, as a share of what their sigmas state."""

    consistent: Mask
    noise: float = 1.0


def check_loops(kind: Rigid, edges: PoseEdges, chain: Array) -> LoopConsistency:
    """`chain` has the nodes' values along the odometry."""
    consistent = ~edges.robust
    if edges.robust.sum() < 2:
        return LoopConsistency(consistent)
    angle, offset, angle_variance, offset_variance, radius = _cycles(kind, edges, chain)  # each (partners, loops)
    angle_sigma, angle_noise = _deflate_sigmas(angle, np.sqrt(angle_variance))
    offset_sigma, offset_noise = _deflate_sigmas(offset, np.sqrt(offset_variance + (angle_sigma * radius) ** 2))
    extent = np.linalg.norm(np.ptp(kind.position(chain), axis=0))
    informative = (_GATE * angle_sigma < _MAX_ROTATION_GATE) & (_GATE * offset_sigma < _MAX_TRANSLATION_GATE * extent)
    in_gate = np.hypot(angle / angle_sigma, offset / offset_sigma) < _GATE
    consistent[edges.robust] = (in_gate & informative).any(axis=0)
    noise = max(angle_noise, offset_noise) if angle.shape[1] >= _MIN_LOOPS_FOR_NOISE else 1.0
    return LoopConsistency(consistent, noise)


def _deflate_sigmas(errors: Array, sigmas: Array) -> tuple[Array, float]:
    """The sigmas, lowered if the errors with the nearest partners are far smaller; and those errors' size in sigmas."""
    tercile = float(np.quantile(errors[0] / sigmas[0], 1 / 3))
    return sigmas * np.clip(_SIGMA_PER_TERCILE * tercile, 1e-3, 1), tercile


def _cycles(kind: Rigid, edges: PoseEdges, chain: Array) -> Array:
    """For each loop and its nearest partners: the angle and the offset of E, their variances, and its radius."""
    steps = edges[~edges.robust & (np.abs(edges.second - edges.first) == 1)]
    variances = np.full((len(chain), 2), _UNMEASURED_VARIANCE)  # of rotation and translation, into each node
    variances[np.maximum(steps.first, steps.second)] = 1 / np.column_stack(
        [steps.rotation_weight, steps.translation_weight]
    )
    drift, loops = np.cumsum(variances, axis=0), edges[edges.robust]
    forwards = (loops.first < loops.second).reshape(-1, *[1] * (loops.measured.ndim - 1))
    measured = np.where(forwards, loops.measured, kind.inverse(loops.measured))
    i, j = np.minimum(loops.first, loops.second), np.maximum(loops.first, loops.second)
    own = 1 / np.column_stack([loops.rotation_weight, loops.translation_weight])
    nodes, cycles = np.column_stack([i, j]), []
    nearest = KDTree(nodes).query(nodes, min(_PARTNERS + 1, len(loops)), p=1)[1].T
    for b in np.where(nearest[1:] == np.arange(len(loops)), nearest[0], nearest[1:]):  # never the loop itself
        near, far = kind.between(chain[i], chain[i[b]]), kind.between(chain[j], chain[j[b]])
        error = kind.between(kind.compose(measured, far), kind.compose(near, measured[b]))
        variance = own + own[b] + np.abs(drift[i] - drift[i[b]]) + np.abs(drift[j] - drift[j[b]])  # (loops, 2)
        radius = np.sum([np.linalg.norm(kind.position(part), axis=1) for part in (near, far, measured)], axis=0) / 2
        angle = np.linalg.norm(kind.attitudes.log(kind.attitude(error)), axis=1)
        cycles.append([angle, np.linalg.norm(kind.position(error), axis=1), *variance.T, radius])
    return np.moveaxis(np.array(cycles), 1, 0)

"""Chordal relaxation of a pose graph, as in GTSAM's `InitializePose3`, in the plane or in space.

The rotations are relaxed to any matrices, which makes their problem linear, and the result is projected back:

    minimise ∑ κ ‖R_j − R_i Z_ij‖²,   then   minimise ∑ τ ‖p_j − p_i − R_i z_ij‖²

A planar rotation is a complex number.
"""

import numpy as np
from scipy import sparse

from estimation.graph.normal_equations import factorise
from estimation.initialisation.pose_graph import PoseEdges
from factors.core.geometry import Array, Mask, rotate
from factors.core.manifolds import ROTATION, ROTATION2, Manifold, Rigid


def chordal(kind: Manifold, edges: PoseEdges, values: Array, fixed: Mask) -> Array:
    """New values for all nodes but the `fixed` ones, of which each connected component needs one."""
    if fixed.all():
        return values
    if kind in (ROTATION, ROTATION2):
        return _rotations(kind, edges, edges.measured, values, fixed)
    if not isinstance(kind, Rigid):
        return _positions(edges, edges.measured, values, fixed)
    attitude = _rotations(kind.attitudes, edges, kind.attitude(edges.measured), kind.attitude(values), fixed)
    rotation = kind.rotation(kind.joined(attitude, kind.position(values)))
    translations = rotate(rotation[edges.first], kind.position(edges.measured))
    return kind.joined(attitude, _positions(edges, translations, kind.position(values), fixed))


def _rotations(kind: Manifold, edges: PoseEdges, measured: Array, values: Array, fixed: Mask) -> Array:
    if kind == ROTATION2:
        turns, given = np.exp(1j * measured)[:, :, None], np.exp(1j * values)[:, :, None]
        return np.angle(_least_squares(edges, edges.rotation_weight, turns, 0 * turns, given, fixed)[:, 0])
    relaxed = _least_squares(edges, edges.rotation_weight, measured.mT, 0 * measured, values.mT, fixed).mT
    left, _, right = np.linalg.svd(relaxed)  # projects each (3, 3) onto the nearest rotation
    left[:, :, 2] *= np.linalg.det(left @ right)[:, None]
    return left @ right


def _positions(edges: PoseEdges, translations: Array, values: Array, fixed: Mask) -> Array:
    ones = np.ones((len(edges), 1, 1))
    return _least_squares(edges, edges.translation_weight, ones, translations[:, None], values[:, None], fixed)[:, 0]


def _least_squares(edges: PoseEdges, weight: Array, maps: Array, offsets: Array, values: Array, fixed: Mask) -> Array:
    """Minimise ∑ weight ‖X_second − map · X_first − offset‖², for a matrix X of (size, columns) at each node."""
    count, size, gain = len(edges), maps.shape[1], np.sqrt(weight / weight.max())[:, None, None]
    blocks = np.stack([-gain * maps, gain * np.eye(size)], axis=1).reshape(-1, size, size)
    ends = np.column_stack([edges.first, edges.second]).ravel()
    shape = (count * size, len(values) * size)
    design = sparse.bsr_array((blocks, ends, 2 * np.arange(count + 1)), shape=shape).tocsc()
    design.eliminate_zeros()
    free, flat = ~np.repeat(fixed, size), values.reshape(shape[1], -1).copy()
    target = (gain * offsets).reshape(shape[0], -1) - design[:, ~free] @ flat[~free]
    adjoint = design[:, free].conj().T
    flat[free] = factorise(adjoint @ design[:, free]).solve(adjoint @ target)
    return flat.reshape(values.shape)

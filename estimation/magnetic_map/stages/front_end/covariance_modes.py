"""A solved drive's uncertainty as a few modes: the leading directions of its path's covariance, by Nyström's method.

With W a set of smooth weightings of the positions, Σ ≈ Σ W (Wᵀ Σ W)⁻¹ Wᵀ Σ, and Σ W takes one pass over the Bayes tree.
"""

import numpy as np

from estimation.graph import Solution
from factors.core.geometry import Array, Mask, rotation_of
from factors.magnetic_map import site

_BASIS_SIZE = 40  # per axis: the smooth weightings of the path from which its modes are taken


def leading_modes(solution: Solution, chosen: Mask) -> Array:
    """Shape (keyframes, 6, MODES): turns then shifts in world axes, ranked by their effect on the chosen keyframes."""
    rotation, count = rotation_of(solution["pose"]), int(chosen.sum())
    waves = np.zeros((len(rotation), min(_BASIS_SIZE, max(count // 2, 1))))
    waves[chosen] = np.cos(np.pi * np.outer((np.arange(count) + 0.5) / count, np.arange(waves.shape[1])))
    weights = np.zeros((len(rotation), 6, 3 * waves.shape[1]))
    weights[:, 3:] = (rotation.mT[..., None] * waves[:, None, None]).reshape(len(rotation), 3, -1)
    cross = solution.covariance_with("pose", weights)["pose"]  # (keyframes, 6, sums)
    sums = weights.shape[2]
    variances, axes = np.linalg.eigh(weights[:, 3:].reshape(-1, sums).T @ cross[:, 3:].reshape(-1, sums))
    significant = variances > 1e-13 * variances[-1]
    whitening = axes[:, significant] / np.sqrt(variances[significant])
    shifts = cross[chosen, 3:].reshape(-1, sums) @ whitening  # (chosen · 3, significant sums)
    directions = np.linalg.eigh(shifts.T @ shifts)[1][:, ::-1]  # by falling variance
    leading = whitening @ directions[:, : site.MODES]  # (sums, modes)
    modes = rotation[:, None] @ (cross.reshape(-1, sums) @ leading).reshape(len(rotation), 2, 3, -1)
    modes = modes.reshape(len(rotation), 6, -1).astype(np.float32)
    return np.pad(modes, [(0, 0), (0, 0), (0, site.MODES - modes.shape[2])])


def shape_sigma(position: Array, modes: Array) -> float:
    """The largest horizontal sigma of these keyframes that no turn and shift of the whole could take away."""
    place, shifts = position[:, :2] @ [1, 1j], modes[:, 3] + 1j * modes[:, 4]
    shifts, turn = shifts - shifts.mean(axis=0), 1j * (place - place.mean())
    shifts = shifts - np.outer(turn, (turn.conj() @ shifts).real) / max(np.vdot(turn, turn).real, 1e-9)
    return float(np.linalg.norm(shifts, axis=1).max())

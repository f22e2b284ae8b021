"""Factorises a linear graph with GTSAM, and reads covariances from the result."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache

import gtsam
import numpy as np
from scipy.linalg.lapack import dtrtri

from factors.core.geometry import Array, Mask

_UNDETERMINED = 1e9  # no estimate's sigma, and no step, is this large


class IndeterminateError(Exception):
    """The factors leave the variable with this key free."""

    def __init__(self, key: int) -> None:
        self.key = key


@dataclass
class Eliminator:
    """Uses Cholesky's method until GTSAM first refuses it, and the slower QR from then on.

    GTSAM refuses once a variable is 4096 times less certain overall than it is given its neighbours. A long outage or
    a slowly walking bias does that to a perfectly sound graph.
    """

    ordering: gtsam.Ordering
    by_qr: bool = False

    def eliminate(self, linear: gtsam.GaussianFactorGraph) -> gtsam.GaussianBayesTree:
        try:
            return linear.eliminateMultifrontal(self.ordering, *([gtsam.EliminateQR] if self.by_qr else []))
        except RuntimeError as error:
            if self.by_qr:
                raise indeterminate(error) from None
        self.by_qr = True
        return self.eliminate(linear)

    def solve(self, linear: gtsam.GaussianFactorGraph) -> tuple[gtsam.GaussianBayesTree, gtsam.VectorValues] | None:
        """The factorisation and the least-squares solution; None if it is not unique."""
        try:
            delta = (tree := self.eliminate(linear)).optimize()
        except IndeterminateError:
            return None
        except RuntimeError as error:
            indeterminate(error)
            return None
        return (tree, delta) if delta.norm() < _UNDETERMINED else None


def indeterminate(error: RuntimeError) -> IndeterminateError:
    """GTSAM's complaint as ours. Any other error is raised again."""
    if key := re.search(r"near variable\s+(\d+)", str(error)):
        return IndeterminateError(int(key[1]))
    raise error


def log_determinant(tree: gtsam.GaussianBayesTree, *, held: bool) -> float:
    """Of the square root of the information. GTSAM's own is NaN after QR, whose diagonal has either sign."""
    if not held and math.isfinite(total := tree.logDeterminant()):
        return float(total)
    total = 0.0
    for clique, _ in _downwards(tree):
        conditional = clique.conditional()
        total += np.log(np.abs(conditional.R().diagonal())).sum()
        if (noise := conditional.get_model()) is not None:  # beside a held variable, rows are left unwhitened
            total -= np.log(noise.sigmas()[noise.sigmas() > 0]).sum()
    return float(total)


def marginal_covariances(tree: gtsam.GaussianBayesTree, dimensions: Mapping[int, int]) -> dict[int, Array]:
    """Every variable's covariance, in one pass from the root down. For a clique's conditional R x + S s = d:

        Σ_xs = G Σ_ss,     Σ_xx = R⁻¹ R⁻ᵀ + G Σ_ss Gᵀ,     G = −R⁻¹ S

    `gtsam.Marginals` factorises again by Cholesky's method, so it refuses the graphs that need QR.
    """
    own: dict[int, Array] = {}
    joints: list[tuple[dict[int, range], Array]] = []  # of the cliques from the root to the present one
    for clique, depth in _downwards(tree):
        conditional = clique.conditional()
        upper, noise = conditional.R(), conditional.get_model()
        rows, stop = {}, 0
        for key in conditional.keys():  # noqa: SIM118
            rows[key] = range(stop, stop := stop + dimensions[key])
        inverse, singular = dtrtri(np.triu(upper))
        scaled = inverse if noise is None else inverse * noise.sigmas()
        size, joint = len(upper), np.empty((stop, stop))
        joint[:size, :size] = scaled @ scaled.T
        del joints[depth:]
        if stop > size:
            rows_above, above = joints[-1]
            chosen = [row for key, span in rows.items() if span.start >= size for row in rows_above[key]]
            joint[size:, size:] = above.take(chosen, 0).take(chosen, 1)
            gain = -inverse @ conditional.S()
            joint[:size, size:] = gain @ joint[size:, size:]
            joint[size:, :size] = joint[:size, size:].T
            carried = joint[:size, size:] @ gain.T
            joint[:size, :size] += (carried + carried.T) / 2  # any asymmetry would grow from clique to clique
        if singular or not joint.trace() < _UNDETERMINED**2:
            weakest = np.abs(upper.diagonal()).argmin()
            raise IndeterminateError(next(key for key, span in rows.items() if weakest in span))
        joints.append((rows, joint))
        for key, span in rows.items():
            if span.start < size:
                own[key] = joint[span.start : span.stop, span.start : span.stop].copy()
    return own


def covariance_times(tree: gtsam.GaussianBayesTree, spans: Mapping[int, range], matrix: Array) -> Array:
    """The whole covariance times a matrix, whose rows for each key are given by `spans`."""
    cliques, rows_of = [], {key: np.arange(span.start, span.stop) for key, span in spans.items()}
    for clique, _ in _downwards(tree):
        conditional = clique.conditional()
        upper, noise = conditional.R(), conditional.get_model()
        inverse = dtrtri(upper)[0] * _upper_triangle(len(upper))
        rows = np.concatenate([rows_of[key] for key in conditional.keys()])  # noqa: SIM118
        scaled = inverse if noise is None else inverse * noise.sigmas()
        cliques.append((rows[: len(upper)], rows[len(upper) :], scaled, inverse.dot(conditional.S())))
    product, conditioned = matrix.copy(), []
    for frontal, given, scaled, gain in reversed(cliques):
        own = product.take(frontal, axis=0)
        product[given] = product.take(given, axis=0) - gain.T.dot(own)
        conditioned.append(scaled.dot(scaled.T.dot(own)))
    for frontal, given, _, gain in cliques:
        product[frontal] = conditioned.pop() - gain.dot(product.take(given, axis=0))
    return product


@lru_cache(maxsize=16)
def _upper_triangle(size: int) -> Mask:
    return np.tri(size, dtype=bool).T


def _downwards(tree: gtsam.GaussianBayesTree) -> Iterator[tuple[gtsam.GaussianBayesTreeClique, int]]:
    """Cliques depth first, with their depths. A chain's tree is too deep for recursion."""
    waiting = [(root, 0) for root in tree.roots()]
    while waiting:
        clique, depth = waiting.pop()
        yield clique, depth
        waiting += [(clique[child], depth + 1) for child in range(clique.nrChildren())]

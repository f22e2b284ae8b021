"""The groups' covariance under a map that is small enough to invert, by the Woodbury identity:

(A − B H⁻¹ Bᵀ)⁻¹ = A⁻¹ + A⁻¹ B (H − Bᵀ A⁻¹ B)⁻¹ Bᵀ A⁻¹
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.linalg import cholesky, solve_triangular
from scipy.linalg.blas import dtrsv
from scipy.linalg.lapack import dtrtri

from factors.core.geometry import Array, Mask, rotate, unrotate

_ROWS_AT_ONCE = 200_000  # of a Jacobian, which bounds the memory that its transpose takes


def gram(jacobian: sparse.csr_array) -> sparse.csr_array:
    """JᵀJ."""
    if jacobian.shape[0] <= _ROWS_AT_ONCE:
        return jacobian.T.tocsr() @ jacobian
    return sum(gram(jacobian[first : first + _ROWS_AT_ONCE]) for first in range(0, jacobian.shape[0], _ROWS_AT_ONCE))


class CoarseModel:
    def __init__(
        self,
        information: Array,
        own: Sequence[Array],
        shared: Sequence[sparse.csr_array],
        others: sparse.csr_array,
        prior: Array,
        free: Mask,
    ) -> None:
        """Per group: its `information` A, and the Jacobians of its coupling factors by its `own` variables and by the
        `shared`. `others` is that of the factors on no group, and `prior` a diagonal to add to H."""
        every = gram(sparse.vstack([*shared, others], format="csr"))
        used = np.flatnonzero(every.diagonal())
        reduced = every[used][:, used].toarray()
        reduced[np.diag_indices(len(used))] += prior[used] + 1e-9 * reduced.diagonal()
        self._root = np.empty_like(information)  # A⁻¹ = rootᵀ root
        self._couplings = []  # per group: the shared variables that it touches, and Bᵀ rootᵀ for those
        for group, (by_own, by_shared) in enumerate(zip(own, shared, strict=True)):
            self._root[group] = root = dtrtri(np.linalg.cholesky(information[group]), lower=True)[0] * free[group]
            touched = np.intersect1d(by_shared.indices, used)
            coupling, rows = (by_shared[:, touched].T @ by_own.astype(float)) @ root.T, np.searchsorted(used, touched)
            np.subtract.at(reduced.ravel(), (len(used) * rows[:, None] + rows).ravel(), (coupling @ coupling.T).ravel())
            self._couplings.append((rows, coupling.astype(np.float32)))
        self._lower = cholesky(reduced.T, lower=True, overwrite_a=True, check_finite=False)

    def solve(self, target: Array) -> Array:
        """The covariance times a vector, which has a row per group."""
        whitened, shared = rotate(self._root, target), np.zeros(len(self._lower))
        for (rows, coupling), own in zip(self._couplings, whitened.astype(np.float32), strict=True):
            shared[rows] += coupling @ own
        if len(shared):  # `cho_solve` takes three times as long for a single vector
            shared = dtrsv(self._lower, dtrsv(self._lower, shared, lower=True), lower=True, trans=True)
        return unrotate(self._root, whitened + self._to_groups(shared))

    def _to_groups(self, shared: Array) -> Array:
        shared = shared.astype(np.float32)
        return np.array([coupling.T @ shared[rows] for rows, coupling in self._couplings])

    def draws(self, count: int) -> Array:
        """Draws of the groups' errors: (groups, width, count)."""
        rng, shape = np.random.default_rng(0), (*self._root.shape[:2], count)
        shared = solve_triangular(self._lower, rng.standard_normal((len(self._lower), count)), lower=True, trans="T")
        draws, shared = rng.standard_normal(shape), shared.astype(np.float32)
        for draw, root, (rows, coupling) in zip(draws, self._root, self._couplings, strict=True):
            draw[:] = root.T @ (draw + coupling.T @ shared[rows])
        return draws

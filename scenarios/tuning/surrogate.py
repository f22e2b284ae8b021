"""Chooses the next trials: a Gaussian process on the scores so far, and its expected improvement

    EI = (μ − best) Φ(z) + σ φ(z),     z = (μ − best) / σ

Points are in the unit cube and higher scores are better. Nothing is kept between calls, so a resumed search goes on
exactly as an unbroken one would.
"""

import warnings
from collections.abc import Callable

import numpy as np
from scipy.stats import norm, qmc
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel

from factors.core.geometry import Array

_CANDIDATES = 2000
_ZOOMS = (0.2, 0.05, 0.0125)  # spreads of the candidates around the most promising points


def opening(dimensions: int, seed: int) -> Array:
    """The points that are tried before there is anything to model: a Latin hypercube."""
    return qmc.LatinHypercube(dimensions, seed=seed).random(max(2 * dimensions, 5))


def expected_improvement(mean: Array, sigma: Array, best: float) -> Array:
    """The roadside paper's equations 17 and 18."""
    z = (mean - best) / np.maximum(sigma, 1e-12)
    return (mean - best) * norm.cdf(z) + sigma * norm.pdf(z)


def propose(
    points: Array, scores: Array, count: int, rng: np.random.Generator, snap: Callable[[Array], Array]
) -> list[tuple[Array, float]]:
    """Up to `count` untried points, each with its predicted score. A score of NaN is a failure, taken as the worst.

    `snap` moves a point to where its values really lie. Within a batch, earlier points are taken to score as predicted.
    """
    known = scores[np.isfinite(scores)]
    scores = np.where(np.isfinite(scores), scores, known.min() if len(known) else 0.0)
    centre, scale = scores.mean(), scores.std() or 1.0
    scores = (scores - centre) / scale
    kernel = ConstantKernel(1, (1e-2, 1e2)) * RBF(np.full(points.shape[1], 0.5), (0.03, 10))
    process = GaussianProcessRegressor(kernel + WhiteKernel(1e-2, (1e-6, 0.5)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # a parameter without effect ends at its bound
        kernel = process.fit(points, scores).kernel_
    proposals = []
    for _ in range(count):
        process = GaussianProcessRegressor(kernel.k1, alpha=kernel.k2.noise_level, optimizer=None).fit(points, scores)
        untried = (snap(point) for point in _ranked_candidates(process, points, scores, rng))
        point = next((one for one in untried if np.abs(points - one).max(axis=1).min() > 1e-9), None)
        if point is None:
            break
        mean = float(process.predict(point[None])[0])
        proposals.append((point, centre + scale * mean))
        points, scores = np.vstack([points, point]), np.append(scores, mean)
    return proposals


def _ranked_candidates(
    process: GaussianProcessRegressor, points: Array, scores: Array, rng: np.random.Generator
) -> Array:
    """Candidates from all over the cube and ever closer to the promising ones, best first."""

    def acquisition(candidates: Array) -> Array:
        mean, sigma = process.predict(candidates, return_std=True)
        return expected_improvement(mean, sigma, scores.max())

    candidates = rng.random((_CANDIDATES, points.shape[1]))
    gains = acquisition(candidates)
    for spread in _ZOOMS:
        centres = np.vstack([candidates[np.argsort(-gains)[:5]], points[np.argsort(-scores)[:3]]])
        near = np.clip(rng.normal(rng.choice(centres, _CANDIDATES // 2), spread), 0, 1)
        candidates, gains = np.vstack([candidates, near]), np.append(gains, acquisition(near))
    return candidates[np.argsort(-gains, kind="stable")]

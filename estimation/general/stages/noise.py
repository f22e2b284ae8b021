"""Learns a family's noise from its residuals: its sigmas, or a Gaussian mixture.

**Variance components.** A solve shrinks the residuals, and most where it has little redundancy, as in odometry. With J
the whitened Jacobian, unit noise z would leave the residuals e = (I − J (JᵀJ)⁻¹ Jᵀ) z. Each sigma is multiplied by the
size of the real residuals over that of e, for a few seeded z, until that ratio is one.

**Mixtures**, by expectation-maximisation. Given each residual's responsibilities γ, its factor is a Gaussian with

    1 / σ² = ∑ γ_k / σ_k²,     μ = σ² ∑ γ_k μ_k / σ_k²

The first component's mean stays at zero. Otherwise the mixture could trade its means against any offset of the graph.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse, special

from estimation import progress
from estimation.graph import Solution, SolverSettings, solve
from estimation.graph.batch import Batch
from estimation.graph.sparse_jacobian import least_squares, sparse_jacobians
from factors.core.declaration import Data, Family, Linearized
from factors.core.geometry import Array

_PROBES = 8
_ROUNDS, _SETTLED = 60, 0.01  # change of a sigma's logarithm
_LARGEST_CHANGE, _LARGEST_SCALE = 10.0, 1e4
_FEWEST_FREEDOMS = 3.0
_EM_STEPS = 15
_NARROWEST = 0.05  # of the residuals' spread: a component's least sigma
_CREEPING = 0.2  # nats that a round may still gain
_ONE_STEP = SolverSettings(max_iterations=1)


@dataclass(frozen=True)
class Mixture:
    """In units of the sigmas that the family was given. `means` and `sigmas` are (components, rows of the residual)."""

    shares: Array
    means: Array
    sigmas: Array

    @classmethod
    def around(cls, residuals: Array, count: int) -> "Mixture":
        """Components that widen in turn, and lean towards the residuals' longer tail."""
        spread = np.maximum(1.48 * np.median(np.abs(residuals), axis=0), 1e-6)
        lean, widths = np.sign(np.mean(np.clip(residuals / spread, -5, 5) ** 3, axis=0)), np.arange(count)[:, None]
        return cls(np.full(count, 1 / count), widths * lean * spread, 0.5 * 3.0**widths * spread)

    def responsibilities(self, residuals: Array) -> Array:
        """(factors, components)"""
        distances = np.sum(((residuals[:, None] - self.means) / self.sigmas) ** 2, axis=2)
        return special.softmax(np.log(self.shares) - np.log(self.sigmas).sum(axis=1) - distances / 2, axis=1)

    def refitted(self, residuals: Array) -> "Mixture":
        weights = self.responsibilities(residuals)
        counts = weights.sum(axis=0)[:, None] + 1e-9
        means = weights.T @ residuals / counts * (np.arange(len(counts)) > 0)[:, None]
        variances = np.einsum("nk,nkr->kr", weights, (residuals[:, None] - means) ** 2) / counts
        floor = _NARROWEST * np.median(np.abs(residuals), axis=0) + 1e-9
        return Mixture(counts[:, 0] / counts.sum(), means, np.maximum(np.sqrt(variances), floor))

    def gaussians(self, residuals: Array) -> tuple[Array, Array]:
        """Each factor's mean and sigma."""
        weights = self.responsibilities(residuals)
        precision = weights @ self.sigmas**-2.0
        return weights @ (self.means / self.sigmas**2) / precision, precision**-0.5


def learn(first: Solution, settings: SolverSettings) -> tuple[Solution, dict[str, Mixture]]:
    """Alternate between the noise and the variables. A family with `sigma: auto` comes back as a mixture of one."""
    problem = first.problem
    models = {batch: batch.stated.noise for batch in problem.batches if batch.stated and batch.stated.noise.learned}
    solution, found = first, dict[Batch, Mixture]()
    for _ in range(_ROUNDS):
        before = dict(found)
        simulated = _simulated_residuals(solution) if any(not one.mixture for one in models.values()) else []
        for batch, model in models.items():
            residuals = batch.residuals(solution.state, None)
            if model.mixture:
                found[batch] = found.get(batch) or Mixture.around(residuals, model.mixture)
                for _ in range(_EM_STEPS):
                    found[batch] = found[batch].refitted(residuals)
            else:
                found[batch] = _rescaled(batch, residuals, simulated[problem.batches.index(batch)], found.get(batch))
        changes = [np.abs(np.log(found[one].sigmas / before[one].sigmas)).max() if before else 1.0 for one in found]
        again = solution.restarted()
        again.batches = [_with_noise(one, found[one], solution) if one in found else one for one in problem.batches]
        # A mixture's variables may still creep when its own numbers hardly change.
        if max(changes) < _SETTLED and solution.initial_cost - solution.cost < _CREEPING:
            break
        solution = solve(again, _ONE_STEP)
    else:
        names = [batch.term.name for batch, change in zip(found, changes, strict=True) if change > 3 * _SETTLED]
        for name in names:
            progress.warn(f"the noise of '{name}' had not settled after {_ROUNDS} rounds; the data say little about it")
    return solve(again, settings), {batch.term.name: mixture for batch, mixture in found.items()}


def _rescaled(batch: Batch, residuals: Array, simulated: Array, before: Mixture | None) -> Mixture:
    """`simulated` is (factors, rows, probes). Under a robust loss, medians take the place of root mean squares."""
    sigmas = np.ones((1, residuals.shape[1])) if before is None else before.sigmas
    real, freedoms = np.abs(residuals / sigmas), np.sum(simulated**2, axis=(0, 2)) / _PROBES
    if batch.term.settings.loss.kind == "none":
        ratio = np.sqrt(np.sum(real**2, axis=0) / np.maximum(freedoms, 1e-12))
    else:
        ratio = np.median(real, axis=0) / np.maximum(np.median(np.abs(simulated), axis=(0, 2)), 1e-12)
    if (blind := freedoms < _FEWEST_FREEDOMS).all() and before is None:
        cause = "no other factor checks it, so its residuals say nothing of its noise"
        progress.warn(f"`sigma: auto` has no effect on '{batch.term.name}': {cause}; give its sigma")
    ratio = np.where(blind & ((ratio < 1) | (freedoms < 1e-3)), 1, np.clip(ratio, 1 / _LARGEST_CHANGE, _LARGEST_CHANGE))
    return Mixture(np.ones(1), 0 * sigmas, np.clip(sigmas * ratio, 1 / _LARGEST_SCALE, _LARGEST_SCALE))


def _simulated_residuals(solution: Solution) -> list[Array]:
    """For each batch, what unit noise would leave of its residuals: (factors, rows, probes)."""
    parts = sparse_jacobians(solution._point)
    jacobian = sparse.vstack(parts, format="csr")
    noise = np.random.default_rng(0).standard_normal((jacobian.shape[0], _PROBES))
    left = np.split(noise - jacobian @ least_squares(jacobian, noise), np.cumsum([one.shape[0] for one in parts]))
    return [rows.reshape(len(batch), -1, _PROBES) for batch, rows in zip(solution.problem.batches, left, strict=False)]


def _with_noise(batch: Batch, mixture: Mixture, solution: Solution) -> Batch:
    family, gain = batch.term.family, np.sqrt(batch.term.settings.weight)
    mean, sigma = mixture.gaussians(batch.residuals(solution.state, None))
    data = {**family.data, "_mean": Data(mean.shape[1]), "_sigma": Data(mean.shape[1])}
    term = replace(batch.term, family=replace(family, function=_Standardised(family), data=data, twin=None))
    stated = batch.stated and replace(batch.stated, anneals=False)
    return Batch(term, batch.variables, {**batch.data, "_mean": mean / gain, "_sigma": sigma}, batch.times, stated)


@dataclass(frozen=True)
class _Standardised:
    """A family's function, less a mean and over a sigma for each row."""

    inner: Family

    def __call__(self, _mean: Array, _sigma: Array, **given: Any) -> Linearized:
        values: Mapping[str, Array] = {name: given.pop(name) for name in self.inner.variables}
        residual, jacobians = self.inner.linearize(values, given)
        return (residual - _mean) / _sigma, [jacobian / _sigma[:, :, None] for jacobian in jacobians]

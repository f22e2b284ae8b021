"""Learns a family's noise from its residuals: its sigmas, or a Gaussian mixture.

**Variance component estimation.** A solve shrinks the residuals, and most at low redundancy, as in odometry.
With J the whitened Jacobian, unit noise z would leave the residuals e = (I − J (JᵀJ)⁻¹ Jᵀ) z. Each sigma is multiplied
by the size of the real residuals over that of e, for a few seeded z, until that ratio is one.

**Mixtures**, by expectation-maximisation (EM). Given each residual's responsibilities γ, its factor is a Gaussian with

    1 / σ² = ∑ γ_k / σ_k²,     μ = σ² ∑ γ_k μ_k / σ_k²

The first component's mean stays at zero. Otherwise the mixture could trade its means against any offset of the graph.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse, special

from estimation import progress
from estimation.general.records import GaussianMixture
from estimation.graph import Problem, Solution, SolverSettings, solve
from estimation.graph.batch import Batch
from estimation.graph.sparse_jacobian import least_squares, sparse_jacobians
from estimation.graph.stated import NoiseModel
from factors.core.declaration import Data, Family, Linearized
from factors.core.geometry import Array

_PROBES = 8  # draws of z
_MAX_ROUNDS, _LOG_SIGMA_TOLERANCE = 60, 0.01
_COST_TOLERANCE = 0.2  # nats that the last round may still gain
_MAX_SIGMA_STEP, _MAX_SIGMA_SCALE = 10.0, 1e4  # factors by which a sigma may change: in one round, and in all
_MIN_REDUNDANCY = 3.0  # degrees of freedom: with fewer, an axis's sigma is never lowered
_EM_STEPS = 15
_MIN_COMPONENT_SIGMA = 0.05  # of the residuals' median size
_ONE_STEP = SolverSettings(max_iterations=1)


def learned_models(problem: Problem) -> dict[Batch, NoiseModel]:
    return {batch: batch.stated.noise for batch in problem.batches if batch.stated and batch.stated.noise.learned}


def _initial_mixture(residuals: Array, count: int) -> GaussianMixture:
    """Components that widen in turn, and lean towards the residuals' longer tail."""
    mad_sigma = np.maximum(1.48 * np.median(np.abs(residuals), axis=0), 1e-6)  # (rows,)
    skew = np.sign(np.mean(np.clip(residuals / mad_sigma, -5, 5) ** 3, axis=0))
    rank = np.arange(count)[:, None]
    return GaussianMixture(np.full(count, 1 / count), rank * skew * mad_sigma, 0.5 * 3.0**rank * mad_sigma)


def _e_step(mixture: GaussianMixture, residuals: Array) -> Array:
    """The responsibilities γ: (factors, components)."""
    distances = np.sum(((residuals[:, None] - mixture.means) / mixture.sigmas) ** 2, axis=2)
    return special.softmax(np.log(mixture.shares) - np.log(mixture.sigmas).sum(axis=1) - distances / 2, axis=1)


def _m_step(responsibilities: Array, residuals: Array) -> GaussianMixture:
    counts = responsibilities.sum(axis=0)[:, None] + 1e-9  # (components, 1)
    means = responsibilities.T @ residuals / counts * (np.arange(len(counts)) > 0)[:, None]  # (components, rows)
    variances = np.einsum("nk,nkr->kr", responsibilities, (residuals[:, None] - means) ** 2) / counts
    floor = _MIN_COMPONENT_SIGMA * np.median(np.abs(residuals), axis=0) + 1e-9
    return GaussianMixture(counts[:, 0] / counts.sum(), means, np.maximum(np.sqrt(variances), floor))


def learn_noise(first: Solution, settings: SolverSettings) -> tuple[Solution, dict[str, GaussianMixture]]:
    """Alternate between the noise and the variables. A family with `sigma: auto` comes back as a mixture of one."""
    problem = first.problem
    models, solution, found = learned_models(problem), first, dict[Batch, GaussianMixture]()
    for _ in range(_MAX_ROUNDS):
        before = dict(found)
        simulated = _simulated_residuals(solution) if any(not one.mixture for one in models.values()) else []
        for batch, model in models.items():
            residuals = batch.residuals(solution.state, None)
            if model.mixture:
                found[batch] = found.get(batch) or _initial_mixture(residuals, model.mixture)
                for _ in range(_EM_STEPS):
                    found[batch] = _m_step(_e_step(found[batch], residuals), residuals)
            else:
                found[batch] = _update_sigmas(
                    batch, residuals, simulated[problem.batches.index(batch)], found.get(batch)
                )
        changes = [np.abs(np.log(found[one].sigmas / before[one].sigmas)).max() if before else 1.0 for one in found]
        reweighted = solution.restarted()
        reweighted.batches = [
            _with_noise(one, found[one], solution) if one in found else one for one in problem.batches
        ]
        # A mixture's variables may still creep when its own numbers hardly change.
        if max(changes) < _LOG_SIGMA_TOLERANCE and solution.initial_cost - solution.cost < _COST_TOLERANCE:
            break
        solution = solve(reweighted, _ONE_STEP)
    else:
        names = [one.term.name for one, change in zip(found, changes, strict=True) if change > 3 * _LOG_SIGMA_TOLERANCE]
        for name in names:
            cause = f"the noise of '{name}' had not settled after {_MAX_ROUNDS} rounds"
            progress.warn(f"{cause}; the data say little about it")
    return solve(reweighted, settings), {batch.term.name: mixture for batch, mixture in found.items()}


def _update_sigmas(batch: Batch, residuals: Array, simulated: Array, before: GaussianMixture | None) -> GaussianMixture:
    """`simulated` is (factors, rows, probes). Under a robust loss, medians take the place of root mean squares."""
    sigmas = np.ones((1, residuals.shape[1])) if before is None else before.sigmas
    real, redundancy = np.abs(residuals / sigmas), np.sum(simulated**2, axis=(0, 2)) / _PROBES
    if batch.loss.kind == "none":
        ratio = np.sqrt(np.sum(real**2, axis=0) / np.maximum(redundancy, 1e-12))
    else:
        ratio = np.median(real, axis=0) / np.maximum(np.median(np.abs(simulated), axis=(0, 2)), 1e-12)
    if (unobservable := redundancy < _MIN_REDUNDANCY).all() and before is None:
        cause = "no other factor checks it, so its residuals say nothing of its noise"
        progress.warn(f"`sigma: auto` has no effect on '{batch.term.name}': {cause}; give its sigma")
    unchanged = unobservable & ((ratio < 1) | (redundancy < 1e-3))
    ratio = np.where(unchanged, 1, np.clip(ratio, 1 / _MAX_SIGMA_STEP, _MAX_SIGMA_STEP))
    return GaussianMixture(np.ones(1), 0 * sigmas, np.clip(sigmas * ratio, 1 / _MAX_SIGMA_SCALE, _MAX_SIGMA_SCALE))


def _simulated_residuals(solution: Solution) -> list[Array]:
    """For each batch, what unit noise would leave of its residuals: (factors, rows, probes)."""
    parts = sparse_jacobians(solution._point)
    jacobian = sparse.vstack(parts, format="csr")
    noise = np.random.default_rng(0).standard_normal((jacobian.shape[0], _PROBES))
    left = np.split(noise - jacobian @ least_squares(jacobian, noise), np.cumsum([one.shape[0] for one in parts]))
    return [rows.reshape(len(batch), -1, _PROBES) for batch, rows in zip(solution.problem.batches, left, strict=False)]


def _with_noise(batch: Batch, mixture: GaussianMixture, solution: Solution) -> Batch:
    family, gain = batch.term.family, np.sqrt(batch.term.settings.weight)
    responsibilities = _e_step(mixture, batch.residuals(solution.state, None))
    precision = responsibilities @ mixture.sigmas**-2.0  # (factors, rows)
    mean, sigma = responsibilities @ (mixture.means / mixture.sigmas**2) / precision, precision**-0.5
    data = {**family.data, "_mean": Data(mean.shape[1]), "_sigma": Data(mean.shape[1])}
    term = replace(batch.term, family=replace(family, function=_StandardisedResidual(family), data=data, twin=None))
    stated = batch.stated and replace(batch.stated, anneals=False)
    return Batch(term, batch.variables, {**batch.data, "_mean": mean / gain, "_sigma": sigma}, batch.times, stated)


@dataclass(frozen=True)
class _StandardisedResidual:
    """A family's function, less a mean and over a sigma for each row."""

    inner: Family

    def __call__(self, _mean: Array, _sigma: Array, **given: Array) -> Linearized:
        values = {name: given.pop(name) for name in self.inner.variables}
        residual, jacobians = self.inner.linearize(values, given)
        return (residual - _mean) / _sigma, [jacobian / _sigma[:, :, None] for jacobian in jacobians]

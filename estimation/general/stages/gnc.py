"""Graduated non-convexity for redescending losses, and a second hearing for what it decided.

The losses start wide and narrow in stages. Factors that have next to no weight stay out of each stage's elimination,
since false loops would fill it in. Then every factor is judged as if it were left out of the solve, by its innovation

    χ² = rᵀ (I ± J Σ Jᵀ)⁻¹ r,    + for one that was rejected, − for one that was kept,

and the verdicts that this overturns are tried. J Σ Jᵀ comes from seeded samples of the posterior.

Many published graphs state sigmas far above their real noise, and bend to a false loop at hardly any cost. So the
loss on loops is narrowed to suit the variance factor, √(χ² / degrees of freedom), of the factors that are kept.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.special import chdtri

from estimation import progress
from estimation.graph import Problem, Solution, SolverSettings
from estimation.graph.batch import Batch
from estimation.graph.estimates import REJECTED_WEIGHT
from estimation.graph.point import LinearisationPoint
from estimation.graph.solution import Iteration, Status
from estimation.graph.solver import LevenbergMarquardt
from estimation.graph.sparse_jacobian import least_squares, sparse_jacobians
from estimation.graph.variables import State
from estimation.initialisation.initial_guess import Reckoning
from factors.core.geometry import Array, Mask
from factors.core.losses import LEAST_SQUARES, Loss

_WIDEST = 10.0  # times its own scale: where a loss starts
_NARROWING = 3.2
_STAGE_STEPS, _STAGE_TOLERANCE = 4, 0.02
_NEGLIGIBLE = 2e-3  # of its weight: a factor with less stays out of the elimination
_ROUNDS = 12  # of choosing the factors and solving, at one scale
_SAMPLES, _HEARINGS, _TRIED_ALONE = 40, 8, 2
_ADMITTED, _DISMISSED = 1e-3, 1e-7  # chances of a true factor's innovation
_OVER_NOISE = 4.0  # times the variance factor: the most by which a loss on loops keeps its stated scale
_NARROWEST, _FEWEST_FREEDOMS = 0.01, 30
_MUCH, _RESCALINGS = 0.7, 3  # a smaller ratio of two scales is worth a change
_MOST_KEPT = 0.97  # of the loops that are borne out: if the chain leads to so many, no other start is needed
_UNCHECKED = 0.3  # redundancy
_FEW_TRUSTED = 0.2  # share of a family's loops: if no more are borne out, all take part from the start

Chosen = Mapping[Batch, Mask]


def is_needed(problem: Problem) -> bool:
    return any(batch.term.settings.loss.redescending for batch in problem.batches)


@dataclass(frozen=True)
class _Fit:
    """`norms` are those of each batch's residuals, and `stepper` has the last graph that was solved."""

    state: State
    norms: Mapping[Batch, Array]
    cost: float
    stepper: LevenbergMarquardt | None = None
    status: Status = "converged"


class _Solver:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.losses = {one: loss for one in problem.batches if (loss := one.term.settings.loss).redescending}
        self.links = [batch for batch in self.losses if _is_link(batch)]
        # A spatial link has twice the rows of a planar one. At the same scale, a tenth of the true ones would be lost.
        self.usual = {
            batch: self.losses[batch].scale * max(1, batch.rows_each(problem.initial) / 3) for batch in self.links
        }
        self.redundancy: dict[Batch, Array] = {}  # of each link: the share of its noise that its residual shows
        self.history: list[Iteration] = []

    def fit_at(self, state: State) -> _Fit:
        point = LinearisationPoint.start(self.problem.restarted(state))
        norms = {batch: point.norms(batch) for batch in self.problem.batches}
        cost = sum(
            float(self.losses.get(batch, batch.term.settings.loss).cost(norm).sum()) for batch, norm in norms.items()
        )
        return _Fit(state, norms, cost)

    def anneal(self, fit: _Fit, among: Chosen) -> _Fit:
        """Only the factors `among` those named may take part, as long as the losses are wider than their own."""
        widths = {batch: self._first_width(batch, fit.norms[batch]) for batch in self.losses}
        stages = math.ceil(math.log(max(*widths.values(), 1), _NARROWING))
        for stage in range(stages + 1):
            share = 1 - stage / max(stages, 1)
            losses = {one: loss.at(loss.scale * widths[one] ** share) for one, loss in self.losses.items()}
            if not stage or self._undecided(fit, losses, among):
                fit = self.settle(fit, losses, _STAGE_STEPS, _STAGE_TOLERANCE, among)
        return fit

    def _undecided(self, fit: _Fit, losses: Mapping[Batch, Loss], among: Chosen) -> bool:
        """Whether these losses would change any factor's say much. If not, a stage can be skipped."""
        for batch, loss in losses.items():
            norms = fit.norms[batch][among.get(batch, slice(None))]
            if ((loss.weight(norms) < 0.5) & (loss.at(_NARROWING * loss.scale).weight(norms) > _NEGLIGIBLE)).any():
                return True
        return False

    def _first_width(self, batch: Batch, norms: Array) -> float:
        # Most loops may be far off after a drift, and so may the false ones. Their start has to tell them apart.
        loss, usual = self.losses[batch], 0.0 if batch in self.links else 2 * float(np.median(norms))
        return (loss.anneal_from or max(_WIDEST * loss.scale, usual)) / loss.scale

    def variance_factor(self, fit: _Fit) -> float:
        """Of the kept factors, as a sigma; one if they are too few to tell."""
        kept, squares, freedoms = self.kept(fit), 0.0, 0
        for batch, norms in fit.norms.items():
            squares += float(np.sum(norms[kept.get(batch, slice(None))] ** 2))
            freedoms += int(np.sum(kept.get(batch, len(batch)))) * batch.rows_each(fit.state)
        active = self.problem.active()
        freedoms -= sum(active[name].sum() * block.manifold.dimension for name, block in self.problem.blocks.items())
        return math.sqrt(squares / freedoms) if freedoms >= _FEWEST_FREEDOMS else 1.0

    def suit(self, noise: float) -> bool:
        """Fit the losses on loops to noise of this many sigmas. Returns whether that changes them."""
        share, before = np.clip(_OVER_NOISE * noise, _NARROWEST, 1).item(), dict(self.losses)
        for batch in self.links:
            scale = self.usual[batch] * (share if share < _MUCH else 1)
            if not _MUCH < scale / self.losses[batch].scale < 1 / _MUCH or scale == self.usual[batch]:
                self.losses[batch] = self.losses[batch].model_copy(update={"scale": scale})
        return self.losses != before

    def kept(self, fit: _Fit) -> Chosen:
        return {batch: loss.weight(fit.norms[batch]) >= REJECTED_WEIGHT for batch, loss in self.losses.items()}

    def settle(
        self, fit: _Fit, losses: Mapping[Batch, Loss], steps: int, tolerance: float, among: Chosen | None = None
    ) -> _Fit:
        """Solve with the factors that have weight, until that brings few others in."""

        def weighty() -> Chosen:
            weights = {batch: loss.weight(fit.norms[batch]) for batch, loss in losses.items()}
            return {batch: (own > _NEGLIGIBLE) & (among or {}).get(batch, True) for batch, own in weights.items()}

        chosen = weighty()
        for _ in range(_ROUNDS):
            fit, before = self.solve(fit, chosen, losses, steps, tolerance), chosen
            chosen = weighty()
            gained = [loss.weight(fit.norms[one])[chosen[one] & ~before[one]] for one, loss in losses.items()]
            if np.concatenate(gained).max(initial=0) < 10 * _NEGLIGIBLE:
                break
        return fit

    def part(self, state: State, chosen: Chosen) -> Problem:
        """With the chosen factors, and with all of those on a variable that would otherwise have none."""
        part = self.problem.restarted(state)
        part.batches = [one.chosen(np.flatnonzero(chosen[one])) if one in chosen else one for one in part.batches]
        covered, part.batches = part.active(), []
        for batch in self.problem.batches:
            if batch in chosen:
                slots = batch.variables.values()
                rows = np.logical_or.reduce([chosen[batch], *(~covered[one.block.name][one.indices] for one in slots)])
                batch = batch.chosen(np.flatnonzero(rows))
            part.batches += [batch] if len(batch) else []
        return part

    def solve(self, fit: _Fit, chosen: Chosen, losses: Mapping[Batch, Loss], steps: int, tolerance: float) -> _Fit:
        part = self.part(fit.state, chosen)
        if fit.stepper:
            part.earlier = fit.state, fit.stepper.point.active, fit.stepper.point.values
        changed = {batch.term.name: loss for batch, loss in losses.items() if loss != batch.term.settings.loss}
        stepper = LevenbergMarquardt(part, changed)
        status = stepper.run(steps, tolerance)
        self.history += stepper.history
        return replace(self.fit_at(stepper.point.state), stepper=stepper, status=status)

    def reheard(self, fit: _Fit) -> _Fit:
        """Overturn verdicts while that lowers the cost: all doubtful ones at once, or else the most doubtful alone."""
        for _ in range(_HEARINGS):
            kept = self.kept(fit)
            doubts = sorted(self._doubts(fit, kept), key=lambda doubt: doubt[0])
            for overturned in [doubts] * (len(doubts) > 1) + [[one] for one in doubts[:_TRIED_ALONE]]:
                chosen = {batch: rows.copy() for batch, rows in kept.items()}
                for _, batch, row in overturned:
                    chosen[batch][row] = not kept[batch][row]
                trial = self.solve(
                    fit, chosen, dict.fromkeys(self.losses, LEAST_SQUARES), 2 * _STAGE_STEPS, _STAGE_TOLERANCE
                )
                trial = self.settle(trial, self.losses, _STAGE_STEPS, _STAGE_TOLERANCE)
                if trial.cost < fit.cost - 0.05 * min(loss.scale for loss in self.losses.values()) ** 2:
                    fit = trial
                    break
            else:
                break
        return fit

    def _doubts(self, fit: _Fit, kept: Chosen) -> list[tuple[float, Batch, int]]:
        """The links whose innovation speaks against their verdict, each with a rank that is lowest for the worst."""
        if not (links := self.links):
            return []
        point, rng = LinearisationPoint.start(self.problem.restarted(fit.state)), np.random.default_rng(0)
        parts = dict(zip(self.problem.batches, sparse_jacobians(point, kept), strict=True))
        noise = {batch: rng.standard_normal((part.shape[0], _SAMPLES)) for batch, part in parts.items()}
        samples = least_squares(sparse.vstack(list(parts.values()), format="csr"), np.vstack(list(noise.values())))
        doubts = []
        for batch, whole in zip(
            links, sparse_jacobians(point, {one: np.ones(len(one), bool) for one in links}, links), strict=True
        ):
            residual = batch.residuals(fit.state, None)
            size, held = residual.shape[1], kept[batch][:, None, None]
            # What is left of unit noise has the covariance I − J Σ Jᵀ in a kept factor, and I + J Σ Jᵀ in another.
            left = (noise[batch] - whole @ samples).reshape(len(batch), size, _SAMPLES)
            covariance = left @ left.mT / _SAMPLES + 1e-6 * held * np.eye(size)
            self.redundancy[batch] = np.trace(covariance, axis1=1, axis2=2) / size
            residual = residual * self.usual[batch] / self.losses[batch].scale
            chi2 = np.einsum("ni,ni->n", residual, np.linalg.solve(covariance, residual[:, :, None])[:, :, 0])
            bending = chi2 > 3 * np.sum(residual**2, axis=1)  # the graph has given way to it
            dismissed = kept[batch] & bending & (chi2 > chdtri(size, _DISMISSED))
            admitted = ~kept[batch] & (chi2 < min(chdtri(size, _ADMITTED), 2 * self.usual[batch] ** 2))
            doubts += [(-chi2[row], batch, row) for row in np.flatnonzero(dismissed).tolist()]
            doubts += [(chi2[row], batch, row) for row in np.flatnonzero(admitted).tolist()]
        return doubts


def _is_link(batch: Batch) -> bool:
    geometry = batch.stated and batch.stated.geometry
    return bool(geometry and geometry.role == "link" and not batch.term.family.native)


def solve_robustly(
    problem: Problem, settings: SolverSettings, reckoned: Reckoning, chain: Callable[[], State] | None
) -> Solution:
    """In case false loops have borne each other out in the `reckoned` start, the odometry `chain` is tried too."""
    solver, trusted = _Solver(problem), reckoned.trusted
    solver.suit(reckoned.loop_noise)
    first = solver.fit_at(problem.initial)
    if not math.isfinite(first.cost):
        LevenbergMarquardt(problem)  # names the factor
    among = {batch: rows for batch, rows in trusted.items() if batch in solver.links and rows.mean() > _FEW_TRUSTED}
    fits = [solver.anneal(solver.fit_at(chain()), among)] if chain and among else []
    if not fits or any(np.mean(solver.kept(fits[0])[batch][rows]) < _MOST_KEPT for batch, rows in among.items()):
        fits.append(solver.anneal(first, among))
    best = solver.settle(min(fits, key=lambda fit: fit.cost), solver.losses, _STAGE_STEPS, _STAGE_TOLERANCE)
    best = solver.reheard(best)
    for _ in range(_RESCALINGS):
        if not solver.suit(solver.variance_factor(best)):
            break
        best = solver.reheard(solver.settle(solver.fit_at(best.state), solver.losses, _STAGE_STEPS, _STAGE_TOLERANCE))
    # Reweighting creeps. A graph with few loops has a small cost, so its gains are held against its size instead.
    noise = min((solver.losses[batch].scale / solver.usual[batch] for batch in solver.links), default=1.0)
    size = noise**2 * sum(map(len, problem.batches))
    tolerance = settings.tolerance * max(1, size / max(best.cost, 1e-12))
    best = solver.settle(best, solver.losses, settings.max_iterations, tolerance)
    _warn_of_unchecked(solver, best, trusted)
    assert best.stepper is not None
    informative = best.stepper.point
    problem, part = (_with_losses(one, solver) for one in (problem, informative.problem))
    quick = Solution(replace(informative, problem=part), best.stepper.eliminator, best.status, 0.0, 0.0, [])
    point = LinearisationPoint(problem, best.state, informative.values, problem.active())
    return Solution(point, None, best.status, first.cost, best.cost, solver.history, quick)


def _warn_of_unchecked(solver: _Solver, fit: _Fit, trusted: Chosen) -> None:
    """Where some loops are false, so may any be that the graph could follow wherever it pointed."""
    for batch, redundancy in solver.redundancy.items():
        kept = solver.kept(fit)[batch]
        unchecked = kept & (redundancy < _UNCHECKED) & ~trusted.get(batch, ~kept)
        if unchecked.any() and not kept.all():
            lines = batch.stated.lines if batch.stated else None
            first = "" if lines is None else f" (first: line {lines[unchecked.argmax()]})"
            count = f"{unchecked.sum()} of the {kept.sum()} '{batch.term.name}' that were kept{first}"
            progress.warn(f"nothing else confirms {count}; since others are false, check these in the report's plan")


def _with_losses(problem: Problem, solver: _Solver) -> Problem:
    """With the losses that the solver ended with. One that it narrowed is announced."""
    problem, links = problem.restarted({}), {batch.term.name: batch for batch in solver.links}
    for place, batch in enumerate(problem.batches):
        if (link := links.get(batch.term.name)) is None:
            continue
        loss, usual = solver.losses[link], solver.usual[link]
        learned = batch.stated is not None and batch.stated.noise.learned  # its sigmas will follow the residuals
        problem.batches[place] = batch.with_loss(loss.model_copy(update={"scale": usual}) if learned else loss)
        if loss.scale < usual and not learned:
            cause = (
                f"the residuals are far smaller than the stated sigmas, which would let false '{batch.term.name}' in"
            )
            progress.warn(f"{cause}; so their loss acts from {loss.scale:.2g} sigmas, not {usual:g}")
    return problem

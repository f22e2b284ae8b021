"""Graduated non-convexity (GNC) for redescending losses, and a leave-one-out test of the loop closures' classification.

The losses start wide and narrow in stages, each solved by iteratively reweighted least squares (IRLS). Factors of
negligible weight stay out of the elimination, since false loops would fill it in. Then each loop is tested as if it
were left out of the solve, by its normalised innovation squared

    NIS = rᵀ (I ± J Σ Jᵀ)⁻¹ r,    + for an outlier, − for an inlier,

and is reclassified if that lowers the cost. J Σ Jᵀ comes from seeded samples of the posterior.

Many published graphs state sigmas far above their real noise, and bend to a false loop at hardly any cost. So the
loss on loops is narrowed to suit the a posteriori variance factor, √(χ² / degrees of freedom), of the inliers.
"""

import math
from collections.abc import Mapping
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
from estimation.graph.solver import LevenbergMarquardt, annealing_schedule
from estimation.graph.sparse_jacobian import least_squares, sparse_jacobians
from estimation.graph.variables import State
from estimation.initialisation.initial_guess import GraphGuess, initial_guess, with_all_points
from estimation.initialisation.pose_graph import with_geometry
from factors.core.geometry import Array, Mask
from factors.core.losses import LEAST_SQUARES, Loss

_FIRST_WIDTH = 10.0  # times its own scale: where a loss starts
_NARROWING = 3.2  # of the scale, from one stage to the next
_STAGE, _RETEST = (4, 0.02), (8, 0.02)  # Levenberg-Marquardt's most steps, and its tolerance
_MIN_WEIGHT = 2e-3  # a factor with less stays out of the elimination
_MAX_ROUNDS = 12  # of choosing the factors and solving, at one scale
_POSTERIOR_SAMPLES, _MAX_RETESTS, _MAX_SINGLE_FLIPS = 40, 8, 2
_ACCEPT_P_VALUE, _REJECT_P_VALUE = 1e-3, 1e-7  # of the NIS, for an outlier and an inlier to change sides
_SCALE_PER_NOISE, _MIN_SCALE = 4.0, 0.01  # share of a loop's nominal scale: per variance factor, and at least
_MIN_FREEDOMS = 30  # for a variance factor
_RESCALE_RATIO, _MAX_RESCALINGS = 0.7, 3  # a smaller ratio of two scales is worth a change
_ENOUGH_INLIERS = 0.97  # of the consistent loops: if the odometry's start keeps so many, no other start is needed
_MIN_CONSISTENT = 0.2  # share of a family's loops: if no more are consistent, all take part from the start
_MIN_REDUNDANCY = 0.3  # with less, the rest of the graph does not confirm a loop

RowMasks = Mapping[Batch, Mask]
Losses = Mapping[Batch, Loss]


@dataclass(frozen=True)
class _GncIterate:
    """`norms` are those of each batch's residuals, and `stepper` has the last graph that was solved."""

    state: State
    norms: Mapping[Batch, Array]
    cost: float
    stepper: LevenbergMarquardt | None = None
    status: Status = "converged"


class _GncSolver:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.losses = {batch: batch.loss for batch in problem.batches if batch.loss.redescending}
        links = (batch for batch, _ in with_geometry(problem, "link") if not batch.term.family.native)
        self.loops = [batch for batch in links if batch in self.losses]
        # A spatial loop has twice the rows of a planar one. At the same scale, a tenth of the true ones would be lost.
        self.nominal = {one: one.loss.scale * max(1, one.rows_each(problem.initial) / 3) for one in self.loops}
        self.redundancy: dict[Batch, Array] = {}  # of each loop: the share of its noise that its residual shows
        self.history: list[Iteration] = []

    def evaluate(self, state: State) -> _GncIterate:
        point = LinearisationPoint.start(self.problem.restarted(state))
        norms = {batch: point.norms(batch) for batch in self.problem.batches}
        cost = sum(float(self.losses.get(batch, batch.loss).cost(norm).sum()) for batch, norm in norms.items())
        return _GncIterate(state, norms, cost)

    def anneal(self, fit: _GncIterate, among: RowMasks) -> _GncIterate:
        """Only the factors `among` those named may take part, as long as the losses are wider than their own."""
        widths = {batch: self._first_width(batch, fit.norms[batch]) for batch in self.losses}
        for stage, losses in enumerate(annealing_schedule(self.losses, widths, _NARROWING)):
            if not stage or self._weights_would_change(fit, losses, among):
                fit = self.irls(fit, losses, among=among)
        return fit

    def _weights_would_change(self, fit: _GncIterate, losses: Losses, among: RowMasks) -> bool:
        """Whether these losses would change any factor's weight much. If not, a stage can be skipped."""
        for batch, loss in losses.items():
            norms = fit.norms[batch][among.get(batch, slice(None))]
            if ((loss.weight(norms) < 0.5) & (loss.at(_NARROWING * loss.scale).weight(norms) > _MIN_WEIGHT)).any():
                return True
        return False

    def _first_width(self, batch: Batch, norms: Array) -> float:
        # Most loops may be far off after a drift, and so may the false ones. Their start has to tell them apart.
        loss, typical = self.losses[batch], 0.0 if batch in self.loops else 2 * float(np.median(norms))
        return (loss.anneal_from or max(_FIRST_WIDTH * loss.scale, typical)) / loss.scale

    def variance_factor(self, fit: _GncIterate) -> float:
        """Of the inliers, as a sigma; one if they are too few to tell."""
        kept, squares, freedoms = self.inliers(fit), 0.0, 0
        for batch, norms in fit.norms.items():
            squares += float(np.sum(norms[kept.get(batch, slice(None))] ** 2))
            freedoms += int(np.sum(kept.get(batch, len(batch)))) * batch.rows_each(fit.state)
        active = self.problem.active()
        freedoms -= sum(active[name].sum() * block.manifold.dimension for name, block in self.problem.blocks.items())
        return math.sqrt(squares / freedoms) if freedoms >= _MIN_FREEDOMS else 1.0

    def rescale_loops(self, noise: float) -> bool:
        """Fit the losses on loops to noise of this many sigmas. Returns whether that changes them."""
        share, before = np.clip(_SCALE_PER_NOISE * noise, _MIN_SCALE, 1).item(), dict(self.losses)
        for batch in self.loops:
            scale = self.nominal[batch] * (share if share < _RESCALE_RATIO else 1)
            ratio = scale / self.losses[batch].scale
            if not _RESCALE_RATIO < ratio < 1 / _RESCALE_RATIO or scale == self.nominal[batch]:
                self.losses[batch] = self.losses[batch].model_copy(update={"scale": scale})
        return self.losses != before

    def inliers(self, fit: _GncIterate) -> RowMasks:
        return {batch: loss.weight(fit.norms[batch]) >= REJECTED_WEIGHT for batch, loss in self.losses.items()}

    def irls(
        self, fit: _GncIterate, losses: Losses, stop: tuple[int, float] = _STAGE, among: RowMasks | None = None
    ) -> _GncIterate:
        """Solve with the factors that have weight, until that brings few others in."""

        def significant() -> RowMasks:
            weights = {batch: loss.weight(fit.norms[batch]) for batch, loss in losses.items()}
            return {batch: (own > _MIN_WEIGHT) & (among or {}).get(batch, True) for batch, own in weights.items()}

        chosen = significant()
        for _ in range(_MAX_ROUNDS):
            fit, before = self.solve_subset(fit, chosen, losses, stop), chosen
            chosen = significant()
            gained = [loss.weight(fit.norms[one])[chosen[one] & ~before[one]] for one, loss in losses.items()]
            if np.concatenate(gained).max(initial=0) < 10 * _MIN_WEIGHT:
                break
        return fit

    def subproblem(self, state: State, chosen: RowMasks) -> Problem:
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

    def solve_subset(self, fit: _GncIterate, chosen: RowMasks, losses: Losses, stop: tuple[int, float]) -> _GncIterate:
        part = self.subproblem(fit.state, chosen)
        if fit.stepper:
            part.earlier = fit.state, fit.stepper.point.active, fit.stepper.point.values
        changed = {batch.term.name: loss for batch, loss in losses.items() if loss != batch.loss}
        stepper = LevenbergMarquardt(part, changed)
        status = stepper.run(*stop)
        self.history += stepper.history
        return replace(self.evaluate(stepper.point.state), stepper=stepper, status=status)

    def retest_loops(self, fit: _GncIterate) -> _GncIterate:
        """Reclassify loops while that lowers the cost: all suspects at once, or else one of the worst alone."""
        for _ in range(_MAX_RETESTS):
            kept = self.inliers(fit)
            suspects = sorted(self._suspects(fit, kept), key=lambda suspect: suspect[0])
            for flipped in [suspects] * (len(suspects) > 1) + [[one] for one in suspects[:_MAX_SINGLE_FLIPS]]:
                chosen = {batch: rows.copy() for batch, rows in kept.items()}
                for _, batch, row in flipped:
                    chosen[batch][row] = not kept[batch][row]
                trial = self.solve_subset(fit, chosen, dict.fromkeys(self.losses, LEAST_SQUARES), _RETEST)
                trial = self.irls(trial, self.losses)
                if trial.cost < fit.cost - 0.05 * min(loss.scale for loss in self.losses.values()) ** 2:
                    fit = trial
                    break
            else:
                break
        return fit

    def _suspects(self, fit: _GncIterate, kept: RowMasks) -> list[tuple[float, Batch, int]]:
        """The loops whose NIS contradicts their classification, each with a rank that is lowest for the worst."""
        if not self.loops:
            return []
        point, rng = LinearisationPoint.start(self.problem.restarted(fit.state)), np.random.default_rng(0)
        parts = dict(zip(self.problem.batches, sparse_jacobians(point, kept), strict=True))
        noise = {batch: rng.standard_normal((part.shape[0], _POSTERIOR_SAMPLES)) for batch, part in parts.items()}
        samples = least_squares(sparse.vstack(list(parts.values()), format="csr"), np.vstack(list(noise.values())))
        unweighted = sparse_jacobians(point, {one: np.ones(len(one), bool) for one in self.loops}, self.loops)
        suspects = []
        for batch, jacobian in zip(self.loops, unweighted, strict=True):
            residual = batch.residuals(fit.state, None)
            size, is_inlier = residual.shape[1], kept[batch][:, None, None]
            # What is left of unit noise has the covariance I − J Σ Jᵀ in an inlier, and I + J Σ Jᵀ in an outlier.
            left = (noise[batch] - jacobian @ samples).reshape(len(batch), size, _POSTERIOR_SAMPLES)
            covariance = left @ left.mT / _POSTERIOR_SAMPLES + 1e-6 * is_inlier * np.eye(size)  # (loops, rows, rows)
            self.redundancy[batch] = np.trace(covariance, axis1=1, axis2=2) / size
            residual = residual * self.nominal[batch] / self.losses[batch].scale
            nis = np.einsum("ni,ni->n", residual, np.linalg.solve(covariance, residual[:, :, None])[:, :, 0])
            high_leverage = nis > 3 * np.sum(residual**2, axis=1)  # the graph has bent to fit it
            reject = kept[batch] & high_leverage & (nis > chdtri(size, _REJECT_P_VALUE))
            accept = ~kept[batch] & (nis < min(chdtri(size, _ACCEPT_P_VALUE), 2 * self.nominal[batch] ** 2))
            suspects += [(-nis[row], batch, row) for row in np.flatnonzero(reject).tolist()]
            suspects += [(nis[row], batch, row) for row in np.flatnonzero(accept).tolist()]
        return suspects


def solve_gnc(problem: Problem, settings: SolverSettings, guess: GraphGuess, stated: Problem | None) -> Solution:
    """False loops may have confirmed each other in the `guess`. So the `stated` problem's odometry is tried too."""
    solver, consistent = _GncSolver(problem), guess.consistent
    solver.rescale_loops(guess.loop_noise)
    first = solver.evaluate(problem.initial)
    if not math.isfinite(first.cost):
        LevenbergMarquardt(problem)  # names the factor
    among = {one: rows for one, rows in consistent.items() if one in solver.loops and rows.mean() > _MIN_CONSISTENT}
    fits = []
    if stated and among:
        along_odometry = with_all_points(stated, initial_guess(stated, use_chordal=False))
        fits.append(solver.anneal(solver.evaluate(along_odometry), among))
    if not fits or any(np.mean(solver.inliers(fits[0])[one][rows]) < _ENOUGH_INLIERS for one, rows in among.items()):
        fits.append(solver.anneal(first, among))
    best = solver.irls(min(fits, key=lambda fit: fit.cost), solver.losses)
    best = solver.retest_loops(best)
    for _ in range(_MAX_RESCALINGS):
        if not solver.rescale_loops(solver.variance_factor(best)):
            break
        best = solver.retest_loops(solver.irls(solver.evaluate(best.state), solver.losses))
    # IRLS converges slowly. A graph with few loops has a small cost, so gains are compared with its size instead.
    noise = min((solver.losses[batch].scale / solver.nominal[batch] for batch in solver.loops), default=1.0)
    size = noise**2 * sum(map(len, problem.batches))
    tolerance = settings.tolerance * max(1, size / max(best.cost, 1e-12))
    best = solver.irls(best, solver.losses, (settings.max_iterations, tolerance))
    _warn_of_unconfirmed(solver, best, consistent)
    assert best.stepper is not None
    informative = best.stepper.point
    problem, part = (_with_losses(one, solver) for one in (problem, informative.problem))
    without_outliers = Solution(replace(informative, problem=part), best.stepper.eliminator, best.status, 0.0, 0.0, [])
    point = LinearisationPoint(problem, best.state, informative.values, problem.active())
    return Solution(point, None, best.status, first.cost, best.cost, solver.history, without_outliers)


def _warn_of_unconfirmed(solver: _GncSolver, fit: _GncIterate, consistent: RowMasks) -> None:
    """Where some loops are false, so may any be that the graph could follow wherever it pointed."""
    for batch, redundancy in solver.redundancy.items():
        kept = solver.inliers(fit)[batch]
        unconfirmed = kept & (redundancy < _MIN_REDUNDANCY) & ~consistent.get(batch, ~kept)
        if unconfirmed.any() and not kept.all():
            lines = batch.stated.lines if batch.stated else None
            first = "" if lines is None else f" (first: line {lines[unconfirmed.argmax()]})"
            count = f"{unconfirmed.sum()} of the {kept.sum()} '{batch.term.name}' that were kept{first}"
            progress.warn(f"nothing else confirms {count}; since others are false, check these in the report's plan")


def _with_losses(problem: Problem, solver: _GncSolver) -> Problem:
    """With the losses that the solver ended with. One that it narrowed is announced."""
    problem, links = problem.restarted({}), {batch.term.name: batch for batch in solver.loops}
    for place, batch in enumerate(problem.batches):
        if (link := links.get(batch.term.name)) is None:
            continue
        loss, nominal = solver.losses[link], solver.nominal[link]
        learned = batch.stated is not None and batch.stated.noise.learned  # its sigmas will follow the residuals
        problem.batches[place] = batch.with_loss(loss.model_copy(update={"scale": nominal}) if learned else loss)
        if loss.scale < nominal and not learned:
            cause = "the residuals are far smaller than the stated sigmas"
            effect = f"their loss acts from {loss.scale:.2g} sigmas, not {nominal:g}"
            progress.warn(f"{cause}, which would let false '{batch.term.name}' in; so {effect}")
    return problem

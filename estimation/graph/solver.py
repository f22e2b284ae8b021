"""Levenberg-Marquardt, with robust losses by iteratively reweighted least squares (IRLS), which may be annealed:

    (Jᵀ W J + λ I) δ = −Jᵀ W r,      W = ρ'(‖r‖) / ‖r‖ for each factor

The loop is ours because GTSAM's optimisers copy all values for every call of a Python factor. Linearisation and
elimination are GTSAM's.
"""

import math
import time
from collections.abc import Mapping
from typing import Annotated, TypeVar

import gtsam
import numpy as np
from pydantic import Field

from estimation import progress
from estimation.errors import SolveError
from estimation.graph.elimination import Eliminator
from estimation.graph.ordering import ordering_of
from estimation.graph.point import LinearisationPoint
from estimation.graph.problem import Problem
from estimation.graph.solution import Iteration, Solution, Status
from factors.core.losses import Loss
from factors.core.settings import Settings
from factors.core.units import Quantity

Key = TypeVar("Key")

# Undamped steps come first: near the optimum they converge fastest, and need no extra factors.
_DAMPINGS = (0.0, *(10.0**power for power in range(-4, 13, 2)))
_NARROWING = 4.0  # of an annealed loss, from one stage to the next
STAGE_ITERATIONS = 3
_OVERSHOOT = 100.0  # times the tolerance: a step that promised this much and gained nothing has jumped over the minimum


class SolverSettings(Settings):
    """When the solver stops."""

    max_iterations: int = Field(default=50, ge=1)
    """Steps allowed once the losses have their final scale."""
    tolerance: Annotated[float, Quantity("", "Stop when a step lowers the cost by less than this share.")] = 1e-4


class LevenbergMarquardt:
    """Takes damped steps on one problem, keeping what stays the same between them."""

    def __init__(self, problem: Problem, losses: Mapping[str, Loss] | None = None, *, keep_tree: bool = False) -> None:
        self.point, self._keep_tree = LinearisationPoint.start(problem), keep_tree
        self.tree: gtsam.GaussianBayesTree | None = None  # of the last step, if that was undamped
        self.history: list[Iteration] = []
        self._level = 0
        self._dampers: dict[float, gtsam.GaussianFactorGraph] = {}
        self.set_losses(losses or {})
        if not math.isfinite(self.cost):
            for batch in problem.batches:
                batch.require_finite(self.point.state, self.point.values)
        self.eliminator = Eliminator(ordering_of(problem, self.graph, self.point.active))

    def set_losses(self, losses: Mapping[str, Loss]) -> None:
        self._losses = losses
        self.graph = self.point.graph(losses)
        self.cost = self.point.cost(losses)

    def step(self, tolerance: float = 0.0) -> Status | None:
        """Lower the cost once. Returns why no further step is worth taking, if that is so."""
        started, linear = time.perf_counter(), self.point.linearize(self.graph)
        enough = tolerance * self.cost + 1e-12
        for level in range(self._level, len(_DAMPINGS)):
            trial, cost, delta = self._try(self.point, linear, _DAMPINGS[level])
            if self.cost + enough < cost < math.inf:
                # A long step leaves a narrow, curved valley, and one more returns to it far ahead. Damping the first
                # step instead would creep.
                trial, cost, _ = self._try(trial, trial.linearize(self.graph), _DAMPINGS[level])
            gain = self.cost - cost
            if gain > 0:
                self.point, self.cost, self._level = trial, cost, max(level - 1, 0)
                seconds = time.perf_counter() - started
                self.history.append(Iteration(cost, _DAMPINGS[level], bool(self._losses), seconds))
            if abs(gain) <= enough and _predicted_gain(linear, delta) <= _OVERSHOOT * enough + 1e-8 * cost:
                return "converged"
            if gain > 0:
                return None
        for batch in self.point.problem.batches:
            batch.require_finite(self.point.state, self.point.values)
        return "stalled"

    def run(self, iterations: int, tolerance: float) -> Status:
        for _ in range(iterations):
            status = self.step(tolerance)
            progress.note(f"iteration {len(self.history)}, cost {self.cost:.5g}")
            if status:
                return status
        return "iteration limit"

    def _try(
        self, point: LinearisationPoint, linear: gtsam.GaussianFactorGraph, damping: float
    ) -> tuple[LinearisationPoint, float, gtsam.VectorValues | None]:
        self.tree = None
        if (solved := self.eliminator.solve(self._damped(linear, damping))) is None:
            return point, math.inf, None
        tree, delta = solved
        self.tree = tree if self._keep_tree and damping == 0 else None
        trial = point.moved(delta)
        return trial, trial.cost(self._losses), delta

    def _damped(self, linear: gtsam.GaussianFactorGraph, damping: float) -> gtsam.GaussianFactorGraph:
        if damping == 0:
            return linear
        if damping not in self._dampers:
            if len(self._dampers) == 2:  # steps alternate between neighbouring levels
                del self._dampers[next(iter(self._dampers))]
            self._dampers[damping] = self._damper(damping)
        damped = gtsam.GaussianFactorGraph()
        damped.push_back(linear)
        damped.push_back(self._dampers[damping])
        return damped

    def _damper(self, damping: float) -> gtsam.GaussianFactorGraph:
        problem, damper = self.point.problem, gtsam.GaussianFactorGraph()
        for name, block in problem.blocks.items():
            size = block.manifold.dimension
            matrix, zero, noise = math.sqrt(damping) * np.eye(size), np.zeros(size), gtsam.noiseModel.Unit.Create(size)
            for key in problem[name][self.point.active[name]].keys.tolist():
                damper.add(key, matrix, zero, noise)
        return damper


def _predicted_gain(linear: gtsam.GaussianFactorGraph, delta: gtsam.VectorValues) -> float:
    """The fall in cost that the linear model expects of a step."""
    return float(linear.error(gtsam.VectorValues.Zero(delta)) - linear.error(delta))


def solve(
    problem: Problem, settings: SolverSettings, anneal: Mapping[str, float] | None = None, *, keep_tree: bool = False
) -> Solution:
    """Minimise the problem's cost.

    `anneal` gives starting scales, in sigmas, for the losses of families whose settings name none. With `keep_tree`,
    covariances and the evidence come from the last step's factorisation, one step short of the solution.
    """
    if not problem.batches:
        raise SolveError("the graph has no factors; switch some on")
    stepper = LevenbergMarquardt(problem, keep_tree=keep_tree)
    initial_cost = stepper.cost
    if stages := annealing(problem, {**_own_scales(stepper.point), **(anneal or {})}):
        for losses in stages:
            stepper.set_losses(losses)
            stepper.run(STAGE_ITERATIONS, max(settings.tolerance, 0.05))
        stepper.set_losses({})
    status = stepper.run(settings.max_iterations, settings.tolerance)
    return Solution(
        stepper.point, stepper.eliminator, status, initial_cost, stepper.cost, stepper.history, _last_tree=stepper.tree
    )


def _own_scales(point: LinearisationPoint) -> dict[str, float]:
    """For a user's families with a redescending loss: a scale that most of their residuals are within at the start."""
    scales = {}
    for batch in point.problem.batches:
        if batch.stated and batch.stated.anneals and batch.loss.redescending:
            scales[batch.term.name] = 2 * float(np.median(point.norms(batch)))
    return scales


def annealing(problem: Problem, suggested: Mapping[str, float]) -> list[dict[str, Loss]]:
    """The wider losses of each stage. All families reach their final scale together."""
    losses = {batch.term.name: batch.loss for batch in problem.batches}
    widths = {name: (loss.anneal_from or suggested.get(name, 0)) / loss.scale for name, loss in losses.items()}
    widths = {name: width for name, width in widths.items() if width > 1 and losses[name].kind != "none"}
    return annealing_schedule(losses, widths, _NARROWING)[:-1]


def annealing_schedule(losses: Mapping[Key, Loss], widths: Mapping[Key, float], ratio: float) -> list[dict[Key, Loss]]:
    """Scales that fall geometrically, by at most `ratio` a stage, from `widths` times each loss's own to its own."""
    stages = math.ceil(math.log(max([*widths.values(), 1]), ratio))
    powers = [1 - stage / max(stages, 1) for stage in range(stages + 1)]
    return [{key: losses[key].at(losses[key].scale * widths[key] ** power) for key in widths} for power in powers]

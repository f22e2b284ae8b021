"""Incremental initialisation: a long trajectory is solved in growing parts, as an online estimator would solve it.

Dead reckoning alone drifts until a revisited landmark pulls the solver into a local minimum. So the graph is solved up
to some stamp k, extended by the odometry T as x_j = x_k ∘ T_k⁻¹ ∘ T_j, given its new landmarks, and solved again.
While nothing has fixed the first heading, four hypotheses of it are followed side by side.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from estimation import progress
from estimation.errors import SolveError
from estimation.graph.batch import Batch, Term
from estimation.graph.lookup import follows
from estimation.graph.problem import Problem
from estimation.graph.solver import LevenbergMarquardt
from estimation.graph.variables import Block, Variables
from estimation.initialisation.initial_guess import GraphGuess
from estimation.initialisation.points import has_values, start_points
from estimation.initialisation.pose_graph import with_geometry
from factors.core.geometry import Array, Mask
from factors.core.losses import Loss
from factors.core.manifolds import Manifold, Rigid
from factors.general.measurement import diagonal_root, measurement

_MAX_STAGES, _MIN_STAGE_KEYFRAMES = 24, 20
_STEPS, _TOLERANCE = 6, 0.03  # of Levenberg-Marquardt, in each stage
_HEADINGS = 4
_PRUNING_MARGIN = 30.0  # nats, and a fifth of the best cost, by which a hypothesis must lose
_MERGING_ANGLE = 0.3  # rad: hypotheses whose headings are closer are one
_LOSS_WIDENING = 3.0  # times a robust loss's own scale
# Of the weak priors that keep in place what a part leaves undetermined.
_WEAK_SIGMA, _WEAK_ROTATION_SIGMA, _CALIBRATION_SIGMA = 1e3, 3.0, 0.03


@dataclass
class HeadingHypothesis:
    state: dict[str, Array]
    known: dict[str, Mask]
    cost: float = 0.0


class IncrementalInitialiser:
    """`stamps` orders the variables of each block that has an order: by time, or else a pose graph's by their ids."""

    def __init__(self, problem: Problem, guess: GraphGuess) -> None:
        self.problem, self.guess, self.reached = problem, guess, -np.inf
        blocks = problem.blocks.values()
        self.stamps = {block.name: block.times for block in blocks if block.times is not None} or {
            block.name: _ids_as_stamps(block)
            for block in blocks
            if isinstance(block.manifold, Rigid) and block.count > 1
        }
        self.factor_stamps = {batch: self._latest_stamps(batch) for batch in problem.batches}
        self._calibrations = problem.calibrations()
        self.hypotheses = [
            self._hypothesis_at(turn) for turn in 2 * np.pi * np.arange(self._heading_count()) / _HEADINGS
        ]

    def _latest_stamps(self, batch: Batch) -> Array:
        slots = [slot for slot in batch.variables.values() if slot.block.name in self.stamps]
        return np.max([np.full(len(batch), -np.inf), *(self.stamps[one.block.name][one.indices] for one in slots)], 0)

    def _heading_count(self) -> int:
        sighted = with_geometry(self.problem, "range", "bearing", "sighting")
        observable = any(
            has_values(one.target, self.guess.known, len(batch)).any() for batch, one in sighted if one.target
        )
        observable |= any(
            not (batch.stated and batch.stated.relative) and _on_poses(batch) for batch in self.problem.batches
        )
        return _HEADINGS if self.guess.unoriented and (observable or len(self.problem.held) > 0) else 1

    def _hypothesis_at(self, yaw: float) -> HeadingHypothesis:
        """With each unoriented chain turned about the vertical through its first pose."""
        state = {name: rows.copy() for name, rows in self.guess.state.items()}
        for chain in self.guess.unoriented if yaw else ():
            name, indices = next(iter(chain.items()))
            kind = self.problem.blocks[name].manifold
            assert isinstance(kind, Rigid)
            pivot = kind.joined(kind.attitudes.origin(1), kind.position(state[name][indices[:1]]))
            turn = kind.exp(yaw * np.eye(kind.dimension)[[kind.turn.stop - 1]])
            move = kind.compose(kind.compose(pivot, turn), kind.inverse(pivot))
            for name, indices in chain.items():
                state[name][indices] = kind.compose(move, state[name][indices])
        return HeadingHypothesis(state, {name: known.copy() for name, known in self.guess.known.items()})

    def stages(self, most: int = _MAX_STAGES) -> Iterator[float]:
        """Stamps up to the last one, with about as many keyframes between any two."""
        stamps = np.unique(max(self.stamps.values(), key=len))
        count = int(np.clip(len(stamps) // _MIN_STAGE_KEYFRAMES, 1, most))
        yield from stamps[(np.arange(1, count) * len(stamps)) // count].tolist()
        yield max(float(own.max()) for own in self.stamps.values())

    def advance(self, until: float) -> None:
        """Solve every hypothesis up to this stamp; then prune the costly ones, and merge those that agree."""
        for hypothesis in self.hypotheses:
            usable = {batch: stamps <= until for batch, stamps in self.factor_stamps.items()}
            start_points(self.problem, hypothesis.state, hypothesis.known, usable)
            with suppress(SolveError):  # the whole graph's own solve names what is wrong
                self._solve(hypothesis, until)
            self._extrapolate(hypothesis.state, until)
        self.reached, ranked = until, sorted(self.hypotheses, key=lambda one: round(one.cost))
        self.hypotheses = []
        for hypothesis in ranked:
            pruned = hypothesis.cost > 1.2 * ranked[0].cost + _PRUNING_MARGIN
            if not pruned and not any(self._same_heading(hypothesis, other) for other in self.hypotheses):
                self.hypotheses.append(hypothesis)

    def _same_heading(self, first: HeadingHypothesis, second: HeadingHypothesis) -> bool:
        for chain in self.guess.unoriented:
            name, indices = next(iter(chain.items()))
            kind = self.problem.blocks[name].manifold
            assert isinstance(kind, Rigid)
            apart = kind.log(kind.between(first.state[name][indices[:1]], second.state[name][indices[:1]]))
            if np.linalg.norm(apart[0, kind.turn]) > _MERGING_ANGLE:
                return False
        return True

    def _subproblem(self, hypothesis: HeadingHypothesis, until: float) -> Problem:
        """The factors up to a stamp whose variables all have values."""
        part, known = self.problem.restarted(hypothesis.state), hypothesis.known
        part.batches = []
        for batch in self.problem.batches:
            masks = [known[one.block.name][one.indices] for one in batch.variables.values() if one.block.name in known]
            if len(rows := np.flatnonzero(np.logical_and.reduce([self.factor_stamps[batch] <= until, *masks]))):
                part.batches.append(batch.chosen(rows))
        part.held, part.chain = [], None
        active = part.active()
        part.held = [held[active[held.block.name][held.indices]] for held in self.problem.held]
        for name, block in part.blocks.items():
            firsts = np.append(True, ~follows(block)) if name in self.stamps else True
            self.add_weak_priors(part, part[name][active[name] & firsts])
        return part

    def add_weak_priors(self, part: Problem, variables: Variables, *, calibration: bool = True) -> None:
        """Add weak priors around the present values. On a `calibration`, they let it change only slowly."""
        kind, sigmas = variables.block.manifold, np.full(variables.block.manifold.dimension, _WEAK_SIGMA)
        if calibration and variables.block.name in self._calibrations:
            sigmas[:] = _CALIBRATION_SIGMA
        elif isinstance(kind, Rigid):
            sigmas[kind.turn] = _WEAK_ROTATION_SIGMA
        family = measurement(kind)
        arguments = {"value": variables, "measured": variables.of(part.initial), "root": diagonal_root(sigmas)}
        part.add_term(Term("steadying", family, family.settings()), None, arguments)

    def _solve(self, hypothesis: HeadingHypothesis, until: float) -> None:
        if not (part := self._subproblem(hypothesis, until)).batches:
            return
        stepper = LevenbergMarquardt(part)
        scales = {batch.term.name: batch.loss.scale for batch in part.batches if batch.loss.redescending}
        if self.reached == -np.inf or len(self.hypotheses) > 1:  # residuals may be of any size still
            stepper.set_losses({name: Loss(kind="huber", scale=scale) for name, scale in scales.items()})
            stepper.run(3 * _STEPS, _TOLERANCE)
        stepper.set_losses({name: Loss(kind="cauchy", scale=_LOSS_WIDENING * scale) for name, scale in scales.items()})
        stepper.run(_STEPS, _TOLERANCE)
        hypothesis.state, hypothesis.cost = dict(stepper.point.state), stepper.cost

    def _extrapolate(self, state: dict[str, Array], until: float) -> None:
        """Move what comes later along with the last variable that was solved."""
        for name, stamps in self.stamps.items():
            block, odometry = self.problem.blocks[name], self.guess.state[name]
            track = np.cumsum(np.append(0, ~follows(block)))
            last = np.maximum.accumulate(np.where(stamps <= until, np.arange(block.count), -1))
            movable = self.problem.unstarted.get(name, True) & ~self.problem.held_mask(name)
            later = (stamps > until) & (last >= 0) & (track[last] == track) & movable
            if type(block.manifold) is Manifold and block.kind and block.kind.placed:
                continue  # a moving point has started among its own anchors
            step = block.manifold.between(odometry[last[later]], odometry[later])
            state[name] = state[name].copy()
            state[name][later] = block.manifold.compose(state[name][last[later]], step)


def _ids_as_stamps(block: Block) -> Array:
    numbers = block.labels is not None and block.labels.dtype.kind in "iu"
    return np.asarray(block.labels if numbers else np.arange(block.count), dtype=float)


def _on_poses(batch: Batch) -> bool:
    return any(isinstance(slot.block.manifold, Rigid) for slot in batch.variables.values())


def initialise_incrementally(problem: Problem, guess: GraphGuess) -> dict[str, Array]:
    """Starting values for the whole problem."""
    initialiser = IncrementalInitialiser(problem, guess)
    stages = list(initialiser.stages()) if initialiser.stamps else []
    for number, until in enumerate(stages):
        progress.note(f"part {number + 1} of {len(stages)}")
        initialiser.advance(until)
        if number >= len(stages) // 2:  # a heading that half of the data leave open is part of the gauge
            del initialiser.hypotheses[1:]
    best = initialiser.hypotheses[0]
    # A beacon that was started early on may have been put on the wrong side of a straight path.
    best.known |= {name: guess.known[name].copy() for name in _range_only_blocks(problem) if name in guess.known}
    start_points(problem, best.state, best.known, final=True)
    return best.state


def _range_only_blocks(problem: Problem) -> set[str]:
    def targets(*roles: str) -> set[str]:
        found = (one.target.unknowns() for _, one in with_geometry(problem, *roles) if one.target)
        return {variables[0].block.name for variables in found if variables}

    return targets("range") - targets("bearing", "sighting", "link")

"""Starts a long trajectory by solving it in growing parts, as an online estimator would.

Dead reckoning alone drifts until a revisited landmark pulls the solver into a local minimum. So the graph is solved up
to some moment, extended from there by the odometry, given its new landmarks, and solved again. While nothing has fixed
the first heading, four are followed side by side.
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
from estimation.initialisation.initial_guess import Reckoning
from estimation.initialisation.points import has_values, start_points
from estimation.initialisation.pose_graph import with_geometry
from factors.core.geometry import Array, Mask
from factors.core.losses import Loss
from factors.core.manifolds import Manifold, Rigid
from factors.general.measurement import diagonal_root, measurement

_STAGES, _SHORTEST_STAGE = 24, 20  # keyframes
_STEPS, _TOLERANCE = 6, 0.03
_HEADINGS = 4
_BEATEN = 30.0  # nats, and a fifth of the cost, by which a heading must lose
_SAME_HEADING = 0.3  # rad
_WIDE = 3.0  # times a robust loss's own scale
# Sigmas that keep what a part leaves free where it is.
_STEADY, _STEADY_TURN, _STEADY_CALIBRATION = 1e3, 3.0, 0.03


@dataclass
class Hypothesis:
    state: dict[str, Array]
    known: dict[str, Mask]
    cost: float = 0.0


class Growth:
    """`moments` orders the variables of each block that has an order: by time, or else a pose graph's by their ids."""

    def __init__(self, problem: Problem, reckoned: Reckoning) -> None:
        self.problem, self.reckoned, self.reached = problem, reckoned, -np.inf
        blocks = problem.blocks.values()
        self.moments = {block.name: block.times for block in blocks if block.times is not None} or {
            block.name: _numbered(block) for block in blocks if isinstance(block.manifold, Rigid) and block.count > 1
        }
        self.row_moments = {batch: self._latest(batch) for batch in problem.batches}
        self._calibrations = {name for batch in problem.batches if batch.stated for name in batch.stated.calibrations}
        self.hypotheses = [self._turned(turn) for turn in 2 * np.pi * np.arange(self._headings()) / _HEADINGS]

    def _latest(self, batch: Batch) -> Array:
        slots = [slot for slot in batch.variables.values() if slot.block.name in self.moments]
        return np.max([np.full(len(batch), -np.inf), *(self.moments[one.block.name][one.indices] for one in slots)], 0)

    def _headings(self) -> int:
        sighted = with_geometry(self.problem, "range", "bearing", "sighting")
        tied = any(
            has_values(one.target, self.reckoned.known, len(batch)).any() for batch, one in sighted if one.target
        )
        tied |= any(not (batch.stated and batch.stated.relative) and _on_poses(batch) for batch in self.problem.batches)
        return _HEADINGS if self.reckoned.loose and (tied or len(self.problem.held) > 0) else 1

    def _turned(self, yaw: float) -> Hypothesis:
        """With each loose chain turned about the vertical through its first pose."""
        state = {name: rows.copy() for name, rows in self.reckoned.state.items()}
        for chain in self.reckoned.loose if yaw else ():
            name, indices = next(iter(chain.items()))
            kind = self.problem.blocks[name].manifold
            assert isinstance(kind, Rigid)
            pivot = kind.joined(kind.attitudes.origin(1), kind.position(state[name][indices[:1]]))
            turn = kind.exp(yaw * np.eye(kind.dimension)[[kind.turn.stop - 1]])
            move = kind.compose(kind.compose(pivot, turn), kind.inverse(pivot))
            for name, indices in chain.items():
                state[name][indices] = kind.compose(move, state[name][indices])
        return Hypothesis(state, {name: known.copy() for name, known in self.reckoned.known.items()})

    def stages(self, most: int = _STAGES) -> Iterator[float]:
        """Moments up to the last one, with about as many keyframes between any two."""
        moments = np.unique(max(self.moments.values(), key=len))
        count = int(np.clip(len(moments) // _SHORTEST_STAGE, 1, most))
        yield from moments[(np.arange(1, count) * len(moments)) // count].tolist()
        yield max(float(own.max()) for own in self.moments.values())

    def advance(self, until: float) -> None:
        """Solve every hypothesis up to this moment, and drop those that have lost or have met another."""
        for hypothesis in self.hypotheses:
            usable = {batch: moments <= until for batch, moments in self.row_moments.items()}
            start_points(self.problem, hypothesis.state, hypothesis.known, usable)
            with suppress(SolveError):  # the whole graph's own solve names what is wrong
                self._solve(hypothesis, until)
            self._carry_on(hypothesis.state, until)
        self.reached, ranked = until, sorted(self.hypotheses, key=lambda one: round(one.cost))
        self.hypotheses = []
        for hypothesis in ranked:
            beaten = hypothesis.cost > 1.2 * ranked[0].cost + _BEATEN
            if not beaten and not any(self._alike(hypothesis, other) for other in self.hypotheses):
                self.hypotheses.append(hypothesis)

    def _alike(self, first: Hypothesis, second: Hypothesis) -> bool:
        for chain in self.reckoned.loose:
            name, indices = next(iter(chain.items()))
            kind = self.problem.blocks[name].manifold
            assert isinstance(kind, Rigid)
            apart = kind.log(kind.between(first.state[name][indices[:1]], second.state[name][indices[:1]]))
            if np.linalg.norm(apart[0, kind.turn]) > _SAME_HEADING:
                return False
        return True

    def ready(self, batch: Batch, known: dict[str, Mask], until: float) -> Mask:
        """The factors up to a moment whose variables all have values."""
        masks = [known[slot.block.name][slot.indices] for slot in batch.variables.values() if slot.block.name in known]
        return np.logical_and.reduce([self.row_moments[batch] <= until, *masks])

    def part(self, hypothesis: Hypothesis, until: float) -> Problem:
        part = self.problem.restarted(hypothesis.state)
        rows = {batch: np.flatnonzero(self.ready(batch, hypothesis.known, until)) for batch in self.problem.batches}
        part.batches = [batch.chosen(chosen) for batch, chosen in rows.items() if len(chosen)]
        part.held, part.chain = [], None
        active = part.active()
        part.held = [held[active[held.block.name][held.indices]] for held in self.problem.held]
        for name, block in part.blocks.items():
            firsts = np.append(True, ~follows(block)) if name in self.moments else True
            self.steady(part, part[name][active[name] & firsts])
        return part

    def steady(self, part: Problem, variables: Variables, *, calibration: bool = True) -> None:
        """Add weak priors around the present values. On a `calibration`, they only let it creep."""
        kind, sigmas = variables.block.manifold, np.full(variables.block.manifold.dimension, _STEADY)
        if calibration and variables.block.name in self._calibrations:
            sigmas[:] = _STEADY_CALIBRATION
        elif isinstance(kind, Rigid):
            sigmas[kind.turn] = _STEADY_TURN
        family = measurement(kind)
        arguments = {"value": variables, "measured": variables.of(part.initial), "root": diagonal_root(sigmas)}
        part.add_term(Term("steadying", family, family.settings()), None, arguments)

    def _solve(self, hypothesis: Hypothesis, until: float) -> None:
        if not (part := self.part(hypothesis, until)).batches:
            return
        stepper, losses = (
            LevenbergMarquardt(part),
            {batch.term.name: batch.term.settings.loss for batch in part.batches},
        )
        wide = {
            name: Loss(kind="cauchy", scale=_WIDE * loss.scale) for name, loss in losses.items() if loss.redescending
        }
        if self.reached == -np.inf or len(self.hypotheses) > 1:  # residuals may be of any size still
            stepper.set_losses({name: Loss(kind="huber", scale=losses[name].scale) for name in wide})
            stepper.run(3 * _STEPS, _TOLERANCE)
        stepper.set_losses(wide)
        stepper.run(_STEPS, _TOLERANCE)
        hypothesis.state, hypothesis.cost = dict(stepper.point.state), stepper.cost

    def _carry_on(self, state: dict[str, Array], until: float) -> None:
        """Move what comes later along with the last variable that was solved."""
        for name, moments in self.moments.items():
            block, reckoned = self.problem.blocks[name], self.reckoned.state[name]
            track = np.cumsum(np.append(0, ~follows(block)))
            last = np.maximum.accumulate(np.where(moments <= until, np.arange(block.count), -1))
            later = (moments > until) & (last >= 0) & (track[last] == track) & self._movable(block)
            if type(block.manifold) is Manifold and block.kind and block.kind.placed:
                continue  # a moving point has started among its own anchors
            step = block.manifold.between(reckoned[last[later]], reckoned[later])
            state[name] = state[name].copy()
            state[name][later] = block.manifold.compose(state[name][last[later]], step)

    def _movable(self, block: Block) -> Mask:
        movable = self.problem.unstarted.get(block.name, np.ones(block.count, dtype=bool)).copy()
        for held in self.problem.held:
            movable[held.indices if held.block is block else []] = False
        return movable


def _numbered(block: Block) -> Array:
    numbers = block.labels is not None and block.labels.dtype.kind in "iu"
    return np.asarray(block.labels if numbers else np.arange(block.count), dtype=float)


def _on_poses(batch: Batch) -> bool:
    return any(isinstance(slot.block.manifold, Rigid) for slot in batch.variables.values())


def grow(problem: Problem, reckoned: Reckoning) -> dict[str, Array]:
    """Starting values for the whole problem."""
    growth = Growth(problem, reckoned)
    stages = list(growth.stages()) if growth.moments else []
    for number, until in enumerate(stages):
        progress.note(f"part {number + 1} of {len(stages)}")
        growth.advance(until)
        if number >= len(stages) // 2:  # a heading that half of the data leave open is part of the gauge
            del growth.hypotheses[1:]
    best = growth.hypotheses[0]
    # A beacon that was started early on may have been put on the wrong side of a straight path.
    best.known |= {name: reckoned.known[name].copy() for name in _only_ranged(problem) if name in reckoned.known}
    start_points(problem, best.state, best.known, final=True)
    return best.state


def _only_ranged(problem: Problem) -> set[str]:
    def targets(*roles: str) -> set[str]:
        found = (one.target.unknowns() for _, one in with_geometry(problem, *roles) if one.target)
        return {variables[0].block.name for variables in found if variables}

    return targets("range") - targets("bearing", "sighting", "link")

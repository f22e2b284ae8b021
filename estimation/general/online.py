"""Replays a graph in time order through GTSAM's iSAM2, or through its fixed-lag smoother if there is a `lag`.

Each variable is reported as it was known when it first had a factor. Nothing is reported while the first heading is
still open. A factor with a redescending loss would be ignored after any drift, so one that passes the innovation test

    rᵀ (I + J Σ Jᵀ)⁻¹ r ≤ χ²(99.9 %)

first enters without its loss, and gets that once the estimate has followed it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import gtsam
import numpy as np
from scipy.special import chdtri

from estimation import progress
from estimation.errors import SolveError, UnusableDataError
from estimation.general.pipeline import SOLVER, GraphOptions, build
from estimation.general.records import GraphData, GraphEstimate
from estimation.general.stages import gauge
from estimation.graph import Problem, Solution
from estimation.graph.batch import Batch
from estimation.graph.elimination import IndeterminateError, indeterminate
from estimation.graph.estimates import Estimate, estimates_of
from estimation.graph.lookup import follows
from estimation.graph.point import LinearisationPoint
from estimation.graph.variables import split_key
from estimation.initialisation.incremental import Growth
from estimation.initialisation.initial_guess import reckon
from estimation.initialisation.points import start_points
from estimation.method import Recipe
from factors.core.geometry import Array
from factors.core.losses import LEAST_SQUARES

_WARM_UP_STAGES = 200
_RETRY = 1.25  # a point that could not be started is tried again once this many times more factors wait
_RELINEARISE = 0.05
_SETTLING_UPDATES = 3


def replay(data: GraphData, recipe: Recipe[GraphOptions]) -> GraphEstimate:
    options, problem = recipe.options, build(data.file, recipe)
    if learned := [batch.term.name for batch in problem.batches if batch.stated and batch.stated.noise.learned]:
        raise UnusableDataError(
            f"the noise of '{learned[0]}' is learned from all the data; run offline, and copy its sigma"
        )
    if options.start not in ("auto", "chain"):
        raise UnusableDataError(f"`start: {options.start}` looks ahead; remove it, or run offline")
    if recipe.solver != SOLVER:
        progress.warn("`solver` acts only offline; iSAM2 takes one step for each update")
    held = gauge.hold_if_adrift(problem)
    growth = Growth(problem, reckon(problem, use_chordal=False))
    if not growth.moments:
        raise UnusableDataError("no variable has times or ids to replay in order; give one `at`, or run offline")
    with progress.step("finding the heading"):
        stages = list(growth.stages(_WARM_UP_STAGES))
        for until in stages[: len(stages) // 3 + 1]:
            if len(growth.hypotheses) > 1:
                growth.advance(until)
    with progress.step("replaying"):
        smoother = _Smoother(growth, options)
        for until in _updates(growth, options.period):
            smoother.update(until)
    return replace(smoother.finish(), gauge=held)


def _updates(growth: Growth, period: float | None) -> Iterator[float]:
    moments = np.unique(np.concatenate(list(growth.moments.values())))
    moments = moments[moments >= growth.reached]
    if period is not None:
        moments = moments[np.diff(np.floor((moments - moments[0]) / period), append=np.inf) > 0]
    for number, moment in enumerate(moments.tolist()):
        if number % 200 == 0:
            progress.note(f"update {number} of {len(moments)}")
        yield moment


@dataclass
class _Queue:
    """A batch's factors in order of arrival. Those `waiting` have arrived, but lack the value of a variable."""

    batch: Batch
    order: list[int]
    moments: list[float]
    arrived: int = 0
    waiting: list[int] = field(default_factory=list)
    used: list[int] = field(default_factory=list)
    late: int = 0

    def take(self, until: float) -> list[int]:
        first = self.arrived
        while self.arrived < len(self.order) and self.moments[self.arrived] <= until:
            self.arrived += 1
        return self.order[first : self.arrived]


class _Smoother:
    def __init__(self, growth: Growth, options: GraphOptions) -> None:
        self.growth, self.problem, self.options = growth, growth.problem, options
        self.state, self.known = growth.hypotheses[0].state, growth.hypotheses[0].known
        self.blocks = list(self.problem.blocks.values())
        parameters = gtsam.ISAM2Params()
        parameters.setFactorization("QR")
        parameters.setRelinearizeThreshold(_RELINEARISE)
        parameters.relinearizeSkip = 1
        self.isam: Any = gtsam.ISAM2(parameters)
        if options.lag is not None:
            self.isam = gtsam.IncrementalFixedLagSmoother(options.lag, parameters)
        self.queues, self.keys = [], {}
        for batch, moments in growth.row_moments.items():
            order = np.argsort(moments, kind="stable")
            self.queues.append(_Queue(batch, order.tolist(), moments[order].tolist()))
            self.keys[batch] = np.column_stack([slot.keys for slot in batch.variables.values()]).tolist()
        self.held = {key for variables in self.problem.held for key in variables.keys.tolist()}
        self.chained = {name: np.append(False, follows(self.problem.blocks[name])) for name in growth.moments}
        self.entered: dict[int, float] = {}  # each variable's moment; minus infinity for a constant
        self.constants: list[int] = []
        self.reports: dict[int, tuple[Array, Array | None]] = {}
        self.now, self.tried_with, self.oldest = -np.inf, 0, -np.inf

    def update(self, until: float) -> None:
        self.now = until
        self._extend(new := [(queue, queue.take(until)) for queue in self.queues])
        if any(self._lacks_value(queue.batch, row) for queue, rows in new for row in rows):
            self._start_points(new)
        factors, values, graduating = gtsam.NonlinearFactorGraph(), gtsam.Values(), list[tuple[Batch, int]]()
        for queue, rows in new:
            for row in rows:
                self._admit(queue, row, factors, values, graduating)
        if factors.size():
            self._update(factors, values)
        for batch, row in graduating:
            self._graduate(batch, row)
        if self.options.lag is not None:
            self.oldest = until - self.options.lag
        for key in values.keys():  # noqa: SIM118
            value = self._read(key)
            if self.entered[key] >= max(self.growth.reached, self.oldest) and self.entered[key] > -np.inf:
                self.reports[key] = value, self._covariance(key)

    def _lacks_value(self, batch: Batch, row: int) -> bool:
        slots = (slot for slot in batch.variables.values() if slot.block.name in self.known)
        return not all(self.known[slot.block.name][slot.indices[row]] for slot in slots)

    def _extend(self, new: list[tuple[_Queue, list[int]]]) -> None:
        """Give each new keyframe a value: the one before it, moved on by the odometry."""
        keys = {key for queue, rows in new for row in rows for key in self.keys[queue.batch][row]}
        for key in sorted(keys - self.entered.keys() - self.held):
            number, index = split_key(key)
            name, kind = self.blocks[number].name, self.blocks[number].manifold
            if (
                name in self.chained
                and self.chained[name][index]
                and self.growth.moments[name][index] > self.growth.reached
            ):
                reckoned, values = self.growth.reckoned.state[name], self.state[name]
                step = kind.between(reckoned[index - 1 : index], reckoned[index : index + 1])
                values[index] = kind.compose(values[index - 1 : index], step)[0]

    def _start_points(self, new: list[tuple[_Queue, list[int]]]) -> None:
        """Try the points that are waited for, and put the factors of those that start among the `new`."""
        waiting = sum(len(queue.waiting) for queue in self.queues)
        sighted = any(rows and _role(queue.batch) in ("sighting", None) for queue, rows in new)
        if not sighted and waiting < _RETRY * self.tried_with:
            return
        usable = {batch: moments <= self.now for batch, moments in self.growth.row_moments.items()}
        start_points(self.problem, self.state, self.known, usable)
        for queue, rows in new:
            if _role(queue.batch) is None:  # nothing says where such a family's points are
                for slot in (one for one in queue.batch.variables.values() if one.block.name in self.known):
                    self.known[slot.block.name][slot.indices[rows]] = True
            rows[:0], queue.waiting = queue.waiting, []
        self.tried_with = sum(self._lacks_value(queue.batch, row) for queue, rows in new for row in rows)

    def _admit(
        self, queue: _Queue, row: int, factors: Any, values: gtsam.Values, graduating: list[tuple[Batch, int]]
    ) -> None:
        batch, keys = queue.batch, self.keys[queue.batch][row]
        if self._lacks_value(batch, row):
            queue.waiting.append(row)
            return
        if any(-np.inf < self.entered.get(key, np.inf) < self.oldest for key in keys):
            queue.late += 1
            return
        loss, fresh = batch.term.settings.loss, [key for key in dict.fromkeys(keys) if key not in self.entered]
        for key in fresh:
            self._enter(key, factors, values)
        queue.used.append(row)
        if loss.redescending and not fresh:
            graduating.append((batch, row))
        else:
            factors.add(batch.graph(loss, self.state).at(row))

    def _enter(self, key: int, factors: Any, values: gtsam.Values) -> None:
        number, index = split_key(key)
        block = self.blocks[number]
        values.insert(key, block.manifold.to_gtsam(value := self.state[block.name][index]))
        self.entered[key] = float(self.growth.moments[block.name][index]) if block.name in self.chained else -np.inf
        self.constants += [] if block.name in self.chained else [key]
        if key in self.held:
            factors.add(block.manifold.pin(key, value))
        elif block.name not in self.chained or not self.chained[block.name][index]:
            steadied = Problem({})
            steadied.initial = self.state
            self.growth.steady(steadied, self.problem[block.name][index], calibration=False)
            factors.push_back(steadied.graph())

    def _update(self, factors: Any, values: gtsam.Values, remove: list[int] | None = None) -> list[int]:
        """Returns the new factors' places."""
        try:
            if self.options.lag is None:
                return list(self.isam.update(factors, values, remove or []).getNewFactorsIndices())
            stamps = {key: self.entered[key] for key in values.keys()} | dict.fromkeys(self.constants, self.now)  # noqa: SIM118
            self.isam.update(factors, values, stamps, remove or [])
            return list(self.isam.getISAM2Result().getNewFactorsIndices())
        except RuntimeError as error:
            raise self._undetermined(indeterminate(error)) from None

    def _undetermined(self, error: IndeterminateError) -> SolveError:
        return SolveError(
            f"by t = {self.now:.3f} s the factors do not determine {self.problem.describe(error.key)}; "
            "give it a prior or a `walk`, or run offline"
        )

    def _graduate(self, batch: Batch, row: int) -> None:
        robust = batch.graph(batch.term.settings.loss, self.state).at(row)
        plain, graph, places = (
            batch.chosen(np.array([row])).graph(LEAST_SQUARES, self.state),
            gtsam.NonlinearFactorGraph(),
            [],
        )
        if any(-np.inf < self.entered[key] < self.now - (self.options.lag or np.inf) for key in robust.keys()):  # noqa: SIM118
            queue = next(queue for queue in self.queues if queue.batch is batch)
            queue.used.remove(row)
            queue.late += 1
            return
        if self._is_far_but_plausible(plain.at(0), batch.term.settings.loss.scale):
            places = self._update(plain, gtsam.Values())
            for _ in range(_SETTLING_UPDATES):
                self._update(gtsam.NonlinearFactorGraph(), gtsam.Values())
        graph.add(robust)
        self._update(graph, gtsam.Values(), places)

    def _is_far_but_plausible(self, factor: Any, scale: float) -> bool:
        values, keys = gtsam.Values(), list(factor.keys())
        for key in keys:
            values.insert(key, self.blocks[split_key(key)[0]].manifold.to_gtsam(self._read(key)))
        jacobian, residual = factor.linearize(values).jacobian()
        if np.linalg.norm(residual) < scale:
            return False
        isam = self.isam if self.options.lag is None else self.isam.getISAM2()
        joint = isam.jointMarginalCovariance(keys)
        covariance = np.block([[joint.at(first, second) for second in keys] for first in keys])
        innovation = np.eye(len(residual)) + jacobian @ covariance @ jacobian.T
        return bool(residual @ np.linalg.solve(innovation, residual) <= chdtri(len(residual), 1e-3))

    def _read(self, key: int) -> Array:
        """A variable's present estimate, which is also kept in the state."""
        number, index = split_key(key)
        block = self.blocks[number]
        estimate = gtsam.Values()
        estimate.insert(key, getattr(self.isam, f"calculateEstimate{block.manifold.gtsam_name}")(key))
        self.state[block.name][index] = value = block.manifold.read(estimate, key)
        return value

    def _covariance(self, key: int) -> Array | None:
        size = self.blocks[split_key(key)[0]].manifold.dimension
        try:
            return (
                (np.zeros((size, size)) if key in self.held else self.isam.marginalCovariance(key))
                if self.options.sigmas
                else None
            )
        except RuntimeError as error:
            raise self._undetermined(indeterminate(error)) from None

    def finish(self) -> GraphEstimate:
        for queue in self.queues:
            for count, why in (
                (queue.late, "reach further back than the lag"),
                (len(queue.waiting), "are on points that were never well fixed"),
            ):
                if count:
                    progress.warn(
                        f"{count} of {len(queue.batch)} factors of '{queue.batch.term.name}' {why}, and were not used"
                    )
        for key in self.constants:
            self.reports[key] = self._read(key), self._covariance(key)
        reported = dict(self._by_block())
        if self.options.lag is not None:
            return GraphEstimate(reported, None)
        for _ in range(_SETTLING_UPDATES):
            self._update(gtsam.NonlinearFactorGraph(), gtsam.Values())
        solution = self._solution(self.isam.calculateBestEstimate())
        smoothed = {name: one for name, one in estimates_of(solution, sigmas=False).items() if name in self.chained}
        return GraphEstimate(reported, solution, smoothed=smoothed)

    def _by_block(self) -> Iterator[tuple[str, Estimate]]:
        for block in self.blocks:
            if keys := sorted(key for key in self.reports if split_key(key)[0] == block.number):
                indices, values = (
                    np.array([split_key(key)[1] for key in keys]),
                    np.array([self.reports[key][0] for key in keys]),
                )
                tangent = np.array([self.reports[key][1] for key in keys])
                world = block.manifold.covariance_in_world(values, tangent) if self.options.sigmas else None
                yield block.name, Estimate(block, indices, values, world)

    def _solution(self, values: gtsam.Values) -> Solution:
        state = {name: rows.copy() for name, rows in self.state.items()}
        for key in self.entered:
            number, index = split_key(key)
            state[self.blocks[number].name][index] = self.blocks[number].manifold.read(values, key)
        problem = self.problem.restarted(state)
        problem.batches = [queue.batch.chosen(np.sort(queue.used)) for queue in self.queues if queue.used]
        cost = (point := LinearisationPoint.start(problem)).cost({})
        return Solution(point, None, "converged", cost, cost, [])


def _role(batch: Batch) -> str | None:
    return batch.stated.geometry.role if batch.stated and batch.stated.geometry else None

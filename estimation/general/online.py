"""Replays a graph in time order through GTSAM's iSAM2, or through its fixed-lag smoother if there is a `lag`.

Each variable is reported as it was known when it first had a factor. Nothing is reported while the first heading is
still open. A factor with a redescending loss would be ignored after any drift, so one that passes the NIS gate

    rᵀ (I + J Σ Jᵀ)⁻¹ r ≤ χ²(99.9 %)

first enters without its loss, and gets that once the estimate has followed it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import gtsam
import numpy as np
from scipy.special import chdtri

from estimation import progress
from estimation.errors import SolveError, UnusableDataError
from estimation.general.options import SOLVER, GeneralOptions
from estimation.general.pipeline import build_problem
from estimation.general.records import GraphData, GraphEstimate
from estimation.general.stages import gauge, noise
from estimation.graph import Problem, Solution
from estimation.graph.batch import Batch
from estimation.graph.elimination import indeterminate
from estimation.graph.estimates import Estimate, estimates_of
from estimation.graph.lookup import follows
from estimation.graph.point import LinearisationPoint
from estimation.graph.variables import split_key
from estimation.initialisation.incremental import IncrementalInitialiser
from estimation.initialisation.initial_guess import initial_guess
from estimation.initialisation.points import start_points
from estimation.method import Recipe
from factors.core.geometry import Array
from factors.core.losses import LEAST_SQUARES

_WARM_UP_STAGES = 200  # parts of the recording, of which a third at most are spent on the first heading
_RETRY_RATIO = 1.25  # a point that could not be started is tried again once this many times more factors wait
_RELINEARISE_THRESHOLD = 0.05
_EXTRA_UPDATES = 3  # without new factors, for iSAM2 to converge


def replay(data: GraphData, recipe: Recipe[GeneralOptions]) -> GraphEstimate:
    options, problem = recipe.options, build_problem(data.file, recipe)
    if learned := [batch.term.name for batch in noise.learned_models(problem)]:
        remedy = "run offline, and copy its sigma"
        raise UnusableDataError(f"the noise of '{learned[0]}' is learned from all the data; {remedy}")
    if options.start not in ("auto", "chain"):
        raise UnusableDataError(f"`start: {options.start}` looks ahead; remove it, or run offline")
    if recipe.solver != SOLVER:
        progress.warn("`solver` acts only offline; iSAM2 takes one step for each update")
    held = gauge.hold_first_pose(problem)
    initialiser = IncrementalInitialiser(problem, initial_guess(problem, use_chordal=False))
    if not initialiser.stamps:
        raise UnusableDataError("no variable has times or ids to replay in order; give one `at`, or run offline")
    with progress.step("finding the heading"):
        stages = list(initialiser.stages(_WARM_UP_STAGES))
        for until in stages[: len(stages) // 3 + 1]:
            if len(initialiser.hypotheses) > 1:
                initialiser.advance(until)
    with progress.step("replaying"):
        smoother = _IncrementalSmoother(initialiser, options)
        for until in _update_stamps(initialiser, options.period):
            smoother.update(until)
    return replace(smoother.finish(), gauge=held)


def _update_stamps(initialiser: IncrementalInitialiser, period: float | None) -> Iterator[float]:
    stamps = np.unique(np.concatenate(list(initialiser.stamps.values())))
    stamps = stamps[stamps >= initialiser.reached]
    if period is not None:
        stamps = stamps[np.diff(np.floor((stamps - stamps[0]) / period), append=np.inf) > 0]
    for number, stamp in enumerate(stamps.tolist()):
        if number % 200 == 0:
            progress.note(f"update {number} of {len(stamps)}")
        yield stamp


@dataclass
class _FactorQueue:
    """A batch's factors in order of arrival. Those `waiting` have arrived, but lack the value of a variable."""

    batch: Batch
    order: list[int]
    stamps: list[float]
    arrived: int = 0
    waiting: list[int] = field(default_factory=list)
    used: list[int] = field(default_factory=list)
    late: int = 0

    def take(self, until: float) -> list[int]:
        first = self.arrived
        while self.arrived < len(self.order) and self.stamps[self.arrived] <= until:
            self.arrived += 1
        return self.order[first : self.arrived]


class _IncrementalSmoother:
    def __init__(self, initialiser: IncrementalInitialiser, options: GeneralOptions) -> None:
        self.initialiser, self.problem, self.options = initialiser, initialiser.problem, options
        self.state, self.known = initialiser.hypotheses[0].state, initialiser.hypotheses[0].known
        self.blocks = list(self.problem.blocks.values())
        parameters = gtsam.ISAM2Params()
        parameters.setFactorization("QR")
        parameters.setRelinearizeThreshold(_RELINEARISE_THRESHOLD)
        parameters.relinearizeSkip = 1
        self.isam = gtsam.ISAM2(parameters)
        if options.lag is not None:
            self.isam = gtsam.IncrementalFixedLagSmoother(options.lag, parameters)
        self.queues, self.keys = [], {}
        for batch, stamps in initialiser.factor_stamps.items():
            order = np.argsort(stamps, kind="stable")
            self.queues.append(_FactorQueue(batch, order.tolist(), stamps[order].tolist()))
            self.keys[batch] = np.column_stack([slot.keys for slot in batch.variables.values()]).tolist()
        self.held = {key for variables in self.problem.held for key in variables.keys.tolist()}
        self.chained = {name: np.append(False, follows(self.problem.blocks[name])) for name in initialiser.stamps}
        self.entered: dict[int, float] = {}  # each variable's stamp; minus infinity for a constant
        self.constants: list[int] = []
        self.reports: dict[int, tuple[Array, Array | None]] = {}
        self.now, self.waiting_at_last_try, self.oldest = -np.inf, 0, -np.inf

    def update(self, until: float) -> None:
        self.now = until
        self._predict(new := [(queue, queue.take(until)) for queue in self.queues])
        if any(self._lacks_value(queue.batch, row) for queue, rows in new for row in rows):
            self._start_points(new)
        factors, values, to_gate = gtsam.NonlinearFactorGraph(), gtsam.Values(), list[tuple[Batch, int]]()
        for queue, rows in new:
            for row in rows:
                self._add_factor(queue, row, factors, values, to_gate)
        if factors.size():
            self._update(factors, values)
        for batch, row in to_gate:
            self._add_gated(batch, row)
        if self.options.lag is not None:
            self.oldest = until - self.options.lag
        for key in values.keys():  # noqa: SIM118
            value = self._read(key)
            if self.entered[key] >= max(self.initialiser.reached, self.oldest) and self.entered[key] > -np.inf:
                self.reports[key] = value, self._covariance(key)

    def _lacks_value(self, batch: Batch, row: int) -> bool:
        slots = (slot for slot in batch.variables.values() if slot.block.name in self.known)
        return not all(self.known[slot.block.name][slot.indices[row]] for slot in slots)

    def _predict(self, new: list[tuple[_FactorQueue, list[int]]]) -> None:
        """Give each new keyframe a value: the one before it, moved on by the odometry."""
        keys = {key for queue, rows in new for row in rows for key in self.keys[queue.batch][row]}
        for key in sorted(keys - self.entered.keys() - self.held):
            number, index = split_key(key)
            name, kind = self.blocks[number].name, self.blocks[number].manifold
            continues = name in self.chained and self.chained[name][index]
            if continues and self.initialiser.stamps[name][index] > self.initialiser.reached:
                odometry, values = self.initialiser.guess.state[name], self.state[name]
                step = kind.between(odometry[index - 1 : index], odometry[index : index + 1])
                values[index] = kind.compose(values[index - 1 : index], step)[0]

    def _start_points(self, new: list[tuple[_FactorQueue, list[int]]]) -> None:
        """Try the points that are waited for, and put the factors of those that start among the `new`."""
        waiting = sum(len(queue.waiting) for queue in self.queues)
        sighted = any(rows and _role(queue.batch) in ("sighting", None) for queue, rows in new)
        if not sighted and waiting < _RETRY_RATIO * self.waiting_at_last_try:
            return
        usable = {batch: stamps <= self.now for batch, stamps in self.initialiser.factor_stamps.items()}
        start_points(self.problem, self.state, self.known, usable)
        for queue, rows in new:
            if _role(queue.batch) is None:  # nothing says where such a family's points are
                for slot in (one for one in queue.batch.variables.values() if one.block.name in self.known):
                    self.known[slot.block.name][slot.indices[rows]] = True
            rows[:0], queue.waiting = queue.waiting, []
        self.waiting_at_last_try = sum(self._lacks_value(queue.batch, row) for queue, rows in new for row in rows)

    def _add_factor(
        self,
        queue: _FactorQueue,
        row: int,
        factors: gtsam.NonlinearFactorGraph,
        values: gtsam.Values,
        to_gate: list[tuple[Batch, int]],
    ) -> None:
        batch, keys = queue.batch, self.keys[queue.batch][row]
        if self._lacks_value(batch, row):
            queue.waiting.append(row)
            return
        if any(-np.inf < self.entered.get(key, np.inf) < self.oldest for key in keys):
            queue.late += 1
            return
        loss, fresh = batch.loss, [key for key in dict.fromkeys(keys) if key not in self.entered]
        for key in fresh:
            self._add_variable(key, factors, values)
        queue.used.append(row)
        if loss.redescending and not fresh:
            to_gate.append((batch, row))
        else:
            factors.add(batch.graph(loss, self.state).at(row))

    def _add_variable(self, key: int, factors: gtsam.NonlinearFactorGraph, values: gtsam.Values) -> None:
        number, index = split_key(key)
        block = self.blocks[number]
        values.insert(key, block.manifold.to_gtsam(value := self.state[block.name][index]))
        self.entered[key] = float(self.initialiser.stamps[block.name][index]) if block.name in self.chained else -np.inf
        self.constants += [] if block.name in self.chained else [key]
        if key in self.held:
            factors.add(block.manifold.pin(key, value))
        elif block.name not in self.chained or not self.chained[block.name][index]:
            priors = Problem({})
            priors.initial = self.state
            self.initialiser.add_weak_priors(priors, self.problem[block.name][index], calibration=False)
            factors.push_back(priors.graph())

    def _update(
        self, factors: gtsam.NonlinearFactorGraph, values: gtsam.Values, remove: list[int] | None = None
    ) -> list[int]:
        """Returns the new factors' places."""
        try:
            if self.options.lag is None:
                return list(self.isam.update(factors, values, remove or []).getNewFactorsIndices())
            stamps = {key: self.entered[key] for key in values.keys()} | dict.fromkeys(self.constants, self.now)  # noqa: SIM118
            self.isam.update(factors, values, stamps, remove or [])
            return list(self.isam.getISAM2Result().getNewFactorsIndices())
        except RuntimeError as error:
            raise self._undetermined(error) from None

    def _converge(self) -> None:
        for _ in range(_EXTRA_UPDATES):
            self._update(gtsam.NonlinearFactorGraph(), gtsam.Values())

    def _undetermined(self, error: RuntimeError) -> SolveError:
        variable = self.problem.describe(indeterminate(error).key)
        remedy = "give it a prior or a `walk`, or run offline"
        return SolveError(f"by t = {self.now:.3f} s the factors do not determine {variable}; {remedy}")

    def _add_gated(self, batch: Batch, row: int) -> None:
        """Add a factor with a redescending loss. A large residual inside the gate first pulls without the loss."""
        robust = batch.graph(batch.loss, self.state).at(row)
        plain = batch.chosen(np.array([row])).graph(LEAST_SQUARES, self.state)
        graph, places = gtsam.NonlinearFactorGraph(), []
        if any(-np.inf < self.entered[key] < self.now - (self.options.lag or np.inf) for key in robust.keys()):  # noqa: SIM118
            queue = next(queue for queue in self.queues if queue.batch is batch)
            queue.used.remove(row)
            queue.late += 1
            return
        if self._is_large_but_in_gate(plain.at(0), batch.loss.scale):
            places = self._update(plain, gtsam.Values())
            self._converge()
        graph.add(robust)
        self._update(graph, gtsam.Values(), places)

    def _is_large_but_in_gate(self, factor: gtsam.NonlinearFactor, scale: float) -> bool:
        values, keys = gtsam.Values(), list(factor.keys())
        for key in keys:
            values.insert(key, self.blocks[split_key(key)[0]].manifold.to_gtsam(self._read(key)))
        jacobian, residual = factor.linearize(values).jacobian()
        if np.linalg.norm(residual) < scale:
            return False
        isam = self.isam if self.options.lag is None else self.isam.getISAM2()
        joint = isam.jointMarginalCovariance(keys)
        covariance = np.block([[joint.at(first, second) for second in keys] for first in keys])
        innovation_covariance = np.eye(len(residual)) + jacobian @ covariance @ jacobian.T
        nis = residual @ np.linalg.solve(innovation_covariance, residual)
        return bool(nis <= chdtri(len(residual), 1e-3))

    def _read(self, key: int) -> Array:
        """A variable's present estimate, which is also kept in the state."""
        number, index = split_key(key)
        block = self.blocks[number]
        estimate = gtsam.Values()
        estimate.insert(key, getattr(self.isam, f"calculateEstimate{block.manifold.gtsam_name}")(key))
        self.state[block.name][index] = value = block.manifold.read(estimate, key)
        return value

    def _covariance(self, key: int) -> Array | None:
        if not self.options.sigmas:
            return None
        size = self.blocks[split_key(key)[0]].manifold.dimension
        try:
            return np.zeros((size, size)) if key in self.held else self.isam.marginalCovariance(key)
        except RuntimeError as error:
            raise self._undetermined(error) from None

    def finish(self) -> GraphEstimate:
        for queue in self.queues:
            factors = f"of {len(queue.batch)} factors of '{queue.batch.term.name}'"
            if queue.late:
                progress.warn(f"{queue.late} {factors} reach further back than the lag, and were not used")
            if waiting := len(queue.waiting):
                progress.warn(f"{waiting} {factors} are on points that were never well fixed, and were not used")
        for key in self.constants:
            self.reports[key] = self._read(key), self._covariance(key)
        reported = dict(self._by_block())
        if self.options.lag is not None:
            return GraphEstimate(reported, None)
        self._converge()
        solution = self._solution(self.isam.calculateBestEstimate())
        smoothed = {name: one for name, one in estimates_of(solution, sigmas=False).items() if name in self.chained}
        return GraphEstimate(reported, solution, smoothed=smoothed)

    def _by_block(self) -> Iterator[tuple[str, Estimate]]:
        for block in self.blocks:
            if keys := sorted(key for key in self.reports if split_key(key)[0] == block.number):
                indices = np.array([split_key(key)[1] for key in keys])
                values = np.array([self.reports[key][0] for key in keys])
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
    return batch.geometry.role if batch.geometry else None

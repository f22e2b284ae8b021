"""What the solver found: values, how it got there, residuals and covariances."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import gtsam
import numpy as np

from estimation.errors import SolveError
from estimation.graph.elimination import (
    Eliminator,
    IndeterminateError,
    covariance_times,
    log_determinant,
    marginal_covariances,
)
from estimation.graph.ordering import ordering_of
from estimation.graph.point import LinearisationPoint
from estimation.graph.problem import Problem
from estimation.graph.variables import State, Variables
from factors.core.declaration import Family
from factors.core.geometry import Array
from factors.core.settings import JsonValue

Status = Literal["converged", "iteration limit", "stalled"]


@dataclass(frozen=True)
class Iteration:
    cost: float
    damping: float
    annealing: bool  # whether the cost is that of wider losses than the final ones
    seconds: float


@dataclass(frozen=True)
class Residuals:
    """One family's residuals in sigmas, before any loss; `times` is NaN for factors without a time."""

    times: Array
    whitened: Array

    @property
    def norms(self) -> Array:
        return np.linalg.norm(self.whitened, axis=1)


@dataclass(frozen=True)
class Solution:
    """`graph` and `values` are plain GTSAM objects; `solution[name]` is a block of variables as an array.

    A solver that needs no GTSAM objects gives no `_eliminator`. They are then built when first asked for.
    """

    _point: LinearisationPoint
    _eliminator: Eliminator | None
    status: Status
    initial_cost: float
    cost: float
    history: list[Iteration]
    _informative: "Solution | None" = None  # without the factors that have no weight, and so quicker to factorise
    _last_tree: gtsam.GaussianBayesTree | None = None

    def __getitem__(self, name: str) -> Array:
        return self._point.state[name]

    def __reduce__(self) -> tuple[object, ...]:
        point = LinearisationPoint(self.problem.restarted({}), self.state, None, self._point.active)
        point.problem.earlier = None
        return Solution, (point, None, self.status, self.initial_cost, self.cost, self.history)

    @property
    def state(self) -> State:
        return self._point.state

    @property
    def problem(self) -> Problem:
        return self._point.problem

    @property
    def values(self) -> gtsam.Values:
        return self._point.values

    @cached_property
    def graph(self) -> gtsam.NonlinearFactorGraph:
        return self.problem.graph()

    def restarted(self, without: Collection[Family] = ()) -> Problem:
        """The problem again, to be solved from here, and without some families."""
        problem = self.problem.restarted(self.state, without)
        problem.earlier = self.state, self._point.active, self.values
        return problem

    def estimated(self, name: str) -> bool:
        """Whether there is such a block, with factors on it."""
        return name in self._point.active and bool(self._point.active[name].any())

    def keys(self, name: str) -> list[int]:
        """The GTSAM keys of a block of variables."""
        return self.problem[name].keys.tolist()

    def residuals(self, family: str) -> Residuals:
        batches = [batch for batch in self.problem.batches if batch.term.name == family]
        if not batches:
            return Residuals(np.empty(0), np.empty((0, 1)))
        times = [np.full(len(batch), np.nan) if batch.times is None else batch.times for batch in batches]
        whitened = [batch.residuals(self.state, self.values if batch.term.family.native else None) for batch in batches]
        return Residuals(np.concatenate(times), np.concatenate(whitened))

    @property
    def families(self) -> list[str]:
        return list(dict.fromkeys(batch.term.name for batch in self.problem.batches))

    def covariance(self, variables: str | Variables) -> Array:
        """Marginal covariances, one per variable. A pose's is turn, then position, both in world axes."""
        chosen = self.problem[variables] if isinstance(variables, str) else variables
        tangent = np.array([self._covariances[key] for key in chosen.keys.tolist()])
        return chosen.block.manifold.covariance_in_world(chosen.of(self._point.state), tangent)

    def cross_covariance(self, name: str, scalar: str) -> Array:
        """The covariance of each variable of a block with a single number, in GTSAM's tangent space."""
        return self.covariance_with(scalar, np.ones((1, 1, 1)))[name][:, :, 0]

    def covariance_with(self, name: str, weights: Array) -> dict[str, Array]:
        """The covariance of every variable with some weighted sums over one block, in GTSAM's tangent space.

        `weights`, and each block of the result, have the shape (variables, dimension, sums).
        """
        spans, blocks, stop = {}, {}, 0
        for block in self.problem.blocks.values():
            start = stop
            for key in self.keys(block.name):
                spans[key] = range(stop, stop := stop + block.manifold.dimension)
            blocks[block.name] = slice(start, stop)
        matrix = np.zeros((stop, weights.shape[2]))
        matrix[blocks[name]] = weights.reshape(-1, weights.shape[2])
        product = covariance_times(self._tree, spans, matrix)
        return {key: product[rows].reshape(len(self[key]), -1, weights.shape[2]) for key, rows in blocks.items()}

    def sigmas(self, variables: str | Variables) -> Array:
        return np.sqrt(np.diagonal(self.covariance(variables), axis1=1, axis2=2))

    def log_evidence(self) -> float:
        """Laplace's log marginal likelihood, less the log of all sigmas: whoever varies a sigma subtracts its own."""
        return -self.cost - log_determinant(self._tree, held=bool(self.problem.held))

    def summary(self) -> dict[str, JsonValue]:
        return {
            "status": self.status,
            "iterations": len(self.history),
            "initial_cost": self.initial_cost,
            "cost": self.cost,
            "factors": sum(map(len, self.problem.batches)) + sum(map(len, self.problem.held)),
            "variables": int(sum(active.sum() for active in self._point.active.values())),
            "cost_history": [iteration.cost for iteration in self.history],
        }

    @cached_property
    def _tree(self) -> gtsam.GaussianBayesTree:
        if self._last_tree is not None:
            return self._last_tree
        if self._informative:
            return self._informative._tree
        with self._naming_the_variable():
            graph = self._point.graph({})
            eliminator = self._eliminator or Eliminator(ordering_of(self.problem, graph, self._point.active))
            return eliminator.eliminate(self._point.linearize(graph))

    @cached_property
    def _covariances(self) -> dict[int, Array]:
        blocks = self.problem.blocks.values()
        dimensions = {key: block.manifold.dimension for block in blocks for key in self.keys(block.name)}
        with self._naming_the_variable():
            return marginal_covariances(self._tree, dimensions)

    @contextmanager
    def _naming_the_variable(self) -> Iterator[None]:
        try:
            yield
        except IndeterminateError as error:
            cause = f"the factors do not determine {self.problem.describe(error.key)}"
            raise SolveError(f"{cause}; switch on a family that measures it, or give it as known") from None

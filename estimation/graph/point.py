"""A problem evaluated at one value of its variables."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property

import gtsam
import numpy as np

from estimation.graph.batch import Batch, Rows
from estimation.graph.problem import Problem
from estimation.graph.variables import State
from factors.core.geometry import Array, Mask
from factors.core.losses import Loss

_MIN_STEP_CORRECTION = 1e-5  # m: a step that `straightened` changes by less is not worth a call into GTSAM


@dataclass(frozen=True)
class LinearisationPoint:
    """The same values twice, as arrays for the families and as `gtsam.Values`: moving both beats converting."""

    problem: Problem
    state: State
    converted: gtsam.Values | None
    active: Mapping[str, Mask]

    @classmethod
    def start(cls, problem: Problem) -> "LinearisationPoint":
        return cls(problem, problem.initial, None, problem.active())

    @cached_property
    def values(self) -> gtsam.Values:
        return self.problem.values(self.state) if self.converted is None else self.converted

    @cached_property
    def rows(self) -> list[Rows | None]:
        with np.errstate(all="ignore"):  # a wild trial step shows in its cost, and is refused
            return [batch.evaluate(self.state) for batch in self.problem.batches]

    def norms(self, batch: Batch) -> Array:
        """Of a batch's whitened residuals, before any loss. The values are converted only for a native family."""
        return np.linalg.norm(batch.residuals(self.state, self.values if batch.term.family.native else None), axis=1)

    def cost(self, losses: Mapping[str, Loss]) -> float:
        """What `graph.error` gives, without its callbacks."""
        total = 0.0
        for batch, rows in zip(self.problem.batches, self.rows, strict=True):
            loss = losses.get(batch.term.name, batch.loss)
            if rows is None:
                total += batch.graph(loss, self.state).error(self.values)
            else:
                total += loss.cost(np.sqrt(np.einsum("ij,ij->i", rows[0], rows[0]))).sum()
        return float(total)

    def graph(self, losses: Mapping[str, Loss]) -> gtsam.NonlinearFactorGraph:
        """The problem's graph, in the form that is quickest to linearise."""
        graphs = {}
        for batch, rows in zip(self.problem.batches, self.rows, strict=True):
            loss = losses.get(batch.term.name, batch.loss)
            fixed = rows is not None and batch.is_fixed(loss) and np.isfinite(rows[0]).all()
            graphs[batch] = batch.fixed_graph(rows, self.values) if rows and fixed else batch.graph(loss, self.state)
        return self.problem.graph(graphs)

    def linearize(self, graph: gtsam.NonlinearFactorGraph) -> gtsam.GaussianFactorGraph:
        with ExitStack() as stack:
            for batch, rows in zip(self.problem.batches, self.rows, strict=True):
                stack.enter_context(batch.primed(rows))
            return graph.linearize(self.values)

    def moved(self, delta: gtsam.VectorValues) -> "LinearisationPoint":
        """The point one step on. `delta` is used up."""
        flat, start, state = delta.vector(), 0, {}  # in the order of the keys, which is that of the blocks
        changed = gtsam.VectorValues()
        for name, block in self.problem.blocks.items():
            active, manifold = self.active[name], block.manifold
            stop = start + int(active.sum()) * manifold.dimension
            given = flat[start:stop].reshape(-1, manifold.dimension)
            if (step := manifold.straightened(given)) is not given:
                corrected = np.abs(step - given).max(axis=1) > _MIN_STEP_CORRECTION
                for key, row in zip(self.problem[name].keys[active][corrected].tolist(), step[corrected], strict=True):
                    changed.insert(key, row)
                step = np.where(corrected[:, None], step, given)
            state[name] = self.state[name].copy()
            state[name][active] = manifold.retract(state[name][active], step)
            start = stop
        delta.update(changed)
        return LinearisationPoint(self.problem, state, self.values.retract(delta), self.active)

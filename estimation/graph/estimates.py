"""Reads what a user stated back from a solution: their variables, and their factors that the loss has rejected."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

import numpy as np

from estimation.graph.batch import Batch
from estimation.graph.solution import Solution
from estimation.graph.variables import Block
from factors.core.geometry import Array, Indices

REJECTED_WEIGHT = 0.1  # a factor that keeps less of its information than this is rejected


@dataclass(frozen=True)
class Estimate:
    """The variables of one block that have a value, with their covariances in world axes if those are known."""

    block: Block
    indices: Indices
    values: Array
    covariances: Array | None


def estimates_of(solution: Solution, *, sigmas: bool = True) -> dict[str, Estimate]:
    """Those of all blocks that a user declared, or that a user's family brought along."""
    estimates = {}
    for name, active in solution.problem.active().items():
        if (variables := solution.problem[name][active]).block.kind and len(variables):
            covariances = solution.covariance(variables) if sigmas else None
            estimates[name] = Estimate(variables.block, variables.indices, variables.of(solution.state), covariances)
    return estimates


PerDrive = list[tuple[str, dict[str, Estimate]]]
_published: ContextVar[PerDrive | None] = ContextVar("published", default=None)


@contextmanager
def collecting() -> Iterator[PerDrive]:
    """Gathers what is published inside."""
    token = _published.set(found := PerDrive())
    try:
        yield found
    finally:
        _published.reset(token)


def publish(drive: str, solution: Solution) -> None:
    """Keep the user's variables of one drive's own graph, which is not the run's last."""
    if (found := _published.get()) is not None:
        found.append((drive, estimates_of(solution)))


def rejected_rows(batch: Batch, solution: Solution) -> tuple[Indices, Array, Array]:
    """Their places in the batch, their residuals' norms in sigmas, and the share of their weight that they keep."""
    norms = solution._point.norms(batch)
    weights = batch.loss.weight(norms)
    rows = np.flatnonzero(weights < REJECTED_WEIGHT)
    return rows, norms[rows], weights[rows]

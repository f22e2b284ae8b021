"""A problem's whole Jacobian as a SciPy matrix. GTSAM's own `sparseJacobian_` takes quadratic time."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse

from estimation.graph.batch import Batch
from estimation.graph.normal_equations import factorise
from estimation.graph.point import LinearisationPoint
from estimation.graph.problem import free_columns
from factors.core.geometry import Array

_RIDGE = 1e-14


def sparse_jacobians(
    point: LinearisationPoint, weights: Mapping[Batch, Array] | None = None, batches: Sequence[Batch] | None = None
) -> list[sparse.csr_array]:
    """Each batch's whitened rows, under its loss's weights or those given. The columns are the free variables."""
    problem, columns = point.problem, free_columns(point.problem)
    size = sum(int((own >= 0).sum()) for own in columns.values())
    matrices = []
    for batch in problem.batches if batches is None else batches:
        values = _weighted_jacobians(
            batch, point, (weights or {}).get(batch)
        )  # (factors, rows, all arguments' dimensions)
        own = np.hstack([columns[slot.block.name][slot.indices] for slot in batch.variables.values()])
        rows, own = np.broadcast_arrays(np.arange(values[:, :, 0].size).reshape(len(batch), -1, 1), own[:, None])
        shape = (values[:, :, 0].size, size)
        present = (own >= 0) & (values != 0)
        matrices.append(sparse.csr_array((values[present], (rows[present], own[present])), shape=shape))
    return matrices


def least_squares(jacobian: sparse.csr_array, targets: Array) -> Array:
    """(JᵀJ)⁻¹ Jᵀ z for each column z. For unit noise, these are samples of the posterior."""
    normal = jacobian.T @ jacobian
    return factorise(normal + sparse.diags_array(_RIDGE * (1 + normal.diagonal()))).solve(jacobian.T @ targets)


def _weighted_jacobians(batch: Batch, point: LinearisationPoint, weights: Array | None) -> Array:
    loss = batch.loss
    if batch.term.family.native:
        graph = batch.graph(loss, point.state)
        return np.array([graph.at(row).linearize(point.values).jacobian()[0] for row in range(len(batch))])
    residual, jacobians = batch.linearize(point.state)
    weights = loss.weight(np.linalg.norm(residual, axis=1)) if weights is None else weights
    return np.concatenate(jacobians, axis=2) * np.sqrt(weights, dtype=float)[:, None, None]

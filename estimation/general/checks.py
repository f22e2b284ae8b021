"""A whiteness test: whether a family's errors are independent, as every covariance of the graph assumes.

Rows of several sources, such as anchors or satellites, take turns. So each residual r is paired with the recent one r'
whose Jacobian is most like its own, which is the last from the same source. The statistic is mean(r r') / mean(r²).
"""

from collections.abc import Iterator

import numpy as np

from estimation.graph import Solution
from estimation.graph.batch import Batch
from estimation.self_check import Check
from factors.core.geometry import Array, Indices

_MIN_ROWS, _MAX_LAG = 200, 40  # rows
_LAG_PENALTY = 0.01  # for each row further back, on the distance between two normalised Jacobians
_MAX_CORRELATION = 0.4
_MIN_RMS = 0.3  # sigmas: residuals below this leave room for errors that persist
_CAUSE = (
    "errors that persist, so the variables' sigmas are too small; model them with a drifting bias, or thin the rows"
)


def check_independence(solution: Solution) -> Iterator[Check]:
    for batch in filter(_is_testable, solution.problem.batches):
        assert batch.times is not None
        (residuals, jacobians), order = batch.linearize(solution.state), np.argsort(batch.times, kind="stable")
        residuals = np.clip(residuals[order], -3, 3)  # (factors, rows)
        residuals -= residuals.mean(axis=0)
        earlier = _same_source(np.concatenate(jacobians, axis=2)[order])
        autocovariance = np.mean(residuals[_MAX_LAG:] * residuals[earlier], axis=0)
        correlation = np.max(autocovariance / np.maximum(np.mean(residuals**2, axis=0), _MIN_RMS**2))
        passed = bool(correlation < _MAX_CORRELATION)
        finding = f"nearby residuals have a correlation of {correlation:.2f}"
        yield Check.of(f"{batch.term.name} independent", passed, finding, _CAUSE)


def _same_source(jacobians: Array) -> Indices:
    """For each row from the longest lag on, the earlier one with the closest Jacobian; of equals, the latest."""
    flat = jacobians.reshape(len(jacobians), -1)
    flat = flat / np.maximum(np.linalg.norm(flat, axis=1, keepdims=True), 1e-12)
    rows, lags = np.arange(_MAX_LAG, len(flat)), np.arange(1, _MAX_LAG + 1)
    distances = [np.linalg.norm(flat[rows] - flat[rows - lag], axis=1) + _LAG_PENALTY * lag for lag in lags]
    return rows - lags[np.argmin(distances, axis=0)]


def _is_testable(batch: Batch) -> bool:
    """A long, timed table of measurements. A motion's residuals are smooth even when its errors are not."""
    stated = batch.stated
    if stated is None or stated.lines is None or batch.times is None or batch.term.family.native:
        return False
    return len(batch) >= _MIN_ROWS and not stated.spans_time

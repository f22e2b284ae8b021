"""The signature transformation (3.5, step 1.2): a grid search, and then Gauss-Newton steps between the grid's points.

minimise Σ over x of (candidate(shift + stretch · x) − lift − target(x))²
"""

from itertools import product

import numpy as np

from estimation.reidentify.records import SAMPLES
from estimation.reidentify.stages.signatures import AXIS
from factors.core.geometry import Array, Indices

_GRID = np.array(list(product(np.linspace(-0.2, 0.2, 21), np.linspace(0.8, 1.2, 11))))  # shift, stretch
_MAX_LIFT = 0.2
_ITERATIONS = 3  # of Gauss-Newton. The grid's step is a whole sample, which on a steep flank outweighs the noise.


class SignatureAligner:
    """Upstream signatures, with the sums that do not depend on the target. Beyond its ends a signature is level."""

    def __init__(self, signatures: Array) -> None:
        times = np.clip(_GRID[:, :1] + _GRID[:, 1:] * AXIS, 0, 1)
        self._warps = np.maximum(1 - np.abs(times[:, :, None] - AXIS) * (SAMPLES - 1), 0)  # (grid, out, in)
        self._signatures = signatures
        self._means = signatures @ self._warps.mean(axis=1).T
        self._squares = np.column_stack([np.sum((signatures @ warp.T) ** 2, axis=1) for warp in self._warps])

    def residuals(self, rows: Indices, target: Array) -> Array:
        """Each of these signatures, shifted, stretched and lifted to fit the target best, less the target."""
        candidates, mean = self._signatures[rows], self._means[rows] - target.mean()
        lift = np.clip(mean, -_MAX_LIFT, _MAX_LIFT)
        products = 2 * candidates @ (target @ self._warps).T  # (candidates, grid)
        squared_error = self._squares[rows] - products - SAMPLES * lift * (2 * mean - lift)
        return _gauss_newton(candidates, target, _GRID[squared_error.argmin(axis=1)]).astype(np.float32)


def _gauss_newton(candidates: Array, target: Array, warp: Array) -> Array:
    """The least difference near each candidate's shift and stretch."""
    difference, slope = _difference(candidates, target, warp)
    for _ in range(_ITERATIONS):
        jacobian = np.stack([slope, slope * AXIS], axis=1)  # (candidates, 2, samples)
        jacobian -= jacobian.mean(axis=2, keepdims=True)  # the lift takes up the mean
        normal = np.nan_to_num(jacobian @ jacobian.transpose(0, 2, 1)) + 1e-6 * np.eye(2)
        step = np.linalg.solve(normal, jacobian @ difference[..., None])
        trial = np.clip(warp - np.nan_to_num(step[..., 0]), _GRID[0], _GRID[-1])
        closer, trial_slope = _difference(candidates, target, trial)
        better = np.sum(closer**2, axis=1) < np.sum(difference**2, axis=1)
        warp[better], difference[better], slope[better] = trial[better], closer[better], trial_slope[better]
    return difference


def _difference(candidates: Array, target: Array, warp: Array) -> tuple[Array, Array]:
    """Each warped and lifted candidate less the target, and its change per unit of shift."""
    times = warp[:, :1] + warp[:, 1:] * AXIS
    place = np.clip(times, 0, 1) * (SAMPLES - 1)
    index = np.minimum(place.astype(np.intp), SAMPLES - 2)
    before, after = (np.take_along_axis(candidates, index + side, axis=1) for side in (0, 1))
    difference = before + (after - before) * (place - index) - target
    lift = np.clip(difference.mean(axis=1, keepdims=True), -_MAX_LIFT, _MAX_LIFT)
    return difference - lift, (after - before) * (SAMPLES - 1) * ((times >= 0) & (times <= 1))

"""The marginal likelihood of many independent tracks at once, by the Laplace approximation.

    cost = min Σ ρ(r) + ½ log det(JᵀJ) − Σ log det(W) + ½ (rows − unknowns) log 2π

W is each factor's whitening matrix. The minimum is over the track's variables, with every family under its loss, the
user's too. The determinants are those of the built-in families under least squares. So a loss can only make a track
cheaper, and a user's factor, whose density is unknown, can only add its misfit.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from estimation.graph import Problem
from estimation.graph.batch import Batch
from estimation.graph.normal_equations import factorise
from estimation.graph.point import LinearisationPoint
from estimation.graph.sparse_jacobian import sparse_jacobians
from estimation.graph.variables import State
from estimation.roadside.stages.graph.track_graph import TRACK_VARIABLES
from estimation.roadside.stages.graph.track_points import TrackPoints
from estimation.roadside.stages.search.state import INFEASIBLE
from factors.core.geometry import Array, Indices
from factors.roadside import road_motion, stud

_MOST_STEPS, _COST_TOLERANCE = 8, 0.02  # the fit ends when no track's cost falls by more
_STEP_LENGTHS = (1.0, 0.25, 0.05)
_RIDGE = 1e-9  # added to the diagonal of JᵀJ
_HALF_LOG_2PI = 0.5 * np.log(2 * np.pi)

# From a family's Jacobians, the square one by what it gives the density of.
_WHITENING: dict[str, Callable[[Sequence[Array]], Array]] = {
    stud.stud_passage.name: lambda jacobians: jacobians[0][:, :, :1],
    road_motion.track_start.name: lambda jacobians: jacobians[0][:, :, 1:],
    road_motion.track_motion.name: lambda jacobians: jacobians[1],
    stud.stud_peak.name: lambda jacobians: jacobians[0],
    stud.vehicle_strength.name: lambda jacobians: np.concatenate(jacobians, axis=2),
    stud.peak_wander.name: lambda jacobians: jacobians[1],
}


class TrackLeastSquares:
    """A problem in which only the tracks' variables are free. Costs are per point; a track's is their sum."""

    def __init__(self, problem: Problem, points: TrackPoints) -> None:
        self.problem, self.track_index, self._active = problem, points.track_index, problem.active()
        point_of = dict.fromkeys(TRACK_VARIABLES, np.arange(len(points))) | {"strength": np.flatnonzero(points.first)}
        self._points: dict[Batch, Indices] = {}  # the last point that each factor is on
        for batch in problem.batches:
            slots = [slot for slot in batch.variables.values() if slot.block.name in point_of]
            if slots:
                self._points[batch] = np.max([point_of[slot.block.name][slot.indices] for slot in slots], axis=0)
        self._columns = np.concatenate(  # the point of each unknown
            [np.repeat(point_of[name][self._active[name]], problem.initial[name].shape[1]) for name in TRACK_VARIABLES]
        )

    def least_squares(self) -> tuple[State, Array, Array]:
        """The solution, the misfit and the rest of the cost. For the built-in families, which are linear."""
        point, normaliser = self._at(self.problem.initial), self._sum(self._columns, -_HALF_LOG_2PI)
        for batch, points in self._points.items():
            residual, jacobians = batch.linearize(point.state)
            whitening = np.linalg.slogdet(_WHITENING[batch.term.name](jacobians))[1]
            normaliser += self._sum(points, residual.shape[1] * _HALF_LOG_2PI - whitening)
        step, pivots = self._gauss_newton_step(point, robust=False)
        state = self._retract(point.state, step)
        return state, self.misfit(state, robust=False), normaliser + self._sum(self._columns, 0.5 * np.log(pivots))

    def robust(self, state: State) -> Array:
        """The least misfit under the losses, by IRLS with a backtracking line search for each track."""
        misfit = self.misfit(state, robust=True)
        for _ in range(_MOST_STEPS):
            before = np.bincount(self.track_index, misfit)
            step, _ = self._gauss_newton_step(self._at(state), robust=True)
            searching = np.ones(len(before), dtype=bool)
            for length in _STEP_LENGTHS:
                trial = self.misfit(self._retract(state, length * step), robust=True)
                change = np.bincount(self.track_index, trial) - before
                better = searching & (change < 0)
                state = self._retract(state, length * step * better[self.track_index[self._columns]])
                misfit = np.where(better[self.track_index], trial, misfit)
                searching &= change > _COST_TOLERANCE
                if not searching.any():
                    break
            if np.all(before - np.bincount(self.track_index, misfit) < _COST_TOLERANCE):
                break
        return misfit

    def misfit(self, state: State, *, robust: bool) -> Array:
        point, total = self._at(state), np.zeros(len(self.track_index))
        for batch, points in self._points.items():
            norms = point.norms(batch)
            costs = batch.term.settings.loss.cost(norms) if robust else 0.5 * norms**2
            total += self._sum(points, np.nan_to_num(costs, nan=INFEASIBLE, posinf=INFEASIBLE))
        return total

    def _gauss_newton_step(self, point: LinearisationPoint, *, robust: bool) -> tuple[Array, Array]:
        """The Gauss-Newton step, and each unknown's pivot in the factorisation of JᵀJ."""
        weights, targets = {}, []
        for batch in self._points:
            residual = batch.residuals(point.state, point.values if batch.term.family.native else None)
            norms, loss = np.linalg.norm(residual, axis=1), batch.term.settings.loss
            weights[batch] = loss.weight(norms) if robust and loss.kind != "none" else np.ones(len(batch))
            targets.append(np.nan_to_num(-np.sqrt(weights[batch])[:, None] * residual).ravel())
        jacobian = sparse.vstack(sparse_jacobians(point, weights, list(self._points)), format="csr")
        jacobian.data = np.nan_to_num(jacobian.data)
        factors = factorise(jacobian.T @ jacobian + _RIDGE * sparse.eye_array(jacobian.shape[1]))
        return factors.solve(jacobian.T @ np.concatenate(targets)), np.abs(factors.U.diagonal()[factors.perm_c])

    def _retract(self, state: State, step: Array) -> State:
        moved, start = dict(state), 0
        for name in TRACK_VARIABLES:
            moved[name], active = state[name].copy(), self._active[name]
            stop = start + moved[name][active].size
            moved[name][active] += step[start:stop].reshape(-1, moved[name].shape[1])
            start = stop
        return moved

    def _at(self, state: State) -> LinearisationPoint:
        return LinearisationPoint(self.problem, state, None, self._active)

    def _sum(self, points: Indices, costs: Array | float) -> Array:
        return np.bincount(points, np.broadcast_to(costs, len(points)), len(self.track_index))

"""The normal equations of a graph that is shaped like bundle adjustment's.

Each *group* (a drive) has its own few, dense variables x. All others, y, are shared and sparse (a map). The shared ones
are eliminated by a sparse factorisation, and conjugate gradients solve the Schur complement

    (A − B H⁻¹ Bᵀ) δx = −g + B H⁻¹ h,      A = JₓᵀJₓ,  B = JₓᵀJᵧ,  H = JᵧᵀJᵧ

without forming it. Eliminating either side exactly would fill the other in; this way, time and memory grow in step with
the groups. The preconditioner is the same complement for a coarse map, which is small enough to invert.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeVar

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from estimation import parallel
from estimation.errors import SolveError
from estimation.graph.batch import Batch
from estimation.graph.preconditioner import CoarseModel, gram
from estimation.graph.problem import Problem, free_columns
from estimation.graph.variables import State
from estimation.numerics.columns import groups
from estimation.numerics.heap import trim_heap
from factors.core.geometry import Array, Indices, rotate

Part = TypeVar("Part")

_CG_STEPS = 60
_CG_TOLERANCE = 3e-4  # of the cost: the gain that a step may leave
FEW_GROUPS = 30  # more have no motion in common that is weakly held, and need less care
_CG_FALL, _CG_FALL_CROWDED = 50, 15  # and it leaves at most one part in so many of what there was to gain
_CG_FALL_CLOSELY = 1e8
_RIDGE = 1e-9  # a variable that no factor determines stays where it is


@dataclass(frozen=True)
class SchurStructure:
    """`own` names the blocks whose variables belong to the groups, equally many to each and in the groups' order.

    The coarse map lacks the block `fine`. In its place, each factor of the batches in `cells` sees its cell's few
    variables, by the Jacobian that `by_cell` makes of its others. Those variables have the priors `cell_sigmas`.
    """

    groups: int
    own: Sequence[str]
    fine: str | None = None
    cells: Mapping[Batch, Indices] = field(default_factory=dict)
    by_cell: Callable[[Mapping[str, Array]], Array] | None = None
    cell_sigmas: Sequence[float] = ()


@dataclass(frozen=True)
class GaussNewtonStep:
    """A change of the groups' variables and of the shared ones, and the fall in cost that it should bring."""

    own: Array
    shared: Array
    gain: float


def factorise(information: sparse.sparray) -> SuperLU:
    """A sparse symmetric factorisation, L D Lᵀ."""
    return splu(information.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})


class NormalEquations:
    """A problem on vectors, linearised with its losses' weights.

    `spans` has each own block's place among a group's `width` columns, and `columns` each shared variable's among
    theirs: -1 for one that is held or has no factor.
    """

    def __init__(
        self, problem: Problem, structure: SchurStructure, state: State, preconditioner: CoarseModel | None = None
    ) -> None:
        """The `preconditioner` of a nearby state serves as well as a new one, which is then not prepared for."""
        self.problem, self.structure, self.state, self.cost = problem, structure, state, 0.0
        self.preconditioner = preconditioner
        trim_heap(structure.groups)
        self._lay_out(problem)
        self._gradient, self._shared_gradient = np.zeros(self._free.shape), np.zeros(self._size)
        self._information = (~self._free + _RIDGE)[:, :, None] * np.eye(self.width)
        # Per group: the rows of Jₓ, of Jᵧ, and of the coarse map's Jᵧ. The last has one more, for the factors on none.
        self._own: list[list[Array]] = [[np.empty((0, self.width), np.float32)] for _ in range(structure.groups)]
        self._shared = [[sparse.csr_array((0, self._size))] for _ in range(structure.groups)]
        self._coarse = [[sparse.csr_array((0, len(self._coarse_prior)))] for _ in range(structure.groups + 1)]
        self._others = [sparse.csr_array((0, self._size))]  # the rows of Jᵧ for the factors on no group
        for batch in problem.batches:
            self._add(batch)

    def _lay_out(self, problem: Problem) -> None:
        structure, free = self.structure, problem.free()
        masks = [np.repeat(free[name], problem.blocks[name].manifold.dimension) for name in structure.own]
        own = [mask.reshape(structure.groups, -1) for mask in masks]  # each (groups, the block's columns in one)
        stops = np.cumsum([mask.shape[1] for mask in own]).tolist()
        self.spans = dict(zip(structure.own, map(slice, [0, *stops], stops), strict=False))
        self._free, self.width = np.hstack(own), stops[-1]
        self.columns = free_columns(problem, without=structure.own)
        self._size = sum(int((columns >= 0).sum()) for columns in self.columns.values())
        cells = 1 + max((int(cells.max()) for cells in structure.cells.values()), default=-1)
        self._coarse_prior = np.append(np.full(self._size, _RIDGE), np.tile(structure.cell_sigmas, cells) ** -2.0)

    def _add(self, batch: Batch) -> None:
        with np.errstate(all="ignore"):  # a wild trial step shows in its cost, and is refused
            rows = batch.evaluate(self.state)
        if rows is None:
            raise SolveError(f"factor '{batch.term.name}' is one of GTSAM's own, which cannot join this graph")
        norm, loss = np.linalg.norm(rows[0], axis=1), batch.loss
        self.cost += float(loss.cost(norm).sum())
        if not np.isfinite(self.cost):
            return
        gain = np.ones(len(norm)) if loss.kind == "none" else np.sqrt(loss.weight(norm))
        jacobians, residual = dict(zip(batch.term.family.variables, rows[1], strict=True)), gain[:, None] * rows[0]
        fine, kept = list[tuple[Indices, Array]](), list[tuple[Indices, Array]]()
        for name, slot in batch.variables.items():
            if (columns := self.columns.get(slot.block.name)) is not None:
                columns = np.where(slot.indices[..., None] < 0, -1, columns[slot.indices]).reshape(len(slot), -1)
                (fine if slot.block.name == self.structure.fine else kept).append((columns, jacobians[name]))
        shared = _scatter([*kept, *fine], gain, residual.shape, self._size)
        self._shared_gradient += residual.ravel() @ shared
        if self.preconditioner:
            kept = []
        elif batch in self.structure.cells and self.structure.by_cell:
            count = len(self.structure.cell_sigmas)
            columns = self._size + count * self.structure.cells[batch][:, None] + np.arange(count)
            kept.append((columns, self.structure.by_cell(jacobians)))
        coarse = _scatter(kept, gain, residual.shape, len(self._coarse_prior))
        if not (own := {name: at for name, at in jacobians.items() if batch.variables[name].block.name in self.spans}):
            self._others.append(shared)
            self._coarse[-1].append(coarse)
            return
        dense, owner = self._dense(batch, own, gain)
        for group, chosen in groups(owner):
            whole = len(chosen) == len(owner)
            jacobian = (dense if whole else dense[chosen]).reshape(-1, self.width) * self._free[group]
            exact = jacobian.astype(float)
            self._information[group] += exact.T @ exact
            self._gradient[group] += residual[chosen].ravel() @ exact
            if shared.nnz:
                lines = np.arange(residual.size).reshape(residual.shape)[chosen].ravel()
                self._own[group].append(jacobian)
                self._shared[group].append(shared if whole else shared[lines])
                self._coarse[group].append(coarse if whole else coarse[lines])

    def _dense(self, batch: Batch, jacobians: Mapping[str, Array], gain: Array) -> tuple[Array, Indices]:
        """Each factor's Jacobian by its group's variables, (factors, rows, width); and that group."""
        height = next(iter(jacobians.values())).shape[1]
        dense, owners = np.zeros((len(batch), height, self.width), np.float32), []
        for name, jacobian in jacobians.items():
            slot = batch.variables[name]
            span, dimension = self.spans[slot.block.name], slot.block.manifold.dimension
            owner, place = np.divmod(slot.indices.reshape(len(slot), -1)[:, 0] * dimension, span.stop - span.start)
            for first, rows in groups(span.start + place):
                chosen = slice(None) if len(rows) == len(slot) else rows
                dense[chosen, :, first : first + jacobian.shape[2]] = jacobian[chosen]
            owners.append(owner)
        assert not np.ptp(owners, axis=0).any(), "a factor joins two groups"
        dense *= gain[:, None, None].astype(np.float32)
        return dense, owners[0]

    @cached_property
    def _coupling(self) -> tuple[list[Array], sparse.csr_array]:
        """Of the factors that join a group to shared variables: Jₓ per group, and Jᵧ."""
        own = [np.vstack(parts) for parts in _drain(self._own)]
        return own, _stacked(part for parts in _drain(self._shared) for part in parts)

    @cached_property
    def shared_factors(self) -> SuperLU:
        """H, factorised: the information of the shared variables, given the groups'."""
        coupled, others = parallel.in_threads(gram, [self._coupling[1], _stacked(_drain(self._others))])
        return factorise(coupled + others + _RIDGE * sparse.eye_array(self._size))

    def coarse_model(self) -> CoarseModel:
        if self.preconditioner is None:
            *coarse, others = map(_stacked, _drain(self._coarse))
            information, own = self._information, self._coupling[0]
            self.preconditioner = CoarseModel(information, own, coarse, others, self._coarse_prior, self._free)
        return self.preconditioner

    @property
    def crowded(self) -> bool:
        return self.structure.groups > FEW_GROUPS

    def step(self, share: float = 1.0, *, closely: bool = False) -> GaussNewtonStep:
        """So much of the groups' Gauss-Newton step, and all that the shared variables should then take.

        It uses up the Jacobians, which take most of the memory, and so can be had only once.
        """
        for batch in () if np.isfinite(self.cost) else self.problem.batches:
            batch.require_finite(self.state, None)
        (own, shared), information = self._coupling, self._information
        trim_heap(self.structure.groups)
        if self.preconditioner is None:
            parallel.side_by_side(lambda: self.shared_factors, self.coarse_model)
        factors, coarse = self.shared_factors, self.coarse_model()
        del self._coupling, self._information
        cuts = np.cumsum([len(part) for part in own])[:-1]

        def to_groups(change: Array) -> Array:
            per_group = np.split((shared @ change).astype(np.float32), cuts)
            return np.array([rows @ part for rows, part in zip(per_group, own, strict=True)])  # B δy

        def to_shared(change: Array) -> Array:
            per_group = [part @ row for part, row in zip(own, change.astype(np.float32), strict=True)]
            return np.concatenate(per_group) @ shared  # Bᵀ δx

        def complement(change: Array) -> Array:
            return rotate(information, change) - to_groups(factors.solve(to_shared(change)))

        target = to_groups(factors.solve(self._shared_gradient)) - self._gradient
        enough = _CG_TOLERANCE * self.cost * max(1, self.structure.groups / FEW_GROUPS)
        fall = _CG_FALL_CLOSELY if closely else _CG_FALL_CROWDED if self.crowded else _CG_FALL
        change = share * _conjugate_gradients(complement, coarse.solve, target, enough, fall)
        shared_change = -factors.solve(self._shared_gradient + to_shared(change))
        slope = np.vdot(self._gradient, change) + self._shared_gradient @ shared_change
        return GaussNewtonStep(change, shared_change, -0.5 * float(slope))

    def moved(self, step: GaussNewtonStep, share: float = 1.0) -> dict[str, Array]:
        """The state after so much of a step."""
        changes = {name: np.append(step.shared, 0)[columns] for name, columns in self.columns.items()}
        changes |= {name: step.own[:, span].reshape(self.state[name].shape) for name, span in self.spans.items()}
        return {name: self.state[name] + share * change for name, change in changes.items()}


def _drain(parts: list[Part]) -> Iterator[Part]:
    """Each in turn, taken off the list so that its memory is freed once it has been used."""
    parts.reverse()
    while parts:
        yield parts.pop()


def _stacked(parts: Iterable[sparse.csr_array]) -> sparse.csr_array:
    return sparse.vstack(list(parts), format="csr")


def _scatter(
    parts: Sequence[tuple[Indices, Array]], gain: Array, shape: tuple[int, ...], size: int
) -> sparse.csr_array:
    """Jacobians (factors, rows, k) as one sparse matrix, given their columns (factors, k). Those of -1 are dropped."""
    parts = [(columns, jacobian) for columns, jacobian in parts if columns.max() >= 0]
    if not parts:
        return sparse.csr_array((shape[0] * shape[1], size))
    values = parts[0][1] if len(parts) == 1 else np.concatenate([jacobian for _, jacobian in parts], axis=2)
    row, place = np.nonzero(values.any(axis=0))  # the entries that any factor has
    columns = np.hstack([columns for columns, _ in parts]).astype(np.int32).take(place, axis=1)
    values = values.reshape(len(gain), -1).take(row * values.shape[2] + place, axis=1) * gain[:, None] * (columns >= 0)
    stops = np.cumsum(np.tile(np.bincount(row, minlength=shape[1]), shape[0]))
    entries = values.ravel(), np.maximum(columns, 0).ravel(), np.append(0, stops).astype(np.int32)
    matrix = sparse.csr_array(entries, shape=(len(stops), size))
    matrix.eliminate_zeros()
    return matrix


def _conjugate_gradients(
    times: Callable[[Array], Array], inverse: Callable[[Array], Array], target: Array, enough: float, fall: float
) -> Array:
    """Stops by the energy that is left. SciPy's stops by the residual's norm, which adds metres to microteslas."""
    solution, residual = np.zeros_like(target), target.copy()
    direction = inverse(residual)
    left = np.vdot(residual, direction)
    enough = min(enough, left / fall)
    for _ in range(_CG_STEPS):
        if left <= enough or (curvature := np.vdot(direction, product := times(direction))) <= 0:
            break
        solution += left / curvature * direction
        residual -= left / curvature * product
        preconditioned, before = inverse(residual), left
        left = np.vdot(residual, preconditioned)
        direction = preconditioned + left / before * direction
    return solution

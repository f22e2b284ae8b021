"""The factors of one family: evaluated together in NumPy, and handed to GTSAM a row at a time."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any

import gtsam
import numpy as np

from estimation.errors import SolveError
from estimation.graph.stated import Geometry, Stated
from estimation.graph.variables import State, Variables
from factors.core.declaration import FactorSettings, Family
from factors.core.geometry import Array, Indices
from factors.core.losses import LEAST_SQUARES, Loss
from factors.core.settings import YamlValue

Rows = tuple[Array, list[Array]]


@dataclass(frozen=True)
class Term:
    """A family with its settings, under the name that scenarios and reports use."""

    name: str
    family: Family
    settings: FactorSettings
    enabled: bool = True

    @classmethod
    def of(cls, family: Family, *, enabled: bool = True, **settings: YamlValue) -> "Term":
        """The family under its own name, with settings as a scenario would give them."""
        return cls(family.name, family, family.settings(**settings), enabled)

    @property
    def parameters(self) -> dict[str, Any]:
        return {name: getattr(self.settings, name) for name in self.family.parameters}

    def cost(self, **arguments: object) -> Array:
        """A discrete family's weighted costs, for these values of its choices and its data."""
        return self.settings.weight * np.asarray(self.family.function(**arguments, **self.parameters), dtype=float)

    def changed(self, **settings: object) -> "Term":
        """A copy with some settings replaced by values that are already in the declared units."""
        return Term(self.name, self.family, self.settings.model_copy(update=settings), self.enabled)

    def carried_by(self, family: Family, **parameters: object) -> "Term":
        """Another family, at its defaults but for these parameters, under this one's name, weight and loss."""
        common = {"weight": self.settings.weight, "loss": self.settings.loss}
        return Term(self.name, family, family.settings(), self.enabled).changed(**common, **parameters)

    def __reduce__(self) -> tuple[object, ...]:
        # A family's settings class is made at run time, so pickle cannot name it.
        return _restore, (self.name, self.family, dict(self.settings), self.enabled)


def _restore(name: str, family: Family, settings: dict[str, Any], enabled: bool) -> Term:
    return Term(name, family, family.settings.model_construct(**settings), enabled)


class _Evaluator:
    """What the factors' callbacks share. It holds no GTSAM factor: a cycle through C++ would never be freed."""

    def __init__(self, term: Term, variables: Mapping[str, Variables], data: Mapping[str, Array]) -> None:
        self.family, self.parameters, self.gain = term.family, term.parameters, np.sqrt(term.settings.weight)
        self.variables, self.data = variables, data
        self.grouped = any(slot.indices.ndim == 2 for slot in variables.values())
        self.primed: Rows | None = None
        self.height: int | None = None  # of one factor's residual, once any has been evaluated
        # For a factor that takes a variable more than once, the place of each argument among its distinct keys.
        self.repeats: dict[int, list[int]] = {}

    def rows(self, values: Mapping[str, Array], data: Mapping[str, Array]) -> Rows:
        residual, jacobians = self.family.linearize(values, {**data, **self.parameters})
        self.height = residual.shape[1]
        if self.gain == 1:
            return residual, jacobians
        return self.gain * residual, [self.gain * jacobian for jacobian in jacobians]

    def callback(self, row: int, factor: gtsam.CustomFactor, values: gtsam.Values, out: list[Array] | None) -> Array:
        """Look the row up while our solver linearises; for any other caller, compute it from the given values."""
        rows, at = self.primed, row
        if rows is None:
            given = {name: self._read(name, row, values)[None] for name in self.family.variables}
            rows, at = self.rows(given, {name: column[row : row + 1] for name, column in self.data.items()}), 0
        if out is not None:
            blocks = [jacobian[at] for jacobian in rows[1]]
            blocks = self._per_key(blocks, row) if self.grouped else blocks
            out.clear()
            out.extend(_summed(blocks, self.repeats[row]) if row in self.repeats else blocks)  # one call into C++
        return rows[0][at]

    def _read(self, name: str, row: int, values: gtsam.Values) -> Array:
        slot = self.variables[name][row]
        manifold = slot.block.manifold
        if self.variables[name].indices.ndim == 1:
            return manifold.read(values, int(slot.keys[0]))
        members = zip(slot.keys.tolist(), slot.indices >= 0, strict=True)
        return np.hstack([manifold.read(values, key) if there else manifold.origin(1)[0] for key, there in members])

    def _per_key(self, blocks: list[Array], row: int) -> list[Array]:
        """Split the Jacobians of arguments that are `Several`."""
        split = []
        for name, block in zip(self.family.variables, blocks, strict=True):
            if (indices := self.variables[name].indices).ndim == 1:
                split.append(block)
            else:
                split += list(block.reshape(len(block), indices.shape[1], -1).swapaxes(0, 1)[indices[row] >= 0])
        return split


def _summed(blocks: list[Array], places: list[int]) -> list[Array]:
    summed = [np.zeros(1)] * (max(places) + 1)
    for place, block in zip(places, blocks, strict=True):
        summed[place] = summed[place] + block
    return summed


class Batch:
    """Factors of one family, each with its variables, its data and its time. `stated` is set if a user gave them."""

    def __init__(
        self,
        term: Term,
        variables: Mapping[str, Variables],
        data: Mapping[str, Array],
        times: Array | None,
        stated: Stated | None = None,
    ) -> None:
        self.term, self.variables, self.times = term, variables, times
        self.data, self.stated = data, stated
        self.native = term.family.native or term.family.twin is not None
        self._evaluator = _Evaluator(term, variables, data)
        self._plain: list[gtsam.NonlinearFactor] = []
        self._graph: tuple[Loss, gtsam.NonlinearFactorGraph] | None = None
        self._fixed: gtsam.NonlinearFactorGraph | None = None

    def __len__(self) -> int:
        return len(next(iter(self.variables.values())))

    def __reduce__(self) -> tuple[object, ...]:
        # GTSAM's factors cannot go to another process, and are built again when needed.
        return Batch, (self.term, self.variables, self.data, self.times, self.stated)

    @property
    def loss(self) -> Loss:
        return self.term.settings.loss

    @property
    def geometry(self) -> Geometry | None:
        return self.stated.geometry if self.stated else None

    def chosen(self, rows: Indices) -> "Batch":
        """Some of its factors, to be solved."""
        variables = {name: slot[rows] for name, slot in self.variables.items()}
        data = {name: column[rows] for name, column in self.data.items()}
        stated = self.stated and self.stated.chosen(rows)
        part = Batch(self.term, variables, data, None if self.times is None else self.times[rows], stated)
        if self.native:
            factors = self._native(None)
            part._plain = [factors[row] for row in rows.tolist()]
        return part

    def with_loss(self, loss: Loss) -> "Batch":
        changed = Batch(self.term.changed(loss=loss), self.variables, self.data, self.times, self.stated)
        changed._plain = self._plain
        return changed

    def rows_each(self, state: State) -> int:
        """The length of one factor's residual."""
        if self.native:
            return int(self._native(None)[0].dim())
        if self._evaluator.height is not None:
            return self._evaluator.height
        first = {name: slot[:1].of(state) for name, slot in self.variables.items()}
        return self._evaluator.rows(first, {name: column[:1] for name, column in self.data.items()})[0].shape[1]

    def graph(self, loss: Loss, state: State) -> gtsam.NonlinearFactorGraph:
        """The family's GTSAM factors under this loss."""
        if self._graph is None or self._graph[0] != loss:
            graph = gtsam.NonlinearFactorGraph()
            for factor in self._native(loss) if self.native else self._custom(loss, state):
                graph.add(factor)
            self._graph = loss, graph
        return self._graph[1]

    def is_fixed(self, loss: Loss) -> bool:
        """Whether its whitened Jacobians are the same everywhere, and each factor's variables are distinct."""
        if not (self.term.family.linear and loss.kind == "none"):
            return False
        keys = np.sort(np.column_stack([slot.keys for slot in self.variables.values()]), axis=1)
        return bool(np.diff(keys, axis=1).all())

    def fixed_graph(self, rows: Rows, values: gtsam.Values) -> gtsam.NonlinearFactorGraph:
        """The same factors as `graph` gives, if `is_fixed`, as linear ones that GTSAM moves without calling back."""
        if self._fixed is None:
            self._fixed, noise = gtsam.NonlinearFactorGraph(), gtsam.noiseModel.Unit.Create(rows[0].shape[1])
            keys = (slot.keys.tolist() for slot in self.variables.values())
            for arguments in zip(*chain(*zip(keys, rows[1], strict=True)), -rows[0], strict=True):
                self._fixed.add(gtsam.LinearContainerFactor(gtsam.JacobianFactor(*arguments, noise), values))
        return self._fixed

    def evaluate(self, state: State) -> Rows | None:
        """Whitened residuals and Jacobians of all factors; nothing for a native family, which GTSAM evaluates."""
        return None if self.native else self.linearize(state)

    def linearize(self, state: State) -> Rows:
        return self._evaluator.rows(self.values(state), self.data)

    def values(self, state: State) -> dict[str, Array]:
        return {name: slot.of(state) for name, slot in self.variables.items()}

    def residuals(self, state: State, values: gtsam.Values | None) -> Array:
        """Whitened residuals before any loss. Only a native family needs the `values`."""
        if self.term.family.native:
            return np.array([factor.whitenedError(values) for factor in self._native(LEAST_SQUARES)])
        others = {**self.data, **self.term.parameters}
        return self._evaluator.gain * self.term.family.residuals(self.values(state), others)

    @contextmanager
    def primed(self, rows: Rows | None) -> Iterator[None]:
        """Inside, the callbacks answer from `rows`, whatever values they are given."""
        self._evaluator.primed = rows
        try:
            yield
        finally:
            self._evaluator.primed = None

    def require_finite(self, state: State, values: gtsam.Values | None) -> None:
        rows = self.evaluate(state)
        arrays = [rows[0], *rows[1]] if rows else [self.residuals(state, values)]
        bad = np.any([~np.isfinite(array).reshape(len(self), -1).all(axis=1) for array in arrays], axis=0)
        if bad.any():
            when = "" if self.times is None else f" at t = {self.times[bad.argmax()]:.3f} s"
            raise SolveError(f"factor '{self.term.name}' is not finite{when}; check its data and its sigmas")

    def _custom(self, loss: Loss, state: State) -> Iterator[gtsam.NonlinearFactor]:
        noise, callback = loss.wrap(gtsam.noiseModel.Unit.Create(self.rows_each(state))), self._evaluator.callback
        keys_of = np.column_stack([slot.keys for slot in self.variables.values()])
        present = np.column_stack([slot.indices for slot in self.variables.values()]) >= 0
        listed = keys_of.tolist()
        if not present.all():
            listed = [row[there].tolist() for row, there in zip(keys_of, present, strict=True)]
        for row in np.flatnonzero((np.diff(np.sort(keys_of, axis=1), axis=1) == 0).any(axis=1)).tolist():
            if len(distinct := list(dict.fromkeys(listed[row]))) < len(listed[row]):
                self._evaluator.repeats[row], listed[row] = [distinct.index(key) for key in listed[row]], distinct
        for row, keys in enumerate(listed):
            yield gtsam.CustomFactor(noise, keys, partial(callback, row))

    def _native(self, loss: Loss | None) -> list[gtsam.NonlinearFactor]:
        """With no `loss` at all, they lack the family's weight too."""
        if not self._plain:
            keys = {name: slot.keys.tolist() for name, slot in self.variables.items()}
            build = self.term.family.twin or self.term.family.function
            self._plain = list(build(**keys, **self.data, **self.term.parameters))
        if loss is None or (loss.kind == "none" and self.term.settings.weight == 1):
            return self._plain
        gaussian, gain = gtsam.noiseModel.Gaussian.SqrtInformation, self._evaluator.gain
        return [one.cloneWithNewNoiseModel(loss.wrap(gaussian(gain * one.noiseModel().R()))) for one in self._plain]

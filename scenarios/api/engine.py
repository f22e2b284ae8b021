"""The engine for programs: make variables, add families, solve, and read covariances.

It takes the same words as a scenario of the task `graph`, with arrays in place of tables, and runs the same steps.
"""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import gtsam
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from estimation import progress
from estimation.errors import UnusableDataError
from estimation.general import pipeline
from estimation.general.options import SOLVER, GeneralOptions, Start
from estimation.general.records import GraphEstimate, SolvedGraph
from estimation.graph import Problem, Term, Variables
from estimation.graph.estimates import estimates_of
from estimation.graph.lookup import index_of
from estimation.method import Recipe
from estimation.user_graph.attaching import add_family
from estimation.user_graph.declaring import declare
from estimation.user_graph.library import built_in
from estimation.user_graph.records import ArrayTable, Attachment, Entry, Scope, as_labels
from factors.core.declaration import Family, FamilyError, factor
from factors.core.geometry import Array
from factors.core.kinds import Kind
from factors.core.settings import Settings, YamlValue
from scenarios.config.document import Document, merge
from scenarios.config.own_factors import OwnFactor, as_join
from scenarios.config.own_variables import VariableEntry
from scenarios.config.validation import validate
from scenarios.errors import InputError
from scenarios.files.paths import Paths
from scenarios.tasks.base import Output
from scenarios.tasks.graph.tables import tables_of

Model = TypeVar("Model", bound=Settings)

_OWN_TABLE = "the values given"


def term(family: Family | str, name: str | None = None, **settings: YamlValue) -> Term:
    """A family with its default settings, for a `Method`'s `terms`. A built-in family goes by its name."""
    found = _family(family)
    settings = merge({"loss": dict(found.loss)}, settings)
    return Term(name or found.name, found, _valid(found.settings, settings, name or found.name))


class Graph:
    """A factor graph. Inside a method, give it the `recipe`: the scenario then sets its families, and adds its own."""

    def __init__(self, recipe: Recipe[Any] | None = None) -> None:
        self._problem, self._recipe = Problem({}), recipe

    def variables(
        self,
        name: str,
        kind: str,
        start: Any = None,
        *,
        times: ArrayLike | None = None,
        ids: ArrayLike | None = None,
        **keys: YamlValue,
    ) -> Variables:
        """Add a block: one variable at each of the rising `times`, or for each of the `ids` or rows of `start`, or one.

        `start` is one value, or an array with a row for each variable. `keys` are a scenario's `size`, `sigma`, `held`
        and `walk`. The result is indexed as an array is, to choose an argument's variables.
        """
        entry = _valid(VariableEntry, {"kind": kind, **keys}, name)
        statement, columns = entry.statement(name, Entry(f"variable '{name}'")), {}
        if (rows := _rows(start, statement.kind, name)) is not None:
            names = statement.kind.columns if rows.shape[1] == len(statement.kind.columns) else statement.kind.axes
            columns = {axis.name: column for axis, column in zip(names, rows.T, strict=True)}
            ids = np.arange(len(rows)) if times is None and ids is None else ids
        columns |= {key: np.asarray(given) for key, given in (("t", times), ("id", ids)) if given is not None}
        if len({len(column) for column in columns.values()}) > 1:
            raise InputError(f"variable '{name}': `start`, `times` and `ids` have different lengths; make them one")
        if times is not None and (ids is not None or (np.diff(columns["t"]) <= 0).any()):
            raise InputError(f"variable '{name}': give `times` that rise, and no `ids` beside them")
        at, each = [_OWN_TABLE] * (times is not None), [f"{_OWN_TABLE}.id"] * (ids is not None)
        start = _OWN_TABLE if rows is not None else start.tolist() if isinstance(start, np.ndarray) else start
        with _plainly():
            if name in self._problem.blocks:
                raise FamilyError(f"there is already a variable named '{name}'; choose another name")
            statement = replace(statement, at=at, each=each, start=list(start) if isinstance(start, tuple) else start)
            declare(self._problem, statement, Scope(tables={_OWN_TABLE: ArrayTable(_OWN_TABLE, columns)}))
        block = self._problem[name]
        return block if ids is None else block[index_of(np.asarray(block.block.labels), as_labels(columns["id"]))]

    def hold(self, variables: Variables) -> None:
        """Keep these at their starting values."""
        self._problem.hold(variables)
        if variables.block.name in self._problem.unstarted:
            self._problem.unstarted[variables.block.name][variables.indices] = False

    def add(self, family: Family | str, /, data: Any = None, *, name: str | None = None, **arguments: Any) -> None:
        """Add a factor for each row. `family` is a function, a built-in one's name, or `gtsam.CLASS`.

        Each keyword is a variable argument with its `Variables`, a column with its array, or a setting: a parameter,
        `weight`, `loss`, `join`, `attach` or `mixture`. `data` is a DataFrame or a dict of further columns. An argument
        that is not given binds as in a scenario, by its name and the rows' `t`.
        """
        found = _family(family)
        name = name or found.name
        if self._recipe and name in self._recipe.switched_off:
            return
        if name in (batch.term.name for batch in self._problem.batches):
            raise InputError(f"there is already a family named '{name}'; give this one another with `name=`")
        given = {key: arguments.pop(key) for key in list(arguments) if isinstance(arguments[key], Variables)}
        if odd := given.keys() - found.variables.keys():
            raise InputError(f"factor '{name}' has no argument '{odd.pop()}'; it takes {', '.join(found.variables)}")
        stated = [key for key in ("join", "attach", "mixture") if key in arguments.keys() - found.parameters]
        own = _valid(OwnFactor, {key: arguments.pop(key) for key in stated}, name)
        columns = {key: arguments.pop(key) for key in list(arguments) if _is_column(key, found)}
        if auto := isinstance(arguments.get("sigma"), str) and arguments["sigma"] == "auto":
            del arguments["sigma"]
        settings = {
            key: list(value) if isinstance(value, tuple | np.ndarray) else value for key, value in arguments.items()
        }
        chosen = (
            self._recipe.terms[name] if self._recipe and name in self._recipe.terms else term(found, name, **settings)
        )
        rows = _table(name, {**({} if data is None else dict(data)), **columns}, given)
        joins = {argument: as_join(join) for argument, join in own.join.items()}
        entry = Entry(f"factor '{name}'")
        attachment = Attachment(chosen, rows, own.attach or "exact", True, joins, Scope(), entry, auto, own.mixture)
        with _plainly():
            add_family(self._problem, attachment, given)

    def solve(self, *, start: Start = "auto", **solver: float) -> "Solution":
        """Start what has no value, fix a free gauge, and minimise. `solver` has `max_iterations` and `tolerance`."""
        usual = self._recipe.solver if self._recipe else SOLVER
        settings = _valid(type(usual), usual.model_dump() | solver, "solve")
        start = _valid(GeneralOptions, {"start": start}, "solve").start
        with _plainly(), threadpool_limits(1):
            problem = self._problem.restarted({name: rows.copy() for name, rows in self._problem.initial.items()})
            solved = pipeline.start_and_solve(pipeline.complete_problem(problem, self._recipe), settings, start)
        return Solution(solved)


@dataclass(frozen=True, repr=False)
class Solution:
    """`solution["pose"]` has a block's values, one row each, as a family receives them. `Variables` choose some."""

    _solved: SolvedGraph
    _tables: dict[str, pd.DataFrame] = field(default_factory=dict)

    def __getitem__(self, variables: str | Variables) -> Array:
        return self._chosen(variables).of(self._solved.solution.state)

    def _chosen(self, variables: str | Variables) -> Variables:
        return self._solved.solution.problem[variables] if isinstance(variables, str) else variables

    def covariance(self, variables: str | Variables) -> Array:
        """Marginal covariances in world axes. A planar pose's is x, y, yaw; a spatial pose's is turn, then position."""
        chosen, solution = self._chosen(variables), self._solved.solution
        if not (active := solution.problem.active()[chosen.block.name][chosen.indices]).all():
            first = chosen.block.describe(chosen.indices[active.argmin()])
            raise InputError(f"{first} has no factor, and so no covariance")
        return solution.covariance(chosen)

    def residuals(self, family: str) -> Array:
        """In sigmas, before any loss: one row per factor."""
        if family not in (solution := self._solved.solution).families:
            raise KeyError(f"no family is named '{family}'; there are {', '.join(solution.families)}")
        return solution.residuals(family).whitened

    def keys(self, variables: str | Variables) -> list[int]:
        """Their GTSAM keys."""
        return self._chosen(variables).keys.tolist()

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """Those that the task `graph` writes: each variable's with its sigmas, and any rejected factors."""
        if not self._tables:
            solved = self._solved
            estimate = GraphEstimate(estimates_of(solved.solution), solved.solution, solved.gauge, solved.noise)
            self._tables.update(tables_of(estimate, None))
        return dict(self._tables)

    @property
    def graph(self) -> gtsam.NonlinearFactorGraph:
        """The `gtsam.NonlinearFactorGraph`."""
        return self._solved.solution.graph

    @property
    def values(self) -> gtsam.Values:
        """The `gtsam.Values`."""
        return self._solved.solution.values

    @property
    def cost(self) -> float:
        return self._solved.solution.cost

    @property
    def status(self) -> str:
        """`converged`, `iteration limit` or `stalled`."""
        return self._solved.solution.status

    @property
    def gauge(self) -> str | None:
        """What was held because no factor fixes it."""
        return self._solved.gauge

    def output(self, **metrics: float) -> Output:
        """For a task's `output`: the tables, and the graph for the report's diagram and residuals."""
        return Output(self.tables, metrics=metrics, solution=self._solved.solution, writes_own=True)

    def __repr__(self) -> str:
        summary = self._solved.solution.summary()
        size = f"{summary['variables']} variables, {summary['factors']} factors"
        return f"<Solution: {self.status}, cost {self.cost:.6g}, {size}>"


def _family(family: Family | str | Callable[..., object]) -> Family:
    with _plainly():
        try:
            if isinstance(family, str):
                return built_in(family)
            return family if isinstance(family, Family) else factor(family)
        except ValueError as error:
            raise InputError(str(error)) from None


def _valid(model: type[Model], values: Mapping[str, YamlValue], name: str) -> Model:
    try:
        return validate(model, values, Document({}, {}), (name,), Paths())
    except InputError as error:
        raise InputError(error.message) from None


def _rows(start: Any, kind: Kind, name: str) -> Array | None:
    """A start for each variable as rows of numbers; None if it is one value."""
    if start is None or isinstance(start, str) or (values := np.asarray(start)).dtype.kind not in "fiu":
        return None
    shape = kind.manifold.origin(1).shape[1:]
    if len(shape) == 2 and values.shape[-2:] == shape and (values.ndim == 3 or shape == (4, 4)):
        return kind.to_rows(values.reshape(-1, *shape).astype(float))
    rows = values[:, None] if values.ndim == 1 and len(kind.axes) == 1 < len(values) else values
    if rows.ndim == 2 and rows.shape[1] not in (len(kind.axes), len(kind.columns)):
        raise InputError(
            f"variable '{name}': each row of `start` must hold {', '.join(one.name for one in kind.columns)}"
        )
    return rows.astype(float) if rows.ndim == 2 else None


def _is_column(key: str, family: Family) -> bool:
    return key not in family.settings.model_fields and (
        key in (*family.data, "t") or key.startswith(("sigma_", "variance"))
    )


def _table(name: str, columns: Mapping[str, Any], given: Mapping[str, Variables]) -> ArrayTable | None:
    """A single value serves all rows."""
    arrays = {str(key): np.atleast_1d(column) for key, column in columns.items()}
    sizes: Sequence[int] = [*map(len, arrays.values()), *map(len, given.values())]
    if len(set(sizes) - {1}) > 1 or 0 in sizes or any(array.ndim > 1 for array in arrays.values()):
        named = {**{key: one.indices for key, one in given.items()}, **arrays}
        shapes = ", ".join(f"{key} {array.shape}" for key, array in named.items())
        raise InputError(
            f"factor '{name}': each argument needs one value per factor, or one for all; they have {shapes}"
        )
    if not sizes:
        return None
    rows = {key: np.broadcast_to(array, max(sizes)) for key, array in arrays.items()}
    return ArrayTable(f"the arguments of '{name}'", rows, lines=np.arange(max(sizes)))


@contextmanager
def _plainly() -> Iterator[None]:
    """A fault is an `InputError`. Outside a run, which would collect them, warnings are Python's."""
    outer = progress.is_watched()
    with progress.watching(progress.Watcher()) as watcher:
        try:
            yield
        except FamilyError as error:
            raise InputError(str(error), error.file, error.line) from None
        except UnusableDataError as error:
            raise InputError(str(error)) from None
    for text in watcher.warnings:
        if outer:
            progress.warn(text)
        else:
            warnings.warn(text, stacklevel=4)

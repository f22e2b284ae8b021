"""Makes the blocks of variables that a user declared, with their priors and their random walks."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from estimation import progress
from estimation.graph import expressions
from estimation.graph.batch import Term
from estimation.graph.lookup import SAME_TIME, follows, index_of, moments
from estimation.graph.problem import Problem
from estimation.graph.stated import Geometry, Stated
from estimation.graph.variables import Block, Variables
from estimation.user_graph.records import DataTable, Scope, VariableStatement, missing_column, nearest_name
from estimation.user_graph.sizes import per_axis, sigmas_of
from factors.core.geometry import Array, Indices
from factors.core.kinds import Axis, Kind
from factors.general.measurement import diagonal_root, measurement, relative_measurement

_MAX_VARIABLES = 10_000_000


def declare(problem: Problem, statement: VariableStatement, scope: Scope) -> None:
    """Add the block, unless it is there. Blocks whose times it takes are added first."""
    name, kind = statement.name, statement.kind
    if name in problem.blocks:
        if problem.blocks[name].kind is not kind:
            raise statement.entry.fault("the task has a variable of this name already; choose another")
        return
    times, labels, column = _times_and_labels(problem, statement, scope)
    count = max(len(rows) for rows in (times, labels, [None]) if rows is not None)
    naming = {"labels": labels, "kind": kind, "label_column": column}
    variables = problem.variables(name, kind.manifold, kind.manifold.origin(count), times, **naming)
    given = _set_start(problem, variables, statement, scope)
    if kind.placed:
        problem.unstarted[name] = ~np.isin(np.arange(count), given)
    held = _hold(problem, variables, given, statement)
    if statement.sigma is not None:
        with _blame_key(statement, "sigma"):
            _add_prior(problem, variables[np.setdiff1d(given, held)], sigmas_of(statement.sigma, kind.axes))
    if statement.walk is not None:
        with _blame_key(statement, "walk"):
            _add_walk(problem, variables, sigmas_of(statement.walk, kind.axes, "/sqrt(s)"))


@contextmanager
def _blame_key(statement: VariableStatement, key: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise statement.entry.fault(f"`{key}`: {error}", key) from None


def _times_and_labels(
    problem: Problem, statement: VariableStatement, scope: Scope
) -> tuple[Array | None, Array | None, str]:
    """The block's times and labels, and the name of the column that its labels come from."""
    named = [_table_and_column(statement, "each", source, scope, statement.name) for source in statement.each]
    labels = _distinct_labels(np.concatenate([table.labels(column) for table, column in named])) if named else None
    column = named[0][1] if named else "id"
    if labels is not None and not len(labels):
        raise statement.entry.fault("`each` names only blank cells; name another column", "each")
    if not statement.at:
        return None, labels, column
    if labels is None:
        return _times(problem, statement, scope, None), None, column
    times = [_times(problem, statement, scope, (dict(named), str(label))) for label in labels]
    return np.concatenate(times), np.repeat(labels, list(map(len, times))), column


def _distinct_labels(labels: Array) -> Array:
    distinct = np.unique(labels[labels != ""])
    if all(label.isdecimal() and label == str(int(label)) and len(label) < 19 for label in distinct.tolist()):
        return np.sort(distinct.astype(np.int64))
    return distinct


def _times(
    problem: Problem, statement: VariableStatement, scope: Scope, track: tuple[dict[DataTable, str], str] | None
) -> Array:
    """The distinct times of all that `at` names. A table that `each` names too gives a `track` its own rows only."""
    parts = []
    for source in statement.at:
        if source in scope.variables and source not in scope.tables and source != statement.name:
            if statement.name in scope.variables[source].at:
                raise statement.entry.fault(f"'{source}' takes its times from this variable in turn", "at")
            declare(problem, scope.variables[source], scope)
        if source not in scope.tables and source in problem.blocks:
            if (times := problem.blocks[source].times) is None:
                raise statement.entry.fault(f"'{source}' has no times; name a table or a timed variable", "at")
        else:
            table, column = _table_and_column(statement, "at", source, scope, "t", list(problem.blocks))
            times = table.numbers(column, "s")
            times = times[table.labels(track[0][table]) == track[1]] if track and table in track[0] else times
        parts.append(times[np.isfinite(times)])
    if not len(times := np.sort(np.concatenate(parts))):
        raise statement.entry.fault("`at` names no times; name a table that has some", "at")
    if statement.every is not None:
        if (steps := (times[-1] - times[0]) / statement.every) > _MAX_VARIABLES:
            raise statement.entry.fault(f"this makes over {_MAX_VARIABLES:,} variables; check the unit", "every")
        # The last step is from half to one and a half of the others.
        times = np.append(times[0] + statement.every * np.arange(max(round(steps), 1)), times[-1])
    return times[np.diff(times, prepend=-np.inf) > SAME_TIME]


def _table_and_column(
    statement: VariableStatement, key: str, source: str, scope: Scope, usual: str, others: Sequence[str] = ()
) -> tuple[DataTable, str]:
    name, _, column = (source, "", "") if source in scope.tables else source.partition(".")
    if name not in scope.tables:
        remedy = nearest_name(name, [*scope.tables, *others])
        raise statement.entry.fault(f"`{key}`: no table is named '{name}'; {remedy}", key)
    if not scope.tables[name].has(column or usual):
        raise statement.entry.fault(f"`{key}`: {missing_column(scope.tables[name], column or usual)}", key)
    return scope.tables[name], column or usual


def _set_start(problem: Problem, variables: Variables, statement: VariableStatement, scope: Scope) -> Indices:
    """Write the starting values. Returns the variables that `sigma` and `held` speak of."""
    block, kind, start = variables.block, statement.kind, statement.start
    if isinstance(start, str) and start in scope.tables:
        given, values = _from_table(block, kind, scope.tables[start], statement)
        problem.initial[block.name][given] = values
        return given
    if start is not None:
        with _blame_key(statement, "start"):
            if isinstance(start, str) and start.strip()[:1].isalpha():
                raise ValueError(f"no table is named '{start}'; {nearest_name(start, scope.tables)}")
            axes = kind.columns if isinstance(start, list) and len(start) == len(kind.columns) else kind.axes
            problem.initial[block.name][:] = kind.from_rows(per_axis(start, axes)[None])
    elif statement.sigma is None and not statement.held:
        return np.empty(0, np.intp)
    if block.times is not None:
        return np.flatnonzero(np.append(True, ~follows(block)))
    return _held_by_label(block, statement) if start is None and statement.sigma is None else variables.indices


def _from_table(block: Block, kind: Kind, table: DataTable, statement: VariableStatement) -> tuple[Indices, Array]:
    axes = kind.stated_in(table.has)
    if kind.name == "scalar" and not table.has("value"):
        axes = [Axis(block.name, None)]
    by = next((name for name in (block.label_column, block.name) if table.has(name)), "id")
    wanted = [axis.name for axis in axes] + [by] * (block.labels is not None) + ["t"] * (block.times is not None)
    if absent := [name for name in wanted if not table.has(name)]:
        raise statement.entry.fault(f"`start`: {missing_column(table, absent[0])}", "start")
    rows = np.column_stack([table.numbers(*axis) for axis in axes])
    labels = None if block.labels is None else table.labels(by)
    if block.times is not None:
        given, chosen = _closest_rows(block, table.numbers("t", "s"), labels)
    else:
        chosen = np.zeros(1, np.intp) if labels is None else index_of(labels, np.asarray(block.labels).astype(str))
        given, chosen = np.flatnonzero(chosen >= 0), chosen[chosen >= 0]
        firsts = np.zeros(len(rows), np.intp) if labels is None else index_of(labels, labels)
        if (differs := (np.abs(rows - rows[firsts]) > 0).any(axis=1)).any():
            cause = f"line {table.lines[firsts[differs.argmax()]]} gives this '{block.name}' another start"
            raise table.fault(int(differs.argmax()), f"{cause}; keep one of them")
    filled = np.isfinite(rows[chosen]).all(axis=1)
    if not filled.any():
        raise statement.entry.fault(f"`start`: no row of {table.name} is for one of these variables", "start")
    if (statement.held or statement.sigma is not None) and block.times is None and filled.sum() < block.count:
        progress.warn(f"'{block.name}': {block.count - filled.sum()} are not in {table.name}, and are estimated freely")
    return given[filled], kind.from_rows(rows[chosen[filled]])


def _closest_rows(block: Block, t: Array, labels: Array | None) -> tuple[Indices, Indices]:
    """The keyframes that have a row within half a step, and the closest one of each."""
    named = True if labels is None else index_of(np.asarray(block.labels), labels) >= 0
    rows = np.flatnonzero(np.isfinite(t) & named)
    found = moments(block, t[rows], None if labels is None else labels[rows])
    distance = np.abs(np.asarray(block.times)[found.nearest] - t[rows])
    order = np.argsort(distance, kind="stable")
    order = order[~found.outside[order]]
    given, firsts = np.unique(found.nearest[order], return_index=True)
    return given, rows[order[firsts]]


def _held_by_label(block: Block, statement: VariableStatement) -> Indices:
    if isinstance(statement.held, bool):
        return np.arange(block.count)
    wanted = np.array(statement.held, dtype=str)
    found = np.full(len(wanted), -1) if block.labels is None else index_of(block.labels, wanted)
    if (found < 0).any():
        raise statement.entry.fault(f"`held`: there is no '{block.name}' {wanted[found.argmin()]}", "held")
    return found


def _hold(problem: Problem, variables: Variables, given: Indices, statement: VariableStatement) -> Indices:
    if not statement.held:
        return np.empty(0, np.intp)
    held = np.intersect1d(given, _held_by_label(variables.block, statement))
    if statement.held is not True and len(held) < len(set(statement.held)):
        raise statement.entry.fault("`held` names a variable that `start` gives no value", "held")
    problem.hold(variables[held])
    return held


def _add_prior(problem: Problem, variables: Variables, sigmas: Array) -> None:
    """Around the starting values, as the family `<name>_prior`."""
    block, value = variables.block, variables.of(problem.initial)
    assert block.kind is not None
    family, root = measurement(block.manifold), diagonal_root(sigmas[block.kind.tangent_order])
    stated = Stated(geometry=Geometry("prior", value, expressions.variable(variables)))
    arguments = {"value": variables, "measured": value, "root": root}
    problem.add_term(Term(f"{block.name}_prior", family, family.settings()), None, arguments, stated)


def _add_walk(problem: Problem, variables: Variables, walk: Array) -> None:
    block = variables.block
    assert block.kind is not None
    if block.times is None:
        raise ValueError("only a timed variable can drift; add `at`")
    steps = np.flatnonzero(follows(block))
    root = diagonal_root(walk[block.kind.tangent_order] * np.sqrt(np.diff(block.times)[steps, None]))
    family, first, second = relative_measurement(block.manifold), variables[steps], variables[steps + 1]
    arguments = {"first": first, "second": second, "measured": block.manifold.origin(1), "root": root}
    ends = expressions.variable(first), expressions.variable(second)
    stated = Stated(geometry=Geometry("link", block.manifold.origin(len(steps)), *ends), relative=True)
    problem.add_term(Term(f"{block.name}_walk", family, family.settings()), None, arguments, stated)

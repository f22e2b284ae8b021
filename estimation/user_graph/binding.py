"""Joins the rows of a table to variables: each argument to the variable of its name, by time or by label."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from estimation.errors import apart
from estimation.graph import expressions, lookup
from estimation.graph.expressions import Expression
from estimation.graph.problem import Problem
from estimation.graph.stated import Geometry, NoiseModel, Stated
from estimation.graph.variables import Block, Variables
from estimation.user_graph.declaring import declare
from estimation.user_graph.records import ArrayTable, Attachment, DataTable, Join, missing_column, nearest_name
from estimation.user_graph.sizes import Size, sigmas_of
from factors.core.declaration import Family, FamilyError
from factors.core.geometry import Array, Indices, Mask
from factors.core.kinds import Axis, Kind, kind_of
from factors.core.manifolds import VECTOR3
from factors.general.measurement import diagonal_root, measurement
from factors.navigation import hermite

SHIFTS = {"next_": 1, "previous_": -1}
_AUTO_START_SIGMAS = {"m": 0.3, "m/s": 0.1, "rad": 0.02, "rad/s": 0.02}  # for other units, 1
_VELOCITY_BLOCKS = {"pose": "velocity", "position": "velocity"}  # the derivatives of the tasks' own blocks


class UnusableRowsError(Exception):
    """Some rows can make no factor. They are dropped for this `reason`, or silently without one.

    `fatal` is the message if that leaves none.
    """

    def __init__(self, rows: Mask, reason: str | None, fatal: str | None = None) -> None:
        self.rows, self.reason, self.fatal = rows, reason, fatal


class OutsideKeyframesError(UnusableRowsError):
    """Rows at times that the keyframes do not cover. If all are, the fault is the data's and not the statement's."""


@dataclass
class Binder:
    """Makes one factor of each of the `chosen` rows of a table.

    If the rows stand for `keyframes`, a variable on the same ones is bound by its index, and `next_` means the next
    keyframe. Otherwise it means the next row's time.
    """

    problem: Problem
    attachment: Attachment
    table: DataTable
    chosen: Indices
    keyframes: Variables | None = None
    given: Mapping[str, Variables] = field(default_factory=dict)  # arguments that a program has bound itself
    moments: dict[str, Array] = field(default_factory=dict)  # the times at which arguments were bound
    calibrations: list[str] = field(default_factory=list)
    noise: NoiseModel = field(default_factory=NoiseModel)

    def __len__(self) -> int:
        return len(self.chosen)

    def fault(self, message: str, *keys: str) -> FamilyError:
        return self.attachment.entry.fault(message, *keys)

    def refuse(self, bad: Mask | np.bool_, message: str) -> None:
        if bad.any():
            raise self.table.fault(int(self.chosen[bad.argmax()]), f"{self.attachment.entry.title}: {message}")

    def on_keyframes(self, keyframes: Variables, rows: Indices) -> "Binder":
        """A binder with a row for each of these keyframes, which messages refer to these `rows` of this one."""
        table = keyframe_table(keyframes, self.table.name, self.table.file, self.table.lines[self.chosen[rows]])
        return replace(self, table=table, chosen=np.arange(len(keyframes)), keyframes=keyframes, moments={})

    def has(self, name: str) -> bool:
        return self.attachment.joins.get(name) is not None or self.table.has(name)

    def column_name(self, name: str) -> str:
        return (self.attachment.joins.get(name) or Join()).name or name

    def column(self, name: str, unit: str | None, *, blanks: bool = False) -> Array:
        """The column of this name, or the one that it is joined to. Rows where it is blank are dropped."""
        column = self._required(self.column_name(name), name)
        values = self.table.numbers(column, unit)[self.chosen]
        if not blanks and np.isnan(values).any():
            raise UnusableRowsError(np.isnan(values), f"with a blank in '{column}'")
        return values

    def columns(self, axes: Sequence[Axis]) -> Array:
        return np.column_stack([self.column(*axis) for axis in axes])

    def values(self, kind: Kind, prefix: str = "") -> Array:
        """Values of this kind from their columns, with a quaternion or with angles."""
        axes = kind.stated_in(lambda name: self.has(prefix + name))
        rows = self.columns([Axis(prefix + name, unit) for name, unit in axes])
        if axes[-1].name == "qw":
            remedy = "its length must be one; check the columns"
            self.refuse(np.abs(np.linalg.norm(rows[:, -4:], axis=1) - 1) > 0.01, f"this is no quaternion: {remedy}")
        return kind.from_rows(rows)

    def _required(self, column: str, argument: str) -> str:
        if self.attachment.rows is None and not self.table.has(column):
            raise self.fault(f"it needs the column '{column}'; add `data: TABLE`")
        if not self.table.has(column):
            raise self.fault(missing_column(self.table, column), *(("join", argument) if column != argument else ()))
        return column

    def target(self, argument: str, like: str | None = None) -> tuple[Block | None, Join, int]:
        """An argument's block, if there is one; how it is joined; and by how many steps it is shifted."""
        if argument in self.given:
            return self.given[argument].block, Join(), 0
        joins, stem, shift = self.attachment.joins, argument, 0
        for prefix, steps in SHIFTS.items():
            if argument.startswith(prefix) and self._block(argument) is None:
                stem, shift = argument.removeprefix(prefix), steps
        if (join := joins.get(argument, joins.get(stem, Join()))) is None:
            return None, Join(), 0
        if join.name is not None and self._block(join.name) is not None:
            join = replace(join, name=None, variable=join.name)
        elif join.name is not None and not self.table.has(join.name):
            remedy = nearest_name(join.name, [*self._names(), *self.table.names()])
            raise self.fault(f"`join`: '{join.name}' is neither a variable nor a column; {remedy}", "join", argument)
        block = self._block(join.variable or stem)
        if join.variable is not None and block is None:
            remedy = nearest_name(join.variable, self._names())
            raise self.fault(f"`join`: no variable is named '{join.variable}'; {remedy}", "join", argument)
        if block is None and like is not None and (argument in joins or self.table.has(argument)):
            block = self.target(like)[0]
            join = join if argument in joins else Join(name=argument)
        if block is not None and join.name is not None:
            join = replace(join, by=join.name) if block.times is None else replace(join, at=join.name)
        return block, join, 0 if argument in joins and (join.at or join.by or join.id) else shift

    def _names(self) -> list[str]:
        return list(dict.fromkeys([*self.problem.blocks, *self.attachment.scope.variables]))

    def _block(self, name: str) -> Block | None:
        if statement := self.attachment.scope.variables.get(name):
            declare(self.problem, statement, self.attachment.scope)
        return self.problem.blocks.get(name)

    def block(self, argument: str, like: str | None = None) -> Block:
        if (block := self.target(argument, like)[0]) is None:
            remedy = f"declare it under `variables`, or name one of {', '.join(self._names())} in `join`"
            remedy = remedy if self._names() else remedy.partition(",")[0]
            stem = argument.removeprefix("next_").removeprefix("previous_")
            raise self.fault(f"no variable is named '{stem}'; {remedy}", "join", argument)
        return block

    def kind(self, argument: str, like: str | None = None) -> Kind:
        block = self.block(argument, like)
        return block.kind or kind_of(block.manifold)

    def calibration(self, argument: str) -> Expression | None:
        """An optional argument, which refines a model. Before its first keyframe and after its last, it is constant."""
        if (block := self.target(argument)[0]) is None:
            if self.attachment.joins.get(argument) is not None:
                self.block(argument)
            return None
        if argument.endswith("scale") and block.manifold.dimension == 1 and not self.problem.initial[block.name].all():
            raise self.fault(f"'{block.name}' multiplies a measurement, and starts at zero; give it `start: 1`")
        self.calibrations.append(block.name)
        return self.variable(argument, extend=True)

    def variable(self, argument: str, like: str | None = None, *, extend: bool = False) -> Expression:
        """Each row's value of an argument. It may be the variable that the argument `like` is, at another time."""
        block, (_, join, shift) = self.block(argument, like), self.target(argument, like)
        variables = self.problem[block.name]
        if argument in self.given:
            chosen = self.given[argument]
            indices = chosen.indices[self.chosen % len(chosen)]
        elif self._shares_keyframes(block, join):
            indices = self._shifted(block, self.keyframes.indices[self.chosen], shift)  # type: ignore[union-attr]
        elif block.times is not None:
            return self._at_times(argument, block, join, shift, extend)
        else:
            indices = self._by_label(argument, block, join, shift)
        if block.times is not None:
            self.moments[argument] = block.times[indices]
        return expressions.variable(variables[indices])

    def nearest(self, argument: str) -> Expression:
        """The argument at the keyframe that is closest to each row, for a factor that can take no expression."""
        on_keyframes = replace(self, attachment=replace(self.attachment, mode="nearest"), moments={})
        return on_keyframes.variable(argument, extend=True)

    def _shares_keyframes(self, block: Block, join: Join) -> bool:
        if self.keyframes is None or join.at or join.by or join.id:
            return False
        own = self.keyframes.block
        if block.times is None or own.times is None:
            return block is own
        return np.array_equal(block.times, own.times) and np.array_equal(block.labels, own.labels)  # type: ignore[arg-type]

    def _shifted(self, block: Block, indices: Indices, shift: int) -> Indices:
        if shift and (ends := ~np.append(lookup.follows(block), False)[indices + min(shift, 0)]).any():
            raise UnusableRowsError(ends, None, f"'{block.name}' has only one keyframe, and so no next one")
        return indices + shift

    def labels(self, argument: str, block: Block, join: Join) -> Array | None:
        """Each row's label for a keyed block."""
        if block.labels is None:
            if join.by or join.id:
                cause = f"`join`: no column can choose among the one '{block.name}'"
                raise self.fault(f"{cause}; give it `each` or `at`, or remove this key", "join", argument)
            return None
        if join.id is not None:
            if lookup.index_of(block.labels, np.array([join.id]))[0] < 0:
                raise self.fault(f"`join`: there is no '{block.name}' {join.id}", "join", argument)
            return np.full(len(self), join.id)
        column = self._label_column(argument, block, join)
        if (blank := (labels := self.table.labels(column)[self.chosen]) == "").any():
            raise UnusableRowsError(blank, f"with a blank in '{column}'")
        unknown = lookup.index_of(block.labels, labels) < 0
        remedy = "add it to that variable, or leave such rows out with `where`"
        self.refuse(unknown, f"there is no '{block.name}' {labels[unknown.argmax()]}; {remedy}")
        return labels

    def _label_column(self, argument: str, block: Block, join: Join) -> str:
        usual = (name for name in (argument, block.name, block.label_column) if self.table.has(name))
        return self._required(join.by or next(usual, block.name), argument)

    def _by_label(self, argument: str, block: Block, join: Join, shift: int) -> Indices:
        if join.at:
            raise self.fault(f"`join`: '{block.name}' has no times; remove `at`", "join", argument)
        if (labels := self.labels(argument, block, join)) is not None:
            return self._shifted(block, lookup.index_of(np.asarray(block.labels), labels), shift)
        if block.count > 1:
            raise self.fault(f"the task has {block.count} of '{block.name}', and no time or label tells them apart")
        if shift:
            remedy = "declare a variable with `at`, and use that"
            raise self.fault(f"'{block.name}' is a constant, so '{argument}' would be the very same; {remedy}")
        return np.zeros(len(self), np.intp)

    def times(self, column: str = "t", shift: int = 0, by: str | None = None) -> Array:
        """Each row's time; with a `shift`, that of the next or the previous row that has the same label in `by`."""
        t = self.table.numbers(self._required(column, column), "s")
        if np.isnan(t[self.chosen]).any():
            raise UnusableRowsError(np.isnan(t[self.chosen]), f"with a blank in '{column}'")
        if not shift:
            return t[self.chosen]
        shifted, labels = np.full(len(t), np.nan), np.zeros(len(t)) if by is None else self.table.labels(by)
        for label in np.unique(labels):
            rows = (labels == label) & np.isfinite(t)
            distinct = np.unique(t[rows])
            shifted[rows] = np.append(distinct, np.nan)[np.searchsorted(distinct, t[rows]) + shift]
        if (ends := np.isnan(shifted[self.chosen])).any():
            raise UnusableRowsError(ends, None, "its table has only one time, and so no next one")
        return shifted[self.chosen]

    def _at_times(self, argument: str, block: Block, join: Join, shift: int, extend: bool) -> Expression:
        times, labels = np.asarray(block.times), self.labels(argument, block, join)
        if labels is None and (np.diff(times) <= 0).any():
            remedy = "use `attach: interpolate`, which gives each of their keyframes a factor"
            raise self.fault(f"'{block.name}' holds several tracks at once, which no row can name; {remedy}")
        if shift and self.keyframes is not None and self.keyframes.block.times is not None:
            lead = self.keyframes
            t = lead.block.times[self._shifted(lead.block, lead.indices[self.chosen], shift)]  # type: ignore[index]
        else:
            by = None if labels is None or join.id else self._label_column(argument, block, join)
            t = self.times(join.at or "t", shift, by)
        found = lookup.moments(block, t, labels)
        if found.outside.any() and not extend:
            fatal = apart(self.table.name, t, f"the keyframes of '{block.name}'", times)
            raise OutsideKeyframesError(found.outside, f"outside the times of '{block.name}'", fatal)
        variables, self.moments[argument] = self.problem[block.name], t
        if found.on_keyframes or self.attachment.mode == "nearest":
            return expressions.variable(variables[found.nearest])
        before, after = expressions.variable(variables[found.before]), expressions.variable(variables[found.after])
        rate = self.problem.blocks.get(_VELOCITY_BLOCKS.get(block.name, ""))
        if block.kind or rate is None or rate.count != block.count:
            return expressions.interpolated(before, after, found.share)
        # With the velocity at both ends, the position follows a cubic Hermite spline.
        dt, rates = times[found.after] - times[found.before], self.problem[rate.name]
        knots = [expressions.position_of(before), expressions.variable(rates[found.before])]
        knots += [expressions.position_of(after), expressions.variable(rates[found.after])]
        cubic = expressions.weighted_sum(hermite.weights(found.share * dt, dt), *knots)
        return cubic if block.manifold == VECTOR3 else expressions.interpolated(before, after, found.share, cubic)

    def sigmas(self, given: Size | None, axes: Sequence[Axis], per: str = "", guess: Array | None = None) -> Array:
        """Each row's sigmas, from the family's `sigma`, or else from the table's columns, or else `auto`'s `guess`."""
        if given is not None:
            try:
                sigmas = np.tile(sigmas_of(given, axes, per), (len(self), 1))
            except ValueError as error:
                raise self.fault(f"`sigma`: {error}", "sigma") from None
        elif len(stated := [one for axis in axes if (one := self._sigma_column(axis, axes, per)) is not None]) == len(
            axes
        ):
            sigmas = np.column_stack(stated)
        elif self.attachment.auto_sigma:
            usual = [_AUTO_START_SIGMAS.get(axis.unit or "", 1.0) for axis in axes]
            sigmas = np.tile(usual if guess is None else guess, (len(self), 1))
        else:
            columns = ", ".join(f"sigma_{axis.name}" for axis in axes) if len(axes) > 1 else "sigma"
            raise self.fault(f"its noise is unknown; give `sigma`, or `sigma: auto`, or the columns {columns}")
        shown = [Axis(name, unit and unit + per) for name, unit in axes]
        self.noise = NoiseModel(axes=shown, sigmas=np.median(sigmas, axis=0).tolist())
        return sigmas

    def _sigma_column(self, axis: Axis, axes: Sequence[Axis], per: str) -> Array | None:
        for suffix in [f"_{axis.name}", *[""] * (len({one.unit for one in axes}) == 1)]:
            for word in ("sigma", "variance"):
                if self.has(word + suffix):
                    unit = axis.unit if word == "sigma" and axis.unit and not per else None
                    values = self.column(word + suffix, unit)
                    self.refuse(values <= 0, f"'{word}{suffix}' must be above zero; correct it, or give `sigma`")
                    return values if word == "sigma" else np.sqrt(values)
        return None

    def root(self, given: Size | None, kind: Kind, per: str = "") -> Array:
        """The square root of each row's information, in GTSAM's order."""
        return diagonal_root(self.in_tangent_order(self.sigmas(given, kind.axes, per), kind))

    def in_tangent_order(self, sigmas: Array, kind: Kind) -> Array:
        order, noise = kind.tangent_order, self.noise
        self.noise = NoiseModel(axes=[noise.axes[at] for at in order], sigmas=[noise.sigmas[at] for at in order])
        return sigmas[:, order]

    def add_measured(
        self, value: Expression, measured: Array, root: Array, geometry: Geometry | None, *, relative: bool = False
    ) -> None:
        """Factors with the residual root · (value ⊖ measured)."""
        arguments = {"value": value, "measured": measured, "root": root}
        self.add(measurement(value.manifold), arguments, geometry, relative=relative)

    def add(
        self,
        family: Family,
        arguments: Mapping[str, object],
        geometry: Geometry | None = None,
        *,
        relative: bool = False,
        **parameters: float,
    ) -> None:
        """Put the factors on the graph, with the weight and the loss that the user gave."""
        attachment, term = self.attachment, self.attachment.term
        if family is not term.family:
            term = term.carried_by(family, **parameters)
        noise = replace(self.noise, auto=attachment.auto_sigma, mixture=attachment.mixture)
        lines = None if attachment.rows is None else self.table.lines[self.chosen]
        anneals = attachment.mode == "exact"
        spans = bool(self.moments) and bool(np.ptp(list(self.moments.values()), axis=0).any())
        stated = Stated(self.table.file, lines, geometry, relative, tuple(self.calibrations), noise, anneals, spans)
        times = np.max(list(self.moments.values()), axis=0) if self.moments else None
        term, on_leaves = expressions.on_leaves(term, arguments)
        self.problem.add_term(term, times, on_leaves, stated)


def keyframe_table(
    keyframes: Variables,
    name: str,
    file: str | None = None,
    lines: Indices | None = None,
    others: Mapping[str, Array] | None = None,
) -> DataTable:
    """A row for each of these variables, with its time and its label, and perhaps other columns."""
    block, columns = keyframes.block, dict(others or {})
    if block.times is not None:
        columns["t"] = block.times[keyframes.indices]
    if block.labels is not None:
        columns[block.label_column] = block.labels[keyframes.indices]
    return ArrayTable(name, columns, file, 1 + np.arange(len(keyframes)) if lines is None else lines)

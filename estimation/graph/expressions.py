"""Expressions: a measurement model as a tree of operations on variables, differentiated by the chain rule.

They do for whole batches what GTSAM's `Expression` does for one factor. A family's argument may be any expression, such
as a pose between two keyframes, or that of a sensor on its mount.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from estimation.graph.batch import Term
from estimation.graph.variables import State, Variables
from factors.core.declaration import Data, Family, Linearized
from factors.core.geometry import Array, Indices
from factors.core.manifolds import SCALAR, Angles, Manifold, Rigid
from factors.general import operations

Jacobians = dict["Expression", Array | None]
"""By each variable leaf; None stands for the identity."""


@dataclass(frozen=True, eq=False)
class Expression:
    """A leaf holds `variables`, or `known` values. Any other node is its `operation` on its `operands`."""

    manifold: Manifold
    variables: Variables | None = None
    known: Array | None = None
    operation: Callable[..., operations.Result] | None = None
    operands: Sequence["Expression"] = ()

    def leaves(self) -> Iterator["Expression"]:
        if not self.operands:
            yield self
        for operand in self.operands:
            yield from operand.leaves()

    def unknowns(self) -> list[Variables]:
        """The variables of its leaves; those that it mainly stands for come first."""
        return [leaf.variables for leaf in dict.fromkeys(self.leaves()) if leaf.variables is not None]

    def at(self, state: State, rows: Indices | slice = slice(None)) -> Array:
        """Its value in some of the rows."""
        if self.variables is not None:
            return self.variables[rows].of(state)
        if self.operation is None:
            return np.asarray(self.known)[rows]
        return self.operation(*(operand.at(state, rows) for operand in self.operands))[0]

    def linearize(self, done: dict["Expression", tuple[Array, Jacobians]]) -> tuple[Array, Jacobians]:
        """`done` holds the leaves' results, and gains those of the other nodes."""
        if self not in done:
            assert self.operation is not None
            results = [operand.linearize(done) for operand in self.operands]
            value, by_operands = self.operation(*(value for value, _ in results))
            done[self] = value, _chain(by_operands, [jacobians for _, jacobians in results])
        return done[self]


def _chain(outer: Sequence[Array], inner: Sequence[Jacobians]) -> Jacobians:
    total: dict[Expression, Any] = {}
    for by_operand, by_leaves in zip(outer, inner, strict=False):  # operands that are always known come last
        for leaf, by_leaf in by_leaves.items():
            part = by_operand if by_leaf is None else by_operand @ by_leaf
            total[leaf] = total[leaf] + part if leaf in total else part
    return total


def variable(variables: Variables) -> Expression:
    return Expression(variables.block.manifold, variables=variables)


def known(values: Array, manifold: Manifold | None = None) -> Expression:
    """Rows of values. Single numbers become vectors of one."""
    values = values[:, None] if values.ndim == 1 else values
    return Expression(manifold or Manifold(values.shape[1]), known=values)


def apply(manifold: Manifold, operation: Callable[..., operations.Result], *operands: Expression) -> Expression:
    return Expression(manifold, operation=operation, operands=operands)


def position_of(pose: Expression) -> Expression:
    """A pose's position; a point as it is."""
    if not isinstance(kind := pose.manifold, Rigid):
        return pose
    return apply(Manifold(kind.space), partial(operations.position, kind), pose)


def attitude_of(pose: Expression) -> Expression:
    kind = pose.manifold
    assert isinstance(kind, Rigid)
    return apply(kind.attitudes, partial(operations.attitude, kind), pose)


def pose_of(kind: Rigid, attitude: Expression, position: Expression) -> Expression:
    return apply(kind, partial(operations.joined, kind), attitude, position)


def composed(first: Expression, second: Expression) -> Expression:
    return apply(first.manifold, partial(operations.compose, first.manifold), first, second)


def between(first: Expression, second: Expression) -> Expression:
    return apply(first.manifold, partial(operations.between, first.manifold), first, second)


def components(vector: Expression, chosen: Sequence[int]) -> Expression:
    if list(chosen) == list(range(vector.manifold.dimension)):
        return vector
    return apply(Manifold(len(chosen)), partial(operations.components, chosen), vector)


def point_in_body(pose: Expression, point: Expression) -> Expression:
    assert isinstance(pose.manifold, Rigid)
    return apply(point.manifold, partial(operations.point_in_body, pose.manifold), pose, point)


def length(vector: Expression) -> Expression:
    return apply(SCALAR, operations.length, vector)


def polar(vector: Expression, angles: int, *ranges: Expression) -> Expression:
    """A vector's bearing, and its elevation if `angles` is two; then any `ranges`."""
    direction = components(apply(Manifold(vector.manifold.dimension - 1), operations.direction, vector), range(angles))
    return apply(Angles(angles + len(ranges), angles), operations.side_by_side, direction, *ranges)


def weighted_sum(weights: Array, *vectors: Expression) -> Expression:
    return apply(Manifold(vectors[0].manifold.dimension), operations.weighted_sum, *vectors, known(weights))


def interpolated(before: Expression, after: Expression, share: Array, position: Expression | None = None) -> Expression:
    """Vectors along a line and rotations along the shortest turn. A pose takes the `position` given, or a line too."""
    kind, line = before.manifold, np.column_stack([1 - share, share])
    if isinstance(kind, Rigid):
        position = position or weighted_sum(line, position_of(before), position_of(after))
        return pose_of(kind, interpolated(attitude_of(before), attitude_of(after), share), position)
    return apply(kind, partial(operations.geodesic, kind), before, after, known(share))


def on_leaves(term: Term, arguments: Mapping[str, Any]) -> tuple[Term, dict[str, Any]]:
    """A term whose variables are given as expressions, as one on their leaves; and the arguments of that."""
    family = term.family
    expressions: dict[str, Expression] = {name: arguments[name] for name in family.variables}
    data = {name: arguments[name] for name in family.data}
    if all(expression.variables is not None for expression in expressions.values()):
        return term, {name: expression.variables for name, expression in expressions.items()} | data
    leaves = dict.fromkeys(leaf for expression in expressions.values() for leaf in expression.leaves())
    names = {leaf: f"_{number}" for number, leaf in enumerate(leaves)}
    variables = {name: leaf.variables for leaf, name in names.items() if leaf.variables is not None}
    constants = {name: np.asarray(leaf.known) for leaf, name in names.items() if leaf.variables is None}
    outer = replace(
        family,
        function=_Composition(family, expressions, names),
        variables={name: slot.block.manifold for name, slot in variables.items()},
        data={**family.data, **{name: Data(*rows.shape[1:]) for name, rows in constants.items()}},
        twin=None,
    )
    return replace(term, family=outer), variables | data | constants


@dataclass(frozen=True, eq=False)
class _Composition:
    """A family's function after the expressions of its arguments."""

    inner: Family
    expressions: Mapping[str, Expression]
    names: Mapping[Expression, str]

    def __call__(self, **given: Array) -> Linearized:
        done: dict[Expression, tuple[Array, Jacobians]] = {
            leaf: (given.pop(name), {} if leaf.variables is None else {leaf: None}) for leaf, name in self.names.items()
        }
        results = {name: expression.linearize(done) for name, expression in self.expressions.items()}
        residual, by_arguments = self.inner.linearize({name: value for name, (value, _) in results.items()}, given)
        by_leaves = _chain(by_arguments, [jacobians for _, jacobians in results.values()])
        return residual, [np.asarray(by_leaves[leaf]) for leaf in self.names if leaf.variables is not None]

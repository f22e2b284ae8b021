"""A problem: blocks of variables with starting values, and batches of factors on them."""

from collections.abc import Collection, Mapping
from typing import Any

import gtsam
import numpy as np
from numpy.typing import ArrayLike

from estimation import progress
from estimation.graph.batch import Batch, Term
from estimation.graph.stated import Stated
from estimation.graph.variables import Block, State, Variables, split_key
from factors.core.declaration import Family, FamilyError
from factors.core.geometry import Array, Indices, Mask
from factors.core.manifolds import Manifold, Several


class Problem:
    """Takes the families in `terms`, and ignores any other: a pipeline adds them all, and the scenario chooses."""

    def __init__(self, terms: Mapping[str, Term]) -> None:
        self.terms = terms
        self.blocks: dict[str, Block] = {}
        self.initial: dict[str, Array] = {}
        self.batches: list[Batch] = []
        self.held: list[Variables] = []
        # Blocks to eliminate last. The usual ordering counts variables, not their sizes, and can miss the cheap way.
        self.last: Collection[str] = ()
        # The block of keyframes, if factors join only neighbours in time and a few constants.
        self.chain: str | None = None
        # A solution that it restarts from, whose values need not be converted again.
        self.earlier: tuple[State, Mapping[str, Mask], gtsam.Values] | None = None
        # Per block of a user's places or directions, the variables for which no starting value was given.
        self.unstarted: dict[str, Mask] = {}

    def __getitem__(self, name: str) -> Variables:
        block = self.blocks[name]
        return Variables(block, np.arange(block.count))

    def variables(
        self, name: str, manifold: Manifold, initial: ArrayLike, times: Array | None = None, **naming: Any
    ) -> Variables:
        """Add a block: one variable per row of `initial`, or a single one. `naming` has a `Block`'s other fields."""
        if name in self.blocks:
            raise FamilyError(f"there is already a variable named '{name}'; choose another name")
        start = np.array(initial, dtype=float).reshape(-1, *manifold.origin(1).shape[1:])
        self.blocks[name] = Block(name, len(self.blocks), manifold, len(start), times, **naming)
        self.initial[name] = start
        return self[name]

    def hold(self, variables: Variables) -> None:
        """Keep these variables at their starting values."""
        self.held.append(variables)

    def is_held(self, name: str) -> bool:
        return any(variables.block.name == name for variables in self.held)

    def uses(self, family: Family) -> bool:
        return family.name in self.terms

    def add(self, family: Family, /, times: Array | None = None, **arguments: object) -> None:
        """Add one factor per row of the arguments, if the family is switched on. A single row serves all factors."""
        if self.uses(family):
            self.add_term(self.terms[family.name], times, arguments)

    def add_term(
        self, term: Term, times: Array | None, arguments: Mapping[str, Any], stated: Stated | None = None
    ) -> None:
        family = term.family
        if set(arguments) != {*family.variables, *family.data}:
            raise FamilyError(f"factor '{term.name}' takes {', '.join([*family.variables, *family.data])}")
        for name, manifold in family.variables.items():
            if isinstance(manifold, Several) and arguments[name].indices.ndim == 2:
                manifold = manifold.member
            if not manifold.takes((block := arguments[name].block).manifold):
                raise FamilyError(f"factor '{term.name}': '{name}' is a {block.manifold}, not a {manifold}")
        data = {name: np.asarray(arguments[name]) for name in family.data}
        data = {name: rows[None] if rows.ndim == len(family.data[name].shape) else rows for name, rows in data.items()}
        lengths = {len(arguments[name]) for name in family.variables} | {len(rows) for rows in data.values()}
        if len(lengths - {1}) > 1:
            raise FamilyError(f"factor '{term.name}' was given arguments of different lengths: {sorted(lengths)}")
        if count := min(lengths - {1}, default=1):
            variables = {name: arguments[name][np.arange(count) % len(arguments[name])] for name in family.variables}
            data = {name: np.broadcast_to(rows, (count, *rows.shape[1:])) for name, rows in data.items()}
            timed = (slot.block.times[slot.indices] for slot in variables.values() if slot.block.times is not None)
            progress.used_families(term.name)
            self.batches.append(Batch(term, variables, data, next(timed, None) if times is None else times, stated))

    def restarted(self, state: State, without: Collection[Family] = ()) -> "Problem":
        """A copy that starts from other values and lacks some families. The factors it keeps are not built again."""
        problem = Problem(self.terms)
        problem.blocks, problem.initial, problem.held = dict(self.blocks), {**self.initial, **state}, list(self.held)
        problem.last, problem.chain, problem.earlier = self.last, self.chain, self.earlier
        problem.unstarted = dict(self.unstarted)
        problem.batches = [batch for batch in self.batches if batch.term.family not in without]
        return problem

    def active(self) -> dict[str, Mask]:
        """Per block, the variables that some factor touches. The others stay out of the graph."""
        active = {name: np.zeros(block.count, dtype=bool) for name, block in self.blocks.items()}
        for variables in [*(slot for batch in self.batches for slot in batch.variables.values()), *self.held]:
            active[variables.block.name][variables.indices[variables.indices >= 0]] = True
        return active

    def held_mask(self, name: str) -> Mask:
        mask = np.zeros(self.blocks[name].count, dtype=bool)
        for variables in self.held:
            if variables.block.name == name:
                mask[variables.indices] = True
        return mask

    def free(self) -> dict[str, Mask]:
        """Per block, the variables that are solved for: active, and not held."""
        return {name: active & ~self.held_mask(name) for name, active in self.active().items()}

    def calibrations(self) -> set[str]:
        """The blocks that only refine a user's family, such as a scale or a mount."""
        return {name for batch in self.batches if batch.stated for name in batch.stated.calibrations}

    def values(self, state: State) -> gtsam.Values:
        earlier, was_active, converted = self.earlier or ({}, {}, gtsam.Values())
        values = gtsam.Values(converted)
        for name, active in self.active().items():
            present = was_active.get(name, np.zeros_like(active))
            kept = present & active & (state[name] is earlier.get(name))
            for key in self[name][present & ~kept].keys.tolist():
                values.erase(key)
            insert, variables = self.blocks[name].manifold.insert, self[name][active & ~kept]
            for key, value in zip(variables.keys.tolist(), variables.of(state), strict=True):
                insert(values, key, value)
        return values

    def graph(self, replaced: Mapping[Batch, gtsam.NonlinearFactorGraph] | None = None) -> gtsam.NonlinearFactorGraph:
        """All factors, batch by batch, then the constraints on held variables. Some batches' may be `replaced`."""
        graph, replaced = gtsam.NonlinearFactorGraph(), replaced or {}
        for batch in self.batches:
            graph.push_back(replaced[batch] if batch in replaced else batch.graph(batch.loss, self.initial))
        for variables in self.held:
            for key, value in zip(variables.keys.tolist(), variables.of(self.initial), strict=True):
                graph.add(variables.block.manifold.pin(key, value))
        return graph

    def describe(self, key: int) -> str:
        """A variable's name and time, and the families on it."""
        number, index = split_key(key)
        block = list(self.blocks.values())[number]
        families = {
            batch.term.name: None
            for batch in self.batches
            for slot in batch.variables.values()
            if slot.block is block and index in slot.indices
        }
        return f"{block.describe(index)}, whose factors are {', '.join(families)}"


def free_columns(problem: Problem, without: Collection[str] = ()) -> dict[str, Indices]:
    """Per block, its columns of the Jacobian, (variables, dimension); -1 where a variable is held or has no factor."""
    columns, size = {}, 0
    for name, free in problem.free().items():
        if name not in without:
            used = np.repeat(free[:, None], problem.blocks[name].manifold.dimension, axis=1)
            columns[name] = np.where(used, size + np.cumsum(used).reshape(used.shape) - 1, -1)
            size += int(used.sum())
    return columns

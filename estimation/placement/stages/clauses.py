"""Captures as covering clauses: a goal is met when each of its clauses holds a link with a sensor."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from estimation.numerics.compiling import compiled
from estimation.placement.stages.objective import Objective
from factors.core.geometry import Array, Indices, Mask


@dataclass(frozen=True)
class Clauses:
    """`links` is clauses x links, and `goal` numbers the goal that needs each clause. `value` is per goal."""

    links: sparse.csr_array
    goal: Indices
    value: Array

    def given(self, existing: Mask, free: Mask) -> "Clauses":
        """Without what the existing sensors settle, the links that are not free, and goals of no value or chance."""
        links = sparse.csr_array(self.links.multiply(free))
        links.eliminate_zeros()
        unmet, value = self.links @ existing == 0, self.value.copy()
        value[self.goal[unmet & (np.diff(links.indptr) == 0)]] = 0
        rows = np.flatnonzero(unmet & (value[self.goal] > 0))
        return Clauses(links[rows], self.goal[rows], value)

    def shortest(self, count: int) -> "Clauses":
        """Only the clauses of fewest links, which are the hardest to meet. Dropping the rest relaxes the goals."""
        rows = np.sort(np.argsort(np.diff(self.links.indptr), kind="stable")[:count])
        return Clauses(self.links[rows], self.goal[rows], self.value)


def build_clauses(objective: Objective) -> Clauses:
    """The goals are the OD pairs, then the routes."""
    pairs = covering_clauses(objective.ends, objective.pair_value)
    links, route = separating_clauses(objective.routes)
    value = np.concatenate([objective.pair_value, objective.route_value])
    goal = np.concatenate([pairs.goal, len(pairs.value) + route])
    return Clauses(sparse.vstack([pairs.links, links], "csr"), goal, value).given(objective.existing, objective.free)


def covering_clauses(sets: sparse.csr_array, value: Array) -> Clauses:
    """Goals that need a sensor on every link of their set."""
    goal, link = sets.nonzero()
    return Clauses(sparse.eye_array(sets.shape[1], format="csr")[link], goal, value)


def separating_clauses(sets: sparse.csr_array) -> tuple[sparse.csr_array, Indices]:
    """The clauses that make each set's sensors non-empty and unlike any other set's, and the set that needs each.

    They are the set itself and its symmetric difference with each other one, less those that contain another.
    """
    width = sets.shape[1]
    packed = np.packbits(np.pad(sets.astype(bool).toarray(), ((0, 0), (0, -width % 64))), axis=1)
    words = np.ascontiguousarray(packed).view(np.uint64)  # (sets, words): each set's links as bits
    blocks = []
    for own in words:
        differences = np.vstack([own, (words ^ own)[(words & own).any(axis=1)]])  # of the sets that overlap
        order = np.argsort(np.bitwise_count(differences).sum(axis=1), kind="stable")
        minimal = _remove_supersets(differences[order[1:]])  # the first is the set's difference with itself
        blocks.append(sparse.csr_array(np.unpackbits(minimal.view(np.uint8), axis=1)[:, :width], dtype=float))
    return sparse.vstack(blocks, "csr"), np.repeat(np.arange(len(blocks)), [block.shape[0] for block in blocks])


@compiled()
def _remove_supersets(sets: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """The bit sets that contain no earlier one."""
    count = 0
    for row in range(len(sets)):
        for kept in range(count):
            for word in range(sets.shape[1]):
                if sets[kept, word] & ~sets[row, word]:
                    break
            else:
                break
        else:
            sets[count] = sets[row]
            count += 1
    return sets[:count]

"""Variables come in named blocks of one kind, such as the poses of all keyframes."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from factors.core.geometry import Array, Indices
from factors.core.kinds import Kind
from factors.core.manifolds import Manifold

State = Mapping[str, Array]
"""The value of every block, by name, with one row per variable."""

_INDEX_BITS = 56  # as in gtsam.Symbol: a letter for the block, then the index


@dataclass(frozen=True, eq=False)
class Block:
    name: str
    number: int
    manifold: Manifold
    count: int
    times: Array | None
    labels: Array | None = None  # numbers or names, such as those of landmarks; with `times` too, of several tracks
    kind: Kind | None = None  # of a block that a user declared
    label_column: str = "id"

    def describe(self, index: int) -> str:
        name = f"'{self.name}'" if self.labels is None else f"'{self.name}' {self.labels[index]}"
        if self.times is not None:
            return f"{name} at t = {self.times[index]:.3f} s"
        return name if self.count == 1 or self.labels is not None else f"{name} number {index}"


@dataclass(frozen=True, eq=False)
class Variables:
    """Some of a block's variables. Index it as an array to choose fewer, or to repeat some.

    For an argument that is `Several`, `indices` has a row per factor. There, -1 stands for a variable that is absent:
    it reads as zero.
    """

    block: Block
    indices: Indices

    def __getitem__(self, which: Any) -> "Variables":
        return Variables(self.block, np.atleast_1d(self.indices[which]))

    def __len__(self) -> int:
        return len(self.indices)

    @property
    def keys(self) -> NDArray[np.uint64]:
        """Their GTSAM keys, which rise with the block's number and then with the index."""
        return np.uint64((ord("A") + self.block.number) << _INDEX_BITS) + self.indices.astype(np.uint64)

    def of(self, state: State) -> Array:
        values = state[self.block.name][self.indices]
        return values if self.indices.ndim == 1 else (values * (self.indices >= 0)[..., None]).reshape(len(self), -1)

    def chosen(self, indices: Indices) -> "Variables":
        """The block's variables at these indices, which may be -1."""
        return Variables(self.block, indices)


def split_key(key: int) -> tuple[int, int]:
    """A key's block number and index."""
    return (key >> _INDEX_BITS) - ord("A"), key & ((1 << _INDEX_BITS) - 1)

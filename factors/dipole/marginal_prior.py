"""The prior that stands for the readings that have left a fixed-lag smoother's window."""

from functools import cache
from typing import Annotated

from factors.core.declaration import Data, Family, Linearized, factor
from factors.core.geometry import Array, rotate
from factors.core.manifolds import Manifold


@cache
def marginal_prior(dimension: int) -> Family:
    """A Gaussian prior for a vector of any length."""

    @factor(loss="huber")
    def dipole_memory(
        value: Annotated[Array, Manifold(dimension)],
        expected: Annotated[Array, Data(dimension)],
        root: Annotated[Array, Data(dimension, dimension)],
    ) -> Linearized:
        """The vector is as earlier readings showed it. `root` is a square root of their information."""
        return rotate(root, value - expected), [root]

    return dipole_memory

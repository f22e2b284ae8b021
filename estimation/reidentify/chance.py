"""How many matches chance would give: the target-decoy test (Elias and Gygi, 2007).

The more vehicles pass, the more pairs look alike by accident. Decoys show how likely a given likeness is between two
different vehicles. That, times the number of pairs at a plausible travel time, is the count to expect with no vehicle
in common:

    E = pairs in the window × P(cost of a decoy's looks + cost of a random pair's time and odds < 0)
"""

from dataclasses import dataclass

import numpy as np

from factors.geometry import Array

_SIGMAS = 4.0  # of a Poisson count; wide, since the model was fitted to the same pairs
_OVERFIT = 1.2


@dataclass(frozen=True)
class Null:
    """The decoys' costs by looks, rising, and the `share` of all pairs of different vehicles that each stands for."""

    cost: Array
    share: Array

    @classmethod
    def of(cls, cost: Array, weight: Array) -> "Null":
        order = np.argsort(cost, kind="stable")
        return cls(cost[order], weight[order] / max(weight.sum(), 1e-300))

    def share_below(self, cost: Array) -> Array:
        return np.append(0, self.share.cumsum())[np.searchsorted(self.cost, cost)]

    def bounded(self, cost: Array) -> Array:
        """A likeness that one pair in n reaches by chance has a likelihood ratio of n at most: Markov's inequality.

        The fitted ratio grows without bound, and would be sure of any two identical trucks of a fleet.
        """
        with np.errstate(divide="ignore"):
            return np.maximum(cost, np.log(self.share_below(cost)))


@dataclass(frozen=True)
class ChanceTest:
    """How many of a link's pairs would be declared if they had no rivals: as `found`, and as `expected` by chance."""

    found: int
    expected: float

    @property
    def is_significant(self) -> bool:
        return self.found > _OVERFIT * self.expected + _SIGMAS * np.sqrt(self.expected + 0.5)

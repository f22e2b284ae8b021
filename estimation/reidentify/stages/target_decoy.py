"""How many matches chance would give: the target-decoy test (Elias and Gygi, 2007).

The more vehicles pass, the more pairs look alike by accident. Decoys show how likely a given similarity is between two
different vehicles. That, times the number of pairs at a plausible travel time, is the count to expect with no vehicle
in common:

    E = pairs in the window × P(cost of a decoy's appearance + cost of a random pair's time and odds < 0)
"""

from dataclasses import dataclass

import numpy as np

from factors.core.geometry import Array, Indices

MARGINS = np.array([[0.0], [3.0]])  # nats by which a pair must be favoured, to be counted
_MIN_SIGMAS = 3.0  # by which the count must exceed chance, taken as Poisson
# The model is fitted to the same pairs, and so favours some accidents: up to two more for each that is expected, and no
# more than about its free parameters, or a share of the unmatched vehicles.
_OVERFIT_RATIO, _MIN_OVERFIT, _MAX_OVERFIT, _OVERFIT_SHARE = 2.0, 3.0, 15.0, 0.25


@dataclass(frozen=True)
class NullDistribution:
    """The decoys' costs by appearance, rising, and the `share` of all false pairs that each stands for."""

    cost: Array
    share: Array

    @classmethod
    def of(cls, cost: Array, weight: Array) -> "NullDistribution":
        order = np.argsort(cost, kind="stable")
        return cls(cost[order], weight[order] / max(weight.sum(), 1e-300))

    def share_below(self, cost: Array) -> Array:
        return np.append(0, self.share.cumsum())[np.searchsorted(self.cost, cost)]

    def bounded(self, cost: Array) -> Array:
        """A similarity that one pair in n reaches by chance has a likelihood ratio of n at most: Markov's inequality.

        The fitted ratio grows without bound, and would be sure of any two identical trucks of a fleet.
        """
        with np.errstate(divide="ignore"):
            return np.maximum(cost, np.log(self.share_below(cost)))


@dataclass(frozen=True)
class TargetDecoyTest:
    """How many of a link's pairs would be declared if they had no rivals: as `found`, and as `expected` by chance.

    There is a count for each of the `MARGINS` by which they would be.
    """

    found: Indices
    expected: Array
    vehicles: int  # at the quieter of its stations

    @property
    def is_significant(self) -> bool:
        most = np.clip(_OVERFIT_SHARE * (self.vehicles - self.found), 0, _MAX_OVERFIT)
        overfit = np.minimum(_OVERFIT_RATIO * self.expected + _MIN_OVERFIT, most)
        return bool(np.any(self.found > self.expected + overfit + _MIN_SIGMAS * np.sqrt(self.expected + 0.5)))

"""What the methods of `placement` take and give, and what a set of sensors captures."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain

import gtsam
import numpy as np
from scipy import sparse

from factors.core.geometry import Array, Indices, Mask

_GAP_TOLERANCE = 1e-7  # a smaller gap is rounding error


def incidence(row: Indices, column: Indices, shape: tuple[int, int]) -> sparse.csr_array:
    """A matrix with ones at these places, however often each is named."""
    matrix = sparse.csr_array((np.ones(len(row)), (row, column)), shape=shape)
    matrix.data[:] = 1
    return matrix


def members(matrix: sparse.csr_array) -> list[Indices]:
    """Each row's columns."""
    return np.split(matrix.indices, matrix.indptr[1:-1])[: matrix.shape[0]]


@dataclass(frozen=True)
class Demand:
    """`paths` are the routes, as numbers of `links`; `pair` numbers each one's OD pair. `budget` counts new sensors.

    `connectors` are the numbers of the links that are no roads. `seconds` is the time that making the routes took.
    """

    links: Sequence[str]
    paths: Sequence[Sequence[int]]
    pair: Indices
    flow: Array
    budget: int
    od_weight: float
    route_weight: float
    existing: Mask
    forbidden: Mask
    connectors: Sequence[int] = field(default=(), kw_only=True)
    seconds: float = field(default=0.0, kw_only=True)

    @cached_property
    def road(self) -> Mask:
        """The links that could carry a sensor."""
        return ~np.isin(np.arange(len(self.links)), self.connectors) | self.existing

    @cached_property
    def _steps(self) -> tuple[Indices, Indices]:
        """The route and the link of every step of every route."""
        route = np.repeat(np.arange(len(self.paths)), list(map(len, self.paths)))
        return route, np.fromiter(chain.from_iterable(self.paths), np.intp, len(route))

    @cached_property
    def routes(self) -> sparse.csr_array:
        """Routes x links."""
        return incidence(*self._steps, (len(self.paths), len(self.links)))

    @cached_property
    def ends(self) -> sparse.csr_array:
        """OD pairs x links: the first and the last roads of their routes. A route without roads ends in connectors."""
        route, link = self._steps
        kept = self.road[link] | (self.routes @ self.road == 0)[route]
        route, link = route[kept], link[kept]
        outer = (np.diff(route, prepend=-1) != 0) | (np.diff(route, append=-1) != 0)
        return incidence(self.pair[route[outer]], link[outer], (len(self.pair_flow), len(self.links)))

    @cached_property
    def pair_flow(self) -> Array:
        return np.bincount(self.pair, self.flow)

    def objective(self, sensors: Mask) -> float:
        od_flow, route_flow = self.flows(sensors)
        return self.od_weight * od_flow + self.route_weight * route_flow

    def flows(self, sensors: Mask) -> tuple[float, float]:
        pairs, routes = captured(self.ends, self.routes, sensors)
        return float(self.pair_flow @ pairs), float(self.flow @ routes)


def captured(ends: sparse.csr_array, routes: sparse.csr_array, sensors: Mask) -> tuple[Mask, Mask]:
    """The OD pairs that are seen at all their ends, and the routes that the sensors tell from all others."""
    # Sums of random words tell sets apart: of a million routes, two collide in one call of thirty million.
    words = np.random.default_rng(0).integers(1, 2**64, len(sensors), dtype=np.uint64) * sensors
    sums = np.append(np.uint64(0), np.cumsum(words[routes.indices]))[routes.indptr]
    _, group, count = np.unique(seen := np.diff(sums), return_inverse=True, return_counts=True)
    return ends @ ~sensors == 0, (seen != 0) & (count[group] == 1)


@dataclass(frozen=True)
class KeyLinkClaim:
    """What one of the dissertation's models counts as captured, by its key links."""

    od_keys: Mask
    route_keys: Mask
    pairs: Mask
    routes: Mask


@dataclass(frozen=True)
class Placement:
    """`sensors` includes the existing ones. They score `value`, and no others can score more than `bound`.

    `by_budget` and `by_weight` hold the best sensors found for other budgets, and for other shares of OD in the
    weights. `graph` builds the discrete factor graph. `cut_short` says whether the time limit ended the search.
    """

    sensors: Mask
    value: float = 0.0
    bound: float | None = None
    by_budget: Mapping[int, Mask] = field(default_factory=dict)
    by_weight: Mapping[float, Mask] = field(default_factory=dict)
    claim: KeyLinkClaim | None = None
    graph: Callable[[], gtsam.DiscreteFactorGraph] | None = None
    cut_short: bool | None = None

    @property
    def gap(self) -> float:
        """The share of the bound by which the answer may fall short of the optimum; NaN without a bound."""
        if self.bound is None:
            return np.nan
        share = (self.bound - self.value) / (abs(self.bound) or 1.0)
        return share if share > _GAP_TOLERANCE else 0.0

"""Route choice: each OD pair's few shortest paths share its trips by a logit model, as exp(−dispersion · time)."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from estimation.numerics.columns import groups
from estimation.placement.stages.shortest_paths import Digraph, k_shortest
from factors.core.geometry import Array, Indices, Mask
from factors.core.settings import Settings
from factors.core.units import Quantity

_MIN_LINK_TIME = 1e-9  # SciPy takes a zero for no edge


class RouteChoice(Settings):
    paths: int = Field(default=3, ge=1, le=100)
    """The most routes of one OD pair."""
    detour: Annotated[float, Quantity("", "The longest route kept, over the shortest.", 1)] = 1.3
    dispersion: Annotated[float, Quantity("", "A route's share goes as exp(−dispersion × free-flow time).", 0)] = 0.5


@dataclass(frozen=True)
class RoadNetwork:
    """Per link: its nodes and free-flow time, which is infinite if it is closed.

    No route passes through a node below `first_through`. The nodes from 1 to `zones` are zones.
    """

    tail: Indices
    head: Indices
    time: Array
    first_through: int = 1
    zones: int = 0

    def connectors(self, zones: Collection[int]) -> Mask:
        """The links that join a zone's centroid to the roads.

        A centroid is a node that no route passes through, or a zone whose links all take no time.
        """
        ends = np.array([self.tail, self.head])
        is_zone = np.isin(ends, list(zones)) | ((ends >= 1) & (ends <= self.zones))
        impassable = (ends < self.first_through) & (self.first_through > 1)  # (2, links)
        centroid = impassable | (is_zone & ~np.isin(ends, ends[:, self.time > 0]))
        return centroid[0] | centroid[1]


def make_routes(
    roads: RoadNetwork, trips: Mapping[tuple[int, int], float], choice: RouteChoice
) -> Iterator[tuple[int, int, list[int], float]]:
    """Origin, destination, link numbers from 0, and flow. A pair that no path joins gives nothing."""
    nodes = np.unique([roads.tail, roads.head])
    pairs = np.array(list(trips), dtype=np.int64).reshape(-1, 2)
    (joined,) = np.nonzero(np.isin(pairs, nodes).all(axis=1) & (pairs[:, 0] != pairs[:, 1]))
    (links,) = np.nonzero(np.isfinite(roads.time))
    links = links[np.argsort(roads.tail[links], kind="stable")]
    tail, head = np.searchsorted(nodes, roads.tail[links]), np.searchsorted(nodes, roads.head[links])
    first_out, time = np.searchsorted(tail, np.arange(len(nodes) + 1)), roads.time[links] + _MIN_LINK_TIME
    backwards = _reversed_graph(tail, head, time, nodes[tail] >= roads.first_through, len(nodes))
    origins, destinations = np.searchsorted(nodes, pairs[joined]).T

    routes: dict[int, list[tuple[list[int], float]]] = {}
    for destination, rows in groups(destinations):
        cost_to_go = dijkstra(backwards, indices=destination)
        arguments = origins[rows], destination, choice.paths, choice.detour
        found, lengths = k_shortest(Digraph(first_out, tail, head, time), cost_to_go, *arguments)
        stops = np.cumsum(lengths).reshape(lengths.shape)  # (pairs, paths): where each path ends in `found`
        times = np.full(lengths.shape, np.inf)
        times[lengths > 0] = np.add.reduceat(roads.time[links[found]], (stops - lengths)[lengths > 0])
        shares, flat = _logit_shares(times, choice), links[found].tolist()
        for row, *own in zip(joined[rows].tolist(), stops.tolist(), lengths.tolist(), shares.tolist(), strict=True):
            paths = zip(*own, strict=True)
            routes[row] = [(flat[stop - size : stop], share) for stop, size, share in paths if share >= 0]
    for row, ((origin, destination), flow) in enumerate(trips.items()):
        for path, share in routes.get(row, ()):
            yield origin, destination, path, flow * share


def _reversed_graph(tail: Indices, head: Indices, time: Array, through: Mask, size: int) -> sparse.csr_array:
    """From head to tail, by the quickest of the links that join two nodes and leave one that routes may pass."""
    (order,) = np.nonzero(through)
    order = order[np.argsort(time[order], kind="stable")]
    order = order[np.unique(head[order] * size + tail[order], return_index=True)[1]]
    return sparse.csr_array((time[order], (head[order].astype(np.int32), tail[order].astype(np.int32))), (size, size))


def _logit_shares(times: Array, choice: RouteChoice) -> Array:
    """Of pairs x paths; -1 for a path that is absent or too long."""
    shortest = np.nan_to_num(times.min(axis=1, keepdims=True), posinf=0)
    kept = times <= choice.detour * shortest * (1 + 1e-12)
    odds = kept * np.exp(-choice.dispersion * np.where(kept, times - shortest, 0))
    return np.where(kept, odds / np.maximum(odds.sum(axis=1, keepdims=True), 1), -1)

"""The k shortest loopless paths to one destination: Yen's algorithm (1971), with Lawler's partition (1972).

Each spur path is found by A*, with the exact time to the destination as its heuristic. It therefore runs along the
shortest-path tree, and leaves that only where the root path is in its way.
"""

from typing import NamedTuple

import numpy as np

from estimation.numerics.compiling import compiled
from factors.core.geometry import Array, Indices

_TIME_TOLERANCE = 1e-5  # in time: a path on the limit is kept, however its sum was rounded


class Digraph(NamedTuple):
    """Links are sorted by `tail`, and a node's start at `first_out`."""

    first_out: Indices
    tail: Indices
    head: Indices
    time: Array


class AStarState(NamedTuple):
    """The state of A*. A mark counts if it is the present search's `stamp`, so nothing needs clearing."""

    closed: Indices
    reached: Indices
    banned: Indices  # per link; all else is per node
    elapsed: Array
    via: Indices
    frontier: Indices


class PathRanking(NamedTuple):
    """The accepted paths, then the best candidates. `rank` lists their rows by rising cost, with one to spare."""

    rank: Indices
    links: Indices
    cost: Array
    length: Indices
    deviation: Indices


def k_shortest(
    graph: Digraph, to_go: Array, origins: Indices, destination: int, k: int, detour: float
) -> tuple[Indices, Indices]:
    """All origins' paths, shortest first: their links end to end, and their lengths (origins x k; 0 for none).

    `to_go` is the time from each node to the destination: infinite where no path may pass.
    """
    nodes = len(to_go)
    closed, reached, via, frontier = np.zeros((4, nodes), np.intp)
    search = AStarState(closed, reached, np.zeros_like(graph.head), np.zeros(nodes), via, frontier)
    length, deviation = np.zeros((2, k + 1), np.intp)
    ranking = PathRanking(np.arange(k + 1), np.zeros((k + 1, nodes), np.intp), np.zeros(k + 1), length, deviation)
    found, lengths = np.empty(len(origins) * k * nodes, np.intp), np.zeros((len(origins), k), np.intp)
    _yen(graph, to_go, origins, destination, detour, search, ranking, found, lengths)
    return found[: lengths.sum()].copy(), lengths


@compiled()
def _yen(
    graph: Digraph,
    to_go: Array,
    origins: Indices,
    destination: int,
    detour: float,
    search: AStarState,
    ranking: PathRanking,
    found: Indices,
    lengths: Indices,
) -> None:
    rank, paths, cost, length, deviation = ranking
    k, stamp, filled = len(rank) - 1, 0, 0
    for pair in range(len(origins)):
        count = 0
        for accepted in range(-1, k - 1):  # the first round deviates from the empty path
            if accepted >= count:
                break
            row, root_cost = rank[max(accepted, 0)], 0.0
            for spur in range(length[row] if accepted >= 0 else 1):
                if spur > 0:
                    root_cost += graph.time[paths[row, spur - 1]]
                if accepted >= 0 and spur < deviation[row]:  # Lawler: the parent path has tried these spurs
                    continue
                stamp += 1
                for step in range(spur):  # close the root path's nodes, which keeps the path loopless
                    search.closed[graph.tail[paths[row, step]]] = stamp
                for earlier in range(accepted + 1):  # ban the next link of each accepted path with this root
                    step = 0
                    while step < spur and paths[rank[earlier], step] == paths[row, step]:
                        step += 1
                    if step == spur:
                        search.banned[paths[rank[earlier], spur]] = stamp
                limit = detour * cost[rank[0]] + _TIME_TOLERANCE if count > 0 else np.inf
                if count == k:
                    limit = cost[rank[k - 1]]
                start = graph.head[paths[row, spur - 1]] if spur > 0 else origins[pair]
                search.elapsed[start] = root_cost
                steps = _a_star(graph, to_go, search, stamp, start, destination, limit)
                if steps == 0:
                    continue
                new, node = rank[count], destination
                cost[new], length[new], deviation[new] = search.elapsed[destination], spur + steps, spur
                for step in range(spur + steps - 1, -1, -1):
                    paths[new, step] = search.via[node] if step >= spur else paths[row, step]
                    node = graph.tail[paths[new, step]]
                index = count
                while index > accepted + 1 and cost[rank[index - 1]] > cost[new]:  # insertion sort
                    rank[index] = rank[index - 1]
                    index -= 1
                rank[index], count = new, min(count + 1, k)
        for index in range(count):
            lengths[pair, index] = length[rank[index]]
            for step in range(length[rank[index]]):
                found[filled] = paths[rank[index], step]
                filled += 1


@compiled()
def _a_star(
    graph: Digraph, to_go: Array, search: AStarState, stamp: int, start: int, destination: int, limit: float
) -> int:
    """The number of links on the quickest open way, which `search.via` then holds; 0 if none is under the limit."""
    closed, reached, banned, elapsed, via, frontier = search
    node, waiting = start, 0
    while node != destination:
        closed[node] = stamp
        for link in range(graph.first_out[node], graph.first_out[node + 1]):
            ahead, arrival = graph.head[link], elapsed[node] + graph.time[link]
            if banned[link] == stamp or closed[ahead] == stamp or arrival + to_go[ahead] >= limit:
                continue
            if reached[ahead] != stamp:
                reached[ahead], elapsed[ahead], frontier[waiting] = stamp, np.inf, ahead
                waiting += 1
            if arrival < elapsed[ahead]:
                elapsed[ahead], via[ahead] = arrival, link
        if waiting == 0:
            return 0
        best = 0
        for index in range(waiting):  # the frontier is short, so a scan serves as the priority queue
            if elapsed[frontier[index]] + to_go[frontier[index]] <= elapsed[frontier[best]] + to_go[frontier[best]]:
                best = index
        node = frontier[best]
        waiting -= 1
        frontier[best] = frontier[waiting]
    steps = 0
    while node != start:
        node = graph.tail[via[node]]
        steps += 1
    return steps

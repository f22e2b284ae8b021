"""Tracks as linked lists of nodes, and the cost of one that is spliced together from parts of others.

A splice (head, first, last, tail) is a track up to the node `head`, then the nodes from `first` to `last`, then a track
from the node `tail` on. A part that is -1 is absent.
"""

import numpy as np

from estimation.roadside.stages.search import track_score
from estimation.roadside.stages.search.state import INFEASIBLE, Records, Trellis, compiled, kernel
from estimation.roadside.stages.search.track_score import ends_cost, extend_track, start_track, strength_correction
from factors.core.geometry import Array, Indices

_MEMORY_NODES = 5  # nodes after a joint from which only the strength remembers it
_MAX_EXCESS_COST = 16.0  # nats: a rival splice is abandoned once its nodes cost this much more than they do now
_ORDER_REACH = 6  # sensors on either side of a joint at which the order is compared
_ORDER_DEPTH = 2  # vehicles ahead and behind


@kernel
def refilter(trellis: Trellis, since: int, prune: bool) -> None:
    """Bring a track's states up to date after a node. With `prune`, dissolve it if its nodes are likelier clutter."""
    nodes, states, miss_costs, model = trellis
    if nodes[since].previous < 0:
        start_track(states[since], nodes[since], model)
        nodes[since].track = since
    first, last = int(nodes[since].track), since
    while nodes[last].next >= 0:
        node = int(nodes[last].next)
        extend_track(states[last], states[node], nodes[node], nodes, miss_costs, model)
        if states[node].step_cost >= INFEASIBLE:  # a new calibration can put two nodes out of order
            nodes[last].next = nodes[node].previous = -1
            start_track(states[node], nodes[node], model)
            nodes[first].last, first = last, node
        nodes[node].track, last = first, node
    nodes[first].last = last
    if prune and not states[last].fixed and track_cost(trellis, first) >= 0:
        while last >= 0:
            node, last = last, nodes[last].previous
            nodes[node].previous, nodes[node].next, nodes[node].track, nodes[node].last = -1, -1, node, node
            start_track(states[node], nodes[node], model)


@kernel
def refilter_all(trellis: Trellis, prune: bool) -> None:
    for node in range(len(trellis[0])):
        if trellis[0][node].previous < 0:
            refilter(trellis, node, prune)


@kernel
def track_cost(trellis: Trellis, first: int) -> float:
    """The cost of the track that starts at this node."""
    nodes, states, _, model = trellis
    final = states[nodes[first].last]
    return final.cost + ends_cost(nodes, first, np.int64(nodes[first].next), final, model)


@kernel
def spliced_cost(trellis: Trellis, head: int, first: int, last: int, tail: int, may_abandon: bool) -> float:
    """At most zero, since the nodes may be clutter, unless one is fixed. An abandoned splice costs `INFEASIBLE`."""
    nodes, states, miss_costs, model = trellis
    node, start, second, prior = first if first >= 0 else tail, -1, -1, head
    if head >= 0:
        start = nodes[head].track
        second = -1 if start == head else nodes[start].next
    # From this node on, the new track runs as an old one does, to its end.
    joint = tail if tail >= 0 or first < 0 or nodes[last].next >= 0 else first
    excess, past_joint = 0.0, 0
    while node >= 0 and past_joint < _MEMORY_NODES:
        posterior = len(nodes) + (prior == len(nodes))  # the two scratch states take turns
        if start < 0:
            start_track(states[posterior], nodes[node], model)
            start = node
        else:
            extend_track(states[prior], states[posterior], nodes[node], nodes, miss_costs, model)
            second = node if second < 0 else second
        excess += states[posterior].step_cost - max(states[node].step_cost, -5.0)
        if states[posterior].step_cost >= INFEASIBLE or (may_abandon and excess > _MAX_EXCESS_COST):
            return INFEASIBLE
        past_joint += past_joint > 0 or node == joint
        node, prior = tail if node == last else nodes[node].next, posterior
    end, cost, fixed = states[prior], states[prior].cost, states[prior].fixed
    if node >= 0:  # the rest is not filtered again
        old, end = states[end.node], states[nodes[nodes[node].track].last]
        cost += end.cost - old.cost + (strength_correction(states[prior], old, end) if model.uses_peaks else 0.0)
        fixed = fixed or (tail >= 0 and end.fixed)
    cost += ends_cost(nodes, start, second, end, model)
    return cost if fixed else min(cost, 0.0)


@compiled
def removal_costs(trellis: Trellis, chosen: Indices) -> Array:
    """What each of these nodes' tracks would lose without it."""
    costs, none, nodes = np.empty(len(chosen)), np.int64(-1), trellis[0]
    for index, node in enumerate(chosen):
        head, tail = np.int64(nodes[node].previous), np.int64(nodes[node].next)
        without = min(spliced_cost(trellis, head, none, none, tail, np.bool_(False)), 0.0)
        costs[index] = without - track_cost(trellis, np.int64(nodes[node].track))
    return costs


@compiled
def expand_splices(nodes: Records, splices: Indices) -> tuple[Indices, Indices]:
    """The nodes of the tracks (head, first, last, tail), one track after another, and how many each has."""
    found, counts = [0][:0], np.zeros(len(splices), np.int64)
    for index in range(len(splices)):
        head, first, last, tail = splices[index]
        rest = first if first >= 0 else tail
        node = np.int64(nodes[head].track) if head >= 0 else rest
        while node >= 0:
            found.append(int(node))
            counts[index] += 1
            node = rest if node == head else tail if node == last else np.int64(nodes[node].next)
    return np.array(found), counts


@kernel
def filter_along(trellis: Trellis, path: Indices, track: Indices, states: Records) -> None:
    """Fill `states` along tracks that are not linked. From an impossible link on, the nodes cost `INFEASIBLE`."""
    nodes, _, miss_costs, model = trellis
    for point in range(len(path)):
        if point == 0 or track[point] != track[point - 1]:
            start_track(states[point], nodes[path[point]], model)
        elif states[point - 1].step_cost >= INFEASIBLE:
            states[point].step_cost = INFEASIBLE
        else:
            extend_track(states[point - 1], states[point], nodes[path[point]], nodes, miss_costs, model)


@compiled
def count_overtakers(nodes: Records, start: Indices, end: Indices) -> Indices:
    counts = np.empty(len(start), np.int64)
    for link in range(len(start)):
        counts[link] = track_score.overtakers(nodes, nodes[start[link]], nodes[end[link]], np.inf)
    return counts


@kernel
def order_swaps(nodes: Records, seen: Indices, head: int, first: int, last: int, tail: int) -> int:
    """How often a spliced track changes places with a neighbour in its lane, from one of its parts to another.

    The rest of the two tracks that give the parts counts as one neighbour, which it is if they exchange parts.
    `seen` is scratch space for each neighbour's track, lane, side and part.
    """
    if head < 0:
        return 0
    own, donor = nodes[head].track, nodes[first].track if first >= 0 else -1
    node, count, swaps, part, limit = head, 0, 0, 0, 1 << 30
    while nodes[node].previous >= 0 and nodes[nodes[node].previous].stage >= nodes[head].stage - _ORDER_REACH:
        node = nodes[node].previous
    while node >= 0 and nodes[node].stage <= limit:
        for side in range(2):
            other = node
            for _ in range(_ORDER_DEPTH):
                other = nodes[other].later if side else nodes[other].earlier
                if other < 0:
                    break
                if nodes[other].previous < 0 and nodes[other].next < 0:
                    continue
                track, slot = own if nodes[other].track == donor else nodes[other].track, 0
                while slot < count and (seen[slot, 0] != track or seen[slot, 1] != nodes[node].lane):
                    slot += 1
                if slot < count:
                    swaps += seen[slot, 2] != side and seen[slot, 3] != part
                if slot < len(seen):
                    seen[slot, 0], seen[slot, 1], seen[slot, 2], seen[slot, 3] = track, nodes[node].lane, side, part
                    count = max(count, slot + 1)
        if node in (head, last):
            node, part = first if node == head and first >= 0 else tail, part + 1
            if node >= 0 and (node == tail or tail < 0):
                limit = nodes[node].stage + _ORDER_REACH
        else:
            node = nodes[node].next
    return swaps

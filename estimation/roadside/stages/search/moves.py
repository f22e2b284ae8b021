"""The moves of the search. Each cuts tracks into stubs and segments, and poses a two-dimensional assignment problem:

    minimise Σ c(stub, segment) over one-to-one pairs,     c = cost(joined) − cost(stub alone) − cost(segment alone)

A stub is a pair of nodes (head, tail): a track without its nodes at some sensors. A segment is a pair (first, last).
`starts[k]` is the first node of stage k.
"""

import numpy as np

from estimation.roadside.stages.search.motion_filter import MIN_SPEED
from estimation.roadside.stages.search.splicing import order_swaps, refilter, spliced_cost
from estimation.roadside.stages.search.state import INFEASIBLE, Records, Trellis, compiled, kernel
from estimation.roadside.stages.search.track_score import extend_track, gap_cost, is_gated_out
from factors.core.geometry import Array, Indices, Mask

MIN_IMPROVEMENT = 0.01  # nats that a change must gain
_CONFIDENT_COST = -2.0  # nats: a link that costs less is kept unexamined, unless another track competes for it
_SUNK_GAP_SHARE = 0.7  # share of a gap's cost that a track would pay anyway
_NEW_TRACK_REACH = 10  # sensors over which a single node looks for a second
_MAX_SLOWDOWN, _MAX_EXTRA_TIME = 4.0, 2.0  # a link that replaces confident ones takes so many times as long, and s more

# Stubs, segments, and the candidates: a stub, a segment, what joining them costs, and the swaps of order in that cost.
Candidates = tuple[Indices, Indices, Array, Indices]
Move = tuple[Indices, Indices, Candidates]


@compiled
def extensions(trellis: Trellis, starts: Indices, stage: int, birth_penalty: float) -> Move:
    """Stubs are the tracks and single nodes that end before a stage; segments are its nodes that are in no track.

    A tentative track, whose score is still below `birth_penalty`, pays the shortfall, up to that much.
    """
    nodes, states, miss_costs, model = trellis
    lowest, segments = starts[max(stage - model.max_skip, 0)], _unassigned(nodes, starts, stage)
    stubs, times = np.full((starts[stage] - lowest, 2), -1), np.array([nodes[first].t for first in segments[:, 0]])
    candidates, count, scratch = [(0, 0, 0.0, 0)][:0], 0, len(nodes)  # the slice tells Numba the empty list's type
    for head in range(lowest, starts[stage] if len(segments) else 0):
        end = nodes[head]
        if end.next >= 0 or (end.previous < 0 and stage - end.stage > _NEW_TRACK_REACH):
            continue
        misses = miss_costs[end.lane, stage + 1] - miss_costs[end.lane, end.stage + 1]
        sunk = _SUNK_GAP_SHARE * gap_cost(misses, 0.0, states[head], model) * (end.previous >= 0)
        bias = min(max(states[head].cost + birth_penalty, 0.0), birth_penalty) - sunk
        earliest, latest = end.t - model.time_slack, end.t + model.longest_stop
        for segment in range(np.searchsorted(times, earliest), np.searchsorted(times, latest)):
            if not is_gated_out(end, nodes[segments[segment, 0]]):
                extend_track(states[head], states[scratch], nodes[segments[segment, 0]], nodes, miss_costs, model)
                cost = states[scratch].step_cost + bias
                if cost < 0:
                    candidates.append((count, segment, cost, 0))
        stubs[count, 0] = head
        count += 1
    return stubs[:count], segments, _columns(candidates)


@compiled
def exchanges(trellis: Trellis, starts: Indices, low: int, high: int, margin: float) -> Move:
    """Segments are each track's nodes from stage `low` up to `high`, and single nodes; stubs are what is left.

    The candidates are those that gain. With a `margin`, they may lose that much, and every present pair is scored.
    """
    nodes, states, _, model = trellis
    stubs, segments = _cut(trellis, starts, low, high)
    times, slack = np.array([nodes[first].t for first in segments[:, 0]]), max(model.time_slack, 0.0)
    positions, grace = np.array([nodes[first].position for first in segments[:, 0]]), _MAX_EXTRA_TIME + 2 * slack
    paces = np.array([_slowest_pace(nodes, states, first) for first in segments[:, 0]])
    stub_cost, segment_cost = np.full(len(stubs), np.nan), np.full(len(segments), np.nan)  # alone; found when needed
    stub_swaps, own_segment = np.zeros(len(stubs), np.int64), np.full(len(stubs), -1)
    candidates, seen, none, never = [(0, 0, 0.0, 0)][:0], np.empty((48, 4), np.int64), np.int64(-1), np.bool_(False)
    for rivals in (True, False):  # first the other tracks' segments, and then each stub's own
        for stub in range(len(stubs) if len(segments) else 0):
            head, tail = stubs[stub, 0], stubs[stub, 1]
            present = nodes[head].next if head >= 0 else nodes[tail].track
            earliest = nodes[head if head >= 0 else present].t
            latest = earliest if head < 0 else nodes[tail].t if tail >= 0 else earliest + model.longest_stop
            since, until = own_segment[stub], own_segment[stub] + (own_segment[stub] >= 0)
            if rivals:
                since, until = np.searchsorted(times, earliest - slack), np.searchsorted(times, latest + slack + 1e-6)
            position, pace = nodes[head].position, _slowest_pace(nodes, states, present)
            for segment in range(since, until):
                longest = grace + max(pace, paces[segment]) * (positions[segment] - position)
                if head >= 0 and times[segment] - earliest > longest:
                    continue
                first, last = segments[segment, 0], segments[segment, 1]
                if rivals and (first == present or head < 0):
                    own_segment[stub] = segment if first == present else own_segment[stub]
                    continue
                if rivals and is_gated_out(nodes[head], nodes[first]):
                    continue
                unopposed = not rivals and margin == 0 and np.isnan(stub_cost[stub]) and np.isnan(segment_cost[segment])
                if unopposed and _is_confident(states, first) and (tail < 0 or _is_confident(states, tail)):
                    candidates.append((stub, segment, -1.0, 0))
                    continue
                cost = spliced_cost(trellis, head, first, last, tail, rivals)
                if cost >= INFEASIBLE:
                    continue
                if np.isnan(stub_cost[stub]):
                    stub_cost[stub] = min(spliced_cost(trellis, head, none, none, tail, never), 1e3)
                    stub_swaps[stub] = order_swaps(nodes, seen, head, none, none, tail)
                if np.isnan(segment_cost[segment]):
                    segment_cost[segment] = min(spliced_cost(trellis, none, first, last, none, never), 1e3)
                cost += (MIN_IMPROVEMENT if rivals else -MIN_IMPROVEMENT) - stub_cost[stub] - segment_cost[segment]
                limit = margin if rivals or margin == 0 else INFEASIBLE
                if cost - model.swap_cost * stub_swaps[stub] < limit:
                    swaps = order_swaps(nodes, seen, head, first, last, tail) - stub_swaps[stub]
                    if cost + model.swap_cost * swaps < limit:
                        candidates.append((stub, segment, cost + model.swap_cost * swaps, swaps))
    return stubs, segments, _columns(candidates)


@compiled
def apply_assignment(trellis: Trellis, stubs: Indices, segments: Indices, assigned: Indices, prune: bool) -> int:
    """Give each stub its `assigned` segment, or none for -1. Returns the number of stubs that changed."""
    nodes, changed, detached = trellis[0], [0][:0], [0][:0]
    for stub in range(len(stubs)):
        head, tail = stubs[stub, 0], stubs[stub, 1]
        present = nodes[head].next if head >= 0 else nodes[tail].track
        if present != (segments[assigned[stub], 0] if assigned[stub] >= 0 else tail):
            changed.append(stub)
            if present != tail:
                detached.append(present)
                nodes[present].previous = -1
                if tail >= 0:
                    nodes[nodes[tail].previous].next = -1
    for stub in changed:
        head, tail = stubs[stub, 0], stubs[stub, 1]
        if assigned[stub] >= 0:
            link(nodes, head, segments[assigned[stub], 0])
            link(nodes, segments[assigned[stub], 1], tail)
        else:
            link(nodes, head, tail)
    for first in detached:
        if nodes[first].previous < 0:
            refilter(trellis, first, prune)
    for stub in changed:
        refilter(trellis, stubs[stub, 0] if stubs[stub, 0] >= 0 else stubs[stub, 1], prune)
    return len(changed)


@compiled
def greedy_assignment(stub: Indices, segment: Indices, cost: Array, stubs: int, segments: int) -> tuple[Indices, Mask]:
    """Each stub's cheapest segment, and the candidates in clusters (by union-find) where two want the same."""
    assigned, best, cluster = np.full(stubs, -1), np.zeros(stubs), np.arange(segments)
    for candidate in range(len(cost)):
        one = stub[candidate]
        if assigned[one] >= 0:
            cluster[_find_root(cluster, segment[candidate])] = _find_root(cluster, assigned[one])
        if cost[candidate] < best[one]:
            assigned[one], best[one] = segment[candidate], cost[candidate]
    wanted, disputed = np.zeros(segments, np.bool_), np.zeros(segments, np.bool_)
    for one in assigned:
        if one >= 0:
            disputed[_find_root(cluster, one)] |= wanted[one]
            wanted[one] = True
    return assigned, np.array([disputed[_find_root(cluster, one)] for one in segment])


@kernel
def _is_confident(states: Records, node: int) -> bool:
    return states[node].step_cost < _CONFIDENT_COST


@kernel
def _slowest_pace(nodes: Records, states: Records, node: int) -> float:
    """The most s/m of a link that replaces the one to this node: a vehicle on a confident link has not stopped."""
    if node < 0 or nodes[node].previous < 0 or states[node].step_cost >= _CONFIDENT_COST:
        return np.inf
    start, end = states[nodes[node].previous], states[node]
    speed = min(start.speed, end.speed, (end.position - start.position) / (end.t - start.t))
    return _MAX_SLOWDOWN / speed if speed > MIN_SPEED else np.inf


@kernel
def _find_root(group: Indices, member: int) -> int:
    while group[member] != member:
        group[member] = group[group[member]]
        member = group[member]
    return member


@kernel
def link(nodes: Records, node: int, following: int) -> None:
    if node >= 0:
        nodes[node].next = following
    if following >= 0:
        nodes[following].previous = node


@compiled
def _unassigned(nodes: Records, starts: Indices, stage: int) -> Indices:
    segments, count = np.empty((starts[stage + 1] - starts[stage], 2), np.int64), 0
    for node in range(starts[stage], starts[stage + 1]):
        if nodes[node].previous < 0 and nodes[node].next < 0 and not nodes[node].fixed:
            segments[count, 0] = segments[count, 1] = node
            count += 1
    return segments[:count]


@compiled
def _cut(trellis: Trellis, starts: Indices, low: int, high: int) -> tuple[Indices, Indices]:
    """The stubs, and the segments in order of time. A track whose segment has a fixed node gives neither."""
    nodes, states, _, model = trellis
    lowest, highest = starts[max(low - model.max_skip, 0)], starts[min(high, low + model.max_skip)]
    stubs, segments = np.empty((highest - lowest, 2), np.int64), np.empty((highest - lowest, 2), np.int64)
    times, stub, segment, tails = np.empty(highest - lowest), 0, 0, high == len(starts) - 1
    for node in range(lowest, highest):
        before, after = nodes[node].previous, nodes[node].next
        if nodes[node].frozen:
            continue
        if node < starts[low]:
            if 0 <= after < starts[low] or (before < 0 and after < 0 and (not tails or node < starts[low - 1])):
                continue
            head, first = node, after
        elif before < 0 and (after >= 0 or not tails or node < starts[low + 1]):
            head, first = -1, node
        else:
            continue
        last, tail, fixed = -1, first, False
        if tails and first >= 0 and not states[nodes[nodes[first].track].last].fixed:
            last, tail = nodes[nodes[first].track].last, -1
        while 0 <= tail < starts[high] and not fixed:
            last, tail, fixed = tail, nodes[tail].next, nodes[tail].fixed
        if fixed:
            continue
        if head >= 0 or tail >= 0:
            stubs[stub, 0], stubs[stub, 1] = head, tail
            stub += 1
        if last >= 0:
            segments[segment, 0], segments[segment, 1], times[segment] = first, last, nodes[first].t
            segment += 1
    return stubs[:stub], segments[np.argsort(times[:segment])]


@compiled
def _columns(candidates: list[tuple[int, int, float, int]]) -> Candidates:
    (stub, segment, swaps), cost = np.empty((3, len(candidates)), np.int64), np.empty(len(candidates))
    for index in range(len(candidates)):
        stub[index], segment[index], cost[index], swaps[index] = candidates[index]
    return stub, segment, cost, swaps

"""The moves of the search. Each cuts tracks into hosts and pieces, and prices the ways of joining them again.

A host is a row pair (head, tail): a track without its rows at some sensors. A piece is a row pair (first, last).
`starts[k]` is the first row of stage k.
"""

import numpy as np

from estimation.roadside.stages.search.motion_filter import CRAWL
from estimation.roadside.stages.search.splicing import order_swaps, refilter, spliced_cost
from estimation.roadside.stages.search.state import NEVER, Beliefs, Model, Rows, compiled, kernel
from estimation.roadside.stages.search.track_score import advance, gap_cost, is_jammed
from factors.core.geometry import Array, Indices, Mask

_LOYALTY = 0.01  # what a change must gain
_SOUND = -2.0  # a row that costs less than this is in no doubt, unless another track wants it
_STILL_THERE = 0.7  # share of a gap's cost that a track would pay anyway
_NEW_TRACK_REACH = 10  # sensors over which a single row looks for a second
_SLOWING, _HESITATION = 4.0, 2.0  # between two sound links, a new one takes at most so many times as long, and s more


# Hosts, pieces, and the candidates: a host, a piece, what joining them costs, and the swaps of order in that cost.
Candidates = tuple[Indices, Indices, Array, Indices]
Move = tuple[Indices, Indices, Candidates]


@compiled
def extensions(
    rows: Rows, beliefs: Beliefs, missed: Array, m: Model, starts: Indices, stage: int, doubt: float
) -> Move:
    """Hosts are the tracks and single rows that end before a stage; pieces are its rows that are in no track.

    `doubt` is the most that a young track's unproven existence counts against it.
    """
    hosts, pieces = np.full((starts[stage] - starts[max(stage - m.reach, 0)], 2), -1), _free(rows, starts, stage)
    times = np.array([rows[first].t for first in pieces[:, 0]])
    found, count, spare = [(0, 0, 0.0, 0)][:0], 0, len(rows)
    for head in range(starts[max(stage - m.reach, 0)], starts[stage] if len(pieces) else 0):
        end = rows[head]
        if end.after >= 0 or (end.before < 0 and stage - end.stage > _NEW_TRACK_REACH):
            continue
        skipped = gap_cost(missed[end.lane, stage + 1] - missed[end.lane, end.stage + 1], 0.0, beliefs[head], m)
        bias = min(max(beliefs[head].cost + doubt, 0.0), doubt) - _STILL_THERE * skipped * (end.before >= 0)
        for piece in range(np.searchsorted(times, end.t - m.slack), np.searchsorted(times, end.t + m.longest_stop)):
            if is_jammed(end, rows[pieces[piece, 0]]):
                continue
            advance(beliefs[head], beliefs[spare], rows, rows[pieces[piece, 0]], missed, m)
            cost = beliefs[spare].paid + bias
            if cost < 0:
                found.append((count, piece, cost, 0))
        hosts[count, 0] = head
        count += 1
    return hosts[:count], pieces, _columns(found)


@compiled
def exchanges(
    rows: Rows, beliefs: Beliefs, missed: Array, m: Model, starts: Indices, low: int, high: int, margin: float
) -> Move:
    """Pieces are each track's rows from stage `low` up to `high`, and single rows; hosts are what is left.

    The candidates are those that gain. With a `margin`, they may lose that much, and every present one is priced.
    """
    hosts, pieces = _cut(rows, beliefs, m, starts, low, high)
    times, slack = np.array([rows[first].t for first in pieces[:, 0]]), max(m.slack, 0.0)
    bare, alone, own = np.full(len(hosts), np.nan), np.full(len(pieces), np.nan), np.full(len(hosts), -1)
    found, seen, none = [(0, 0, 0.0, 0)][:0], np.empty((48, 4), np.int64), np.int64(-1)
    bare_swaps, no_trial = np.zeros(len(hosts), np.int64), np.bool_(False)
    places = np.array([rows[first].place for first in pieces[:, 0]])
    paces, grace = np.array([_slowest_pace(rows, beliefs, first) for first in pieces[:, 0]]), _HESITATION + 2 * slack
    for rivals in (True, False):
        for host in range(len(hosts) if len(pieces) else 0):
            head, tail = hosts[host, 0], hosts[host, 1]
            present = rows[head].after if head >= 0 else rows[tail].owner
            earliest = rows[head if head >= 0 else present].t
            latest = earliest if head < 0 else rows[tail].t if tail >= 0 else earliest + m.longest_stop
            since, until = own[host], own[host] + (own[host] >= 0)
            if rivals:
                since, until = np.searchsorted(times, earliest - slack), np.searchsorted(times, latest + slack + 1e-6)
            place, pace = rows[head].place, _slowest_pace(rows, beliefs, present)
            for piece in range(since, until):
                if head >= 0 and times[piece] - earliest > grace + max(pace, paces[piece]) * (places[piece] - place):
                    continue
                first, last = pieces[piece, 0], pieces[piece, 1]
                if rivals and (first == present or head < 0):
                    own[host] = piece if first == present else own[host]
                    continue
                if rivals and is_jammed(rows[head], rows[first]):
                    continue
                unwanted = not rivals and margin == 0 and np.isnan(bare[host]) and np.isnan(alone[piece])
                if unwanted and beliefs[first].paid < _SOUND and (tail < 0 or beliefs[tail].paid < _SOUND):
                    found.append((host, piece, -1.0, 0))
                    continue
                cost = spliced_cost(rows, beliefs, missed, m, head, first, last, tail, rivals)
                if cost >= NEVER:
                    continue
                if np.isnan(bare[host]):
                    bare[host] = min(spliced_cost(rows, beliefs, missed, m, head, none, none, tail, no_trial), 1e3)
                    bare_swaps[host] = order_swaps(rows, seen, head, none, none, tail)
                if np.isnan(alone[piece]):
                    alone[piece] = min(spliced_cost(rows, beliefs, missed, m, none, first, last, none, no_trial), 1e3)
                cost += (_LOYALTY if rivals else -_LOYALTY) - bare[host] - alone[piece]
                limit = margin if rivals or margin == 0 else NEVER
                if cost - m.swap_cost * bare_swaps[host] < limit:
                    swaps = order_swaps(rows, seen, head, first, last, tail) - bare_swaps[host]
                    if cost + m.swap_cost * swaps < limit:
                        found.append((host, piece, cost + m.swap_cost * swaps, swaps))
    return hosts, pieces, _columns(found)


@compiled
def rejoin(
    rows: Rows, beliefs: Beliefs, missed: Array, m: Model, hosts: Indices, pieces: Indices, taken: Indices, prune: bool
) -> int:
    """Give each host the piece that it has `taken`, or none for -1. Returns the number of hosts that changed."""
    changed, loose = [0][:0], [0][:0]
    for host in range(len(hosts)):
        head, tail = hosts[host, 0], hosts[host, 1]
        own = rows[head].after if head >= 0 else rows[tail].owner
        if own != (pieces[taken[host], 0] if taken[host] >= 0 else tail):
            changed.append(host)
            if own != tail:
                loose.append(own)
                rows[own].before = -1
                if tail >= 0:
                    rows[rows[tail].before].after = -1
    for host in changed:
        head, tail = hosts[host, 0], hosts[host, 1]
        if taken[host] >= 0:
            _link(rows, head, pieces[taken[host], 0])
            _link(rows, pieces[taken[host], 1], tail)
        else:
            _link(rows, head, tail)
    for first in loose:
        if rows[first].before < 0:
            refilter(rows, beliefs, missed, m, first, prune)
    for host in changed:
        refilter(rows, beliefs, missed, m, hosts[host, 0] if hosts[host, 0] >= 0 else hosts[host, 1], prune)
    return len(changed)


@compiled
def favourites(host: Indices, piece: Indices, cost: Array, hosts: int, pieces: int) -> tuple[Indices, Mask]:
    """Each host's cheapest piece, and the candidates that are linked to a piece that two hosts want."""
    taken, best, group = np.full(hosts, -1), np.zeros(hosts), np.arange(pieces)
    for candidate in range(len(cost)):
        one = host[candidate]
        if taken[one] >= 0:
            group[_root(group, piece[candidate])] = _root(group, taken[one])
        if cost[candidate] < best[one]:
            taken[one], best[one] = piece[candidate], cost[candidate]
    wanted, disputed = np.zeros(pieces, np.bool_), np.zeros(pieces, np.bool_)
    for one in taken:
        if one >= 0:
            disputed[_root(group, one)] |= wanted[one]
            wanted[one] = True
    return taken, np.array([disputed[_root(group, one)] for one in piece])


@kernel
def _slowest_pace(rows: Rows, beliefs: Beliefs, row: int) -> float:
    """The most s/m of a link that replaces the one to this row: a vehicle that drives on soundly has not waited."""
    if row < 0 or rows[row].before < 0 or beliefs[row].paid >= _SOUND:
        return np.inf
    start, end = beliefs[rows[row].before], beliefs[row]
    speed = min(start.v, end.v, (end.place - start.place) / (end.t - start.t))
    return _SLOWING / speed if speed > CRAWL else np.inf


@kernel
def _root(group: Indices, member: int) -> int:
    while group[member] != member:
        group[member] = group[group[member]]
        member = group[member]
    return member


@kernel
def _link(rows: Rows, row: int, following: int) -> None:
    if row >= 0:
        rows[row].after = following
    if following >= 0:
        rows[following].before = row


@compiled
def _free(rows: Rows, starts: Indices, stage: int) -> Indices:
    pieces, count = np.empty((starts[stage + 1] - starts[stage], 2), np.int64), 0
    for row in range(starts[stage], starts[stage + 1]):
        if rows[row].before < 0 and rows[row].after < 0 and not rows[row].fixed:
            pieces[count, 0] = pieces[count, 1] = row
            count += 1
    return pieces[:count]


@compiled
def _cut(rows: Rows, beliefs: Beliefs, m: Model, starts: Indices, low: int, high: int) -> tuple[Indices, Indices]:
    """The hosts, and the pieces in order of time. A track whose piece has a fixed row gives neither."""
    lowest, highest = starts[max(low - m.reach, 0)], starts[min(high, low + m.reach)]
    hosts, pieces = np.empty((highest - lowest, 2), np.int64), np.empty((highest - lowest, 2), np.int64)
    times, host, piece, tails = np.empty(highest - lowest), 0, 0, high == len(starts) - 1
    for row in range(lowest, highest):
        before, after = rows[row].before, rows[row].after
        if rows[row].resting:
            continue
        if row < starts[low]:
            if 0 <= after < starts[low] or (before < 0 and after < 0 and (not tails or row < starts[low - 1])):
                continue
            head, first = row, after
        elif before < 0 and (after >= 0 or not tails or row < starts[low + 1]):
            head, first = -1, row
        else:
            continue
        last, tail, fixed = -1, first, False
        if tails and first >= 0 and not beliefs[rows[rows[first].owner].final].fixed:
            last, tail = rows[rows[first].owner].final, -1
        while 0 <= tail < starts[high] and not fixed:
            last, tail, fixed = tail, rows[tail].after, rows[tail].fixed
        if fixed:
            continue
        if head >= 0 or tail >= 0:
            hosts[host, 0], hosts[host, 1] = head, tail
            host += 1
        if last >= 0:
            pieces[piece, 0], pieces[piece, 1], times[piece] = first, last, rows[first].t
            piece += 1
    return hosts[:host], pieces[np.argsort(times[:piece])]


@compiled
def _columns(found: list[tuple[int, int, float, int]]) -> Candidates:
    (host, piece, swaps), cost = np.empty((3, len(found)), np.int64), np.empty(len(found))
    for index in range(len(found)):
        host[index], piece[index], cost[index], swaps[index] = found[index]
    return host, piece, cost, swaps

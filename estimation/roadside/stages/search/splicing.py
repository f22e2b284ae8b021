"""Tracks as linked rows, and the cost of one that is put together from parts of others.

Rows are sorted by stage and time. `beliefs` has one record per row, and two spare ones at the end to work in.
"""

import numpy as np

from estimation.roadside.stages.search.state import NEVER, SHORTEST_LINK, Belief, Beliefs, Model, Rows, compiled, kernel
from estimation.roadside.stages.search.track_score import advance, begin, ends_cost, overtakers, strength_correction
from factors.core.geometry import Array, Indices

_SETTLED = 5  # rows after a joint from which only the strength remembers it
_HOPELESS = 16.0  # give up on a track once its rows cost this much more than they do now
_ORDER_REACH = 6  # sensors on either side of a joint at which the order is compared
_ORDER_DEPTH = 2  # vehicles ahead and behind
_ALL = 1e9  # overtakers


@kernel
def refilter(rows: Rows, beliefs: Beliefs, missed: Array, m: Model, since: int, prune: bool) -> None:
    """Bring a track's beliefs up to date after a row. With `prune`, dissolve it if its rows are likelier strays."""
    if rows[since].before < 0:
        begin(beliefs[since], rows[since], m)
        rows[since].owner = since
    first, last = int(rows[since].owner), since
    while rows[last].after >= 0:
        row = int(rows[last].after)
        advance(beliefs[last], beliefs[row], rows, rows[row], missed, m)
        if beliefs[row].paid >= NEVER:  # a new calibration can put two rows out of order
            rows[last].after = rows[row].before = -1
            begin(beliefs[row], rows[row], m)
            rows[first].final, first = last, row
        rows[row].owner, last = first, row
    rows[first].final = last
    if prune and not beliefs[last].fixed and track_cost(rows, beliefs, m, first) >= 0:
        while last >= 0:
            row, last = last, rows[last].before
            rows[row].before, rows[row].after, rows[row].owner, rows[row].final = -1, -1, row, row
            begin(beliefs[row], rows[row], m)


@kernel
def refilter_all(rows: Rows, beliefs: Beliefs, missed: Array, m: Model, prune: bool) -> None:
    for row in range(len(rows)):
        if rows[row].before < 0:
            refilter(rows, beliefs, missed, m, row, prune)


@kernel
def track_cost(rows: Rows, beliefs: Beliefs, m: Model, first: int) -> float:
    """Of the track that starts at this row."""
    last = beliefs[rows[first].final]
    return last.cost + _ends(rows, first, np.int64(rows[first].after), last, m)


@kernel
def _ends(rows: Rows, first: int, second: int, last: Belief, m: Model) -> float:
    start, speed = rows[first], rows[first].speed
    if second >= 0:
        speed = (rows[second].place - start.place) / max(rows[second].t - start.t, SHORTEST_LINK)
    return ends_cost(start, speed, rows[last.row], last, m)


@kernel
def spliced_cost(
    rows: Rows, beliefs: Beliefs, missed: Array, m: Model, head: int, first: int, last: int, tail: int, trial: bool
) -> float:
    """The cost of the track up to `head`, then the rows `first` to `last`, then those from `tail`; -1 for none.

    It is at most zero, since the rows may be strays, unless one is fixed. A hopeless `trial` costs `NEVER`.
    """
    row, start, second, at = first if first >= 0 else tail, -1, -1, head
    if head >= 0:
        start = rows[head].owner
        second = -1 if start == head else rows[start].after
    # From this row on, the new track runs as an old one does, to its end.
    joint = tail if tail >= 0 or first < 0 or rows[last].after >= 0 else first
    excess, settled = 0.0, 0
    while row >= 0 and settled < _SETTLED:
        to = len(rows) + (at == len(rows))
        if start < 0:
            begin(beliefs[to], rows[row], m)
            start = row
        else:
            advance(beliefs[at], beliefs[to], rows, rows[row], missed, m)
            second = row if second < 0 else second
        excess += beliefs[to].paid - max(beliefs[row].paid, -5.0)
        if beliefs[to].paid >= NEVER or (trial and excess > _HOPELESS):
            return NEVER
        settled += settled > 0 or row == joint
        row, at = tail if row == last else rows[row].after, to
    end, cost, fixed = beliefs[at], beliefs[at].cost, beliefs[at].fixed
    if row >= 0:
        old, end = beliefs[end.row], beliefs[rows[rows[row].owner].final]
        cost += end.cost - old.cost + (strength_correction(beliefs[at], old, end) if m.uses_peaks else 0.0)
        fixed = fixed or (tail >= 0 and end.fixed)
    cost += _ends(rows, start, second, end, m)
    return cost if fixed else min(cost, 0.0)


@compiled
def worth(rows: Rows, beliefs: Beliefs, missed: Array, m: Model, chosen: Indices) -> Array:
    """What each of these rows' tracks would lose without it."""
    losses, none, trial = np.empty(len(chosen)), np.int64(-1), np.bool_(False)
    for index, row in enumerate(chosen):
        head, tail = np.int64(rows[row].before), np.int64(rows[row].after)
        without = min(spliced_cost(rows, beliefs, missed, m, head, none, none, tail, trial), 0.0)
        losses[index] = without - track_cost(rows, beliefs, m, np.int64(rows[row].owner))
    return losses


@compiled
def spelled_out(rows: Rows, splices: Indices) -> tuple[Indices, Indices]:
    """The rows of the tracks (head, first, last, tail), one track after another, and how many each has."""
    found, counts = [0][:0], np.zeros(len(splices), np.int64)
    for index in range(len(splices)):
        head, first, last, tail = splices[index]
        rest = first if first >= 0 else tail
        row = np.int64(rows[head].owner) if head >= 0 else rest
        while row >= 0:
            found.append(int(row))
            counts[index] += 1
            row = rest if row == head else tail if row == last else np.int64(rows[row].after)
    return np.array(found), counts


@kernel
def filter_along(rows: Rows, missed: Array, m: Model, path: Indices, track: Indices, beliefs: Beliefs) -> None:
    """Fill `beliefs` along tracks that are not linked. From a link that cannot be, the rows cost `NEVER`."""
    for point in range(len(path)):
        if point == 0 or track[point] != track[point - 1]:
            begin(beliefs[point], rows[path[point]], m)
        elif beliefs[point - 1].paid >= NEVER:
            beliefs[point].paid = NEVER
        else:
            advance(beliefs[point - 1], beliefs[point], rows, rows[path[point]], missed, m)


@compiled
def count_overtakers(rows: Rows, start: Indices, end: Indices) -> Indices:
    counts = np.empty(len(start), np.int64)
    for link in range(len(start)):
        counts[link] = overtakers(rows, rows[start[link]], rows[end[link]], _ALL)
    return counts


@kernel
def order_swaps(rows: Rows, seen: Indices, head: int, first: int, last: int, tail: int) -> int:
    """How often such a track changes places with a neighbour in its lane, from one of its parts to another.

    The rest of the two tracks that give the parts counts as one neighbour, which it is if they exchange parts.
    `seen` is room for each neighbour's track, lane, side and part.
    """
    if head < 0:
        return 0
    own, giver = rows[head].owner, rows[first].owner if first >= 0 else -1
    row, count, swaps, part, limit = head, 0, 0, 0, 1 << 30
    while rows[row].before >= 0 and rows[rows[row].before].stage >= rows[head].stage - _ORDER_REACH:
        row = rows[row].before
    while row >= 0 and rows[row].stage <= limit:
        for side in range(2):
            other = row
            for _ in range(_ORDER_DEPTH):
                other = rows[other].later if side else rows[other].earlier
                if other < 0:
                    break
                if rows[other].before < 0 and rows[other].after < 0:
                    continue
                track, slot = own if rows[other].owner == giver else rows[other].owner, 0
                while slot < count and (seen[slot, 0] != track or seen[slot, 1] != rows[row].lane):
                    slot += 1
                if slot < count:
                    swaps += seen[slot, 2] != side and seen[slot, 3] != part
                if slot < len(seen):
                    seen[slot, 0], seen[slot, 1], seen[slot, 2], seen[slot, 3] = track, rows[row].lane, side, part
                    count = max(count, slot + 1)
        if row in (head, last):
            row, part = first if row == head and first >= 0 else tail, part + 1
            if row >= 0 and (row == tail or tail < 0):
                limit = rows[row].stage + _ORDER_REACH
        else:
            row = rows[row].after
    return swaps

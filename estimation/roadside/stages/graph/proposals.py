"""Changes to the tracks that the search puts to the declared families: its runners-up, and cuts where they object."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from estimation.numerics.columns import Columns
from estimation.roadside.stages.graph.declared_cost import has_losses
from estimation.roadside.stages.search import moves
from estimation.roadside.stages.search.local_search import Search
from estimation.roadside.stages.search.model import lenient
from factors.core.geometry import Array, Indices

_STRAINED = 2.0  # nats that a point may cost beyond the search's price, before it is proposed to cut it out
_NEARBY = 2  # points on either side of a cut whose strain it may relieve
_LENIENT_MARGIN = 2.0  # nats
_NO_PAIR = np.full((1, 2), -1)


@dataclass(frozen=True)
class Proposals(Columns):
    """Each replaces up to two `old` tracks by up to three `new` ones.

    A track is a splice (head, first, last, tail), as in `chains.spliced_cost`; all four are -1 for none. `swaps` counts
    the changes of place that it adds, `change` is what the search thinks it costs, and `cuts` has rows at its joints.
    """

    old: Indices
    new: Indices
    swaps: Indices
    change: Array
    cuts: Indices

    @classmethod
    def none(cls) -> "Proposals":
        old, new, cuts = (np.empty((0, count, 4), np.intp) for count in (2, 3, 1))
        return cls(old, new, np.empty(0, np.intp), np.empty(0), cuts[:, 0])


def propose(search: Search, strain: Array, margin: float) -> Proposals:
    """The likeliest first. `strain` is what each row costs beyond the search's price.

    A change is proposed if the search finds it worse by less than the `margin` and the strain of its tracks.
    """
    parts = _for_outliers(search) if has_losses(search) else []
    strain, points = np.maximum(strain, 0), search.along_tracks()
    found = Proposals.joined([*parts, *_runners_up(search, margin), *_excisions(search, points, strain)])
    owner, near = search.rows["owner"], np.zeros(len(strain) + 1)
    of_track = np.append(np.bincount(owner, strain, len(owner))[owner], 0)
    near[points] = np.convolve(np.pad(strain[points], _NEARBY), np.ones(2 * _NEARBY + 1), "same")[_NEARBY:-_NEARBY]
    found = found[found.change < margin + of_track[found.old[:, :, 0]].sum(axis=1)]
    return found[np.argsort(found.change - near[found.cuts].max(axis=1, initial=0), kind="stable")]


def _runners_up(search: Search, margin: float) -> Iterator[Proposals]:
    for length in (None, 1):
        for low, high in search.cuts(length):
            yield from _exchanges(search, moves.exchanges(*search.state, search.starts, low, high, margin))


def _for_outliers(search: Search) -> list[Proposals]:
    """The changes that the search would make if the families that have a loss were far wider."""
    strict, search.model = search.model, lenient(search.model, search.studs.terms)
    search.refilter()
    found = [one[one.change < _LENIENT_MARGIN] for one in _runners_up(search, _LENIENT_MARGIN)]
    search.model = strict
    search.refilter()
    return found


def _exchanges(search: Search, move: moves.Move) -> Iterator[Proposals]:
    """A host lets its piece go; or takes another for it; and the host that had that one may take the first in turn."""
    hosts, pieces, (host, piece, cost, swaps) = move
    rows, free = search.rows, ~search.taken[pieces[:, 0]]
    present = np.where(hosts[:, 0] >= 0, rows["after"][hosts[:, 0]], rows["owner"][hosts[:, 1]])
    joined = present[host] == pieces[piece, 0]
    # Index -1 stands for no host, no piece and no candidate.
    own, holder = np.full(len(hosts) + 1, -1), np.full(len(pieces) + 1, -1)
    own[host[joined]], holder[piece[joined]] = np.flatnonzero(joined), host[joined]
    priced = np.append((present == hosts[:, 1]) | (own[:-1] >= 0), True)
    loose = np.append((rows["before"][pieces[:, 0]] < 0) & (rows["after"][pieces[:, 1]] < 0) & free, False)
    rival = np.flatnonzero(~joined & priced[host] & (loose[piece] | (holder[piece] >= 0)))
    hosts, pieces = np.vstack([hosts, _NO_PAIR]), np.vstack([pieces, _NO_PAIR])
    piece_of, cost, swaps = np.append(piece, -1), np.append(cost, 0), np.append(swaps, 0)

    def spliced(host: Indices, piece: Indices) -> Indices:
        return np.column_stack([hosts[host, 0], pieces[piece], hosts[host, 1]])

    def proposals(taker: Indices, taken: Indices, returned: Indices) -> Proposals:
        """`taken` and `returned` are the candidates that come true."""
        giver, freed, none = holder[piece_of[taken]], piece_of[own[taker]], np.full(len(taker), -1)
        new = [spliced(taker, piece_of[taken]), spliced(giver, piece_of[returned])]
        new.append(spliced(none, np.where(returned < 0, freed, -1)))
        old = [_whole(search, hosts[taker].max(axis=1)), _whole(search, pieces[piece_of[taken], 0])]
        more_swaps, change = (x[taken] + x[returned] - x[own[taker]] - x[own[giver]] for x in (swaps, cost))
        cuts = np.column_stack([hosts[taker], pieces[freed, 0], pieces[piece_of[taken], 0]])
        return Proposals(np.stack(old, axis=1), np.stack(new, axis=1), more_swaps, change, cuts)

    yield proposals(host[joined], *np.full((2, joined.sum()), -1))
    yield proposals(host[rival], rival, np.full(len(rival), -1))
    candidates = dict(zip(zip(host.tolist(), piece.tolist(), strict=True), range(len(host)), strict=True))
    mirrored = zip(holder[piece[rival]].tolist(), piece_of[own[host[rival]]].tolist(), strict=True)
    returned = np.array([candidates.get(pair, -1) for pair in mirrored], dtype=np.intp)
    yield proposals(host[rival[returned > rival]], rival[returned > rival], returned[returned > rival])


def _excisions(search: Search, points: Indices, strain: Array) -> Iterator[Proposals]:
    """Each run of strained points is cut out, and its track is bridged or left in two. Or the whole track goes."""
    rows, strained = search.rows, np.append(strain > _STRAINED, False) & np.append(~search.rows["fixed"], False)
    first, last = (points[strained[points] & ~strained[rows[side][points]]] for side in ("before", "after"))
    head, tail, none = rows["before"][first], rows["after"][last], np.full(len(first), -1)
    old = np.stack([_whole(search, first), _whole(search, none)], axis=1)
    run, nothing = [none, first, last, none], [none] * 4
    cuts, swaps = np.column_stack([head, first, last, tail]), np.zeros(len(first), np.intp)
    bridged, split = [[head, none, none, tail], run, nothing], [[head, none, none, none], run, [none, none, none, tail]]
    for new in (bridged, split):
        yield Proposals(old, np.array(new, dtype=np.intp).transpose(2, 0, 1), swaps, np.zeros(len(first)), cuts)
    worst = points[rows["before"][points] < 0]
    worst = worst[np.bincount(rows["owner"], strain, len(rows))[worst] > _STRAINED]
    old = np.stack([_whole(search, worst), _whole(search, 0 * worst - 1)], axis=1)
    cuts, swaps = np.repeat(worst[:, None], 4, axis=1), np.zeros(len(worst), np.intp)
    yield Proposals(old, np.full((len(worst), 3, 4), -1), swaps, np.full(len(worst), -np.inf), cuts)


def _whole(search: Search, rows: Indices) -> Indices:
    """The splice of each row's present track."""
    final = search.rows["final"][search.rows["owner"][rows]]
    return np.column_stack([np.where(rows < 0, -1, final), np.full((len(rows), 3), -1)])

"""Alternative hypotheses for rescoring: the search's runners-up, and tracks with their outliers cut out."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from estimation.numerics.columns import Columns
from estimation.roadside.stages.graph.declared_cost import has_losses
from estimation.roadside.stages.search import moves
from estimation.roadside.stages.search.local_search import TrackSearch
from estimation.roadside.stages.search.model import widened_model
from factors.core.geometry import Array, Indices

_MAX_EXCESS_COST = 2.0  # nats that a point may cost beyond the search's cost, before it is proposed to cut it out
_NEARBY = 2  # points on either side of a cut whose excess it may relieve
_WIDENED_MARGIN = 2.0  # nats
_NO_PAIR = np.full((1, 2), -1)


@dataclass(frozen=True)
class TrackProposals(Columns):
    """Each replaces up to two `old` tracks by up to three `new` ones.

    A track is a splice (head, first, last, tail), as in `splicing`; all four are -1 for none. `swaps` counts
    the changes of place that it adds, `change` is what the search thinks it costs, and `cuts` has nodes at its joints.
    """

    old: Indices  # (proposals, 2, 4)
    new: Indices  # (proposals, 3, 4)
    swaps: Indices
    change: Array
    cuts: Indices


def propose(search: TrackSearch, excess: Array, margin: float) -> TrackProposals:
    """The likeliest first. `excess` is what each node costs beyond the search's cost.

    A change is proposed if the search finds it worse by less than the `margin` and the excess of its tracks.
    """
    parts = _for_outliers(search) if has_losses(search) else []
    excess, points = np.maximum(excess, 0), search.along_tracks()
    found = TrackProposals.joined([*parts, *_runners_up(search, margin), *_excisions(search, points, excess)])
    track, near_cut = search.nodes["track"], np.zeros(len(excess) + 1)
    of_track = np.append(np.bincount(track, excess, len(track))[track], 0)
    moving_sum = np.convolve(np.pad(excess[points], _NEARBY), np.ones(2 * _NEARBY + 1), "same")
    near_cut[points] = moving_sum[_NEARBY:-_NEARBY]
    found = found[found.change < margin + of_track[found.old[:, :, 0]].sum(axis=1)]
    return found[np.argsort(found.change - near_cut[found.cuts].max(axis=1, initial=0), kind="stable")]


def _runners_up(search: TrackSearch, margin: float) -> Iterator[TrackProposals]:
    for length in (None, 1):
        for low, high in search.cuts(length):
            yield from _exchanges(search, moves.exchanges(search.trellis, search.starts, low, high, margin))


def _for_outliers(search: TrackSearch) -> list[TrackProposals]:
    """The changes that the search would make if the families that have a loss were far wider."""
    strict, search.model = search.model, widened_model(search.model, search.studs.terms)
    search.refilter()
    found = [one[one.change < _WIDENED_MARGIN] for one in _runners_up(search, _WIDENED_MARGIN)]
    search.model = strict
    search.refilter()
    return found


def _exchanges(search: TrackSearch, move: moves.Move) -> Iterator[TrackProposals]:
    """A stub drops its segment; or takes another's instead; or the two stubs swap their segments."""
    stubs, segments, (stub, segment, cost, swaps) = move
    nodes, free = search.nodes, ~search.twin_tracked[segments[:, 0]]
    present = np.where(stubs[:, 0] >= 0, nodes["next"][stubs[:, 0]], nodes["track"][stubs[:, 1]])
    joined = present[stub] == segments[segment, 0]
    # Index -1 stands for no stub, no segment and no candidate.
    own, holder = np.full(len(stubs) + 1, -1), np.full(len(segments) + 1, -1)
    own[stub[joined]], holder[segment[joined]] = np.flatnonzero(joined), stub[joined]
    priced = np.append((present == stubs[:, 1]) | (own[:-1] >= 0), True)
    loose = np.append((nodes["previous"][segments[:, 0]] < 0) & (nodes["next"][segments[:, 1]] < 0) & free, False)
    rival = np.flatnonzero(~joined & priced[stub] & (loose[segment] | (holder[segment] >= 0)))
    stubs, segments = np.vstack([stubs, _NO_PAIR]), np.vstack([segments, _NO_PAIR])
    segment_of, cost, swaps = np.append(segment, -1), np.append(cost, 0), np.append(swaps, 0)

    def spliced(stub: Indices, segment: Indices) -> Indices:
        return np.column_stack([stubs[stub, 0], segments[segment], stubs[stub, 1]])

    def proposals(taker: Indices, taken: Indices, returned: Indices) -> TrackProposals:
        """`taken` and `returned` are the candidates that come true."""
        donor, freed, none = holder[segment_of[taken]], segment_of[own[taker]], np.full(len(taker), -1)
        new = [spliced(taker, segment_of[taken]), spliced(donor, segment_of[returned])]
        new.append(spliced(none, np.where(returned < 0, freed, -1)))
        old = [_whole_track(search, stubs[taker].max(axis=1)), _whole_track(search, segments[segment_of[taken], 0])]
        more_swaps, change = (x[taken] + x[returned] - x[own[taker]] - x[own[donor]] for x in (swaps, cost))
        cuts = np.column_stack([stubs[taker], segments[freed, 0], segments[segment_of[taken], 0]])
        return TrackProposals(np.stack(old, axis=1), np.stack(new, axis=1), more_swaps, change, cuts)

    yield proposals(stub[joined], *np.full((2, joined.sum()), -1))
    yield proposals(stub[rival], rival, np.full(len(rival), -1))
    candidates = dict(zip(zip(stub.tolist(), segment.tolist(), strict=True), range(len(stub)), strict=True))
    mirrored = zip(holder[segment[rival]].tolist(), segment_of[own[stub[rival]]].tolist(), strict=True)
    returned = np.array([candidates.get(pair, -1) for pair in mirrored], dtype=np.intp)
    yield proposals(stub[rival[returned > rival]], rival[returned > rival], returned[returned > rival])


def _excisions(search: TrackSearch, points: Indices, excess: Array) -> Iterator[TrackProposals]:
    """Each run of outlying points is cut out, and its track is bridged or left in two. Or the whole track goes."""
    nodes = search.nodes
    outlying = np.append((excess > _MAX_EXCESS_COST) & ~nodes["fixed"], False)  # the last is for index -1
    first, last = (points[outlying[points] & ~outlying[nodes[side][points]]] for side in ("previous", "next"))
    head, tail, none = nodes["previous"][first], nodes["next"][last], np.full(len(first), -1)
    old = np.stack([_whole_track(search, first), _whole_track(search, none)], axis=1)
    run, nothing = [none, first, last, none], [none] * 4
    cuts, swaps = np.column_stack([head, first, last, tail]), np.zeros(len(first), np.intp)
    bridged, split = [[head, none, none, tail], run, nothing], [[head, none, none, none], run, [none, none, none, tail]]
    for new in (bridged, split):
        yield TrackProposals(old, np.array(new, dtype=np.intp).transpose(2, 0, 1), swaps, np.zeros(len(first)), cuts)
    worst = points[nodes["previous"][points] < 0]
    worst = worst[np.bincount(nodes["track"], excess, len(nodes))[worst] > _MAX_EXCESS_COST]
    old = np.stack([_whole_track(search, worst), _whole_track(search, 0 * worst - 1)], axis=1)
    cuts, swaps = np.repeat(worst[:, None], 4, axis=1), np.zeros(len(worst), np.intp)
    yield TrackProposals(old, np.full((len(worst), 3, 4), -1), swaps, np.full(len(worst), -np.inf), cuts)


def _whole_track(search: TrackSearch, nodes: Indices) -> Indices:
    """The splice of each node's present track."""
    final = search.nodes["last"][search.nodes["track"][nodes]]
    return np.column_stack([np.where(nodes < 0, -1, final), np.full((len(nodes), 3), -1)])

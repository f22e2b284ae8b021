"""Rescores alternative hypotheses by the declared families, and adopts those that lower the cost.

The alternatives are the search's runners-up, and its tracks with their outliers cut out.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from estimation import progress
from estimation.numerics.columns import Columns
from estimation.roadside.stages.graph import track_points
from estimation.roadside.stages.graph.declared_cost import declared_cost, has_losses, swaps_cost
from estimation.roadside.stages.graph.user_families import UserFamilies
from estimation.roadside.stages.search import moves, splicing
from estimation.roadside.stages.search.local_search import TrackSearch
from estimation.roadside.stages.search.model import widened_model
from estimation.roadside.stages.search.moves import MIN_IMPROVEMENT
from estimation.roadside.stages.search.state import INFEASIBLE
from factors.core.geometry import Array, Indices

_MAX_EXCESS_COST = 2.0  # nats that a point may cost beyond the search's cost, before it is proposed to cut it out
_NEARBY = 2  # points on either side of a cut whose excess it may relieve
_WIDENED_MARGIN = 2.0  # nats
_NO_PAIR = np.full((1, 2), -1)
_SHORTCUT_MARGIN = 1.0  # nats: the margin where the search sees all families, and errs only by its shortcuts
_POINTS_PER_NODE, _FEWEST_POINTS = 3, 20_000  # of new tracks that a round may score
_PROPOSALS_AT_ONCE, _POINTS_AT_ONCE = 100, 20_000  # sizes of the batches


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
    is_scored = np.append((present == stubs[:, 1]) | (own[:-1] >= 0), True)
    is_free = np.append((nodes["previous"][segments[:, 0]] < 0) & (nodes["next"][segments[:, 1]] < 0) & free, False)
    rival = np.flatnonzero(~joined & is_scored[stub] & (is_free[segment] | (holder[segment] >= 0)))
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


def has_uncompiled_costs(search: TrackSearch, families: UserFamilies) -> bool:
    """Whether a loss or a user's family adds costs that the compiled search does not know."""
    return has_losses(search) or bool(families.on_tracks or families.on_links)


def rescore(search: TrackSearch, families: UserFamilies, margin: float, rounds: int) -> int:
    """Change the search's tracks, for at most so many rounds. Returns the number of changes."""
    costs, changes = _TrackCosts(search, families), 0
    if not (uncompiled := has_uncompiled_costs(search, families)):
        margin, rounds = min(margin, _SHORTCUT_MARGIN), 1
    budget = max(_POINTS_PER_NODE * len(search.nodes), _FEWEST_POINTS) if uncompiled else len(search.nodes) // 2
    for done in range(rounds):
        progress.note(f"round {done + 1}")
        excess = costs.excess() if uncompiled else np.zeros(len(search.nodes))
        proposals, tracks = _within_budget(search, propose(search, excess, margin), costs, budget)
        if (made := _apply_best(search, proposals, tracks, costs)) == 0:
            break
        changes += made
    return changes


class _TrackCosts:
    """The declared cost of each track that has been scored, and the excess of its points, by its nodes."""

    def __init__(self, search: TrackSearch, families: UserFamilies) -> None:
        self._search, self._user_families = search, families
        self._known: dict[bytes, tuple[float, Array]] = {b"": (0.0, np.empty(0))}

    def __contains__(self, track: Indices) -> bool:
        return track.tobytes() in self._known

    def __getitem__(self, track: Indices) -> float:
        return self._known[track.tobytes()][0]

    def evaluate(self, tracks: Sequence[Indices]) -> None:
        new = list({track.tobytes(): track for track in tracks if track not in self}.values())
        batch = np.cumsum([len(track) for track in new]) // _POINTS_AT_ONCE
        for number in np.unique(batch):
            self._evaluate_batch([new[index] for index in np.flatnonzero(batch == number)])

    def _evaluate_batch(self, tracks: Sequence[Indices]) -> None:
        self._known |= {track.tobytes(): (INFEASIBLE, np.zeros(len(track))) for track in tracks}
        numbers = np.repeat(np.arange(len(tracks)), [len(track) for track in tracks])
        if len(points := track_points.of_proposals(self._search, np.concatenate(tracks), numbers)):
            costs, excess = declared_cost(self._search, points, self._user_families)
            totals, parts = np.bincount(points.track_index, costs), np.split(excess, np.flatnonzero(points.first)[1:])
            for number, total, part in zip(points.track[points.first], totals, parts, strict=True):
                self._known[tracks[number].tobytes()] = total, part

    def excess(self) -> Array:
        """What each node of the present tracks costs beyond the search's cost."""
        nodes, excess = self._search.along_tracks(), np.zeros(len(self._search.nodes))
        self.evaluate(tracks := np.split(nodes, np.flatnonzero(np.diff(self._search.nodes["track"][nodes])) + 1))
        excess[nodes] = np.concatenate([self._known[track.tobytes()][1] for track in tracks])
        return excess


def _within_budget(
    search: TrackSearch, proposals: TrackProposals, costs: _TrackCosts, budget: int
) -> tuple[TrackProposals, list[list[Indices]]]:
    """The first proposals, until their unscored tracks have `budget` points. Each has 2 old tracks, then 3 new."""
    tracks: list[list[Indices]] = []
    while len(tracks) < len(proposals) and budget > 0:
        some = proposals[len(tracks) : len(tracks) + _PROPOSALS_AT_ONCE]
        splices = np.concatenate([some.old, some.new], axis=1)
        nodes, counts = splicing.expand_splices(search.nodes, np.ascontiguousarray(splices.reshape(-1, 4), np.int64))
        flat, each = np.split(nodes, counts.cumsum()[:-1]), splices.shape[1]
        budget -= sum({track.tobytes(): len(track) for track in flat if track not in costs}.values())
        tracks += [flat[start : start + each] for start in range(0, len(flat), each)]
    costs.evaluate([track for involved in tracks for track in involved])
    return proposals[: len(tracks)], tracks


def _apply_best(search: TrackSearch, proposals: TrackProposals, tracks: list[list[Indices]], costs: _TrackCosts) -> int:
    """Make the changes that gain, the greatest first, and one at most to each track."""
    nodes, old_count = search.nodes, proposals.old.shape[1]

    def is_kept(track: Indices) -> bool:
        """Whether it is better than its reports being clutter, or has one that must stay."""
        return costs[track] < 0 or bool(nodes["fixed"][track].any())

    gains = -swaps_cost(search, proposals.swaps)
    for index, involved in enumerate(tracks):
        old, new = involved[:old_count], involved[old_count:]
        if not new[0].size and not new[1].size and nodes["fixed"][old[0]].any():
            gains[index] = -INFEASIBLE
        gains[index] += sum(costs[track] for track in old if len(track) > 1 or is_kept(track))
        gains[index] -= sum(costs[track] for track in new if is_kept(track))
    changed, changes = np.zeros(len(nodes), dtype=bool), 0
    for index in np.argsort(-gains, kind="stable")[: np.count_nonzero(gains > MIN_IMPROVEMENT)]:
        old_nodes = np.concatenate(tracks[index][:old_count])
        reports = np.concatenate([old_nodes, search.twin[old_nodes][search.twin[old_nodes] >= 0]])
        if changed[reports].any():
            continue
        changed[reports], changes = True, changes + 1
        nodes["previous"][old_nodes] = nodes["next"][old_nodes] = -1
        for track in filter(is_kept, tracks[index][old_count:]):
            nodes["next"][track[:-1]], nodes["previous"][track[1:]] = track[1:], track[:-1]
    search.set_costs(search.clutter_cost)
    return changes

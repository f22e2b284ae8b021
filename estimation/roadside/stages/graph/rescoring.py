"""Rescores the search's close alternatives by the declared families, and adopts those that lower the cost."""

from collections.abc import Sequence

import numpy as np

from estimation import progress
from estimation.roadside.stages.graph import track_points
from estimation.roadside.stages.graph.declared_cost import declared_cost, has_losses, swaps_cost
from estimation.roadside.stages.graph.proposals import TrackProposals, propose
from estimation.roadside.stages.graph.user_families import UserFamilies
from estimation.roadside.stages.search import splicing
from estimation.roadside.stages.search.local_search import TrackSearch
from estimation.roadside.stages.search.moves import MIN_IMPROVEMENT
from estimation.roadside.stages.search.state import INFEASIBLE
from factors.core.geometry import Array, Indices

_SHORTCUT_MARGIN = 1.0  # nats: the margin where the search sees all families, and errs only by its shortcuts
_POINTS_PER_NODE, _FEWEST_POINTS = 3, 20_000  # of new tracks that a round may score
_PROPOSALS_AT_ONCE, _POINTS_AT_ONCE = 100, 20_000


def has_uncompiled_costs(search: TrackSearch, families: UserFamilies) -> bool:
    """Whether some family says what the compiled search cannot see."""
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

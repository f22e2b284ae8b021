"""The search proposes, and the declared families decide: a change is made if it lowers their cost."""

from collections.abc import Sequence

import numpy as np

from estimation import progress
from estimation.roadside.stages.graph import track_points
from estimation.roadside.stages.graph.declared_cost import declared_cost, has_losses, swaps_cost
from estimation.roadside.stages.graph.proposals import Proposals, propose
from estimation.roadside.stages.graph.user_families import OwnFamilies
from estimation.roadside.stages.search import splicing
from estimation.roadside.stages.search.local_search import Search
from estimation.roadside.stages.search.state import NEVER
from factors.core.geometry import Array, Indices

_CLOSE_CALL = 1.0  # nats: the margin where the search sees all families, and errs only by its shortcuts
_LOYALTY = 0.01  # what a change must gain
_POINTS_PER_ROW, _FEWEST_POINTS = 3, 20_000  # of new tracks that a round may price
_PROPOSALS_AT_ONCE, _POINTS_AT_ONCE = 100, 20_000


def is_contested(search: Search, own: OwnFamilies) -> bool:
    """Whether some family says what the compiled search cannot see."""
    return has_losses(search) or bool(own.on_tracks or own.on_links)


def decide(search: Search, own: OwnFamilies, margin: float, rounds: int) -> int:
    """Change the search's tracks, for at most so many rounds. Returns the number of changes."""
    costs, changes = _Costs(search, own), 0
    if not (contested := is_contested(search, own)):
        margin, rounds = min(margin, _CLOSE_CALL), 1
    budget = max(_POINTS_PER_ROW * len(search.rows), _FEWEST_POINTS) if contested else len(search.rows) // 2
    for done in range(rounds):
        progress.note(f"round {done + 1}")
        strain = costs.strain() if contested else np.zeros(len(search.rows))
        proposals, tracks = _affordable(search, propose(search, strain, margin), costs, budget)
        if (made := _adopt(search, proposals, tracks, costs)) == 0:
            break
        changes += made
    return changes


class _Costs:
    """The declared cost of each track that has been priced, and the strain of its points, by its rows."""

    def __init__(self, search: Search, own: OwnFamilies) -> None:
        self._search, self._own = search, own
        self._known: dict[bytes, tuple[float, Array]] = {b"": (0.0, np.empty(0))}

    def __contains__(self, track: Indices) -> bool:
        return track.tobytes() in self._known

    def __getitem__(self, track: Indices) -> float:
        return self._known[track.tobytes()][0]

    def price(self, tracks: Sequence[Indices]) -> None:
        new = list({track.tobytes(): track for track in tracks if track not in self}.values())
        batch = np.cumsum([len(track) for track in new]) // _POINTS_AT_ONCE
        for number in np.unique(batch):
            self._price([new[index] for index in np.flatnonzero(batch == number)])

    def _price(self, tracks: Sequence[Indices]) -> None:
        self._known |= {track.tobytes(): (NEVER, np.zeros(len(track))) for track in tracks}
        numbers = np.repeat(np.arange(len(tracks)), [len(track) for track in tracks])
        if len(possible := track_points.proposed(self._search, np.concatenate(tracks), numbers)):
            costs, strains = declared_cost(self._search, possible, self._own)
            totals, parts = np.bincount(possible.chain, costs), np.split(strains, np.flatnonzero(possible.first)[1:])
            for number, total, strain in zip(possible.track[possible.first], totals, parts, strict=True):
                self._known[tracks[number].tobytes()] = total, strain

    def strain(self) -> Array:
        """What each row of the present tracks costs beyond the search's price."""
        rows, strain = self._search.along_tracks(), np.zeros(len(self._search.rows))
        self.price(tracks := np.split(rows, np.flatnonzero(np.diff(self._search.rows["owner"][rows])) + 1))
        strain[rows] = np.concatenate([self._known[track.tobytes()][1] for track in tracks])
        return strain


def _affordable(
    search: Search, proposals: Proposals, costs: _Costs, budget: int
) -> tuple[Proposals, list[list[Indices]]]:
    """The first proposals, until their unpriced tracks have so many points. Each has two old tracks, then three new."""
    tracks: list[list[Indices]] = []
    while len(tracks) < len(proposals) and budget > 0:
        some = proposals[len(tracks) : len(tracks) + _PROPOSALS_AT_ONCE]
        splices = np.concatenate([some.old, some.new], axis=1)
        rows, counts = splicing.spelled_out(search.rows, np.ascontiguousarray(splices.reshape(-1, 4), np.int64))
        flat, each = np.split(rows, counts.cumsum()[:-1]), splices.shape[1]
        budget -= sum({track.tobytes(): len(track) for track in flat if track not in costs}.values())
        tracks += [flat[start : start + each] for start in range(0, len(flat), each)]
    costs.price([track for own in tracks for track in own])
    return proposals[: len(tracks)], tracks


def _adopt(search: Search, proposals: Proposals, tracks: list[list[Indices]], costs: _Costs) -> int:
    """Make the changes that gain, the greatest first, and one at most to each track."""
    rows, old_count = search.rows, proposals.old.shape[1]

    def stands(track: Indices) -> bool:
        """Whether it is better than its reports being strays, or has one that must stay."""
        return costs[track] < 0 or bool(rows["fixed"][track].any())

    gains = -swaps_cost(search, proposals.swaps)
    for index, own in enumerate(tracks):
        old, new = own[:old_count], own[old_count:]
        if not new[0].size and not new[1].size and rows["fixed"][old[0]].any():
            gains[index] = -NEVER
        gains[index] += sum(costs[track] for track in old if len(track) > 1 or stands(track))
        gains[index] -= sum(costs[track] for track in new if stands(track))
    changed, changes = np.zeros(len(rows), dtype=bool), 0
    for index in np.argsort(-gains, kind="stable")[: np.count_nonzero(gains > _LOYALTY)]:
        old_rows = np.concatenate(tracks[index][:old_count])
        reports = np.concatenate([old_rows, search.twin[old_rows][search.twin[old_rows] >= 0]])
        if changed[reports].any():
            continue
        changed[reports], changes = True, changes + 1
        rows["before"][old_rows] = rows["after"][old_rows] = -1
        for track in filter(stands, tracks[index][old_count:]):
            rows["after"][track[:-1]], rows["before"][track[1:]] = track[1:], track[:-1]
    search.price(search.stray_cost)
    return changes

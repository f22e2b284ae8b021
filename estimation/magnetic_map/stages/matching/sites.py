"""Sorts the drives into sites, one per car park, and aligns those of each site rigidly."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass
from functools import partial

import numpy as np
import pymap3d

from estimation import progress
from estimation.magnetic_map.options import MapOptions
from estimation.magnetic_map.records.fleet import Fleet, MatchList
from estimation.magnetic_map.records.sequences import Sequences
from estimation.magnetic_map.records.track import VisitTrack
from estimation.magnetic_map.stages.matching import diagnosis, places, rigid_alignment
from estimation.magnetic_map.stages.matching.place_recognition import DescriptorIndex
from estimation.magnetic_map.stages.matching.windows import FieldWindows, Matches
from estimation.magnetic_map.stages.screening import require_drives
from estimation.method import Recipe
from factors.core.geometry import Array, Indices, Mask

_MAX_GATE_DISTANCE = 1500.0  # m between the gates of one car park


@dataclass(frozen=True)
class AlignedSite:
    """One car park's tracks, by their `numbers` among all, with their placements.

    The seeds are moments that have matches. Their drives count the stored ones, if any, and then these.
    """

    numbers: Indices
    tracks: Sequence[VisitTrack]
    placement: Array
    matches: MatchList
    seed_drive: Indices
    seed_t: Array

    def only(self, kept: Mask, stored: int) -> "AlignedSite":
        every = np.append(np.ones(stored, dtype=bool), kept)
        seeds = every[self.seed_drive]
        tracks = [track for track, keep in zip(self.tracks, kept, strict=True) if keep]
        seed_drive = (np.cumsum(every) - 1)[self.seed_drive[seeds]]
        numbers, placement = self.numbers[kept], self.placement[kept]
        return AlignedSite(numbers, tracks, placement, self.matches, seed_drive, self.seed_t[seeds])


def sequences_of(tracks: Sequence[VisitTrack], fleet: Fleet) -> Sequences:
    """Those of the stored drives, if any, and then of the tracks."""
    return Sequences.joined([*([fleet.site.sequences] if fleet.site else []), Sequences.of(tracks)])


def place_rigidly(
    tracks: Sequence[VisitTrack], fleet: Fleet, recipe: Recipe[MapOptions]
) -> tuple[list[AlignedSite], dict[int, str]]:
    """The car parks, the stored or the largest first; and for each track that is in none, why."""
    with progress.step("association and rigid placement"):
        if fleet.site:
            tracks = [track.turned(-fleet.site.magnetic_north) for track in tracks]
        windows = FieldWindows(sequences_of(tracks, fleet), recipe.options.matching)
        sequences, stored = windows.sequences, len(windows.sequences.names) - len(tracks)
        index = DescriptorIndex(windows)
        possible = partial(_drop_distant, _gates(tracks, stored)[sequences.drive])
        matches, alignment = rigid_alignment.match_and_align(windows, index, stored, recipe, possible)
        node = np.where(alignment.site < 0, -1 - np.arange(len(alignment.site)), alignment.site)
        unmatched = {
            drive - stored: "too little of it matches the other drives: "
            + diagnosis.explain(windows, index, drive, node, alignment.placement)
            for drive in np.flatnonzero(alignment.site < 0).tolist()
        }
    elsewhere = "it is in another car park than the stored map's"
    reasons = {track.name: unmatched.get(number, elsewhere) for number, track in enumerate(tracks)}
    require_drives(np.flatnonzero(alignment.placed[stored:]).tolist(), reasons)
    sites, owner = [], np.maximum(alignment.site, 0)[sequences.drive[matches.first]]
    for number in range(alignment.site.max() + 1):
        member, own = alignment.site == number, owner == number
        seeds, chosen = places.seeds_by_support(matches[own & alignment.verified]), np.flatnonzero(member[stored:])
        listed = _list_matches(sequences, matches[own], alignment.verified[own])
        seed_drive = (np.cumsum(member) - 1)[sequences.drive[seeds]]
        members, placement = [tracks[at] for at in chosen.tolist()], alignment.placement[stored + chosen]
        sites.append(AlignedSite(chosen, members, placement, listed, seed_drive, sequences.t[seeds]))
    return sites, unmatched


def _gates(tracks: Sequence[VisitTrack], stored: int) -> Array:
    """Where on Earth each drive's fixes put its gate, in Earth-fixed axes; NaN if they do not."""
    gate = np.full((stored + len(tracks), 3), np.nan)
    for number, track in enumerate(tracks, stored):
        if track.georeference:
            gate[number] = pymap3d.geodetic2ecef(*astuple(track.georeference.origin))
    return gate


def _drop_distant(gate: Array, matches: Matches) -> Matches:
    """Drives that the fixes put far apart are in different car parks, however alike those look. `gate` is per row."""
    return matches[~(np.linalg.norm(gate[matches.first] - gate[matches.other], axis=1) > _MAX_GATE_DISTANCE)]


def _list_matches(sequences: Sequences, matches: Matches, kept: Mask) -> MatchList:
    first, second = sequences.drive[matches.first], sequences.drive[matches.other]
    times = sequences.t[matches.first], sequences.at(sequences.t, matches.second)
    return MatchList(sequences.names, first, times[0], second, times[1], matches.score, kept, matches.opposed)


def gather_places(windows: FieldWindows, placed: AlignedSite, *, everywhere: bool) -> places.PlacePasses:
    """Places at the verified matches; once the drives lie close to the truth, at every other keyframe too."""
    stored = len(windows.sequences.names) - len(placed.tracks)
    seeds = windows.sequences.row_of(placed.seed_drive, placed.seed_t)
    seeds = np.concatenate([seeds[windows.whole[seeds]], *([windows.keyframes(stored)] if everywhere else [])])
    return places.gather(windows, seeds, stored)

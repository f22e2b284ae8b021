"""The stages that the default method and the paper's have in common."""

from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass, replace
from functools import partial
from typing import Annotated, Any

import numpy as np
import pymap3d

from estimation import progress
from estimation.errors import UnusableDataError
from estimation.magnetic_map.records.field_map import USUAL_MISFIT, FieldMap, FieldSettings, fit_field
from estimation.magnetic_map.records.fleet import Fleet, MatchList, Recording
from estimation.magnetic_map.records.floors import Floors
from estimation.magnetic_map.records.sequences import Sequences
from estimation.magnetic_map.records.site_map import SiteMap, misfits
from estimation.magnetic_map.records.track import Track
from estimation.magnetic_map.stages.front_end.preprocessing import RideOptions
from estimation.magnetic_map.stages.matching import diagnosis, place_recognition, places, rigid_alignment
from estimation.magnetic_map.stages.matching.windows import Matches, MatchSettings, Windows
from estimation.magnetic_map.stages.site_graph import floor_ransac
from estimation.magnetic_map.stages.site_graph.floor_ransac import FloorSettings
from estimation.magnetic_map.stages.site_graph.map_frame import Frame
from estimation.method import Recipe
from factors.core.geometry import Array, Indices, Mask
from factors.core.units import Quantity

_SMALLEST_MISFIT = 1.0  # µT: a map that fits better than this has too few drives to judge by
_WIDEST_SITE = 1500.0  # m between the gates of one car park


class MatchingOptions(RideOptions):
    matching: MatchSettings = MatchSettings()
    """When two stretches of road count as the same."""
    worst_misfit: Annotated[float, Quantity("", "A drive may miss the field by this many times the usual.", 1)] = 3.0

    def tolerates(self, misfit: Array | float, usual: float) -> Any:
        return misfit <= self.largest_misfit(usual)

    def largest_misfit(self, usual: float) -> float:
        return self.worst_misfit * max(usual, _SMALLEST_MISFIT)


class MapOptions(MatchingOptions):
    floors: FloorSettings = FloorSettings()
    """How floors are found."""
    field: FieldSettings = FieldSettings()
    """The map of the field."""


@dataclass(frozen=True)
class Placed:
    """One car park's tracks, by their `numbers` among all, with their placements.

    The seeds are moments that have matches. Their drives count the stored ones, if any, and then these.
    """

    numbers: Indices
    tracks: Sequence[Track]
    placement: Array
    matches: MatchList
    seed_drive: Indices
    seed_t: Array

    def only(self, kept: Mask, stored: int) -> "Placed":
        every = np.append(np.ones(stored, dtype=bool), kept)
        seeds = every[self.seed_drive]
        tracks = [track for track, stays in zip(self.tracks, kept, strict=True) if stays]
        seed_drive = (np.cumsum(every) - 1)[self.seed_drive[seeds]]
        return Placed(self.numbers[kept], tracks, self.placement[kept], self.matches, seed_drive, self.seed_t[seeds])


def new_recordings(fleet: Fleet) -> tuple[list[Recording], dict[str, str]]:
    """The drives that the stored map lacks, and the reason for leaving out the others."""
    known = set(fleet.site.sequences.names) if fleet.site else set()
    left_out = {one.name: "the map already has a drive of this name" for one in fleet.recordings if one.name in known}
    return [one for one in fleet.recordings if one.name not in known], left_out


def require_drives(usable: Sequence[Any], left_out: Mapping[str, str]) -> None:
    if not usable:
        reasons = "; ".join(f"{name}: {reason}" for name, reason in list(left_out.items())[:3])
        raise UnusableDataError(f"no drive can be used ({reasons}{'; ...' if len(left_out) > 3 else ''})")


def sequences_of(tracks: Sequence[Track], fleet: Fleet) -> Sequences:
    """Those of the stored drives, if any, and then of the tracks."""
    return Sequences.joined([*([fleet.site.sequences] if fleet.site else []), Sequences.of(tracks)])


def windows_of(tracks: Sequence[Track], fleet: Fleet, settings: MatchSettings) -> Windows:
    return Windows(sequences_of(tracks, fleet), settings)


def place_rigidly(tracks: Sequence[Track], fleet: Fleet, recipe: Recipe[Any]) -> tuple[list[Placed], dict[int, str]]:
    """The car parks, the stored or the largest first; and for each track that is in none, why."""
    with progress.step("association and rigid placement"):
        if fleet.site:
            tracks = [track.moved(np.array([-fleet.site.magnetic_north, 0, 0, 0])) for track in tracks]
        windows = windows_of(tracks, fleet, recipe.options.matching)
        sequences, stored = windows.sequences, len(windows.sequences.names) - len(tracks)
        index, possible = (
            place_recognition.Index(windows),
            partial(_near_enough, _gates(tracks, stored)[sequences.drive]),
        )
        matches, layout = rigid_alignment.match_and_lay_out(windows, index, stored, recipe, possible)
        node = np.where(layout.site < 0, -1 - np.arange(len(layout.site)), layout.site)
        unmatched = {
            drive - stored: "too little of it matches the other drives: "
            + diagnosis.explain(windows, index, drive, node, layout.placement)
            for drive in np.flatnonzero(layout.site < 0).tolist()
        }
    require_drives(
        np.flatnonzero(layout.placed[stored:]).tolist(),
        {
            track.name: unmatched.get(number, "it is in another car park than the stored map's")
            for number, track in enumerate(tracks)
        },
    )
    sites, owner = [], np.maximum(layout.site, 0)[sequences.drive[matches.first]]
    for number in range(layout.site.max() + 1):
        member, own = layout.site == number, owner == number
        seeds, chosen = places.seeds_by_support(matches[own & layout.verified]), np.flatnonzero(member[stored:])
        listed, seed_drive = (
            list_matches(sequences, matches[own], layout.verified[own]),
            (np.cumsum(member) - 1)[sequences.drive[seeds]],
        )
        placement = layout.placement[stored + chosen]
        sites.append(
            Placed(chosen, [tracks[at] for at in chosen.tolist()], placement, listed, seed_drive, sequences.t[seeds])
        )
    return sites, unmatched


def _gates(tracks: Sequence[Track], stored: int) -> Array:
    """Where on Earth each drive's fixes put its gate, in Earth-fixed axes; NaN if they do not."""
    gate = np.full((stored + len(tracks), 3), np.nan)
    for number, track in enumerate(tracks, stored):
        if track.georeference:
            gate[number] = pymap3d.geodetic2ecef(*astuple(track.georeference.origin))
    return gate


def _near_enough(gate: Array, matches: Matches) -> Matches:
    """Drives that the fixes put far apart are in different car parks, however alike those look. `gate` is per row."""
    return matches[~(np.linalg.norm(gate[matches.first] - gate[matches.other], axis=1) > _WIDEST_SITE)]


def list_matches(sequences: Sequences, matches: Matches, kept: Mask) -> MatchList:
    first, second = sequences.drive[matches.first], sequences.drive[matches.other]
    times = sequences.t[matches.first], sequences.at(sequences.t, matches.second)
    return MatchList(sequences.names, first, times[0], second, times[1], matches.score, kept, matches.opposed)


def gather_places(windows: Windows, placed: Placed, *, everywhere: bool) -> places.Passes:
    """Places at the verified matches; once the drives lie close to the truth, at every other keyframe too."""
    stored = len(windows.sequences.names) - len(placed.tracks)
    seeds = windows.sequences.row_of(placed.seed_drive, placed.seed_t)
    seeds = np.concatenate([seeds[windows.whole[seeds]], *([windows.keyframes(stored)] if everywhere else [])])
    return places.gather(windows, seeds, stored)


def find_floors(sequences: Sequences, fleet: Fleet, settings: FloorSettings) -> Floors:
    """A stored map's floors keep their numbers."""
    found = floor_ransac.cluster(sequences, settings)
    if fleet.site is None:
        return found
    position = fleet.site.sequences.position[fleet.site.sequences.each_metre()]
    shifts, counts = np.unique(fleet.site.field.floors.number(position) - found.number(position), return_counts=True)
    if counts.max() < 0.9 * counts.sum():
        progress.warn("the stored map's floors are numbered anew, since other floors were found between them")
    return replace(found, lowest=int(shifts[counts.argmax()]))


def fitted_field(sequences: Sequences, floors: Floors, recipe: Recipe[Any]) -> FieldMap:
    """The field, with the paths taken as known."""
    term = recipe.terms.get("magnetic_field")
    return fit_field(sequences, floors, term.parameters["sigma"] if term else USUAL_MISFIT, recipe.options.field)


def site_map(sequences: Sequences, field: FieldMap, frame: Frame, count: int) -> tuple[SiteMap, Array]:
    """The map, and the misfit of each of its last `count` drives."""
    misfit, origin = misfits(sequences, field), astuple(frame.origin) if frame.origin else None
    return SiteMap(sequences.settled(), field, float(np.median(misfit)), origin, frame.north), misfit[-count:]


def misfitting(numbers: Indices, misfit: Array, usual: float, options: MatchingOptions) -> dict[int, str]:
    """The tracks that miss the field by too much, by their numbers, each with its reason."""
    limit = f"where {usual:.1f} µT is usual and {options.largest_misfit(usual):.1f} µT the most allowed"
    return {
        number: f"its field is {found:.1f} µT from the map's, {limit}"
        for number, found in zip(numbers.tolist(), misfit, strict=True)
        if not options.tolerates(found, usual)
    }

"""Decides which drives belong in a map, and records the `fate` of each stretch of each log."""

from collections import defaultdict
from collections.abc import Mapping, Sequence, Sized
from dataclasses import astuple, replace

import numpy as np

from estimation.errors import UnusableDataError
from estimation.magnetic_map.options import MatchingOptions
from estimation.magnetic_map.records.field_map import FieldMap
from estimation.magnetic_map.records.fleet import Fleet, FleetEstimate, PhoneLog, Stretch
from estimation.magnetic_map.records.sequences import Sequences
from estimation.magnetic_map.records.site_map import SiteMap, misfits
from estimation.magnetic_map.records.track import VisitTrack
from estimation.magnetic_map.stages.site_graph.map_frame import MapFrame
from factors.core.geometry import Array, Indices


def assign_fates(
    estimate: FleetEstimate,
    stretches: Sequence[Stretch],
    tracks: Sequence[VisitTrack],
    refused: Mapping[int, str],
    left_out: Mapping[str, str],
    placed: str = "mapped",
) -> FleetEstimate:
    """Give the estimate its stretches, and the reason for each log of which nothing was placed.

    `refused` has a reason for tracks by their numbers, and `left_out` for the logs that gave no track.
    """
    outcomes: dict[str, list[tuple[tuple[float, float], str]]] = defaultdict(list)
    for number, site in enumerate(estimate.sites):
        for visit in site.visits:
            outcomes[visit.drive].append((visit.inside, f"{placed} in site {number}" if number else placed))
    reasons = {tracks[number].name: why for number, why in refused.items() if tracks[number].name not in outcomes}
    for number, why in refused.items():
        outcomes[tracks[number].name].append((tracks[number].inside, f"left out: {why}"))

    def fate(stretch: Stretch) -> str:
        def overlap(outcome: tuple[tuple[float, float], str]) -> float:
            return min(outcome[0][1], stretch.end) - max(outcome[0][0], stretch.start)

        return stretch.fate or max(outcomes[stretch.drive], key=overlap)[1]

    stretches = [replace(one, fate=fate(one)) for one in stretches]
    return replace(estimate, left_out={**left_out, **reasons}, stretches=stretches)


def new_recordings(fleet: Fleet) -> tuple[list[PhoneLog], dict[str, str]]:
    """The drives that the stored map lacks, and the reason for leaving out the others."""
    known = set(fleet.site.sequences.names) if fleet.site else set()
    left_out = {one.name: "the map already has a drive of this name" for one in fleet.recordings if one.name in known}
    return [one for one in fleet.recordings if one.name not in known], left_out


def require_drives(usable: Sized, left_out: Mapping[str, str]) -> None:
    if not usable:
        reasons = "; ".join(f"{name}: {reason}" for name, reason in list(left_out.items())[:3])
        raise UnusableDataError(f"no drive can be used ({reasons}{'; ...' if len(left_out) > 3 else ''})")


def assemble_map(sequences: Sequences, field: FieldMap, frame: MapFrame, count: int) -> tuple[SiteMap, Array]:
    """The map, whose sequences have no drift left; and the misfit of each of its last `count` drives."""
    misfit, origin = misfits(sequences, field), astuple(frame.origin) if frame.origin else None
    final = replace(sequences, drift=np.zeros_like(sequences.drift), stretch=np.zeros_like(sequences.stretch))
    return SiteMap(final, field, float(np.median(misfit)), origin, frame.north), misfit[-count:]


def outlier_drives(numbers: Indices, misfit: Array, usual: float, options: MatchingOptions) -> dict[int, str]:
    """The tracks that miss the field by too much, by their numbers, each with its reason."""
    limit = f"where {usual:.1f} µT is usual and {options.largest_misfit(usual):.1f} µT the most allowed"
    return {
        number: f"its field is {found:.1f} µT from the map's, {limit}"
        for number, found in zip(numbers.tolist(), misfit, strict=True)
        if not found <= options.largest_misfit(usual)
    }

"""What became of each stretch of each log."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from estimation.magnetic_map.records.fleet import FleetEstimate, Stretch
from estimation.magnetic_map.records.track import Track


def conclude(
    estimate: FleetEstimate,
    stretches: Sequence[Stretch],
    tracks: Sequence[Track],
    refused: Mapping[int, str],
    left_out: Mapping[str, str],
    placed: str = "mapped",
) -> FleetEstimate:
    """Give the estimate its stretches, and the reason for each log of which nothing was placed.

    `refused` has a reason for tracks by their numbers, and `left_out` for the logs that gave no track.
    """
    outcomes: dict[str, list[tuple[tuple[float, float], str]]] = {}
    for number, site in enumerate(estimate.sites):
        for visit in site.visits:
            outcomes.setdefault(visit.drive, []).append(
                (visit.inside, f"{placed} in site {number}" if number else placed)
            )
    reasons = {tracks[number].name: why for number, why in refused.items() if tracks[number].name not in outcomes}
    for number, why in refused.items():
        outcomes.setdefault(tracks[number].name, []).append((tracks[number].inside, f"left out: {why}"))

    def fate(stretch: Stretch) -> str:
        def overlap(outcome: tuple[tuple[float, float], str]) -> float:
            return min(outcome[0][1], stretch.end) - max(outcome[0][0], stretch.start)

        return stretch.fate or max(outcomes[stretch.drive], key=overlap)[1]

    return replace(
        estimate, left_out={**left_out, **reasons}, stretches=[replace(one, fate=fate(one)) for one in stretches]
    )

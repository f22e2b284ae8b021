"""A mapping run's checks of itself. None needs a reference."""

from collections.abc import Iterator

import numpy as np

from estimation.graph import Solution
from estimation.magnetic_map.options import MapOptions
from estimation.magnetic_map.records.fleet import LeftOut
from estimation.magnetic_map.records.site_map import SiteMap
from estimation.magnetic_map.records.track import VisitTrack
from estimation.magnetic_map.stages.global_localisation import GlobalLocaliser
from estimation.magnetic_map.stages.site_graph.drive_states import DriveStates
from estimation.magnetic_map.stages.site_graph.map_frame import MapFrame
from estimation.method import Recipe
from estimation.self_check import Check
from factors.core.geometry import position_of
from factors.magnetic_map import anchors

_SAMPLE_SIZE = 3  # drives that are located again
_MAX_DISTANCE = 3.0  # m between where a drive is mapped and where it is found
_NORTH_TOLERANCE = 15.0  # degrees: a building turns the mean field by up to some ten
_MAX_ANCHOR_RESIDUAL = 4.0  # sigmas


def check(
    site: SiteMap, states: DriveStates, frame: MapFrame, solution: Solution, recipe: Recipe[MapOptions]
) -> Iterator[Check]:
    yield _own_drives(site, states, frame, recipe)
    yield _north(states, frame)
    if anchors.known_position.name in solution.families:
        remedy = "check their times, their sigmas, and that x, y, z is right-handed and in metres"
        yield _anchors(solution, anchors.known_position.name, "known positions", remedy)
    if anchors.street_tie.name in solution.families:
        yield _anchors(solution, anchors.street_tie.name, "drives' fixes at the gate", "lat and lon may be off")


def _own_drives(site: SiteMap, states: DriveStates, frame: MapFrame, recipe: Recipe[MapOptions]) -> Check:
    """Locate some of the longer drives from their dead reckoning, each without its own part of the map."""
    if len(site.sequences.names) == 1:
        finding = "the map is a single drive's dead reckoning: no two drives match, so none checks another"
        return Check("own drives", False, finding)
    locator, stored, faults = GlobalLocaliser(site, recipe), len(site.sequences.names) - len(states), []
    longer = np.argsort(np.diff(site.sequences.bounds)[stored:], kind="stable")[(len(states) - 1) // 2 :]
    sample = np.unique(longer[np.linspace(0, len(longer) - 1, _SAMPLE_SIZE).round().astype(np.intp)]).tolist()
    misplaced = False
    for drive in sample:
        track, mapped = states.reckoned[drive].turned(site.magnetic_north * frame.stored), states.track(drive)
        found = locator.place(track, without=stored + drive)
        fit = found if isinstance(found, LeftOut) else locator.misfit(mapped)
        if isinstance(fit, LeftOut):
            faults.append(f"'{track.name}' is {fit.reason}")
            continue
        assert isinstance(found, VisitTrack)
        apart = np.linalg.norm(position_of(found.pose) - position_of(mapped.pose), axis=1)[track.indoors]
        if np.median(apart) > _MAX_DISTANCE:
            misplaced = True
            faults.append(f"'{track.name}' is found {np.median(apart):.1f} m from where it was mapped")
    finding = f"{len(sample) - len(faults)} of {len(sample)} of the map's own drives are found again in it"
    # One that shares little road with the others may be missed without them being wrong.
    return Check("own drives", not misplaced and 2 * len(faults) < len(sample), "; ".join([finding, *faults]))


def _north(states: DriveStates, frame: MapFrame) -> Check:
    """Each drive was reckoned with its own compass to north, so its turn on the site measures the map's north."""
    yaw = states.placement[:, 0]
    mean = np.angle(np.exp(1j * yaw).sum())
    median = mean + np.median(np.angle(np.exp(1j * (yaw - mean))))
    angle = np.degrees(median + frame.declination * (not frame.stored))
    if frame.north == "user" and not frame.stored:
        finding = f"magnetic north lies {angle:.0f}° anticlockwise from the y axis of the known positions"
        return Check("north", True, finding)
    kind = "the stored map's" if frame.stored else frame.north
    finding = f"by the drives' compasses, the map's y axis is {abs(angle):.1f}° from {kind} north"
    if abs(angle) <= _NORTH_TOLERANCE:
        return Check("north", True, finding)
    return Check("north", False, f"{finding}, more than the {_NORTH_TOLERANCE:.0f}° that steel explains")


def _anchors(solution: Solution, family: str, what: str, remedy: str) -> Check:
    norms = solution.residuals(family).norms
    far = np.count_nonzero(norms > _MAX_ANCHOR_RESIDUAL)
    finding = f"{far} of {len(norms)} {what} are more than {_MAX_ANCHOR_RESIDUAL:.0f} sigmas from the map"
    passed = bool(far <= 0.1 * len(norms))
    return Check(what, passed, finding if passed else f"{finding}; {remedy}")

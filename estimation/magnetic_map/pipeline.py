"""The default method: many logs into a map of each car park that they visit. The stages, with their modules:

1. Segment and dead-reckon each log alone, and reduce each visit's covariance to a few modes (`front_end`).
2. Turn all drives to one magnetic north (`mean_field`).
3. Recognise shared road, link drives by RANSAC, and align each site's drives rigidly (`matching`).
4. Per site, optimise the paths under loop closures, floors and anchors (`site_optimisation`, on `site_graph`).
5. Optimise the paths, the magnetometers' calibrations and the field together (`site_optimisation`, on `field`).
6. Drop the drives that miss the field (`screening`), and check the map (`checks`).
"""

from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from estimation import parallel, progress
from estimation.errors import SolveError, UnusableDataError
from estimation.magnetic_map import checks
from estimation.magnetic_map.options import MapGraphOptions
from estimation.magnetic_map.records.fleet import Fleet, FleetEstimate, PlacedVisit
from estimation.magnetic_map.records.site_map import SiteMap
from estimation.magnetic_map.stages import screening
from estimation.magnetic_map.stages.front_end import dead_reckoning
from estimation.magnetic_map.stages.matching.sites import AlignedSite, place_rigidly
from estimation.magnetic_map.stages.mean_field import share_mean_field
from estimation.magnetic_map.stages.site_graph import user_factors
from estimation.magnetic_map.stages.site_graph.drive_states import DriveStates
from estimation.magnetic_map.stages.site_graph.map_frame import MapFrame
from estimation.magnetic_map.stages.site_optimisation import SolvedSite, solve_closures, solve_with_field
from estimation.method import Recipe
from estimation.numerics.heap import trim_heap
from estimation.trajectory import interpolate
from factors.core.geometry import Array
from factors.magnetic_map import site_field

_MIN_PARALLEL_DRIVES = 30  # fewer are mapped sooner than workers start


@dataclass(frozen=True)
class _SiteOutcome:
    """One car park's outcome: its estimate, unless it has none, and the reasons for the tracks that it refused."""

    estimate: FleetEstimate | None
    refused: dict[int, str]


def build_map(fleet: Fleet, recipe: Recipe[MapGraphOptions]) -> FleetEstimate:
    recordings, left_out = screening.new_recordings(fleet)
    with progress.step("dead reckoning"):
        drive_recipe = user_factors.per_drive(recipe)
        tracks, failed, stretches = dead_reckoning.for_each_log(dead_reckoning.reckon_track, recordings, drive_recipe)
        screening.require_drives(tracks, left_out := left_out | failed)
    with progress.step("shared mean field"):
        tracks = share_mean_field(tracks, fleet, recipe)
    trim_heap(len(tracks))
    sites, refused = place_rigidly(tracks, fleet, recipe)
    main, *others = _map_each(sites, fleet, recipe)
    refused |= {number: why for site in (main, *others) for number, why in site.refused.items()}
    reasons = {tracks[number].name: why for number, why in refused.items()}
    screening.require_drives([main.estimate] if main.estimate else [], reasons)
    assert main.estimate is not None
    estimate = replace(main.estimate, others=[site.estimate for site in others if site.estimate])
    return screening.assign_fates(estimate, stretches, tracks, refused, left_out)


def _map_each(sites: list[AlignedSite], fleet: Fleet, recipe: Recipe[MapGraphOptions]) -> list[_SiteOutcome]:
    """Car parks are independent, so they are mapped side by side."""
    jobs = [
        (number, placed, fleet.of_site({track.name for track in placed.tracks}, stored=number == 0))
        for number, placed in enumerate(sites)
    ]
    if len(jobs) == 1:
        return [map_site(*jobs[0][1:], recipe)]
    heavy = sum(len(placed.tracks) for placed in sites) >= _MIN_PARALLEL_DRIVES
    workers = parallel.spreading(parallel.here) if recipe.attachments else nullcontext()
    with progress.step(f"{len(sites)} car parks"), workers:
        labels, work = [f"site {number}" for number in range(len(sites))], partial(_map_or_refuse, recipe)
        return parallel.each(work, jobs, labels, lambda job, why: _failed_site(job[1], why), heavy=heavy)


def _map_or_refuse(recipe: Recipe[MapGraphOptions], job: tuple[int, AlignedSite, Fleet]) -> _SiteOutcome:
    """A further car park that fails does not lose the others. Only the first keeps its graph."""
    number, placed, fleet = job
    if number == 0:
        return map_site(placed, fleet, recipe)
    try:
        site = map_site(placed, fleet, recipe)
    except (SolveError, UnusableDataError) as error:
        return _failed_site(placed, str(error))
    return replace(site, estimate=site.estimate and replace(site.estimate, solution=None))


def _failed_site(placed: AlignedSite, why: str) -> _SiteOutcome:
    return _SiteOutcome(None, dict.fromkeys(placed.numbers.tolist(), f"its car park could not be mapped: {why}"))


def map_site(placed: AlignedSite, fleet: Fleet, recipe: Recipe[MapGraphOptions]) -> _SiteOutcome:
    """One car park, from its drives' rigid placement. If some miss the field, it is solved again without them."""
    states, refused = DriveStates.rigid(placed.tracks, placed.placement), dict[int, str]()
    frame = MapFrame.choose(states, fleet, recipe)
    for first in (True, False):
        with progress.step("loop closures and floors"):
            states, observed, solution = solve_closures(states, placed, fleet, frame, recipe)
        with progress.step("field and paths together"):
            solved = solve_with_field(states, observed, solution, fleet, recipe)
            site, misfit = screening.assemble_map(solved.sequences, solved.field, frame, len(states))
        if not first or not (refused := screening.outlier_drives(placed.numbers, misfit, site.misfit, recipe.options)):
            break
        if not (kept := ~np.isin(placed.numbers, list(refused))).any():
            return _SiteOutcome(None, refused)
        placed, states = placed.only(kept, len(site.sequences.names) - len(kept)), solved.states.only(kept)
    with progress.step("sigmas and checks"):
        estimate = _finish(solved, site, misfit, frame, fleet, recipe)
        return _SiteOutcome(replace(estimate, matches=placed.matches), refused)


def _finish(
    solved: SolvedSite, site: SiteMap, misfit: Array, frame: MapFrame, fleet: Fleet, recipe: Recipe[MapGraphOptions]
) -> FleetEstimate:
    """Give the paths and the map their sigmas, and check them."""
    stored, solution, count = fleet.site, solved.solution, len(solved.covariances)
    visits, sigmas = [], [stored.error_at(stored.sequences.position)] if stored else []
    for number, covariance in enumerate(solved.covariances):
        track = solved.states.track(number)
        if stored:
            covariance = covariance + stored.covariance_at(track.positions(track.t))
        visits.append(PlacedVisit.of(track, covariance, float(misfit[number])))
        first, stop = site.sequences.bounds[[number - count - 1, number - count]]
        variance = covariance.diagonal(axis1=1, axis2=2)  # (keyframes, 3)
        sigmas.append(np.sqrt(interpolate(site.sequences.t[first:stop], track.t, variance)))
    vertical_known = stored.vertical_known if stored else site_field.earth_field.name in solution.families
    site = replace(site, position_sigma=np.concatenate(sigmas), vertical_known=vertical_known)
    trim_heap(count)
    found = list(checks.check(site, solved.states, frame, solution, recipe))
    tied = frame.origin is not None and not frame.stored and not solution.problem.is_held("placement")
    frame_sigma = solved.frame_sigma if tied else None
    return FleetEstimate(visits, {}, site, solution=solution, checks=found, frame_sigma=frame_sigma)

"""The default method: many logs into a map of each car park that they visit."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from pydantic import Field

from estimation import parallel, progress
from estimation.errors import SolveError, UnusableDataError
from estimation.graph import Solution
from estimation.graph.normal_equations import NormalEquations
from estimation.magnetic_map import checks
from estimation.magnetic_map.records.field_map import FieldMap
from estimation.magnetic_map.records.fleet import Fleet, FleetEstimate, PlacedVisit
from estimation.magnetic_map.records.sequences import Sequences
from estimation.magnetic_map.records.site_map import SiteMap
from estimation.magnetic_map.stages import mean_field, screening
from estimation.magnetic_map.stages.field import joint_optimisation
from estimation.magnetic_map.stages.field.field_factors import FIELD
from estimation.magnetic_map.stages.front_end import dead_reckoning
from estimation.magnetic_map.stages.matching import sites as stages
from estimation.magnetic_map.stages.matching.sites import Placed
from estimation.magnetic_map.stages.site_graph import covariance as uncertainty
from estimation.magnetic_map.stages.site_graph import user_factors
from estimation.magnetic_map.stages.site_graph.drive_states import Bending
from estimation.magnetic_map.stages.site_graph.loop_closures import Evidence, close_loops, structure_of
from estimation.magnetic_map.stages.site_graph.map_frame import Frame
from estimation.method import Recipe
from estimation.numerics.heap import trim_heap
from estimation.trajectory import interpolate
from factors.core.geometry import Array
from factors.magnetic_map import loop_closure, site_field

_WORTH_SPREADING = 30  # drives: fewer are mapped sooner than workers start


class GraphOptions(stages.MapOptions):
    field_steps: int = Field(default=8, ge=0, le=50)
    """How often at most the graph with the field is built, each time around the last solution; 0 leaves it out."""


@dataclass(frozen=True)
class _Site:
    """One car park's outcome: its estimate, unless it has none, and the reasons for the tracks that it refused."""

    estimate: FleetEstimate | None
    refused: dict[int, str]


@dataclass(frozen=True)
class _Solved:
    bending: Bending
    sequences: Sequences
    field: FieldMap
    solution: Solution
    covariances: list[Array]  # per drive, of each keyframe's position
    frame_sigma: Array


def build_map(fleet: Fleet, recipe: Recipe[GraphOptions]) -> FleetEstimate:
    recordings, left_out = stages.new_recordings(fleet)
    with progress.step("dead reckoning"):
        tracks, failed, stretches = dead_reckoning.for_each(
            dead_reckoning.reckon_track, recordings, user_factors.per_drive(recipe)
        )
        stages.require_drives(tracks, left_out := left_out | failed)
    with progress.step("shared mean field"):
        tracks = mean_field.share_mean_field(tracks, fleet, recipe)
    trim_heap(len(tracks))
    sites, refused = stages.place_rigidly(tracks, fleet, recipe)
    main, *others = _map_each(sites, fleet, recipe)
    for site in (main, *others):
        refused |= site.refused
    stages.require_drives(
        [main.estimate] if main.estimate else [], {tracks[at].name: why for at, why in refused.items()}
    )
    assert main.estimate is not None
    estimate = replace(main.estimate, others=[site.estimate for site in others if site.estimate])
    return screening.conclude(estimate, stretches, tracks, refused, left_out)


def _map_each(sites: list[Placed], fleet: Fleet, recipe: Recipe[GraphOptions]) -> list[_Site]:
    """Car parks are independent, so they are mapped side by side."""
    jobs = [
        (number, placed, fleet.of_site({track.name for track in placed.tracks}, stored=number == 0))
        for number, placed in enumerate(sites)
    ]
    if len(jobs) == 1:
        return [map_site(*jobs[0][1:], recipe)]
    heavy = sum(len(placed.tracks) for placed in sites) >= _WORTH_SPREADING
    with (
        progress.step(f"{len(sites)} car parks"),
        parallel.spreading(parallel.here) if recipe.attachments else nullcontext(),
    ):
        labels = [f"site {number}" for number in range(len(sites))]
        return parallel.each(
            partial(_map_apart, recipe), jobs, labels, lambda job, why: _refusing(job[1], why), heavy=heavy
        )


def _map_apart(recipe: Recipe[GraphOptions], job: tuple[int, Placed, Fleet]) -> _Site:
    """A further car park that fails does not lose the others. Only the first keeps its graph."""
    number, placed, fleet = job
    if number == 0:
        return map_site(placed, fleet, recipe)
    try:
        site = map_site(placed, fleet, recipe)
    except (SolveError, UnusableDataError) as error:
        return _refusing(placed, str(error))
    return replace(site, estimate=site.estimate and replace(site.estimate, solution=None))


def _refusing(placed: Placed, why: str) -> _Site:
    return _Site(None, dict.fromkeys(placed.numbers.tolist(), f"its car park could not be mapped: {why}"))


def map_site(placed: Placed, fleet: Fleet, recipe: Recipe[GraphOptions]) -> _Site:
    """One car park, from its drives' rigid placement. If some miss the field, it is solved again without them."""
    bending, refused = Bending.rigid(placed.tracks, placed.placement), dict[int, str]()
    frame = Frame.choose(bending, fleet, recipe)
    for first in (True, False):
        with progress.step("loop closures and floors"):
            bending, evidence, solution = _close_loops(bending, placed, fleet, frame, recipe)
        with progress.step("field and paths together"):
            solved = _with_field(bending, evidence, solution, fleet, recipe)
            site, misfit = stages.site_map(solved.sequences, solved.field, frame, len(bending))
        if not first or not (refused := stages.misfitting(placed.numbers, misfit, site.misfit, recipe.options)):
            break
        if not (kept := ~np.isin(placed.numbers, list(refused))).any():
            return _Site(None, refused)
        placed, bending = placed.only(kept, len(site.sequences.names) - len(kept)), solved.bending.only(kept)
    with progress.step("sigmas and checks"):
        return _Site(_conclude(solved, site, misfit, frame, placed, fleet, recipe), refused)


def _close_loops(
    bending: Bending, placed: Placed, fleet: Fleet, frame: Frame, recipe: Recipe[GraphOptions]
) -> tuple[Bending, Evidence, Solution]:
    """Twice: the first round corrects distances and heights, so that the second finds more places, and the floors."""
    for again in (False, True):
        bending = frame.align(bending, recipe)
        trim_heap(len(bending))
        windows = stages.windows_of(bending.tracks(), fleet, recipe.options.matching)
        floors = stages.find_floors(windows.sequences, fleet, recipe.options.floors) if again else None
        passes = stages.gather_places(windows.lenient(), placed, everywhere=again)
        evidence = Evidence(windows.sequences, passes, floors, frame)
        del windows  # they take more memory than the graph
        bending, solution = close_loops(bending, evidence, _near_the_answer(recipe) if again else _roughly(recipe))
    return bending, evidence, solution


def _solves_field(recipe: Recipe[GraphOptions]) -> bool:
    return FIELD in recipe.terms and recipe.options.field_steps > 0


def _roughly(recipe: Recipe[GraphOptions]) -> Recipe[GraphOptions]:
    return replace(recipe, solver=recipe.solver.model_copy(update={"tolerance": max(recipe.solver.tolerance, 0.05)}))


def _near_the_answer(recipe: Recipe[GraphOptions]) -> Recipe[GraphOptions]:
    """Without annealing the closures' loss again; and roughly, if the field is still to come."""
    recipe = _roughly(recipe) if _solves_field(recipe) else recipe
    if (term := recipe.terms.get(loop_closure.place_closure.name)) is None:
        return recipe
    loss = term.settings.loss
    return replace(recipe, terms={**recipe.terms, term.name: term.changed(loss=loss.at(loss.scale))})


def _with_field(
    bending: Bending, evidence: Evidence, solution: Solution, fleet: Fleet, recipe: Recipe[GraphOptions]
) -> _Solved:
    sequences = evidence.sequences.placed_anew(bending.tracks())
    floors = stages.find_floors(sequences, fleet, recipe.options.floors)
    if _solves_field(recipe):
        evidence, stored = (
            replace(evidence, sequences=sequences, floors=floors),
            fleet.site.sequences if fleet.site else None,
        )
        joint = joint_optimisation.refine(bending, evidence, solution.state, stored, recipe)
        bending, solution, equations = joint.bending, joint.solution, joint.equations
        field_along: Callable[[Sequences], FieldMap] = partial(joint.field_map, floors)
    else:
        equations = NormalEquations(solution.problem, structure_of(bending), solution.state)
        field_along = partial(stages.fitted_field, floors=floors, recipe=recipe)
    assert evidence.frame is not None
    trim_heap(len(bending))
    own_frame = not evidence.frame.stored and evidence.frame.north != "user"
    sequences = stages.sequences_of(bending.tracks(), fleet)
    field, errors = parallel.side_by_side(
        lambda: field_along(sequences),
        lambda: uncertainty.position_covariances(bending, equations, own_frame=own_frame),
    )
    return _Solved(bending, sequences, field, solution, *errors)


def _conclude(
    solved: _Solved,
    site: SiteMap,
    misfit: Array,
    frame: Frame,
    placed: Placed,
    fleet: Fleet,
    recipe: Recipe[GraphOptions],
) -> FleetEstimate:
    covariances = solved.covariances
    visits, sigmas = [], [fleet.site.error_at(fleet.site.sequences.position)] if fleet.site else []
    for number, covariance in enumerate(covariances):
        track = solved.bending.track(number)
        if fleet.site:
            covariance = covariance + fleet.site.covariance_at(track.positions(track.t))
        visits.append(PlacedVisit.of(track, covariance, float(misfit[number])))
        first, stop = site.sequences.bounds[[number - len(covariances) - 1, number - len(covariances)]]
        sigmas.append(
            np.sqrt(interpolate(site.sequences.t[first:stop], track.t, covariance.diagonal(axis1=1, axis2=2)))
        )
    vertical_known = (
        fleet.site.vertical_known if fleet.site else site_field.earth_field.name in solved.solution.families
    )
    site = replace(site, position_sigma=np.concatenate(sigmas), vertical_known=vertical_known)
    trim_heap(len(covariances))
    found = list(checks.check(site, solved.bending, frame, solved.solution, recipe))
    tied = frame.origin is not None and not frame.stored and not solved.solution.problem.is_held("placement")
    return FleetEstimate(
        visits,
        {},
        site,
        placed.matches,
        solved.solution,
        checks=found,
        frame_sigma=solved.frame_sigma if tied else None,
    )

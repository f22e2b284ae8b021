"""Optimises one site from its rigid alignment: first under loop closures and floors, then together with its field."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from estimation import parallel
from estimation.graph import Solution
from estimation.graph.normal_equations import NormalEquations
from estimation.magnetic_map.options import MapGraphOptions
from estimation.magnetic_map.records.field_map import FieldMap
from estimation.magnetic_map.records.fleet import Fleet
from estimation.magnetic_map.records.sequences import Sequences
from estimation.magnetic_map.stages.field.field_factors import FIELD
from estimation.magnetic_map.stages.field.joint_optimisation import optimise_jointly
from estimation.magnetic_map.stages.field.spline_fit import fit_to_paths
from estimation.magnetic_map.stages.matching.sites import AlignedSite, gather_places, sequences_of
from estimation.magnetic_map.stages.matching.windows import FieldWindows
from estimation.magnetic_map.stages.site_graph.covariance import position_covariances
from estimation.magnetic_map.stages.site_graph.drive_states import DriveStates
from estimation.magnetic_map.stages.site_graph.floor_ransac import find_floors
from estimation.magnetic_map.stages.site_graph.loop_closures import SiteObservations, close_loops, structure_of
from estimation.magnetic_map.stages.site_graph.map_frame import MapFrame
from estimation.method import Recipe
from estimation.numerics.heap import trim_heap
from factors.core.geometry import Array
from factors.magnetic_map import loop_closure


@dataclass(frozen=True)
class SolvedSite:
    states: DriveStates
    sequences: Sequences
    field: FieldMap
    solution: Solution
    covariances: list[Array]  # per drive, of each keyframe's position
    frame_sigma: Array


def solve_closures(
    states: DriveStates, placed: AlignedSite, fleet: Fleet, frame: MapFrame, recipe: Recipe[MapGraphOptions]
) -> tuple[DriveStates, SiteObservations, Solution]:
    """Twice: the first round corrects distances and heights, so that the second finds more places, and the floors."""
    for again in (False, True):
        states = frame.align(states, recipe)
        trim_heap(len(states))
        windows = FieldWindows(sequences_of(states.tracks(), fleet), recipe.options.matching)
        floors = find_floors(windows.sequences, fleet, recipe.options.floors) if again else None
        passes = gather_places(windows.lenient(), placed, everywhere=again)
        observed = SiteObservations(windows.sequences, passes, floors, frame, recipe.options.floors)
        del windows  # they take more memory than the graph
        round_recipe = _second_round(recipe) if again else _loose_tolerance(recipe)
        states, solution = close_loops(states, observed, round_recipe)
    return states, observed, solution


def _solves_field(recipe: Recipe[MapGraphOptions]) -> bool:
    return FIELD in recipe.terms and recipe.options.field_steps > 0


def _loose_tolerance(recipe: Recipe[MapGraphOptions]) -> Recipe[MapGraphOptions]:
    tolerance = max(recipe.solver.tolerance, 0.05)
    return replace(recipe, solver=recipe.solver.model_copy(update={"tolerance": tolerance}))


def _second_round(recipe: Recipe[MapGraphOptions]) -> Recipe[MapGraphOptions]:
    """Without a second round of GNC on the closures' loss; and roughly, if the field is still to come."""
    recipe = _loose_tolerance(recipe) if _solves_field(recipe) else recipe
    if (term := recipe.terms.get(loop_closure.place_closure.name)) is None:
        return recipe
    loss = term.settings.loss
    return replace(recipe, terms={**recipe.terms, term.name: term.changed(loss=loss.at(loss.scale))})


def solve_with_field(
    states: DriveStates, observed: SiteObservations, solution: Solution, fleet: Fleet, recipe: Recipe[MapGraphOptions]
) -> SolvedSite:
    sequences = observed.sequences.with_positions(states.tracks())
    floors = find_floors(sequences, fleet, recipe.options.floors)
    if _solves_field(recipe):
        observed = replace(observed, sequences=sequences, floors=floors)
        stored = fleet.site.sequences if fleet.site else None
        joint = optimise_jointly(states, observed, solution.state, stored, recipe)
        states, solution, equations = joint.states, joint.solution, joint.equations
        field_along: Callable[[Sequences], FieldMap] = partial(joint.field_map, floors)
    else:
        equations = NormalEquations(solution.problem, structure_of(states), solution.state)
        field_along = partial(fit_to_paths, floors=floors, recipe=recipe)
    assert observed.frame is not None
    trim_heap(len(states))
    own_frame = not observed.frame.stored and observed.frame.north != "user"
    sequences = sequences_of(states.tracks(), fleet)
    field, errors = parallel.side_by_side(
        lambda: field_along(sequences),
        lambda: position_covariances(states, equations, own_frame=own_frame),
    )
    return SolvedSite(states, sequences, field, solution, *errors)

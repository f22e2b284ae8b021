"""The site's graph without its field: loop closures, floors and anchors, on each drive's placement and shape.

It minimises Σ |shape|² + Σ ρ(|pass − place|²) + the floors' and anchors' terms. The first sum is the marginal cost of
all of a drive's inertial factors, and places act as the landmarks of bundle adjustment.
"""

from dataclasses import dataclass, field

import numpy as np

from estimation.graph import Problem, Solution, Variables
from estimation.graph.normal_equations import SchurStructure
from estimation.graph.schur_solver import solve_by_groups
from estimation.magnetic_map.options import FloorSettings, MatchingOptions
from estimation.magnetic_map.records.floors import Floors
from estimation.magnetic_map.records.sequences import Sequences
from estimation.magnetic_map.stages.matching.places import PlacePasses
from estimation.magnetic_map.stages.site_graph import floor_ransac, user_factors
from estimation.magnetic_map.stages.site_graph.drive_states import DriveStates
from estimation.magnetic_map.stages.site_graph.map_frame import MapFrame
from estimation.method import Recipe
from factors.core.geometry import Array, Indices
from factors.core.manifolds import SCALAR, VECTOR3
from factors.magnetic_map import floor, loop_closure, site

_LEVEL_STEPS = 8  # rows between floor factors
_FLOOR_CELL = 10.0  # m
_CHORD_STEPS = 8  # rows on either side of a place


@dataclass(frozen=True)
class SiteObservations:
    """What the site's factors are made from. `sequences` has the stored drives, if any, and then the new ones."""

    sequences: Sequences
    passes: PlacePasses
    floors: Floors | None = None
    frame: MapFrame | None = None
    floor_settings: FloorSettings = field(default_factory=FloorSettings)


def close_loops(
    states: DriveStates, observed: SiteObservations, recipe: Recipe[MatchingOptions]
) -> tuple[DriveStates, Solution]:
    solution = solve_by_groups(site_problem(states, observed, recipe), structure_of(states), recipe.solver)
    return states.solved(solution.state), solution


def structure_of(states: DriveStates) -> SchurStructure:
    return SchurStructure(len(states), ("placement", "shape", "lane"))


def site_problem(states: DriveStates, observed: SiteObservations, recipe: Recipe[MatchingOptions]) -> Problem:
    """A place or a floor that stored drives pass is held fixed."""
    problem = recipe.problem()
    problem.variables("placement", site.PLACEMENT, states.placement)
    problem.variables("shape", site.SHAPE, states.shape)
    problem.variables("lane", site.LANE, states.lane)
    problem.add(site.drive_placement, placement=problem["placement"], guess=states.placement)
    for prior, name in ((site.drive_shape, "shape"), (loop_closure.lane, "lane")):
        if problem.uses(prior):
            problem.add(prior, None, **{name: problem[name]})
        else:
            problem.hold(problem[name])
    _add_closures(problem, states, observed.sequences, observed.passes)
    if observed.floors and problem.uses(floor.level):
        _add_levels(problem, states, observed.sequences, observed.floors, observed.floor_settings)
    if observed.frame:
        anchored = observed.frame.add_anchors(problem, states)
        anchored |= user_factors.attach_to_site(problem, states, recipe)
        if not anchored and len(observed.sequences.names) == len(states):
            # Nothing says where the site is, so its longest drive defines the frame.
            problem.hold(problem["placement"][np.argmax(np.diff(observed.sequences.bounds))])
    problem.last = ("place", "floor_height", "floor_slope")
    return problem


def _add_closures(problem: Problem, states: DriveStates, sequences: Sequences, passes: PlacePasses) -> None:
    drive = sequences.drive[passes.nearest] - (len(sequences.names) - len(states))
    new = drive >= 0
    place, drive = add_places(problem, sequences, passes, new, loop_closure.place_closure.name), drive[new]
    first, last = (sequences.bounds[sequences.drive[passes.nearest[new]] + side] - side for side in (0, 1))
    rows = (np.clip(passes.row[new] + steps, first, last) for steps in (-_CHORD_STEPS, 0, _CHORD_STEPS))
    behind, here, ahead = (states.points(drive, sequences.at(sequences.t, row)) for row in rows)
    problem.add(
        loop_closure.place_closure,
        None,
        **{name: problem[name][drive] for name in ("placement", "shape", "lane")},
        place=place[passes.place[new]],
        chord=ahead["point"] - behind["point"],
        chord_modes=ahead["modes"] - behind["modes"],
        opposed=passes.opposed[new].astype(float),
        **here,
    )


def add_places(problem: Problem, sequences: Sequences, passes: PlacePasses, new: Array, family: str) -> Variables:
    """A variable per place, at the mean of its passes; or held at that of its stored passes."""
    count = passes.place.max(initial=-1) + 1
    known = np.bincount(passes.place[~new], minlength=count) > 0
    counted = ~new | ~known[passes.place]
    sums = np.zeros((count, 3))
    np.add.at(sums, passes.place[counted], sequences.at(sequences.position, passes.row[counted]))
    place = problem.variables("place", VECTOR3, sums / np.bincount(passes.place[counted], minlength=count)[:, None])
    if family in problem.terms:
        problem.hold(place[known])
    return place


def _add_levels(
    problem: Problem, states: DriveStates, sequences: Sequences, floors: Floors, settings: FloorSettings
) -> None:
    stored = len(sequences.names) - len(states)
    rows, height = add_floors(problem, sequences, stored, floors, settings)
    slope = problem.variables("floor_slope", floor.SLOPE, floors.slope)
    problem.hold(slope[~floors.slope.any(axis=1) | (stored > 0)])
    # A floor's unevenness belongs to the place: more passes over it must not flatten it more.
    cells = np.column_stack([np.floor(sequences.position[rows, :2] / _FLOOR_CELL), height.indices])
    order = np.random.default_rng(0).permutation(len(rows))
    once = order[np.unique(cells[order], axis=0, return_index=True)[1]]
    rows, level = rows[once], height.indices[once]
    drive = sequences.drive[rows] - stored
    problem.add(
        floor.level,
        None,
        **{name: problem[name][drive] for name in ("placement", "shape", "lane")},
        floor_height=height[once],
        floor_slope=slope[level],
        from_centre=sequences.position[rows, :2] - floors.centre[level],
        **states.points(drive, sequences.t[rows]),
    )


def add_floors(
    problem: Problem, sequences: Sequences, stored: int, floors: Floors, settings: FloorSettings
) -> tuple[Indices, Variables]:
    """A height per level. Returns rows of the new drives that are on a floor, every few metres, and its height."""
    level = floor_ransac.level_of_rows(sequences, floors, settings)
    rows = np.flatnonzero((level >= 0) & (sequences.drive >= stored))[::_LEVEL_STEPS]
    height = problem.variables("floor_height", SCALAR, floors.heights)
    problem.hold(height[np.unique(level[(level >= 0) & (sequences.drive < stored)])])
    return rows, height[level[rows]]

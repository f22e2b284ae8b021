"""The site's graph without its field: loop closures, floors and anchors, on each drive's placement and shape."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from estimation.graph import Problem, Solution, Variables
from estimation.graph.normal_equations import SchurStructure
from estimation.graph.schur_solver import solve_by_groups
from estimation.magnetic_map.records.floors import Floors
from estimation.magnetic_map.records.sequences import Sequences
from estimation.magnetic_map.stages.matching.places import Passes
from estimation.magnetic_map.stages.site_graph import floor_ransac, user_factors
from estimation.magnetic_map.stages.site_graph.drive_states import Bending
from estimation.magnetic_map.stages.site_graph.map_frame import Frame
from estimation.method import Recipe
from factors.core.geometry import Array, Indices
from factors.core.manifolds import SCALAR, VECTOR3
from factors.magnetic_map import floor, loop_closure, site

_LEVEL_STEPS = 8  # rows between floor factors
_FLOOR_CELL = 10.0  # m
_CHORD_STEPS = 8  # rows on either side of a place


@dataclass(frozen=True)
class Evidence:
    """What the site's factors are made from. `sequences` has the stored drives, if any, and then the new ones."""

    sequences: Sequences
    passes: Passes
    floors: Floors | None = None
    frame: Frame | None = None


def close_loops(bending: Bending, evidence: Evidence, recipe: Recipe[Any]) -> tuple[Bending, Solution]:
    solution = solve_by_groups(site_problem(bending, evidence, recipe), structure_of(bending), recipe.solver)
    return bending.solved(solution.state), solution


def structure_of(bending: Bending) -> SchurStructure:
    return SchurStructure(len(bending), ("placement", "shape", "lane"))


def site_problem(bending: Bending, evidence: Evidence, recipe: Recipe[Any]) -> Problem:
    """A place or a floor that stored drives pass stays put."""
    problem = recipe.problem()
    bending.add_to(problem)
    problem.add(site.drive_placement, placement=problem["placement"], guess=bending.placement)
    for prior, name in ((site.drive_shape, "shape"), (loop_closure.lane, "lane")):
        if problem.uses(prior):
            problem.add(prior, None, **{name: problem[name]})
        else:
            problem.hold(problem[name])
    _add_closures(problem, bending, evidence.sequences, evidence.passes)
    if evidence.floors and problem.uses(floor.level):
        _add_levels(problem, bending, evidence.sequences, evidence.floors, recipe.options.floors)
    if evidence.frame:
        anchored = evidence.frame.add_anchors(problem, bending) | user_factors.attach_to_site(problem, bending, recipe)
        if not anchored and len(evidence.sequences.names) == len(bending):
            # Nothing says where the site is, so its longest drive defines the frame.
            problem.hold(problem["placement"][np.argmax(np.diff(evidence.sequences.bounds))])
    problem.last = ("place", "floor_height", "floor_slope")
    return problem


def _add_closures(problem: Problem, bending: Bending, sequences: Sequences, passes: Passes) -> None:
    drive = sequences.drive[passes.nearest] - (len(sequences.names) - len(bending))
    new = drive >= 0
    place, drive = add_places(problem, sequences, passes, new, loop_closure.place_closure.name), drive[new]
    first, last = (sequences.bounds[sequences.drive[passes.nearest[new]] + side] - side for side in (0, 1))
    behind, here, ahead = (
        bending.points(drive, sequences.at(sequences.t, np.clip(passes.row[new] + steps, first, last)))
        for steps in (-_CHORD_STEPS, 0, _CHORD_STEPS)
    )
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


def add_places(problem: Problem, sequences: Sequences, passes: Passes, new: Array, family: str) -> Variables:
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
    problem: Problem, bending: Bending, sequences: Sequences, floors: Floors, settings: floor_ransac.FloorSettings
) -> None:
    stored = len(sequences.names) - len(bending)
    rows, height = add_floors(problem, sequences, stored, floors, settings)
    slope = problem.variables("floor_slope", floor.SLOPE, floors.slope)
    problem.hold(slope[~floors.slope.any(axis=1) | (stored > 0)])
    # A floor's unevenness belongs to the place: more passes over it must not flatten it more.
    cells = np.column_stack([np.floor(sequences.position[rows, :2] / _FLOOR_CELL), height.indices])
    order = np.random.default_rng(0).permutation(len(rows))
    once = order[np.unique(cells[order], axis=0, return_index=True)[1]]
    rows, deck = rows[once], height.indices[once]
    drive = sequences.drive[rows] - stored
    problem.add(
        floor.level,
        None,
        **{name: problem[name][drive] for name in ("placement", "shape", "lane")},
        floor_height=height[once],
        floor_slope=slope[deck],
        from_centre=sequences.position[rows, :2] - floors.centre[deck],
        **bending.points(drive, sequences.t[rows]),
    )


def add_floors(
    problem: Problem, sequences: Sequences, stored: int, floors: Floors, settings: floor_ransac.FloorSettings
) -> tuple[Indices, Variables]:
    """A height per deck. Returns rows of the new drives that are on a floor, every few metres, and its height."""
    deck = floor_ransac.on_decks(sequences, floors, settings)
    rows = np.flatnonzero((deck >= 0) & (sequences.drive >= stored))[::_LEVEL_STEPS]
    height = problem.variables("floor_height", SCALAR, floors.heights)
    problem.hold(height[np.unique(deck[(deck >= 0) & (sequences.drive < stored)])])
    return rows, height[deck[rows]]

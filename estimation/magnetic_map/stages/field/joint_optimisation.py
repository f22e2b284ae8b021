"""The site's whole graph: the field, loop closures, floors and anchors, solved with every drive's path and iron.

Two things in its factors depend on the solution: which nodes a reading bears on, and how far a stretch is discounted.
So the graph is built again after each of the first steps, as ICP matches its points again. Once the drives have
settled, it is solved to convergence; that graph is the one that a run exposes.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter1d

from estimation import progress
from estimation.graph import Problem, Solution
from estimation.graph.batch import Batch
from estimation.graph.normal_equations import FEW_GROUPS, NormalEquations, SchurStructure, factorise
from estimation.graph.schur_solver import relaxed_step, solve_structured
from estimation.graph.variables import State
from estimation.magnetic_map.records import field_map
from estimation.magnetic_map.records.floors import Floors
from estimation.magnetic_map.records.sequences import Sequences
from estimation.magnetic_map.records.spline_grid import MARGIN, Grid
from estimation.magnetic_map.stages.field import field_factors
from estimation.magnetic_map.stages.field.field_factors import FIELD, Probes, Survey
from estimation.magnetic_map.stages.site_graph.drive_states import Bending
from estimation.magnetic_map.stages.site_graph.loop_closures import Evidence, site_problem
from estimation.method import Recipe
from factors.core.geometry import Array, Indices
from factors.magnetic_map import site_field

_OWN = ("placement", "shape", "lane", "iron", "iron_drift")
_STRETCH = 15.0  # m over which a misfit is judged
# How far nineteen in twenty readings may move, in m: in the last graph's first step, and in its last.
_SETTLED, _CONVERGED = 0.08, 0.035
_CELL, _MOST_CELLS = 6.0, 260  # m: the coarse map's pieces, which grow on a large site
_CROWDED = 1.9  # m between readings
_UNKNOWN = 1e3  # µT
_CELL_SIGMAS = (10.0, 10.0, 3.0, 3.0, 3.0)  # m and µT: each may shift, and take an offset


@dataclass(frozen=True)
class Joint:
    """A solved graph, with the grid of its `field` block, and the normal equations of its last step."""

    bending: Bending
    solution: Solution
    grid: Grid
    equations: NormalEquations

    def field_map(self, floors: Floors, sequences: Sequences) -> field_map.FieldMap:
        state = self.solution.state
        if "floor_height" in state:
            floors = replace(floors, heights=state["floor_height"][:, 0], slope=state["floor_slope"])
        draws, columns = field_map.error_draws(self.equations.shared_factors), self.equations.columns
        draws = np.vstack([draws, np.full(draws.shape[1], _UNKNOWN)])  # for a node without factors, whose column is -1
        errors = draws[columns["mean_field"][0]], draws[columns["field"].T.ravel()]
        driven = sequences.position[sequences.each_metre()]
        return field_map.field_map_of(self.grid, floors, state["mean_field"][0], state["field"], errors, driven)


def refine(bending: Bending, evidence: Evidence, closed: State, stored: Sequences | None, recipe: Recipe[Any]) -> Joint:
    """Go on from the solution with the loops `closed`. Stored drives add their readings, and stay as they are."""
    assert evidence.floors is not None
    spacing = field_factors.reading_step(evidence.sequences)
    probes = [*(Probes.of(track, spacing) for track in bending.reckoned), *([Probes.stored(stored)] if stored else [])]
    # The floors have been found anew since.
    state = {name: closed[name] for name in closed if not name.startswith("floor_")}
    build, grid, preconditioner = 0, None, None

    def moves(*states: State) -> float:
        before, after = (field_factors.positions(probes, bending.solved(one)) for one in states)
        return float(np.quantile(np.linalg.norm(after - before, axis=1), 0.95))

    def converged(*states: State) -> bool:
        return moves(*states) < _CONVERGED * (2 if len(bending) > FEW_GROUPS else 1)  # longer steps leave less to go

    while True:
        build += 1
        with progress.step(f"graph {build}"):
            surveys = field_factors.surveys(probes, bending, evidence.floors)
            problem, grid, structure = _build(bending, evidence, probes, surveys, spacing, grid, state, recipe)
            equations = NormalEquations(problem, structure, problem.initial, preconditioner)
            step = equations.step() if build == 1 else relaxed_step(equations)
            state = equations.moved(step)
        if build >= recipe.options.field_steps or (build > 1 and moves(equations.state, state) < _SETTLED):
            solution, equations = solve_structured(equations, step, recipe.solver, converged)
            return Joint(bending.solved(solution.state), solution, grid, equations)
        # The first graph's discounts are those of drives that do not fit yet; later ones differ little.
        bending, preconditioner = bending.solved(state), equations.preconditioner if build > 1 else None
        del problem, structure, equations  # so that two graphs are never in memory at once


def _build(
    bending: Bending,
    evidence: Evidence,
    probes: Sequence[Probes],
    surveys: Sequence[Survey],
    step: float,
    last_grid: Grid | None,
    start: State,
    recipe: Recipe[Any],
) -> tuple[Problem, Grid, SchurStructure]:
    """`step` is the distance between readings, and `start` the last graph's solution."""
    settings, sigma, whole = recipe.options.field, recipe.terms[FIELD].parameters["sigma"], Survey.joined(surveys)
    margin = MARGIN - (step > _CROWDED)  # where every lane is driven, the map need not reach out to others
    grid = Grid.around(whole.position, whole.layer, settings.spacing, last_grid.centre if last_grid else None, margin)
    design, problem = field_map.design(grid, whole.position, whole.layer), site_problem(bending, evidence, recipe)
    problem.initial |= {name: start[name] for name in problem.blocks.keys() & start.keys()}
    if last_grid is None:
        mean = whole.field.mean(axis=0)
        information = design.T @ design + field_map.USUAL_MISFIT**2 * settings.information(grid)
        nodes = factorise(information).solve(design.T @ (whole.field - mean).ravel()).reshape(2, -1).T
    else:
        known = last_grid.find(grid.keys)
        mean, nodes = start["mean_field"][0], start["field"][known] * (known >= 0)[:, None]
    field_factors.add_field(problem, bending, grid, nodes, mean, recipe)
    if evidence.frame and evidence.frame.earth_field is not None and not evidence.frame.stored:
        problem.add(site_field.earth_field, mean_field=problem["mean_field"], vertical=evidence.frame.earth_field[2])

    # The field's change with height, for no curl and no divergence.
    east, north = (
        (field_map.design(grid, whole.position, whole.layer, by) @ nodes.T.ravel()).reshape(-1, 3) / grid.spacing
        for by in ((1, 0), (0, 1))
    )
    rise = np.column_stack([east[:, 2], north[:, 2], -east[:, 0] - north[:, 1]])
    squares = np.mean((mean + (design @ nodes.T.ravel()).reshape(-1, 3) - whole.field) ** 2, axis=1)
    # So many readings in a row say as much as one independent one, if their errors are a Gauss-Markov process.
    repetition = 1 / np.tanh(step / (2 * settings.persistence))
    cell, cells, stop = _cells(whole), dict[Batch, Indices](), 0
    for number, survey in enumerate(surveys):
        own = slice(stop, stop := stop + len(survey))
        excess = np.maximum(uniform_filter1d(squares[own], round(_STRETCH / step)) / sigma**2, 1)
        given = {"discount": np.sqrt(excess * repetition), "rise": rise[own]}
        drive = number if number < len(bending) else None
        added = field_factors.add_readings(problem, drive, probes[number], survey, given, grid)
        cells |= {batch: cell[own][rows] for batch, rows in added}
    return problem, grid, SchurStructure(len(bending), _OWN, "field", cells, _by_cell, _CELL_SIGMAS)


def _cells(survey: Survey) -> Indices:
    """Each reading's cell of the coarse map."""
    size = _CELL
    while True:
        keys = Grid.around(survey.position[:1], survey.layer[:1], size).cell_keys(survey.position, survey.layer)
        distinct, cell = np.unique(keys, return_inverse=True)
        if len(distinct) <= _MOST_CELLS + 8 * survey.layer.max():
            return cell
        size *= 1.25


def _by_cell(jacobians: Mapping[str, Array]) -> Array:
    """Shifting a piece of the map acts as shifting the drive back; its offset acts as the mean field does."""
    return np.concatenate([-jacobians["placement"][:, :, 1:3], jacobians["mean_field"]], axis=2)

"""The site's whole graph: the field, loop closures, floors and anchors, solved with every drive's path and iron.

Two things in its factors depend on the solution: which nodes a reading bears on, and how far a stretch is discounted.
So the graph is built again after each of the first steps, as ICP matches its points again. Once the drives have
settled, it is solved to convergence on the Schur complement; that graph is the one that a run exposes.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import uniform_filter1d

from estimation import progress
from estimation.graph import Problem, Solution
from estimation.graph.batch import Batch
from estimation.graph.normal_equations import FEW_GROUPS, NormalEquations, SchurStructure, factorise
from estimation.graph.schur_solver import relaxed_step, solve_structured
from estimation.graph.variables import State
from estimation.magnetic_map.options import MapGraphOptions
from estimation.magnetic_map.records.field_map import FieldMap, design
from estimation.magnetic_map.records.floors import Floors
from estimation.magnetic_map.records.sequences import Sequences
from estimation.magnetic_map.records.spline_grid import MARGIN, SplineGrid
from estimation.magnetic_map.stages.field import field_factors
from estimation.magnetic_map.stages.field.field_factors import FIELD, FieldSamples, PlacedSamples
from estimation.magnetic_map.stages.field.spline_fit import USUAL_MISFIT, error_draws, field_map_of, prior_information
from estimation.magnetic_map.stages.site_graph.drive_states import VARIABLES, DriveStates
from estimation.magnetic_map.stages.site_graph.loop_closures import SiteObservations, site_problem
from estimation.method import Recipe
from factors.core.geometry import Array, Indices
from factors.magnetic_map import site_field

_MISFIT_WINDOW = 15.0  # m of road over which a misfit is judged
# How far nineteen in twenty readings may move, in m: in the last graph's first step, and in its last.
_MAX_FIRST_STEP, _MAX_LAST_STEP = 0.08, 0.035
_CELL, _MAX_CELLS = 6.0, 260  # m, and count: the cells of the solver's coarse model, which grow on a large site
_CROWDED_STEP = 1.9  # m between readings: only a site with very many passes has more
_UNOBSERVED_SIGMA = 1e3  # µT, of a node without factors
_CELL_SIGMAS = (10.0, 10.0, 3.0, 3.0, 3.0)  # m and µT: each may shift, and take an offset


@dataclass(frozen=True)
class JointSolution:
    """A solved graph, with the grid of its `field` block, and the normal equations of its last step."""

    states: DriveStates
    solution: Solution
    grid: SplineGrid
    equations: NormalEquations

    def field_map(self, floors: Floors, sequences: Sequences) -> FieldMap:
        state = self.solution.state
        if "floor_height" in state:
            floors = replace(floors, heights=state["floor_height"][:, 0], slope=state["floor_slope"])
        draws, columns = error_draws(self.equations.shared_factors), self.equations.columns
        draws = np.vstack([draws, np.full(draws.shape[1], _UNOBSERVED_SIGMA)])  # a node without factors has column -1
        errors = draws[columns["mean_field"][0]], draws[columns["field"].T.ravel()]
        driven = sequences.position[sequences.each_metre()]
        return field_map_of(self.grid, floors, state["mean_field"][0], state["field"], errors, driven)


def optimise_jointly(
    states: DriveStates,
    observed: SiteObservations,
    closed: State,
    stored: Sequences | None,
    recipe: Recipe[MapGraphOptions],
) -> JointSolution:
    """Go on from the solution with the loops `closed`. Stored drives add their readings, and stay as they are."""
    assert observed.floors is not None
    spacing = field_factors.reading_step(observed.sequences)
    samples = [FieldSamples.of(track, spacing) for track in states.reckoned]
    samples += [FieldSamples.stored(stored)] if stored else []
    # The floors have been found anew since.
    state = {name: closed[name] for name in closed if not name.startswith("floor_")}
    build, grid, preconditioner = 0, None, None

    def step_length(*pair: State) -> float:
        before, after = (field_factors.plan_positions(samples, states.solved(one)) for one in pair)
        return float(np.quantile(np.linalg.norm(after - before, axis=1), 0.95))

    def converged(*pair: State) -> bool:
        slack = 2 if len(states) > FEW_GROUPS else 1  # longer steps leave less to go
        return step_length(*pair) < _MAX_LAST_STEP * slack

    while True:
        build += 1
        with progress.step(f"graph {build}"):
            placed = field_factors.place_samples(samples, states, observed.floors)
            problem, grid, structure = _build(states, observed, samples, placed, spacing, grid, state, recipe)
            equations = NormalEquations(problem, structure, problem.initial, preconditioner)
            step = equations.step() if build == 1 else relaxed_step(equations)
            state = equations.moved(step)
        if build >= recipe.options.field_steps or (build > 1 and step_length(equations.state, state) < _MAX_FIRST_STEP):
            solution, equations = solve_structured(equations, step, recipe.solver, converged)
            return JointSolution(states.solved(solution.state), solution, grid, equations)
        # The first graph's discounts are those of drives that do not fit yet; later ones differ little.
        states, preconditioner = states.solved(state), equations.preconditioner if build > 1 else None
        del problem, structure, equations  # so that two graphs are never in memory at once


def _build(
    states: DriveStates,
    observed: SiteObservations,
    samples: Sequence[FieldSamples],
    placed: Sequence[PlacedSamples],
    step: float,
    last_grid: SplineGrid | None,
    start: State,
    recipe: Recipe[MapGraphOptions],
) -> tuple[Problem, SplineGrid, SchurStructure]:
    """`step` is the distance between readings, and `start` the last graph's solution."""
    settings, sigma, whole = recipe.options.field, recipe.terms[FIELD].parameters["sigma"], PlacedSamples.joined(placed)
    margin = MARGIN - (step > _CROWDED_STEP)  # where every lane is driven, the map need not reach out to others
    centre = last_grid.centre if last_grid else None
    grid = SplineGrid.around(whole.position, whole.layer, settings.spacing, centre, margin)
    matrix, problem = design(grid, whole.position, whole.layer), site_problem(states, observed, recipe)
    problem.initial |= {name: start[name] for name in problem.blocks.keys() & start.keys()}
    if last_grid is None:
        mean = whole.field.mean(axis=0)
        information = matrix.T @ matrix + USUAL_MISFIT**2 * prior_information(grid, settings)
        nodes = factorise(information).solve(matrix.T @ (whole.field - mean).ravel()).reshape(2, -1).T
    else:
        known = last_grid.find(grid.keys)
        mean, nodes = start["mean_field"][0], start["field"][known] * (known >= 0)[:, None]
    field_factors.add_field(problem, states, grid, nodes, mean, recipe)
    if observed.frame and observed.frame.earth_field is not None and not observed.frame.stored:
        problem.add(site_field.earth_field, mean_field=problem["mean_field"], vertical=observed.frame.earth_field[2])

    # The field's change with height, for no curl and no divergence.
    slopes = (design(grid, whole.position, whole.layer, by) @ nodes.T.ravel() for by in ((1, 0), (0, 1)))
    east, north = (slope.reshape(-1, 3) / grid.spacing for slope in slopes)  # (samples, 3)
    rise = np.column_stack([east[:, 2], north[:, 2], -east[:, 0] - north[:, 1]])
    squares = np.mean((mean + (matrix @ nodes.T.ravel()).reshape(-1, 3) - whole.field) ** 2, axis=1)
    # So many readings in a row say as much as one independent one, if their errors are a Gauss-Markov process.
    repetition = 1 / np.tanh(step / (2 * settings.persistence))
    cell, cells, stop = _cells(whole), dict[Batch, Indices](), 0
    for number, part in enumerate(placed):
        own = slice(stop, stop := stop + len(part))
        excess = np.maximum(uniform_filter1d(squares[own], round(_MISFIT_WINDOW / step)) / sigma**2, 1)
        given = {"discount": np.sqrt(excess * repetition), "rise": rise[own]}
        drive = number if number < len(states) else None
        added = field_factors.add_readings(problem, drive, samples[number], part, given, grid)
        cells |= {batch: cell[own][rows] for batch, rows in added}
    return problem, grid, SchurStructure(len(states), VARIABLES, "field", cells, _cell_jacobians, _CELL_SIGMAS)


def _cells(part: PlacedSamples) -> Indices:
    """Each reading's cell of the coarse map."""
    size = _CELL
    while True:
        keys = SplineGrid.around(part.position[:1], part.layer[:1], size).cell_keys(part.position, part.layer)
        distinct, cell = np.unique(keys, return_inverse=True)
        if len(distinct) <= _MAX_CELLS + 8 * part.layer.max():
            return cell
        size *= 1.25


def _cell_jacobians(jacobians: Mapping[str, Array]) -> Array:
    """Shifting a piece of the map acts as shifting the drive back; its offset acts as the mean field does."""
    return np.concatenate([-jacobians["placement"][:, :, 1:3], jacobians["mean_field"]], axis=2)

"""The field's part of the site's graph: a factor per metre of every drive, on the splines' nodes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from estimation.graph import Problem, Variables
from estimation.graph.batch import Batch
from estimation.magnetic_map.options import MapOptions
from estimation.magnetic_map.records.floors import Floors
from estimation.magnetic_map.records.sequences import STEP, Sequences
from estimation.magnetic_map.records.spline_grid import SplineGrid
from estimation.magnetic_map.records.track import VisitTrack
from estimation.magnetic_map.stages.field.spline_fit import prior_factors
from estimation.magnetic_map.stages.site_graph.drive_states import VARIABLES, DriveStates, drift_basis
from estimation.method import Recipe
from estimation.numerics.columns import Columns, row_keys
from factors.core.geometry import Array, Indices, about_up, exp, rotate
from factors.core.manifolds import VECTOR3
from factors.magnetic_map import field_map, site, site_field
from factors.magnetic_map.field_map import DRIFTS
from factors.navigation import magnetic_heading

FIELD = field_map.magnetic_field.name  # the site's family goes by the same name as the one that locates a drive
READING_STEP = 1.0  # m
_ROAD_CELL = np.array([8.0, 8.0, 2.0])  # m
_PASSES, _STEPS = (5, 9, 12), (1, 1.35, 2)  # over the usual piece of road; and then, times `READING_STEP`
_BATCH_SIZE = 2000  # factors in a batch, which bounds the memory that evaluating one takes


@dataclass(frozen=True)
class FieldSamples:
    """A drive's readings, a metre or two apart, with what `site_magnetic_field` needs of its reckoned path."""

    t: Array
    reading: Array
    rotation: Array
    point: Array
    modes: Array
    drift: Array

    @classmethod
    def of(cls, track: VisitTrack, step: float) -> "FieldSamples":
        readings = track.spaced(step)
        t, modes = readings.t, track.modes_at(readings.t)[:, :5].copy()
        return cls(t, readings.field, track.rotations(readings), track.positions(t), modes, drift_basis(track, t))

    @classmethod
    def stored(cls, sequences: Sequences) -> "FieldSamples":
        """All of a stored map's drives, as one that is calibrated and in place."""
        rows = sequences.each_metre()
        constants = np.eye(3), np.zeros((5, site.MODES), np.float32), np.zeros(DRIFTS)
        rotation, modes, drift = (np.broadcast_to(one, (len(rows), *one.shape)) for one in constants)
        return cls(sequences.t[rows], sequences.field[rows], rotation, sequences.position[rows], modes, drift)


@dataclass(frozen=True)
class PlacedSamples(Columns):
    """Where each of some samples now lies, on which layer, and the field that it reads there in the site's axes."""

    position: Array
    layer: Indices
    field: Array


def reading_step(sequences: Sequences) -> float:
    """Metres between a drive's factors. Where many drives share the roads, fewer say as much."""
    road = len(np.unique(row_keys(np.floor(sequences.position[::4] / _ROAD_CELL)))) * _ROAD_CELL[0]
    return READING_STEP * float(np.interp(STEP * len(sequences) / road, _PASSES, _STEPS))


def plan_positions(samples: Sequence[FieldSamples], states: DriveStates) -> Array:
    """Where all the drives' samples now lie on the plan."""
    found = []
    for own, placement, shape in zip(samples, states.placement, states.shape, strict=False):
        deformed = own.point[:, :2] + own.modes[:, 3:] @ shape  # (samples, 2)
        found.append(deformed @ about_up(placement[0])[:2, :2].T + placement[1:3])
    return np.vstack(found)


def place_samples(samples: Sequence[FieldSamples], states: DriveStates, floors: Floors) -> list[PlacedSamples]:
    """Of the drives as they now lie; and of any further samples, which are stored ones."""
    found = []
    for drive, own in enumerate(samples):
        position, seen = own.point, own.reading
        if drive < len(states):
            track, shape = states.reckoned[drive], states.shape[drive]
            placement, iron, change = states.placement[drive], states.iron[drive], own.modes @ shape
            turn, rise = about_up(placement[0]), np.interp(own.t, track.t, track.modes[:, 5] @ shape)
            position = (position + np.column_stack([change[:, 3:], rise])) @ turn.T + placement[1:]
            inverse_soft_iron = np.linalg.inv(np.eye(3) + iron[3:].reshape(3, 3))
            calibrated = (seen - iron[:3] - own.drift @ states.iron_drift[drive]) @ inverse_soft_iron.T
            seen = rotate(turn @ exp(change[:, :3]) @ own.rotation, calibrated)
        found.append(PlacedSamples(position, floors.layer(position), seen))
    return found


def add_iron(problem: Problem, iron: Array, drift: Array) -> None:
    """Each drive's iron and its drift. One whose prior is switched off is held."""
    for prior, manifold, start in ((field_map.iron, field_map.IRON, iron), (field_map.iron_drift, VECTOR3, drift)):
        variables = problem.variables(prior.name, manifold, start)
        if problem.uses(prior) and FIELD in problem.terms:
            problem.add(prior, None, **{prior.name: variables})
        else:
            problem.hold(variables)


def add_field(
    problem: Problem, states: DriveStates, grid: SplineGrid, nodes: Array, mean: Array, recipe: Recipe[MapOptions]
) -> None:
    """The map's variables and each drive's iron, with their priors."""
    add_iron(problem, states.iron, states.iron_drift)
    problem.add(site_field.trust_region, placement=problem["placement"], guess=states.placement)
    problem.add(magnetic_heading.mean_field, mean_field=problem.variables("mean_field", VECTOR3, mean))
    field = problem.variables("field", site_field.NODE, nodes)
    square, gain = prior_factors(grid, recipe.options.field)
    for first in range(0, len(grid), _BATCH_SIZE):
        rows = slice(first, first + _BATCH_SIZE)
        problem.add(site_field.field_prior, field=field.chosen(square[rows]), gain=gain[rows])


def add_readings(
    problem: Problem,
    drive: int | None,
    samples: FieldSamples,
    placed: PlacedSamples,
    given: Mapping[str, Array],
    grid: SplineGrid,
) -> list[tuple[Batch, slice]]:
    """The factors of one drive, or of the stored ones. Returns each batch, and its rows of the samples.

    `given` has their `discount` and `rise`.
    """
    square = grid.square(placed.position, placed.layer, 4).reshape(len(placed), -1)
    data = {name: getattr(samples, name) for name in ("reading", "rotation", "point", "modes", "drift")}
    data["corner"] = np.floor(placed.position[:, :2] / grid.spacing) * grid.spacing
    data |= {"spacing": np.full(len(placed), grid.spacing), **given}
    added, own = [], _own_variables(problem, drive)
    for rows in (slice(first, first + _BATCH_SIZE) for first in range(0, len(placed), _BATCH_SIZE)):
        arguments = {name: column[rows] for name, column in data.items()}
        arguments |= {"mean_field": problem["mean_field"], "field": problem["field"].chosen(square[rows]), **own}
        problem.add_term(problem.terms[FIELD], samples.t[rows], arguments)
        added.append((problem.batches[-1], rows))
    return added


def _own_variables(problem: Problem, drive: int | None) -> dict[str, Variables]:
    blocks = {name: problem[name] for name in VARIABLES}
    if drive is None:  # the stored drives share variables that are held at zero
        for name in VARIABLES:
            manifold, count = problem.blocks[name].manifold, DRIFTS if name == "iron_drift" else 1
            blocks[name] = problem.variables(f"stored_{name}", manifold, manifold.origin(count))
            problem.hold(blocks[name])
    drifts = blocks.pop("iron_drift").chosen(DRIFTS * (drive or 0) + np.arange(DRIFTS)[None])
    return {name: block[drive or 0] for name, block in blocks.items()} | {"iron_drift": drifts}

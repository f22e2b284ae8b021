"""Estimates the field map together with every drive's placement, shape and iron.

The factors are those of the `magnetic_field` family. Each joins one drive to 32 of the map's nodes, so the normal
equations go to conjugate gradients, with the map eliminated and a block of the preconditioner per drive. Time and
memory then grow in step with the drives.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from estimation import progress
from estimation.magnetic_map import field
from estimation.magnetic_map.closing import Bending
from estimation.magnetic_map.floors import Floors
from estimation.magnetic_map.sequences import Sequences
from estimation.magnetic_map.spline_grid import Grid
from estimation.magnetic_map.track import Readings, Track
from estimation.method import Recipe
from factors import site
from factors.geometry import Array, about_up, poses, rotate, unrotate

READING_STEP = 1.0  # m
_PLACEMENT, _SHAPE, _IRON = slice(0, 4), slice(4, 4 + site.MODES), slice(4 + site.MODES, 16 + site.MODES)
_SIZE = _IRON.stop
_STAY = np.array([0.05, 3.0, 3.0, 0.02])  # rad and m per step: nothing else holds the frame
_HEIGHT_STAY = 0.02  # m per step: the field says nothing of height, so the closures' heights are kept
_HELD = 1e12
_CURVATURE = 0.1  # share of the marginalising term's that is kept: it only damps, and all of it would creep
_CG_STEPS, _CG_TOLERANCE = 25, 1e-3


@dataclass(frozen=True)
class _Drive:
    """One drive's linearised factors, three rows per reading, in world axes.

    `whiten` takes errors of the field at its readings to sigmas; `misfit` and `jacobian` have been through it. `shift`
    is the readings' horizontal motion by the drive's parameters. `information` and `gradient` are those of its priors.
    """

    whiten: sparse.csr_array
    misfit: Array
    jacobian: Array
    shift: Array
    information: Array
    gradient: Array


def refine(bending: Bending, stored: Sequences | None, floors: Floors, recipe: Recipe[Any]) -> Bending:
    """Take Gauss-Newton steps. Stored drives add their readings, and stay as they are."""
    for step in range(steps := recipe.options.field_steps):
        progress.note(f"step {step + 1} of {steps}")
        bending = _step(bending, stored, floors, recipe)
    return bending


def _step(bending: Bending, stored: Sequences | None, floors: Floors, recipe: Recipe[Any]) -> Bending:
    term, settings, tracks = recipe.terms["magnetic_field"], recipe.options.field, bending.tracks()
    sigma = term.parameters["sigma"] / np.sqrt(term.settings.weight)
    readings = [track.spaced(READING_STEP) for track in tracks]
    positions = [track.positions(chosen.t) for track, chosen in zip(tracks, readings, strict=True)]
    seen = [track.world_field(chosen) for track, chosen in zip(tracks, readings, strict=True)]
    if stored is not None:
        rows = stored.each_metre()
        positions, seen = [*positions, stored.position[rows]], [*seen, stored.field[rows]]
    position, mean = np.concatenate(positions), np.concatenate(seen).mean(axis=0)
    layer, target = floors.layer(position[:, 2]), (np.concatenate(seen) - mean).ravel()
    grid = Grid.around(position, layer, settings.spacing)
    design, prior = field.design(grid, position, layer), settings.information(grid)
    coefficients = field.factorise(design.T @ design / sigma**2 + prior).solve(design.T @ target / sigma**2)

    drives = []
    for track, chosen, at, placement, shape in zip(
        tracks, readings, positions, bending.placement, bending.shape, strict=False
    ):
        around = field.patches(grid, coefficients.reshape(2, -1).T, mean, at, floors.layer(at[:, 2]))
        drives.append(_linearise(track, chosen, at, placement, shape, around, recipe))
    whiten, misfit = [drive.whiten for drive in drives], [drive.misfit for drive in drives]
    if stored is not None:
        whiten.append(_whitening(np.full(len(seen[-1]), 1 / sigma), settings.persistence))
        misfit.append(whiten[-1] @ (design @ coefficients - target)[-seen[-1].size :])
    matrix = sparse.block_diag(whiten, format="csr") @ design
    factors = field.factorise(matrix.T @ matrix + prior)
    draws = field.error_draws(factors)
    drives = [_marginalising(drive, grid, at, floors, draws) for drive, at in zip(drives, positions, strict=False)]

    left = np.concatenate(misfit)
    left -= matrix @ factors.solve(matrix.T @ left + prior @ coefficients)
    change = _solve(drives, matrix, factors, left)
    reckoned = [
        replace(track, iron=track.iron + row[_IRON]) for track, row in zip(bending.reckoned, change, strict=True)
    ]
    return Bending(reckoned, bending.placement + change[:, _PLACEMENT], bending.shape + change[:, _SHAPE])


def _whitening(gain: Array, persistence: float) -> sparse.csr_array:
    """Parked cars disturb metres of a drive alike: a reading counts for what the last one did not foretell."""
    memory, rows = np.exp(-READING_STEP / persistence), 3 * len(gain)
    innovation = (sparse.eye_array(rows) - memory * sparse.eye_array(rows, k=-3)) / np.sqrt(1 - memory**2)
    return (innovation @ sparse.diags_array(np.repeat(gain, 3))).tocsr()


def _linearise(
    track: Track,
    readings: Readings,
    position: Array,
    placement: Array,
    shape: Array,
    around: dict[str, Any],
    recipe: Recipe[Any],
) -> _Drive:
    term, count, rotation = recipe.terms["magnetic_field"], len(readings), track.rotations(readings)
    values = {"pose": poses(rotation, position), "iron": np.tile(track.iron, (count, 1))}
    data = {"reading": readings.field, "turn": np.eye(3)[None], "offset": np.zeros((count, 3))}
    others = {**data, "map_sigma": np.zeros(count), **around, **term.parameters}
    residual, (by_pose, by_iron) = term.family.linearize(values, others)
    weight = term.settings.weight * term.settings.loss.weight(np.linalg.norm(residual, axis=1))
    whiten = _whitening(np.sqrt(weight) / term.parameters["sigma"], recipe.options.field.persistence)

    motion = np.zeros((count, 6, _SHAPE.stop))  # of each pose, in world axes
    motion[:, 2, 0], motion[:, :, _SHAPE] = 1, track.modes_at(readings.t)
    unplaced = unrotate(about_up(placement[0]), position - placement[1:])
    motion[:, 3:, _PLACEMENT] = site.placed(placement[None], unplaced)[1]
    by_motion = by_pose[:, :, :3] @ rotation.mT @ motion[:, :3] + by_pose[:, :, 3:] @ rotation.mT @ motion[:, 3:]
    to_world = term.parameters["sigma"] * rotation @ np.linalg.inv(np.eye(3) + track.iron[3:].reshape(3, 3))
    jacobian = whiten @ (to_world @ np.concatenate([by_motion, by_iron], axis=2)).reshape(-1, _SIZE)

    information, gradient = _priors(shape, track.iron, recipe)
    heights = motion[::10, 5] / _HEIGHT_STAY
    information[: _SHAPE.stop, : _SHAPE.stop] += heights.T @ heights
    misfit, shift = whiten @ rotate(to_world, residual).ravel(), motion[:, 3:5].astype(np.float32)
    return _Drive(whiten, misfit, jacobian.astype(np.float32), shift, information, gradient)


def _priors(shape: Array, iron: Array, recipe: Recipe[Any]) -> tuple[Array, Array]:
    information, gradient = np.zeros((_SIZE, _SIZE)), np.zeros(_SIZE)
    information[_PLACEMENT, _PLACEMENT] = np.diag(_STAY**-2)
    for name, variable, span, value in (("drive_shape", "shape", _SHAPE, shape), ("iron", "iron", _IRON, iron)):
        if prior := recipe.terms.get(name):
            error, (by_value,) = prior.family.linearize({variable: value[None]}, prior.parameters)
            information[span, span] = prior.settings.weight * by_value[0].T @ by_value[0]
            gradient[span] = prior.settings.weight * by_value[0].T @ error[0]
        else:
            information[span, span] = _HELD * np.eye(len(value))
    return information, gradient


def _marginalising(drive: _Drive, grid: Grid, position: Array, floors: Floors, draws: Array) -> _Drive:
    """Add what the map's uncertainty costs, from draws of its error: a pull towards well-mapped ground.

    Without it, drives spread apart and stretch, since the splines can then fit each one's noise. Without its curvature,
    a drive with few neighbours overshoots them by metres.
    """
    layer = floors.layer(position[:, 2])
    error, *slopes = (field.design(grid, position, layer, by) @ draws for by in ((0, 0), (1, 0), (0, 1)))
    information, slope = drive.whiten.T @ drive.whiten, np.stack(slopes, axis=1) / grid.spacing
    pull = np.einsum("rd,rid->ri", information @ error, slope).reshape(-1, 3, 2).sum(axis=1)
    stiffness = (information.diagonal()[:, None, None] * (slope @ slope.mT)).reshape(-1, 3, 2, 2).sum(axis=1)
    gradient = np.einsum("ni,nik->k", pull, drive.shift) / draws.shape[1]
    curvature = np.tensordot(drive.shift, stiffness @ drive.shift, ([0, 1], [0, 1])) * _CURVATURE / draws.shape[1]
    iron = (0, _SIZE - _SHAPE.stop)
    return replace(
        drive, gradient=drive.gradient + np.pad(gradient, iron), information=drive.information + np.pad(curvature, iron)
    )


def _solve(drives: list[_Drive], matrix: sparse.csr_array, factors: Any, misfit: Array) -> Array:
    """The drives' step. `misfit` is what is left once the map has taken its own."""
    transposed, bounds = matrix.T.tocsr(), np.cumsum([0, *(len(drive.misfit) for drive in drives)])
    own = np.array([drive.information for drive in drives])
    blocks = np.linalg.inv(own + np.array([drive.jacobian.T.astype(float) @ drive.jacobian for drive in drives]))

    def gathered(rows: Array) -> Array:
        parts = np.split(rows.astype(np.float32), bounds[1:])
        return np.array([part @ drive.jacobian for drive, part in zip(drives, parts, strict=False)])

    def reduced(flat: Array) -> Array:
        step, rows = flat.reshape(-1, _SIZE), np.zeros(len(misfit))
        changes = zip(drives, step.astype(np.float32), strict=True)
        rows[: bounds[-1]] = np.concatenate([drive.jacobian @ row for drive, row in changes])
        return (gathered(rows - matrix @ factors.solve(transposed @ rows)) + rotate(own, step)).ravel()

    gradient = gathered(misfit) + np.array([drive.gradient for drive in drives])
    size = (gradient.size, gradient.size)
    inverse = LinearOperator(size, lambda flat: rotate(blocks, flat.reshape(-1, _SIZE)).ravel(), dtype=float)
    system = LinearOperator(size, reduced, dtype=float)
    return cg(system, -gradient.ravel(), rtol=_CG_TOLERANCE, maxiter=_CG_STEPS, M=inverse)[0].reshape(-1, _SIZE)

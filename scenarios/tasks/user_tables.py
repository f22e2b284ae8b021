"""The tables of what a user added to any task: each variable with its sigmas, and the factors that were rejected."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from estimation import progress
from estimation.errors import SolveError
from estimation.geodesy import Origin
from estimation.graph import Solution
from estimation.graph.estimates import Estimate, PerDrive, estimates_of, rejected_rows
from estimation.method import Recipe
from factors.core.geometry import Array
from factors.core.manifolds import Rigid
from scenarios.tasks.base import Output

REJECTED = "rejected_factors"


def added(output: Output, recipe: Recipe[Any], per_drive: PerDrive) -> Output:
    """The output with those tables, where the task has not written them itself."""
    if output.writes_own or not (recipe.attachments or recipe.scope.variables):
        return output
    own = {name: variable_table(estimate) for name, estimate in _estimates(output.solution).items()}
    for name in dict.fromkeys(name for _, found in per_drive for name in found):
        parts = [variable_table(found[name]).assign(drive=drive) for drive, found in per_drive if name in found]
        whole = pd.concat(parts, ignore_index=True)
        own[name] = whole[["drive", *whole.columns.drop("drive")]]
    for name in (name for name in recipe.scope.variables if name not in own):
        progress.warn(f"variable '{name}' is on no factor of the last graph, and so has no estimate")
    taken = {name.lower() for name in (*output.tables, REJECTED)}
    tables = {f"variable_{name}" if name.lower() in taken else name: table for name, table in own.items()}
    if output.solution and (rejected := rejected_table(output.solution)) is not None:
        tables[REJECTED] = rejected
    return replace(output, tables={**output.tables, **tables})


def _estimates(solution: Solution | None) -> dict[str, Estimate]:
    try:
        return estimates_of(solution) if solution else {}
    except SolveError as error:
        progress.warn(f"your variables have no sigmas: {error}")
        return estimates_of(solution, sigmas=False) if solution else {}


def variable_table(estimate: Estimate, origin: Origin | None = None) -> pd.DataFrame:
    """The label and the time, the value, and a sigma for each axis. Those of a rotation are about the world's axes."""
    block, kind = estimate.block, estimate.block.kind
    assert kind is not None
    columns: dict[str, Array] = {}
    if block.labels is not None:
        columns["id"] = block.labels[estimate.indices]
    if block.times is not None:
        columns["t"] = block.times[estimate.indices]
    columns |= dict(zip((axis.name for axis in kind.columns), kind.to_rows(estimate.values).T, strict=True))
    if estimate.covariances is not None:
        sigmas = np.sqrt(np.abs(np.diagonal(estimate.covariances, axis1=1, axis2=2)))[:, kind.tangent_order]
        names = ["sigma"] if kind.axes[0].name == "value" else [f"sigma_{axis.name}" for axis in kind.axes]
        columns |= dict(zip(names, sigmas.T, strict=True))
    if origin is not None and (places := positions_of(estimate)) is not None:
        columns |= dict(zip(["lat", "lon", *["alt"] * ("z" in columns)], origin.to_geodetic(places).T, strict=False))
    return pd.DataFrame(columns)


def positions_of(estimate: Estimate) -> Array | None:
    """Rows of x, y and z, if the variables are poses or points."""
    kind, manifold = estimate.block.kind, estimate.block.manifold
    if not isinstance(manifold, Rigid) and not (kind and kind.name.startswith("point")):
        return None
    places = manifold.position(estimate.values) if isinstance(manifold, Rigid) else estimate.values
    return np.pad(places, [(0, 0), (0, 3 - places.shape[1])])


def position_covariances(estimate: Estimate) -> Array | None:
    manifold, covariances = estimate.block.manifold, estimate.covariances
    if covariances is None or not isinstance(manifold, Rigid):
        return covariances
    return covariances[:, manifold.shift, manifold.shift]


def rejected_table(solution: Solution) -> pd.DataFrame | None:
    """The user's factors that their loss has all but silenced. None if none of them has a loss."""
    parts = []
    for batch in solution.problem.batches:
        if batch.stated is None or batch.term.settings.loss.kind == "none":
            continue
        rows, norms, weights = rejected_rows(batch, solution)
        several = [slot for slot in batch.variables.values() if slot.block.count > 1]
        joined = [dict.fromkeys(slot.block.describe(slot.indices[row]) for slot in several) for row in rows.tolist()]
        columns = {
            "family": batch.term.name,
            "line": pd.array([None] * len(rows) if batch.stated.lines is None else batch.stated.lines[rows], "Int64"),
            "t": np.nan if batch.times is None else batch.times[rows],
            "variables": ["; ".join(names).replace("'", "") for names in joined],
        }
        parts.append(pd.DataFrame(columns | {"residual": norms, "weight": weights}))
    return pd.concat(parts, ignore_index=True) if parts else None

"""An estimate of the task `graph` as tables, and back."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from estimation.errors import UnusableDataError
from estimation.general.records import GraphEstimate, GraphFile
from estimation.geodesy import Origin
from estimation.graph.estimates import Estimate
from estimation.graph.variables import Block
from estimation.user_graph.records import DataTable
from factors.core.kinds import KINDS, Axis
from scenarios.readers.open_table import frame_of
from scenarios.tasks.user_tables import REJECTED, rejected_table, variable_table

NOISE = "learned_noise"


def tables_of(estimate: GraphEstimate, origin: Origin | None) -> dict[str, pd.DataFrame]:
    tables = {name: variable_table(one, origin) for name, one in estimate.variables.items()}
    extra = {f"{name}_smoothed": variable_table(one, origin) for name, one in estimate.smoothed.items()}
    if estimate.solution and (rejected := rejected_table(estimate.solution)) is not None:
        extra[REJECTED] = rejected
    if estimate.noise:
        extra[NOISE] = noise_table(estimate)
    return tables | {f"{name}_" if name in tables else name: table for name, table in extra.items()}


def noise_table(estimate: GraphEstimate) -> pd.DataFrame:
    """In the axes' own units where the family states its sigmas, and otherwise as multiples of them."""
    assert estimate.solution is not None
    models = {batch.term.name: batch.stated.noise for batch in estimate.solution.problem.batches if batch.stated}
    rows = []
    for family, mixture in estimate.noise.items():
        model = models[family]
        for (component, place), sigma in np.ndenumerate(mixture.sigmas):
            known = min(place, len(model.axes) - 1)
            axis, size = (model.axes[known], model.sigmas[known]) if model.axes else (Axis("", "stated sigmas"), 1.0)
            share, mean = mixture.shares[component], size * mixture.means[component, place]
            name = axis.name or str(place + 1)
            rows.append((family, component + 1, name, axis.unit or "", share, mean, size * sigma))
    return pd.DataFrame(rows, columns=["family", "component", "axis", "unit", "share", "mean", "sigma"])


def input_tables(file: GraphFile | None, tables: Mapping[str, DataTable]) -> dict[str, pd.DataFrame]:
    """For a method from another package: the named tables, and a file's edges between poses as `edges`."""
    frames = {name: frame_of(table) for name, table in tables.items()}
    if file is not None:
        ids, kind, parts = file.poses.ids, file.poses.kind, []
        for edges in (one for one in file.edges if one.form == "between"):
            sigmas = np.linalg.norm(np.linalg.inv(edges.root), axis=2)[:, kind.tangent_order]
            names = [*(axis.name for axis in kind.columns), *(f"sigma_{axis.name}" for axis in kind.axes)]
            numbers = dict(zip(names, np.hstack([kind.to_rows(edges.measured), sigmas]).T, strict=True))
            parts.append(pd.DataFrame({"pose": ids[edges.first], "other": ids[edges.second], **numbers}))
        frames |= {"edges": pd.concat(parts, ignore_index=True)} if parts else {}
    return frames


def estimate_from(tables: object) -> GraphEstimate:
    """From tables such as the built-in method writes. Each one's columns show its kind."""
    if not isinstance(tables, Mapping) or not all(isinstance(table, pd.DataFrame) for table in tables.values()):
        raise UnusableDataError("it must return a dict with a DataFrame for each variable")
    variables: dict[str, Estimate] = {}
    for name, table in tables.items():
        fitting = [kind for kind in KINDS.values() if all(axis.name in table for axis in kind.columns)]
        if not fitting or not str(name).isidentifier():
            raise UnusableDataError(f"its table '{name}' needs a plain name, and columns such as x, y, yaw or value")
        kind = max(fitting, key=lambda kind: len(kind.columns))
        times, labels = (table[key].to_numpy() if key in table else None for key in ("t", "id"))
        block = Block(name, len(variables), kind.manifold, len(table), times, labels, kind)
        values = kind.from_rows(table[[axis.name for axis in kind.columns]].to_numpy(dtype=float, copy=True))
        variables[name] = Estimate(block, np.arange(len(table)), values, None)
    return GraphEstimate(variables, None)

"""Tries a user's own family on its starting values, for the mistakes that would give a wrong answer in silence."""

from collections.abc import Mapping

import numpy as np

from estimation import progress
from estimation.graph.expressions import Expression
from estimation.graph.variables import Variables
from estimation.user_graph import sampling
from estimation.user_graph.binding import SHIFTS, Binder
from factors.core.geometry import Array

_SAMPLED_ROWS = 12  # rows
_PERTURBATION = 0.01  # moves the values off any special point, such as a range of zero
_JACOBIAN_TOLERANCE = 0.05  # of its largest entry
_MAX_BLEND_ERROR = 5.0  # sigmas that the value between two rows may be off, in the median


def check_function(binder: Binder, variables: Mapping[str, Expression], table: Mapping[str, Array]) -> None:
    """Each row must depend on itself alone, and Jacobians that are given must be the residual's."""
    term, title = binder.attachment.term, binder.attachment.entry.title
    family, rng = term.family, np.random.default_rng(0)
    rows = np.unique(np.linspace(0, len(binder) - 1, _SAMPLED_ROWS).astype(np.intp))
    values = {}
    for name, kind in family.variables.items():
        perturbation = rng.normal(0, _PERTURBATION, (len(rows), kind.dimension))
        values[name] = kind.retract(variables[name].at(binder.problem.initial, rows), perturbation)
    data = {name: column[rows] for name, column in table.items()}
    with np.errstate(all="ignore"):
        residual, jacobians = family.linearize(values, data | term.parameters)
        last = [{name: column[-1:] for name, column in columns.items()} for columns in (values, data)]
        alone = family.residuals(last[0], last[1] | term.parameters)
        expected = [family.differences(name, values, data | term.parameters) for name in family.variables]
    if alone.shape != residual[-1:].shape or (np.abs(alone - residual[-1:]) > 1e-3 * (1 + np.abs(alone))).any():
        remedy = "use `next_` for a neighbour, and give sums and norms `axis=1`"
        progress.warn(f"{title}: a row's residual depends on other rows, so its Jacobians are wrong; {remedy}")
    for name, given, numeric in zip(family.variables, jacobians, expected, strict=True):
        size = np.maximum(np.abs(numeric), np.abs(given)).max(axis=(1, 2))
        if np.mean(np.abs(given - numeric).max(axis=(1, 2)) > _JACOBIAN_TOLERANCE * size + 1e-6) > 0.5:
            remedy = "correct it (a pose's is in body axes), or return the residual alone"
            progress.warn(f"{title}: its Jacobian by '{name}' does not match central differences; {remedy}")
    if np.isfinite(residual).all() and not np.any([np.abs(one).max() > 0 for one in expected]):
        cause = "its residual does not change with any of its variables at the start"
        progress.warn(f"{title}: {cause}; check the function")


def check_resampling(rows: Binder, keyframes: Variables) -> None:
    """Warn if a table's values do not keep their meaning when they are moved to the keyframes."""
    attachment, family = rows.attachment, rows.attachment.term.family
    t, _, columns = sampling.in_time_order(rows)
    if len(t) < 3 or keyframes.block.count < 2 or not columns:
        return
    step, keyframe_step = np.median(np.diff(t)), np.median(np.abs(np.diff(np.asarray(keyframes.block.times))))
    title, remedy = attachment.entry.title, "set `attach: exact`, which makes each row a factor at its own time"
    spans = any(name.startswith(tuple(SHIFTS)) for name in family.variables)
    if spans and abs(step / keyframe_step - 1) > 0.01 and not attachment.mode_is_stated:
        cause = f"its rows are {step:.3g} s apart and the keyframes {keyframe_step:.3g} s, so increments would be wrong"
        progress.warn(f"{title}: {cause}; {remedy}, or confirm `attach: interpolate`")
    elif spans and attachment.mode == "nearest" and abs(step / keyframe_step - 1) > 0.01 and step < 3 * keyframe_step:
        cause = f"`next_` is one keyframe ({keyframe_step:.3g} s) later, and not one row ({step:.3g} s)"
        progress.warn(f"{title}: {cause}; for increments, {remedy}")
    elif attachment.mode == "interpolate" and (off := _blend_error(rows, keyframes, t, columns)) > _MAX_BLEND_ERROR:
        cause = f"interpolating its table blends rows that differ by {off:.0f} sigmas, such as those of several anchors"
        progress.warn(f"{title}: {cause}; {remedy}")
    elif attachment.mode == "interpolate" and step > 4 * keyframe_step and not attachment.mode_is_stated:
        cause = f"interpolating its table counts each row {step / keyframe_step:.0f} times, once at every keyframe"
        progress.warn(f"{title}: {cause}; {remedy}, or confirm `attach: interpolate`")


def _blend_error(rows: Binder, keyframes: Variables, t: Array, columns: Mapping[str, Array]) -> float:
    """How far a row's residual moves when its values are replaced by the line between its neighbours'."""
    term, state = rows.attachment.term, rows.problem.initial
    middle = np.unique(np.linspace(1, len(t) - 2, 200).astype(np.intp))
    share = (t[middle] - t[middle - 1]) / np.maximum(t[middle + 1] - t[middle - 1], 1e-9)
    closest = np.abs(np.asarray(keyframes.block.times)[None] - t[middle, None]).argmin(axis=1)
    values = {}
    for name in term.family.variables:
        block = rows.block(name)
        values[name] = state[block.name][closest if block.count == keyframes.block.count else 0 * closest]
    own, blended = {}, {}
    for name in term.family.data:
        column = columns.get(rows.column_name(name), np.ones(len(t)))
        own[name], blended[name] = column[middle], column[middle - 1] * (1 - share) + column[middle + 1] * share
    with np.errstate(all="ignore"):
        first, second = (term.family.residuals(values, data | term.parameters) for data in (own, blended))
    return float(np.median(np.nan_to_num(np.linalg.norm(first - second, axis=1))))

"""The report of a user's own problem: a plan with landmarks, ellipses and loops; other variables; the errors."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection, LineCollection

from estimation.general.records import GraphEstimate
from estimation.graph.estimates import Estimate, rejected_rows
from estimation.graph.expressions import position_of
from estimation.graph.lookup import follows
from factors.core.geometry import Array
from factors.core.manifolds import Rigid
from scenarios.metrics.trajectory import Comparison
from scenarios.report import style, trajectories
from scenarios.report.parts import Listing, Plot, Section
from scenarios.tasks.graph import scoring
from scenarios.tasks.graph.exports import calibrations_of
from scenarios.tasks.graph.tables import noise_table
from scenarios.tasks.user_tables import position_covariances, positions_of, rejected_table, variable_table

_ELLIPSE_SIGMAS = np.sqrt(5.991)  # sigmas that hold 95 % in a plane
_PATH_ELLIPSES, _MOST_ELLIPSES, _MOST_LINES, _MOST_NAMES, _MOST_PANELS = 12, 400, 20_000, 20, 12
_KEPT, _REJECTED, _POINTS = style.PALETTE[2], style.PALETTE[1], style.PALETTE[3]


def sections(estimates: Mapping[str, GraphEstimate], truth: scoring.GraphTruth | None) -> Iterator[Section]:
    comparisons = {name: scoring.compare(one, truth)[0] for name, one in estimates.items()} if truth else {}
    for name, estimate in estimates.items():
        gauge = estimate.gauge
        remarks = [f"{gauge[0].upper()}{gauge[1:]}. Sigmas are relative to that."] if gauge else []
        plots = [*_plan(name, estimate, truth, comparisons.get(name)), *_time_series(name, estimate)]
        yield Section(f"Solution of {name}", [*remarks, *plots, *_listings(estimate)])
    if comparisons and truth:
        colours, parts = style.colours(estimates), []
        for name, comparison in comparisons.items():
            if scoring.compared_variable(estimates[name], truth.settings.variable).block.times is not None:
                start = comparison.reference.t[0]
                parts.append(trajectories.error_over_time(name, comparison, colours[name], start, np.empty((0, 2))))
        cdf = trajectories.error_cdf({name: one.error for name, one in comparisons.items()}, colours)
        yield Section("Errors", [cdf, *parts])


def _plan(
    method: str, estimate: GraphEstimate, truth: scoring.GraphTruth | None, match: Comparison | None
) -> Iterator[Plot]:
    places = {name: one for name, one in estimate.variables.items() if positions_of(one) is not None}
    places = {name: one for name, one in places.items() if name not in calibrations_of(estimate)}
    if not places:
        return
    figure, (axes,) = style.figure(6.5)
    if truth and match:  # the reference is moved to the estimate, whose ellipses then stay true
        path = _in_estimate_frame(match.reference.position, match)
        axes.plot(*path, color=style.REFERENCE_COLOUR, linewidth=0.7, label="reference")
        if truth.landmarks:
            axes.plot(
                *_in_estimate_frame(truth.landmarks.position, match), "+", color=style.REFERENCE_COLOUR, markersize=9
            )
    _draw_loops(axes, estimate)
    colours = iter([style.PALETTE[0], *style.PALETTE[4:]] * len(places))
    for name, one in places.items():
        moving = one.block.times is not None or (isinstance(one.block.manifold, Rigid) and len(one.indices) > 1)
        _draw_block(axes, name, one, next(colours) if moving else _POINTS, moving)
    axes.set(xlabel="x (m)", ylabel="y (m)")
    axes.set_aspect("equal", adjustable="datalim")
    figure.legend(loc="outside upper center", ncols=5)
    caption = "The solution from above. Ellipses hold 95 %, and are drawn for some poses and for the points."
    yield Plot(f"plan-{method}", figure, caption)


def _in_estimate_frame(position: Array, match: Comparison) -> Array:
    return ((position - match.shift) @ match.rotation)[:, :2].T


def _draw_block(axes: Axes, name: str, estimate: Estimate, colour: str, moving: bool) -> None:
    position, block, label = np.asarray(positions_of(estimate))[:, :2], estimate.block, style.literal(name)
    if moving:
        breaks = np.flatnonzero(~follows(block)[estimate.indices[:-1]]) + 1
        axes.plot(*np.insert(position, breaks, np.nan, axis=0).T, color=colour, linewidth=0.9, label=label)
    else:
        axes.plot(*position.T, "^", color=colour, markersize=5 if len(position) < 100 else 3, label=label)
    if not moving and block.labels is not None and len(position) <= _MOST_NAMES:
        for text, place in zip(block.labels[estimate.indices], position, strict=True):
            axes.annotate(style.literal(str(text)), place, (4, 4), textcoords="offset points", color=colour)
    if (covariance := position_covariances(estimate)) is None:
        return
    rows = np.unique(np.linspace(0, len(position) - 1, _PATH_ELLIPSES if moving else _MOST_ELLIPSES).astype(np.intp))
    variances, directions = np.linalg.eigh(covariance[rows, :2, :2])
    minor, major = 2 * _ELLIPSE_SIGMAS * np.sqrt(np.abs(variances)).T
    angles = np.degrees(np.arctan2(directions[:, 1, 1], directions[:, 0, 1]))
    look: dict[str, Any] = {"facecolors": "none", "edgecolors": colour, "linewidths": 0.6, "alpha": 0.6, "units": "xy"}
    ellipses = EllipseCollection(major, minor, angles, offsets=position[rows], offset_transform=axes.transData, **look)
    axes.add_collection(ellipses, autolim=False)


def _draw_loops(axes: Axes, estimate: GraphEstimate) -> None:
    """The factors that join two poses that do not follow each other."""
    lines: dict[bool, list[Array]] = {True: [], False: []}
    for batch in estimate.solution.problem.batches if estimate.solution else ():
        link = batch.geometry
        if not link or link.role != "link" or not link.target or not isinstance(link.origin.manifold, Rigid):
            continue
        assert estimate.solution is not None
        state = estimate.solution.state
        ends = np.stack([position_of(end).at(state)[:, :2] for end in (link.origin, link.target)], 1)  # (links, 2, 2)
        first, second = (end.unknowns()[0].keys.astype(np.int64) for end in (link.origin, link.target))
        rejected = np.isin(np.arange(len(batch)), rejected_rows(batch, estimate.solution)[0])
        lines[True].append(ends[~rejected & (np.abs(second - first) > 1)])
        lines[False].append(ends[rejected])
    for kept, colour, word in ((False, _REJECTED, "rejected"), (True, _KEPT, "kept")):
        if count := sum(map(len, lines[kept])):
            shown = np.concatenate(lines[kept])[:: 1 + count // _MOST_LINES]
            look = {"linewidths": 0.8 if kept else 0.4, "alpha": 0.8 if kept or count < 50 else 0.35}
            axes.add_collection(LineCollection(list(shown), colors=colour, label=f"{count:,} loops {word}", **look))


def _time_series(method: str, estimate: GraphEstimate) -> Iterator[Plot]:
    """Each axis of the timed variables that the plan does not show, and the heights of those that it does."""
    series = []
    for name, one in estimate.variables.items():
        if one.block.times is not None and one.block.kind is not None:
            table, axes = variable_table(one), [axis for axis in one.block.kind.columns if axis in one.block.kind.axes]
            axes = [axis for axis in axes if axis.name == "z"] if positions_of(one) is not None else axes
            series += [(name, axis, table) for axis in axes]
    if not (series := series[:_MOST_PANELS]):
        return
    figure, panels = style.panels(len(series), 3, 1.7, style.ELAPSED, "", sharex=True)
    start = min(table["t"].min() for _, _, table in series)
    for panel, (name, (axis, unit), table) in zip(panels, series, strict=True):
        sigma = "sigma" if axis == "value" else f"sigma_{axis}"
        for _, track in table.groupby("id") if "id" in table else [(None, table)]:
            (line,) = panel.plot(track["t"] - start, track[axis])
            if sigma in track:
                band = track[axis] - 2 * track[sigma], track[axis] + 2 * track[sigma]
                panel.fill_between(track["t"] - start, *band, color=line.get_color(), alpha=0.2, linewidth=0)
        panel.set_title(style.literal(name + f" {axis}" * (axis != "value") + (f" ({unit})" if unit else "")))
    yield Plot(f"variables-{method}", figure, "Variables through time, inside two sigmas.")


def _listings(estimate: GraphEstimate) -> Iterator[Listing]:
    rows = []
    for name, one in estimate.variables.items():
        if one.block.times is None and (positions_of(one) is None or one.block.labels is None):
            for row in variable_table(one).to_dict("records"):
                axes = [key for key in map(str, row) if key != "id" and not key.startswith("sigma")]
                sigmas = [row.get("sigma", row.get(f"sigma_{axis}")) for axis in axes]
                label = f"{name} {row['id']}" if "id" in row else name
                rows += [(label, axis, f"{row[axis]:.6g}", sigma) for axis, sigma in zip(axes, sigmas, strict=True)]
    if rows:
        yield Listing(pd.DataFrame(rows, columns=["variable", "axis", "value", "sigma"]), "The constants, in SI units.")
    if estimate.noise:
        yield Listing(noise_table(estimate), "The noise that was learned from the residuals.")
    if estimate.solution and (rejected := rejected_table(estimate.solution)) is not None and len(rejected):
        caption = "The factors that their loss has rejected, with their residuals in sigmas."
        yield Listing(rejected.dropna(axis=1, how="all").sort_values("residual", ascending=False), caption)

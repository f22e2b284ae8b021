"""The magnetic tasks' part of the report. The pictures are those of the scenario's first method."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.image import AxesImage
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, MaxNLocator

from estimation.magnetic_map.records.fleet import FleetEstimate, MatchList
from factors.core.geometry import Array
from scenarios.metrics.trajectory import error_figures
from scenarios.readers.map_file import MagneticMap
from scenarios.report import style
from scenarios.report.parts import Listing, Plot, Section
from scenarios.report.trajectories import error_cdf
from scenarios.tasks.magnetic_map import scoring
from scenarios.tasks.magnetic_map.inputs import ReadFleet
from scenarios.tasks.magnetic_map.tables import drives_table, stretches_table

_PIXEL, _COARSE_PIXEL, _WIDE_SITE = 0.5, 1.0, 100.0  # m
_MAX_DRIVES, _MAX_MATCHES, _MAX_SITES, _MAX_LOGS = 150, 5000, 4, 60  # drawn
_MAPPED, _LOCATED = "#c0392b", "#e6007e"
_KINDS = dict(zip(("building", "street", "handling", "walking"), np.take(style.PALETTE, [0, 6, 4, 2]), strict=True))
_NORTH = {"true": "true north", "magnetic": "magnetic north", "user": "that of the known positions"}


def sections(
    fleet: ReadFleet, estimates: Mapping[str, FleetEstimate], truth: scoring.FleetTruth | None
) -> Iterator[Section]:
    name, first = next(iter(estimates.items()))
    for number, site in enumerate(first.sites[:_MAX_SITES]):
        yield _site(name, site, number)
    if first.matches is not None and len(first.matches.kept):
        yield Section("Matches", [_matches(first, first.matches)])
    pairs = {name: scoring.pair(estimate, truth) for name, estimate in estimates.items()} if truth else {}
    if truth and (errors := {name: paired.error for name, paired in pairs.items() if paired}):
        yield Section("Errors", [_table(errors, truth), error_cdf(errors, style.colours(estimates))])
    left_out = [(name, drives_table(one, fleet.unreadable).query("site.isna()")) for name, one in estimates.items()]
    if listings := [Listing(rows[["drive", "reason"]], f"Left out by {name}.") for name, rows in left_out if len(rows)]:
        yield Section("Drives left out", listings)
    if first.stretches:
        table, placed = stretches_table(first), [one.placed for one in first.stretches]
        listing = Listing(table, f"Each stretch of each log, and its fate in {name}; stretches.csv has them all.")
        yield Section("Stretches", [listing] if all(placed) else [_timeline(table.assign(placed=placed)), listing])


def _site(method: str, estimate: FleetEstimate, number: int) -> Section:
    site, suffix = estimate.site, f"-site-{number}" if number else ""
    pixel = _COARSE_PIXEL if np.ptp(site.sequences.position, axis=0).max() > _WIDE_SITE else _PIXEL
    grid, drawn = MagneticMap(site).grid(pixel), _paths_to_draw(estimate)
    floors = [
        _floor(method, estimate, drawn, floor, grid[grid["floor"] == floor], pixel, suffix)
        for floor in site.field.floors.by_number
    ]
    facts = f"The y axis is {_NORTH[site.north]}. "
    if site.origin:
        facts += f"The origin is at latitude {site.origin[0]:.6f}°, longitude {site.origin[1]:.6f}°. "
    if site.vertical_known:
        facts += "The mean vertical field is the Earth model's."
    else:
        facts += "The vertical field's offset is unknown, and so is the field's strength; "
        facts += "`inputs.place` would settle it."
    title = f"Floors of site {number}" if number else "Floors"
    return Section(title, [facts, *floors[::-1], _heights(method, estimate, drawn, suffix)])


def _paths_to_draw(estimate: FleetEstimate) -> list[Array]:
    """Some of the paths, with NaN in the street and across gaps."""
    drawn = []
    for name in list(estimate.paths)[:: 1 + len(estimate.paths) // _MAX_DRIVES]:
        path = estimate.paths[name]
        shown = estimate.indoors(name, 0.0) & (np.diff(path.t, append=path.t[-1]) < 1.5)
        drawn.append(np.where(shown[:, None], path.position, np.nan))
    return drawn


def _floor(
    method: str, estimate: FleetEstimate, drawn: list[Array], number: int, grid: pd.DataFrame, pixel: float, suffix: str
) -> Plot:
    field, located = estimate.site.field, estimate.matches is None and not estimate.checks
    height, layer, (layers, nodes) = field.floors.by_number[number], field.floors.level_of(number), field.grid.nodes()
    extent = np.ptp(nodes[layers == layer], axis=0)
    figure_height = float(np.clip(1.4 + 3.6 * extent[1] / extent[0], 3, 7))
    figure, (left, right) = style.figure(figure_height, 1, 2, sharex=True, sharey=True)
    bar: dict[str, Any] = {"location": "bottom", "shrink": 0.7, "aspect": 30}
    if len(grid):
        strength = np.linalg.norm(grid[["bx", "by", "bz"]], axis=1)
        low, high = np.quantile(strength, [0.01, 0.99])
        shown = _raster(left, grid[["x", "y"]].to_numpy(), strength, pixel, "viridis", Normalize(low, high))
        figure.colorbar(shown, label="field strength (µT)", **bar)
    passes = field.passes / field.grid.spacing
    driven = (layers == layer) & (passes > 0.2)
    norm = LogNorm(0.2, max(passes.max(), 2))
    shown = _raster(right, nodes[driven], passes[driven], field.grid.spacing, "YlGnBu", norm)
    scale = figure.colorbar(shown, label="passes per cell", ticks=LogLocator(subs=(1, 2, 5)), format="%g", **bar)
    scale.minorticks_off()

    on_floor = (field.floors.number(np.nan_to_num(path)) == number for path in drawn)
    lines = [np.where(rows[:, None], path[:, :2], np.nan) for rows, path in zip(on_floor, drawn, strict=True)]
    width = (1.3 if located else 0.6) if len(lines) < 30 else 0.2
    left.add_collection(LineCollection(lines, colors=_LOCATED if located else _MAPPED, linewidths=width, alpha=0.8))
    grade = float(np.linalg.norm(np.broadcast_to(field.floors.slope, (len(field.floors.real), 2))[layer]))
    axes = ("x (m)", "y (m)") if estimate.site.north == "user" else ("east (m)", "north (m)")
    title = f"Floor {number}, at {height:.1f} m" + f", sloping by {grade:.1%}" * (grade > 0)
    left.set(title=title, xlabel=axes[0], ylabel=axes[1])
    right.set(title="Coverage", xlabel=axes[0])
    for panel in (left, right):
        panel.xaxis.set_major_locator(MaxNLocator(4))
    verb = "located" if located else "mapped"
    caption = f"Floor {number}: the field with the drives that {method} {verb}, and the map's coverage."
    return Plot(f"floor-{number}{suffix}", figure, caption)


def _timeline(stretches: pd.DataFrame) -> Plot:
    logs = list(stretches.groupby("drive", sort=False))[:_MAX_LOGS]
    figure, (axes,) = style.figure(1.1 + 0.16 * len(logs))
    for row, (_, parts) in enumerate(logs):
        bars = np.column_stack([parts["start"] - parts["start"].min(), parts["end"] - parts["start"]])
        lost = (parts["kind"] == "building") & ~parts["placed"]
        axes.broken_barh(bars, (row - 0.35, 0.7), facecolors=np.where(lost, _MAPPED, parts["kind"].map(_KINDS)))
    axes.set_yticks(range(len(logs)), [style.literal(_shorten(str(name))) for name, _ in logs], fontsize=7)
    axes.set(xlabel=style.ELAPSED, ylim=(len(logs) - 0.5, -0.5))
    axes.grid(False, axis="y")
    kinds = {**_KINDS, "building, not used": _MAPPED}
    handles = [Patch(color=colour, label=kind) for kind, colour in kinds.items()]
    figure.legend(handles=handles, loc="outside upper right", ncols=5)
    return Plot("stretches", figure, f"What goes on in the first {len(logs)} logs.")


def _shorten(name: str) -> str:
    return name if len(name) <= 45 else f"{name[:22]}…{name[-22:]}"


def _raster(axes: Axes, points: Array, values: Array, size: float, cmap: str, norm: Normalize) -> AxesImage:
    size = max(size, np.ptp(points, axis=0).max() / 2000)
    low = points.min(axis=0)
    cells = np.round((points - low) / size).astype(np.intp)
    image = np.full(cells.max(axis=0) + 1, np.nan)
    image[cells[:, 0], cells[:, 1]] = values
    extent = np.column_stack([low, low + size * cells.max(axis=0)]) + np.array([-size, size]) / 2
    return axes.imshow(image.T, cmap, norm, origin="lower", extent=tuple(extent.ravel()), interpolation="nearest")


def _heights(method: str, estimate: FleetEstimate, drawn: list[Array], suffix: str) -> Plot:
    figure, (side, histogram) = style.figure(3.0, 1, 2, sharey=True, width_ratios=[3, 1])
    position = estimate.site.sequences.position
    plan = position[:, :2] - (centre := position[:, :2].mean(axis=0))
    longest = np.linalg.eigh(plan.T @ plan)[1][:, -1]
    for path in drawn:
        side.plot((path[:, :2] - centre) @ longest, path[:, 2], linewidth=0.5)
    heights = position[:, 2]
    bins = np.arange(heights.min() - 0.1, heights.max() + 0.2, max(0.1, np.ptp(heights) / 300))
    histogram.hist(heights, bins, orientation="horizontal", color=style.PALETTE[0])
    for number, height in estimate.site.field.floors.by_number.items():
        histogram.axhline(height, color=style.PALETTE[1], linewidth=0.7)
        histogram.annotate(f"floor {number}", (1, height), xycoords=("axes fraction", "data"), ha="right", va="bottom")
    side.set(title="From the side", xlabel="along the site (m)", ylabel="up (m)")
    histogram.set(title="Heights driven", xlabel="half-metres driven")
    caption = f"The drives of {method} from the side, and the map's heights with its floors."
    return Plot(f"heights{suffix}", figure, caption)


def _matches(estimate: FleetEstimate, matches: MatchList) -> Plot:
    figure, (plan, scores) = style.figure(3.8, 1, 2, width_ratios=[3, 2])
    paths = {number: estimate.paths[name] for number, name in enumerate(matches.drives) if name in estimate.paths}
    both = np.isin(matches.first, list(paths)) & np.isin(matches.second, list(paths))

    def point(drive: int, t: float) -> Array:
        return paths[drive].position[np.searchsorted(paths[drive].t[:-1], t), :2]

    kinds = ("kept", matches.kept, style.PALETTE[0]), ("rejected", ~matches.kept, style.PALETTE[1])
    for label, chosen, colour in kinds:
        rows = np.flatnonzero(chosen & both)
        rows = rows[:: 1 + len(rows) // _MAX_MATCHES]
        firsts = map(point, matches.first[rows], matches.first_t[rows])
        ends = list(zip(firsts, map(point, matches.second[rows], matches.second_t[rows]), strict=True))
        plan.add_collection(LineCollection(ends, colors=colour, linewidths=0.6))
        plan.plot(*np.reshape(ends, (-1, 2)).T, ".", color=colour, markersize=1.5)
        bins = np.linspace(min(matches.score.min(), 0.99), 1, 30)
        log = bool(chosen.any() and matches.kept.any())
        scores.hist(matches.score[chosen], bins, color=colour, log=log, label=f"{label}: {chosen.sum()}")
    plan.set(xlabel="east (m)", ylabel="north (m)")
    plan.set_aspect("equal", adjustable="datalim")
    scores.set(xlabel="correlation", ylabel="matches")
    figure.legend(loc="outside upper right", ncols=2)
    return Plot("matches", figure, "Each line joins the two moments of a match, seen from above through all floors.")


def _table(errors: Mapping[str, Array], truth: scoring.FleetTruth) -> Listing:
    labels = {
        f"{kind}_{figure}": f"{name} {label}"
        for kind, name in (("horizontal", "position"), ("vertical", "height"))
        for figure, label in (("mean", "mean"), ("p68", "68 %"), ("p95", "95 %"))
    }
    frame = pd.DataFrame([{"method": name} | error_figures(error) for name, error in errors.items()])
    caption = f"Errors in metres, after one alignment of all drives together (align: {truth.settings.align})."
    return Listing(frame[["method", *labels]].rename(columns=labels), caption)

"""The road's part of the report."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from estimation.roadside.records import RoadsideEstimate, RoadTracks
from estimation.roadside.stages.passages import passages
from estimation.self_check import Span
from factors.core.geometry import Indices, Mask
from scenarios.report import style
from scenarios.report.parts import Listing, Plot, Section
from scenarios.tasks.roadside.inputs import RoadLog
from scenarios.tasks.roadside.scoring import RoadsideTruth
from scenarios.tasks.roadside.tables import health_table, traffic_table

_DIAGRAM, _CLOSE_UP = 240.0, 90.0  # s
_MAP_COLUMNS, _SHORTEST_CELL = 150, 5.0  # s
_POSITION = "position (m)"
_TRACK_COLOURS = np.array([*style.PALETTE[:6], "#7b3294", "#8c510a", "#b8a800", "#01665e", "#e7298a"])


def sections(log: RoadLog, estimates: Mapping[str, RoadsideEstimate], truth: RoadsideTruth | None) -> Iterator[Section]:
    name, first = next(iter(estimates.items()))
    yield Section("Tracks", [_diagram(log, name, first)])
    if len(first.tracks):
        yield Section("Traffic", [_speed_map(log, name, first.tracks), _traffic(log, name, first.tracks)])
    if len(estimates) > 1 or truth:
        yield Section("Side by side", [_side_by_side(log, estimates, truth)])
    yield Section("Sensor health", _health(log, name, first))


def _busiest(log: RoadLog, length: float) -> Span:
    start, end = log.reports.period()
    t = np.sort(log.reports.t[(log.reports.t >= start) & (log.reports.t <= end)])
    begin = max(min(t[np.argmax(np.searchsorted(t, t + length) - np.arange(len(t)))], end - length), start)
    return begin, max(min(begin + length, end), begin + 1)


def _draw(axes: Axes, log: RoadLog, labels: Indices, shown: Mask, window: Span) -> None:
    """The shown reports, joined along the road and coloured by label. Those with none are crosses."""
    reports, start = log.reports, log.reports.period()[0]
    rows = np.flatnonzero((reports.t >= window[0] - _CLOSE_UP) & (reports.t <= window[1] + _CLOSE_UP))
    rows = rows[np.lexsort((reports.t[rows], reports.sensor[rows], labels[rows]))]
    t, position = reports.t[rows] - start, log.layout.positions[reports.sensor[rows]]
    points, label = np.column_stack([t, position]), labels[rows]
    colours, inside = _TRACK_COLOURS[label % len(_TRACK_COLOURS)], shown[rows]
    joined = np.flatnonzero((np.diff(label) == 0) & (label[1:] >= 0) & inside[1:] & inside[:-1])
    lines = list(np.stack([points[joined], points[joined + 1]], axis=1))
    axes.add_collection(LineCollection(lines, colors=colours[joined].tolist(), linewidths=0.6))
    tracked, false = inside & (label >= 0), inside & (label < 0)
    axes.scatter(t[tracked], position[tracked], c=colours[tracked].tolist(), s=4, linewidths=0)
    axes.scatter(t[false], position[false], c=style.REFERENCE_COLOUR, s=7, marker="x", linewidths=0.5)
    margin = log.layout.spacing
    axes.set_xlim(window[0] - start, window[1] - start)
    axes.set_ylim(log.layout.positions[0] - margin, log.layout.positions[-1] + margin)
    axes.grid(False)


def _per_lane(log: RoadLog, height: float) -> tuple[Figure, Sequence[Axes]]:
    lines = log.layout.lane_labels
    figure, axes = style.figure(0.5 + height * len(lines), len(lines), sharex=True)
    for panel, line in zip(axes, lines, strict=True):
        panel.set(title=style.literal(f"lane {line}"), ylabel=_POSITION)
    axes[-1].set_xlabel(style.ELAPSED)
    return figure, axes


def _diagram(log: RoadLog, name: str, estimate: RoadsideEstimate) -> Plot:
    window, (figure, axes) = _busiest(log, _DIAGRAM), _per_lane(log, 2.8)
    for lane, panel in enumerate(axes):
        _draw(panel, log, estimate.labels, log.reports.lane == lane, window)
    caption = f"The busiest {window[1] - window[0]:.0f} s, coloured by the tracks of {name}; crosses are false reports."
    return Plot("time-space", figure, caption)


def _side_by_side(log: RoadLog, estimates: Mapping[str, RoadsideEstimate], truth: RoadsideTruth | None) -> Plot:
    everywhere = np.ones(len(log.reports), dtype=bool)
    panels = [(name, found.labels, everywhere) for name, found in estimates.items()]
    if truth:
        labels = np.full(len(log.reports), -1)
        labels[truth.rows] = truth.vehicles
        panels.insert(0, ("reference", labels, np.isin(np.arange(len(labels)), truth.rows)))
    window, lane = _busiest(log, _CLOSE_UP), np.bincount(log.reports.lane).argmax()
    figure, axes = style.panels(len(panels), 2, 2.7, style.ELAPSED, _POSITION, sharey=True)
    for panel, (name, labels, listed) in zip(axes, panels, strict=True):
        _draw(panel, log, labels, listed & (log.reports.lane == lane), window)
        panel.set_title(style.literal(name))
    lane_name = log.layout.lane_labels[lane]
    caption = f"The busiest {window[1] - window[0]:.0f} s of lane {lane_name}, as each method groups it."
    return Plot("side-by-side", figure, caption)


def _speed_map(log: RoadLog, name: str, tracks: RoadTracks) -> Plot:
    """A cell's speed is the distance driven in it over the time spent in it, so that standing vehicles count."""
    (start, end), places = log.reports.period(), log.layout.positions
    passed, (figure, axes) = passages(tracks, log.layout, (start, end)), _per_lane(log, 1.9)
    edges = np.linspace(0, end - start + 1e-3, int(np.clip((end - start) / _SHORTEST_CELL, 1, _MAP_COLUMNS)) + 1)
    legs = np.flatnonzero((np.diff(tracks.track[passed.point]) == 0) & (np.diff(passed.t) > 0))
    dt, length = np.diff(passed.t)[legs], np.abs(np.diff(places[passed.sensor]))[legs]
    parts = np.ceil(dt / edges[1]).astype(int)  # a slow leg is spread over the cells that it lasts
    leg = np.repeat(np.arange(len(legs)), parts)
    share = (np.arange(len(leg)) - np.repeat(parts.cumsum() - parts, parts) + 0.5) / parts[leg]
    at = passed[legs[leg]]
    lower_sensor = np.minimum(at.sensor, passed.sensor[legs[leg] + 1])
    cells = np.column_stack([at.lane, lower_sensor, at.t + share * dt[leg] - start])  # (parts, 3)
    bins = [np.arange(len(axes) + 1), np.arange(len(places)), edges]
    driven, spent = (np.histogramdd(cells, bins, weights=(amount / parts)[leg])[0] for amount in (length, dt))
    speed = driven / np.where(spent > 0, spent, np.nan)
    top = np.nanquantile(speed, 0.98) if np.isfinite(speed).any() else 1.0
    for panel, lane in zip(axes, speed, strict=True):
        mesh = panel.pcolormesh(edges, places, lane, cmap="viridis", vmin=0, vmax=top)
        panel.grid(False)
    figure.colorbar(mesh, ax=axes, label="speed (m/s)", pad=0.01)
    return Plot("speed-map", figure, f"Mean speed by the tracks of {name}; blank where there was no vehicle.")


def _traffic(log: RoadLog, name: str, tracks: RoadTracks) -> Plot:
    table, (figure, (flow, speed)) = traffic_table(log, tracks), style.figure(3.6, 2, sharex=True)
    towards = np.where(table["direction"] < 0, ", falling", ", rising" * bool((table["direction"] < 0).any()))
    streams = pd.Series([f"lane {lane}{way}" for lane, way in zip(table["lane"], towards, strict=True)])
    for stream, colour in style.colours(streams.unique()).items():
        own = table[streams == stream]
        edges = np.append(own["start"], own["end"].iloc[-1]) - table["start"].iloc[0]
        label = style.literal(stream)
        flow.stairs(own["flow_per_hour"], edges, baseline=None, color=colour, label=label, linewidth=1.2)
        speed.stairs(own["mean_speed"], edges, baseline=None, color=colour, linewidth=1.2)
    flow.set(ylabel="flow (vehicles/h)", ylim=(0, None))
    speed.set(ylabel="mean speed (m/s)", xlabel=style.ELAPSED, ylim=(0, None))
    figure.legend(loc="outside upper center", ncols=8)
    sensor = log.layout.sensor_labels[log.count_at]
    return Plot("traffic", figure, f"Traffic at sensor {sensor}, by the tracks of {name}.")


def _health(log: RoadLog, name: str, estimate: RoadsideEstimate) -> list[Plot | Listing | str]:
    table, along = health_table(log, estimate), "sensor" if log.layout.names is None else "position"
    labels = {"report_rate": "report rate", "false_reports": "false reports", "clock_offset": "clock offset (s)"}
    labels = {column: label for column, label in (labels | {"gain": "gain"}).items() if table[column].notna().any()}
    figure, axes = style.figure(0.7 + 1.2 * len(labels), len(labels), sharex=True)
    for panel, (column, label) in zip(axes, labels.items(), strict=True):
        for line, colour in style.colours(map(str, log.layout.lane_labels)).items():
            own = table[table["lane"].astype(str) == line]
            panel.plot(own[along], own[column], ".", color=colour, label=style.literal(f"lane {line}"))
        panel.set_ylabel(label)
    axes[-1].set_xlabel(_POSITION if along == "position" else along)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=8)
    faulty = table[table["status"] != "ok"]
    listing = Listing(faulty, "Studs that need attention.") if len(faulty) else "No stud needs attention."
    return [Plot("sensor-health", figure, f"Each stud, as {name} sees it."), listing]

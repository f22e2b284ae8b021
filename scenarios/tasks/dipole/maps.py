"""The report's maps: the array with the tracks, and the accuracy that its layout allows."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import FuncFormatter

from estimation.dipole.records import DipoleEstimate, SensorNetwork, TargetStates
from estimation.dipole.stages.cramer_rao import position_bound
from estimation.numerics.columns import groups
from factors.core.geometry import Array
from scenarios.report import style
from scenarios.report.parts import Plot
from scenarios.report.trajectories import broken
from scenarios.tasks.dipole.scoring import DipoleTruth

_AXES = ("east", "north", "up")
_PIXELS, _MAX_LABELS = 90, 50
_USUAL_MOMENT = 400.0  # A·m²: a pickup truck
_FAILED = ("silent", "stuck", "deaf")
Estimates = Mapping[str, DipoleEstimate]  # by method


def by_track(states: TargetStates, values: Array) -> Array:
    """The values with a NaN between tracks, so that no line joins them."""
    return np.insert(values.astype(float), np.flatnonzero(np.diff(states.track)) + 1, np.nan, axis=0)


def by_vehicle(states: TargetStates, values: Array) -> Array:
    """Likewise between a reference's vehicles, and in the holes of each."""
    parts = [np.insert(broken(states.t[rows], values[rows]), 0, np.nan, axis=0) for _, rows in groups(states.track)]
    return np.concatenate(parts)


def tracks(network: SensorNetwork, estimates: Estimates, truth: DipoleTruth | None, colours: Mapping[str, str]) -> Plot:
    figure, (axes,) = style.figure(6.5)
    view, first = _view_axes(network), next(iter(estimates.values()))
    for order, (name, found) in enumerate(estimates.items()):
        line, width = by_track(found.states, found.states.position[:, view]).T, 1.6 if order == 0 else 0.7
        axes.plot(*line, color=colours[name], label=style.literal(name), linewidth=width, zorder=100 - order)
    for number, row in zip(*np.unique(first.states.track, return_index=True), strict=True):
        start, colour = first.states.position[row, view], next(iter(colours.values()))
        axes.plot(*start, "o", color=colour, zorder=101)
        aside = (5, 5 + 11 * (number % 3))  # vehicles in one lane start at one place
        axes.annotate(f"track {number}", start, xytext=aside, textcoords="offset points", color=colour)
    if truth and len(truth.states) > 1:
        line = by_vehicle(truth.states, truth.states.position[:, view]).T
        axes.plot(*line, color=style.REFERENCE_COLOUR, alpha=0.25, linewidth=5, label="reference", zorder=2)
    _draw_sensors(axes, network, first, view, style.REFERENCE_COLOUR)
    shown = np.vstack([network.array, first.states.position])[:, view]
    axes.dataLim.set_points(np.array([shown.min(axis=0), shown.max(axis=0)]))
    axes.margins(0.08)
    axes.set_aspect("equal", adjustable="datalim")
    figure.legend(loc="outside upper center", ncols=min(len(estimates) + 1, 6))
    caption = "The tracks, each from its dot. Triangles are sensors, and crosses those that failed."
    if network.origin:
        caption += f" The origin is at {network.origin.lat:.6f}°, {network.origin.lon:.6f}°."
    return Plot("tracks", figure, caption)


def accuracy(network: SensorNetwork, found: DipoleEstimate) -> Plot:
    """For the target and the noise that were found, or else for a pickup truck and 1 nT."""
    view, states = _view_axes(network), found.states[np.isfinite(found.states.moment[:, 0])]
    (normal,), length = {0, 1, 2} - set(view), network.length
    moment = _USUAL_MOMENT * network.earth / np.linalg.norm(network.earth)
    level = network.array[:, normal].mean() + 0.05 * length
    if len(states):
        moment = states.moment[np.argsort(states.strength)[len(states) // 2]]
        level = np.median(states.position[:, normal])
    noise = np.nan_to_num(found.health.get("noise", np.ones(len(network.names))), nan=np.inf)
    margin = max(length, abs(level - network.array[:, normal].mean()))
    across, along = np.linspace(network.array.min(axis=0) - margin, network.array.max(axis=0) + margin, _PIXELS).T[view]
    places = np.full((_PIXELS, _PIXELS, 3), level)
    places[..., view] = np.stack(np.meshgrid(across, along), axis=-1)
    plane, channel_noise = np.eye(3)[:, view], noise[network.sensor_of]
    bound = np.array([position_bound(network, channel_noise, row, moment, plane) for row in places])  # (y, 2, x)

    figure, panels = style.figure(4.6, 1, 2, sharey=True)
    norm = LogNorm(min(np.quantile(bound, 0.05), length / 10), length)
    for axes, values, title in zip(panels, bound.swapaxes(0, 1), ("unknown", "known"), strict=True):
        mesh = axes.pcolormesh(across, along, values, norm=norm, cmap="viridis_r")
        _draw_sensors(axes, network, found, view, "#ff7043")
        axes.set(aspect="equal", title=f"moment {title}")
        axes.grid(visible=False)
    panels[1].set_ylabel("")
    plain = FuncFormatter(lambda value, _: f"{value:g}")
    figure.colorbar(mesh, ax=panels, label="least possible error (m)", extend="both", format=plain)
    caption = (
        f"The Cramér-Rao bound on one epoch's fix at {_AXES[normal]} = {level:.3g} m, for a moment of "
        f"{np.linalg.norm(moment):.3g} A·m² and noise of {np.median(noise[np.isfinite(noise)]):.3g} nT, without the "
        "sensors that failed. A track gains on it by joining epochs; a vehicle's extent and the sensors' calibration "
        "add to it."
    )
    return Plot("accuracy", figure, caption)


def _view_axes(network: SensorNetwork) -> list[int]:
    """The two axes that a map shows: from above, unless the sensors stand on a wall."""
    spread = np.ptp(network.array, axis=0)
    return [int(spread[:2].argmax()), 2] if spread[2] > max(spread[:2].min(), 0.3 * spread.max()) else [0, 1]


def _draw_sensors(axes: Axes, network: SensorNetwork, found: DipoleEstimate, view: list[int], colour: str) -> None:
    failed = np.isin(found.health.get("status", np.full(len(network.names), "ok")), _FAILED)
    for marker, chosen in (("^", ~failed), ("x", failed)):
        axes.plot(*network.position[chosen & ~network.reference][:, view].T, marker, color=colour, zorder=102)
    for name, place, reference in zip(network.names, network.position[:, view], network.reference, strict=True):
        if not reference and len(network.names) <= _MAX_LABELS:
            label = style.literal(name)
            axes.annotate(label, place, xytext=(5, -9), textcoords="offset points", color=colour, fontsize=7)
    axes.set(xlabel=f"{_AXES[view[0]]} (m)", ylabel=f"{_AXES[view[1]]} (m)")

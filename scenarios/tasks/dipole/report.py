"""The dipole task's part of the report."""

from collections.abc import Iterator, Mapping

import numpy as np

from estimation.dipole.records import DipoleEstimate, DipoleRecording, TargetStates
from estimation.dipole.stages.front_end import series
from estimation.numerics.columns import groups
from factors.dipole.target_motion import MODES
from scenarios.report import style
from scenarios.report.parts import Listing, Plot, Section
from scenarios.report.trajectories import error_over_time
from scenarios.tasks.dipole import maps, scoring, tables
from scenarios.tasks.dipole.maps import Estimates
from scenarios.tasks.dipole.scoring import DipoleTruth

_MAX_SIGNALS, _MAX_POINTS, _MAX_TRACKS = 12, 4000, 4
_SUMMARY = ("track", "kind", "start", "end", "distance", "moment", "length", "lever")


def sections(recording: DipoleRecording, estimates: Estimates, truth: DipoleTruth | None) -> Iterator[Section]:
    colours, network, (name, first) = style.colours(estimates), recording.network, next(iter(estimates.items()))
    parts: list[Plot | Listing | str] = [maps.tracks(network, estimates, truth, colours)]
    if len(first.states):
        summary = tables.tracks(first).filter(_SUMMARY)
        summary[["start", "end"]] -= recording.t[0]
        caption = f"The tracks of {name}, in seconds from the start, metres and A·m²."
        parts += [Listing(summary, caption), *_motion_plots(name, first.states, truth, recording)]
    yield Section("Tracks", parts)
    if truth:
        yield Section("Errors", _error_plots(recording, estimates, truth, colours))
    name, fitted = next(((name, found) for name, found in estimates.items() if found.health), (name, first))
    if fitted.health:
        caption = (
            f"The sensors as {name} found them. Lost readings and bursts are shares; noise, residual and offset are nT."
        )
        sensors = tables.sensors(fitted, network).sort_values("status", key=lambda one: one == "ok", kind="stable")
        yield Section("Signals", [_signal_plot(name, fitted, recording)])
        yield Section("Sensor health", [Listing(sensors, caption)])
    yield Section("Accuracy of this layout", [maps.accuracy(network, fitted)])


def _overlap(states: TargetStates) -> bool:
    """Whether some tracks overlap in time."""
    return bool((np.diff(states.t) <= 0).any())


def _motion_plots(
    name: str, states: TargetStates, truth: DipoleTruth | None, recording: DipoleRecording
) -> Iterator[Plot | str]:
    """One plot for tracks that follow each other; one each for those that overlap, with the vehicle that it follows."""
    if not _overlap(states):
        true = truth.states if truth else None
        if truth and _overlap(truth.states):
            true = truth.paired(states, recording)[1]
        yield _motion_plot("motion", name, states, true, recording)
        return
    tracks = list(groups(states.track))
    for number, rows in tracks[:_MAX_TRACKS]:
        true = truth.paired(states[rows], recording)[1] if truth else None
        yield _motion_plot(f"motion-{number}", f"track {number} of {name}", states[rows], true, recording)
    if len(tracks) > _MAX_TRACKS:
        yield f"Only the first {_MAX_TRACKS} tracks are plotted; trajectory.csv has all."


def _motion_plot(
    key: str, name: str, states: TargetStates, truth: TargetStates | None, recording: DipoleRecording
) -> Plot:
    figure, (velocity, moment, modes) = style.figure(5.6, 3, sharex=True)
    elapsed = maps.by_track(states, states.t - recording.t[0])
    panels = ((velocity, "velocity", states.velocity_sigma, "m/s"), (moment, "moment", states.moment_sigma, "A·m²"))
    for panel, quantity, sigmas, unit in panels:
        values, bands = maps.by_track(states, getattr(states, quantity)).T, 2 * maps.by_track(states, sigmas).T
        for label, value, band, colour in zip(("east", "north", "up"), values, bands, style.PALETTE, strict=False):
            panel.plot(elapsed, value, color=colour, label=label)
            panel.fill_between(elapsed, value - band, value + band, color=colour, alpha=0.2, linewidth=0)
        if truth and len(true := truth[(truth.t >= states.t[0]) & (truth.t <= states.t[-1])]) > 1:
            line = maps.by_vehicle(true, true.t - recording.t[0]), maps.by_vehicle(true, getattr(true, quantity))
            panel.plot(*line, ":", color=style.REFERENCE_COLOUR, linewidth=0.8)
        panel.set_ylabel(f"{quantity} ({unit})")
    probabilities = maps.by_track(states, states.modes).T
    modes.stackplot(elapsed, probabilities, labels=MODES, colors=("#cccccc", *style.PALETTE[3:]))
    modes.set(xlabel=style.ELAPSED, ylabel="probability", ylim=(0, 1))
    for panel in (velocity, modes):
        panel.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    dotted = " The reference is dotted." if truth else ""
    return Plot(key, figure, f"Velocity and moment of {name} with 2σ bands, and its motion modes.{dotted}")


def _error_plots(
    recording: DipoleRecording, estimates: Estimates, truth: DipoleTruth, colours: Mapping[str, str]
) -> list[Plot | str]:
    spacing, start = recording.network.spacing, recording.t[0]
    pairs = {name: truth.paired(found.states, recording) for name, found in estimates.items()}
    pairs = {name: pair for name, pair in pairs.items() if len(pair[0]) > 1}
    text = (
        f"{truth.scored.sum()} epochs of the reference are scored, by distance in {truth.axes} dimensions. "
        "A method's errors cover only the epochs at which it has a position: read them beside its coverage."
    )
    if not pairs:
        return [text]
    figure, (axes,) = style.figure(3.4)
    for order, (name, (found, wanted)) in enumerate(pairs.items()):
        line = maps.by_vehicle(found, found.t - start), maps.by_vehicle(found, truth.distances(found, wanted))
        axes.plot(*line, color=colours[name], label=style.literal(name), linewidth=0.9, zorder=100 - order)
    axes.set(xlabel=style.ELAPSED, ylabel="error (m)", yscale="log")
    if spacing:
        ratio = axes.secondary_yaxis(
            "right", functions=(lambda error: 100 * error / spacing, lambda m: m * spacing / 100)
        )
        ratio.set_ylabel("M (%)")
        text += f" M is the error over the sensors' spacing, {spacing:.3g} m."
    figure.legend(loc="outside upper center", ncols=min(len(pairs), 6))
    banded = []
    for name, (found, wanted) in pairs.items():
        vehicles = [(f"{name}-vehicle-{number}", rows) for number, rows in groups(found.track)]
        for title, rows in vehicles[:_MAX_TRACKS] if _overlap(found) else [(name, np.arange(len(found)))]:
            if len(rows) > 1 and np.isfinite(found.covariance).all():
                compared = scoring.comparison(found[rows], wanted[rows])
                banded.append(error_over_time(title, compared, colours[name], start, np.empty((0, 2))))
    return [text, Plot("errors", figure, "Error over time."), *banded]


def _signal_plot(name: str, found: DipoleEstimate, recording: DipoleRecording) -> Plot:
    assert found.measured is not None and found.fitted is not None
    network, every = recording.network, len(recording.t) // _MAX_POINTS + 1
    peaks = network.by_sensor(np.abs(found.fitted).max(axis=0)).max(axis=1)
    shown = np.sort(np.argsort(-peaks, kind="stable")[:_MAX_SIGNALS])
    figure, axes = style.panels(len(shown), 3, 1.5, style.ELAPSED, "anomaly (nT)", sharex=True)
    elapsed, measured = recording.t[::every] - recording.t[0], network.by_sensor(found.measured)
    usual = network.by_sensor(np.nan_to_num(series.running_median(found.measured, 9)[0]))
    for panel, sensor in zip(axes, shown, strict=True):
        fitted = network.by_sensor(found.fitted)[:, sensor]
        panel.plot(elapsed, measured[::every, sensor], ".", color="#aaaaaa", markersize=1.5)
        panel.set_prop_cycle(color=style.PALETTE)
        panel.plot(elapsed, fitted[::every], linewidth=0.9)
        low, high = np.min([fitted, usual[:, sensor]]), np.max([fitted, usual[:, sensor]])
        margin = 0.25 * (high - low) or 1.0
        panel.set(title=style.literal(f"sensor {network.names[sensor]}"), ylim=(low - margin, high + margin))
    some = f", for the {len(shown)} sensors with the strongest signals" if len(shown) < len(network.names) else ""
    return Plot("signals", figure, f"The readings less their background (dots), and the fit of {name} (lines){some}.")

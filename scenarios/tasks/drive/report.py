"""The drive's part of the report."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from estimation.drive.records import DriveEstimate
from scenarios.metrics.trajectory import Comparison
from scenarios.report import style
from scenarios.report.parts import Layer, Listing, Map, Plot, Section
from scenarios.report.trajectories import broken, error_cdf, error_over_time, shade
from scenarios.tasks.drive.inputs import DriveLog
from scenarios.tasks.drive.scoring import DriveTruth

_ALIGNED = {
    "none": "with no alignment",
    "yaw": "after a turn about the vertical and a shift",
    "rigid": "after a rigid fit",
}
_HANDLED = "When {} found the sensor in someone's hand. It has a new mounting after each."


def sections(log: DriveLog, estimates: Mapping[str, DriveEstimate], reference: DriveTruth | None) -> Iterator[Section]:
    colours = style.colours(estimates)
    comparisons = {name: reference.compare(found.trajectory) for name, found in estimates.items()} if reference else {}
    plots = [_track(log, estimates, comparisons, colours), _over_time(log, estimates, colours)]
    yield Section("Track", [_map(log, estimates, reference, colours), *plots])
    if reference:
        first = next(iter(comparisons.values()))
        compared = (
            f"Each method is interpolated at {len(first.reference)} epochs of the reference ({first.coverage:.0%} of "
            f"them), and compared {_ALIGNED[reference.alignment]} (align: {reference.alignment})."
        )
        cdf = error_cdf({name: comparison.error for name, comparison in comparisons.items()}, colours)
        in_time = [
            error_over_time(name, comparison, colours[name], log.t[0], log.outages)
            for name, comparison in comparisons.items()
        ]
        yield Section("Errors", [compared, cdf, *in_time])
    if calibrations := [_calibration(name, found) for name, found in estimates.items() if found.calibration]:
        yield Section("Calibration", calibrations)
    name, first_estimate = next(iter(estimates.items()))
    if handled := _listing(first_estimate.handled, ["from (s)", "to (s)"], _HANDLED.format(name)):
        yield Section("Handling", [*handled])
    stretches, outliers = [], []
    for name, found in estimates.items():
        columns = ["from (s)", "to (s)", "off by (m)"]
        stretches += _listing(found.rejected, columns, f"Stretches of fixes that {name} rejected.")
        if found.outliers is not None and len(found.outliers):
            table = {"t (s)": [f"{t:.3f}" for t in found.outliers[:, 0]], "off by (m)": found.outliers[:, 1]}
            outliers.append(Listing(pd.DataFrame(table), f"Fixes that {name} rejected."))
    if stretches or outliers:
        yield Section("Outliers", [*stretches, *outliers])


def _listing(rows: np.ndarray | None, columns: list[str], caption: str) -> list[Listing]:
    if rows is None or len(rows) == 0:
        return []
    return [Listing(pd.DataFrame(np.char.mod("%.1f", rows), columns=columns), caption)]


def _map(
    log: DriveLog, estimates: Mapping[str, DriveEstimate], reference: DriveTruth | None, colours: dict[str, str]
) -> Map:
    """In the fixes' frame, so a reference that has to be aligned to each method is left to the plot."""
    paths = {name: found.trajectory for name, found in estimates.items()}
    layers = [Layer(name, colours[name], broken(path.t, path.position)) for name, path in paths.items()]
    if len(log.fixes):
        layers.append(Layer("each fix", "#555555", log.fixes.position, dots=True))
    if reference and reference.alignment == "none":
        truth = reference.trajectory
        layers.append(Layer("reference", style.REFERENCE_COLOUR, broken(truth.t, truth.position)))
    return Map(layers, log.origin, "North is up, and the dot is the start. Drag to pan; scroll or pinch to zoom.")


def _track(
    log: DriveLog, estimates: Mapping[str, DriveEstimate], comparisons: dict[str, Comparison], colours: dict[str, str]
) -> Plot:
    figure, (axes,) = style.figure(6.5)
    for order, (name, found) in enumerate(estimates.items()):
        position = found.trajectory.position
        if name in comparisons:
            position = position @ comparisons[name].rotation.T + comparisons[name].shift
        line = broken(found.trajectory.t, position[:, :2]).T
        width = 1.4 if order == 0 else 0.9
        axes.plot(*line, color=colours[name], label=style.literal(name), linewidth=width, zorder=100 - order)
        if order == 0:
            axes.plot(*position[0, :2], "o", color=colours[name], zorder=101)
            low, high = position[:, :2].min(axis=0), position[:, :2].max(axis=0)
    if comparisons:
        truth = next(iter(comparisons.values())).reference
        line = broken(truth.t, truth.position[:, :2]).T
        axes.plot(*line, color=style.REFERENCE_COLOUR, alpha=0.3, linewidth=5, label="reference", zorder=2)
        low, high = np.minimum(low, np.nanmin(line, axis=1)), np.maximum(high, np.nanmax(line, axis=1))
    # The view follows the first method: a wild fix must not shrink the track to a dot.
    axes.dataLim.set_points(np.array([low, high]))
    axes.set(xlabel="east (m)", ylabel="north (m)")
    axes.set_aspect("equal", adjustable="datalim")
    figure.legend(loc="outside upper center", ncols=min(len(estimates) + 1, 6))
    origin = f" The origin is at {log.origin.lat:.6f}°, {log.origin.lon:.6f}°." if log.origin else ""
    return Plot("track", figure, f"The track from above; the dot is its start.{origin}")


def _over_time(log: DriveLog, estimates: Mapping[str, DriveEstimate], colours: dict[str, str]) -> Plot:
    figure, (speed, height, sigma) = style.figure(4.2, 3, sharex=True)
    name, path = next((name, found.trajectory) for name, found in estimates.items())
    elapsed = broken(path.t, path.t - log.t[0])
    velocity = np.gradient(path.position, path.t, axis=0) if path.velocity is None else path.velocity
    speed.plot(elapsed, broken(path.t, np.linalg.norm(velocity, axis=1)), color=colours[name])
    up = log.origin.to_geodetic(path.position)[:, 2] - log.origin.alt if log.origin else path.position[:, 2]
    height.plot(elapsed, broken(path.t, up), color=colours[name])
    if path.covariance is not None:
        horizontal = np.sqrt(path.covariance[:, 0, 0] + path.covariance[:, 1, 1])
        sigma.plot(elapsed, broken(path.t, horizontal), color=colours[name])
    for panel, label in ((speed, "speed (m/s)"), (height, "up (m)"), (sigma, "horizontal σ (m)")):
        shade(panel, log.outages - log.t[0])
        panel.set_ylabel(label)
    sigma.set(xlabel=style.ELAPSED, ylim=(0, None))
    shaded = "; outages are shaded" if len(log.outages) else ""
    return Plot("motion", figure, f"Speed, height and stated uncertainty of {name}{shaded}.")


def _calibration(method: str, estimate: DriveEstimate) -> Listing:
    def joined(values: np.ndarray | None) -> str:
        return "" if values is None else ", ".join(f"{value:.3g}" for value in values)

    rows = [
        (name, ", ".join(found.components), found.unit, joined(found.value), joined(found.sigma))
        for name, found in estimate.calibration.items()
    ]
    frame = pd.DataFrame(rows, columns=["quantity", "components", "unit", "estimate", "sigma"])
    return Listing(frame, f"What {method} estimated. Biases are means over the drive, scale errors included.")

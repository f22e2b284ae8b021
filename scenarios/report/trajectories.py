"""Figures that compare trajectories, for any task that has them."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes

from factors.core.geometry import Array
from scenarios.metrics.trajectory import Comparison, holes
from scenarios.report import style
from scenarios.report.parts import Plot


def broken(t: Array, values: Array) -> Array:
    """The values with a NaN in every hole of their times, so that no line is drawn across it."""
    return np.insert(values.astype(float), np.flatnonzero(holes(t)) + 1, np.nan, axis=0)


def shade(axes: Axes, spans: Array) -> None:
    for start, stop in spans:
        axes.axvspan(start, stop, color=style.SHADE, linewidth=0, zorder=0)


def error_over_time(method: str, comparison: Comparison, colour: str, start: float, outages: Array) -> Plot:
    figure, axes = style.figure(4.2, 3, sharex=True)
    t, covariance = comparison.reference.t, comparison.estimate.covariance
    elapsed = broken(t, t - start)
    for axis, (panel, name) in enumerate(zip(axes, ("east", "north", "up"), strict=True)):
        shade(panel, outages - start)
        if covariance is not None:
            band = broken(t, 3 * np.sqrt(covariance[:, axis, axis]))
            panel.fill_between(elapsed, -band, band, color=colour, alpha=0.2, linewidth=0)
        panel.plot(elapsed, broken(t, comparison.error[:, axis]), color=colour)
        panel.set_ylabel(f"{name} (m)")
    axes[0].set_title(method)
    axes[-1].set_xlabel(style.ELAPSED)
    caption = f"Error of {method}" + (" inside its own 3σ band" if covariance is not None else "")
    return Plot(f"error-{method}", figure, caption + ("; outages are shaded." if len(outages) else "."))


def error_cdf(errors: Mapping[str, Array], colours: Mapping[str, str]) -> Plot:
    """`errors` has rows of east, north and up errors per method."""
    figure, (horizontal, vertical) = style.figure(3.0, 1, 2, sharey=True)
    for method, error in errors.items():
        horizontal.ecdf(np.linalg.norm(error[:, :2], axis=1), color=colours[method], label=style.literal(method))
        vertical.ecdf(np.abs(error[:, 2]), color=colours[method])
    for panel, name in ((horizontal, "horizontal"), (vertical, "height")):
        ends = [max(np.max(line.get_xdata()), 1e-3) for line in panel.lines]
        if max(ends) > 8 * min(ends):
            panel.set(xscale="log", xlim=(min(ends) / 100, None))
        panel.set(xlabel=f"{name} error (m)", ylim=(0, 1.02))
    horizontal.set_ylabel("share of epochs")
    figure.legend(loc="outside upper center", ncols=min(len(errors), 6))
    return Plot("error-cdf", figure, "Cumulative distribution of the errors.")

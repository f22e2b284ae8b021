"""A study's report."""

from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from factors.core.geometry import Indices
from scenarios.files.fingerprints import versions
from scenarios.report import style
from scenarios.report.page import write_page
from scenarios.report.parts import Listing, Plot, Section
from scenarios.studies.results import NEES_DEGREES, Study, label_of, readable

_MOST_ROWS = 60
_NEES_CAPTION = (
    "The bounds count each run as one draw, since errors persist through a run. They are therefore wide: a mean "
    "outside them shows dishonest sigmas, and one inside does not prove honest ones."
)


def write_report(folder: Path, study: Study, summary: pd.DataFrame, baseline: tuple[str, str] | None) -> None:
    sections = []
    with matplotlib.rc_context(style.RC):
        if len(study.failures):
            failures = Listing(study.failures, "Runs and methods that gave no result, and missed limits.")
            sections.append(Section("Failures", [failures]))
        for name, rows in summary.groupby("metric", sort=False):
            assert baseline is not None
            table = readable(rows).drop(columns=["metric", "unit"], errors="ignore")
            paired = f"Differences are from {label_of(*baseline)}, on the same logs and seeds."
            caption = f"{study.declared[str(name)].help} {paired}"
            sections.append(Section(str(name), [_plot(study, rows.head(_MOST_ROWS)), Listing(table, caption)]))
        if len(consistency := study.consistency()):
            sections.append(
                Section("Consistency", [_nees(consistency.head(_MOST_ROWS)), Listing(consistency, _NEES_CAPTION)])
            )
        simulated = sum(bool(entry.metrics.get("simulated")) for entry in study.entries)
        summary_line = f"{len(study.entries)} runs" + (
            f", {simulated} of them on simulated data." if simulated else "."
        )
        write_page(folder, study.title, f"{summary_line} Intervals are Student's, at 95 %.", versions(), sections)


def _labelled(rows: pd.DataFrame, columns: int) -> tuple[Figure, list[Axes], Indices]:
    figure, axes = style.figure(1.0 + 0.24 * len(rows), 1, columns, sharey=True)
    labels = [style.literal(label_of(*row)[-70:]) for row in rows[["variant", "method"]].to_numpy()]
    axes[0].set_yticks(np.arange(len(rows)), labels)
    axes[0].set_ylim(len(rows) - 0.5, -0.5)
    return figure, axes, np.arange(len(rows))


def _plot(study: Study, rows: pd.DataFrame) -> Plot:
    name, unit = rows["metric"].iloc[0], rows["unit"].iloc[0]
    figure, (own, paired), places = _labelled(rows, 2)
    values = study.values[study.values["metric"] == name].groupby(["variant", "method"])["value"]
    for place, row in zip(places, rows[["variant", "method"]].to_numpy(), strict=True):
        each = values.get_group(tuple(row))
        own.plot(each, np.full(len(each), place), "|", color="#999999")
    paired.axvline(0, color=style.REFERENCE_COLOUR, linewidth=0.8)
    for axes, centre, high in ((own, "mean", "high"), (paired, "difference", "difference_high")):
        reach = (rows[high] - rows[centre]).fillna(0)
        axes.errorbar(rows[centre], places, xerr=reach, fmt="o", markersize=4, color=style.PALETTE[0], zorder=3)
    if rows["mean"].min() > 0 and rows["mean"].max() > 30 * rows["mean"].min():
        own.set_xscale("log")
        paired.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(rows["mean"].min())))
    own.set_xlabel(f"{name} ({unit})" if unit else name)
    paired.set_xlabel("paired difference")
    return Plot(name, figure, f"{name}: each run as a tick, and the mean with its interval.")


def _nees(rows: pd.DataFrame) -> Plot:
    figure, (axes,), places = _labelled(rows, 1)
    axes.barh(places, rows["high"] - rows["low"], left=rows["low"], height=0.7, color=style.SHADE)
    axes.axvline(NEES_DEGREES, color=style.REFERENCE_COLOUR, linewidth=0.8)
    axes.plot(rows["nees"], places, "o", markersize=4, color=style.PALETTE[0])
    axes.use_sticky_edges = False
    axes.set(xscale="log", xlabel="mean NEES")
    return Plot("consistency", figure, "The mean NEES over the runs, against its 95 % bounds.")

"""Residuals per factor family, for any task that solves a graph."""

import numpy as np
import pandas as pd

from estimation.graph import Residuals, Solution
from scenarios.report import style
from scenarios.report.parts import Listing, Plot, Section

_MOST_POINTS = 20_000  # per family: the largest half of that, and an even sample of all


def residual_section(method: str, solution: Solution) -> Section:
    residuals = {family: solution.residuals(family) for family in solution.families}
    rows = [
        {
            "family": family,
            "factors": len(found.times),
            "RMS (σ)": np.sqrt(np.mean(found.whitened**2)),
            "largest norm (σ)": found.norms.max(),
        }
        for family, found in residuals.items()
    ]
    status = f"The last solve: {solution.status}, step {len(solution.history)}, cost {solution.cost:.5g}."
    parts: list[Plot | Listing] = [Listing(pd.DataFrame(rows), f"{status} Residuals are in sigmas, before any loss.")]
    if timed := {family: found for family, found in residuals.items() if np.isfinite(found.times).sum() > 1}:
        parts.append(_plot(method, timed))
    return Section(f"Residuals of {method}", parts)


def _plot(method: str, residuals: dict[str, Residuals]) -> Plot:
    figure, axes = style.panels(len(residuals), 3, 1.5, style.ELAPSED, "norm (σ)", sharex=True)
    start = min(np.nanmin(found.times) for found in residuals.values())
    for panel, (family, found) in zip(axes, residuals.items(), strict=True):
        norms = found.norms
        shown = np.union1d(
            np.argsort(norms)[-_MOST_POINTS // 2 :], np.arange(0, len(norms), 1 + len(norms) // _MOST_POINTS)
        )
        panel.plot(found.times[shown] - start, norms[shown], ".", markersize=2, color=style.PALETTE[0])
        panel.set(title=style.literal(family), ylim=(0, None))
    return Plot(f"residuals-{method}", figure, "Each factor's residual, by family.")

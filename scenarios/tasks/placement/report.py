"""The placement's part of the report."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection

from estimation.placement.records import Placement
from factors.core.geometry import Array, Mask
from scenarios.report import style
from scenarios.report.parts import Listing, Plot, Section
from scenarios.tasks.placement import layout
from scenarios.tasks.placement.inputs import DemandInput

_MAX_LABELS, _MAX_LABELLED_NODES = 40, 300
_MARKERS = "osD^vP*X"


def sections(demand: DemandInput, estimates: Mapping[str, Placement], reference: Mask | None) -> Iterator[Section]:
    name, found = next(iter(estimates.items()))
    chosen = {name: one.sensors for name, one in estimates.items()}
    chosen |= {} if reference is None else {"(reference)": reference}
    links = [(method, ", ".join(np.array(demand.links)[sensors])) for method, sensors in chosen.items()]
    listing = Listing(pd.DataFrame(links, columns=["method", "links"]), "The links with a sensor.")
    verdicts = [_verdict(method, one) for method, one in estimates.items() if one.bound is not None]
    yield Section("Sensors", [*verdicts, _network(demand, name, found.sensors), listing])
    if traced := next((method for method, one in estimates.items() if one.by_budget), None):
        curves = estimates[traced]
        yield Section("Budget and weights", [_budgets(demand, traced, curves), _tradeoff(demand, curves, chosen)])


def _verdict(name: str, found: Placement) -> str:
    if found.gap == 0:
        return f"The placement of {name} is proven optimal."
    return (
        f"The placement of {name} is not proven optimal: it scores {found.value:.6g}, and none can score more than "
        f"{found.bound:.6g} (a gap of {found.gap:.1%}). On large networks the bound is loose."
    )


def _network(demand: DemandInput, name: str, sensors: Mask) -> Plot:
    ends = layout.link_ends(demand)
    places = layout.positions(ends, demand.places)
    lines = np.array([(places[tail], places[head]) for tail, head in ends])  # (links, 2 ends, 2)
    along = lines[:, 1] - lines[:, 0]
    lengths = np.maximum(np.linalg.norm(along, axis=1, keepdims=True), 1e-12)
    aside = 0.05 * np.median(lengths) * along[:, ::-1] * (1, -1) / lengths  # the two directions lie side by side
    lines += aside[:, None]
    flow, few = demand.flow @ demand.routes, len(places) <= _MAX_LABELS
    widths = (0.5 + 2.5 * flow / flow.max()) * (1.3 if few else 0.9)
    figure, (axes,) = style.figure(6.5)
    for label, which, colour in (
        ("connector", ~demand.road, "#ecdcb8"),
        ("no sensor", ~sensors & ~demand.forbidden & demand.road, "#c4c4c4"),
        ("forbidden", ~sensors & demand.forbidden & demand.road, style.PALETTE[4]),
        ("existing", sensors & demand.existing, style.PALETTE[2]),
        ("new sensor", sensors & ~demand.existing, style.PALETTE[0]),
    ):
        if which.any():
            heavier = widths[which] + sensors[which]
            axes.add_collection(LineCollection(list(lines[which]), colors=colour, linewidths=heavier, label=label))
    arrow = {"arrowstyle": "-|>", "color": style.REFERENCE_COLOUR, "linewidth": 0.5, "mutation_scale": 16 if few else 7}
    for link in np.flatnonzero(sensors).tolist():
        middle = lines[link].mean(axis=0)
        axes.annotate("", middle + 0.1 * along[link], middle - 0.1 * along[link], arrowprops=arrow)
        if sensors.sum() <= _MAX_LABELS and len(places) <= _MAX_LABELLED_NODES:
            axes.text(*(middle + 2 * aside[link]), style.literal(demand.links[link]), ha="center", va="center")
    axes.scatter(*np.array(list(places.values())).T, 90 if few else 4, "#e2e2e2", zorder=2.5)
    zones = [zone for zone in pd.unique(demand.table[["origin", "destination"]].to_numpy().ravel()) if zone in places]
    spots = np.array([places[zone] for zone in zones]).reshape(-1, 2)
    axes.scatter(*spots.T, 220 if few else 14, "white", edgecolors=style.REFERENCE_COLOUR, zorder=3, label="zone")
    for zone in zones if few else ():
        axes.text(*places[zone], style.literal(zone), ha="center", va="center", fontsize=7.5)
    axes.set_aspect("equal", adjustable="datalim")
    axes.set_axis_off()
    figure.legend(loc="outside upper center", ncols=6, markerscale=0.5 if few else 1)
    schematic = "" if demand.places else " The layout is schematic; `inputs.nodes` gives it coordinates."
    return Plot("network", figure, f"The links that {name} chose. Wider lines carry more flow.{schematic}")


def _shares(demand: DemandInput, placements: list[Mask]) -> Array:
    """OD flow and route flow, in percent of all flow."""
    return 100 * np.array([demand.flows(sensors) for sensors in placements]).reshape(-1, 2).T / demand.flow.sum()


def _budgets(demand: DemandInput, name: str, found: Placement) -> Plot:
    figure, (axes,) = style.figure(3.2)
    od, route = _shares(demand, list(found.by_budget.values()))
    both = (demand.od_weight * od + demand.route_weight * route) / (demand.od_weight + demand.route_weight)
    axes.plot(list(found.by_budget), both, "o-", color=style.REFERENCE_COLOUR, label="weighted mean")
    for label, shares, colour in zip(("OD flow", "route flow"), (od, route), style.PALETTE, strict=False):
        axes.plot(list(found.by_budget), shares, ".-", color=colour, linewidth=0.8, label=label)
    if demand.budget in found.by_budget:
        axes.axvline(demand.budget, color=style.SHADE, linewidth=6, zorder=0)
    axes.set(xlabel="new sensors", ylabel="flow captured (%)", ylim=(0, None))
    axes.locator_params(axis="x", integer=True)
    figure.legend(loc="outside upper center", ncols=3)
    return Plot("budget", figure, f"What {name} captures with other budgets. Those come from shorter searches.")


def _tradeoff(demand: DemandInput, found: Placement, chosen: Mapping[str, Mask]) -> Plot:
    figure, (axes,) = style.figure(3.8)
    points = np.unique(_shares(demand, [found.sensors, *found.by_weight.values()]).T, axis=0)
    dominated = [((points >= point).all(axis=1) & (points > point).any(axis=1)).any() for point in points]
    axes.plot(*points[~np.array(dominated)].T, ".-", color=style.REFERENCE_COLOUR, linewidth=0.8, label="other weights")
    for order, (name, colour) in enumerate(style.colours(chosen).items()):
        marker = _MARKERS[order % len(_MARKERS)]
        look = {"color": colour, "fillstyle": "none", "markersize": 9, "markeredgewidth": 1.5, "clip_on": False}
        axes.plot(*_shares(demand, [chosen[name]]), marker, label=style.literal(name), **look)
    axes.set(xlabel="OD flow captured (%)", ylabel="route flow captured (%)", xlim=(0, None), ylim=(0, None))
    figure.legend(loc="outside right upper")
    return Plot("tradeoff", figure, "The trade-off between the two aims at this budget, and where each method lies.")

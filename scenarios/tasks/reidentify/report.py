"""The re-identification's part of the report."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from estimation.reidentify.records import CLASSES, Reidentification
from scenarios.report import style
from scenarios.report.parts import Listing, Plot, Section
from scenarios.tasks.reidentify import tables
from scenarios.tasks.reidentify.inputs import Traffic
from scenarios.tasks.reidentify.scoring import BINS, TrueMatches

_MAX_PANELS, _MAX_POINTS = 8, 5000
_LONG_LINK = 120.0  # s
_HOURS = "hours from the first vehicle"


def sections(
    traffic: Traffic, estimates: Mapping[str, Reidentification], truth: TrueMatches | None
) -> Iterator[Section]:
    name, found = next(iter(estimates.items()))
    yield Section("Matches", [_links(traffic, name, found), _reliability(estimates, truth)])
    yield Section("Travel time", [_travel_times(traffic, name, found, truth)])
    if len(flows := tables.path_flows(traffic, found)):
        totals = flows.pivot_table("vehicles", "route", "class", "sum", fill_value=0).rename_axis(columns=None)
        listing = Listing(totals.reset_index(), f"Trips that {name} followed, by route and class.")
        yield Section("Path flows", [_flows(traffic, name, flows), listing])
    if len(differences := tables.calibration(traffic, found)):
        shown = differences.set_index(["from", "to", "quantity"]).mul(100).add_suffix(" (%)").reset_index()
        yield Section("Calibration", [Listing(shown, f"How much more the second station reads, according to {name}.")])


def _links(traffic: Traffic, name: str, found: Reidentification) -> Listing:
    rows = []
    for link in traffic.links:
        pairs = found.matches[traffic.on_link(link, found.matches)]
        upstream, downstream = (len(traffic.sightings.at(end)) for end in (link.upstream, link.downstream))
        median = np.median(traffic.travel_time(pairs)) / 60 if len(pairs) else np.nan
        rows.append((traffic.name(link), upstream, downstream, len(pairs), 100 * len(pairs) / downstream, median))
    columns = ["link", "upstream", "downstream", "matched", "of downstream (%)", "median time (min)"]
    return Listing(pd.DataFrame(rows, columns=columns), f"Vehicles at both ends of each link, and {name}'s matches.")


def _reliability(estimates: Mapping[str, Reidentification], truth: TrueMatches | None) -> Plot:
    figure, axes = style.figure(3.0, 1, 2 if truth else 1)
    for (name, found), colour in zip(estimates.items(), style.colours(estimates).values(), strict=True):
        label = style.literal(name)
        axes[0].hist(found.probability, np.linspace(0.5, 1, 26), histtype="step", color=colour, label=label)
        if truth:
            counted = truth.is_scored(found.matches)
            frame = pd.DataFrame({"stated": found.probability, "right": found.matches.among(truth.pairs)})[counted]
            means = frame.groupby(np.digitize(frame["stated"], BINS)).mean()
            axes[1].plot(means["stated"], means["right"], "o-", color=colour)
    axes[0].set_yscale("symlog", linthresh=1)
    axes[0].set(xlabel="stated probability", ylabel="declared pairs", ylim=(0, max(axes[0].get_ylim()[1], 1)))
    if truth:
        axes[1].plot([0.5, 1], [0.5, 1], color=style.REFERENCE_COLOUR, linewidth=0.6)
        axes[1].set(xlabel="stated probability", ylabel="share that is right")
    figure.legend(loc="outside upper center", ncols=min(len(estimates), 6))
    honest = " Honest probabilities lie on the diagonal." if truth else ""
    return Plot("probabilities", figure, f"How sure each method is of its pairs.{honest}")


def _travel_times(traffic: Traffic, name: str, found: Reidentification, truth: TrueMatches | None) -> Plot:
    links, start, cars = traffic.links[:_MAX_PANELS], traffic.sightings.t.min(), tables.are_cars(found)
    figure, axes = style.figure(0.8 + 2.0 * len(links), len(links), sharex=True)
    for panel, link in zip(axes, links, strict=True):
        rows = np.flatnonzero(traffic.on_link(link, found.matches))
        rows = rows[:: 1 + len(rows) // _MAX_POINTS]
        pairs, free_flow = found.matches[rows], link.free_flow_time
        unit, size = ("minutes", 60) if free_flow > _LONG_LINK else ("seconds", 1)
        hours, times = (traffic.sightings.t[pairs.upstream] - start) / tables.HOUR, traffic.travel_time(pairs) / size
        groups = (~cars[rows], style.PALETTE[5], "matched trucks"), (cars[rows], style.PALETTE[2], "cars")
        for own, colour, label in groups:
            panel.plot(hours[own], times[own], ".", markersize=3, alpha=0.5, color=colour, label=label)
        if truth:
            wrong = truth.is_scored(pairs) & ~pairs.among(truth.pairs)
            panel.plot(hours[wrong], times[wrong], "x", markersize=4, color=style.PALETTE[1], label="wrong")
        if profile := found.profiles.get(link):
            at, typical, band = (profile.t - start) / tables.HOUR, profile.seconds / size, 2 * profile.sigma / size
            panel.plot(at, typical, color=style.PALETTE[0], label="typical, ± 2 σ")
            panel.fill_between(at, typical - band, typical + band, color=style.PALETTE[0], alpha=0.2, linewidth=0)
        panel.axhline(free_flow / size, color=style.REFERENCE_COLOUR, linewidth=0.6, label="at the speed limit")
        top = 1.3 * np.quantile(times, 0.97) if len(pairs) else None
        bottom = min(0.7 * free_flow / size, 0.9 * times.min(initial=np.inf))
        panel.set(title=style.literal(traffic.name(link)), ylabel=unit, ylim=(bottom, top))
    axes[-1].set_xlabel(_HOURS)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    cut = f" The first {len(links)} of {len(traffic.links)} links." if len(links) < len(traffic.links) else ""
    return Plot("travel-time", figure, f"{name}'s travel times by time of departure; long stops lie above.{cut}")


def _flows(traffic: Traffic, name: str, flows: pd.DataFrame) -> Plot:
    routes = flows.groupby("route")["vehicles"].sum().nlargest(_MAX_PANELS).index
    figure, axes = style.panels(len(routes), 2, 1.7, _HOURS, "vehicles an hour", sharex=True)
    for panel, route in zip(axes, routes, strict=True):
        counts = flows[flows["route"] == route].pivot_table("vehicles", "t", "class", "sum", fill_value=0)
        hours, below = (counts.index.to_numpy() - traffic.sightings.t.min()) / tables.HOUR, np.zeros(len(counts))
        for kind, colour in zip(CLASSES, style.PALETTE, strict=False):
            if kind in set(flows["class"]):
                height = counts[kind].to_numpy() if kind in counts else np.zeros(len(counts))
                panel.bar(hours + 0.5, height, 0.9, below, color=colour, label=kind)
                below = below + height
        panel.set_title(style.literal(route))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=len(CLASSES))
    return Plot("path-flows", figure, f"Trips that {name} followed on the busiest routes, by the hour of their start.")

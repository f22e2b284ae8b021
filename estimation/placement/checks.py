"""The self-check of a placement: were the routes fit to place sensors on, and did the search do its work?"""

from collections.abc import Iterator

import numpy as np

from estimation.placement.records import Demand, Placement, captured
from estimation.self_check import Check

_MAX_UNROUTED_SHARE, _MAX_HIDDEN_SHARE = 0.05, 0.5  # shares of the flow
_MIN_ROUTES = 10  # of which some must share a link


def check_placement(demand: Demand, found: Placement, lost: float) -> Iterator[Check]:
    """`lost` is the flow of the trips that got no route."""
    total = demand.flow.sum()
    share = lost / (total + lost)
    cause = "a network and trips of different models, closed links, or a wrong <FIRST THRU NODE>"
    yield Check.of("trips", share <= _MAX_UNROUTED_SHARE, f"{share:.1%} of the trips have no route", cause)

    route_count = np.diff(demand.routes.tocsc().indptr)
    finding = f"{np.sum(route_count > 1)} of the {np.sum(route_count > 0)} links in use lie on several routes"
    cause = "lists of links that were not split into their ids; set `link_separator`"
    yield Check.of("links", len(demand.flow) < _MIN_ROUTES or (route_count > 1).any(), finding, cause)

    pairs, routes = captured(demand.ends, demand.routes, demand.road & ~demand.forbidden)
    hidden = 1 - demand.flow @ (pairs[demand.pair] | routes) / total
    finding = f"{max(hidden, 0):.1%} of the flow would escape sensors on every link that may have one"
    yield Check.of(
        "observable", hidden <= _MAX_HIDDEN_SHARE, finding, "too many forbidden links, or routes listed twice"
    )

    od_flow, route_flow = demand.flows(found.sensors)
    finding = f"the sensors capture {od_flow / total:.1%} of the OD flow and {route_flow / total:.1%} of the route flow"
    cause = "a budget too small for any pair or route, or factors that reward none"
    yield Check.of("capture", demand.objective(found.sensors) > 0 or demand.budget == 0, finding, cause)

    if found.cut_short is not None:
        finding = "the time limit ended the search" if found.cut_short else "the search ran to its end"
        yield Check.of("search", not found.cut_short, finding, "a `time_limit` too short for this network or machine")

"""The methods of the `placement` task."""

from functools import partial

from estimation.graph import Term
from estimation.method import Method
from estimation.placement.baselines import KeyLinkOptions, greedy, place_on_key_links
from estimation.placement.options import OptimiserOptions
from estimation.placement.pipeline import optimise
from factors.placement import sensor_sites

_FAMILIES = (sensor_sites.od_capture, sensor_sites.route_capture, sensor_sites.sensor_budget, sensor_sites.fixed_sites)
_MODELS = ("OD flow", "number of OD pairs", "route flow", "number of routes", "weighted sum of OD and route flow")

GRAPH = Method(
    "graph",
    "The most captured flow, as factors on binary variables, with a bound on any better placement.",
    optimise,
    [Term.of(family) for family in _FAMILIES],
    OptimiserOptions(),
    solves_graph=True,
)

GREEDY = Method("greedy", "The best link, one at a time.", greedy, GRAPH.terms)

MODELS = tuple(
    Method(
        f"model-{number}",
        f"The dissertation's model {number}: the greatest {aim} on key links.",
        partial(place_on_key_links, number),
        options=KeyLinkOptions(),
    )
    for number, aim in enumerate(_MODELS, 1)
)

METHODS = (GRAPH, GREEDY, *MODELS)

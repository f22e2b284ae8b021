"""Greedy placement, and the dissertation's (Hyun, 2016, chapter 6): key links, then one of five integer programmes."""

import time

import numpy as np
from pydantic import ConfigDict
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from estimation import progress
from estimation.errors import UnusableDataError
from estimation.method import Recipe
from estimation.placement.options import TimedOptions
from estimation.placement.records import Demand, KeyLinkClaim, Placement
from estimation.placement.stages.annealing import Annealer
from estimation.placement.stages.clauses import Clauses, covering_clauses, separating_clauses
from estimation.placement.stages.milp import PlacementMilp
from estimation.placement.stages.objective import build_objective
from factors.core.geometry import Array, Mask
from factors.core.settings import Settings


class KeyLinkOptions(TimedOptions):
    model_config = ConfigDict(coerce_numbers_to_str=True)

    od_key_links: list[str] | None = None
    """The key links of the OD pairs. By default a smallest set, of which there may be many."""
    route_key_links: list[str] | None = None
    """The key links of the routes, likewise."""


def greedy(demand: Demand, recipe: Recipe[Settings]) -> Placement:
    return Placement(Annealer(build_objective(demand, recipe)).greedy())


def place_on_key_links(model: int, demand: Demand, recipe: Recipe[KeyLinkOptions]) -> Placement:
    """Models 1 and 2 maximise OD flow and OD pairs, 3 and 4 route flow and routes, and 5 the weighted flows."""
    options, started = recipe.options, time.monotonic() - demand.seconds
    pair_value, route_value = _goal_values(model, demand)
    with progress.step("finding key links"):
        od_keys = _key_links(demand, demand.ends, options.od_key_links, model not in (3, 4), options.time_limit / 3)
        route_keys = _key_links(demand, demand.routes, options.route_key_links, model > 2, options.time_limit / 3)
    with progress.step("placing"):
        needs = sparse.vstack([demand.ends.multiply(od_keys), demand.routes.multiply(route_keys)], "csr")
        keyed, free = needs.sum(axis=1) > 0, (od_keys | route_keys) & ~demand.existing & ~demand.forbidden & demand.road
        value = keyed * np.concatenate([pair_value, route_value])
        clauses = covering_clauses(needs, value).given(demand.existing, free)
        programme = PlacementMilp.of(clauses, np.zeros(len(free)), free, min(demand.budget, len(free)))
        result = programme.solve(max(started + options.time_limit - time.monotonic(), options.time_limit / 3))
    if result.chosen is None:
        raise UnusableDataError("no placement was found in time; raise `options.time_limit`")
    if not result.optimal:
        progress.warn("`time_limit` ended the programme before its answer was proven optimal")
    sensors = result.chosen | demand.existing
    pairs, routes = np.split(keyed & (needs @ ~sensors == 0), [len(pair_value)])
    return Placement(sensors, claim=KeyLinkClaim(od_keys, route_keys, pairs, routes))


def _goal_values(model: int, demand: Demand) -> tuple[Array, Array]:
    pairs, routes = np.ones(len(demand.pair_flow)), np.ones(len(demand.flow))
    return {
        1: (demand.pair_flow, 0 * routes),
        2: (pairs, 0 * routes),
        3: (0 * pairs, demand.flow),
        4: (0 * pairs, routes),
        5: (demand.od_weight * demand.pair_flow, demand.route_weight * demand.flow),
    }[model]


def _key_links(demand: Demand, sets: sparse.csr_array, given: list[str] | None, needed: bool, seconds: float) -> Mask:
    if given is None:
        forbidden = demand.forbidden | ~demand.road
        return _minimum_key_links(sets, forbidden, seconds) if needed else np.zeros_like(forbidden)
    if unknown := [link for link in given if link not in demand.links]:
        raise UnusableDataError(f"the key link '{unknown[0]}' is on no route; correct the list")
    return np.isin(demand.links, given)


def _minimum_key_links(sets: sparse.csr_array, forbidden: Mask, seconds: float) -> Mask:
    """Equations 1 to 6: the fewest links that meet every set, and no two sets alike, as far as any links can."""
    links, _ = separating_clauses(sets)
    clauses = Clauses(links, np.arange(links.shape[0]), np.ones(links.shape[0]))
    cover = LinearConstraint(clauses.given(np.zeros_like(forbidden), ~forbidden).links, lb=1)
    cost = np.ones(len(forbidden))
    result = milp(cost, integrality=1, bounds=Bounds(0, 1), constraints=cover, options={"time_limit": seconds})
    if result.x is None:
        raise UnusableDataError("no key links were found in time; raise `options.time_limit`")
    if result.status != 0:
        progress.warn("`time_limit` ended the search for key links; a smaller set may exist")
    return result.x > 0.5

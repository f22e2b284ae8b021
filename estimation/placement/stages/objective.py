"""The scenario's families, evaluated once into the objective that every solver maximises:

pair_value · captured OD pairs + route_value · captured routes + link_value · sensors
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from estimation import progress
from estimation.errors import UnusableDataError
from estimation.method import Options, Recipe
from estimation.placement.records import Demand, captured
from estimation.user_graph import Attachment
from factors.core.declaration import Family, FamilyError
from factors.core.geometry import Array, Mask
from factors.placement import sensor_sites


@dataclass(frozen=True)
class Objective:
    """What each OD pair, route and sensor is worth. At most `budget` of the `free` links join the `existing` ones."""

    ends: sparse.csr_array
    routes: sparse.csr_array
    pair_value: Array
    route_value: Array
    link_value: Array
    existing: Mask
    free: Mask
    budget: int

    def value(self, sensors: Mask) -> float:
        pairs, routes = captured(self.ends, self.routes, sensors)
        return float(self.pair_value @ pairs + self.route_value @ routes + self.link_value @ sensors)


def build_objective(demand: Demand, recipe: Recipe[Options]) -> Objective:
    def worth(family: Family, flow: Array) -> Array:
        term = recipe.terms.get(family.name)
        return term.cost(captured=0, flow=flow) - term.cost(captured=1, flow=flow) if term else np.zeros(len(flow))

    _check_rules(demand, recipe)
    count = len(demand.links)
    costs = np.zeros((2, count))  # of each link without a sensor, and with one
    costs[1, ~demand.road] = np.inf
    if term := recipe.terms.get(sensor_sites.fixed_sites.name):
        costs += term.cost(sensor=np.array([[0], [1]]), existing=demand.existing, forbidden=demand.forbidden)
    for own in recipe.attachments:
        costs += _user_costs(demand, own)
    existing, free = np.isinf(costs[0]), np.isfinite(costs[0] + costs[1])
    if (conflict := existing & np.isinf(costs[1])).any():
        raise FamilyError(
            f"the factors both demand and forbid a sensor on link '{demand.links[int(conflict.argmax())]}'"
        )
    counts = np.arange(free.sum() + 1)
    if term := recipe.terms.get(sensor_sites.sensor_budget.name):
        counts = counts[np.isfinite(term.cost(count=counts, budget=demand.budget))]
    pair_value = worth(sensor_sites.od_capture, demand.od_weight * demand.pair_flow)
    route_value = worth(sensor_sites.route_capture, demand.route_weight * demand.flow)
    link_value = np.where(free, costs[0] - costs[1], 0.0)
    return Objective(demand.ends, demand.routes, pair_value, route_value, link_value, existing, free, int(counts[-1]))


def _check_rules(demand: Demand, recipe: Recipe[Options]) -> None:
    """A setting that cannot change a hard rule must not pass in silence."""
    for family in (sensor_sites.sensor_budget, sensor_sites.fixed_sites):
        if (term := recipe.terms.get(family.name)) and term.settings.weight != 1:
            raise UnusableDataError(f"'{family.name}' is a hard rule, which no `weight` changes; remove that key")
    if sensor_sites.fixed_sites.name not in recipe.terms and not (demand.existing | demand.forbidden).any():
        progress.warn("`factors.fixed_sites` is off, but the inputs have no `existing` or `forbidden` link")


def _user_costs(demand: Demand, own: Attachment) -> Array:
    """A user's family on `sensor`: its costs of each link without one and with one. An infinite cost is a rule."""
    term, count = own.term, len(demand.links)
    columns = {"link": np.array(demand.links), "flow": demand.flow @ demand.routes, "routes": demand.routes.sum(axis=0)}
    if list(term.family.choices) != ["sensor"] or own.table is not None or not set(term.family.data) <= set(columns):
        raise FamilyError(
            f"factor '{term.name}': in a placement it takes `sensor: Choice` and any of the columns "
            f"{', '.join(columns)}, and no `data`"
        )
    given = {name: columns[name] for name in term.family.data}
    costs = np.array([term.cost(sensor=np.full(count, value), **given) for value in (0, 1)])
    if costs.shape != (2, count) or np.isnan(costs).any() or np.isneginf(costs).any():
        raise FamilyError(f"factor '{term.name}' must return one cost per link, and neither NaN nor −∞")
    return costs

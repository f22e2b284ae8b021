"""The discrete half of the graph: one binary variable per candidate pair, over all links at once."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import expit

from estimation.graph.association import Association
from estimation.graph.match_probabilities import by_propagation, marginals
from estimation.method import Recipe
from estimation.reidentify.records import TrafficSurvey, VehiclePairs
from estimation.reidentify.stages.gating import local_rate
from estimation.reidentify.stages.link_model import LinkModel
from estimation.user_graph import Attachment
from factors.core.declaration import FamilyError
from factors.core.geometry import Array, Indices, Mask
from factors.reidentify import same_vehicle

_PRIOR_VEHICLES = 0.5  # that take a link, and as many that do not
_SHARE_STEPS = 3  # the through share settles slowly, and costs little to refit
_PROBABLE = 0.01
_HOPELESS = 9.0  # the cost beyond which a candidate is not worth a message
_COLUMNS = ("t", "length", "speed", "duration", "axles", "gross_weight", "wheelbase")


def decide(
    survey: TrafficSurvey, roads: Sequence[LinkModel], cost: Array, recipe: Recipe[Any], exact: bool
) -> tuple[Association, Array]:
    """Add the other families to the candidates' costs, find their probabilities, and give each road its matches."""
    pairs, ends = (
        VehiclePairs.joined([road.candidates for road in roads]),
        np.cumsum([len(road.candidates) for road in roads]),
    )
    cost = sum((_own_cost(survey, pairs, own) for own in recipe.attachments if own.term.family.choices), cost)
    settled, verdict = _settled(survey, pairs, recipe)
    for step in range(1, _SHARE_STEPS + 1):
        total = cost + np.concatenate([prior_cost(road, roads, road.candidates) for road in roads])
        total[settled] = verdict  # in place of what the looks say: a confirmed truck may have changed its trailer
        association = Association(pairs.upstream, pairs.downstream, total)
        probability = _probabilities(association, recipe, exact and step == _SHARE_STEPS)
        for road, part in zip(roads, np.split(probability, ends[:-1]), strict=True):
            road.matches, road.probability = road.candidates[part > _PROBABLE], part[part > _PROBABLE]
            if same_vehicle.one_partner.name in recipe.terms:  # else the sum counts a vehicle many times, and runs away
                road.matched = part.sum()
    return association, probability


def prior_cost(road: LinkModel, roads: Sequence[LinkModel], pairs: VehiclePairs) -> Array:
    """`through_share`, with the shares that the probable matches show."""
    term = road.terms.get(same_vehicle.through_share.name)
    if term is None:
        return np.zeros(len(pairs))
    window, link = road.window, road.link
    onward = [other for other in roads if other.link.upstream == link.upstream]
    inward = [other for other in roads if other.link.downstream == link.downstream]
    through = _share([road], window.upstream)
    leaving = 1 - _share(onward, window.upstream)
    joining = (1 - _share(inward, window.downstream)) * local_rate(window.t[window.downstream])
    count = joining[pairs.downstream - window.downstream[0]] * (window.longest - window.shortest)
    return term.cost(match=1, through=through, leaving=leaving, joining=count)


def unmatched_share(road: LinkModel, roads: Sequence[LinkModel]) -> float:
    """Of a link's pairs, those in which neither vehicle has a true partner. Only they can be matched by chance."""
    onward = [other for other in roads if other.link.upstream == road.link.upstream]
    inward = [other for other in roads if other.link.downstream == road.link.downstream]
    return (1 - _share(onward, road.window.upstream)) * (1 - _share(inward, road.window.downstream))


def _share(roads: Sequence[LinkModel], vehicles: Indices) -> float:
    matched = min(sum(road.matched for road in roads), len(vehicles))
    return (matched + _PRIOR_VEHICLES) / (len(vehicles) + 2 * _PRIOR_VEHICLES)


def _own_cost(survey: TrafficSurvey, pairs: VehiclePairs, own: Attachment) -> Array:
    """A user's family on `match`. Its columns are the pair's, or its table's at the time of arrival."""
    seen, term, columns = survey.sightings, own.term, {}
    if list(term.family.choices) != ["match"]:
        raise FamilyError(f"factor '{term.name}': its one choice must be `match: Choice`")
    for name in term.family.data:
        side, _, column = name.partition("_")
        if own.table is not None:
            columns[name] = np.interp(seen.t[pairs.downstream], own.table["t"], own.table[name])
        elif name == "travel_time":
            columns[name] = survey.seconds(pairs)
        elif side in ("upstream", "downstream") and column in _COLUMNS:
            columns[name] = getattr(seen, column)[getattr(pairs, side)]
        else:
            raise FamilyError(
                f"factor '{term.name}': a pair has no column '{name}'; use travel_time, or upstream_ or downstream_ "
                f"before one of {', '.join(_COLUMNS)}"
            )
    chosen, left = (term.cost(match=np.full(len(pairs), value), **columns) for value in (1, 0))
    if chosen.shape != (len(pairs),) or np.isnan(chosen - left).any():
        raise FamilyError(f"factor '{term.name}' must return one cost per pair, and no NaN; a blank cell reads as NaN")
    return np.clip(chosen - left, -same_vehicle.IMPOSSIBLE, same_vehicle.IMPOSSIBLE)


def _settled(survey: TrafficSurvey, pairs: VehiclePairs, recipe: Recipe[Any]) -> tuple[Mask, Array]:
    """The candidates that `known` decides, and their costs."""
    term, known = recipe.terms.get(same_vehicle.confirmed_pair.name), survey.known
    if term is None:
        return np.zeros(len(pairs), dtype=bool), np.empty(0)
    settled = np.isin(pairs.downstream, known.downstream) | np.isin(pairs.upstream, known.upstream)
    confirmed = pairs[settled].among(known)
    return settled, term.cost(match=1, confirmed=confirmed) - term.cost(match=0, confirmed=confirmed)


def _probabilities(association: Association, recipe: Recipe[Any], exact: bool) -> Array:
    if same_vehicle.one_partner.name not in recipe.terms:
        return expit(-association.cost)
    probability, hopeful = np.zeros(len(association)), association.cost < _HOPELESS
    probability[hopeful] = (marginals if exact else by_propagation)(association[hopeful])
    return probability

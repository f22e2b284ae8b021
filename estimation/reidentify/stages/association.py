"""Probabilistic data association, the E-step: a binary variable per candidate pair, over all links at once.

    P(matches) ∝ exp(−Σ cost of each chosen pair), with at most one partner for each sighting

The marginals come from belief propagation, and in the last round from exact elimination of the small groups of rivals.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import expit

from estimation.graph.association import Association
from estimation.graph.match_probabilities import by_propagation, marginals
from estimation.method import Recipe
from estimation.reidentify.options import MatcherOptions
from estimation.reidentify.records import TrafficSurvey, VehiclePairs
from estimation.reidentify.stages.gating import local_rate
from estimation.reidentify.stages.link_model import LinkModel
from estimation.user_graph import Attachment
from factors.core.declaration import FamilyError
from factors.core.geometry import Array, Indices, Mask
from factors.reidentify import same_vehicle

_PRIOR_VEHICLES = 0.5  # that take a link, and as many that do not
_SHARE_ITERATIONS = 3  # the through share settles slowly, and costs little to refit
_MIN_PROBABILITY = 0.01  # of a pair that takes part in the M-step
_MAX_COST = 9.0  # nats: a costlier candidate is left out of belief propagation
_COLUMNS = ("t", "length", "speed", "duration", "axles", "gross_weight", "wheelbase")


def associate(
    survey: TrafficSurvey, models: Sequence[LinkModel], cost: Array, recipe: Recipe[MatcherOptions], exact: bool
) -> tuple[Association, Array]:
    """Add the other families to the candidates' costs, find their probabilities, and give each link its matches."""
    pairs = VehiclePairs.joined([model.candidates for model in models])
    ends = np.cumsum([len(model.candidates) for model in models])
    cost = sum((_user_cost(survey, pairs, own) for own in recipe.attachments if own.term.family.choices), cost)
    settled, known_cost = _known_costs(survey, pairs, recipe)
    for step in range(1, _SHARE_ITERATIONS + 1):
        total = cost + np.concatenate([prior_cost(model, models, model.candidates) for model in models])
        total[settled] = known_cost  # in place of the appearance's cost: a confirmed truck may have changed its trailer
        association = Association(pairs.upstream, pairs.downstream, total)
        probability = _marginals(association, recipe, exact and step == _SHARE_ITERATIONS)
        for model, part in zip(models, np.split(probability, ends[:-1]), strict=True):
            model.matches, model.probability = model.candidates[part > _MIN_PROBABILITY], part[part > _MIN_PROBABILITY]
            if same_vehicle.one_partner.name in recipe.terms:  # else the sum counts a vehicle many times, and runs away
                model.matched = part.sum()
    return association, probability


def prior_cost(model: LinkModel, models: Sequence[LinkModel], pairs: VehiclePairs) -> Array:
    """`through_share`, with the shares that the probable matches show."""
    if (term := model.terms.get(same_vehicle.through_share.name)) is None:
        return np.zeros(len(pairs))
    gate, (leaving, joining) = model.gate, unmatched_shares(model, models)
    birth_rate = joining * local_rate(gate.t[gate.downstream])  # vehicles per second, around each downstream one
    births = birth_rate[pairs.downstream - gate.downstream[0]] * (gate.longest - gate.shortest)
    return term.cost(match=1, through=_matched_share([model], gate.upstream), leaving=leaving, joining=births)


def unmatched_shares(model: LinkModel, models: Sequence[LinkModel]) -> tuple[float, float]:
    """The shares of a link's upstream and downstream vehicles that have no partner on any link."""
    onward = [other for other in models if other.link.upstream == model.link.upstream]
    inward = [other for other in models if other.link.downstream == model.link.downstream]
    return 1 - _matched_share(onward, model.gate.upstream), 1 - _matched_share(inward, model.gate.downstream)


def _matched_share(models: Sequence[LinkModel], vehicles: Indices) -> float:
    matched = min(sum(model.matched for model in models), len(vehicles))
    return (matched + _PRIOR_VEHICLES) / (len(vehicles) + 2 * _PRIOR_VEHICLES)


def _user_cost(survey: TrafficSurvey, pairs: VehiclePairs, own: Attachment) -> Array:
    """A user's family on `match`. Its columns are the pair's, or its table's at the time of arrival."""
    seen, term, columns = survey.sightings, own.term, {}
    if list(term.family.choices) != ["match"]:
        raise FamilyError(f"factor '{term.name}': its one choice must be `match: Choice`")
    for name in term.family.data:
        side, _, column = name.partition("_")
        if own.table is not None:
            columns[name] = np.interp(seen.t[pairs.downstream], own.table["t"], own.table[name])
        elif name == "travel_time":
            columns[name] = survey.travel_time(pairs)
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


def _known_costs(survey: TrafficSurvey, pairs: VehiclePairs, recipe: Recipe[MatcherOptions]) -> tuple[Mask, Array]:
    """The candidates that `known` decides, and their costs."""
    term, known = recipe.terms.get(same_vehicle.confirmed_pair.name), survey.known
    if term is None:
        return np.zeros(len(pairs), dtype=bool), np.empty(0)
    settled = np.isin(pairs.downstream, known.downstream) | np.isin(pairs.upstream, known.upstream)
    confirmed = pairs[settled].among(known)
    return settled, term.cost(match=1, confirmed=confirmed) - term.cost(match=0, confirmed=confirmed)


def _marginals(association: Association, recipe: Recipe[MatcherOptions], exact: bool) -> Array:
    if same_vehicle.one_partner.name not in recipe.terms:
        return expit(-association.cost)
    probability, plausible = np.zeros(len(association)), association.cost < _MAX_COST
    probability[plausible] = (marginals if exact else by_propagation)(association[plausible])
    return probability

"""The default method: alternate between the matches' probabilities and all that they tell of the stations."""

from collections.abc import Sequence
from functools import partial
from typing import Annotated

import numpy as np
from pydantic import Field

from estimation import progress
from estimation.errors import UnusableDataError
from estimation.graph import Solution, Term
from estimation.graph.association import Association
from estimation.method import Recipe
from estimation.reidentify.checks import check_link
from estimation.reidentify.records import Link, Reidentification, StationBias, TrafficSurvey, VehiclePairs
from estimation.reidentify.stages import association as choices
from estimation.reidentify.stages import vehicle_class
from estimation.reidentify.stages.covariates import covariates
from estimation.reidentify.stages.features import Feature, extract_features
from estimation.reidentify.stages.gating import GateOptions
from estimation.reidentify.stages.link_model import LinkModel
from estimation.reidentify.stages.station_graph import LinkStatistics, lane_calibrations, solve_stations, timings
from estimation.reidentify.stages.travel_time import TravelTimeModel
from factors.core.declaration import Family
from factors.core.geometry import Array, Indices
from factors.core.units import Quantity
from factors.reidentify import same_vehicle
from factors.reidentify.stations import QUANTITIES, link_time

_FEW_MATCHES = 20
_SEARCH_ROUNDS = (0, 2, 5)  # the search is the slowest step, and its result soon stops changing


class MatcherOptions(GateOptions):
    threshold: Annotated[float, Quantity("", "Pairs above this probability are declared.", 0.5, 1)] = 0.5
    rounds: int = Field(default=10, ge=1)
    """Times that the matches are estimated."""
    candidates: int = Field(default=16, ge=1)
    """Upstream vehicles compared in full, per vehicle and link."""
    knot_spacing: Annotated[float, Quantity("s", "Time between the knots of a travel-time profile.", 10)] = 180.0


def match(survey: TrafficSurvey, recipe: Recipe[MatcherOptions]) -> Reidentification:
    _refuse_idle_weights(recipe)
    with progress.step("describing the vehicles"):
        occupied = vehicle_class.occupied_length(survey)
        length = vehicle_class.lengths(survey, occupied)
        classes, raw = (
            vehicle_class.classify(survey, length),
            extract_features(survey.sightings, occupied, recipe.terms),
        )
        roads = [
            _road(survey, link, raw, covariates(survey, link, occupied, length, classes), recipe)
            for link in survey.links
        ]
        recipe.warn_if_set(_idle_families(survey, roads))
    association, probability, evidence, solution = _alternate(survey, roads, raw, classes, recipe)

    pairs, declared = VehiclePairs(association.left, association.right), probability > recipe.options.threshold
    confirmed = pairs.among(survey.known) & (same_vehicle.confirmed_pair.name in recipe.terms)
    calibration = lane_calibrations(survey, solution)[survey.sightings.lane]
    differences, profiles, chance, checks = list[StationBias](), {}, {}, []
    for road, found in zip(roads, evidence, strict=True):
        test, on_link = road.chance_test(partial(choices.prior_cost, road, roads)), survey.on(road.link, pairs)
        if test.is_significant:
            chance[road.link] = test.expected[0] * choices.unmatched_share(road, roads)
        else:
            declared &= ~on_link | confirmed
            chance[road.link] = 0.0
        learnt = _differences(found, calibration, solution) if (declared & on_link).any() else []
        if (declared & on_link).any() and link_time.name in recipe.terms:
            profiles[road.link] = road.timing.profile()
        if test.is_significant and (count := np.sum(declared & on_link)) < _FEW_MATCHES:
            progress.warn(
                f"only {count} vehicles were matched from {survey.name(road.link)}, too few to learn from, and chance "
                "likenesses may be among them; check the link's direction, distance and clocks"
            )
        differences += learnt
        checks += check_link(road, pairs[declared & on_link], test, chance[road.link], learnt)
    return Reidentification(
        pairs[declared],
        probability[declared],
        pairs[pairs.first(np.lexsort([association.cost, -probability]))],
        vehicle_class.classify(survey, vehicle_class.reconciled(survey, length, pairs[declared])),
        differences,
        profiles,
        {survey.name(road.link): road.fusion_weights for road in roads},
        solution,
        association,
        chance,
        checks,
    )


def _alternate(
    survey: TrafficSurvey,
    roads: Sequence[LinkModel],
    raw: Sequence[Feature],
    classes: Indices,
    recipe: Recipe[MatcherOptions],
) -> tuple[Association, Array, list[LinkStatistics], Solution | None]:
    """Expectation-maximisation. Returns the last round's candidates, their probabilities, and what those gave."""
    options, lane = recipe.options, survey.sightings.lane
    traits, calibration = raw, lane_calibrations(survey, None)
    for number in range(options.rounds):
        with progress.step("searching"):
            for road in roads if number in _SEARCH_ROUNDS else ():
                progress.note(survey.name(road.link))
                road.search(traits, options.candidates)
        with progress.step("matching"):
            progress.note(f"round {number + 1} of {options.rounds}")
            cost = np.concatenate([road.cost(traits, classes) for road in roads])
            association, probability = choices.decide(survey, roads, cost, recipe, exact=number == options.rounds - 1)
        with progress.step("calibrating"):
            evidence = [road.learn(traits, calibration[lane]) for road in roads]
            solution = solve_stations(survey, evidence, recipe)
            calibration = lane_calibrations(survey, solution)
            traits = [trait.calibrated(calibration[lane]) for trait in raw]
            for road, timing in zip(roads, timings(evidence, solution), strict=True):
                road.timing = timing
    return association, probability, evidence, solution


def _refuse_idle_weights(recipe: Recipe[MatcherOptions]) -> None:
    weights = {name: term.settings.weight for name, term in recipe.terms.items()}
    if weights.get(same_vehicle.one_partner.name, 1) != 1:
        raise UnusableDataError("`one_partner` is a hard rule, which a weight cannot change; remove it, or use `off`")
    if weights.get(same_vehicle.confirmed_pair.name, 1) > 1:
        raise UnusableDataError("`confirmed_pair` is certain at a weight of one; remove its weight, or lower it")


def _idle_families(survey: TrafficSurvey, roads: Sequence[LinkModel]) -> list[Family]:
    """The families on a match that these stations give nothing to compare."""
    compared = {trait.term.family for road in roads for trait in road.traits}
    traits = (same_vehicle.same_signature, same_vehicle.same_weights, same_vehicle.same_spacings)
    has = {family: family in compared for family in (*traits, same_vehicle.same_length, same_vehicle.same_duration)}
    has[same_vehicle.same_axle_count] = bool(np.isfinite(survey.sightings.axles).any())
    has[same_vehicle.same_lane] = len(survey.lanes) > len(survey.stations)
    has[same_vehicle.same_body], has[same_vehicle.confirmed_pair] = bool(survey.bodies), len(survey.known) > 0
    return [family for family, busy in has.items() if not busy]


def _road(
    survey: TrafficSurvey, link: Link, traits: Sequence[Feature], regressors: Array, recipe: Recipe[MatcherOptions]
) -> LinkModel:
    def parameters(family: Family) -> dict[str, float]:
        return (recipe.terms.get(family.name) or Term.of(family)).parameters

    window, shared = recipe.options.window(survey, link), dict[str, Feature]()
    for trait in traits:
        if trait.measured(window.upstream) and trait.measured(window.downstream):
            shared.setdefault(trait.term.name, trait)
    if not shared:
        progress.warn(
            f"the stations of the link from {survey.name(link)} have no measurement in common, so little but times "
            "and lanes is compared; that suits only a short link or light traffic"
        )
    priors, spacing = parameters(same_vehicle.arrival_time), recipe.options.knot_spacing
    timing = TravelTimeModel.first_guess(survey, link, priors, regressors, spacing)
    variances = {trait.name: trait.variances for trait in shared.values()}
    rivals = sum(other.upstream == link.upstream or other.downstream == link.downstream for other in survey.links)
    vehicles = min(len(window.upstream), len(window.downstream))
    matched = parameters(same_vehicle.through_share)["first_share"] * vehicles / rivals
    rng = np.random.default_rng(0)
    return LinkModel(survey, link, recipe.terms, list(shared.values()), window, timing, variances, rng, matched)


def _differences(found: LinkStatistics, calibration: Array, solution: Solution | None) -> list[StationBias]:
    """Means over the link's matches, and so over its lanes as the trucks use them."""
    if solution is None or "calibration_difference" not in solution.families:
        return []
    each = calibration[found.compared.downstream] - calibration[found.compared.upstream]
    weight, total = np.einsum("nii->ni", found.information), found.information.sum(axis=0)
    measured = np.flatnonzero(weight.sum(axis=0) > 0)
    sigmas = np.sqrt(np.diag(np.linalg.pinv(total[np.ix_(measured, measured)])))
    return [
        StationBias(found.timing.link, QUANTITIES[i], np.expm1(np.average(each[:, i], weights=weight[:, i])), sigma)
        for i, sigma in zip(measured, sigmas, strict=True)
    ]

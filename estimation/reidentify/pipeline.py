"""The default method: data association by expectation-maximisation (EM). Its stages, with their modules in `stages`:

1. Find each vehicle's length and class (`vehicle_class`), and its features (`features`, `signatures`).
2. Gate each link's candidate pairs, and draw its decoys (`gating`). A `link_model` keeps them.
3. E-step: score them (`appearance`, `fusion`, `travel_time`), and find their marginal probabilities (`association`).
4. M-step: refit the noise (`features`), the calibrations and the travel times (`station_graph`). Repeat from 2.
5. Declare the probable pairs on the links that beat chance (`target_decoy`). Then `checks` tests the result.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from estimation import progress
from estimation.errors import UnusableDataError
from estimation.graph import Solution, Term
from estimation.graph.association import Association
from estimation.method import Recipe
from estimation.reidentify.checks import check_link
from estimation.reidentify.options import MatcherOptions
from estimation.reidentify.records import Link, Reidentification, StationBias, TrafficSurvey, VehiclePairs
from estimation.reidentify.stages import station_graph, vehicle_class
from estimation.reidentify.stages.association import associate, prior_cost, unmatched_shares
from estimation.reidentify.stages.features import Feature, extract_features
from estimation.reidentify.stages.gating import TimeGate
from estimation.reidentify.stages.link_model import LinkModel
from estimation.reidentify.stages.station_graph import LinkStatistics
from estimation.reidentify.stages.target_decoy import TargetDecoyTest
from estimation.reidentify.stages.travel_time import TravelTimeModel, build_covariates
from factors.core.declaration import Family
from factors.core.geometry import Array, Indices, Mask
from factors.reidentify import same_vehicle
from factors.reidentify.stations import link_time

_GATING_ROUNDS = (0, 2, 5)  # gating is the slowest step, and its result soon stops changing


@dataclass(frozen=True)
class _EmResult:
    """The last round: its candidate pairs with their costs and probabilities, and the M-step's input and solution."""

    association: Association
    probability: Array
    statistics: list[LinkStatistics]
    solution: Solution | None

    @property
    def pairs(self) -> VehiclePairs:
        return VehiclePairs(self.association.left, self.association.right)


def match(survey: TrafficSurvey, recipe: Recipe[MatcherOptions]) -> Reidentification:
    _refuse_idle_weights(recipe)
    length, classes, features, models = _initialise(survey, recipe)
    em = _run_em(survey, models, features, classes, recipe)
    tests = [model.target_decoy_test(partial(prior_cost, model, models)) for model in models]
    declared = _declare(survey, em, tests, recipe)
    return _summarise(models, em, tests, declared, length)


@progress.step("describing the vehicles")
def _initialise(
    survey: TrafficSurvey, recipe: Recipe[MatcherOptions]
) -> tuple[Array, Indices, list[Feature], list[LinkModel]]:
    occupied = vehicle_class.occupied_length(survey)
    length = vehicle_class.lengths(survey, occupied)
    classes = vehicle_class.classify(survey, length)
    features = extract_features(survey.sightings, occupied, recipe.terms)
    models = []
    for link in survey.links:
        covariates = build_covariates(survey, link, occupied, length, classes)
        models.append(_link_model(survey, link, features, covariates, recipe))
    recipe.warn_if_set(_idle_families(survey, models))
    return length, classes, features, models


def _run_em(
    survey: TrafficSurvey, models: list[LinkModel], raw: list[Feature], classes: Indices, recipe: Recipe[MatcherOptions]
) -> _EmResult:
    """Stages 2 to 4. `raw` are the features before any calibration."""
    options, lane = recipe.options, survey.sightings.lane
    features, calibration = raw, station_graph.lane_calibrations(survey, None)
    for number in range(options.rounds):
        with progress.step("searching"):
            for model in models if number in _GATING_ROUNDS else ():
                progress.note(survey.name(model.link))
                model.find_candidates(features, options.candidates)
        with progress.step("matching"):
            progress.note(f"round {number + 1} of {options.rounds}")
            cost = np.concatenate([model.score_candidates(features, classes) for model in models])
            association, probability = associate(survey, models, cost, recipe, exact=number == options.rounds - 1)
        with progress.step("calibrating"):
            statistics = [model.refit(features, calibration[lane]) for model in models]
            solution = station_graph.solve_stations(survey, statistics, recipe)
            calibration = station_graph.lane_calibrations(survey, solution)
            features = [feature.corrected(calibration[lane]) for feature in raw]
            for model, timing in zip(models, station_graph.solved_timings(statistics, solution), strict=True):
                model.timing = timing
    return _EmResult(association, probability, statistics, solution)


def _declare(
    survey: TrafficSurvey, em: _EmResult, tests: list[TargetDecoyTest], recipe: Recipe[MatcherOptions]
) -> Mask:
    """The pairs above the threshold. A link that does not beat chance keeps only those that are confirmed."""
    declared = em.probability > recipe.options.threshold
    confirmed = em.pairs.among(survey.known) & (same_vehicle.confirmed_pair.name in recipe.terms)
    for link, test in zip(survey.links, tests, strict=True):
        declared &= test.is_significant | ~survey.on_link(link, em.pairs) | confirmed
    return declared


def _summarise(
    models: list[LinkModel], em: _EmResult, tests: list[TargetDecoyTest], declared: Mask, length: Array
) -> Reidentification:
    survey, matches, probability = models[0].survey, em.pairs[declared], em.probability[declared]
    biases, profiles, chance, checks = list[StationBias](), {}, {}, []
    for model, statistics, test in zip(models, em.statistics, tests, strict=True):
        on_link = matches[survey.on_link(model.link, matches)]
        leaving, joining = unmatched_shares(model, models)  # only vehicles without a partner can be matched by chance
        chance[model.link] = test.expected[0] * (leaving * joining) if test.is_significant else 0.0
        link_biases = station_graph.station_biases(survey, statistics, em.solution) if len(on_link) else []
        if len(on_link) and link_time.name in model.terms:
            profiles[model.link] = model.timing.profile()
        biases += link_biases
        checks += check_link(model, on_link, test, chance[model.link], link_biases)
    best = em.pairs[em.pairs.best_per_vehicle(np.lexsort([em.association.cost, -em.probability]))]
    classes = vehicle_class.classify(survey, vehicle_class.reconcile_lengths(survey, length, matches))
    weights = {survey.name(model.link): model.fusion_weights for model in models}
    return Reidentification(
        matches, probability, best, classes, biases, profiles, weights, em.solution, em.association, chance, checks
    )


def _refuse_idle_weights(recipe: Recipe[MatcherOptions]) -> None:
    weights = {name: term.settings.weight for name, term in recipe.terms.items()}
    if weights.get(same_vehicle.one_partner.name, 1) != 1:
        raise UnusableDataError("`one_partner` is a hard rule, which a weight cannot change; remove it, or use `off`")
    if weights.get(same_vehicle.confirmed_pair.name, 1) > 1:
        raise UnusableDataError("`confirmed_pair` is certain at a weight of one; remove its weight, or lower it")


def _idle_families(survey: TrafficSurvey, models: Sequence[LinkModel]) -> list[Family]:
    """The families on a match that these stations give nothing to compare."""
    compared = {feature.term.family for model in models for feature in model.features}
    features = (same_vehicle.same_signature, same_vehicle.same_weights, same_vehicle.same_spacings)
    has = {family: family in compared for family in (*features, same_vehicle.same_length, same_vehicle.same_duration)}
    has[same_vehicle.same_axle_count] = bool(np.isfinite(survey.sightings.axles).any())
    has[same_vehicle.same_lane] = len(survey.lanes) > len(survey.stations)
    has[same_vehicle.same_body], has[same_vehicle.confirmed_pair] = bool(survey.bodies), len(survey.known) > 0
    return [family for family, used in has.items() if not used]


def _link_model(
    survey: TrafficSurvey, link: Link, features: Sequence[Feature], covariates: Array, recipe: Recipe[MatcherOptions]
) -> LinkModel:
    def parameters(family: Family) -> dict[str, float]:
        return (recipe.terms.get(family.name) or Term.of(family)).parameters

    gate, shared = TimeGate.of(survey, link, recipe.options), dict[str, Feature]()
    for feature in features:
        if feature.measured(gate.upstream) and feature.measured(gate.downstream):
            shared.setdefault(feature.term.name, feature)
    if not shared:
        progress.warn(
            f"the stations of the link from {survey.name(link)} have no measurement in common, so little but times "
            "and lanes is compared; that suits only a short link or light traffic"
        )
    priors, spacing = parameters(same_vehicle.arrival_time), recipe.options.knot_spacing
    timing = TravelTimeModel.initial(survey, link, priors, covariates, spacing)
    variances = {feature.name: feature.variances for feature in shared.values()}
    rivals = sum(other.upstream == link.upstream or other.downstream == link.downstream for other in survey.links)
    vehicles = min(len(gate.upstream), len(gate.downstream))
    matched = parameters(same_vehicle.through_share)["first_share"] * vehicles / rivals
    rng = np.random.default_rng(0)
    return LinkModel(survey, link, recipe.terms, list(shared.values()), gate, timing, variances, rng, matched)

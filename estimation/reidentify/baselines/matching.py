"""Best match, filter and duplicate removal (3.5), under the Bayesian model or a fixed threshold (4.6)."""

from typing import Annotated

import numpy as np
from scipy.special import expit

from estimation import progress
from estimation.errors import UnusableDataError
from estimation.method import Recipe
from estimation.reidentify.baselines import population
from estimation.reidentify.baselines.candidates import CandidateOptions, SwbmCandidates, find_candidates, inlier_moments
from estimation.reidentify.baselines.sources import SwbmOptions, score_sources
from estimation.reidentify.records import CAR, NO_PARTNER, Reidentification, StationBias, TrafficSurvey, VehiclePairs
from factors.core.geometry import Array, Indices, Mask
from factors.core.units import Quantity

_MIN_PAIRS = 5  # matches, and mismatches
_DEFAULT_DISTANCE = 2.0  # approach 1(a) of Table 4.4
_MAX_LOST_SHARE = 0.2  # share of the confirmed pairs that may be no candidates, without a warning
_TRIAL_WEIGHTS = (0.0, 1.0, 2.0, 3.0, 4.0, 5.0)


class ThresholdOptions(CandidateOptions):
    distance: (
        Annotated[float, Quantity("", "Largest sum of the signatures' differences; else the best on `known`, or 2.")]
        | None
    ) = None
    spacing_ratio: Annotated[float, Quantity("", "Largest difference in last spacing over first.")] | None = None
    weight_ratio: Annotated[float, Quantity("", "Largest difference in first axle over gross weight.")] | None = None


def match_bayesian(survey: TrafficSurvey, recipe: Recipe[CandidateOptions]) -> Reidentification:
    """The whole model under `SwbmOptions`; under plain ones, with every feature weighted equally."""
    options = recipe.options
    selective = options if isinstance(options, SwbmOptions) else None
    classes, found = _prepare(survey, options)
    with progress.step("training"):
        pairs, labelled = found.pairs, np.isin(found.pairs.downstream, survey.known.downstream)
        true, closest = pairs.among(survey.known), pairs.best_per_vehicle(np.argsort(found.distance, kind="stable"))
        closest = closest[labelled[closest]]
        matches, mismatches = closest[true[closest]], closest[~true[closest]]
        if min(len(matches), len(mismatches)) < _MIN_PAIRS:
            raise UnusableDataError(
                f"it trains on the closest candidates of the vehicles in `known`, and needs {_MIN_PAIRS} right and "
                f"{_MIN_PAIRS} wrong ones, not {len(matches)} and {len(mismatches)}; confirm more vehicles"
            )
        sources = score_sources(survey, found, classes, (matches, mismatches), selective)
        score, ratio = (np.column_stack(side) for side in zip(*sources.values(), strict=True))  # (pairs, sources)
        weights, threshold = np.ones(len(sources)), -np.log(len(matches) / len(mismatches))
        if selective:
            fixed = np.array([selective.fusion.get(name, np.nan) for name in sources])
            common = np.sum(survey.known.upstream != NO_PARTNER)
            training = pairs[labelled], score[labelled], ratio[labelled], true[labelled]
            weights, threshold = _tune_fusion(*training, common, fixed)
    with progress.step("matching"):
        order, odds = np.argsort(-score @ weights, kind="stable"), ratio @ weights - threshold
        chosen = remove_duplicates(pairs, order, odds, odds > 0)
    fused = {"all links": {str(name): weight for name, weight in zip(sources, weights.tolist(), strict=True)}}
    best, differences = pairs[pairs.best_per_vehicle(order)], _station_biases(survey, pairs[chosen])
    return Reidentification(pairs[chosen], expit(odds[chosen]), best, classes, differences, fusion_weights=fused)


def match_by_threshold(survey: TrafficSurvey, recipe: Recipe[ThresholdOptions]) -> Reidentification:
    options, seen = recipe.options, survey.sightings
    classes, found = _prepare(survey, options)
    pairs, distance = found.pairs, np.abs(found.signature).sum(axis=1)
    if np.isnan(distance).all():
        raise UnusableDataError("it compares signatures, and no link has them at both ends; use another method")
    passes = distance < (options.distance or _best_distance(survey, pairs, distance))
    blank = np.full(len(seen), np.nan)  # a last column, so that both exist where no axle was measured
    spacings, weights = np.column_stack([seen.spacings, blank]), np.column_stack([seen.weights, blank])
    last = spacings[np.arange(len(seen)), np.isfinite(spacings).sum(axis=1) - 1]
    ratios = last / spacings[:, 0], weights[:, 0] / seen.gross_weight
    for limit, ratio in zip((options.spacing_ratio, options.weight_ratio), ratios, strict=True):
        passes &= ~(np.abs(ratio[pairs.upstream] - ratio[pairs.downstream]) >= (limit or np.inf))
    order = np.argsort(distance, kind="stable")
    matches = pairs[remove_duplicates(pairs, order, -distance, passes)]
    best = pairs[pairs.best_per_vehicle(order)]
    return Reidentification(matches, np.ones(len(matches)), best, classes, _station_biases(survey, matches))


def remove_duplicates(pairs: VehiclePairs, order: Indices, strength: Array, passes: Mask) -> Indices:
    """Each target tries its candidates in order, until one fails the filter or is not claimed by a stronger pair."""
    queues: dict[int, list[int]] = {}  # each target's candidates, the best last
    for row in order[::-1].tolist():
        queues.setdefault(pairs.downstream[row], []).append(row)
    claimed_by: dict[int, int] = {}
    for queue in queues.values():
        while queue and passes[row := queue.pop()]:
            rival = claimed_by.setdefault(pairs.upstream[row], row)
            if rival == row:
                break
            if strength[row] > strength[rival]:
                claimed_by[pairs.upstream[row]], queue = row, queues[pairs.downstream[rival]]
    return np.array(sorted(claimed_by.values()), dtype=np.intp)


def _prepare(survey: TrafficSurvey, options: CandidateOptions) -> tuple[Indices, SwbmCandidates]:
    with progress.step("detecting trucks"):
        classes = population.detect_trucks(survey)
    with progress.step("searching"):
        found = find_candidates(survey, population.feasible_links(survey), classes, options)
    _warn_of_lost_pairs(survey, classes, found.pairs, options)
    if len(found.pairs) == 0:
        raise UnusableDataError(
            "no two trucks lie within its windows; set `options.cars: true`, or widen `options.fastest` and `slowest`"
        )
    return classes, found


def _warn_of_lost_pairs(
    survey: TrafficSurvey, classes: Indices, found: VehiclePairs, options: CandidateOptions
) -> None:
    known = survey.known[survey.known.upstream != NO_PARTNER]
    lost = known[~known.among(found)]
    if len(lost) < max(_MIN_PAIRS, _MAX_LOST_SHARE * len(known)):
        return
    by_link = [survey.travel_time(lost[survey.on_link(link, lost)]) / link.free_flow_time for link in survey.links]
    ratio = np.concatenate(by_link)
    cars = (classes[lost.upstream] == CAR) | (classes[lost.downstream] == CAR)
    causes = {
        "seem to be cars (set `options.cars: true`)": 0 if options.cars else cars.sum(),
        "are too fast (lower `options.fastest`)": np.sum(ratio < options.fastest),
        "are too slow (raise `options.slowest`)": np.sum(ratio > options.slowest),
    }
    named = ", ".join(f"{count} {cause}" for cause, count in causes.items() if count)
    progress.warn(
        f"a baseline's search misses {len(lost)} of the {len(known)} pairs in `known`, so it will miss as many others: "
        + (named or "check `options.weight_window` and `options.length_window`")
    )


def _best_distance(survey: TrafficSurvey, pairs: VehiclePairs, distance: Array) -> float:
    """The dissertation, too, tries several thresholds and keeps the best (5.7)."""
    labelled = np.isin(pairs.downstream, survey.known.downstream) & np.isfinite(distance)
    pairs, closeness = pairs[labelled], -distance[labelled]
    true = pairs.among(survey.known)
    right = true[pairs.best_per_vehicle(np.argsort(-closeness, kind="stable"))]
    if min(right.sum(), (~right).sum()) < _MIN_PAIRS:
        return _DEFAULT_DISTANCE
    common = np.sum(survey.known.upstream != NO_PARTNER)
    return -_tune_fusion(pairs, closeness[:, None], closeness[:, None], true, common, np.ones(1))[1]


def _tune_fusion(
    pairs: VehiclePairs, score: Array, ratio: Array, true: Mask, common: int, fixed: Array
) -> tuple[Array, float]:
    """The fusion weights, from 0 to 5, and the filter's prior that give the best F1 on the confirmed vehicles."""

    def f1(weights: Array) -> tuple[float, float]:
        best = pairs.best_per_vehicle(np.argsort(-score @ weights, kind="stable"))
        odds = ratio[best] @ weights
        order = np.argsort(-odds, kind="stable")
        f1_by_cut = 2 * np.cumsum(true[best][order]) / (common + 1 + np.arange(len(best)))
        return f1_by_cut.max() * (np.ptp(odds) > 0), odds[order][f1_by_cut.argmax() : f1_by_cut.argmax() + 2].mean()

    weights = np.where(np.isnan(fixed), 1.0, fixed)
    for source in np.tile(np.flatnonzero(np.isnan(fixed)), 2):  # two passes of coordinate ascent
        trials = [np.where(np.arange(len(weights)) == source, value, weights) for value in _TRIAL_WEIGHTS]
        weights = max([weights, *trials], key=lambda trial: f1(trial)[0])
    return weights, f1(weights)[1]


def _station_biases(survey: TrafficSurvey, matches: VehiclePairs) -> list[StationBias]:
    """The mean difference of the matched vehicles' measurements (4.7.3)."""
    seen, found = survey.sightings, []
    for link in survey.links:
        pairs = matches[survey.on_link(link, matches)]
        for quantity, values in {"weight": seen.gross_weight, "spacing": seen.wheelbase, "length": seen.length}.items():
            ratio = np.log(values[pairs.downstream] / values[pairs.upstream])
            if (count := np.isfinite(ratio).sum()) > 1:
                (mean,), (sigma,) = inlier_moments(ratio[:, None])
                found.append(StationBias(link, quantity, np.expm1(mean), sigma / np.sqrt(count)))
    return found

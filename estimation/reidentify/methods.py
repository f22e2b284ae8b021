"""The methods of the `reidentify` task."""

from estimation.graph import Term
from estimation.method import Method
from estimation.reidentify.baselines.candidates import CandidateOptions
from estimation.reidentify.baselines.matching import ThresholdOptions, match_bayesian, match_by_threshold
from estimation.reidentify.baselines.sources import SwbmOptions
from estimation.reidentify.options import MatcherOptions
from estimation.reidentify.pipeline import match
from factors.reidentify import same_vehicle, stations

_FAMILIES = (
    same_vehicle.same_signature,
    same_vehicle.same_weights,
    same_vehicle.same_spacings,
    same_vehicle.same_length,
    same_vehicle.same_duration,
    same_vehicle.same_axle_count,
    same_vehicle.same_lane,
    same_vehicle.same_body,
    same_vehicle.lookalikes,
    same_vehicle.arrival_time,
    same_vehicle.through_share,
    same_vehicle.one_partner,
    same_vehicle.confirmed_pair,
    stations.calibration_difference,
    stations.lane_calibration,
    stations.station_calibration,
    stations.link_time,
    stations.delay_trend,
    stations.usual_delay,
)

GRAPH = Method(
    "graph",
    "Matches, station calibration and travel times in one graph, learnt without labels.",
    match,
    [Term.of(family) for family in _FAMILIES],
    MatcherOptions(),
    solves_graph=True,
)

SWBM = Method(
    "swbm",
    "The dissertation's Selective Weighted Bayesian Model, trained on `known`.",
    match_bayesian,
    options=SwbmOptions(),
)

EQUAL_WEIGHTS = Method(
    "equal-weights",
    "Naive Bayes on the same features, all weighted equally, trained on `known`.",
    match_bayesian,
    options=CandidateOptions(),
)

FIXED_THRESHOLD = Method(
    "fixed-threshold",
    "The closest signature, if it is closer than a fixed threshold.",
    match_by_threshold,
    options=ThresholdOptions(),
)

METHODS = (GRAPH, SWBM, EQUAL_WEIGHTS, FIXED_THRESHOLD)

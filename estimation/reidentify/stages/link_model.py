"""One link in the default method: its candidate pairs, and all that EM has learnt from its probable matches."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from estimation.graph import Term
from estimation.reidentify.records import Link, TrafficSurvey, VehiclePairs
from estimation.reidentify.stages import gating
from estimation.reidentify.stages.appearance import AppearanceModel
from estimation.reidentify.stages.features import Feature, fit_variances, innovation_statistics
from estimation.reidentify.stages.station_graph import LinkStatistics
from estimation.reidentify.stages.target_decoy import MARGINS, NullDistribution, TargetDecoyTest
from estimation.reidentify.stages.travel_time import TravelTimeModel
from factors.core.geometry import Array, Indices
from factors.reidentify import same_vehicle, stations

_MAX_FIT_PAIRS = 4000  # that fit a link's noise and calibration
_NULL_SAMPLES = 20_000  # random pairs for the target-decoy test


@dataclass
class LinkModel:
    """`variances` has an entry for each of the `features` that both stations measure.

    `matched` is the expected number of pairs. `candidate_cost` is by appearance and time, and `null` by appearance.
    """

    survey: TrafficSurvey
    link: Link
    terms: Mapping[str, Term]
    features: Sequence[Feature]
    gate: gating.TimeGate
    timing: TravelTimeModel
    variances: dict[str, Array]
    rng: np.random.Generator
    matched: float
    matches: VehiclePairs = field(default_factory=VehiclePairs.none)
    probability: Array = field(default_factory=lambda: np.empty(0))
    candidates: VehiclePairs = field(init=False)
    decoys: gating.Decoys = field(init=False)
    fusion_weights: Mapping[str, float] = field(init=False)
    candidate_cost: Array = field(init=False)
    null: NullDistribution = field(init=False)

    def find_candidates(self, features: Sequence[Feature], count: int) -> None:
        metric = gating.CoarseMetric(*self._common(features), self.gate)
        found = gating.gate_candidates(self.gate, metric, self._coarse_arrival_cost, count)
        known = self.survey.known[self.survey.on_link(self.link, self.survey.known)]
        missed = ~known.among(found) & (same_vehicle.confirmed_pair.name in self.terms)
        self.candidates = VehiclePairs.joined([found, known[missed]])
        self.decoys = gating.draw_decoys(self.gate, metric, self.rng)

    def score_candidates(self, features: Sequence[Feature], classes: Indices) -> Array:
        """Each candidate's negative log likelihood ratio, by appearance and arrival time."""
        shared = self._common(features)
        appearance = AppearanceModel(self.survey, self.terms, classes, *shared, self.matches, self.probability)
        cost, self.fusion_weights, self.null = appearance.cost(self.candidates, self.decoys)
        self.candidate_cost = cost + self._arrival_cost(self.candidates, self.survey.travel_time(self.candidates))
        return self.candidate_cost

    def target_decoy_test(self, prior_cost: Callable[[VehiclePairs], Array]) -> TargetDecoyTest:
        """Count the candidates that outweigh `prior_cost`, and those that would by chance."""
        found = np.sum(self.candidate_cost + np.maximum(prior_cost(self.candidates), 0) < -MARGINS, axis=1)
        pairs, seconds, total = self.gate.random_pairs(_NULL_SAMPLES, self.rng)
        chance = self.null.share_below(-MARGINS - self._arrival_cost(pairs, seconds) - np.maximum(prior_cost(pairs), 0))
        vehicles = min(len(self.gate.upstream), len(self.gate.downstream))
        return TargetDecoyTest(found, total * chance.sum(axis=1) / max(len(pairs), 1), vehicles)

    def _arrival_cost(self, pairs: VehiclePairs, seconds: Array) -> Array:
        if (term := self.terms.get(same_vehicle.arrival_time.name)) is None:
            return np.zeros(len(pairs))
        expected, spread = self.timing.expected(pairs)
        stopping, width = self.timing.stopping, self.gate.longest - self.gate.shortest
        return term.cost(match=1, seconds=seconds, expected=expected, spread=spread, stopping=stopping, window=width)

    def refit(self, features: Sequence[Feature], calibration: Array) -> LinkStatistics:
        """The M-step for the noise and the timing. `features` are corrected by `calibration`, a row per sighting."""
        self.timing, weight = self.timing.refit(self.matches, self.probability)
        size, rows = len(stations.QUANTITIES), np.arange(0, len(self.matches), 1 + len(self.matches) // _MAX_FIT_PAIRS)
        pairs, probability = self.matches[rows], self.probability[rows]
        information, vector = np.zeros((len(pairs), size, size)), np.zeros((len(pairs), size))
        for feature, variances in zip(*self._common(features), strict=True):
            self.variances[feature.name] = fit_variances(feature, pairs, probability, variances)
            innovations = innovation_statistics(feature, pairs, self.variances[feature.name])
            pair_weight = probability * innovations.robust_weight
            information[:, feature.slots, feature.slots] = pair_weight[:, None, None] * innovations.shared_information
            vector[:, feature.slots] = pair_weight[:, None] * innovations.score[:, feature.size :]
        vector += np.einsum("nij,nj->ni", information, calibration[pairs.downstream] - calibration[pairs.upstream])
        return LinkStatistics(self.timing, self.matches, weight, pairs, information, vector)

    def _common(self, features: Sequence[Feature]) -> tuple[list[Feature], list[Array]]:
        shared = [feature for feature in features if feature.name in self.variances]
        return shared, [self.variances[feature.name] for feature in shared]

    def _coarse_arrival_cost(self, pairs: VehiclePairs) -> Array:
        """A parabola around the expected time, which levels off for stops."""
        expected, spread = self.timing.expected(pairs)
        residual = ((self.survey.travel_time(pairs) / expected - 1) / (1.5 * spread)).astype(np.float32)
        return np.minimum(0.5 * residual**2, np.float32(6)) * (same_vehicle.arrival_time.name in self.terms)

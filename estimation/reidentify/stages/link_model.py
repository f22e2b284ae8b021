"""One link as the default method sees it: its candidates, and all that it has learnt from the probable matches."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from estimation.graph import Term
from estimation.reidentify.records import Link, TrafficSurvey, VehiclePairs
from estimation.reidentify.stages import gating, noise
from estimation.reidentify.stages.appearance import AppearanceModel
from estimation.reidentify.stages.features import Feature
from estimation.reidentify.stages.station_graph import LinkStatistics
from estimation.reidentify.stages.target_decoy import MARGINS, NullDistribution, TargetDecoyTest
from estimation.reidentify.stages.travel_time import TravelTimeModel
from factors.core.geometry import Array, Indices
from factors.reidentify import same_vehicle, stations

_MOST_PAIRS = 4000  # that fit a link's noise and calibration
_RANDOM_PAIRS = 20_000


@dataclass
class LinkModel:
    """`variances` has an entry for each of the `traits` that both stations measure.

    `matched` is the expected number of pairs. `evidence` is each candidate's cost by looks and time, and
    `null` has the decoys' by looks.
    """

    survey: TrafficSurvey
    link: Link
    terms: Mapping[str, Term]
    traits: Sequence[Feature]
    window: gating.TimeGate
    timing: TravelTimeModel
    variances: dict[str, Array]
    rng: np.random.Generator
    matched: float
    matches: VehiclePairs = field(default_factory=VehiclePairs.none)
    probability: Array = field(default_factory=lambda: np.empty(0))
    candidates: VehiclePairs = field(init=False)
    decoys: gating.Decoys = field(init=False)
    fusion_weights: Mapping[str, float] = field(init=False)
    evidence: Array = field(init=False)
    null: NullDistribution = field(init=False)

    def search(self, traits: Sequence[Feature], count: int) -> None:
        window = self.window
        screen = gating.CoarseMetric(*self._shared(traits), window)
        found = gating.candidates(window, screen, self._rough_arrival, count)
        known = self.survey.known[self.survey.on(self.link, self.survey.known)]
        missed = ~known.among(found) & (same_vehicle.confirmed_pair.name in self.terms)
        self.candidates = VehiclePairs.joined([found, known[missed]])
        self.decoys = gating.decoys(window, screen, self.rng)

    def cost(self, traits: Sequence[Feature], classes: Indices) -> Array:
        """What the looks and the arrival time say of each candidate."""
        likeness = AppearanceModel(
            self.survey, self.terms, classes, *self._shared(traits), self.matches, self.probability
        )
        looks, fused, self.null = likeness.cost(self.candidates, self.decoys)
        self.fusion_weights = fused.weights
        self.evidence = looks + self._arrival(self.candidates, self.survey.seconds(self.candidates))
        return self.evidence

    def chance_test(self, prior_cost: Callable[[VehiclePairs], Array]) -> TargetDecoyTest:
        """Count the candidates that pay their `prior_cost`, and those that would if looks and times were unrelated."""
        found = np.sum(self.evidence + np.maximum(prior_cost(self.candidates), 0) < -MARGINS, axis=1)
        pairs, seconds, total = self.window.random_pairs(_RANDOM_PAIRS, self.rng)
        chance = self.null.share_below(-MARGINS - self._arrival(pairs, seconds) - np.maximum(prior_cost(pairs), 0))
        vehicles = min(len(self.window.upstream), len(self.window.downstream))
        return TargetDecoyTest(found, total * chance.sum(axis=1) / max(len(pairs), 1), vehicles)

    def _arrival(self, pairs: VehiclePairs, seconds: Array) -> Array:
        if (term := self.terms.get(same_vehicle.arrival_time.name)) is None:
            return np.zeros(len(pairs))
        expected, spread = self.timing.expected(pairs)
        return term.cost(
            match=1,
            seconds=seconds,
            expected=expected,
            spread=spread,
            stopping=self.timing.stopping,
            window=self.window.longest - self.window.shortest,
        )

    def learn(self, traits: Sequence[Feature], calibration: Array) -> LinkStatistics:
        """Refit the noise and the timing. `traits` have had `calibration`, one row per sighting, taken out."""
        self.timing, weight = self.timing.refitted(self.matches, self.probability)
        size = len(stations.QUANTITIES)
        rows = np.arange(0, len(self.matches), 1 + len(self.matches) // _MOST_PAIRS)
        pairs, probability = self.matches[rows], self.probability[rows]
        information, pull = np.zeros((len(pairs), size, size)), np.zeros((len(pairs), size))
        for trait, variances in zip(*self._shared(traits), strict=True):
            self.variances[trait.name] = noise.fit_variances(trait, pairs, probability, variances)
            found = noise.misfit(trait, pairs, self.variances[trait.name])
            information[:, trait.slots, trait.slots] = (probability * found.trust)[:, None, None] * found.information
            pull[:, trait.slots] = (probability * found.trust)[:, None] * found.pull[:, trait.size :]
        pull += np.einsum("nij,nj->ni", information, calibration[pairs.downstream] - calibration[pairs.upstream])
        return LinkStatistics(self.timing, self.matches, weight, pairs, information, pull)

    def _shared(self, traits: Sequence[Feature]) -> tuple[list[Feature], list[Array]]:
        shared = [trait for trait in traits if trait.name in self.variances]
        return shared, [self.variances[trait.name] for trait in shared]

    def _rough_arrival(self, pairs: VehiclePairs) -> Array:
        """A parabola around the expected time, which levels off for stops."""
        expected, spread = self.timing.expected(pairs)
        late = ((self.survey.seconds(pairs) / expected - 1) / (1.5 * spread)).astype(np.float32)
        return np.minimum(0.5 * late**2, np.float32(6)) * (same_vehicle.arrival_time.name in self.terms)

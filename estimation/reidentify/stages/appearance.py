"""The appearance cost of a pair on one link: features, axle count, lanes, bodies, and the density of lookalikes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from estimation.graph import Term
from estimation.reidentify.records import CLASSES, TrafficSurvey, VehiclePairs
from estimation.reidentify.stages import fusion
from estimation.reidentify.stages.features import Feature
from estimation.reidentify.stages.gating import Decoys
from estimation.reidentify.stages.target_decoy import NullDistribution
from factors.core.geometry import Array, Indices
from factors.reidentify import same_vehicle

_LOOKALIKES = Term.of(same_vehicle.lookalikes)
_MAX_FUSION_VEHICLES = 2500  # whose decoys fit the fusion weights
_MIN_FUSION_MATCHES = 10.0  # below which the fusion weights keep their prior


@dataclass(frozen=True)
class AppearanceModel:
    """`features` are those that both stations measure. `matches` are the probable ones so far."""

    survey: TrafficSurvey
    terms: Mapping[str, Term]
    classes: Indices
    features: Sequence[Feature]
    variances: Sequence[Array]
    matches: VehiclePairs
    probability: Array

    def cost(self, pairs: VehiclePairs, decoys: Decoys) -> tuple[Array, Mapping[str, float], NullDistribution]:
        """Each pair's negative log likelihood ratio against two different vehicles; the fusion weights; the decoys'."""
        decoy_costs = self._measurement_costs(decoys.pairs)
        density, loo_density = self._lookalike_density(decoy_costs, decoys)  # (vehicles,), (decoys,)

        def all_costs(of: VehiclePairs, measured: dict[str, Array], log_density: Array) -> dict[str, Array]:
            lookalikes = self._family_cost(same_vehicle.lookalikes.name, log_density=log_density)
            return measured | lookalikes | self._lane_cost(of) | self._body_cost(of)

        candidate_costs, match_costs = (
            all_costs(of, self._measurement_costs(of), density[of.downstream - decoys.downstream[0]])
            for of in (pairs, self.matches)
        )
        vehicles = np.arange(len(decoys.downstream)) % (1 + len(decoys.downstream) // _MAX_FUSION_VEHICLES) == 0
        used = (vehicles[:, None] & (decoys.share > 0)).ravel()  # (decoys,)
        sample = decoys.pairs[used]
        sample_costs = all_costs(sample, {name: cost[used] for name, cost in decoy_costs.items()}, loo_density[used])
        negatives = fusion.CostSample(sample_costs, self.classes[sample.downstream], decoys.share.ravel()[used])
        positives = fusion.CostSample(match_costs, self.classes[self.matches.downstream], self.probability)
        if self.probability.sum() < _MIN_FUSION_MATCHES or not used.any():
            even = dict.fromkeys(candidate_costs, fusion.PRIOR_WEIGHT)
            fused = fusion.ScoreFusion(even, dict.fromkeys(candidate_costs, 0.0), np.zeros(len(CLASSES)))
        else:
            fused = fusion.fit(positives, negatives, len(CLASSES))
        user_weights = {name: self.terms[name].settings.weight for name in candidate_costs}
        null = NullDistribution.of(fused.cost(negatives.costs, negatives.classes, user_weights), negatives.weight)
        cost = fused.cost(candidate_costs, self.classes[pairs.downstream], user_weights)
        return null.bounded(cost), fused.weights, NullDistribution(null.bounded(null.cost), null.share)

    def _family_cost(self, name: str, **columns: Array) -> dict[str, Array]:
        """A family's unweighted cost under its name; nothing if it is switched off."""
        return {name: self.terms[name].changed(weight=1.0).cost(match=1, **columns)} if name in self.terms else {}

    def _measurement_costs(self, pairs: VehiclePairs) -> dict[str, Array]:
        costs = {one.term.name: one.cost(pairs, var) for one, var in zip(self.features, self.variances, strict=True)}
        axles = self.survey.sightings.axles
        if np.isfinite(axles).any():
            difference = np.nan_to_num(axles[pairs.downstream] - axles[pairs.upstream])
            costs |= self._family_cost(same_vehicle.same_axle_count.name, difference=difference)
        return costs

    def _lookalike_density(self, costs: Mapping[str, Array], decoys: Decoys) -> tuple[Array, Array]:
        """The log of each vehicle's mean likelihood with its decoys; and for each decoy, the same without itself.

        A power mean, since a plain one would be all the closest decoy's. A vehicle without decoys gets the usual value.
        """
        cost = sum(costs.values(), np.zeros(decoys.share.size)).reshape(decoys.share.shape)
        power = self.terms.get(_LOOKALIKES.name, _LOOKALIKES).parameters["power"]
        likelihood = decoys.share * np.exp(-power * np.clip(cost, -300, 300))
        total = likelihood.sum(axis=1, keepdims=True)
        usual = np.median(total[total > 0]) if total.any() else 1.0
        total = np.where(total > 0, total, usual)
        without = np.maximum(total - likelihood, 1e-12 * total)
        return np.log(total[:, 0]) / power, np.log(without.ravel()) / power

    def _lane_cost(self, pairs: VehiclePairs) -> dict[str, Array]:
        lane, count = self.survey.sightings.lane, len(self.survey.lanes)
        seen = np.zeros((count, count))  # expected matches, by upstream and downstream lane
        np.add.at(seen, (lane[self.matches.upstream], lane[self.matches.downstream]), self.probability)
        apart = np.outer(seen.sum(axis=1), seen.sum(axis=0)) / max(seen.sum(), 1.0)
        cell = lane[pairs.upstream], lane[pairs.downstream]
        return self._family_cost(same_vehicle.same_lane.name, together=seen[cell], apart=apart[cell])

    def _body_cost(self, pairs: VehiclePairs) -> dict[str, Array]:
        body, confusion = self.survey.sightings.body, self.survey.confusion
        if not self.survey.bodies:
            return {}
        share = np.bincount(body[body >= 0], minlength=len(confusion)) + 1.0
        joint = confusion.T * (share / share.sum()) @ confusion + 0.02 / confusion.size  # (bodies, bodies)
        # A last row and column of ones stand for a body that is not known.
        together = np.pad(joint, (0, 1), constant_values=1)
        apart = np.pad(np.outer(joint.sum(axis=1), joint.sum(axis=0)), (0, 1), constant_values=1)
        cell = body[pairs.upstream], body[pairs.downstream]
        return self._family_cost(same_vehicle.same_body.name, together=together[cell], apart=apart[cell])

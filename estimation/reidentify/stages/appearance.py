"""All that two sightings' looks say, on one link: the traits, the axle count, lanes, bodies, and the lookalikes."""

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
_MOST_VEHICLES = 2500  # whose decoys fit the fusion weights
_FEWEST_MATCHES = 10.0


@dataclass(frozen=True)
class AppearanceModel:
    """`traits` are those that both stations measure. `matches` are the probable ones so far."""

    survey: TrafficSurvey
    terms: Mapping[str, Term]
    classes: Indices
    traits: Sequence[Feature]
    variances: Sequence[Array]
    matches: VehiclePairs
    probability: Array

    def cost(self, pairs: VehiclePairs, decoys: Decoys) -> tuple[Array, fusion.ScoreFusion, NullDistribution]:
        """Minus the log of each pair's likelihood ratio, against two different vehicles; and the same of decoys."""
        false = self._measured(decoys.pairs)
        crowd, others = self._crowding(false, decoys)

        def costs(of: VehiclePairs, measured: dict[str, Array], log_density: Array | None = None) -> dict[str, Array]:
            if log_density is None:
                log_density = crowd[of.downstream - decoys.downstream[0]]
            rarity = self._family(same_vehicle.lookalikes.name, log_density=log_density)
            return measured | rarity | self._lanes(of) | self._bodies(of)

        candidates = costs(pairs, self._measured(pairs))
        vehicles = np.arange(len(decoys.downstream)) % (1 + len(decoys.downstream) // _MOST_VEHICLES) == 0
        used = (vehicles[:, None] & (decoys.share > 0)).ravel()
        sample, measured = decoys.pairs[used], {name: cost[used] for name, cost in false.items()}
        false_sample = fusion.CostSample(
            costs(sample, measured, others[used]), self.classes[sample.downstream], decoys.share.ravel()[used]
        )
        true = costs(self.matches, self._measured(self.matches))
        true_sample = fusion.CostSample(true, self.classes[self.matches.downstream], self.probability)
        if self.probability.sum() < _FEWEST_MATCHES or not used.any():
            even = dict.fromkeys(candidates, fusion.FIRST_WEIGHT)
            fused = fusion.ScoreFusion(even, dict.fromkeys(candidates, 0.0), np.zeros(len(CLASSES)))
        else:
            fused = fusion.fit(true_sample, false_sample, len(CLASSES))
        reweighted = {name: self.terms[name].settings.weight for name in candidates}
        null = NullDistribution.of(
            fused.cost(false_sample.costs, false_sample.classes, reweighted), false_sample.weight
        )
        cost = fused.cost(candidates, self.classes[pairs.downstream], reweighted)
        return null.bounded(cost), fused, NullDistribution(null.bounded(null.cost), null.share)

    def _family(self, name: str, **columns: Array) -> dict[str, Array]:
        """A family's unweighted cost under its name; nothing if it is switched off."""
        return {name: self.terms[name].changed(weight=1.0).cost(match=1, **columns)} if name in self.terms else {}

    def _measured(self, pairs: VehiclePairs) -> dict[str, Array]:
        costs = {
            t.term.name: t.cost(pairs, variances) for t, variances in zip(self.traits, self.variances, strict=True)
        }
        axles = self.survey.sightings.axles
        if np.isfinite(axles).any():
            difference = np.nan_to_num(axles[pairs.downstream] - axles[pairs.upstream])
            costs |= self._family(same_vehicle.same_axle_count.name, difference=difference)
        return costs

    def _crowding(self, costs: Mapping[str, Array], decoys: Decoys) -> tuple[Array, Array]:
        """The log of each vehicle's mean likeness to its decoys; and for each decoy, the same without itself.

        A power mean, since a plain one would be all the closest decoy's. A vehicle without decoys gets the usual value.
        """
        cost = sum(costs.values(), np.zeros(decoys.share.size)).reshape(decoys.share.shape)
        power = self.terms.get(_LOOKALIKES.name, _LOOKALIKES).parameters["power"]
        likeness = decoys.share * np.exp(-power * np.clip(cost, -300, 300))
        total = likeness.sum(axis=1, keepdims=True)
        usual = np.median(total[total > 0]) if total.any() else 1.0
        total = np.where(total > 0, total, usual)
        without = np.maximum(total - likeness, 1e-12 * total)
        return np.log(total[:, 0]) / power, np.log(without.ravel()) / power

    def _lanes(self, pairs: VehiclePairs) -> dict[str, Array]:
        lane, count = self.survey.sightings.lane, len(self.survey.lanes)
        seen = np.zeros((count, count))
        np.add.at(seen, (lane[self.matches.upstream], lane[self.matches.downstream]), self.probability)
        apart = np.outer(seen.sum(axis=1), seen.sum(axis=0)) / max(seen.sum(), 1.0)
        cell = lane[pairs.upstream], lane[pairs.downstream]
        return self._family(same_vehicle.same_lane.name, together=seen[cell], apart=apart[cell])

    def _bodies(self, pairs: VehiclePairs) -> dict[str, Array]:
        body, confusion = self.survey.sightings.body, self.survey.confusion
        if not self.survey.bodies:
            return {}
        share = np.bincount(body[body >= 0], minlength=len(confusion)) + 1.0
        joint = confusion.T * (share / share.sum()) @ confusion + 0.02 / confusion.size
        # A last row and column of ones stand for a body that is not known.
        together = np.pad(joint, (0, 1), constant_values=1)
        apart = np.pad(np.outer(joint.sum(axis=1), joint.sum(axis=0)), (0, 1), constant_values=1)
        cell = body[pairs.upstream], body[pairs.downstream]
        return self._family(same_vehicle.same_body.name, together=together[cell], apart=apart[cell])

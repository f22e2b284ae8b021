"""Score fusion: a logistic regression of probable matches against decoys makes one likelihood ratio of all the costs.

This is noise-contrastive estimation. The logit between samples of two distributions is their log density ratio:

    −log(p(pair | match) / p(pair | decoy)) = offset[class] + Σ weight · (cost − typical cost)
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from factors.core.geometry import Array, Indices

Costs = Mapping[str, Array]
"""Each family's unweighted cost of some pairs."""

PRIOR_WEIGHT = 0.5
_MAX_WEIGHT = 1.5
_WEIGHT_SIGMA, _CLASS_SIGMA = 0.3, 1.0  # of the Gaussian priors on a weight and on a class's offset
_DECOY_ODDS = 100.0  # decoys to a match: about the odds at which pairs are decided


@dataclass(frozen=True)
class ScoreFusion:
    """The fitted terms of the equation above."""

    weights: Mapping[str, float]
    typical: Mapping[str, float]
    offset: Array

    def cost(self, costs: Costs, classes: Indices, user_weights: Mapping[str, float]) -> Array:
        parts = (user_weights[name] * one * (costs[name] - self.typical[name]) for name, one in self.weights.items())
        return sum(parts, self.offset[classes])


@dataclass(frozen=True)
class CostSample:
    costs: Costs
    classes: Indices
    weight: Array


def fit(matches: CostSample, decoys: CostSample, class_count: int) -> ScoreFusion:
    names, total = list(matches.costs), matches.weight.sum()
    typical = {name: float(matches.weight @ matches.costs[name] / total) for name in names}

    def design(sample: CostSample) -> Array:
        centred = [sample.costs[name] - typical[name] for name in names]
        return np.column_stack([*centred, np.eye(class_count)[sample.classes], np.ones(len(sample.weight))])

    sign = np.repeat([1.0, -1.0], [len(matches.weight), len(decoys.weight)])
    rows = sign[:, None] * np.vstack([design(matches), design(decoys)])  # (samples, parameters)
    weight = np.concatenate([matches.weight, decoys.weight * _DECOY_ODDS * total / decoys.weight.sum()])
    prior = np.array([PRIOR_WEIGHT] * len(names) + [0.0] * (class_count + 1))
    precision = np.array([_WEIGHT_SIGMA**-2] * len(names) + [_CLASS_SIGMA**-2] * class_count + [0.0])

    # In units of each parameter's rough uncertainty, the optimiser needs far fewer steps.
    unit = 1 / np.sqrt(matches.weight @ rows[: len(matches.weight)] ** 2 + precision)

    def loss(scaled: Array) -> tuple[float, Array]:
        parameters = unit * scaled
        margin, prior_gradient = rows @ parameters, precision * (parameters - prior)
        value = weight @ np.logaddexp(0, margin) + 0.5 * prior_gradient @ (parameters - prior)
        return value, unit * ((weight * expit(margin)) @ rows + prior_gradient)

    bounds = [(0, _MAX_WEIGHT / size) for size in unit[: len(names)]] + [(-np.inf, np.inf)] * (class_count + 1)
    best = unit * minimize(loss, prior / unit, jac=True, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-7}).x
    offset = best[len(names) : -1] + best[-1] - np.log(_DECOY_ODDS)
    return ScoreFusion(dict(zip(names, best.tolist(), strict=False)), typical, offset)

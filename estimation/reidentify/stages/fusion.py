"""Turns the families' costs into one honest likelihood ratio, by telling probable matches from decoys.

This is noise-contrastive estimation: the logit of a logistic regression between samples of two distributions is the log
of the ratio of their densities.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from factors.core.geometry import Array, Indices

Costs = Mapping[str, Array]
"""Each family's unweighted cost of some pairs."""

FIRST_WEIGHT = 0.5
_HEAVIEST = 1.5
_WEIGHT_SIGMA, _CLASS_SIGMA = 0.3, 1.0
_ODDS = 100.0  # decoys to a match: about the odds at which pairs are decided


@dataclass(frozen=True)
class Fusion:
    """The cost of a pair is its class's `offset`, plus each family's weight times its cost above the `typical` one."""

    weights: Mapping[str, float]
    typical: Mapping[str, float]
    offset: Array

    def cost(self, costs: Costs, classes: Indices, reweighted: Mapping[str, float]) -> Array:
        parts = (
            reweighted[name] * weight * (costs[name] - self.typical[name]) for name, weight in self.weights.items()
        )
        return sum(parts, self.offset[classes])


@dataclass(frozen=True)
class Sample:
    costs: Costs
    classes: Indices
    weight: Array


def fit(matches: Sample, decoys: Sample, class_count: int) -> Fusion:
    names, total = list(matches.costs), matches.weight.sum()
    typical = {name: float(matches.weight @ matches.costs[name] / total) for name in names}

    def design(sample: Sample) -> Array:
        centred = [sample.costs[name] - typical[name] for name in names]
        return np.column_stack([*centred, np.eye(class_count)[sample.classes], np.ones(len(sample.weight))])

    sign = np.repeat([1.0, -1.0], [len(matches.weight), len(decoys.weight)])
    rows = sign[:, None] * np.vstack([design(matches), design(decoys)])
    weight = np.concatenate([matches.weight, decoys.weight * _ODDS * total / decoys.weight.sum()])
    prior = np.array([FIRST_WEIGHT] * len(names) + [0.0] * (class_count + 1))
    precision = np.array([_WEIGHT_SIGMA**-2] * len(names) + [_CLASS_SIGMA**-2] * class_count + [0.0])

    # In units of each parameter's rough uncertainty, the optimiser needs far fewer steps.
    unit = 1 / np.sqrt(matches.weight @ rows[: len(matches.weight)] ** 2 + precision)

    def loss(scaled: Array) -> tuple[float, Array]:
        parameters = unit * scaled
        margin, pull = rows @ parameters, precision * (parameters - prior)
        value = weight @ np.logaddexp(0, margin) + 0.5 * pull @ (parameters - prior)
        return value, unit * ((weight * expit(margin)) @ rows + pull)

    bounds = [(0, _HEAVIEST / size) for size in unit[: len(names)]] + [(-np.inf, np.inf)] * (class_count + 1)
    best = unit * minimize(loss, prior / unit, jac=True, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-7}).x
    offset = best[len(names) : -1] + best[-1] - np.log(_ODDS)
    return Fusion(dict(zip(names, best.tolist(), strict=False)), typical, offset)

"""Gaussian densities of matches and mismatches, and the weight that each feature earns (3.1.3, 3.3, 3.4).

log likelihood ratio = Σ over the features of weight · (log N(x; matches) − log N(x; mismatches))
"""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from scipy.special import entr
from scipy.stats import ks_2samp

from estimation.reidentify.baselines.candidates import inliers
from factors.core.geometry import Array, Indices, Mask
from factors.core.settings import Settings
from factors.core.units import Quantity

CRITICAL, SIGNIFICANT, INSIGNIFICANT, INVERSE = range(4)
_SIGNIFICANCE = 0.05  # of the Kolmogorov-Smirnov test
_MIN_VALUES = 3
_MISSING_AXLE_SIGMAS = 3.5  # sigmas: an axle that only one of the two has counts as the least outlier


class LabelWeights(Settings):
    """The weight of a feature with each label. The dissertation gives only their order."""

    critical: Annotated[float, Quantity("", "Matches differ from mismatches, and vary far less.", 0)] = 1.0
    significant: Annotated[float, Quantity("", "Matches differ from mismatches, and vary somewhat less.", 0)] = 0.75
    insignificant: Annotated[float, Quantity("", "The Kolmogorov-Smirnov test finds no difference.", 0)] = 0.5
    inverse: Annotated[float, Quantity("", "Matches vary more than mismatches.", 0)] = 0.1


@dataclass(frozen=True)
class Densities:
    """Per feature. `mean` and `sigma` have a row for matches and one for mismatches."""

    mean: Array
    sigma: Array
    weight: Array

    def log_likelihoods(self, features: Array, unpaired: Mask | None = None) -> tuple[Array, Array]:
        """The weighted log density of a match, and its excess over that of a mismatch. Weights are exponents."""
        match, mismatch = (
            -0.5 * ((features - mean) / sigma) ** 2 - np.log(sigma / self.sigma[1])
            for mean, sigma in zip(self.mean, self.sigma, strict=True)
        )
        absent = 0.0 if unpaired is None else -0.5 * _MISSING_AXLE_SIGMAS**2 * (unpaired @ self.weight)
        return np.nan_to_num(match) @ self.weight + absent, np.nan_to_num(match - mismatch) @ self.weight + absent


def fit(matches: Array, mismatches: Array, labels: LabelWeights | None, by_gain: bool = False) -> Densities:
    """Without `labels`, all features weigh the same. One that too few pairs have weighs nothing."""
    count = matches.shape[1]
    samples = [(inliers(matches[:, k]), inliers(mismatches[:, k])) for k in range(count)]
    usable = np.array([all(len(side) >= _MIN_VALUES and np.ptp(side) > 0 for side in both) for both in samples])
    samples = [both for both, use in zip(samples, usable, strict=True) if use]
    mean, sigma, weight = np.zeros((2, count)), np.ones((2, count)), usable.astype(float)
    if samples:
        mean[:, usable] = np.transpose([[side.mean() for side in both] for both in samples])
        sigma[:, usable] = np.transpose([[side.std(ddof=1) for side in both] for both in samples])
    if samples and labels:
        weight[usable] = np.array(list(dict(labels).values()))[label(samples)]
        if by_gain:
            gain = np.array([information_gain(*both) for both in samples])
            weight[usable] *= gain / max(gain.max(), 1e-12)
    return Densities(mean, sigma, weight)


def label(samples: list[tuple[Array, Array]]) -> Indices:
    """Each feature's label, from its values among matches and among mismatches."""
    from sklearn.cluster import KMeans  # slow to import

    differs = np.array([ks_2samp(*both, method="asymp").pvalue < _SIGNIFICANCE for both in samples])
    ratio = np.array([match.std() / mismatch.std() for match, mismatch in samples])
    labels = np.select([~differs, ratio > 1], [INSIGNIFICANT, INVERSE], CRITICAL)
    narrow = np.flatnonzero(labels == CRITICAL)
    if len(np.unique(ratio[narrow])) > 1:
        means = KMeans(2, n_init=3, random_state=0).fit(ratio[narrow, None])
        labels[narrow[means.labels_ == means.cluster_centers_.argmax()]] = SIGNIFICANT
    return labels


def information_gain(matches: Array, mismatches: Array) -> float:
    """The bits that the best threshold on the size of the difference tells of match or mismatch."""
    size = np.abs(np.concatenate([matches, mismatches]))
    order = np.argsort(size, kind="stable")
    total, cuts = len(size), np.flatnonzero(np.diff(size[order]) > 0)
    below, found = cuts + 1, np.cumsum(order < len(matches))[cuts]

    def entropy(share: Array | float) -> Array:
        return (entr(share) + entr(1 - share)) / np.log(2)

    split = below * entropy(found / below) + (total - below) * entropy((len(matches) - found) / (total - below))
    whole = float(entropy(len(matches) / total))
    return whole - float(np.min(split / total, initial=whole))

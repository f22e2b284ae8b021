"""What probable matches say of a trait: the size of its errors, and the difference between two detectors."""

from dataclasses import dataclass

import numpy as np

from estimation.reidentify.records import VehiclePairs
from estimation.reidentify.stages.features import Feature
from factors.core.geometry import Array

_PRIOR_PAIRS = 5.0  # the first guess of a variance counts as this many pairs
_STEPS = 3


@dataclass(frozen=True)
class Misfit:
    """Per pair, with G = [I, T]: Gᵀ Σ⁻¹ r, the diagonal of Gᵀ Σ⁻¹ G, Tᵀ Σ⁻¹ T, and the Student-t weight."""

    pull: Array
    stiffness: Array
    information: Array
    trust: Array


def misfit(trait: Feature, pairs: VehiclePairs, variances: Array) -> Misfit:
    difference = (trait.values[pairs.downstream] - trait.values[pairs.upstream]).astype(float)
    present, tail = np.isfinite(difference), trait.term.parameters["tail"]
    difference, precision = np.nan_to_num(difference), present / variances[: trait.size]
    tangents = 0.5 * (trait.tangents[pairs.downstream] + trait.tangents[pairs.upstream]).astype(float)
    scaled = precision[:, :, None] * tangents
    gain = scaled @ np.linalg.inv(np.diag(1 / variances[trait.size :]) + tangents.mT @ scaled)
    own = precision * difference - np.einsum("npm,nm->np", gain, np.einsum("npm,np->nm", scaled, difference))
    information = tangents.mT @ gain / variances[trait.size :]
    return Misfit(
        np.hstack([own, np.einsum("npm,np->nm", tangents, own)]),
        np.hstack([precision - np.sum(gain * scaled, axis=2), np.einsum("nmm->nm", information)]),
        information,
        (tail + present.sum(axis=1)) / (tail + np.sum(own * difference, axis=1)),
    )


def fit_variances(trait: Feature, pairs: VehiclePairs, probability: Array, variances: Array) -> Array:
    """Raise the likelihood of the weighted pairs, by MacKay's fixed point for variance components."""
    for _ in range(_STEPS):
        found = misfit(trait, pairs, variances)
        squares = variances**2 * ((probability * found.trust) @ found.pull**2)
        count = variances * (probability @ found.stiffness)
        variances = (squares + _PRIOR_PAIRS * trait.variances) / (count + _PRIOR_PAIRS)
    return variances

"""A vehicle's features (weights, spacings, length, duration, signature), and their noise model.

Two measurements of one vehicle differ by r, a multivariate Student-t with Σ = D + T Λ Tᵀ. The diagonal D holds each
element's own error. Λ holds a few shared errors, which move all elements along known directions, the tangents T.
A station's calibration moves them along the same tangents.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.fft import dct

from estimation.graph import Term
from estimation.numerics.compiling import compiled
from estimation.reidentify.records import Sightings, VehiclePairs
from estimation.reidentify.stages import signatures
from factors.core.geometry import Array, Indices
from factors.reidentify import same_vehicle
from factors.reidentify.stations import DISTORTIONS, QUANTITIES

_DCT_COEFFICIENTS = 14  # of a signature's cosine series; later ones hold little but noise
_MAX_AXLES = 9
_PRIOR_PAIRS = 5.0  # the first guess of a variance counts as this many pairs
_VARIANCE_ITERATIONS = 3


@dataclass(frozen=True)
class Feature:
    """`values` are sightings x elements, and `tangents` add an axis for the shared errors.

    `variances` are the first guess for the difference of two passages: of the own errors, then of the shared ones.
    `slots` are the feature's place in a calibration. `scale` is the population's spread in each element.
    """

    term: Term
    values: Array
    tangents: Array
    variances: Array
    slots: slice
    scale: Array
    name: str = ""

    @property
    def size(self) -> int:
        return self.values.shape[1]

    def measured(self, rows: Indices) -> bool:
        return bool(np.isfinite(self.values[rows]).any())

    def corrected(self, calibration: Array) -> "Feature":
        """The feature without the effect of each sighting's detector; `calibration` has a row per sighting."""
        effect = np.einsum("npm,nm->np", self.tangents, calibration[:, self.slots].astype(np.float32))
        return replace(self, values=self.values - effect)

    def cost(self, pairs: VehiclePairs, variances: Array) -> Array:
        """The family's cost of each pair, unweighted; zero where a measurement is missing."""
        rows = pairs.upstream, pairs.downstream
        distance, dimensions, log_volume = _mahalanobis(self.values, self.tangents, variances, self.scale, *rows)
        unweighted = self.term.changed(weight=1.0)
        return unweighted.cost(match=1, distance=distance, dimensions=dimensions, log_volume=log_volume)


def extract_features(seen: Sightings, occupied: Array, terms: Mapping[str, Term]) -> list[Feature]:
    """The features that were measured anywhere, and whose families are on. Of one family's, the better is first."""
    weights, spacings = np.log(seen.weights[:, :_MAX_AXLES]), seen.spacings[:, : _MAX_AXLES - 1]
    length, duration, gross = (np.log(values)[:, None] for values in (seen.length, occupied, seen.gross_weight))
    features = []
    for name, family, quantity, values, tangent in (
        ("weights", same_vehicle.same_weights, "weight", weights, 1.0),
        ("gross weight", same_vehicle.same_weights, "weight", gross, 1.0),
        ("spacings", same_vehicle.same_spacings, "spacing", spacings, np.nan_to_num(spacings)),
        ("length", same_vehicle.same_length, "length", length, 1.0),
        ("duration", same_vehicle.same_duration, "duration", duration, 1.0),
    ):
        if family.name in terms and np.isfinite(values).any():
            given, tangents = terms[family.name].parameters, np.broadcast_to(tangent, values.shape)[:, :, None]
            if values is weights or values is spacings:
                sigmas = np.array([given["sigma"]] * values.shape[1] + [given["shared_sigma"]])
            else:  # one element: only the sum of the two variances matters
                sigmas = given.get("shared_sigma", given["sigma"]) * np.array([0.6, 0.8])
            features.append(_feature(name, terms[family.name], quantity, values, tangents, sigmas))
    if (term := terms.get(same_vehicle.same_signature.name)) and np.isfinite(seen.signature).any():
        changes = signatures.distortions(np.nan_to_num(seen.signature))
        tangents = np.stack([_dct_coefficients(change) for change in changes], axis=2)
        own_errors = term.parameters["sigma"] / np.sqrt(1 + (np.arange(_DCT_COEFFICIENTS) / 8) ** 2)
        sigmas = np.concatenate([own_errors, [term.parameters[name] for name in DISTORTIONS]])
        values = _dct_coefficients(seen.signature)  # (sightings, coefficients); the tangents add the distortions
        features.append(_feature("signature", term, "signature_shift", values, tangents, sigmas))
    return features


def _dct_coefficients(samples: Array) -> Array:
    return dct(samples, norm="ortho")[:, :_DCT_COEFFICIENTS].astype(np.float32)


def _feature(name: str, term: Term, first_quantity: str, values: Array, tangents: Array, sigmas: Array) -> Feature:
    first = QUANTITIES.index(first_quantity)
    spread = np.ma.masked_invalid(values).std(axis=0).filled(0).astype(float)
    scale = np.sqrt(2 * np.pi * np.e * (spread**2 + sigmas[: len(spread)] ** 2))  # exp of a Gaussian's entropy
    values, tangents = np.ascontiguousarray(values, dtype=np.float32), np.array(tangents, dtype=np.float32, order="C")
    return Feature(term, values, tangents, sigmas**2, slice(first, first + tangents.shape[2]), scale, name)


@compiled(fastmath={"reassoc", "contract", "arcp"})
def _mahalanobis(
    values: Array, tangents: Array, variances: Array, scale: Array, first: Indices, second: Indices
) -> tuple[Array, Array, Array]:
    """Per pair: rᵀ Σ⁻¹ r, the elements compared, and log √det Σ in units of `scale`, for Σ = D + T Λ Tᵀ.

    T is the mean of the two sightings' tangents, which makes it right to second order. By Woodbury's identity, all of
    it comes from eliminating the shared errors from one small Gram matrix.
    """
    size, shared = tangents.shape[1:]
    distance, dimensions, log_volume = np.zeros(len(first)), np.zeros(len(first)), np.zeros(len(first))
    gain, relative = 1 / np.sqrt(variances[:size]), variances[:size] / scale**2
    columns, gram = np.empty((shared + 1, size)), np.empty((shared + 1, shared + 1))
    for pair in range(len(first)):
        a, b, determinant = first[pair], second[pair], 1.0
        for i in range(size):
            difference = values[b, i] - values[a, i]
            if np.isnan(difference):
                columns[:, i] = 0
                continue
            for j in range(shared):
                columns[j, i] = 0.5 * gain[i] * (tangents[a, i, j] + tangents[b, i, j])
            columns[shared, i] = gain[i] * difference
            dimensions[pair] += 1
            determinant *= relative[i]
        for j in range(shared + 1):
            for k in range(j + 1):
                total = 0.0
                for i in range(size):
                    total += columns[j, i] * columns[k, i]
                gram[j, k] = total
        for j in range(shared):  # Gaussian elimination, which leaves the Schur complement in the last cell
            pivot = gram[j, j] + 1 / variances[size + j]
            determinant *= pivot * variances[size + j]
            for k in range(j + 1, shared + 1):
                multiple = gram[k, j] / pivot
                for i in range(j + 1, k + 1):
                    gram[k, i] -= multiple * gram[i, j]
        distance[pair], log_volume[pair] = gram[shared, shared], 0.5 * np.log(determinant)
    return distance, dimensions, log_volume


@dataclass(frozen=True)
class InnovationStatistics:
    """What each pair's difference r says of its errors. G = [I, T] maps the own and the shared errors to r."""

    score: Array  # Gᵀ Σ⁻¹ r: (pairs, elements + shared)
    information_diagonal: Array  # of Gᵀ Σ⁻¹ G: (pairs, elements + shared)
    shared_information: Array  # Tᵀ Σ⁻¹ T: (pairs, shared, shared)
    robust_weight: Array  # the Student-t's IRLS weight: (pairs,)


def innovation_statistics(feature: Feature, pairs: VehiclePairs, variances: Array) -> InnovationStatistics:
    r = (feature.values[pairs.downstream] - feature.values[pairs.upstream]).astype(float)  # (pairs, elements)
    present, dof = np.isfinite(r), feature.term.parameters["tail"]
    r, precision = np.nan_to_num(r), present / variances[: feature.size]
    tangents = 0.5 * (feature.tangents[pairs.downstream] + feature.tangents[pairs.upstream]).astype(float)
    scaled = precision[:, :, None] * tangents  # D⁻¹ T: (pairs, elements, shared)
    gain = scaled @ np.linalg.inv(np.diag(1 / variances[feature.size :]) + tangents.mT @ scaled)
    own_score = precision * r - np.einsum("npm,nm->np", gain, np.einsum("npm,np->nm", scaled, r))  # Σ⁻¹ r, by Woodbury
    information = tangents.mT @ gain / variances[feature.size :]
    score = np.hstack([own_score, np.einsum("npm,np->nm", tangents, own_score)])
    diagonal = np.hstack([precision - np.sum(gain * scaled, axis=2), np.einsum("nmm->nm", information)])
    robust_weight = (dof + present.sum(axis=1)) / (dof + np.sum(own_score * r, axis=1))
    return InnovationStatistics(score, diagonal, information, robust_weight)


def fit_variances(feature: Feature, pairs: VehiclePairs, probability: Array, variances: Array) -> Array:
    """Raise the likelihood of the weighted pairs, by MacKay's fixed point for variance components."""
    for _ in range(_VARIANCE_ITERATIONS):
        innovations = innovation_statistics(feature, pairs, variances)
        squares = variances**2 * ((probability * innovations.robust_weight) @ innovations.score**2)
        count = variances * (probability @ innovations.information_diagonal)
        variances = (squares + _PRIOR_PAIRS * feature.variances) / (count + _PRIOR_PAIRS)
    return variances

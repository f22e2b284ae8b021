"""Candidates and their features: the windows, the signature transformation and the auto-calibration (3.2, 3.5)."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from estimation.reidentify.baselines.transformation import SignatureAligner
from estimation.reidentify.options import GateOptions
from estimation.reidentify.records import CAR, SAMPLES, Link, Sightings, TrafficSurvey, VehiclePairs
from estimation.reidentify.stages.gating import TimeGate
from factors.core.geometry import Array, Indices, Mask
from factors.core.units import Quantity

_AXLES = 5
_MAX_CANDIDATES = 40  # candidates kept per vehicle and link, to bound the memory
_MAX_Z_SCORE = 3.5  # modified Z-score
_CALIBRATION_SHARE = 0.1  # without labels, this share of the closest pairs calibrates


class CandidateOptions(GateOptions):
    fastest: Annotated[float, Quantity("", "Shortest travel time, over that at the speed limit.")] = 1.0
    slowest: Annotated[float, Quantity("", "Longest travel time, over that at the speed limit.")] = 3.0
    weight_window: Annotated[float, Quantity("", "Largest difference in gross weight, as a share.")] = 0.5
    length_window: Annotated[float, Quantity("", "Largest difference in length or wheelbase, as a share.")] = 0.2
    cars: bool = False
    """Track cars too. The dissertation tracks trucks alone."""


@dataclass(frozen=True)
class SwbmCandidates:
    """Differences, upstream less downstream; NaN where either is missing. `unpaired`: one of the two lacks the axle."""

    pairs: VehiclePairs
    link: Indices
    signature: Array
    wim: Array
    unpaired: Mask
    distance: Array


def find_candidates(
    survey: TrafficSurvey, links: list[Link], classes: Indices, options: CandidateOptions
) -> SwbmCandidates:
    seen, parts = survey.sightings, []
    attributes = _attributes(seen)  # (sightings, 12): gross weight, length, duration, axle weights, spacings
    spread = np.ma.masked_invalid(attributes).std(axis=0).filled(1) + 1e-9
    tracked = (classes != CAR) | options.cars
    for link in links:
        pairs, signature = _gate_pairs(seen, TimeGate.of(survey, link, options), tracked, attributes / spread, options)
        first, second = attributes[pairs.upstream], attributes[pairs.downstream]
        known = survey.known[survey.on_link(link, survey.known)]
        trusted = known if len(known) else _closest_pairs(pairs, signature, (first - second) / spread)
        wim = first - second - inlier_moments(attributes[trusted.upstream] - attributes[trusted.downstream])[0]
        unpaired = (np.isnan(first) != np.isnan(second)) & np.isfinite(wim).any(axis=0)
        distance = np.sqrt(np.nansum(signature**2, axis=1)) + np.sqrt(np.nansum((wim / spread) ** 2, axis=1))
        parts.append((pairs, np.full(len(pairs), survey.links.index(link)), signature, wim, unpaired, distance))
    pairs, *columns = zip(*parts, strict=True)
    return SwbmCandidates(VehiclePairs.joined(pairs), *map(np.concatenate, columns))


def inliers(values: Array) -> Array:
    """The finite values whose modified Z-score is at most 3.5."""
    values = values[np.isfinite(values)]
    if len(values) == 0:
        return values
    deviation = np.abs(values - np.median(values))
    return values[0.6745 * deviation <= _MAX_Z_SCORE * np.median(deviation)]


def inlier_moments(features: Array) -> tuple[Array, Array]:
    """Each column's mean and standard deviation without its outliers; zeros for an empty one."""
    kept = [inliers(column) for column in features.T]
    mean, sigma = np.array([(column.mean(), column.std()) if len(column) else (0, 0) for column in kept]).T
    return mean, sigma


def _attributes(seen: Sightings) -> Array:
    def first(columns: Array, count: int) -> Array:
        return np.pad(columns, ((0, 0), (0, count)), constant_values=np.nan)[:, :count]

    axles = first(seen.weights, _AXLES), first(seen.spacings, _AXLES - 1)
    return np.column_stack([seen.gross_weight, seen.length, seen.duration, *axles])


def _gate_pairs(
    seen: Sightings, gate: TimeGate, tracked: Mask, attributes: Array, options: CandidateOptions
) -> tuple[VehiclePairs, Array]:
    """The pairs inside the time and attribute windows, and their signatures' differences."""
    size = np.where(np.isfinite(seen.length), seen.length, seen.wheelbase)
    aligner = SignatureAligner(seen.signature[gate.upstream])
    found, differences = [], [np.empty((0, SAMPLES), dtype=np.float32)]
    for target in gate.downstream[tracked[gate.downstream]]:
        rows = gate.before(np.array([target]))
        outside = np.abs(seen.gross_weight[rows] / seen.gross_weight[target] - 1) > options.weight_window
        outside |= np.abs(size[rows] / size[target] - 1) > options.length_window
        rows = rows[tracked[rows] & ~outside]
        if len(rows) > _MAX_CANDIDATES:
            squares = [np.nansum((part[rows] - part[target]) ** 2, axis=1) for part in (seen.signature, attributes)]
            rows = rows[np.argsort(np.sqrt(squares).sum(axis=0), kind="stable")[:_MAX_CANDIDATES]]
        if len(rows):
            found.append(VehiclePairs(rows, np.full(len(rows), target)))
            differences.append(aligner.residuals(rows - gate.upstream[0], seen.signature[target]))
    return VehiclePairs.joined(found), np.concatenate(differences)


def _closest_pairs(pairs: VehiclePairs, signature: Array, wim: Array) -> VehiclePairs:
    """The closest pairs by signature, or by the other attributes where there is none."""
    distance = np.nansum((signature if np.isfinite(signature).any() else wim) ** 2, axis=1)
    best = pairs.best_per_vehicle(np.argsort(distance, kind="stable"))
    return pairs[best[np.argsort(distance[best], kind="stable")[: 1 + int(_CALIBRATION_SHARE * len(best))]]]

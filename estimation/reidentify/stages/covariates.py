"""What was measured of a vehicle that its travel time may depend on: the regressors of a link's log travel time."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import expit

from estimation.reidentify.records import CAR, UNKNOWN, Link, TrafficSurvey
from estimation.reidentify.stages.vehicle_class import LONGEST_CAR
from factors.core.geometry import Array, Indices

_NEIGHBOURS = 10  # vehicles whose mean speed is the traffic's
_MOST_HASTE = 0.3  # of log speed, which counts as one
_KNOTS = (0.05, 0.35, 0.65, 0.95)  # quantiles, between which an effect is linear
_COMMON = 0.03  # share of a station's vehicles that a lane or a body must have to get an effect of its own
_FEW_TRUCKS = 0.1


def covariates(survey: TrafficSurvey, link: Link, occupied: Array, length: Array, classes: Indices) -> Array:
    """A row per sighting, zero but at the link's two stations. Each column spans about one.

    All are zero for the typical truck, or where trucks are rare the typical vehicle, and for what was not measured.
    """
    ends = [survey.sightings.at(station) for station in (link.upstream, link.downstream)]
    parts = []
    for rows in ends:
        own = np.column_stack([np.zeros(len(rows)), *_of_station(survey, rows, occupied[rows], length[rows])])
        truck = ~np.isin(classes[rows], (CAR, UNKNOWN))
        own = np.ma.masked_invalid(own) - np.ma.masked_invalid(own[truck | (truck.mean() < _FEW_TRUCKS)]).mean(axis=0)
        parts.append(own.filled(0)[:, np.ptp(own.filled(0), axis=0) > 1e-6])
    found = np.zeros((len(length), max(part.shape[1] for part in parts)), dtype=np.float32)
    for rows, part in zip(ends, parts, strict=True):
        found[rows, : part.shape[1]] = part
    return found


def _of_station(survey: TrafficSurvey, rows: Indices, occupied: Array, length: Array) -> Iterator[Array]:
    seen = survey.sightings
    yield expit(2 * (LONGEST_CAR - length))
    yield _haste(np.log(seen.speed[rows]))
    yield (np.isfinite(seen.duration[rows]) & np.isnan(occupied)).astype(float)  # it halted on the loop
    yield from _ramps(seen.gross_weight[rows])
    yield from _ramps(length)  # at a lone loop, this shows the vehicle's speed too
    for labels in (seen.lane[rows], seen.body[rows]):
        names, counts = np.unique(labels, return_counts=True)
        yield from ((labels == name).astype(float) for name in names[counts >= _COMMON * len(rows)][1:])


def _haste(log_speed: Array) -> Array:
    """A vehicle's speed over that of the traffic around it."""
    timed, haste = np.isfinite(log_speed), log_speed.copy()
    if timed.any():
        haste[timed] -= gaussian_filter1d(log_speed[timed], _NEIGHBOURS)
    return np.clip(haste / _MOST_HASTE, -1, 1)


def _ramps(values: Array) -> Iterator[Array]:
    """The basis of a piecewise linear function, which is flat beyond its outer knots."""
    knots = np.unique(np.nanquantile(values, _KNOTS)) if np.isfinite(values).any() else np.empty(0)
    for low, high in pairwise(knots):
        yield np.clip((values - low) / (high - low), 0, 1)

"""A link's travel time τ: a profile through the day, a regression on what was measured of each vehicle, and stops.

    log(τ / τ at the speed limit) = delay(departure) + slopes · covariates + Student-t noise

A share of the vehicles stop on the way, and follow a long-tailed density instead. EM fits this mixture.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import expit

from estimation.reidentify.records import CAR, UNKNOWN, Link, TrafficSurvey, TravelTimeProfile, VehiclePairs
from estimation.reidentify.stages.vehicle_class import LONGEST_CAR
from factors.core.geometry import Array, Indices
from factors.reidentify.same_vehicle import arrival_densities

_MAX_KNOTS = 20_000
_PRIOR_PAIRS = 3.0  # matches that a prior counts as
_ARD_ITERATIONS, _MIN_SLOPE_SIGMA = 5, 0.05  # the latter is a share of `effect_sigma`
_MAX_LEVERAGE = 0.75  # between knots the profile's variance is overstated, and a leverage could pass one
_SPEED_SMOOTHING = 10  # vehicles whose mean speed is the traffic's
_MAX_RELATIVE_SPEED = 0.3  # of log speed, at which that covariate saturates
_RAMP_QUANTILES = (0.05, 0.35, 0.65, 0.95)  # between which an effect is linear
_MIN_LABEL_SHARE = 0.03  # of a station's vehicles, that a lane or a body must have to get an effect of its own
_MIN_TRUCK_SHARE = 0.1  # below which the covariates are centred on all vehicles


@dataclass(frozen=True)
class TravelTimeModel:
    """`delay` and `variance` are the profile, at `knots` in the time of departure.

    `loo_delay` and `loo_variance` are its leave-one-out values for each upstream sighting: without that vehicle's own
    matches, so that a lone false match cannot confirm itself. `slopes` has a row for the `covariates` upstream, and one
    for those downstream. `spread` is the noise's sigma, and `priors` are the parameters of `arrival_time`.
    """

    link: Link
    t: Array
    priors: Mapping[str, float]
    covariates: Array
    knots: Array
    delay: Array
    variance: Array
    loo_delay: Array
    loo_variance: Array
    slopes: Array
    spread: float
    stopping: float

    @classmethod
    def initial(
        cls, survey: TrafficSurvey, link: Link, priors: Mapping[str, float], covariates: Array, spacing: float
    ) -> "TravelTimeModel":
        t, departures = survey.sightings.t, survey.sightings.t[survey.sightings.at(link.upstream)]
        spacing = max(spacing, np.ptp(departures) / _MAX_KNOTS)
        knots = departures[0] + spacing * np.arange(max(np.ptp(departures) // spacing + 2, 3))
        profile = np.full(len(knots), priors["first_delay"]), np.zeros(len(knots))
        each = np.full(len(t), priors["first_delay"]), np.zeros(len(t))
        slopes, spread, stopping = np.zeros((2, covariates.shape[1])), priors["first_spread"], priors["usual_stopping"]
        return cls(link, t, priors, covariates, knots, *profile, *each, slopes, spread, 2 * stopping)

    def expected(self, pairs: VehiclePairs) -> tuple[Array, Array]:
        """Travel times without a stop, and the sigma of their logs. The two sides broadcast against each other."""
        seconds = self.link.free_flow_time * np.exp(self.loo_delay[pairs.upstream] + self._vehicle_effect(pairs))
        return seconds, np.sqrt(self.spread**2 + self.loo_variance[pairs.upstream])

    def refit(self, pairs: VehiclePairs, probability: Array) -> tuple["TravelTimeModel", Array]:
        """One step of EM for all but the profile. Also returns each pair's weight in the profile."""
        seconds, (expected, sigma) = self._seconds(pairs), self.expected(pairs)
        dof, usual_spread, usual_stopping = (self.priors[name] for name in ("tail", "usual_spread", "usual_stopping"))
        driving, stopped = arrival_densities(seconds, expected, sigma, dof)
        nonstop = probability / (1 + self.stopping * stopped / ((1 - self.stopping) * driving))  # responsibilities
        residual, noise_share = np.log(seconds / expected), (self.spread / sigma) ** 2
        weight = nonstop * (dof + 1) / (dof + (residual / sigma) ** 2)
        design = np.hstack([self.covariates[pairs.upstream], self.covariates[pairs.downstream]])  # (pairs, slopes)
        centred = design - weight @ design / (weight.sum() + _PRIOR_PAIRS)
        target = residual + self._vehicle_effect(pairs)
        slopes = _ard_regression(centred, target, weight / self.spread**2, self.priors["effect_sigma"])
        squares = weight @ (noise_share * residual) ** 2 + _PRIOR_PAIRS * usual_spread**2
        spread = np.sqrt(squares / (nonstop @ noise_share + _PRIOR_PAIRS))
        stops = np.sum(probability - nonstop) + 10 * _PRIOR_PAIRS * usual_stopping
        stopping = stops / (probability.sum() + 10 * _PRIOR_PAIRS)
        return replace(self, slopes=slopes.reshape(2, -1), spread=float(spread), stopping=stopping), weight

    def with_profile(self, delay: Array, variance: Array, pairs: VehiclePairs, weight: Array) -> "TravelTimeModel":
        """Take the profile that these weighted pairs gave, and find its leave-one-out values from their leverages."""
        mean, var = np.interp(self.t, self.knots, delay), np.interp(self.t, self.knots, variance)  # (sightings,)
        leverage = weight * var[pairs.upstream] / self.spread**2  # (pairs,)
        total = np.bincount(pairs.upstream, leverage, len(mean))
        leverage /= np.maximum(total / _MAX_LEVERAGE, 1)[pairs.upstream]
        rest = 1 - np.minimum(total, _MAX_LEVERAGE)
        shift = np.bincount(pairs.upstream, leverage * (self.measured(pairs) - mean[pairs.upstream]), len(mean))
        return replace(self, delay=delay, variance=variance, loo_delay=mean - shift / rest, loo_variance=var / rest)

    def measured(self, pairs: VehiclePairs) -> Array:
        """The delay that each pair shows, without its vehicle's own part."""
        return np.log(self._seconds(pairs) / self.link.free_flow_time) - self._vehicle_effect(pairs)

    def profile(self) -> TravelTimeProfile:
        seconds = self.link.free_flow_time * np.exp(self.delay)
        relative_sigma = np.sqrt(np.where(self.variance > 0, self.variance, np.nan))
        return TravelTimeProfile(self.knots, seconds, seconds * relative_sigma)

    def _seconds(self, pairs: VehiclePairs) -> Array:
        return self.t[pairs.downstream] - self.t[pairs.upstream]

    def _vehicle_effect(self, pairs: VehiclePairs) -> Array:
        return self.covariates[pairs.upstream] @ self.slopes[0] + self.covariates[pairs.downstream] @ self.slopes[1]


def _ard_regression(design: Array, target: Array, information: Array, sigma: float) -> Array:
    """Regression with automatic relevance determination (MacKay, 1992): a slope that the data do not show shrinks."""
    normal, projected = design.T * information @ design, design.T * information @ target
    variances = np.full(len(projected), sigma**2)
    for _ in range(_ARD_ITERATIONS):
        covariance = np.linalg.inv(normal + np.diag(1 / variances))
        slopes, determined = covariance @ projected, 1 - covariance.diagonal() / variances
        variances = np.clip(slopes**2 / np.maximum(determined, 1e-6), (_MIN_SLOPE_SIGMA * sigma) ** 2, (3 * sigma) ** 2)
    return slopes


def build_covariates(survey: TrafficSurvey, link: Link, occupied: Array, length: Array, classes: Indices) -> Array:
    """A row per sighting, zero but at the link's two stations. Each column spans about one.

    All are zero for the typical truck, or where trucks are rare the typical vehicle, and for what was not measured.
    """
    ends = [survey.sightings.at(station) for station in (link.upstream, link.downstream)]
    parts = []
    for rows in ends:
        own = np.column_stack([np.zeros(len(rows)), *_station_covariates(survey, rows, occupied[rows], length[rows])])
        truck = ~np.isin(classes[rows], (CAR, UNKNOWN))
        typical = np.ma.masked_invalid(own[truck | (truck.mean() < _MIN_TRUCK_SHARE)]).mean(axis=0)
        centred = (np.ma.masked_invalid(own) - typical).filled(0)  # (vehicles, covariates)
        parts.append(centred[:, np.ptp(centred, axis=0) > 1e-6])
    found = np.zeros((len(length), max(part.shape[1] for part in parts)), dtype=np.float32)
    for rows, part in zip(ends, parts, strict=True):
        found[rows, : part.shape[1]] = part
    return found


def _station_covariates(survey: TrafficSurvey, rows: Indices, occupied: Array, length: Array) -> Iterator[Array]:
    seen = survey.sightings
    yield expit(2 * (LONGEST_CAR - length))
    yield _relative_speed(np.log(seen.speed[rows]))
    yield (np.isfinite(seen.duration[rows]) & np.isnan(occupied)).astype(float)  # it halted on the loop
    yield from _ramps(seen.gross_weight[rows])
    yield from _ramps(length)  # at a lone loop, this shows the vehicle's speed too
    for labels in (seen.lane[rows], seen.body[rows]):
        names, counts = np.unique(labels, return_counts=True)
        yield from ((labels == name).astype(float) for name in names[counts >= _MIN_LABEL_SHARE * len(rows)][1:])


def _relative_speed(log_speed: Array) -> Array:
    """A vehicle's speed over that of the traffic around it."""
    timed, relative = np.isfinite(log_speed), log_speed.copy()
    if timed.any():
        relative[timed] -= gaussian_filter1d(log_speed[timed], _SPEED_SMOOTHING)
    return np.clip(relative / _MAX_RELATIVE_SPEED, -1, 1)


def _ramps(values: Array) -> Iterator[Array]:
    """The basis of a piecewise linear function, which is flat beyond its outer knots."""
    knots = np.unique(np.nanquantile(values, _RAMP_QUANTILES)) if np.isfinite(values).any() else np.empty(0)
    for low, high in pairwise(knots):
        yield np.clip((values - low) / (high - low), 0, 1)

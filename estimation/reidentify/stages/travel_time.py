"""A link's travel time: a profile through the day, what makes one vehicle faster than another, and stops."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from estimation.reidentify.records import Link, TrafficSurvey, TravelTimeProfile, VehiclePairs
from factors.core.geometry import Array
from factors.reidentify.same_vehicle import arrival_densities

_MOST_KNOTS = 20_000
_PRIOR_PAIRS = 3.0
_RELEVANCE_STEPS, _IRRELEVANT = 5, 0.05  # the latter is a share of `effect_sigma`
_MOST_LEVERAGE = 0.75  # between knots the profile's variance is overstated, and a leverage could pass one


@dataclass(frozen=True)
class TravelTimeModel:
    """A delay is the log of the travel time over that at the speed limit.

    `delay` and `variance` are the profile, at `knots` in the time of departure. `forecast` and `doubt` are the same for
    each upstream sighting, without what its own matches contributed: a lone false match must not vouch for itself.
    `slopes` add to the delay per unit of `covariates` upstream (first row) and downstream. `spread` is what is left.
    `priors` are the parameters of `arrival_time`.
    """

    link: Link
    t: Array
    priors: Mapping[str, float]
    covariates: Array
    knots: Array
    delay: Array
    variance: Array
    forecast: Array
    doubt: Array
    slopes: Array
    spread: float
    stopping: float

    @classmethod
    def first_guess(
        cls, survey: TrafficSurvey, link: Link, priors: Mapping[str, float], covariates: Array, spacing: float
    ) -> "TravelTimeModel":
        t, departures = survey.sightings.t, survey.sightings.t[survey.sightings.at(link.upstream)]
        spacing = max(spacing, np.ptp(departures) / _MOST_KNOTS)
        knots = departures[0] + spacing * np.arange(max(np.ptp(departures) // spacing + 2, 3))
        profile = np.full(len(knots), priors["first_delay"]), np.zeros(len(knots))
        each = np.full(len(t), priors["first_delay"]), np.zeros(len(t))
        slopes, spread, stopping = np.zeros((2, covariates.shape[1])), priors["first_spread"], priors["usual_stopping"]
        return cls(link, t, priors, covariates, knots, *profile, *each, slopes, spread, 2 * stopping)

    def expected(self, pairs: VehiclePairs) -> tuple[Array, Array]:
        """Travel times without a stop, and the sigma of their logs. The two sides broadcast against each other."""
        seconds = self.link.free_time * np.exp(self.forecast[pairs.upstream] + self._personal(pairs))
        return seconds, np.sqrt(self.spread**2 + self.doubt[pairs.upstream])

    def refitted(self, pairs: VehiclePairs, probability: Array) -> tuple["TravelTimeModel", Array]:
        """One step of expectation-maximisation for all but the profile; also each pair's weight in the profile."""
        seconds, (expected, sigma) = self._seconds(pairs), self.expected(pairs)
        tail, usual_spread, usual_stopping = (self.priors[name] for name in ("tail", "usual_spread", "usual_stopping"))
        driving, stopped = arrival_densities(seconds, expected, sigma, tail)
        drove = probability / (1 + self.stopping * stopped / ((1 - self.stopping) * driving))
        late, own = np.log(seconds / expected), (self.spread / sigma) ** 2
        weight = drove * (tail + 1) / (tail + (late / sigma) ** 2)
        design = np.hstack([self.covariates[pairs.upstream], self.covariates[pairs.downstream]])
        centred = design - weight @ design / (weight.sum() + _PRIOR_PAIRS)
        slopes = _sparse_fit(
            centred, late + self._personal(pairs), weight / self.spread**2, self.priors["effect_sigma"]
        )
        spread = np.sqrt((weight @ (own * late) ** 2 + _PRIOR_PAIRS * usual_spread**2) / (drove @ own + _PRIOR_PAIRS))
        stops = np.sum(probability - drove) + 10 * _PRIOR_PAIRS * usual_stopping
        stopping = stops / (probability.sum() + 10 * _PRIOR_PAIRS)
        return replace(self, slopes=slopes.reshape(2, -1), spread=float(spread), stopping=stopping), weight

    def following(self, delay: Array, variance: Array, pairs: VehiclePairs, weight: Array) -> "TravelTimeModel":
        """With the profile that these weighted pairs gave."""
        mean, doubt = np.interp(self.t, self.knots, delay), np.interp(self.t, self.knots, variance)
        leverage = weight * doubt[pairs.upstream] / self.spread**2
        total = np.bincount(pairs.upstream, leverage, len(mean))
        leverage /= np.maximum(total / _MOST_LEVERAGE, 1)[pairs.upstream]
        rest = 1 - np.minimum(total, _MOST_LEVERAGE)
        pull = np.bincount(pairs.upstream, leverage * (self.measured(pairs) - mean[pairs.upstream]), len(mean))
        return replace(self, delay=delay, variance=variance, forecast=mean - pull / rest, doubt=doubt / rest)

    def measured(self, pairs: VehiclePairs) -> Array:
        """The delay that each pair shows, without its vehicle's own part."""
        return np.log(self._seconds(pairs) / self.link.free_time) - self._personal(pairs)

    def profile(self) -> TravelTimeProfile:
        seconds = self.link.free_time * np.exp(self.delay)
        return TravelTimeProfile(
            self.knots, seconds, seconds * np.sqrt(np.where(self.variance > 0, self.variance, np.nan))
        )

    def _seconds(self, pairs: VehiclePairs) -> Array:
        return self.t[pairs.downstream] - self.t[pairs.upstream]

    def _personal(self, pairs: VehiclePairs) -> Array:
        return self.covariates[pairs.upstream] @ self.slopes[0] + self.covariates[pairs.downstream] @ self.slopes[1]


def _sparse_fit(design: Array, target: Array, information: Array, sigma: float) -> Array:
    """Regression with automatic relevance determination (MacKay, 1992): a slope that the data do not show shrinks."""
    normal, pull = design.T * information @ design, design.T * information @ target
    variances = np.full(len(pull), sigma**2)
    for _ in range(_RELEVANCE_STEPS):
        covariance = np.linalg.inv(normal + np.diag(1 / variances))
        slopes, determined = covariance @ pull, 1 - covariance.diagonal() / variances
        variances = np.clip(slopes**2 / np.maximum(determined, 1e-6), (_IRRELEVANT * sigma) ** 2, (3 * sigma) ** 2)
    return slopes

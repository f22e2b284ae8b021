"""Whether two sightings, at the two ends of a link, are one vehicle. Each candidate pair is a binary variable `match`.

The families that compare appearance are not independent, so each one's cost is raised to a fusion weight that
the method fits. A scenario's `weight` multiplies that. Their sigmas are first guesses, which count as a few pairs
when the sigmas are learnt from the matches, and reach a cost through its `distance` and `log_volume`.
"""

from typing import Annotated

import numpy as np
from scipy.special import gammaln

from factors.core.declaration import Choice, Column, factor
from factors.core.geometry import Array
from factors.core.units import Quantity

Tail = Annotated[float, Quantity("", "Degrees of freedom of the Student-t density; fewer forgive more.")]
Sigma = Annotated[float, Quantity("", "First guess of the relative error between two passages.")]
OwnSigma = Annotated[float, Quantity("", "First guess of the relative error between two passages, in each element.")]
SharedSigma = Annotated[float, Quantity("", "First guess of the relative error that all elements share.")]
Distortion = Annotated[float, Quantity("", "First guess of this distortion between two passages.")]
Share = Annotated[float, Quantity("", "Share of the true pairs that differ in this.", 1e-6, 0.5)]

IMPOSSIBLE = 60.0
"""The cost of what a factor rules out."""
_CONTRADICTION_COST = 20.0  # nats, of going against `known`


def student_cost(distance: Array, dimensions: Array, log_volume: Array | float, tail: float) -> Array:
    """Minus the log of a Student-t density, from the squared Mahalanobis distance and the log of √det Σ."""
    each = np.arange(np.max(dimensions, initial=0) + 1)
    constant = gammaln(tail / 2) - gammaln((tail + each) / 2) + 0.5 * each * np.log(tail * np.pi)
    return 0.5 * (tail + dimensions) * np.log1p(distance / tail) + log_volume + constant[dimensions.astype(np.intp)]


@factor
def same_signature(
    match: Choice,
    distance: Column,
    dimensions: Column,
    log_volume: Column,
    tail: Tail = 6.0,
    sigma: Annotated[
        float, Quantity("", "First guess of the error in the first coefficients, for a peak of one.")
    ] = 0.08,
    shift: Distortion = 0.015,
    stretch: Distortion = 0.015,
    bend: Distortion = 0.015,
    power: Distortion = 0.1,
    gain: Distortion = 0.04,
    tilt: Distortion = 0.03,
    offset: Distortion = 0.01,
) -> Array:
    """A vehicle's two loop signatures agree, but for a shift, stretch, bend, power, gain, tilt and smooth noise.

    cost = −log t(c' − c; D + T Λ Tᵀ), where c holds cosine coefficients and T the distortions of the mean signature
    """
    return match * student_cost(distance, dimensions, log_volume, tail)


@factor
def same_weights(
    match: Choice,
    distance: Column,
    dimensions: Column,
    log_volume: Column,
    tail: Tail = 4.0,
    sigma: OwnSigma = 0.1,
    shared_sigma: SharedSigma = 0.1,
) -> Array:
    """A vehicle's axle weights agree, but for an error that all axles share and one of each axle's own.

    cost = −log t(log w' − log w; D + λ 1 1ᵀ), over the axles that both stations saw

    If a station has only gross weights, those are compared instead, with the shared error alone.
    """
    return match * student_cost(distance, dimensions, log_volume, tail)


@factor
def same_spacings(
    match: Choice,
    distance: Column,
    dimensions: Column,
    log_volume: Column,
    tail: Tail = 4.0,
    sigma: Annotated[float, Quantity("m", "First guess of the error between two passages, in each spacing.")] = 0.05,
    shared_sigma: SharedSigma = 0.02,
) -> Array:
    """A vehicle's axle spacings agree, but for a scale error and an error of each spacing's own.

    cost = −log t(s' − s; D + λ s sᵀ), over the spacings that both stations saw
    """
    return match * student_cost(distance, dimensions, log_volume, tail)


@factor
def same_length(
    match: Choice, distance: Column, dimensions: Column, log_volume: Column, tail: Tail = 4.0, sigma: Sigma = 0.05
) -> Array:
    """A vehicle's measured lengths agree.

    cost = −log t(log l' − log l; σ²)
    """
    return match * student_cost(distance, dimensions, log_volume, tail)


@factor
def same_duration(
    match: Choice, distance: Column, dimensions: Column, log_volume: Column, tail: Tail = 4.0, sigma: Sigma = 0.11
) -> Array:
    """A vehicle occupies both loops equally long, once its own speed or else the traffic's is allowed for.

    cost = −log t(log v'd' − log vd; σ²), for loops of one length. A vehicle that halted on a loop is not compared.
    """
    return match * student_cost(distance, dimensions, log_volume, tail)


@factor
def same_axle_count(match: Choice, difference: Column, miscounted: Share = 0.03) -> Array:
    """Both stations count the same axles, though one may miss an axle.

    cost = −|n' − n| log(miscounted)
    """
    return -match * np.abs(difference) * np.log(miscounted)


@factor
def same_lane(
    match: Choice,
    together: Column,
    apart: Column,
    prior: Annotated[float, Quantity("", "Matches that each pair of lanes is given before any is seen.")] = 5.0,
) -> Array:
    """Drivers keep to habits: some pairs of lanes are more common among matches than by chance.

    cost = −log((together + prior) / (apart + prior)), from the matches in these lanes, and those that chance would give
    """
    return -match * np.log((together + prior) / (apart + prior))


@factor
def same_body(match: Choice, together: Column, apart: Column) -> Array:
    """Both stations name the same body class, as often as the classifier's confusion table lets them.

    cost = −log(Σ P(class) P(body | class) P(body' | class) / (P(body) P(body')))
    """
    return -match * np.log(together / apart)


@factor
def lookalikes(
    match: Choice,
    log_density: Column,
    power: Annotated[
        float, Quantity("", "Of that mean; at one it would be all the closest lookalike's.", None, 1)
    ] = 0.6,
) -> Array:
    """Likeness says less of a vehicle that many others resemble, such as one of a fleet.

    cost = log of its mean likeness to upstream vehicles that passed at impossible times
    """
    return match * log_density


@factor
def arrival_time(
    match: Choice,
    seconds: Column,
    expected: Column,
    spread: Column,
    stopping: Column,
    window: Column,
    tail: Tail = 8.0,
    first_delay: Annotated[float, Quantity("", "First guess of the log of the time over that at the limit.", -3)] = 0.2,
    first_spread: Annotated[float, Quantity("", "First guess of `spread`, which covers that guess's error too.")] = 0.3,
    usual_spread: Annotated[float, Quantity("", "Prior on `spread`, which counts as a few matches.")] = 0.1,
    usual_stopping: Annotated[float, Quantity("", "Prior on the share that stop on the way.", None, 0.4)] = 0.05,
    effect_sigma: Annotated[float, Quantity("", "Prior on the share by which a measurement changes the time.")] = 0.2,
) -> Array:
    """The travel time is near the link's at that time of day, or longer by a stop on the way.

    `expected` also follows what was measured of the vehicle: its size, weight, lane, speed, and any halt on a loop.

    cost = −log(window · ((1 − stopping) t(log τ − log expected; spread²) / τ + stopping · stop(τ)))
    """
    driving, stopped = arrival_densities(seconds, expected, spread, tail)
    return -match * np.log(window * ((1 - stopping) * driving + stopping * stopped))


def arrival_densities(seconds: Array, expected: Array, spread: Array | float, tail: float) -> tuple[Array, Array]:
    """The density of a travel time without a stop, and with one; half of the stops outlast the drive itself."""
    residual = np.log(seconds / expected)
    driving = np.exp(-student_cost((residual / spread) ** 2, np.ones(1), np.log(spread), tail)) / seconds
    return driving, 0.5 * (1 + np.tanh(residual / spread)) * expected / seconds**2


@factor
def through_share(
    match: Choice,
    through: Column,
    leaving: Column,
    joining: Column,
    first_share: Annotated[float, Quantity("", "First guess of the share that pass both stations.", None, 1)] = 0.3,
) -> Array:
    """The odds of any match: the share of vehicles that take the link, against those that leave and join the road.

    cost = −log(through / (leaving · joining)), where `joining` counts the new vehicles downstream in one window
    """
    return -match * np.log(through / (leaving * joining))


@factor
def one_partner(match: Choice, rival: Choice) -> Array:
    """Of two candidate pairs that share a sighting, at most one is true. The rule is hard, and takes no weight."""
    return IMPOSSIBLE * match * rival


@factor
def confirmed_pair(match: Choice, confirmed: Column) -> Array:
    """A pair in `known` is a match, and any pair that contradicts `known` is none. A weight under one doubts them."""
    return _CONTRADICTION_COST * (match != confirmed)

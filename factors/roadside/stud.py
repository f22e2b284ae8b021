"""What a magnetic road stud reports of a passing vehicle. Peaks, gains and strengths are natural logarithms."""

from typing import Annotated

import numpy as np

from factors.core.declaration import Choice, Column, Linearized, Scalar, Vector3, factor
from factors.core.geometry import Array
from factors.core.units import Quantity


@factor
def stud_passage(
    motion: Vector3,
    offset: Scalar,
    drift: Scalar,
    place: Column,
    direction: Column,
    velocity: Column,
    elapsed: Column,
    assumed: Column,
    variance: Column,
    doubt: Column,
    jitter: Annotated[float, Quantity("s", "Noise of a time stamp.")] = 0.032,
    sigma: Annotated[float, Quantity("m", "Noise of the point on the vehicle that fires the stud.")] = 0.15,
) -> Linearized:
    """The vehicle is at the stud when the stud's clock says so.

    r = (direction (x − place) − v (offset + drift · elapsed − assumed)) / s

    s² = doubt (velocity² (jitter² + variance) + σ²)

    The state is at the time stamp less the clock error assumed so far. `velocity` is the association's estimate
    of v. `variance` is that of rounding to the clock's resolution, and of any clock error that is not solved for.
    `doubt` is above one for a `stamp_outlier`.
    """
    whitening = (1 / np.sqrt(doubt * (velocity**2 * (jitter**2 + variance) + sigma**2)))[:, None]
    clock_error = offset + drift * elapsed[:, None] - assumed[:, None]
    by_position, by_offset = whitening * direction[:, None], -whitening * motion[:, 1:2]
    residual = by_position * (motion[:, :1] - place[:, None]) + by_offset * clock_error
    by_motion = np.hstack([by_position, -whitening * clock_error, 0 * whitening])
    return residual, [by_motion[:, None], by_offset[:, None], (by_offset * elapsed[:, None])[:, None]]


@factor
def stamp_outlier(
    wild: Choice,
    cost: Annotated[float, Quantity("", "Minus the log of the odds of a wild time stamp.")] = 6.0,
    scale: Annotated[float, Quantity("", "Its sigma in `stud_passage` is this many times the usual.", 1)] = 4.0,
) -> Array:
    """A time stamp may be wild. This is tried only while a vehicle cruises, so that it cannot hide braking."""
    return wild * cost


@factor
def stud_clock(
    offset: Scalar,
    drift: Scalar,
    known: Column,
    certainty: Column,
    sigma: Annotated[float, Quantity("s", "Spread of the clocks' offsets.")] = 0.12,
    drift_sigma: Annotated[float, Quantity("", "Spread of the clocks' rates.")] = 3e-5,
) -> Linearized:
    """Each stud's clock has an offset and a drift, which all tracks share. When off, the clocks are taken as right.

    r = [√certainty (offset − known) / σ, drift / σ_drift]

    `known` and `certainty` carry what earlier solves have shown: at first 0 and 1. If the offsets turn out to
    spread more than σ, the certainty is lowered to match.
    """
    whitening = np.sqrt(certainty)[:, None] / sigma
    residual = np.hstack([whitening * (offset - known[:, None]), drift / drift_sigma])
    return residual, [np.stack([whitening, 0 * whitening], axis=1), np.array([[0], [1 / drift_sigma]])]


@factor
def stud_gain(
    gain: Scalar,
    known: Column,
    certainty: Column,
    sigma: Annotated[float, Quantity("", "Spread of the studs' gains.")] = 0.15,
) -> Linearized:
    """Each stud has a gain, which all tracks share. When off, all gains are taken as equal.

    r = √certainty (gain − known) / σ
    """
    scale = np.sqrt(certainty)[:, None] / sigma
    return scale * (gain - known[:, None]), [scale[:, None]]


@factor
def stud_peak(
    strength: Scalar,
    wander: Scalar,
    gain: Scalar,
    peak: Column,
    variance: Column,
    sigma: Annotated[float, Quantity("", "Noise of a peak.")] = 0.11,
) -> Linearized:
    """A peak is the vehicle's magnetic strength, changed by its place across the lane and by the stud's gain.

    r = (strength + wander + gain − log peak) / √(σ² + variance)

    `variance` is that of any gain that is not solved for.
    """
    scale = 1 / np.sqrt(sigma**2 + variance)[:, None]
    return scale * (strength + wander + gain - peak[:, None]), [scale[:, None]] * 3


@factor
def vehicle_strength(
    strength: Scalar,
    wander: Scalar,
    typical: Column,
    wander_sigma: Column,
    sigma: Annotated[float, Quantity("", "Spread of the vehicles' strengths.")] = 0.55,
) -> Linearized:
    """A vehicle's strength is near the median peak of the road, and it starts near the middle of its lane.

    r = [(strength − typical) / σ, wander / σ_wander]
    """
    whitening = 1 / wander_sigma[:, None]
    residual = np.hstack([(strength - typical[:, None]) / sigma, whitening * wander])
    return residual, [np.array([[1 / sigma], [0]]), np.stack([0 * whitening, whitening], axis=1)]


@factor
def peak_wander(
    wander: Scalar,
    next_wander: Scalar,
    distance: Column,
    swerved: Column,
    crossed: Column,
    sigma: Annotated[float, Quantity("", "Spread of the peaks as a vehicle drifts across its lane.")] = 0.21,
    length: Annotated[float, Quantity("m", "Distance over which that drift is forgotten.")] = 170.0,
    swerve: Annotated[float, Quantity("", "Jump of the peaks in a swerve or a lane change.")] = 0.6,
) -> Linearized:
    """A vehicle drifts across its lane, so successive peaks err alike. Just after a lane change they are weak.

    r = (w' − φ w + crossed · swerve) / √(σ² (1 − φ²) + swerved · swerve²),  φ = exp(−distance / length), 0 if crossed
    """
    decay = (np.exp(-distance / length) * (1 - crossed))[:, None]
    whitening = 1 / np.sqrt(sigma**2 * (1 - decay**2) + swerved[:, None] * swerve**2)
    return whitening * (next_wander - decay * wander + swerve * crossed[:, None]), [
        (-whitening * decay)[:, None],
        whitening[:, None],
    ]


@factor
def swerve(
    swerved: Choice,
    at_edge: Column,
    cost: Annotated[float, Quantity("", "Minus the log of the odds of a swerve from within the lane.")] = 4.0,
    return_cost: Annotated[float, Quantity("", "The same from the lane's edge, where the peaks are weak.")] = 1.0,
) -> Array:
    """A vehicle may swerve within its lane, which lets its peaks jump as `peak_wander` says."""
    return swerved * np.where(at_edge, return_cost, cost)


@factor
def missed_report(
    reported: Choice,
    rate: Column,
    misses: Column,
    dt: Column,
    excess: Column,
    crossed: Column,
    outage: Annotated[float, Quantity("", "That a gap is a radio outage, which makes it cheap.", None, 1)] = 0.03,
    outage_length: Annotated[float, Quantity("s", "Mean length of an outage.")] = 5.0,
    outage_share: Annotated[float, Quantity("", "Share of the misses' cost that an outage still pays.", 0, 1)] = 1 / 3,
    clearly_seen: Annotated[float, Quantity("", "Excess from which a vehicle is missed no more than others.")] = 0.6,
    faint_share: Annotated[float, Quantity("", "Share of the misses' cost that the weakest pay.", 0, 1)] = 0.2,
    unseen_change: Annotated[float, Quantity("s", "Time for which a lane change may fire no stud.", 0)] = 3.0,
    usual_rate: Annotated[float, Quantity("", "Share of passages reported, until it is learnt.", None, 1)] = 0.6,
) -> Array:
    """Each stud reports its own share of the passages, which is learnt. A dead stud is thus missed at no cost.

    cost = −reported · log(rate) + min(m, −log(outage) + dt / outage_length + outage_share · m)

    There is a factor for each report with the gap before it, and for the gap after a track's last. `misses` sums
    −log(1 − rate) over the gap's studs. m is that, times excess / clearly_seen (from faint_share to 1), where `excess`
    is the vehicle's log peak above the weakest reports'. If it `crossed` to another lane, m is also multiplied by
    1 − unseen_change / dt (at least outage_share).
    """
    seen = np.clip(np.nan_to_num(excess / clearly_seen, nan=1.0), faint_share, 1)
    in_lane = np.where(crossed, np.maximum(1 - unseen_change / np.maximum(dt, 1e-9), outage_share), 1)
    gap = misses * seen * in_lane
    return -reported * np.log(rate) + np.minimum(gap, -np.log(outage) + dt / outage_length + outage_share * gap)

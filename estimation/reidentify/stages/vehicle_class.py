"""How long each vehicle is, from whatever its station measured, and so its class."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from estimation import progress
from estimation.reidentify import records
from estimation.reidentify.records import LOOP_LENGTH, TrafficSurvey, VehiclePairs
from factors.core.geometry import Array, Indices

LONGEST_CAR, LONGEST_SINGLE_UNIT = 6.5, 13.0  # m
_HEAVIEST_CAR, _HEAVIEST_SINGLE_UNIT = 3500.0, 18_000.0  # kg
_OVERHANGS = 3.0  # m, beyond the wheelbase
_LONGEST_VEHICLE, _CRAWL_SPEED = 55.0, 5.0  # m and m/s: a longer occupancy than these give is a halt
_MAX_GROWTH, _MIN_PAIRS = 3.0, 10  # m by which matched vehicles may seem to grow; pairs that it takes to show more
_MAX_LENGTH_RATIO = 1.5  # to a partner's length, beyond which a vehicle was slow on the loop
_SHORT_LINK = 200.0  # m, over which a vehicle keeps its speed
_SMOOTHING, _STRIDE = 30, 10  # vehicles: the width of the smoothing that follows the traffic, and its step
_BIN_WIDTH, _MAX_SHIFT = 0.01, 150  # of log durations; the latter in bins


def occupied_length(survey: TrafficSurvey) -> Array:
    """Duration times speed: the vehicle's length and a loop of the usual one. NaN if it halted on the loop.

    Without a speed, the traffic's stands in: the limit in free flow, and less in queues.
    """
    seen = survey.sightings
    longest = _LONGEST_VEHICLE + seen.loop
    duration = np.where(seen.duration * np.fmin(seen.speed, _CRAWL_SPEED) < longest, seen.duration, np.nan)
    occupied = duration * seen.speed
    for station in range(len(survey.stations)):
        rows = seen.at(station)
        rows = rows[np.isfinite(duration[rows])]
        limits = [link.speed_limit for link in survey.links if station in (link.upstream, link.downstream)]
        timed = np.isfinite(occupied[rows])
        if timed.all() or not limits:
            continue
        if timed.any():
            speed = np.interp(seen.t[rows], seen.t[rows[timed]], seen.speed[rows[timed]])
        else:
            speed = np.mean(limits) * np.exp(-_log_slowdown(np.log(duration[rows])))
        occupied[rows] = duration[rows] * speed
    return np.where(occupied < longest, np.maximum(occupied - seen.loop + LOOP_LENGTH, LOOP_LENGTH / 2), np.nan)


def _log_slowdown(log_duration: Array) -> Array:
    """The shift that best lays the nearby durations on the station's histogram; a mean would follow the truck share."""
    shifts, level = np.arange(-_MAX_SHIFT, _MAX_SHIFT + 1), np.zeros(len(log_duration))
    origin = log_duration.min() - 3 * _BIN_WIDTH * _MAX_SHIFT
    cell = ((log_duration - origin) / _BIN_WIDTH).astype(np.intp)
    for _ in range(3):
        counts = np.bincount(cell - np.rint(level).astype(np.intp), minlength=cell.max() + 3 * _MAX_SHIFT)
        density = gaussian_filter1d(counts.astype(np.float32), 5)
        likelihood = np.log(density + 0.01 * density.max())[cell[:, None] - shifts]  # (vehicles, shifts)
        pooled = np.add.reduceat(likelihood, np.arange(0, len(likelihood), _STRIDE))
        best = shifts[gaussian_filter1d(pooled, _SMOOTHING / _STRIDE, axis=0).argmax(axis=1)]
        level = gaussian_filter1d(np.repeat(best, _STRIDE)[: len(likelihood)].astype(float), _SMOOTHING)
    return _BIN_WIDTH * (level - np.quantile(level, 0.2))


def lengths(survey: TrafficSurvey, occupied: Array) -> Array:
    """The measured length, else one from the axles, else one from the loop."""
    seen = survey.sightings
    length = np.where(np.isfinite(seen.length), seen.length, seen.wheelbase + _OVERHANGS)
    return np.where(np.isfinite(length), length, np.maximum(occupied - LOOP_LENGTH, 1.0))


def reconcile_lengths(survey: TrafficSurvey, length: Array, matches: VehiclePairs) -> Array:
    """The lengths, once the matches have shown more of them.

    On a short link, a vehicle's own travel time gives its speed over a loop.
    A loop at which all vehicles seem longer than at the next station is longer than stated. A vehicle has its partner's
    length if it has none, as after a halt; or if it seems far longer at a loop without speeds, where it was slow.
    """
    seen, length = survey.sightings, length.copy()
    by_loop = np.isnan(seen.length) & np.isnan(seen.wheelbase)
    for link in survey.links:
        pairs = matches[survey.on_link(link, matches)]
        for own in (pairs.upstream, pairs.downstream) if link.distance < _SHORT_LINK else ():
            driven = seen.duration[own] * link.distance / survey.travel_time(pairs) - seen.loop[own]
            untimed = by_loop[own] & np.isnan(seen.speed[own]) & np.isfinite(length[own])
            length[own[untimed]] = np.maximum(driven[untimed], 1.0)
        growth = length[pairs.downstream] - length[pairs.upstream]
        if np.isfinite(growth).sum() < _MIN_PAIRS or abs(excess := np.nanmedian(growth)) < _MAX_GROWTH:
            continue
        longer, other = (link.downstream, link.upstream) if excess > 0 else (link.upstream, link.downstream)
        if by_loop[rows := seen.at(longer)].all():
            length[rows] = np.maximum(length[rows] - abs(excess), 1.0)
            progress.warn(
                f"vehicles seem {abs(excess):.1f} m longer at '{survey.stations[longer]}' than at "
                f"'{survey.stations[other]}', which was taken off for their classes; give that station's `loop_length`"
            )
    for own, partner in ((matches.downstream, matches.upstream), (matches.upstream, matches.downstream)):
        slow = by_loop[own] & np.isnan(seen.speed[own]) & (length[own] > _MAX_LENGTH_RATIO * length[partner])
        length[own] = np.where(np.isnan(length[own]) | slow, length[partner], length[own])
    return length


def classify(survey: TrafficSurvey, length: Array) -> Indices:
    """By length, or by axles or weight without one; where a vehicle was weighed, that says whether it is a car."""
    seen, weighed = survey.sightings, np.isfinite(survey.sightings.gross_weight)
    by_parts = np.where(np.isfinite(seen.axles), seen.axles > 3, seen.gross_weight > _HEAVIEST_SINGLE_UNIT)
    long = np.where(np.isfinite(length), length > LONGEST_SINGLE_UNIT, by_parts)
    car = np.where(weighed, seen.gross_weight < _HEAVIEST_CAR, length < LONGEST_CAR)
    unknown = np.isnan(length) & ~weighed & ~(seen.axles > 2)
    return np.select([unknown, car, long], [records.UNKNOWN, records.CAR, records.MULTI_UNIT], records.SINGLE_UNIT)

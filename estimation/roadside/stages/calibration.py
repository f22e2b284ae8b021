"""Learns about the studs from the tracks that passed them."""

import numpy as np
from numpy.polynomial import Polynomial

from estimation.graph import Solution
from estimation.numerics.columns import groups
from estimation.roadside.records import DIRECTIONS
from estimation.roadside.stages.clutter_model import Strays, nearby
from estimation.roadside.stages.graph.track_points import Points
from estimation.roadside.stages.search.local_search import Search
from estimation.roadside.stages.search.model import variance
from estimation.roadside.stages.search.motion_filter import CRAWL
from estimation.roadside.stages.search.studs import Studs
from factors.core.geometry import Array, Indices, Mask
from factors.roadside import stud

_SENSORS_PER_LINE, _SENSORS_PER_BEND = 4, 20
_CAUTION = 2.2  # turns the median offset into a sigma, and half as much again for those not yet found
_AROUND = np.arange(-6, 6)  # the passages that a report with a wrong clock may belong to
_LARGEST_ERROR, _AGREEMENT = 5.0, 0.25  # s
_FEWEST_AGREEING, _AGREEING_SHARE = 5, 0.4
_UNFITTED, _PRIOR_RESIDUALS = 0.7, 3.0  # the share of an error's variance that stays in its residual; reports
_USUAL_PACES, _FINE, _FASTEST = 6.0, 2.0, 100.0  # median deviations; ticks of the clock; m/s


def count_passages(studs: Studs, strays: Strays, chosen: Mask) -> None:
    """Add the passages of the tracks' `chosen` points."""
    passed = strays.passed[chosen[strays.passed.point]]
    own = studs.layout.stud(passed.sensor, passed.lane)
    studs.passages += np.bincount(own, minlength=studs.layout.studs)
    studs.reported += np.bincount(own[passed.reported], minlength=studs.layout.studs)


def count_alarms(search: Search, strays: Strays, chosen: Mask) -> None:
    """Add the false alarms among the `chosen` rows."""
    alarms = search.stud[chosen & strays.alarm & ~search.tracked & search.principal]
    search.studs.alarms += np.bincount(alarms, minlength=search.studs.layout.studs)


def learn_speeds(search: Search, first: Indices) -> None:
    """Add the tracks that start at these rows to the usual speed of their lane.

    Outliers and standstills are left out. Where stamps are coarse, only the mean time per metre is unbiased.
    """
    rows, studs = search.rows, search.studs
    start, second = rows[first], rows[rows["after"][first]]
    distance = second["place"] - start["place"]
    paces, ticks = (second["t"] - start["t"]) / distance, studs.layout.resolution / distance  # s/m
    for group, own in groups(start["lane"] * len(DIRECTIONS) + search.falling[first]):
        lane, apart = divmod(group, len(DIRECTIONS)), np.abs(paces[own] - np.median(paces[own]))
        pace = paces[own][(apart <= _USUAL_PACES * np.median(apart) + 1.5 * ticks[own]) & (paces[own] < 1 / CRAWL)]
        if len(pace):
            is_fine = pace.min() > _FINE * ticks[own].max()
            speed = np.mean(1 / np.maximum(pace if is_fine else pace.mean(), 1 / _FASTEST))
            studs.vehicles[lane] += len(pace)
            studs.usual_speed[lane] += (speed - studs.usual_speed[lane]) * len(pace) / studs.vehicles[lane]


def recount(search: Search, strays: Strays) -> None:
    """Replace all counts by those of the present tracks."""
    studs = search.studs
    studs.passages, studs.reported, studs.alarms = np.zeros((3, studs.layout.studs))
    count_passages(studs, strays, np.ones(len(strays.points), dtype=bool))
    count_alarms(search, strays, np.ones(len(search.rows), dtype=bool))
    studs.forget_speeds()
    learn_speeds(search, strays.points[search.rows["before"][strays.points] < 0])
    studs.evidence, studs.seconds = studs.reported.copy(), search.model["end"] - search.model["start"]


def adopt(studs: Studs, solution: Solution) -> None:
    """Take the solved clocks and gains.

    A clock error that changes smoothly along a lane cannot be told from a change of speed that all vehicles share,
    and is the less likely of the two, so it is removed.
    """
    studs.offset, studs.drift, studs.gain = (solution[name][:, 0].copy() for name in ("offset", "drift", "gain"))
    seen = studs.evidence > 0
    for own in studs.lines_of(seen):
        for error in (studs.offset, studs.drift):
            error[own] -= _trend(studs.layout.positions[own // len(studs.layout.lines)], error[own])
    if spread := _CAUTION * np.median(np.abs(studs.offset[seen])):
        studs.clock_trust = min(variance(studs.terms, stud.stud_clock) / spread**2, 1.0)


def learn_spreads(search: Search, solved: Points, solution: Solution) -> None:
    """On a mixed line, find from its residuals how far the studs that each one stands for differ."""
    studs, model, own = search.studs, search.model, search.stud[solved.row]
    jitter = model["jitter_variance"] + model["rounding_variance"]
    for family, spread, noise, doubt in (
        (stud.stud_passage, studs.clock_spread, jitter, solved.doubt),
        (stud.stud_peak, studs.gain_spread, model["peak_variance"], 1.0),
    ):
        if family.name in studs.terms:
            squares = doubt * solution.residuals(family.name).norms ** 2 / _UNFITTED
            sums, counts = (np.bincount(own, weights, len(spread)) + _PRIOR_RESIDUALS for weights in (squares, None))
            spread[:] = np.maximum((spread + noise) * sums / counts - noise, 0)


def _trend(place: Array, error: Array) -> Array:
    """A line or a parabola through the errors, which a few bad clocks do not pull."""
    if len(error) < _SENSORS_PER_LINE:  # too few to tell which is bad
        return error.copy() if len(error) < 3 else Polynomial.fit(place, error, 1)(place)
    trend = np.full(len(error), np.median(error))
    for _ in range(2):
        limit = 3 * np.median(np.abs(error - trend))
        clipped = np.clip(error, trend - limit, trend + limit)
        trend = Polynomial.fit(place, clipped, 1 + (len(error) > _SENSORS_PER_BEND))(place)
    return trend


def find_lost_clocks(search: Search, strays: Strays) -> None:
    """Reset a clock that is so far off that tracks refuse its reports, or take those of other vehicles.

    Its reports then keep one lag to the passages, and more of them agree on that than are in tracks.
    """
    studs, rows, passed = search.studs, search.rows, strays.passed
    if stud.stud_clock.name not in studs.terms or len(passed) == 0:
        return
    reports = np.bincount(search.stud[search.principal], minlength=studs.layout.studs)
    suspects = (reports >= _FEWEST_AGREEING) & (studs.reported < 0.7 * reports)
    row, passage = nearby(search, passed, np.flatnonzero(suspects[search.stud] & search.principal), _AROUND)
    lag = rows["t"][row] - passed.t[passage]
    likely = (passed.lane[passage] == rows["lane"][row]) & (np.abs(lag) < _LARGEST_ERROR) & ~passed.reported[passage]
    for one in np.unique(search.stud[row[likely]]):
        lags = np.sort(lag[likely & (search.stud[row] == one)])
        ends = np.searchsorted(lags, lags + _AGREEMENT + studs.layout.resolution)
        best = np.argmax(ends - np.arange(len(lags)))
        if ends[best] - best >= max(_FEWEST_AGREEING, _AGREEING_SHARE * reports[one], studs.reported[one]):
            studs.offset[one] += np.median(lags[best : ends[best]])
            studs.evidence[one] = studs.passages[one] = studs.reported[one] = studs.alarms[one] = 0

"""Sensor registration: the studs' clock and gain biases, detection probabilities and clutter rates, from tracks."""

import numpy as np
from numpy.polynomial import Polynomial

from estimation.graph import Solution, SolverSettings, solve
from estimation.numerics.columns import groups
from estimation.roadside.records import DIRECTIONS
from estimation.roadside.stages.clutter_model import Clutter, explain_clutter, nearby_passages, update_clutter_costs
from estimation.roadside.stages.graph import smoothing, track_points
from estimation.roadside.stages.search.local_search import TrackSearch
from estimation.roadside.stages.search.model import variance
from estimation.roadside.stages.search.motion_filter import MIN_SPEED
from estimation.roadside.stages.search.studs import Studs
from factors.core.geometry import Array, Indices, Mask
from factors.roadside import stud

_ENOUGH_REPORTS = 80  # per stud: a longer recording is calibrated on an even sample of its tracks
_SENSORS_PER_LINE, _SENSORS_PER_PARABOLA = 4, 20  # that a robust trend needs
_MEDIAN_TO_SIGMA = 2.2  # turns the median offset into a sigma, and half as much again for those not yet found
_NEIGHBOURS = np.arange(-6, 6)  # the passages that a report with a wrong clock may belong to
_LARGEST_ERROR, _LAG_TOLERANCE = 5.0, 0.25  # s
_FEWEST_AGREEING, _AGREEING_SHARE = 5, 0.4  # reports, and share of a stud's, that must agree on its lag
_REDUNDANCY, _PRIOR_RESIDUALS = 0.7, 3.0  # the share of an error's variance that stays in its residual; reports
_MAX_DEVIATIONS, _MIN_TICKS, _MAX_SPEED = 6.0, 2.0, 100.0  # median deviations; ticks of the clock; m/s


def calibrate_studs(search: TrackSearch) -> None:
    """Solve for the clocks and gains together with the present tracks, and correct the nodes by them."""
    if len((clutter := explain_clutter(search)).points) == 0:
        return
    recount(search, clutter)
    every = 1 + len(clutter.points) // (_ENOUGH_REPORTS * np.count_nonzero(search.studs.evidence))
    track_number = np.cumsum(search.nodes["previous"][clutter.points] < 0)
    sample = track_points.of_search(search, clutter.points[track_number % every == 0])
    solution = solve(smoothing.initial_problem(search, sample, "free"), SolverSettings(max_iterations=2))
    apply_solution(search.studs, solution)
    if search.studs.layout.mixed:
        _learn_spreads(search, sample, solution)
    search.calibrate()
    _reacquire_clocks(search, explain_clutter(search))
    search.calibrate()
    update_clutter_costs(search)


def count_passages(studs: Studs, clutter: Clutter, chosen: Mask) -> None:
    """Add the passages of the tracks' `chosen` points."""
    passed = clutter.passed[chosen[clutter.passed.point]]
    own = studs.layout.stud(passed.sensor, passed.lane)
    studs.passages += np.bincount(own, minlength=studs.layout.studs)
    studs.reported += np.bincount(own[passed.reported], minlength=studs.layout.studs)


def count_alarms(search: TrackSearch, clutter: Clutter, chosen: Mask) -> None:
    """Add the false alarms among the `chosen` nodes."""
    alarms = search.stud[chosen & clutter.unexplained & search.representative]
    search.studs.alarms += np.bincount(alarms, minlength=search.studs.layout.studs)


def learn_speeds(search: TrackSearch, first: Indices) -> None:
    """Add the tracks that start at these nodes to the usual speed of their lane.

    Outliers and standstills are left out. Where stamps are coarse, only the mean time per metre is unbiased.
    """
    nodes, studs = search.nodes, search.studs
    start, second = nodes[first], nodes[nodes["next"][first]]
    distance = second["position"] - start["position"]
    paces, ticks = (second["t"] - start["t"]) / distance, studs.layout.resolution / distance  # s/m
    for group, own in groups(start["lane"] * len(DIRECTIONS) + search.falling[first]):
        lane, deviation = divmod(group, len(DIRECTIONS)), np.abs(paces[own] - np.median(paces[own]))
        inlier = deviation <= _MAX_DEVIATIONS * np.median(deviation) + 1.5 * ticks[own]
        if len(pace := paces[own][inlier & (paces[own] < 1 / MIN_SPEED)]):
            is_fine = pace.min() > _MIN_TICKS * ticks[own].max()
            speed = np.mean(1 / np.maximum(pace if is_fine else pace.mean(), 1 / _MAX_SPEED))
            studs.vehicles[lane] += len(pace)
            studs.usual_speed[lane] += (speed - studs.usual_speed[lane]) * len(pace) / studs.vehicles[lane]


def recount(search: TrackSearch, clutter: Clutter) -> None:
    """Replace all counts by those of the present tracks."""
    studs = search.studs
    studs.passages, studs.reported, studs.alarms = np.zeros((3, studs.layout.studs))
    count_passages(studs, clutter, np.ones(len(clutter.points), dtype=bool))
    count_alarms(search, clutter, np.ones(len(search.nodes), dtype=bool))
    studs.forget_speeds()
    learn_speeds(search, clutter.points[search.nodes["previous"][clutter.points] < 0])
    studs.evidence, studs.seconds = studs.reported.copy(), search.model["end"] - search.model["start"]


def apply_solution(studs: Studs, solution: Solution) -> None:
    """Take the solved clocks and gains.

    A clock error that changes smoothly along a lane cannot be told from a change of speed that all vehicles share,
    and is the less likely of the two, so it is removed.
    """
    studs.offset, studs.drift, studs.gain = (solution[name][:, 0].copy() for name in ("offset", "drift", "gain"))
    seen = studs.evidence > 0
    for own in studs.lines_of(seen):
        for error in (studs.offset, studs.drift):
            error[own] -= _trend(studs.layout.positions[own // len(studs.layout.lines)], error[own])
    if spread := _MEDIAN_TO_SIGMA * np.median(np.abs(studs.offset[seen])):
        studs.clock_trust = min(variance(studs.terms, stud.stud_clock) / spread**2, 1.0)


def _learn_spreads(search: TrackSearch, solved: track_points.TrackPoints, solution: Solution) -> None:
    """On a mixed line, find from its residuals how far the studs that each one stands for differ."""
    studs, model, own = search.studs, search.model, search.stud[solved.node]
    jitter = model["jitter_variance"] + model["rounding_variance"]
    for family, spread, noise, inflation in (
        (stud.stud_passage, studs.clock_spread, jitter, solved.inflation),
        (stud.stud_peak, studs.gain_spread, model["peak_variance"], 1.0),
    ):
        if family.name in studs.terms:
            squares = inflation * solution.residuals(family.name).norms ** 2 / _REDUNDANCY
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
        trend = Polynomial.fit(place, clipped, 1 + (len(error) > _SENSORS_PER_PARABOLA))(place)
    return trend


def _reacquire_clocks(search: TrackSearch, clutter: Clutter) -> None:
    """Reset a clock that is so far off that tracks refuse its reports, or take those of other vehicles.

    Its reports then keep one lag to the passages, and more of them agree on that than are in tracks.
    """
    studs, nodes, passed = search.studs, search.nodes, clutter.passed
    if stud.stud_clock.name not in studs.terms or len(passed) == 0:
        return
    reports = np.bincount(search.stud[search.representative], minlength=studs.layout.studs)
    suspects = (reports >= _FEWEST_AGREEING) & (studs.reported < 0.7 * reports)
    suspect_nodes = np.flatnonzero(suspects[search.stud] & search.representative)
    node, passage = nearby_passages(search, passed, suspect_nodes, _NEIGHBOURS)
    lag = nodes["t"][node] - passed.t[passage]
    likely = (passed.lane[passage] == nodes["lane"][node]) & (np.abs(lag) < _LARGEST_ERROR) & ~passed.reported[passage]
    for one in np.unique(search.stud[node[likely]]):
        lags = np.sort(lag[likely & (search.stud[node] == one)])
        ends = np.searchsorted(lags, lags + _LAG_TOLERANCE + studs.layout.resolution)
        best = np.argmax(ends - np.arange(len(lags)))
        if ends[best] - best >= max(_FEWEST_AGREEING, _AGREEING_SHARE * reports[one], studs.reported[one]):
            studs.offset[one] += np.median(lags[best : ends[best]])
            studs.evidence[one] = studs.passages[one] = studs.reported[one] = studs.alarms[one] = 0

"""The default method with hindsight: associate, calibrate the studs on the graph, associate again, decide, smooth."""

import numpy as np

from estimation import progress
from estimation.graph import SolverSettings, solve
from estimation.method import Recipe
from estimation.roadside.checks import check_tracks
from estimation.roadside.determinacy import speed_sigma
from estimation.roadside.options import TrackerOptions
from estimation.roadside.records import Flows, Road, RoadsideEstimate, Tracks
from estimation.roadside.stages import calibration, directions
from estimation.roadside.stages.clutter_model import explain, reprice
from estimation.roadside.stages.correlation import Lags
from estimation.roadside.stages.graph import track_points
from estimation.roadside.stages.graph.smoothing import Smoother, started
from estimation.roadside.stages.search.local_search import Search
from estimation.roadside.stages.search.model import build_model, describe_peaks, idle_choices
from estimation.roadside.stages.search.state import Model
from estimation.roadside.stages.search.studs import Studs
from factors.core.geometry import Indices

_QUICK, _THOROUGH = (None, 1), (None, 1, 2, 3, 5, 8, None, 1)  # the stretches that are exchanged, in sensors
_MOST_CALIBRATIONS = 6
_SETTLED = 0.1  # s: calibration ends when at most one clock in thirty moves by more
_ENOUGH_REPORTS = 80  # per stud: a longer recording is calibrated on an even sample of its tracks
_LENIENT = 0.3  # share of the cost of `lane_order` in the first round
_SURVEY_GAP, _SURVEY_SPEED = 10.0, 2.0  # s and m/s: longer links are left out of the survey of directions
_FEW_LOST = 0.01
_WEAK = 10.0  # nats
_TWO_STEPS = SolverSettings(max_iterations=2)


def track(road: Road, recipe: Recipe[TrackerOptions]) -> RoadsideEstimate:
    recipe.warn_if_set(idle_choices(road.layout))
    distinct, original = np.unique(road.reports.originals(), return_inverse=True)
    search, overruled = associate(Road(road.layout, road.reports[distinct]), recipe), 0
    if search.tracked.any():
        with progress.step("deciding"):
            smoother, before = Smoother.of(search, recipe, distinct, window=False), search.tracked.sum()
            overruled = smoother.decide(recipe.options.decisions)
            if (lost := before - search.tracked.sum()) > _FEW_LOST * before and recipe.attachments:
                remedy = "if that is not meant, widen their sigmas or give them a `loss`"
                progress.warn(f"your families took {lost} of {before} reports out of their tracks; {remedy}")
    with progress.step("smoothing"):
        numbers, strays = _numbers(search), explain(search)
        principal = np.flatnonzero(search.principal)
        row = principal[np.argsort(search.source[principal])][original]  # of each report
        labels, unexplained = strays.label(numbers)[row], (strays.alarm & ~search.tracked)[row]
        tracks, solution = Tracks.none(), None
        if len(strays.points):
            found = track_points.found(search, strays.points, numbers[strays.points])
            smoother.own.warn_of_idle_rows(found)
            tracks, solution = smoother.smooth(found)
    studs = search.studs
    checks = check_tracks(road.reports, unexplained, tracks, studs)
    return RoadsideEstimate(
        labels, tracks, *studs.calibration(), solution, speed_sigma(studs, tracks), overruled, checks
    )


def associate(road: Road, recipe: Recipe[TrackerOptions]) -> Search:
    """The tracks among reports without repeats."""
    start, end = road.reports.period()
    studs = Studs(road.layout, recipe.terms, (start + end) / 2)
    model = build_model(studs.terms, road.layout, recipe.options.longest_stop)
    model["start"], model["end"] = start, end
    describe_peaks(model, road.reports.peak)
    lags = Lags.of(road)
    studs.usual_speed = lags.speeds_or(studs.usual_speed)
    search = Search(road.reports, studs, model, _survey(road, studs, model, lags))
    reprice(search)
    for done in range(_MOST_CALIBRATIONS):
        before = search.studs.offset.copy()
        with progress.step("sweeping"):
            _sweep(search)
        with progress.step("calibrating"):
            _calibrate(search)
            # Errors made with wrong clocks are easier to avoid than to mend.
            search.forget()
        if done and np.mean(np.abs(search.studs.offset - before) > _SETTLED) <= 1 / 30:
            break
    with progress.step("refining"):
        _refine(search, recipe.options.rounds, _sweep(search))
    return search


@progress.step("finding the directions")
def _survey(road: Road, studs: Studs, model: Model, lags: Lags) -> Flows:
    """Sweep the lines of unknown direction both ways, and see which tracks keep their reports."""
    layout = road.layout
    if layout.known_flows.any(axis=1).all():
        return layout.known_flows
    model = model.copy()
    model["longest_stop"] = min(
        model["longest_stop"], max(_SURVEY_GAP, np.diff(layout.positions).max() / _SURVEY_SPEED)
    )
    search = Search(road.reports, studs, model, directions.with_known(layout, np.ones_like(layout.known_flows)))
    reprice(search)
    search.sweep()
    reprice(search)
    search.refilter(prune=True)
    census = directions.Census.of(search, search.along_tracks())
    lines = len(layout.lines)
    found = lags.flows | census.flows(lines, lags.main) if directions.is_short(layout) else census.flows(lines)
    flows = directions.with_known(layout, found)
    directions.announce(layout, flows)
    return flows


def _sweep(search: Search) -> Indices:
    """Sweep, and exchange all over the road. Returns each row's successor before the exchanges."""
    search.sweep()
    if two_way := (search.twin >= 0).any():
        reprice(search)
    swept = search.rows["after"].copy()
    search.exchange(_QUICK)
    if two_way:
        reprice(search)
    return swept


def _calibrate(search: Search) -> None:
    strays = explain(search)
    if len(strays.points):
        calibration.recount(search, strays)
        every = 1 + len(strays.points) // (_ENOUGH_REPORTS * np.count_nonzero(search.studs.evidence))
        sample = strays.points[np.cumsum(search.rows["before"][strays.points] < 0) % every == 0]
        found = track_points.found(search, sample)
        calibration.adopt(search.studs, solution := solve(started(search, found, "free"), _TWO_STEPS))
        if search.studs.layout.mixed:
            calibration.learn_spreads(search, found, solution)
        search.calibrate()
        calibration.find_lost_clocks(search, explain(search))
        search.calibrate()
        reprice(search)


def _refine(search: Search, rounds: int, earlier: Indices) -> None:
    """Each round exchanges where the successors have changed since the round before began; at first from `earlier`."""
    strict = float(search.model["swap_cost"])
    for done in range(rounds):
        progress.note(f"round {done + 1}")
        # A queue that is off by one vehicle looks like many swaps on the way to being right.
        search.model["swap_cost"] = strict * (_LENIENT if done == 0 else 1)
        calibration.recount(search, explain(search))
        reprice(search)
        present = search.rows["after"].copy()
        if done:
            # No single exchange can share a weak track out among others. The sweep restores it if that was right.
            search.dissolve_weak(_WEAK)
            with search.focused(present):
                search.exchange((1,))
        search.sweep(doubt=0.0 if done else 2.0)
        with search.focused(earlier):
            changes = search.exchange(_THOROUGH)
        search.model["swap_cost"], earlier = strict, present
        search.price(search.stray_cost)
        search.trade()
        if changes == 0 and done:
            break


def _numbers(search: Search) -> Indices:
    """Each row's track, numbered by the time of its first report; -1 for a row in none."""
    rows, numbers = search.rows, np.full(len(search.rows), -1)
    first = np.flatnonzero(search.tracked & (rows["before"] < 0))
    numbers[first[np.argsort(rows["t"][first], kind="stable")]] = np.arange(len(first))
    return numbers[rows["owner"]]

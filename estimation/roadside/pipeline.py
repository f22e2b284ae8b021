"""The default method, offline. Its stages in order, with their modules in `stages`:

1. Find each lane's directions of travel and usual speed (`correlation`, `directions`).
2. Associate the detections into tracks (`search`), against a model of the clutter (`clutter_model`).
3. Calibrate the studs' clocks and gains on those tracks (`calibration`), and repeat 2 until the clocks converge.
4. Refine the association by exchanging segments between tracks (`search`).
5. Rescore close alternatives with the declared families, their losses and the user's own (`graph.rescoring`).
6. Smooth the tracks on the factor graph (`graph.smoothing`). Then `checks` tests the result.
"""

import numpy as np

from estimation import progress
from estimation.method import Recipe
from estimation.roadside.checks import check_tracks, speed_sigma
from estimation.roadside.options import TrackerOptions
from estimation.roadside.records import RoadRecording, RoadsideEstimate, RoadTracks
from estimation.roadside.stages import calibration, directions
from estimation.roadside.stages.clutter_model import explain_clutter, update_clutter_costs
from estimation.roadside.stages.correlation import CorrelationPeaks
from estimation.roadside.stages.graph import track_points
from estimation.roadside.stages.graph.smoothing import TrackSmoother
from estimation.roadside.stages.search.local_search import TrackSearch
from estimation.roadside.stages.search.model import build_model, idle_choices, set_peak_levels
from estimation.roadside.stages.search.studs import Studs
from factors.core.geometry import Indices, Mask

_QUICK, _THOROUGH = (None, 1), (None, 1, 2, 3, 5, 8, None, 1)  # lengths of the segments to exchange, in sensors
_MAX_CALIBRATIONS = 6
_CLOCK_TOLERANCE = 0.1  # s: calibration ends when at most one clock in thirty moves by more
_FIRST_ORDER_WEIGHT = 0.3  # share of the cost of `lane_order` in the first round of refinement
_MIN_TRACK_SCORE = 10.0  # nats: a weaker track is dissolved in each later round
_MAX_LOST_SHARE = 0.01  # of the tracked reports, that a user's families may remove without a warning


def track(road: RoadRecording, recipe: Recipe[TrackerOptions]) -> RoadsideEstimate:
    recipe.warn_if_set(idle_choices(road.layout))
    distinct, original = np.unique(road.reports.originals(), return_inverse=True)
    search = associate(RoadRecording(road.layout, road.reports[distinct]), recipe)
    smoother, overruled = _rescore(search, recipe, distinct) if search.tracked.any() else (None, 0)
    with progress.step("smoothing"):
        labels, unexplained, points = _label_reports(search, original)
        tracks, solution = RoadTracks.none(), None
        if smoother and len(points):
            smoother.user_families.warn_of_idle_rows(points)
            tracks, solution = smoother.smooth(points)
    checks, sigma = check_tracks(road.reports, unexplained, tracks, search.studs), speed_sigma(search.studs, tracks)
    return RoadsideEstimate(labels, tracks, *search.studs.calibration(), solution, sigma, overruled, checks)


def associate(road: RoadRecording, recipe: Recipe[TrackerOptions]) -> TrackSearch:
    """Stages 1 to 4, on reports without repeats."""
    search = _initialise(road, recipe)
    _calibrate_until_converged(search)
    _refine(search, recipe.options.rounds)
    return search


def _initialise(road: RoadRecording, recipe: Recipe[TrackerOptions]) -> TrackSearch:
    start, end = road.reports.period()
    studs = Studs(road.layout, recipe.terms, (start + end) / 2)
    model = build_model(studs.terms, road.layout, recipe.options.longest_stop)
    model["start"], model["end"] = start, end
    set_peak_levels(model, road.reports.peak)
    correlation = CorrelationPeaks.of(road)
    studs.usual_speed = correlation.speeds_or(studs.usual_speed)
    search = TrackSearch(road.reports, studs, model, directions.find_flows(road, studs, model, correlation))
    update_clutter_costs(search)
    return search


def _calibrate_until_converged(search: TrackSearch) -> None:
    for done in range(_MAX_CALIBRATIONS):
        before = search.studs.offset.copy()
        with progress.step("sweeping"):
            _build_tracks(search)
        with progress.step("calibrating"):
            calibration.calibrate_studs(search)
            search.clear()  # errors that were made with wrong clocks are easier to avoid than to mend
        if done and np.mean(np.abs(search.studs.offset - before) > _CLOCK_TOLERANCE) <= 1 / 30:
            break


def _build_tracks(search: TrackSearch) -> Indices:
    """Sweep, and exchange all over the road. Returns each node's successor before the exchanges."""
    search.sweep()
    if two_way := (search.twin >= 0).any():
        update_clutter_costs(search)
    swept = search.nodes["next"].copy()
    search.exchange(_QUICK)
    if two_way:
        update_clutter_costs(search)
    return swept


@progress.step("refining")
def _refine(search: TrackSearch, rounds: int) -> None:
    """Each round exchanges where the successors have changed since the round before began."""
    earlier, swap_cost = _build_tracks(search), float(search.model["swap_cost"])
    for done in range(rounds):
        progress.note(f"round {done + 1}")
        # A queue that is off by one vehicle looks like many swaps on the way to being right.
        search.model["swap_cost"] = swap_cost * (_FIRST_ORDER_WEIGHT if done == 0 else 1)
        calibration.recount(search, explain_clutter(search))
        update_clutter_costs(search)
        present = search.nodes["next"].copy()
        if done:
            # No single exchange can share a weak track out among others. The sweep restores it if that was right.
            search.dissolve_weak(_MIN_TRACK_SCORE)
            with search.focused(present):
                search.exchange((1,))
        search.sweep(birth_penalty=0.0 if done else 2.0)
        with search.focused(earlier):
            changes = search.exchange(_THOROUGH)
        search.model["swap_cost"], earlier = swap_cost, present
        search.set_costs(search.clutter_cost)
        search.swap_contested()
        if changes == 0 and done:
            break


@progress.step("deciding")
def _rescore(search: TrackSearch, recipe: Recipe[TrackerOptions], arrivals: Indices) -> tuple[TrackSmoother, int]:
    smoother, before = TrackSmoother(search, recipe, arrivals, window=False), search.tracked.sum()
    changes = smoother.rescore(recipe.options.decisions)
    if (lost := before - search.tracked.sum()) > _MAX_LOST_SHARE * before and recipe.attachments:
        remedy = "if that is not meant, widen their sigmas or give them a `loss`"
        progress.warn(f"your families took {lost} of {before} reports out of their tracks; {remedy}")
    return smoother, changes


def _label_reports(search: TrackSearch, original: Indices) -> tuple[Indices, Mask, track_points.TrackPoints]:
    """Each report's track, numbered in order of time, or -1; whether it is a false alarm; and the tracks' points."""
    first, numbers = search.first_nodes(), np.full(len(search.nodes), -1)
    numbers[first[np.argsort(search.nodes["t"][first], kind="stable")]] = np.arange(len(first))
    numbers, clutter = numbers[search.nodes["track"]], explain_clutter(search)
    representative = np.flatnonzero(search.representative)
    node = representative[np.argsort(search.source[representative])][original]  # (reports,)
    points = track_points.of_search(search, clutter.points, numbers[clutter.points])
    return clutter.label(numbers)[node], clutter.unexplained[node], points

"""The continuous half of the graph: detectors' calibration and links' travel times, given the probable matches.

The matches are pooled, per pair of lanes and per interval, into the Gaussian factors that they amount to. The graph
therefore grows with the hours, not with the traffic.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from estimation.graph import Problem, Solution, Variables, solve
from estimation.method import Recipe
from estimation.reidentify.records import TrafficSurvey, VehiclePairs
from estimation.reidentify.stages.travel_time import TravelTimeModel
from estimation.user_graph import attach
from factors.core.geometry import Array
from factors.core.manifolds import SCALAR
from factors.reidentify import stations

_QUANTITIES = len(stations.QUANTITIES)
_VAGUE = 1e-2  # information on a quantity that neither lane measures


@dataclass(frozen=True)
class LinkStatistics:
    """What one link's probable matches say.

    Each of `pairs` has a `weight` in the travel time. Each of `compared` has `information` (a matrix) and a `pull`
    (information times estimate) on the difference of its two lanes' calibrations.
    """

    timing: TravelTimeModel
    pairs: VehiclePairs
    weight: Array
    compared: VehiclePairs
    information: Array
    pull: Array


def solve_stations(survey: TrafficSurvey, evidence: Sequence[LinkStatistics], recipe: Recipe[Any]) -> Solution | None:
    problem = recipe.problem()
    knots = [found.timing.knots for found in evidence]
    first = np.concatenate([found.timing.delay for found in evidence])
    delays, ends = problem.variables("delay", SCALAR, first, np.concatenate(knots)), np.cumsum([0, *map(len, knots)])
    detectors = _add_detectors(problem, survey)
    for found, start, end in zip(evidence, ends, ends[1:], strict=False):
        _add_delays(problem, delays[start:end], found)
        _add_differences(problem, detectors, survey, found)
    attach(problem, [own for own in recipe.attachments if own.term.family.variables])
    return solve(problem, recipe.solver) if problem.batches else None


def lane_calibrations(survey: TrafficSurvey, solution: Solution | None) -> Array:
    if solution is None:
        return np.zeros((len(survey.lanes), _QUANTITIES))
    if "lane" in solution.state:
        return solution["lane"]
    return solution["station"][[station for station, _ in survey.lanes]]


def timings(evidence: Sequence[LinkStatistics], solution: Solution | None) -> list[TravelTimeModel]:
    """Each link's timing, with its solved profile."""
    if solution is None:
        return [found.timing for found in evidence]
    delay = solution["delay"][:, 0]
    determined = {stations.link_time.name, stations.usual_delay.name} <= set(solution.families)
    variance = solution.sigmas("delay")[:, 0] ** 2 if determined else np.zeros(len(delay))
    ends = np.cumsum([len(found.timing.knots) for found in evidence])[:-1]
    profiles = zip(evidence, np.split(delay, ends), np.split(variance, ends), strict=True)
    return [found.timing.following(mean, doubt, found.pairs, found.weight) for found, mean, doubt in profiles]


def _add_detectors(problem: Problem, survey: TrafficSurvey) -> Variables:
    """The calibration of each lane. Without `lane_calibration`, that is its station's."""
    station = problem.variables("station", stations.CALIBRATION, np.zeros((len(survey.stations), _QUANTITIES)))
    problem.add(stations.station_calibration, station=station)
    if not problem.uses(stations.station_calibration):
        problem.hold(station[survey.links[0].upstream])
    of_lane = station[[number for number, _ in survey.lanes]]
    if not problem.uses(stations.lane_calibration):
        return of_lane
    lane = problem.variables("lane", stations.CALIBRATION, np.zeros((len(survey.lanes), _QUANTITIES)))
    problem.add(stations.lane_calibration, lane=lane, station=of_lane)
    return lane


def _add_differences(problem: Problem, detectors: Variables, survey: TrafficSurvey, found: LinkStatistics) -> None:
    lane = survey.sightings.lane
    ends = np.column_stack([lane[found.compared.upstream], lane[found.compared.downstream]])
    for upstream, downstream in np.unique(ends, axis=0):
        rows = (ends == (upstream, downstream)).all(axis=1)
        information = found.information[rows].sum(axis=0) + _VAGUE * np.eye(_QUANTITIES)
        problem.add(
            stations.calibration_difference,
            upstream=detectors[upstream],
            downstream=detectors[downstream],
            difference=np.linalg.solve(information, found.pull[rows].sum(axis=0)),
            root_information=np.linalg.cholesky(information).T,
        )


def _add_delays(problem: Problem, delay: Variables, found: LinkStatistics) -> None:
    timing, weight = found.timing, found.weight
    dt, measured = timing.knots[1] - timing.knots[0], timing.measured(found.pairs)
    interval, share = np.divmod((timing.t[found.pairs.upstream] - timing.knots[0]) / dt, 1)
    used, group = np.unique(interval.astype(np.intp), return_inverse=True)
    total = np.bincount(group, weight) + 1e-9
    problem.add(
        stations.link_time,
        delay=delay[used],
        next_delay=delay[used + 1],
        share=np.bincount(group, weight * share) / total,
        measured=np.bincount(group, weight * measured) / total,
        sigma=timing.spread / np.sqrt(total),
    )
    problem.add(stations.delay_trend, previous_delay=delay[:-2], delay=delay[1:-1], next_delay=delay[2:], dt=dt)
    usual = (weight @ measured + timing.delay.mean()) / (weight.sum() + 1)
    problem.add(stations.usual_delay, delay=delay, usual=usual, dt=dt)

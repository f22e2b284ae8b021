"""The M-step's factor graph: detectors' calibration and links' travel times, given the probable matches.

The matches are pooled, per pair of lanes and per interval, into the Gaussian factors that they amount to. The graph
therefore grows with the hours, not with the traffic.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from estimation.graph import Problem, Solution, Variables, solve
from estimation.method import Recipe
from estimation.reidentify.options import MatcherOptions
from estimation.reidentify.records import StationBias, TrafficSurvey, VehiclePairs
from estimation.reidentify.stages.travel_time import TravelTimeModel
from estimation.user_graph import attach
from factors.core.geometry import Array
from factors.core.manifolds import SCALAR
from factors.reidentify import stations

_QUANTITIES = len(stations.QUANTITIES)
_MIN_INFORMATION = 1e-2  # information on a quantity that neither lane measures


@dataclass(frozen=True)
class LinkStatistics:
    """The sufficient statistics of one link's probable matches.

    Each of `pairs` has a `weight` in the travel time. Each of `compared` gives a Gaussian, in information form, on the
    difference of its two lanes' calibrations.
    """

    timing: TravelTimeModel
    pairs: VehiclePairs
    weight: Array
    compared: VehiclePairs
    information: Array  # (compared, quantities, quantities)
    information_vector: Array  # (compared, quantities)


def solve_stations(
    survey: TrafficSurvey, statistics: Sequence[LinkStatistics], recipe: Recipe[MatcherOptions]
) -> Solution | None:
    problem = recipe.problem()
    knots = [link.timing.knots for link in statistics]
    initial = np.concatenate([link.timing.delay for link in statistics])
    delays, ends = problem.variables("delay", SCALAR, initial, np.concatenate(knots)), np.cumsum([0, *map(len, knots)])
    detectors = _add_detectors(problem, survey)
    for link, start, end in zip(statistics, ends, ends[1:], strict=False):
        _add_delays(problem, delays[start:end], link)
        _add_differences(problem, detectors, survey, link)
    attach(problem, [own for own in recipe.attachments if own.term.family.variables])
    return solve(problem, recipe.solver) if problem.batches else None


def lane_calibrations(survey: TrafficSurvey, solution: Solution | None) -> Array:
    if solution is None:
        return np.zeros((len(survey.lanes), _QUANTITIES))
    if "lane" in solution.state:
        return solution["lane"]
    return solution["station"][[station for station, _ in survey.lanes]]


def solved_timings(statistics: Sequence[LinkStatistics], solution: Solution | None) -> list[TravelTimeModel]:
    """Each link's timing, with its solved profile."""
    if solution is None:
        return [link.timing for link in statistics]
    delay = solution["delay"][:, 0]
    determined = {stations.link_time.name, stations.usual_delay.name} <= set(solution.families)
    variance = solution.sigmas("delay")[:, 0] ** 2 if determined else np.zeros(len(delay))
    ends = np.cumsum([len(link.timing.knots) for link in statistics])[:-1]
    profiles = zip(statistics, np.split(delay, ends), np.split(variance, ends), strict=True)
    return [link.timing.with_profile(mean, var, link.pairs, link.weight) for link, mean, var in profiles]


def station_biases(survey: TrafficSurvey, link: LinkStatistics, solution: Solution | None) -> list[StationBias]:
    """Means over the link's matches, and so over its lanes as the trucks use them."""
    if solution is None or "calibration_difference" not in solution.families:
        return []
    calibration, lane = lane_calibrations(survey, solution), survey.sightings.lane
    each = calibration[lane[link.compared.downstream]] - calibration[lane[link.compared.upstream]]
    weight, total = np.einsum("nii->ni", link.information), link.information.sum(axis=0)
    measured = np.flatnonzero(weight.sum(axis=0) > 0)
    sigmas = np.sqrt(np.diag(np.linalg.pinv(total[np.ix_(measured, measured)])))
    means = {stations.QUANTITIES[i]: np.expm1(np.average(each[:, i], weights=weight[:, i])) for i in measured}
    return [StationBias(link.timing.link, name, means[name], sigma) for name, sigma in zip(means, sigmas, strict=True)]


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


def _add_differences(problem: Problem, detectors: Variables, survey: TrafficSurvey, link: LinkStatistics) -> None:
    lane = survey.sightings.lane
    ends = np.column_stack([lane[link.compared.upstream], lane[link.compared.downstream]])
    for upstream, downstream in np.unique(ends, axis=0):
        rows = (ends == (upstream, downstream)).all(axis=1)
        information = link.information[rows].sum(axis=0) + _MIN_INFORMATION * np.eye(_QUANTITIES)
        problem.add(
            stations.calibration_difference,
            upstream=detectors[upstream],
            downstream=detectors[downstream],
            difference=np.linalg.solve(information, link.information_vector[rows].sum(axis=0)),
            root_information=np.linalg.cholesky(information).T,
        )


def _add_delays(problem: Problem, delay: Variables, link: LinkStatistics) -> None:
    timing, weight = link.timing, link.weight
    dt, measured = timing.knots[1] - timing.knots[0], timing.measured(link.pairs)
    interval, share = np.divmod((timing.t[link.pairs.upstream] - timing.knots[0]) / dt, 1)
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

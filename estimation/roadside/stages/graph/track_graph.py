"""The tracks as a GTSAM graph: a chain of factors for each, joined through the studs' clocks and gains."""

from dataclasses import replace
from typing import Literal

import numpy as np

from estimation.graph import Problem, Solution
from estimation.roadside.records import Tracks
from estimation.roadside.stages.graph.track_points import Points
from estimation.roadside.stages.search.local_search import Search
from estimation.roadside.stages.search.model import weight, with_stand_ins
from estimation.roadside.stages.search.motion_filter import CRAWL
from estimation.roadside.stages.search.state import SHORTEST_LINK, STOPPED
from factors.core.geometry import Array, Indices
from factors.core.manifolds import SCALAR, VECTOR3
from factors.roadside import road_motion, stud

Calibration = Literal["free", "carried", "held"]
"""The studs' clocks and gains are solved afresh; or what is known of them is their prior; or they are held at that,
and its uncertainty is added to each report's, which leaves the tracks independent of one another."""

TRACK_VARIABLES = ("motion", "wander", "strength")
_PRIORS = {"offset": stud.stud_clock, "drift": stud.stud_clock, "gain": stud.stud_gain}


def build(search: Search, points: Points, calibration: Calibration) -> Problem:
    """The problem of these tracks, under the choices that the search made. Their variables are labelled by track."""
    studs, held = search.studs, calibration == "held"
    problem = Problem(with_stand_ins(studs.terms) if held else studs.terms)
    problem.variables("motion", VECTOR3, points.motion, points.t, labels=points.track, label_column="track")
    problem.variables("wander", SCALAR, np.zeros(len(points)), points.t, labels=points.track, label_column="track")
    last = points[points.last]
    problem.variables("strength", SCALAR, last.strength, labels=last.track, label_column="track")
    for name in _PRIORS:
        problem.variables(name, SCALAR, getattr(studs, name))

    rows, own = search.rows[points.row], search.stud[points.row]
    _add_motion(problem, search, points, rows["clock_variance"] if held else studs.clock_spread[own])
    if problem.uses(stud.stud_peak):
        _add_peaks(problem, search, points, rows["gain_variance"] if held else studs.gain_spread[own])
    _add_calibration(problem, search, np.unique(own), calibration)
    return problem


def _add_motion(problem: Problem, search: Search, points: Points, clock_variance: Array) -> None:
    rows, own, direction = search.rows[points.row], search.stud[points.row], search.direction[points.row]
    motion, stamped, model = problem["motion"], search.reports.t[points.row], search.model
    problem.add(
        stud.stud_passage,
        motion=motion,
        offset=problem["offset"][own],
        drift=problem["drift"][own],
        place=direction * (rows["place"] - points.velocity * points.early),
        direction=direction,
        velocity=points.velocity,
        elapsed=stamped - search.studs.epoch,
        assumed=stamped - rows["t"],
        variance=weight(problem.terms, stud.stud_passage) * (model["rounding_variance"] + clock_variance),
        doubt=points.doubt,
    )
    fresh = points.way == STOPPED
    learnt = points.first * (rows["speed"] - model["speed"])
    problem.add(road_motion.track_start, motion=motion[fresh], share=points.share[fresh], learnt=learnt[fresh])
    moved = np.flatnonzero(~fresh)
    problem.add(
        road_motion.track_motion,
        motion=motion[moved - 1],
        next_motion=motion[moved],
        dt=points.t[moved] - points.t[moved - 1],
        roughness=model["roughness"][points.way[moved]],
        direction=direction[moved],
    )


def _add_peaks(problem: Problem, search: Search, points: Points, gain_variance: Array) -> None:
    rows, later = search.rows[points.row], np.flatnonzero(~points.first)
    strength, wander = problem["strength"], problem["wander"]
    problem.add(
        stud.stud_peak,
        strength=strength[points.chain],
        wander=wander,
        gain=problem["gain"][search.stud[points.row]],
        peak=np.log(search.reports.peak[points.row]),
        variance=weight(problem.terms, stud.stud_peak) * gain_variance,
    )
    problem.add(
        stud.vehicle_strength,
        strength=strength,
        wander=wander[points.first],
        typical=search.model["typical_peak"],
        wander_sigma=np.sqrt(search.model["wander_variance"] * weight(problem.terms, stud.vehicle_strength)),
    )
    problem.add(
        stud.peak_wander,
        wander=wander[later - 1],
        next_wander=wander[later],
        distance=np.diff(rows["place"])[later - 1],
        swerved=points.swerved[later].astype(float),
        crossed=(np.diff(rows["lane"])[later - 1] != 0).astype(float),
    )
    if not problem.uses(stud.peak_wander):
        problem.hold(wander)


def _add_calibration(problem: Problem, search: Search, used: Indices, calibration: Calibration) -> None:
    studs, zero = search.studs, np.zeros(search.studs.layout.studs)
    for name, family in _PRIORS.items():
        if calibration == "held" or not problem.uses(family):
            problem.hold(problem[name][used])
        elif family is stud.stud_clock and len(gauge := studs.gauge(np.isin(np.arange(len(zero)), used))):
            problem.hold(problem[name][gauge])
    if calibration == "held":
        return
    carried, (offset, drift, gain) = calibration == "carried", (problem[name][used] for name in _PRIORS)
    known, certainty = (studs.offset, studs.clock_certainty()) if carried else (zero, zero + studs.clock_trust)
    problem.add(stud.stud_clock, offset=offset, drift=drift, known=known[used], certainty=certainty[used])
    known, certainty = (studs.gain, studs.gain_certainty()) if carried else (zero, zero + 1)
    problem.add(stud.stud_gain, gain=gain, known=known[used], certainty=certainty[used])


def dequantised(search: Search, points: Points, solution: Solution) -> Points:
    """With each state moved from its rounded stamp to the time at which the solved track passed the stud.

    A fit of position against rounded times has errors in its regressor, and finds speeds too low. Fitting again about
    these states is a Gauss-Newton step on the errors in time, which has no such bias.
    """
    rows, direction, motion = search.rows[points.row], search.direction[points.row], solution["motion"].copy()
    velocity, resolution = np.maximum(motion[:, 1], CRAWL), search.studs.layout.resolution
    passed = points.t + (rows["place"] - direction * motion[:, 0]) / velocity
    t, later = np.clip(passed, rows["t"] - resolution, rows["t"] + resolution), np.flatnonzero(~points.first)
    while len(late := later[t[later] < t[later - 1] + SHORTEST_LINK / 2]):
        t[late] = t[late - 1] + SHORTEST_LINK
    motion[:, 0] += direction * velocity * (t - points.t)
    return replace(points, t=t, early=rows["t"] - t, motion=motion, velocity=velocity)


def smoothed(search: Search, points: Points, solution: Solution) -> Tracks:
    """A point with a standstill or an end on both sides has only a prior on its speed, and gets its links' mean."""
    reports, (position, speed, _) = search.reports[points.row], solution["motion"].T
    index, stopped = np.arange(len(points)), points.way == STOPPED
    alone, behind, ahead = stopped & np.append(stopped[1:], True), index - ~points.first, index + ~points.last
    mean = np.abs(position[ahead] - position[behind]) / np.maximum(points.t[ahead] - points.t[behind], SHORTEST_LINK)
    speed = np.where(alone, mean, np.maximum(speed, 0))
    return Tracks(points.track, reports.sensor, reports.lane, points.t, position, speed, search.direction[points.row])


def latest(search: Search, rows: Indices, numbers: Indices) -> Tracks:
    """The filtered point of those rows that end a track."""
    ends = rows[search.rows["after"][rows] < 0]
    own, speed, direction = search.reports[ends], np.maximum(search.beliefs["v"][ends], 0), search.direction[ends]
    t, position = search.rows["t"][ends], search.studs.layout.positions[own.sensor]
    return Tracks(numbers[ends], own.sensor, own.lane, t, position, speed, direction).in_order()

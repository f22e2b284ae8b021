"""The tracks as a GTSAM graph: a chain of factors for each, joined through the studs' clocks and gains."""

from dataclasses import replace
from typing import Literal

import numpy as np

from estimation.graph import Problem, Solution
from estimation.roadside.records import RoadTracks
from estimation.roadside.stages.graph.track_points import TrackPoints
from estimation.roadside.stages.search.local_search import TrackSearch
from estimation.roadside.stages.search.model import weight, with_fallbacks
from estimation.roadside.stages.search.motion_filter import MIN_SPEED
from estimation.roadside.stages.search.state import SHORTEST_LINK, STOPPED
from factors.core.geometry import Array, Indices
from factors.core.manifolds import SCALAR, VECTOR3
from factors.roadside import road_motion, stud

Calibration = Literal["free", "carried", "held"]
"""The studs' clocks and gains are solved afresh; or what is known of them is their prior; or they are held at that,
and its uncertainty is added to each report's, which leaves the tracks independent of one another."""

TRACK_VARIABLES = ("motion", "wander", "strength")
_PRIORS = {"offset": stud.stud_clock, "drift": stud.stud_clock, "gain": stud.stud_gain}


def build(search: TrackSearch, points: TrackPoints, calibration: Calibration) -> Problem:
    """The problem of these tracks, under the choices that the search made. Their variables are labelled by track."""
    studs, held = search.studs, calibration == "held"
    problem = Problem(with_fallbacks(studs.terms) if held else studs.terms)
    problem.variables("motion", VECTOR3, points.motion, points.t, labels=points.track, label_column="track")
    problem.variables("wander", SCALAR, np.zeros(len(points)), points.t, labels=points.track, label_column="track")
    last = points[points.last]
    problem.variables("strength", SCALAR, last.strength, labels=last.track, label_column="track")
    for name in _PRIORS:
        problem.variables(name, SCALAR, getattr(studs, name))

    nodes, at_stud = search.nodes[points.node], search.stud[points.node]
    _add_motion(problem, search, points, nodes["clock_variance"] if held else studs.clock_spread[at_stud])
    if problem.uses(stud.stud_peak):
        _add_peaks(problem, search, points, nodes["gain_variance"] if held else studs.gain_spread[at_stud])
    _add_calibration(problem, search, np.unique(at_stud), calibration)
    return problem


def _add_motion(problem: Problem, search: TrackSearch, points: TrackPoints, clock_variance: Array) -> None:
    nodes, at_stud, direction = search.nodes[points.node], search.stud[points.node], search.direction[points.node]
    motion, stamped, model = problem["motion"], search.reports.t[points.node], search.model
    problem.add(
        stud.stud_passage,
        motion=motion,
        offset=problem["offset"][at_stud],
        drift=problem["drift"][at_stud],
        place=direction * (nodes["position"] - points.link_speed * points.early),
        direction=direction,
        velocity=points.link_speed,
        elapsed=stamped - search.studs.epoch,
        assumed=stamped - nodes["t"],
        variance=weight(problem.terms, stud.stud_passage) * (model["rounding_variance"] + clock_variance),
        doubt=points.inflation,
    )
    restarts = points.mode == STOPPED
    learnt = points.first * (nodes["lane_speed"] - model["speed"])
    share = points.speed_share[restarts]
    problem.add(road_motion.track_start, motion=motion[restarts], share=share, learnt=learnt[restarts])
    moved = np.flatnonzero(~restarts)
    problem.add(
        road_motion.track_motion,
        motion=motion[moved - 1],
        next_motion=motion[moved],
        dt=points.t[moved] - points.t[moved - 1],
        roughness=model["roughness"][points.mode[moved]],
        direction=direction[moved],
    )


def _add_peaks(problem: Problem, search: TrackSearch, points: TrackPoints, gain_variance: Array) -> None:
    nodes, later = search.nodes[points.node], np.flatnonzero(~points.first)
    strength, wander = problem["strength"], problem["wander"]
    problem.add(
        stud.stud_peak,
        strength=strength[points.track_index],
        wander=wander,
        gain=problem["gain"][search.stud[points.node]],
        peak=np.log(search.reports.peak[points.node]),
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
        distance=np.diff(nodes["position"])[later - 1],
        swerved=points.swerved[later].astype(float),
        crossed=(np.diff(nodes["lane"])[later - 1] != 0).astype(float),
    )
    if not problem.uses(stud.peak_wander):
        problem.hold(wander)


def _add_calibration(problem: Problem, search: TrackSearch, used: Indices, calibration: Calibration) -> None:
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


def dequantise(search: TrackSearch, points: TrackPoints, solution: Solution) -> TrackPoints:
    """Move each state from its rounded stamp to the time at which the solved track passed the stud.

    A fit of position against rounded times has errors in its regressor, and finds speeds too low. Fitting again about
    these states is a Gauss-Newton step on the errors in time, which has no such bias.
    """
    nodes, direction, motion = search.nodes[points.node], search.direction[points.node], solution["motion"].copy()
    velocity, resolution = np.maximum(motion[:, 1], MIN_SPEED), search.studs.layout.resolution
    passed = points.t + (nodes["position"] - direction * motion[:, 0]) / velocity
    t, later = np.clip(passed, nodes["t"] - resolution, nodes["t"] + resolution), np.flatnonzero(~points.first)
    while len(late := later[t[later] < t[later - 1] + SHORTEST_LINK / 2]):
        t[late] = t[late - 1] + SHORTEST_LINK
    motion[:, 0] += direction * velocity * (t - points.t)
    return replace(points, t=t, early=nodes["t"] - t, motion=motion, link_speed=velocity)


def smoothed_tracks(search: TrackSearch, points: TrackPoints, solution: Solution) -> RoadTracks:
    """A point with a standstill or an end on both sides has only a prior on its speed, and gets its links' mean."""
    reports, (position, speed, _) = search.reports[points.node], solution["motion"].T
    index, stopped = np.arange(len(points)), points.mode == STOPPED
    alone, behind, ahead = stopped & np.append(stopped[1:], True), index - ~points.first, index + ~points.last
    mean = np.abs(position[ahead] - position[behind]) / np.maximum(points.t[ahead] - points.t[behind], SHORTEST_LINK)
    speed, direction = np.where(alone, mean, np.maximum(speed, 0)), search.direction[points.node]
    return RoadTracks(points.track, reports.sensor, reports.lane, points.t, position, speed, direction)


def latest_points(search: TrackSearch, nodes: Indices, numbers: Indices) -> RoadTracks:
    """The filtered point of those nodes that end a track."""
    ends = nodes[search.nodes["next"][nodes] < 0]
    own, speed, direction = search.reports[ends], np.maximum(search.states["speed"][ends], 0), search.direction[ends]
    t, position = search.nodes["t"][ends], search.studs.layout.positions[own.sensor]
    return RoadTracks(numbers[ends], own.sensor, own.lane, t, position, speed, direction).in_order()

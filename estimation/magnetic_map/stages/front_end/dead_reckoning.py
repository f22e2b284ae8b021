"""From each log to a dead-reckoned track for every visit to a building, and a `fate` for each other stretch.

A visit is cut again where dead reckoning shows that it must be: where it holds street that no fix showed, and where a
handling in its middle cannot be bridged.
"""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np

from estimation import parallel, progress
from estimation.dead_reckoning.records import Series
from estimation.dead_reckoning.vehicle_graph import fit_compass
from estimation.errors import SolveError, UnusableDataError
from estimation.magnetic_map.options import FrontEndOptions
from estimation.magnetic_map.records.fleet import LeftOut, PhoneLog, Stretch
from estimation.magnetic_map.records.track import VisitTrack
from estimation.magnetic_map.stages.front_end import street_detection
from estimation.magnetic_map.stages.front_end.initialisation import initial_guess
from estimation.magnetic_map.stages.front_end.preprocessing import PreparedVisit, prepare
from estimation.magnetic_map.stages.front_end.segmentation import LogSegments, Visit, segment, within
from estimation.magnetic_map.stages.front_end.smoothing import SolvedVisit, require_distance, smooth_visit
from estimation.method import Recipe
from factors.core.declaration import Family
from factors.core.geometry import Array, position_of, rotate, rotation_of
from factors.general import priors
from factors.magnetic_map import site
from factors.magnetic_map import street as street_factors
from factors.navigation import barometer, gnss, inertial, magnetic_heading, nhc, odometer, zupt

Result = TypeVar("Result")
VisitResult = tuple[Visit, SolvedVisit | LeftOut]

_MIN_PARALLEL_TIME = 2500.0  # s of logs: less is dead-reckoned sooner than workers start
_MIN_MOUNT_DISTANCE = 10.0  # m: driving less beyond a handling shows no mounting
_MIN_NEW_STREET = 2.0  # s at street speed
_MAX_INDOOR_SPEED = 1.3  # of the street speed: no car park is driven faster, however disturbed the field
_MAX_RECUTS = 2  # one on the EKF's speed, and one on the graph's
_FAMILY_MODULES = (barometer, gnss, inertial, magnetic_heading, nhc, odometer, priors, zupt, street_factors)


@dataclass(frozen=True)
class LogOutcome(Generic[Result]):
    """One log's results, one per visit; its stretches; and if there are no results, the `reason`."""

    results: list[Result]
    stretches: list[Stretch]
    reason: str = ""


def reckon(recording: PhoneLog, recipe: Recipe[FrontEndOptions]) -> LogOutcome[SolvedVisit]:
    segments = segment(recording, recipe.options.segments)
    segments, outcomes = solve_visits(segments, segments.visits(), recipe)
    stretches = [replace(stretch, fate=_fate(stretch, outcomes)) for stretch in segments.stretches()]
    if results := [found for _, found in outcomes if isinstance(found, SolvedVisit)]:
        return LogOutcome(results, stretches)
    if buildings := [stretch for stretch in stretches if stretch.kind == "building"]:
        return LogOutcome([], stretches, max(buildings, key=lambda stretch: stretch.end - stretch.start).fate)
    kinds = " and ".join(dict.fromkeys(stretch.kind for stretch in stretches))
    return LogOutcome([], stretches, f"it holds no drive in a car park, only {kinds or 'one instant'}")


def reckon_track(recording: PhoneLog, recipe: Recipe[FrontEndOptions]) -> LogOutcome[VisitTrack]:
    """`reckon`, without keeping the samples."""
    found = reckon(recording, recipe)
    return LogOutcome([drive.track for drive in found.results], found.stretches, found.reason)


def for_each_log(
    work: Callable[..., LogOutcome[Result]], recordings: Sequence[PhoneLog], recipe: Recipe[FrontEndOptions]
) -> tuple[list[Result], dict[str, str], list[Stretch]]:
    """Run `work(recording, recipe)` in parallel. Gives the visits' results, why a log had none, and all stretches."""
    names = [recording.name for recording in recordings]
    # The work sees only what dead reckoning reads, so a change to a later stage leaves its identity alone.
    terms = {name: term for name, term in recipe.terms.items() if _is_front_end(term.family)}
    read = {name: getattr(recipe.options, name) for name in FrontEndOptions.model_fields}
    options = FrontEndOptions.model_construct(**read)
    job = partial(work, recipe=Recipe(terms, options, attachments=recipe.attachments))
    settings = repr([work.__name__, options, *((name, term.settings) for name, term in terms.items())])
    # A family from a user's file may have been edited, and other processes cannot import it.
    identity = None if recipe.attachments else lambda recording: (settings, recording)
    heavy = sum(np.ptp(recording.imu.t) for recording in recordings) > _MIN_PARALLEL_TIME
    with parallel.spreading(parallel.here) if recipe.attachments else nullcontext():
        outcomes = parallel.each(job, recordings, names, _failed_log, identity=identity, heavy=heavy)
    left_out = {name: found.reason for name, found in zip(names, outcomes, strict=True) if not found.results}
    results = [result for found in outcomes for result in found.results]
    return results, left_out, [stretch for found in outcomes for stretch in found.stretches]


def _is_front_end(family: Family) -> bool:
    return family is site.origin or family.function.__module__ in [module.__name__ for module in _FAMILY_MODULES]


def _failed_log(recording: PhoneLog, reason: str) -> LogOutcome[Any]:
    start, end = recording.imu.t[[0, -1]].tolist()
    return LogOutcome([], [Stretch(recording.name, "building", start, end, reason)], reason)


def _fate(stretch: Stretch, outcomes: Sequence[VisitResult]) -> str:
    middle = (stretch.start + stretch.end) / 2
    around = next((found for visit, found in outcomes if visit.inside[0] <= middle <= visit.inside[1]), None)
    match stretch.kind:
        case "building":
            return "" if isinstance(around, SolvedVisit) else around.reason if around else "too short to use"
        case "handling":
            bridged = "bridged by the IMU; the phone has a new mounting after it"
            return bridged if isinstance(around, SolvedVisit) else "cut off: the phone is in a hand"
        case "walking":
            return "cut off: the phone is carried on foot"
    solved = [(visit.span, found) for visit, found in outcomes if isinstance(found, SolvedVisit)]
    overlaps = [(min(end, stretch.end) - max(start, stretch.start), found) for (start, end), found in solved]
    beside = [(overlap, found) for overlap, found in overlaps if overlap > 0]
    if not beside:
        return "not used: no usable visit to a car park adjoins it"
    tied = " and tie it to the globe" if any(found.track.georeference for _, found in beside) else ""
    return f"not mapped; the {sum(overlap for overlap, _ in beside):.0f} s next to the gate calibrate the drive{tied}"


@dataclass(frozen=True)
class _CutAtStreet:
    """The visit holds these rows of (from, to), and was driven at about this speed."""

    spans: Array
    speed: Series


@dataclass(frozen=True)
class _CutAtHandling:
    """The visit must be split at the handling of this number."""

    handling: int


def solve_visits(
    segments: LogSegments, visits: Sequence[Visit], recipe: Recipe[FrontEndOptions]
) -> tuple[LogSegments, list[VisitResult]]:
    """Each visit's result, in order; and the segments, with any street that only dead reckoning shows."""
    outcomes: list[VisitResult] = []
    waiting: list[tuple[Visit, Series | None, int]] = [(visit, None, 0) for visit in reversed(visits)]
    while waiting:
        visit, speed, recuts = waiting.pop()
        with progress.watching(progress.Watcher()) as watcher:
            found = _solve_or_recut(segments, visit, recipe, speed, may_recut=recuts < _MAX_RECUTS)
        if isinstance(found, _CutAtStreet):
            segments = segments.with_streets(found.spans)
            parts = [part for whole in segments.visits() if (part := whole.clipped(visit.span))]
            parts = [replace(part, truncated=part.truncated or visit.truncated) for part in parts]
            waiting += [(part, found.speed, recuts + 1) for part in reversed(parts)]
        elif isinstance(found, _CutAtHandling):
            waiting += [(part, speed, recuts) for part in reversed(visit.split(found.handling))]
        else:
            outcomes.append((visit, found))
            if isinstance(found, SolvedVisit):  # otherwise its reason says all there is to say
                for warning in watcher.warnings:
                    progress.warn(warning)
    return segments, outcomes


def _solve_or_recut(
    segments: LogSegments, visit: Visit, recipe: Recipe[FrontEndOptions], speed: Series | None, *, may_recut: bool
) -> SolvedVisit | LeftOut | _CutAtStreet | _CutAtHandling:
    weakest = 0  # the handling with the least driving beside it, at which a visit that fails is cut
    try:
        prepared = prepare(segments, visit, recipe.options)
        if speed is not None:  # a visit that now starts in the street does so at the speed found there before
            t = prepared.intervals.t
            unknown = np.isnan(prepared.rough_speed) & (t < visit.inside[0])
            rough_speed = np.where(unknown, np.interp(t, speed.t, speed.value), prepared.rough_speed)
            prepared = replace(prepared, rough_speed=rough_speed)
        guess = initial_guess(prepared)
        trust_ekf = may_recut and not visit.handlings  # the EKF's speed after a handling may be anything
        if trust_ekf and (streets := _missed_street(prepared, guess.pose, guess.velocity, segments, solved=False)):
            return streets
        require_distance(prepared, position_of(guess.pose), share=0.25)
        if visit.handlings:
            steps = np.linalg.norm(np.diff(position_of(guess.pose), axis=0), axis=1)
            driven = np.bincount(prepared.mounts.number, steps * ~prepared.mounts.handled)
            if len(driven) <= len(visit.handlings) or driven[0] < _MIN_MOUNT_DISTANCE:
                return _CutAtHandling(0)
            if driven[-1] < _MIN_MOUNT_DISTANCE:
                return _CutAtHandling(len(visit.handlings) - 1)
            weakest = int(np.minimum(driven[1:], driven[:-1]).argmin())
        drive = smooth_visit(prepared, guess, recipe)
        pose, velocity = drive.track.pose, drive.track.velocity
        return (may_recut and _missed_street(drive.prepared, pose, velocity, segments, solved=True)) or drive
    except (UnusableDataError, SolveError) as error:
        return _CutAtHandling(weakest) if visit.handlings else LeftOut(str(error))


def _missed_street(
    prepared: PreparedVisit, pose: Array, velocity: Array, segments: LogSegments, *, solved: bool
) -> _CutAtStreet | None:
    """Street within what was taken for building. The EKF's speed can be far out, and counts only in a smooth field."""
    t, settings, readings = prepared.intervals.t, segments.settings.street, prepared.readings
    reckoned, known = np.linalg.norm(velocity, axis=1), within(t, segments.streets)
    speed = reckoned
    if prepared.speed is not None and not solved:  # its unit is not checked yet
        speed = np.fmax(speed, np.minimum(np.abs(np.interp(t, prepared.speed.t, prepared.speed.value)), 1.5 * speed))
    if settings is None or not (fast := ~known & (speed >= settings.speed)).any():
        return None
    rotation = rotation_of(pose)[readings.keyframe] @ readings.turn
    field = rotate(rotation, readings.field - fit_compass(rotation, readings.field, np.eye(3))[0])
    likely = street_detection.smooth_field(t, readings.t, field, settings)
    likely |= solved & (speed > _MAX_INDOOR_SPEED * settings.speed)
    spans = street_detection.streets_by_motion(t, speed, likely, known, settings)
    # Beside a known street, a crawl in a smooth field or a wait at the barrier is as likely to be within the gate.
    if np.sum(within(t, spans) & fast) * np.median(prepared.intervals.dt) < _MIN_NEW_STREET:
        return None
    spans[spans == t[0]], spans[spans == t[-1]] = prepared.visit.span
    return _CutAtStreet(spans, Series(t, reckoned))

"""Reckons a log's visits one by one, and cuts a visit again where dead reckoning shows that it must be.

That is where it holds street that no fix showed, and where a handling in its middle cannot be bridged.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from estimation import progress
from estimation.dead_reckoning.vehicle_graph import fit_compass
from estimation.errors import SolveError, UnusableDataError
from estimation.magnetic_map.records.fleet import LeftOut, Series
from estimation.magnetic_map.stages.front_end import street_detection
from estimation.magnetic_map.stages.front_end.initialisation import first_guess
from estimation.magnetic_map.stages.front_end.preprocessing import Ride, prepare
from estimation.magnetic_map.stages.front_end.segmentation import Segments, Visit, within
from estimation.magnetic_map.stages.front_end.smoothing import Reckoned, reckon_visit, require_distance
from estimation.method import Recipe
from factors.core.geometry import Array, position_of, rotate, rotation_of

Attempt = tuple[Visit, Reckoned | LeftOut]

_BRIEF_STAY = 10.0  # m: driving less beyond a handling shows no mounting
_NEW_STREET = 2.0  # s at street speed
_TOO_FAST = 1.3  # of the street speed: no car park is driven so, however rough the field
_MOST_RECUTS = 2  # one on the filter's speed, and one on the graph's


@dataclass(frozen=True)
class _Street:
    """The visit holds these rows of (from, to), and was driven at about this speed."""

    spans: Array
    speed: Series


@dataclass(frozen=True)
class _Break:
    """The visit must be split at the handling of this number."""

    handling: int


def reckon_visits(segments: Segments, visits: Sequence[Visit], recipe: Recipe[Any]) -> tuple[Segments, list[Attempt]]:
    """Each visit's result, in order; and the segments, with any street that only dead reckoning shows."""
    attempts: list[Attempt] = []
    waiting: list[tuple[Visit, Series | None, int]] = [(visit, None, 0) for visit in reversed(visits)]
    while waiting:
        visit, speed, recuts = waiting.pop()
        with progress.watching(progress.Watcher()) as watcher:
            found = _attempt(segments, visit, recipe, speed, may_recut=recuts < _MOST_RECUTS)
        if isinstance(found, _Street):
            segments = segments.with_streets(found.spans)
            parts = [part for whole in segments.visits() if (part := whole.clipped(visit.span))]
            parts = [replace(part, severed=part.severed or visit.severed) for part in parts]
            waiting += [(part, found.speed, recuts + 1) for part in reversed(parts)]
        elif isinstance(found, _Break):
            waiting += [(part, speed, recuts) for part in reversed(visit.split(found.handling))]
        else:
            attempts.append((visit, found))
            for warning in watcher.warnings if isinstance(found, Reckoned) else ():  # a reason says all there is to say
                progress.warn(warning)
    return segments, attempts


def _attempt(
    segments: Segments, visit: Visit, recipe: Recipe[Any], speed: Series | None, *, may_recut: bool
) -> Reckoned | LeftOut | _Street | _Break:
    weakest = 0
    try:
        ride = prepare(segments, visit, recipe.options)
        if speed is not None:  # a visit that now starts in the street does so at the speed found there before
            t = ride.intervals.t
            unknown = np.isnan(ride.rough_speed) & (t < visit.inside[0])
            ride = replace(ride, rough_speed=np.where(unknown, np.interp(t, speed.t, speed.value), ride.rough_speed))
        guess = first_guess(ride)
        sound = may_recut and not visit.handlings  # the filter's speed after a handling may be anything
        if sound and (streets := _unseen_street(ride, guess.pose, guess.velocity, segments, solved=False)):
            return streets
        require_distance(ride, position_of(guess.pose), share=0.25)
        if visit.handlings:
            steps = np.linalg.norm(np.diff(position_of(guess.pose), axis=0), axis=1)
            driven = np.bincount(ride.stays.number, steps * ~ride.stays.handled)
            if len(driven) <= len(visit.handlings) or driven[0] < _BRIEF_STAY:
                return _Break(0)
            if driven[-1] < _BRIEF_STAY:
                return _Break(len(visit.handlings) - 1)
            weakest = int(np.minimum(driven[1:], driven[:-1]).argmin())
        drive = reckon_visit(ride, guess, recipe)
        track = drive.track
        return (may_recut and _unseen_street(drive.ride, track.pose, track.velocity, segments, solved=True)) or drive
    except (UnusableDataError, SolveError) as error:
        return _Break(weakest) if visit.handlings else LeftOut(str(error))


def _unseen_street(ride: Ride, pose: Array, velocity: Array, segments: Segments, *, solved: bool) -> _Street | None:
    """Street within what was taken for building. The filter's speed can be far out, and counts only in a calm field."""
    t, settings, readings = ride.intervals.t, segments.settings.street, ride.readings
    reckoned, known = np.linalg.norm(velocity, axis=1), within(t, segments.streets)
    speed = reckoned
    if ride.speed is not None and not solved:  # its unit is not checked yet
        speed = np.fmax(speed, np.minimum(np.abs(np.interp(t, ride.speed.t, ride.speed.value)), 1.5 * speed))
    if settings is None or not (fast := ~known & (speed >= settings.speed)).any():
        return None
    rotation = rotation_of(pose)[readings.keyframe] @ readings.turn
    field = rotate(rotation, readings.field - fit_compass(rotation, readings.field, np.eye(3))[0])
    likely = street_detection.calm(t, readings.t, field, settings) | (solved & (speed > _TOO_FAST * settings.speed))
    spans = street_detection.streets_by_motion(t, speed, likely, known, settings)
    # Beside a known street, a calm crawl or a wait at the barrier is as likely to be within the gate.
    if np.sum(within(t, spans) & fast) * np.median(ride.intervals.dt) < _NEW_STREET:
        return None
    spans[spans == t[0]], spans[spans == t[-1]] = ride.visit.span
    return _Street(spans, Series(t, reckoned))

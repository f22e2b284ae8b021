"""Locating that uses only the past. Every few seconds the recent drive is solved; in between, the IMU carries on."""

from dataclasses import dataclass, replace
from typing import Any

import gtsam
import numpy as np

from estimation import progress
from estimation.dead_reckoning.coarse_alignment import InitialGuess
from estimation.dead_reckoning.records import Fixes, Imu
from estimation.dead_reckoning.vehicle_graph import between_keyframes
from estimation.errors import SolveError, UnusableDataError
from estimation.magnetic_locate.stages.locator import Located, LocateOptions, Locator
from estimation.magnetic_map.records.fleet import Fleet, FleetEstimate, LeftOut, PlacedVisit, Recording, Series, Stretch
from estimation.magnetic_map.records.site_map import SiteMap
from estimation.magnetic_map.records.track import RATE, Readings
from estimation.magnetic_map.stages.front_end.odometer_check import trusted_speed
from estimation.magnetic_map.stages.front_end.preprocessing import prepare
from estimation.magnetic_map.stages.front_end.resegmentation import reckon_visits
from estimation.magnetic_map.stages.front_end.segmentation import Segments, Visit, segment, within
from estimation.magnetic_map.stages.front_end.smoothing import CALIBRATION
from estimation.magnetic_map.stages.front_end.visit_graph import graph_of
from estimation.magnetic_map.stages.front_end.zupt_detection import confirmed
from estimation.method import Recipe
from estimation.numerics.columns import Columns
from estimation.trajectory import Trajectory, interpolate
from factors.core.geometry import STANDARD_GRAVITY, Array, poses, position_of, rotation_of
from factors.core.manifolds import IMU_BIAS, POSE

_FIRST_TRY = 8.0  # s
_CREEP = 0.3  # m/s
_CONTEXT = 60.0  # s before the window: a street is recognised only from a good length of it
_FEWEST_SAMPLES = 10


@dataclass(frozen=True)
class _Coast(Columns):
    """States after the last solve, from the IMU alone."""

    t: Array
    pose: Array
    velocity: Array
    covariance: Array | None = None


def replay(fleet: Fleet, recipe: Recipe[LocateOptions]) -> FleetEstimate:
    assert fleet.site is not None
    visits, left_out, stretches, solution = [], {}, [], None
    with progress.step("following"):
        locator = Locator(fleet.site, recipe)
        for count, recording in enumerate(fleet.recordings, 1):
            progress.note(f"{count} of {len(fleet.recordings)}")
            with progress.watching(progress.Watcher()):  # each window would repeat the same warnings
                found = follow(recording, locator)
                parts = segment(recording, recipe.options.segments).stretches()
            if isinstance(found, LeftOut):
                left_out[recording.name], known = found.reason, np.empty(0)
            else:
                known, solution = found[0].t, found[1].solution
                visits.append(PlacedVisit(recording.name, found[0], (known[0], known[-1]), found[1].misfit))
            stretches += [replace(part, fate=_fate(part, known)) for part in parts]
    return FleetEstimate(visits, left_out, fleet.site, solution=solution, stretches=stretches)


def _fate(stretch: Stretch, known: Array) -> str:
    """`known` are the times at which the drive had a position."""
    during = known[within(known, [(stretch.start, stretch.end)])]
    if stretch.kind == "building" and len(during):
        return f"located for {len(during) / RATE:.0f} s, from t = {during[0]:.1f} s"
    return "not found" if stretch.kind == "building" else "not located"


def follow(recording: Recording, locator: Locator) -> tuple[Trajectory, Located] | LeftOut:
    """The positions that were known at the time, and the last solve.

    There are none before the drive is found, in the street, or while the phone is out of its mount.
    """
    imu, options = recording.imu, locator.recipe.options
    found: Located | LeftOut = LeftOut("not found: the drive is too short")
    coasts: list[_Coast] = []
    last = None
    for now in np.arange(imu.t[0] + _FIRST_TRY, imu.t[-1], options.period):
        segments = segment(_past(recording, now - options.memory - _CONTEXT, now), options.segments)
        if (visit := _present_visit(segments, now - options.memory)) is None:
            if isinstance(found, Located) or not coasts:
                found = LeftOut("not found: it is in the street, or the phone is out of its mount")
            continue
        if isinstance(found, Located):
            found = _update(segments, visit, found, coasts[-1], locator)
        if isinstance(found, LeftOut):
            found = _search(segments, visit, locator)
        if isinstance(found, Located):
            coasts.append(_coast(found, imu.between(found.track.t[-1], now + options.period), locator.site))
            last = found
    if last is None:
        assert isinstance(found, LeftOut)
        return found
    known = _Coast.joined(coasts)
    return Trajectory(known.t, position_of(known.pose), known.velocity, rotation_of(known.pose), known.covariance), last


def _past(recording: Recording, first: float, last: float) -> Recording:
    def known(stream: Fixes | Series | None) -> Any:
        return None if stream is None else stream[within(stream.t, [(first, last)])] or None

    fixes, pressure, speed = map(known, (recording.fixes, recording.pressure, recording.speed))
    return replace(recording, imu=recording.imu.between(first, last), fixes=fixes, pressure=pressure, speed=speed)


def _present_visit(segments: Segments, earliest: float) -> Visit | None:
    """The visit that is going on, since the phone was last put in its mount."""
    t = segments.recording.imu.t
    visits = segments.visits() if len(t) > _FEWEST_SAMPLES else []
    if not visits or visits[-1].inside[1] < t[-1]:
        return None
    return visits[-1].clipped((max([earliest, *(end for _, end in visits[-1].handlings)]), t[-1]))


def _search(segments: Segments, visit: Visit, locator: Locator) -> Located | LeftOut:
    """Find the drive from nothing."""
    attempts = reckon_visits(segments, [visit], locator.recipe)[1]
    if not attempts or attempts[-1][0].inside[1] < visit.inside[1]:
        return LeftOut("not found: it is in the street")
    drive = attempts[-1][1]
    return drive if isinstance(drive, LeftOut) else locator.locate(drive)


def _coast(found: Located, imu: Imu, site: SiteMap) -> _Coast:
    """Integrate from the last keyframe, giving a state a few times a second."""
    track, bias = found.track, IMU_BIAS.to_gtsam(found.solution["bias"][-1])
    start = gtsam.NavState(POSE.to_gtsam(track.pose[-1]), track.velocity[-1])
    summed = gtsam.PreintegratedImuMeasurements(gtsam.PreintegrationParams.MakeSharedU(STANDARD_GRAVITY), bias)
    force, rate, dt = (imu.accel[1:] + imu.accel[:-1]) / 2, (imu.gyro[1:] + imu.gyro[:-1]) / 2, np.diff(imu.t)
    due, states = np.diff(np.floor(imu.t * RATE)) > 0, []
    for row in np.flatnonzero(dt > 0).tolist():
        summed.integrateMeasurement(force[row], rate[row], dt[row])
        if due[row]:
            states.append(summed.predict(start, bias))
    pose = np.reshape([state.pose().matrix() for state in states], (-1, 4, 4))
    t, speed = imu.t[1:][due], found.solution.covariance(found.solution.problem["velocity"][-1])
    # Twice the velocity's own share, since its error goes with the position's.
    covariance = 2 * (t - track.t[-1])[:, None, None] ** 2 * speed + found.covariance(site)[-1]
    return _Coast(t, pose, np.reshape([state.velocity() for state in states], (-1, 3)), covariance)


def _update(segments: Segments, visit: Visit, before: Located, coast: _Coast, locator: Locator) -> Located | LeftOut:
    """Solve the newest window, starting from the last solve and the coast since."""
    track, state = before.track, before.solution.state
    if (window := visit.clipped((track.t[0], visit.span[1]))) is None or window.span[0] >= track.t[-1]:
        return LeftOut("not found: the phone was moved")
    try:
        ride = prepare(segments, window, locator.recipe.options)
        known = _Coast.joined([_Coast(track.t, track.pose, track.velocity), coast])
        path = between_keyframes(known.t, known.pose, known.velocity, ride.intervals.t)
        assert path.rotation is not None
        assert path.velocity is not None
        guess = InitialGuess(
            poses(path.rotation, path.position), path.velocity, state["bias"].mean(axis=0), state["mounting"]
        )
        standing = ride.quiet & (np.linalg.norm(path.velocity[1:], axis=1) < _CREEP)
        standing |= confirmed(ride.pauses, path.velocity, ride.intervals.dt)
        speed, inside = np.linalg.norm(path.velocity, axis=1), (max(window.inside[0], track.inside[0]), path.t[-1])
        odometer = None if ride.speed is None else trusted_speed(ride.speed, path.t, speed, path.t >= inside[0])
        problem = graph_of(ride, guess, standing, locator.recipe, odometer, window=True)
        problem = problem.restarted({name: state[name] for name in CALIBRATION})
        moved = replace(
            track,
            t=path.t,
            pose=guess.pose,
            velocity=guess.velocity,
            modes=interpolate(path.t, track.t, track.modes).astype(track.modes.dtype),
            forward=np.tile(state["mounting"][0, 0], (len(path.t), 1)),
            readings=_on_the_same_iron(ride.readings[ride.readings.t >= inside[0]], track.readings),
            inside=inside,
            georeference=None,
        )
        return locator.fit(problem, moved, rounds=1)
    except (UnusableDataError, SolveError) as error:
        return LeftOut(str(error))


def _on_the_same_iron(readings: Readings, earlier: Readings) -> Readings:
    """A window's readings have the hard iron of its start, which changes when a step slides out of it."""
    if not (shared := readings.t <= earlier.t[-1]).any():
        raise UnusableDataError("the magnetometer is frozen")
    shift = np.median(interpolate(readings.t[shared], earlier.t, earlier.field) - readings.field[shared], axis=0)
    return replace(readings, field=readings.field + shift)

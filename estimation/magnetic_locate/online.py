"""Sliding-window localisation: every few seconds the recent drive is solved, and the IMU predicts in between."""

from dataclasses import dataclass, replace
from typing import TypeVar

import gtsam
import numpy as np

from estimation import progress
from estimation.dead_reckoning.coarse_alignment import InitialGuess
from estimation.dead_reckoning.records import Fixes, Imu, Series
from estimation.dead_reckoning.vehicle_graph import between_keyframes
from estimation.errors import SolveError, UnusableDataError
from estimation.magnetic_locate.options import LocateOptions
from estimation.magnetic_locate.stages.locator import LocatedDrive, Locator
from estimation.magnetic_map.records.fleet import Fleet, FleetEstimate, LeftOut, PhoneLog, PlacedVisit, Stretch
from estimation.magnetic_map.records.site_map import SiteMap
from estimation.magnetic_map.records.track import RATE, FieldReadings
from estimation.magnetic_map.stages.front_end.dead_reckoning import solve_visits
from estimation.magnetic_map.stages.front_end.odometer_check import trusted_speed
from estimation.magnetic_map.stages.front_end.preprocessing import prepare
from estimation.magnetic_map.stages.front_end.segmentation import LogSegments, Visit, segment, within
from estimation.magnetic_map.stages.front_end.smoothing import CALIBRATION
from estimation.magnetic_map.stages.front_end.visit_graph import build_graph
from estimation.magnetic_map.stages.front_end.zupt_detection import confirm_stops
from estimation.method import Recipe
from estimation.numerics.columns import Columns
from estimation.trajectory import Trajectory, interpolate
from factors.core.geometry import STANDARD_GRAVITY, Array, poses, position_of, rotation_of
from factors.core.manifolds import IMU_BIAS, POSE

_FIRST_TRY, _MIN_SAMPLES = 8.0, 10  # s of log, and IMU samples, before a drive is sought
_MAX_ZUPT_SPEED = 0.3  # m/s
_CONTEXT = 60.0  # s before the window: a street is recognised only from a good length of it
Stream = TypeVar("Stream", Fixes, Series)


@dataclass(frozen=True)
class _Prediction(Columns):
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


def follow(recording: PhoneLog, locator: Locator) -> tuple[Trajectory, LocatedDrive] | LeftOut:
    """The positions that were known at the time, and the last solve.

    There are none before the drive is found, in the street, or while the phone is out of its mount.
    """
    imu, options = recording.imu, locator.recipe.options
    found: LocatedDrive | LeftOut = LeftOut("not found: the drive is too short")
    predictions: list[_Prediction] = []
    last = None
    for now in np.arange(imu.t[0] + _FIRST_TRY, imu.t[-1], options.period):
        segments = segment(_past(recording, now - options.memory - _CONTEXT, now), options.segments)
        if (visit := _present_visit(segments, now - options.memory)) is None:
            if isinstance(found, LocatedDrive) or not predictions:
                found = LeftOut("not found: it is in the street, or the phone is out of its mount")
            continue
        if isinstance(found, LocatedDrive):
            found = _update(segments, visit, found, predictions[-1], locator)
        if isinstance(found, LeftOut):
            found = _relocalise(segments, visit, locator)
        if isinstance(found, LocatedDrive):
            predictions.append(_predict(found, imu.between(found.track.t[-1], now + options.period), locator.site))
            last = found
    if last is None:
        assert isinstance(found, LeftOut)
        return found
    known = _Prediction.joined(predictions)
    path = Trajectory(known.t, position_of(known.pose), known.velocity, rotation_of(known.pose), known.covariance)
    return path, last


def _past(recording: PhoneLog, first: float, last: float) -> PhoneLog:
    def known(stream: Stream | None) -> Stream | None:
        return None if stream is None else stream[within(stream.t, [(first, last)])] or None

    fixes, pressure, speed = known(recording.fixes), known(recording.pressure), known(recording.speed)
    return replace(recording, imu=recording.imu.between(first, last), fixes=fixes, pressure=pressure, speed=speed)


def _present_visit(segments: LogSegments, earliest: float) -> Visit | None:
    """The visit that is going on, since the phone was last put in its mount."""
    t = segments.recording.imu.t
    visits = segments.visits() if len(t) > _MIN_SAMPLES else []
    if not visits or visits[-1].inside[1] < t[-1]:
        return None
    return visits[-1].clipped((max([earliest, *(end for _, end in visits[-1].handlings)]), t[-1]))


def _relocalise(segments: LogSegments, visit: Visit, locator: Locator) -> LocatedDrive | LeftOut:
    """Global localisation, with no earlier solution to start from."""
    results = solve_visits(segments, [visit], locator.recipe)[1]
    if not results or results[-1][0].inside[1] < visit.inside[1]:
        return LeftOut("not found: it is in the street")
    drive = results[-1][1]
    return drive if isinstance(drive, LeftOut) else locator.locate(drive)


def _predict(found: LocatedDrive, imu: Imu, site: SiteMap) -> _Prediction:
    """Integrate from the last keyframe, giving a state a few times a second."""
    track, bias = found.track, IMU_BIAS.to_gtsam(found.solution["bias"][-1])
    start = gtsam.NavState(POSE.to_gtsam(track.pose[-1]), track.velocity[-1])
    preintegrated = gtsam.PreintegratedImuMeasurements(gtsam.PreintegrationParams.MakeSharedU(STANDARD_GRAVITY), bias)
    force, rate, dt = (imu.accel[1:] + imu.accel[:-1]) / 2, (imu.gyro[1:] + imu.gyro[:-1]) / 2, np.diff(imu.t)
    due, states = np.diff(np.floor(imu.t * RATE)) > 0, []
    for row in np.flatnonzero(dt > 0).tolist():
        preintegrated.integrateMeasurement(force[row], rate[row], dt[row])
        if due[row]:
            states.append(preintegrated.predict(start, bias))
    pose = np.reshape([state.pose().matrix() for state in states], (-1, 4, 4))
    t, velocity_covariance = imu.t[1:][due], found.solution.covariance(found.solution.problem["velocity"][-1])
    # Twice the velocity's own share, since its error goes with the position's.
    covariance = 2 * (t - track.t[-1])[:, None, None] ** 2 * velocity_covariance + found.covariance(site)[-1]
    return _Prediction(t, pose, np.reshape([state.velocity() for state in states], (-1, 3)), covariance)


def _update(
    segments: LogSegments, visit: Visit, before: LocatedDrive, predicted: _Prediction, locator: Locator
) -> LocatedDrive | LeftOut:
    """Solve the newest window, starting from the last solve and the prediction since."""
    track, state = before.track, before.solution.state
    if (window := visit.clipped((track.t[0], visit.span[1]))) is None or window.span[0] >= track.t[-1]:
        return LeftOut("not found: the phone was moved")
    try:
        prepared = prepare(segments, window, locator.recipe.options)
        known = _Prediction.joined([_Prediction(track.t, track.pose, track.velocity), predicted])
        path = between_keyframes(known.t, known.pose, known.velocity, prepared.intervals.t)
        assert path.rotation is not None
        assert path.velocity is not None
        pose = poses(path.rotation, path.position)
        guess = InitialGuess(pose, path.velocity, state["bias"].mean(axis=0), state["mounting"])
        standing = prepared.quiet & (np.linalg.norm(path.velocity[1:], axis=1) < _MAX_ZUPT_SPEED)
        standing |= confirm_stops(prepared.pauses, path.velocity, prepared.intervals.dt)
        speed, inside = np.linalg.norm(path.velocity, axis=1), (max(window.inside[0], track.inside[0]), path.t[-1])
        odometer = None if prepared.speed is None else trusted_speed(prepared.speed, path.t, speed, path.t >= inside[0])
        problem = build_graph(prepared, guess, standing, locator.recipe, odometer, window=True)
        problem = problem.restarted({name: state[name] for name in CALIBRATION})
        moved = replace(
            track,
            t=path.t,
            pose=guess.pose,
            velocity=guess.velocity,
            modes=interpolate(path.t, track.t, track.modes).astype(track.modes.dtype),
            forward=np.tile(state["mounting"][0, 0], (len(path.t), 1)),
            readings=_match_hard_iron(prepared.readings[prepared.readings.t >= inside[0]], track.readings),
            inside=inside,
            georeference=None,
        )
        return locator.fit(problem, moved, rounds=1)
    except (UnusableDataError, SolveError) as error:
        return LeftOut(str(error))


def _match_hard_iron(readings: FieldReadings, earlier: FieldReadings) -> FieldReadings:
    """A window's readings have the hard iron of its start, which changes when a step slides out of it."""
    if not (shared := readings.t <= earlier.t[-1]).any():
        raise UnusableDataError("the magnetometer is frozen")
    shift = np.median(interpolate(readings.t[shared], earlier.t, earlier.field) - readings.field[shared], axis=0)
    return replace(readings, field=readings.field + shift)

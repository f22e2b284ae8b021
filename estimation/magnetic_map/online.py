"""Locating that uses only the past. Every few seconds the recent drive is solved; in between, the IMU carries on."""

from dataclasses import dataclass, replace

import gtsam
import numpy as np

from estimation import progress
from estimation.columns import Columns
from estimation.drive.first_guess import Guess
from estimation.drive.readout import between_keyframes
from estimation.drive.records import Imu
from estimation.errors import SolveError, UnusableDataError
from estimation.magnetic_map import reckoning
from estimation.magnetic_map.locating import Located, LocateOptions, Locator
from estimation.magnetic_map.records import Fleet, FleetEstimate, LeftOut, Recording
from estimation.magnetic_map.ride import prepare
from estimation.magnetic_map.track import RATE
from estimation.method import Recipe
from estimation.trajectory import Trajectory
from factors.geometry import STANDARD_GRAVITY, Array, poses, position_of, rotation_of
from factors.manifolds import IMU_BIAS, POSE

_FIRST_TRY = 8.0  # s
_CREEP = 0.3  # m/s


@dataclass(frozen=True)
class _Coast(Columns):
    """States after the last solve, from the IMU alone."""

    t: Array
    pose: Array
    velocity: Array


def replay(fleet: Fleet, recipe: Recipe[LocateOptions]) -> FleetEstimate:
    assert fleet.site is not None
    paths, left_out, misfits, solution = {}, {}, {}, None
    with progress.step("following"):
        locator = Locator(fleet.site, recipe)
        for count, recording in enumerate(fleet.recordings, 1):
            progress.note(f"{count} of {len(fleet.recordings)}")
            with progress.watching(progress.Watcher()):  # each window would repeat the same warnings
                found = follow(recording, locator)
            if isinstance(found, LeftOut):
                left_out[recording.name] = found.reason
            else:
                paths[recording.name], misfits[recording.name], solution = found[0], found[1].misfit, found[1].solution
    return FleetEstimate(paths, left_out, fleet.site, misfits, solution=solution)


def follow(recording: Recording, locator: Locator) -> tuple[Trajectory, Located] | LeftOut:
    """The positions that were known at the time, and the last solve. There are none before the drive is found."""
    imu, options = recording.imu, locator.recipe.options
    found: Located | LeftOut = LeftOut("not found: the drive is too short")
    coasts: list[_Coast] = []
    last = None
    for now in np.arange(imu.t[0] + _FIRST_TRY, imu.t[-1], options.period):
        past = replace(recording, imu=_between(imu, now - options.memory, now))
        if isinstance(found, Located):
            found = _update(past, found, coasts[-1], locator)
        if isinstance(found, LeftOut) and len(past.imu.t) > 10:
            drive = reckoning.reckon(past, locator.recipe)
            found = drive if isinstance(drive, LeftOut) else locator.locate(drive)
        if isinstance(found, Located):
            coasts.append(_coast(found, _between(imu, found.track.t[-1], now + options.period)))
            last = found
    if last is None:
        assert isinstance(found, LeftOut)
        return found
    known = _Coast.joined(coasts)
    return Trajectory(known.t, position_of(known.pose), known.velocity, rotation_of(known.pose)), last


def _between(imu: Imu, first: float, last: float) -> Imu:
    rows = slice(np.searchsorted(imu.t, first), np.searchsorted(imu.t, last, side="right"))
    return Imu(imu.t[rows], imu.accel[rows], imu.gyro[rows], None if imu.magnetic is None else imu.magnetic[rows])


def _coast(found: Located, imu: Imu) -> _Coast:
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
    return _Coast(imu.t[1:][due], pose, np.reshape([state.velocity() for state in states], (-1, 3)))


def _update(past: Recording, before: Located, coast: _Coast, locator: Locator) -> Located | LeftOut:
    """Solve the newest window, starting from the last solve and the coast since."""
    track, state = before.track, before.solution.state
    try:
        ride = prepare(past.name, past.imu, locator.recipe.options)
        known = _Coast.joined([_Coast(track.t, track.pose, track.velocity), coast])
        path = between_keyframes(known.t, known.pose, known.velocity, ride.intervals.t)
        assert path.rotation is not None
        assert path.velocity is not None
        guess = Guess(
            poses(path.rotation, path.position), path.velocity, state["bias"].mean(axis=0), state["mounting"][0]
        )
        standing = ride.quiet & (np.linalg.norm(path.velocity[1:], axis=1) < _CREEP)
        problem = reckoning.graph_of(ride, guess, standing, locator.recipe)
        problem = problem.restarted({name: state[name] for name in reckoning.CALIBRATION})
        moved = replace(track, t=path.t, pose=guess.pose, velocity=guess.velocity, readings=ride.readings)
        return locator.fit(problem, moved, rounds=1)
    except (UnusableDataError, SolveError) as error:
        return LeftOut(str(error))

"""Standstill detection for zero-velocity updates (ZUPT): a moving-variance detector with adaptive thresholds.

An interval is still if the IMU's standard deviation in it is at most `ratio` times that of the quietest intervals.
With no fixes to give the speed, fixed thresholds will not do: a crawl over a smooth floor passes them.
"""

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d, uniform_filter1d

from estimation.dead_reckoning.imu_cleaning import ImuSamples
from estimation.dead_reckoning.preintegration import ImuIntervals
from estimation.trajectory import runs
from factors.core.geometry import STANDARD_GRAVITY, Array, Indices, Mask

_MAX_REST_SPREAD = (0.15, 0.005)  # m/s² and rad/s: a parked phone's standard deviation is rarely more
_QUIET_SHARE = np.array([0.2, 0.06])  # of the drive's roughest force and turn rate: less is always a standstill
_MAX_IDLING, _MAX_FORCE_CHANGE = 0.4, 0.1  # m/s²: an engine's shaking, and the change of the force under it
_MAX_RATE_CHANGE, _MAX_GYRO_BIAS = 0.004, 0.05  # rad/s
_MIN_STOP, _MAX_BRIEF_STOP = 0.5, 2.5  # s
_MAX_STOP_SPEED, _MAX_STOP_ACCEL = 0.35, 0.14  # m/s and m/s², as solved without the ZUPT
_ROUGH_TIME, _ROUGH_INTERVALS = 90.0, 30  # s and count: cap the top quantile, which long parking would dilute
_SURE_SHARE, _POSSIBLE_SHARE = 0.25, 0.5  # of the rolling vibration: a standstill, and a possible one
_MIN_PARKED, _MAX_PARKED_CHANGE = 9.0, (0.15, 0.006, 0.8)  # s; and m/s², rad/s and µT in that time
_MAX_FIELD_CHANGE = 1.5  # µT: in a building, the field changes by more within a metre
_MIN_RATE_SPREAD = 1e-4  # rad/s: a coarsely quantised gyroscope can show no spread at all
_MAX_ROCKING, _MAX_ROCKING_SPEED, _MAX_ROCKING_TURN = 30.0, 0.12, 0.004  # s, m/s, rad


def rolling_vibration(samples: ImuSamples) -> float:
    """The gyroscope's usual vibration while the wheels roll, in rad/s: high-passed, so that turns do not count."""
    period, rate = float(np.median(np.diff(samples.t))), samples.readings[:, 3:]
    width = max(5, round(_MIN_STOP / period) | 1)
    fast = rate - uniform_filter1d(rate, width, axis=0)
    power = uniform_filter1d(np.einsum("ni,ni->n", fast, fast), width)[::width]
    return float(np.sqrt(max(np.quantile(power, max(0.75, 1 - _ROUGH_TIME / (len(rate) * period))), 0)))


def brief_stops(samples: ImuSamples, vibration: float) -> Indices:
    """Rows of the first and the last sample of each short time in which the gyroscope is far below its `vibration`.

    A driver who changes gear stands for a second or so. Keyframes at a regular period would cut most such stops in two,
    and lose them.
    """
    period = float(np.median(np.diff(samples.t)))
    stride = max(1, round(_MIN_STOP / period / 5))
    width = max(5, round(_MIN_STOP / period / stride) | 1)
    stop = len(samples.t) // stride * stride
    if stop < 4 * width * stride:
        return np.empty((0, 2), dtype=np.intp)
    readings = samples.readings[:stop]
    binned = (x.reshape(-1, stride, 6).mean(axis=1) for x in (readings, readings**2))
    mean, square = (uniform_filter1d(x, width, axis=0) for x in binned)  # (bins, 6)
    force_spread, rate_spread = np.sqrt(np.maximum(square - mean**2, 0).reshape(-1, 2, 3).sum(axis=2)).T
    quiet = (rate_spread < _SURE_SHARE * vibration) & (force_spread < _MAX_IDLING / 2)
    for first, end in runs(quiet):  # the gyroscope is still quiet as the car pulls away, but the force has shifted
        force, stillest = mean[first:end, :3], (rate_spread * force_spread)[first:end].argmin()
        quiet[first:end] = np.linalg.norm(force - force[stillest], axis=1) < _MAX_FORCE_CHANGE
    spans = np.clip((runs(quiet) + np.array([-1, 1]) * (width // 2)) * stride - [0, 1], 0, len(samples.t) - 1)
    return spans[np.diff(samples.t[spans]).ravel() < _MAX_BRIEF_STOP]


def standstills(intervals: ImuIntervals, ratio: float, vibration: float, mounted: Mask) -> tuple[Mask, Mask]:
    """Per interval, whether the car surely stands, and whether it may. A standstill shakes at most `ratio` times as
    much as the quietest interval.

    A second or two of creeping is as quiet as a stop, and one false ZUPT can trap the solver. So a brief one is only
    possible, until `confirm_stops` by the speed that is solved without it.
    """
    spread = np.linalg.norm(intervals.spread.reshape(-1, 2, 3), axis=2)  # (intervals, force and turn rate)
    measured = mounted & (intervals.gap == 0)
    if not measured.any():
        return measured, measured
    whole = measured & (intervals.dt > 0.7 * np.median(intervals.dt[measured]))  # a few samples can be quiet by chance
    quietest = np.sort(spread[whole], axis=0)[:3].mean(axis=0)
    roughest = np.quantile(spread[measured], max(0.95, 1 - _ROUGH_INTERVALS / measured.sum()), axis=0)
    ratio *= 1 + 4 / np.median(np.diff(intervals.first_sample))  # few samples give a noisy standard deviation
    ceiling = np.maximum(0.2 * roughest, _MAX_REST_SPREAD)
    limit = np.maximum(np.minimum(ratio * quietest, ceiling), _QUIET_SHARE * roughest)
    # An idling engine shakes the accelerometer as much as a slow drive does, and by more at one stop than at another.
    # It hardly turns the phone, though, as rolling wheels do.
    idling = (spread[:, 1] <= _SURE_SHARE * vibration) & (spread[:, 0] < _MAX_IDLING)
    idling[idling] = [_force_change(steps) < _MAX_FORCE_CHANGE for steps in intervals.steps[idling]]
    steady = measured & (np.abs(intervals.rate).max(axis=1) < _MAX_GYRO_BIAS)
    still = steady & ((spread <= limit).all(axis=1) | idling)
    parked = steady & _detect_parking(intervals, (spread <= ratio * quietest).all(axis=1))
    if not (still := still | parked).any():
        return still, still
    turning = np.abs(intervals.rate - np.median(intervals.rate[still], axis=0)).max(axis=1)
    still &= turning < _MAX_RATE_CHANGE
    nearly_still = (spread < [_MAX_IDLING, _POSSIBLE_SHARE * vibration]).all(axis=1)
    possible = still | steady & (turning < _MAX_RATE_CHANGE) & nearly_still
    for first, stop in runs(still):  # pulling away can be as smooth as standing, but shifts the force
        force, stillest = intervals.force[first:stop], np.prod(spread[first:stop], axis=1).argmin()
        still[first:stop] = np.linalg.norm(force - force[stillest], axis=1) < _MAX_FORCE_CHANGE
    if (still := still | parked).any():
        still = _bridge_rocking(intervals, still, measured)
    for first, stop in runs(still):
        at_an_end = not (mounted[:first][-1:].any() and mounted[stop:][:1].any())
        still[first:stop] = at_an_end or intervals.t[stop] - intervals.t[first] > _MAX_BRIEF_STOP
    return still, possible & ~still


def confirm_stops(possible: Mask, velocity: Array, dt: Array) -> Mask:
    """The possible standstills in which the velocity, with a row per keyframe, is small and steady."""
    slow = np.linalg.norm(velocity[1:] + velocity[:-1], axis=1) / 2 < _MAX_STOP_SPEED
    return possible & slow & (np.linalg.norm(np.diff(velocity, axis=0), axis=1) < _MAX_STOP_ACCEL * dt)


def turn_slack(intervals: ImuIntervals, standing: Mask) -> Array:
    """Per interval, how many times less firmly than the stillest one it holds its heading: 1, 4 or 16.

    Steering at a standstill twists the body by enough to spoil the gyroscope's bias.
    """
    if not standing.any():
        return np.ones(len(intervals))
    up = intervals.force / np.maximum(np.linalg.norm(intervals.force, axis=1, keepdims=True), 1e-9)
    yaw_rate = np.sum((intervals.rate - np.median(intervals.rate[standing], axis=0)) * up, axis=1)
    twisting = np.maximum(np.hypot(np.linalg.norm(intervals.spread[:, 3:] * up, axis=1), yaw_rate), _MIN_RATE_SPREAD)
    # The same twist is a faster turn in a shorter interval, whose few samples may also hide it.
    brevity = np.maximum(np.median(intervals.dt) / intervals.dt, 1)
    stillest = np.sort((twisting * brevity)[standing])[:3].mean()
    return 4.0 ** np.digitize(np.maximum(twisting / stillest, 1) * brevity**2, [2, 6])


def _detect_parking(intervals: ImuIntervals, quietest: Mask) -> Mask:
    """Long times in which nothing changes, not even the magnetic field, and the shaking is the least of the drive.

    This finds a car whose engine shakes it as much as driving does.
    """
    width = round(_MIN_PARKED / np.median(intervals.dt)) | 1
    if intervals.magnetic is None or len(intervals) < 2 * width:
        return np.zeros(len(intervals), bool)
    mean = uniform_filter1d(np.hstack([intervals.mean, intervals.magnetic]), 3, axis=0)
    change = maximum_filter1d(mean, width, axis=0) - minimum_filter1d(mean, width, axis=0)
    unchanged = (change < np.repeat(_MAX_PARKED_CHANGE, 3)).all(axis=1)
    unchanged &= uniform_filter1d(quietest.astype(float), width) > 0.8
    return maximum_filter1d(unchanged, max(width - 2, 1))


def _force_change(steps: Array) -> float:
    """From the first half of an interval to the second."""
    half = max(len(steps) // 2, 1)
    return float(np.linalg.norm(steps[:half, :3].mean(axis=0) - steps[-half:, :3].mean(axis=0)))


def _bridge_rocking(intervals: ImuIntervals, still: Mask, measured: Mask) -> Mask:
    """Adds the times between standstills, or up to an end of the log, in which the car gains no speed and no heading.

    Someone who gets in or shuts a door rocks a parked car as much as driving does.
    """
    standing, bias = still.copy(), np.median(intervals.rate[still], axis=0)
    for first, stop in runs(~still):
        if intervals.t[stop] - intervals.t[first] > _MAX_ROCKING or not measured[first:stop].all():
            continue
        beside = [row for row in range(max(first - 3, 0), min(stop + 3, len(still))) if still[row]]
        if np.ptp(intervals.force[beside], axis=0).max() > _MAX_FORCE_CHANGE:
            continue
        rest, dt = intervals.force[beside].mean(axis=0), intervals.dt[first:stop, None]
        turn = (intervals.rate[first:stop] - bias) * dt
        turned = np.cumsum(turn, axis=0) - turn / 2
        if first == 0:  # the attitude at rest is that of the end
            turned -= turn.sum(axis=0)
        # The gyroscope allows for a lasting lean, as when someone sits down, but adds its own noise.
        excess = intervals.force[first:stop] - rest
        accelerations = excess, excess + np.cross(turned, rest)
        gained = min(np.linalg.norm(np.cumsum(x * dt, axis=0), axis=1).max() for x in accelerations)
        slack = np.sqrt(max(dt.sum() / 4, 1))  # integrated noise grows with the root of the time
        if intervals.magnetic is not None:
            field = intervals.magnetic[[*range(first, stop), *beside]]
            slack *= 2 if np.ptp(field, axis=0).max() < _MAX_FIELD_CHANGE else 1
        slow = gained < _MAX_ROCKING_SPEED * slack
        standing[first:stop] = slow and np.abs(turned @ rest).max() < _MAX_ROCKING_TURN * slack * STANDARD_GRAVITY
    return standing

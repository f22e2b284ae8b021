"""GNSS fault detection from the fixes alone. It finds runs of bad fixes, which defeat a robust loss on single fixes.

A frozen receiver shows as a standstill that no vehicle could enter or leave. Multipath shows as jumps: steps whose
innovation, against the median velocity of their neighbours, fails a gate. The jumps cut the fixes into segments, and
the Viterbi algorithm chooses those to trust, by

    min  Σ seconds of the rejected segments + Σ penalties for the jumps that do not return

No fix is removed. Its sigma gets an `inflation` in metres, which `gnss_exclusion` tests against the inertial path.
"""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from estimation.dead_reckoning.records import Fixes
from estimation.numerics.running_median import running_median
from estimation.trajectory import runs
from factors.core.geometry import Array, Indices, Mask, unrotate

FROZEN = 1e4  # m: the inflation of a frozen fix
INFLATION_PER_METRE = 3.0  # of a fix's distance from where it should be, so that it hardly pulls
MIN_RUN = 3  # fixes: fewer are left to the loss
AXES = (slice(0, 2), slice(2, 3))  # the horizontal and the height, which are judged apart

_MAX_REPEAT_DISTANCE = 2e-3  # m
_MAX_REPEAT_SHARE = 0.3  # of the positions: if more are repeated, the logger holds each fix until the next
_MAX_ACCELERATION = 4.0  # m/s²
_MAX_RELEASE_JUMP = 12.0  # m that a receiver may jump when it stops holding a parked position
_MAX_STOPPING_SPEED = 7.0  # m/s, averaged over the two seconds before a standstill
_MAX_MULTIPATH = 120.0  # m
_MIN_FREEZE, _MIN_FREEZE_BY_IMU = 2.0, 5.0  # s; the second where only the IMU shows movement

_JUMP_GATE = 5.0  # sigmas
MEDIANS = (1.18, 0.67)  # of the size of a unit normal error, in two dimensions and in one
_NEIGHBOURS = 3  # steps on either side
_STEP_SHARE = 0.55  # of a fix's sigma, by which its error changes in a second
_MIN_OUTAGE = 6.0  # s: no jump can be seen across a longer step, unless such steps are usual
# The Viterbi costs, in seconds of rejected fixes.
_LASTING_JUMP_COST, _PARTIAL_RETURN_COST, _OUTAGE_COST = 75.0, 30.0, 10.0
_REACQUISITION_WEIGHT = 0.5  # of a second in the first segment after an outage
_MIN_SURE_JUMP = 3.0  # gates: with no IMU, a smaller jump that does not return rejects nothing
_LOOK_BACK = 100  # segments
_MARGIN = 20.0  # s of suspect fixes beside a jump that does not return


def held_repeats(fixes: Fixes) -> Mask:
    """Rows that repeat the last position because the logger writes faster than the receiver."""
    repeats = np.concatenate([[False], _step_lengths(fixes) < _MAX_REPEAT_DISTANCE])
    spans = runs(repeats)
    held = np.zeros(len(fixes), bool)
    if len(spans) > max(10, _MAX_REPEAT_SHARE * np.sum(~repeats)):
        usual = np.median(np.diff(spans))
        for first, stop in spans:
            held[first:stop] = stop - first <= 3 * usual + 2
    return held


def screen(fixes: Fixes, quiet: Mask | None) -> Fixes:
    """Inflate the sigmas of frozen and displaced fixes. `quiet` is whether any IMU seems at rest at each fix."""
    if len(fixes) < 3 * MIN_RUN:
        return fixes
    frozen, inflation = frozen_fixes(fixes, quiet), np.zeros((len(fixes), 2))
    if len(live := fixes[~frozen]) >= 3 * MIN_RUN:
        # A sigma that is only assumed says nothing of the jumps, whose scatter is measured anyway.
        slack = path_slack(live.t, alone=quiet is None)
        found = displacements(live, live.position, live.stated_sigmas(0.0), slack, margins=quiet is not None)
        inflation[~frozen] = found * (1 if quiet is None else INFLATION_PER_METRE)
    inflation[frozen] = FROZEN
    speed = np.where(frozen, np.nan, fixes.speed)
    return replace(fixes, inflation=inflation, speed=speed) if inflation.any() else fixes


def outages(t: Array) -> Mask:
    """The steps between fixes across which no jump can be seen."""
    return np.diff(t) > max(_MIN_OUTAGE, 3 * np.median(np.diff(t)))


def step_share(dt: Array) -> Array:
    """How much a fix's error changes over each step, as a share of its sigma."""
    return np.minimum(_STEP_SHARE * np.maximum(dt, 1) ** 0.3, np.sqrt(2))


def path_slack(t: Array, *, alone: bool) -> Array:
    """How far a step between fixes may differ from its neighbours because the vehicle brakes or turns, in metres.

    Fixes that are `alone` get more, since no IMU will clear them later.
    """
    dt = np.maximum(np.diff(t), 1)
    return (15 if alone else 5) * dt * np.sqrt(np.maximum(dt, running_median(dt, 2 * _NEIGHBOURS + 1, "reflect")))


def frozen_fixes(fixes: Fixes, quiet: Mask | None) -> Mask:
    """Fixes that stay in one place, after the first, although the vehicle cannot have stood there."""
    t, plane = fixes.t, fixes.position[:, :2] @ [1, 1j]
    frozen = np.zeros(len(t), bool)
    scatter = np.quantile(np.abs(np.diff(plane, 2)), 0.5)
    repeats = runs(_step_lengths(fixes) < _MAX_REPEAT_DISTANCE) + np.array([0, 1])
    for exact, spans in ((True, repeats), (False, _stationary_runs(plane, np.clip(2 * scatter, 0.1, 6.0)))):
        for first, stop in spans.tolist():
            length = t[stop - 1] - t[first]
            if length < _MIN_FREEZE or stop - first < MIN_RUN:
                continue
            place = np.median(plane[first:stop].real) + 1j * np.median(plane[first:stop].imag)
            after, waited = np.abs(plane[stop : stop + 3] - place), t[stop : stop + 3] - t[stop - 1]
            jumps_away = len(after) > 0 and (after > _MAX_RELEASE_JUMP + _MAX_ACCELERATION * waited**2 / 2).all()
            before = (t < t[first] - 0.9) & (t > t[first] - 3.1)
            speeds = (np.abs(plane[before] - place) - 3 * scatter * (not exact)) / (t[first] - t[before])
            stops_dead = len(speeds) > 0 and speeds.min() > _MAX_STOPPING_SPEED
            imu_moves = quiet is not None and quiet[first:stop].mean() < 0.3
            if not exact:  # reflections that begin or end at a standstill also make it leap or halt
                far = len(after) > 0 and after.min() > _MAX_MULTIPATH
                both = stops_dead and (jumps_away or len(after) == 0)
                jumps_away = stops_dead = both or (jumps_away and far) or (imu_moves and (jumps_away or stops_dead))
            frozen_by_imu = exact and imu_moves and length >= _MIN_FREEZE_BY_IMU
            frozen[first + 1 : stop] |= jumps_away or stops_dead or frozen_by_imu
    return frozen


def displacements(fixes: Fixes, position: Array, sigmas: Array, slack: Array, *, margins: bool) -> Array:
    """How far each fix seems displaced, horizontally and in height, by the jumps in `position`.

    That is the fixes' own, or their offset from a path. A step is a jump if it differs from its neighbours by more
    than noise and its `slack` explain. With `margins`, the fixes on both sides of a jump that does not come back are
    taken as displaced, for the IMU to decide between them.
    """
    t, dt, distance = fixes.t, np.diff(fixes.t), np.zeros((len(fixes), 2))
    outage = outages(t)
    innovation = unrotate(fixes.local_axes[1:], _step_innovations(np.diff(position, axis=0), dt, outage))
    share = step_share(dt)
    for column, (axes, median) in enumerate(zip(AXES, MEDIANS, strict=True)):
        size = np.linalg.norm(innovation[:, axes], axis=1)
        stated = share * np.maximum(sigmas[1:, axes.start], sigmas[:-1, axes.start])
        gate = np.maximum(_JUMP_GATE * np.maximum(stated, np.median(size) / median), slack)
        if (jump := size > gate).any():
            # Of the two steps around an outlier, one may fall just short.
            net = np.linalg.norm(innovation[1:, axes] + innovation[:-1, axes], axis=1)
            undone = net < 0.7 * np.maximum(size[1:], size[:-1])
            pairs = np.flatnonzero(undone & (jump[1:] | jump[:-1]))
            jump[pairs] = jump[pairs + 1] = True
            level = np.cumsum(np.pad(innovation[:, axes] * jump[:, None], [(1, 0), (0, 0)]), axis=0)
            distance[:, column] = _distance_from_trusted(t, level, jump, outage, float(np.median(gate)), margins)
    distance[:, 1] = distance.max(axis=1)  # reflections that move a fix spoil its height too
    return distance


def _step_innovations(step: Array, dt: Array, outage: Mask) -> Array:
    """Each step less what the median velocity of its neighbours gives; zero across an outage."""
    innovation = np.zeros_like(step)
    for first, stop in runs(~outage):
        if stop - first > _NEIGHBOURS:
            velocity = step[first:stop] / dt[first:stop, None]
            velocity = np.pad(velocity, [(_NEIGHBOURS,) * 2, (0, 0)], constant_values=np.nan)
            around = np.delete(sliding_window_view(velocity, 2 * _NEIGHBOURS + 1, axis=0), _NEIGHBOURS, axis=2)
            innovation[first:stop] = step[first:stop] - np.nanmedian(around, axis=2) * dt[first:stop, None]
    return innovation


def _distance_from_trusted(t: Array, level: Array, jump: Mask, outage: Mask, noise: float, margins: bool) -> Array:
    """Each fix's distance from the level of the trusted segments.

    `level` is the sum of the jumps up to each fix. Two levels that differ by less than `noise` are the same.
    """
    cuts = np.flatnonzero(jump | outage) + 1
    first, stop = np.concatenate([[0], cuts]), np.append(cuts, len(t))
    after_outage, lasting = np.concatenate([[True], outage[cuts - 1]]), stop - first >= MIN_RUN
    duration = (stop - first) * np.median(np.diff(t)) * np.where(after_outage, _REACQUISITION_WEIGHT, 1)
    trusted = _viterbi(duration, level[first], after_outage, lasting, noise)
    distance, in_long_segment = np.zeros(len(t)), np.repeat(lasting, stop - first)
    for before, after in zip([None, *trusted], [*trusted, None], strict=True):
        start, end = 0 if before is None else stop[before], len(t) if after is None else first[after]
        ends, run = [row for row in (start - 1, end) if 0 <= row < len(t)], end - start >= MIN_RUN
        unseen = len(ends) == 1 or outage[ends[0] : ends[1]].any()
        if start < end < start + 2 * MIN_RUN and not (unseen and in_long_segment[start:end].any()):
            continue  # a few outliers, which the loss drops
        long = in_long_segment[start:end]
        between = level[start:end] if run and not long.any() else level[start:end][long]
        size = float(np.linalg.norm(np.ptp(np.vstack([level[ends], between]), axis=0)))
        returned = not unseen and _has_returned(np.linalg.norm(np.diff(level[ends], axis=0)), size, noise)
        if run and (margins or returned or size > _MIN_SURE_JUMP * noise):
            away = np.linalg.norm(level[start:end, None] - level[ends], axis=2).min(axis=1)
            distance[start:end] = np.maximum(away, size / 2)
        if margins and not returned and (run or not unseen):
            for row in ends:
                near = np.abs(t - t[row]) < _MARGIN
                distance[near] = np.maximum(distance[near], size)
    return distance


def _has_returned(mismatch: Array | np.floating, excursion: Array | float, noise: float) -> Mask:
    """Whether jumps that went so far have come back."""
    return mismatch < np.maximum(0.4 * excursion, noise)


def _viterbi(duration: Array, level: Array, after_outage: Mask, lasting: Mask, noise: float) -> list[int]:
    """The segments to trust. Rejecting one costs its `duration`, and each jump that never comes back costs more."""
    spent, piece = np.concatenate([[0], np.cumsum(duration)]), np.cumsum(after_outage)
    cost, previous = spent[:-1] + _OUTAGE_COST * (np.arange(len(duration)) > 0), np.full(len(duration), -1)
    for last in range(1, len(duration)):
        earlier = np.arange(last - 1, max(last - _LOOK_BACK, 0) - 1, -1)
        mismatch = np.linalg.norm(level[earlier] - level[last], axis=1)
        excursion = np.maximum.accumulate(mismatch * lasting[earlier])
        event = np.where(mismatch < 0.7 * excursion, _PARTIAL_RETURN_COST, _LASTING_JUMP_COST)
        event *= ~_has_returned(mismatch, excursion, noise)
        event[piece[earlier] != piece[last]] = _OUTAGE_COST
        event[0] *= not after_outage[last]
        total = cost[earlier] + spent[last] - spent[earlier + 1] + event
        if total.min() < cost[last]:
            cost[last], previous[last] = total.min(), earlier[total.argmin()]
    ends_early = np.arange(len(duration)) < len(duration) - 1
    trusted = [int(np.argmin(cost + spent[-1] - spent[1:] + _OUTAGE_COST * ends_early))]
    while previous[trusted[-1]] >= 0:
        trusted.append(int(previous[trusted[-1]]))
    return trusted[::-1]


def median_over_time(t: Array, values: Array, seconds: float) -> Array:
    """Over about so many seconds, and enough fixes that a short run of outliers does not show."""
    width = max(round(seconds / np.median(np.diff(t))), 2 * MIN_RUN - 1) | 1
    return running_median(values, width)


def _step_lengths(fixes: Fixes) -> Array:
    """The horizontal distance from each fix to the next."""
    return np.linalg.norm(unrotate(fixes.local_axes[1:], np.diff(fixes.position, axis=0))[:, :2], axis=1)


def _stationary_runs(plane: Array, radius: float) -> Indices:
    """The start and the stop of each run of positions within a radius of its first."""
    starts, anchor = [0], plane[0]
    for row, place in enumerate(plane.tolist()):
        if abs(place - anchor) > radius:
            starts.append(row)
            anchor = place
    return np.column_stack([starts, [*starts[1:], len(plane)]])

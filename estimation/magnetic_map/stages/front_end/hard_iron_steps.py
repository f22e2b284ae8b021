"""Finds and removes steps in a magnetometer's hard iron: a phone that recalibrates, or a charger that switches.

Change-point detection. The field along a road is smooth from one sample to the next, and a step is not. Around each
outlying first difference, a regression m(t) = a + b t + c t² + s [t > t₀] sizes the step s. Steps of one size and of
both signs are one load going on and off; they share an estimate, so that their errors cancel and do not add up.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from estimation.dead_reckoning.records import Imu
from estimation.numerics.running_median import running_median
from factors.core.geometry import Array

_SIDE, _MIN_PER_SIDE = 0.2, 4  # s, and samples
_MAX_BLUR = 0.045  # s either way: a slower change can be that of the field itself, as under a steel beam
_MIN_OUTLIER = 3.5  # times the usual departure of a first difference from its neighbours
_MIN_SNR = 6.0  # times the regression's RMS residual
_SIZE_TOLERANCE = 0.35  # of a step's size: another that differs by less is the same load


@dataclass(frozen=True)
class _IronJump:
    """The change of `size` is complete at sample `row`, and starts `blur` samples earlier than a sharp one would."""

    row: int
    size: Array
    noise: float
    blur: int = 0


def remove_steps(imu: Imu, smallest: float) -> tuple[Imu, Array]:
    """The log with the hard iron of its start throughout, and rows of (time, size in µT) of the steps taken out."""
    if imu.magnetic is None:
        return imu, np.empty((0, 2))
    # A slower magnetometer leaves blanks, or has its last value repeated.
    rows = np.flatnonzero(np.isfinite(imu.magnetic).all(axis=1))
    rows = rows[np.diff(imu.magnetic[rows], axis=0, prepend=np.inf).any(axis=1)]
    steps = _detect_steps(imu.t[rows], imu.magnetic[rows], smallest) if len(rows) > 4 * _MIN_PER_SIDE else []
    if not steps:
        return imu, np.empty((0, 2))
    magnetic = imu.magnetic.astype(float)
    for step in steps:
        magnetic[rows[step.row] :] -= step.size
        magnetic[rows[step.row - 1 - step.blur] + 1 : rows[step.row]] = np.nan
    return replace(imu, magnetic=magnetic), np.array([(imu.t[rows[s.row]], np.linalg.norm(s.size)) for s in steps])


def _detect_steps(t: Array, field: Array, smallest: float) -> list[_IronJump]:
    change = np.diff(field, axis=0, prepend=field[:1])
    if np.einsum("ni,ni->n", change, change).max() < (smallest / 2) ** 2:
        return []
    period = max((t[-1] - t[0]) / len(t), 1e-4)
    side = max(_MIN_PER_SIDE, round(_SIDE / period))
    excess = change - np.column_stack([running_median(axis, 7) for axis in change.T])
    size = np.linalg.norm(excess, axis=1)
    usual = uniform_filter1d(np.minimum(size, smallest / 2), 6 * side)
    outlying = (size > np.maximum(_MIN_OUTLIER * usual, smallest / 2)) & (size == maximum_filter1d(size, 2 * side - 1))
    outlying &= np.diff(t, prepend=t[0]) < max(5 * period, 0.25)  # across a gap the field itself may change
    outlying[:side] = outlying[len(t) - side + 1 :] = False
    blur = min(int(_MAX_BLUR / period), 2)
    steps = [_fit_step(field, excess, row, side, blur) for row in np.flatnonzero(outlying).tolist()]
    sure = [step for step in steps if np.linalg.norm(step.size) > max(smallest, _MIN_SNR * step.noise)]
    return sorted(_pool_steps(sure, steps, excess), key=lambda step: step.row)


def _fit_step(field: Array, excess: Array, row: int, side: int, blur: int) -> _IronJump:
    """A sensor's own filter may spread a step over the samples next to it; those are left out of the regression."""

    def shares(other: int) -> bool:
        return side <= other < len(field) - side and excess[other] @ excess[row] > 0.25 * excess[row] @ excess[row]

    first = last = row
    while row - first < blur and shares(first - 1):
        first -= 1
    while last - row < blur and shares(last + 1):
        last += 1
    rows = np.r_[first - side : first, last : last + side]
    design = np.column_stack([rows >= last, np.vander((rows - row) / side, 3)])
    fitted = np.linalg.lstsq(design, field[rows])[0]
    noise = np.sqrt(np.sum((field[rows] - design @ fitted) ** 2) / (len(rows) - 4))
    # A steep flank of the field fits a step too, but the differences beside it are then large as well.
    flanks = np.linalg.norm(excess[[first - 1, last + 1]].sum(axis=0)) / 2
    return _IronJump(last, fitted[0], float(max(noise, flanks, 0.05)), last - first)


def _pool_steps(sure: list[_IronJump], candidates: list[_IronJump], excess: Array) -> list[_IronJump]:
    """Each sure step; and for a load that cycles, all of its edges at one size, on and off in turn."""
    found: dict[int, _IronJump] = {}
    for seed in sorted(sure, key=lambda step: step.noise):
        if seed.row in found:
            continue
        reach = _SIZE_TOLERANCE * np.linalg.norm(seed.size)
        edges = [
            (step, sign)
            for step in candidates
            for sign in (1, -1)
            if step.row not in found and np.linalg.norm(sign * step.size - seed.size) < reach
        ]
        if len({sign for _, sign in edges}) == 1 and len(edges) < 3:
            found[seed.row] = seed
            continue
        size = np.average([sign * step.size for step, sign in edges], 0, [step.noise**-2 for step, _ in edges])
        found |= {step.row: replace(step, size=sign * size) for step, sign in edges}
        for (step, sign), (later, next_sign) in pairwise(edges):
            # A load cannot go on twice: the edge between was missed, and a matched filter finds it.
            if sign == next_sign and later.row > step.row + 1:
                match = excess[step.row + 1 : later.row] @ (-sign * size) / (size @ size)
                if match.max() > 0.4:
                    row = step.row + 1 + int(match.argmax())
                    found[row] = _IronJump(row, -sign * size, step.noise)
    return list(found.values())

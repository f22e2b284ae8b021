"""Cuts the samples at keyframes, and sums each interval into what the factors need."""

from dataclasses import dataclass, fields, replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse
from scipy.ndimage import uniform_filter1d

from estimation.drive.samples import Samples
from estimation.errors import UnusableDataError
from factors.core.geometry import Array, Indices, exp, rotate, unrotate

_VIBRATION_WINDOW = 0.1  # s: what a mean over this long removes is vibration
_FEWEST_STEPS = 2


@dataclass(frozen=True)
class Intervals:
    """One row per interval between keyframes. ΔR and Δv run from the keyframe, with the biases left in.

    `t` alone has a row per keyframe, and `sample_turn` one per sample.
    """

    t: Array
    first_sample: Indices
    steps: Any  # per interval, an array of force, turn rate and dt
    mean: Array  # force and turn rate
    vibration: Array  # high-pass covariance times the sample time, of force and of turn rate
    spread: Array  # standard deviation, per axis
    gap: Array  # length of any gap, times the share of the interval that it takes
    turn: Array  # ΔR at the end
    boost: Array  # Δv at the end
    carry: Array  # mean of ΔRᵀ
    fall: Array  # mean of τ ΔRᵀ
    push: Array  # mean of ΔRᵀ Δv
    magnetic: Array | None  # mean of ΔR m
    sample_turn: Array | None  # ΔR at each sample; kept with a magnetometer only

    def __len__(self) -> int:
        return len(self.t) - 1

    def __getitem__(self, rows: slice) -> "Intervals":
        """Consecutive intervals, without what refers to samples."""
        first, stop, _ = rows.indices(len(self))
        parts = {name: own[rows] for name in _PER_INTERVAL if (own := getattr(self, name)) is not None}
        return replace(self, t=self.t[first : stop + 1], first_sample=self.first_sample[:0], sample_turn=None, **parts)

    def then(self, later: "Intervals") -> "Intervals":
        """With the intervals that start at the last keyframe. A silent magnetometer keeps its last reading."""
        if self.magnetic is not None and later.magnetic is None:
            later = replace(later, magnetic=np.tile(self.magnetic[-1], (len(later), 1)))
        parts = {
            name: np.concatenate([own, getattr(later, name)])
            for name in _PER_INTERVAL
            if (own := getattr(self, name)) is not None
        }
        return replace(self[:], t=np.concatenate([self.t, later.t[1:]]), **parts)

    @property
    def dt(self) -> Array:
        return np.diff(self.t)

    @property
    def force(self) -> Array:
        return self.mean[:, :3]

    @property
    def rate(self) -> Array:
        return self.mean[:, 3:]


_PER_INTERVAL = [one.name for one in fields(Intervals) if one.name not in ("t", "first_sample", "sample_turn")]


def cut(samples: Samples, period: float, fewest: int = 3, whole: Indices | None = None) -> Intervals:
    """Keyframes fall on samples, about `period` apart. Fewer intervals than `fewest` are an error.

    Each row of `whole` is the first and the last sample of a span that becomes one interval.
    """
    t, readings = samples.t, samples.readings
    bounds = _keyframes(t, period, fewest)
    if whole is not None and len(whole):
        bounds = _around(bounds, whole)
    dt, middle = np.diff(t), (readings[1:] + readings[:-1]) / 2
    # Preintegration applies a step's force at the attitude of its start; the mean attitude is half a step on.
    force = middle[:, :3] + np.cross(middle[:, 3:], middle[:, :3]) * dt[:, None] / 2
    steps = np.empty(len(bounds) - 1, dtype=object)
    for row, part in enumerate(np.split(np.column_stack([force, middle[:, 3:], dt]), bounds[1:-1])):
        steps[row] = part

    share = dt / np.repeat(np.diff(t[bounds]), np.diff(bounds))  # of its interval, that each step takes

    def mean(per_step: Array, weight: Array | float = 1.0) -> Array:
        averaging = sparse.csr_array((share * weight, np.arange(len(dt)), bounds))
        return (averaging @ per_step.reshape(len(dt), -1)).reshape(-1, *per_step.shape[1:])

    def mean_of_ends(start: Array, end: Array) -> Array:
        return mean(start + end) / 2

    turn, next_turn, boost, next_boost = _integrate(bounds, exp(middle[:, 3:] * dt[:, None]), force * dt[:, None])
    elapsed = t[:-1] - np.repeat(t[bounds[:-1]], np.diff(bounds))
    usual = np.median(dt)
    shaking = readings - uniform_filter1d(readings, max(3, round(_VIBRATION_WINDOW / usual) | 1), axis=0)
    shaking, magnetic = shaking[:-1].reshape(-1, 2, 3), samples.magnetic
    return Intervals(
        t=t[bounds],
        first_sample=bounds,
        steps=steps,
        mean=mean(middle),
        vibration=mean(np.einsum("nsi,nsj->nsij", shaking, shaking)) * usual,
        spread=np.sqrt(np.maximum(mean(readings[:-1] ** 2) - mean(readings[:-1]) ** 2, 0)),
        gap=mean(np.maximum(samples.gap[:-1], samples.gap[1:])),
        turn=next_turn[bounds[1:] - 1],
        boost=next_boost[bounds[1:] - 1],
        carry=mean_of_ends(turn, next_turn).mT,
        fall=(mean(turn, elapsed) + mean(next_turn, elapsed + dt)).mT / 2,
        push=mean_of_ends(unrotate(turn, boost), unrotate(next_turn, next_boost)),
        magnetic=None
        if magnetic is None
        else mean_of_ends(rotate(turn, magnetic[:-1]), rotate(next_turn, magnetic[1:])),
        sample_turn=None if magnetic is None else np.concatenate([turn, next_turn[-1:]]),
    )


def coarsened(intervals: Intervals, longest: float) -> Intervals:
    """With steps merged up to `longest` seconds, as GTSAM takes one call for each.

    The coning and sculling terms (Savage, 1998) keep ΔR and Δv the same to second order.
    """
    steps, bounds = np.concatenate(intervals.steps), intervals.first_sample
    if (stride := int(longest / np.median(steps[:, 6]))) < 2:
        return intervals
    starts = np.flatnonzero((np.arange(len(steps)) - np.repeat(bounds[:-1], np.diff(bounds))) % stride == 0)
    velocity, angle = steps[:, :3] * steps[:, 6:], steps[:, 3:6] * steps[:, 6:]
    before = np.cumsum(angle, axis=0) - angle
    before -= np.repeat(before[starts], np.diff(starts, append=len(steps)), axis=0)
    summed = np.hstack([velocity + np.cross(before, velocity), angle + np.cross(before, angle) / 2, steps[:, 6:]])
    summed = np.add.reduceat(summed, starts)
    summed[:, :6] /= summed[:, 6:]
    merged = np.empty(len(intervals), dtype=object)
    for row, part in enumerate(np.split(summed, np.searchsorted(starts, bounds[1:-1]))):
        merged[row] = part
    return replace(intervals, steps=merged)


def _keyframes(t: Array, period: float, fewest: int) -> Indices:
    """The samples at which keyframes fall; the first and the last are among them."""
    period = max(period, _FEWEST_STEPS * float(np.median(np.diff(t))))
    wanted = np.linspace(t[0], t[-1], round((t[-1] - t[0]) / period) + 1)
    bounds = np.unique(np.rint(np.interp(wanted, t, np.arange(len(t)))).astype(np.intp))
    if len(bounds) <= fewest:
        raise UnusableDataError(f"the IMU log lasts only {t[-1] - t[0]:.3g} s; give at least {fewest * period:.3g} s")
    return bounds


def _around(bounds: Indices, whole: Indices) -> Indices:
    """Keyframes at the ends of the spans, in place of those in and close to them."""
    near = max(_FEWEST_STEPS, int(np.median(np.diff(bounds))) // 3)
    clear = ((bounds[:, None] < whole[:, 0] - near) | (bounds[:, None] > whole[:, 1] + near)).all(axis=1)
    ends = [0]
    for first, last in whole.tolist():
        first = first and max(first, ends[-1] + _FEWEST_STEPS)
        if last >= first + _FEWEST_STEPS:
            ends += [first, last]
    kept = [end for end in ends if end <= bounds[-1] - _FEWEST_STEPS]
    return np.unique(np.concatenate([bounds[-1:], bounds[clear], kept]))


def _integrate(bounds: Indices, step_turn: Array, step_boost: Array) -> tuple[Array, Array, Array, Array]:
    """ΔR before and after each step, then Δv likewise. All intervals advance together."""
    lengths = np.diff(bounds)
    # The steps by their offset in the interval. Those of longer intervals come first, as the others end before them.
    starts, going = bounds[:-1][np.argsort(-lengths)], len(lengths) - np.cumsum(np.bincount(lengths))[:-1]
    order = np.concatenate([starts[:count] + offset for offset, count in enumerate(going.tolist())])
    products = step_turn.take(order, axis=0)
    for before, step in pairwise(np.split(products, np.cumsum(going)[:-1])):
        step[:] = before[: len(step)] @ step
    turn, next_turn = np.empty_like(step_turn), np.empty_like(step_turn)
    next_turn[order] = products
    turn[1:], turn[bounds[:-1]] = next_turn[:-1], np.eye(3)
    gained = rotate(turn, step_boost)
    summed = np.cumsum(gained, axis=0) - gained
    boost = summed - np.repeat(summed[bounds[:-1]], lengths, axis=0)
    return turn, next_turn, boost, boost + gained

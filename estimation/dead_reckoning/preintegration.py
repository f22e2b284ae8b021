"""IMU preintegration: cuts the samples at keyframes, and sums each interval in the axes of its first keyframe.

    ΔR ← ΔR exp(ω dt),      Δv ← Δv + ΔR f dt

with f the specific force and ω the turn rate, biases left in. The EKF and the NHC factor use these sums and their
means over the interval. GTSAM's `ImuFactor` integrates the same steps itself.
"""

from dataclasses import dataclass, fields, replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.ndimage import uniform_filter1d

from estimation.dead_reckoning.imu_cleaning import ImuSamples
from estimation.errors import UnusableDataError
from factors.core.geometry import Array, Indices, exp, rotate, unrotate

_VIBRATION_WINDOW = 0.1  # s: what a moving mean over this long removes counts as vibration
_MIN_STEPS = 2  # per interval


@dataclass(frozen=True)
class ImuIntervals:
    """One row per interval, except that `t` has one per keyframe and `sample_delta_rotation` one per sample."""

    t: Array
    first_sample: Indices
    steps: NDArray[np.object_]  # per interval, rows of force, turn rate and dt
    mean: Array  # of the force and the turn rate, side by side
    vibration: Array  # high-pass covariance times the sample time, of force and of turn rate
    spread: Array  # standard deviation, per axis
    gap: Array  # length of any gap, times the share of the interval that it takes
    delta_rotation: Array  # ΔR at the end
    delta_velocity: Array  # Δv at the end
    mean_delta_rotation: Array  # mean of ΔRᵀ
    mean_timed_rotation: Array  # mean of τ ΔRᵀ, with τ the time since the keyframe
    mean_delta_velocity: Array  # mean of ΔRᵀ Δv
    magnetic: Array | None  # mean of ΔR m, with m the magnetometer's reading
    sample_delta_rotation: Array | None  # ΔR at each sample; kept with a magnetometer only

    def __len__(self) -> int:
        return len(self.t) - 1

    def __getitem__(self, rows: slice) -> "ImuIntervals":
        """Consecutive intervals, without what refers to samples."""
        first, stop, _ = rows.indices(len(self))
        parts = {name: own[rows] for name in _PER_INTERVAL if (own := getattr(self, name)) is not None}
        without_samples = replace(self, first_sample=self.first_sample[:0], sample_delta_rotation=None)
        return replace(without_samples, t=self.t[first : stop + 1], **parts)

    def extended(self, later: "ImuIntervals") -> "ImuIntervals":
        """With the intervals that start at the last keyframe. A silent magnetometer keeps its last reading."""
        if self.magnetic is not None and later.magnetic is None:
            later = replace(later, magnetic=np.tile(self.magnetic[-1], (len(later), 1)))
        present = [name for name in _PER_INTERVAL if getattr(self, name) is not None]
        parts = {name: np.concatenate([getattr(self, name), getattr(later, name)]) for name in present}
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


_PER_INTERVAL = {one.name for one in fields(ImuIntervals)} - {"t", "first_sample", "sample_delta_rotation"}


def preintegrate(samples: ImuSamples, period: float, fewest: int = 3, whole: Indices | None = None) -> ImuIntervals:
    """Keyframes fall on samples, about `period` apart. Fewer intervals than `fewest` are an error.

    Each row of `whole` is the first and the last sample of a span that becomes one interval.
    """
    t, readings = samples.t, samples.readings
    bounds = _keyframes(t, period, fewest)
    if whole is not None and len(whole):
        bounds = _keyframes_around(bounds, whole)
    dt, middle = np.diff(t), (readings[1:] + readings[:-1]) / 2
    # Preintegration applies a step's force at the attitude of its start; the mean attitude is half a step on.
    force = middle[:, :3] + np.cross(middle[:, 3:], middle[:, :3]) * dt[:, None] / 2
    share = dt / np.repeat(np.diff(t[bounds]), np.diff(bounds))  # of its interval, that each step takes

    def mean(per_step: Array, weight: Array | float = 1.0) -> Array:
        averaging = sparse.csr_array((share * weight, np.arange(len(dt)), bounds))
        return (averaging @ per_step.reshape(len(dt), -1)).reshape(-1, *per_step.shape[1:])

    # ΔR and Δv before and after each step: (steps, 3, 3) and (steps, 3).
    rotation, next_rotation, velocity, next_velocity = _integrate(bounds, middle[:, 3:], force, dt)
    elapsed = t[:-1] - np.repeat(t[bounds[:-1]], np.diff(bounds))
    sample_time = np.median(dt)
    low_pass = uniform_filter1d(readings, max(3, round(_VIBRATION_WINDOW / sample_time) | 1), axis=0)
    high_pass = (readings - low_pass)[:-1].reshape(-1, 2, 3)  # (steps, force and turn rate, 3)
    if (magnetic := samples.magnetic) is not None:
        magnetic = mean(rotate(rotation, magnetic[:-1]) + rotate(next_rotation, magnetic[1:])) / 2
    return ImuIntervals(
        t=t[bounds],
        first_sample=bounds,
        steps=_split_steps(np.column_stack([force, middle[:, 3:], dt]), bounds[1:-1]),
        mean=mean(middle),
        vibration=mean(np.einsum("nsi,nsj->nsij", high_pass, high_pass)) * sample_time,
        spread=np.sqrt(np.maximum(mean(readings[:-1] ** 2) - mean(readings[:-1]) ** 2, 0)),
        gap=mean(np.maximum(samples.gap[:-1], samples.gap[1:])),
        delta_rotation=next_rotation[bounds[1:] - 1],
        delta_velocity=next_velocity[bounds[1:] - 1],
        mean_delta_rotation=(mean(rotation + next_rotation) / 2).mT,
        mean_timed_rotation=(mean(rotation, elapsed) + mean(next_rotation, elapsed + dt)).mT / 2,
        mean_delta_velocity=mean(unrotate(rotation, velocity) + unrotate(next_rotation, next_velocity)) / 2,
        magnetic=magnetic,
        sample_delta_rotation=None if magnetic is None else np.concatenate([rotation, next_rotation[-1:]]),
    )


def merge_steps(intervals: ImuIntervals, longest: float) -> ImuIntervals:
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
    return replace(intervals, steps=_split_steps(summed, np.searchsorted(starts, bounds[1:-1])))


def _split_steps(steps: Array, at: Indices) -> NDArray[np.object_]:
    return np.fromiter(np.split(steps, at), dtype=object, count=len(at) + 1)


def _keyframes(t: Array, period: float, fewest: int) -> Indices:
    """The samples at which keyframes fall; the first and the last are among them."""
    period = max(period, _MIN_STEPS * float(np.median(np.diff(t))))
    wanted = np.linspace(t[0], t[-1], round((t[-1] - t[0]) / period) + 1)
    bounds = np.unique(np.rint(np.interp(wanted, t, np.arange(len(t)))).astype(np.intp))
    if len(bounds) <= fewest:
        raise UnusableDataError(f"the IMU log lasts only {t[-1] - t[0]:.3g} s; give at least {fewest * period:.3g} s")
    return bounds


def _keyframes_around(bounds: Indices, whole: Indices) -> Indices:
    """Keyframes at the ends of the spans, in place of those in and close to them."""
    near = max(_MIN_STEPS, int(np.median(np.diff(bounds))) // 3)
    clear = ((bounds[:, None] < whole[:, 0] - near) | (bounds[:, None] > whole[:, 1] + near)).all(axis=1)
    ends = [0]
    for first, last in whole.tolist():
        first = first and max(first, ends[-1] + _MIN_STEPS)
        if last >= first + _MIN_STEPS:
            ends += [first, last]
    kept = [end for end in ends if end <= bounds[-1] - _MIN_STEPS]
    return np.unique(np.concatenate([bounds[-1:], bounds[clear], kept]))


def _integrate(bounds: Indices, rate: Array, force: Array, dt: Array) -> tuple[Array, Array, Array, Array]:
    """ΔR before and after each step, then Δv likewise. All intervals advance together."""
    lengths, step_rotation = np.diff(bounds), exp(rate * dt[:, None])
    # The steps by their offset in the interval. Those of longer intervals come first, as the others end before them.
    starts, unfinished = bounds[:-1][np.argsort(-lengths)], len(lengths) - np.cumsum(np.bincount(lengths))[:-1]
    order = np.concatenate([starts[:count] + offset for offset, count in enumerate(unfinished.tolist())])
    products = step_rotation.take(order, axis=0)
    for before, step in pairwise(np.split(products, np.cumsum(unfinished)[:-1])):
        step[:] = before[: len(step)] @ step
    rotation, next_rotation = np.empty_like(step_rotation), np.empty_like(step_rotation)
    next_rotation[order] = products
    rotation[1:], rotation[bounds[:-1]] = next_rotation[:-1], np.eye(3)
    gained = rotate(rotation, force * dt[:, None])
    summed = np.cumsum(gained, axis=0) - gained
    velocity = summed - np.repeat(summed[bounds[:-1]], lengths, axis=0)
    return rotation, next_rotation, velocity, velocity + gained

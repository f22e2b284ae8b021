"""Preintegration: a fast sensor's rows, composed over each interval between keyframes, with their covariance.

For slices T₁ … Tₙ of an interval, with noise Qᵢ each:

    Z = T₁ ∘ … ∘ Tₙ,     Σ = ∑ Adᵢ Qᵢ Adᵢᵀ,     Adᵢ = Ad((Tᵢ₊₁ ∘ … ∘ Tₙ)⁻¹)
"""

from dataclasses import dataclass

import numpy as np

from estimation.graph.lookup import SAME_TIME
from factors.core.geometry import Array, Indices
from factors.core.manifolds import Manifold


@dataclass(frozen=True)
class TimeSlices:
    """Time, cut at every keyframe and between every two rows, as far as both reach.

    Each slice lasts `dt`, and is the `share` of its `row`. `intervals` are those between keyframes that the rows cover
    whole, and `firsts` their first slices.
    """

    dt: Array
    row: Indices
    share: Array
    intervals: Indices
    firsts: Indices

    @property
    def stops(self) -> Indices:
        return np.append(self.firsts[1:], len(self.dt))


def slice_time(bounds: Array, keyframes: Array) -> TimeSlices:
    """Row i lasts from `bounds[i]` to `bounds[i + 1]`."""
    inside = np.flatnonzero((keyframes >= bounds[0] - SAME_TIME) & (keyframes <= bounds[-1] + SAME_TIME))
    if len(inside) < 2:
        return TimeSlices(np.empty(0), np.empty(0, np.intp), np.empty(0), inside[:0], inside[:0])
    times = keyframes[inside]
    closest = times[np.rint(np.interp(bounds, times, np.arange(len(times)))).astype(np.intp)]
    bounds = np.where(np.abs(bounds - closest) <= SAME_TIME, closest, bounds)
    edges = np.union1d(times, bounds[(bounds > times[0]) & (bounds < times[-1])])
    row, dt = np.searchsorted(bounds, edges[:-1], side="right") - 1, np.diff(edges)
    return TimeSlices(dt, row, dt / np.diff(bounds)[row], inside[:-1], np.searchsorted(edges, times[:-1]))


def running_product(kind: Manifold, steps: Array) -> Array:
    """The identity, then each step composed onto all before it. A parallel prefix scan, in log₂ n passes."""
    product, reach = np.concatenate([kind.origin(1), steps]), 1
    while reach < len(product):
        product[reach:] = kind.compose(product[:-reach], product[reach:])
        reach *= 2
    return product


def preintegrate(kind: Manifold, twists: Array, variances: Array, slices: TimeSlices) -> tuple[Array, Array]:
    """Each interval's motion and its covariance, from each row's twist and variances in GTSAM's tangent space."""
    path = running_product(kind, kind.exp(twists[slices.row] * slices.share[:, None]))
    ends = np.repeat(slices.stops, slices.stops - slices.firsts)
    adjoints = kind.adjoint(kind.between(path[ends], path[1:]))  # (slices, dimension, dimension)
    noise = variances[slices.row] * slices.share[:, None]
    covariance = np.add.reduceat((adjoints * noise[:, None]) @ adjoints.mT, slices.firsts)
    return kind.between(path[slices.firsts], path[slices.stops]), covariance

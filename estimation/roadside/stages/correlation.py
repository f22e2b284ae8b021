"""Speeds and directions without tracking, from the cross-correlation of nearby sensors' reports.

Pairs of reports are binned by distance / lag. A peak's height is (pairs − chance) / √(chance + 1) sigmas.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from estimation.numerics.columns import groups
from estimation.roadside.records import DIRECTIONS, Flows, RoadRecording
from factors.core.geometry import Array

_SPEEDS = np.geomspace(1.5, 70.0, 45)  # m/s: the edges of the bins in which pairs of reports are counted
_BINS = 3  # that are summed into a peak
_FARTHEST_PAIR = 3  # sensors
_MIN_SIGMAS, _MIN_RATIO = 4.0, 2.5  # sigmas above chance; times chance, which vehicles in platoons do not reach


@dataclass(frozen=True)
class CorrelationPeaks:
    """Per lane line and direction, the highest peak: its `speed`, its height in `sigmas`, and its `ratio` to chance."""

    speed: Array
    sigmas: Array
    ratio: Array

    @classmethod
    def of(cls, road: RoadRecording) -> "CorrelationPeaks":
        pairs, poisson = (sliding_window_view(counts, _BINS, axis=2).sum(axis=3) for counts in _count_pairs(road))
        bunching = np.median(pairs / np.maximum(poisson, 1e-9), axis=(1, 2), keepdims=True)
        chance = poisson * np.maximum(bunching, 1)
        sigmas = (pairs - chance) / np.sqrt(chance + 1)  # (lines, directions, bins)
        peak = sigmas.argmax(axis=2, keepdims=True)
        speed = np.sqrt(_SPEEDS[:-_BINS] * _SPEEDS[_BINS:])[peak[..., 0]]
        speed[road.layout.spacing / speed < 2 * road.layout.resolution] = np.nan
        return cls(speed, *(np.take_along_axis(values, peak, 2)[..., 0] for values in (sigmas, pairs / (chance + 1))))

    @property
    def main(self) -> Flows:
        """Each line's busier direction."""
        rising = self.sigmas[:, 0] >= self.sigmas[:, 1]
        return np.column_stack([rising, ~rising])

    @property
    def flows(self) -> Flows:
        """With the other direction too, where it shows clearly."""
        return self.main | ((self.sigmas > _MIN_SIGMAS) & (self.ratio > _MIN_RATIO))

    def speeds_or(self, otherwise: Array) -> Array:
        return np.where(self.flows & (self.sigmas > _MIN_SIGMAS) & np.isfinite(self.speed), self.speed, otherwise)


def _count_pairs(road: RoadRecording) -> tuple[Array, Array]:
    """Per line, direction and bin: the pairs of reports, and those that independent, steady streams would give."""
    layout, reports, lines = road.layout, road.reports, len(road.layout.lines)
    duration = max(np.ptp(reports.period()), 1.0)
    dithered = reports.t + layout.resolution * np.random.default_rng(0).random(len(reports))
    times = {stud: np.sort(dithered[own]) for stud, own in groups(layout.stud(reports.sensor, reports.lane))}
    pairs, poisson = np.zeros((2, lines, len(DIRECTIONS), len(_SPEEDS) - 1))
    for stud, t in times.items():
        sensor, lane = divmod(stud, lines)
        for ahead in range(1, _FARTHEST_PAIR + 1):
            if (other := times.get(stud + ahead * lines)) is not None:
                lags = DIRECTIONS[:, None] * (layout.positions[sensor + ahead] - layout.positions[sensor]) / _SPEEDS
                cumulative = np.searchsorted(other, t + lags[..., None]).sum(axis=2)  # (directions, bin edges)
                pairs[lane] += np.abs(np.diff(cumulative))
                poisson[lane] += np.abs(np.diff(lags)) * len(t) * len(other) / duration
    return pairs, poisson

"""Preprocessing: drops stuck sensors, flags radio bursts, and estimates each channel's noise floor.

Bursts are found by a Hampel filter: a reading y is one if |y − running median| > 4 σ + a margin for a target's peak.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from estimation.dipole.options import DipoleOptions
from estimation.dipole.records import DipoleRecording, SensorNetwork
from estimation.dipole.stages.front_end import series
from estimation.trajectory import runs
from factors.core.geometry import Array, Mask

_BURST_WINDOW = 0.5  # s: the running median's width; bursts must fill less than half of it
_MIN_BURST_SIGMAS = 4.0
_MIN_STUCK_READINGS = 20
_NOISE_BLOCK = 40  # readings per estimate of the noise; a low quantile of those leaves the target out


@dataclass(frozen=True)
class MagneticScene:
    """The readings, with the present estimate of all that is in them besides the targets' dipoles.

    `precision` is a reading's weight: one over its sigma, or less for an outlier. `model_error` is the part of a
    target's signal that its track does not give.
    """

    network: SensorNetwork
    options: DipoleOptions
    floor: Array  # (channels,): the noise floor, as a sigma in nT
    gain: Array  # (sensors,): the relative gain error
    t: Array  # (epochs,)
    times: Array  # (epochs, channels), as are the arrays below
    reading: Array
    burst: Mask
    offset: Array
    drift: Array  # (epochs, axes): of the Earth's field
    model_error: Array
    precision: Array

    def __getitem__(self, rows: slice) -> "MagneticScene":
        names = ("t", "times", "reading", "burst", "offset", "drift", "model_error", "precision")
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    def between(self, start: float, stop: float) -> slice:
        """The epochs from one time to another, both included."""
        return slice(int(np.searchsorted(self.t, start)), int(np.searchsorted(self.t, stop, side="right")))

    @property
    def period(self) -> float:
        return float(np.median(np.diff(self.t)))

    @property
    def anomaly(self) -> Array:
        """The readings less the background and the model's error."""
        return self.reading - self.model_error - self.offset - np.tile(self.drift, len(self.network.names))

    @property
    def clean(self) -> Array:
        """The anomaly, with holes where the bursts were."""
        return np.where(self.burst, np.nan, self.anomaly)

    def without(self, channels: Mask) -> "MagneticScene":
        return replace(self, reading=np.where(channels, np.nan, self.reading), precision=self.precision * ~channels)


def preprocess(recording: DipoleRecording, options: DipoleOptions, *, ongoing: bool = False) -> MagneticScene:
    """A scene with no background yet. In an `ongoing` recording, a late change may be a target's, and is no burst."""
    network, reading = recording.network, np.where(_stuck_readings(recording.reading), np.nan, recording.reading)
    width = max(int(_BURST_WINDOW / recording.period) | 1, 5)
    median = series.fill_gaps(series.running_median(reading, width)[0])
    # In the short window at either end, a burst can be the majority.
    half = min(width, len(median)) // 2
    median = median[np.clip(np.arange(len(median)), half, None if ongoing else max(len(median) - 1 - half, half))]
    # A target's own peak also stands out from the median; it does so where the median moves, or is far from its level.
    swing = maximum_filter1d(median, width, axis=0) - minimum_filter1d(median, width, axis=0)
    margin = 0.5 * swing + 0.2 * np.abs(median - np.median(median, axis=0))
    departure = np.abs(reading - median)
    # The first estimate uses no second differences: at low rates, bursts spoil most of them.
    floor = _noise_floor(np.full_like(reading, np.nan), departure, options.least_noise)
    for _ in range(2):
        burst = departure > _MIN_BURST_SIGMAS * floor + margin
        floor = _noise_floor(np.where(burst, np.nan, reading), np.where(burst, np.nan, departure), options.least_noise)
    offset, drift = np.zeros_like(reading), np.zeros((len(reading), network.axes))
    precision, gain = (np.isfinite(reading) & ~burst) / floor, np.zeros(len(network.names))
    t, times, model_error = recording.t, recording.times, np.zeros_like(reading)
    return MagneticScene(network, options, floor, gain, t, times, reading, burst, offset, drift, model_error, precision)


def _stuck_readings(reading: Array) -> Mask:
    """Readings that repeat one value for long, while most channels' keep changing."""
    steps = np.diff(series.fill_gaps(reading), axis=0) != 0
    changing, found = np.mean(steps, axis=1) > 0.5, np.zeros(reading.shape, dtype=bool)
    for channel, moves in enumerate(steps.T):
        spans = runs(~moves)
        for start, stop in spans[spans[:, 1] - spans[:, 0] >= min(_MIN_STUCK_READINGS, len(moves))]:
            whole = stop - start == len(moves) and np.mean(steps.any(axis=0)) > 0.5
            found[start : stop + 1, channel] = whole or np.mean(changing[start:stop]) > 0.8
    return found & np.isfinite(reading)


def _noise_floor(reading: Array, departure: Array, least: float) -> Array:
    """Second differences see white noise whatever the signal; departures from the median see filtered noise too."""
    second_difference = np.abs(np.diff(reading, 2, axis=0, prepend=np.nan, append=np.nan)) / np.sqrt(6)
    count = max(len(reading) // _NOISE_BLOCK, 1)
    whole_blocks = np.array([second_difference, departure])[:, : len(reading) // count * count]
    blocks = whole_blocks.reshape(2, count, -1, reading.shape[1])  # (2, blocks, readings, channels)
    spread = np.sort(series.MAD_TO_SIGMA * np.fmax(*series.median(blocks, axis=2)), axis=0)  # (blocks, channels)
    quantile = spread[(0.4 * np.isfinite(spread).sum(axis=0)).astype(int), np.arange(reading.shape[1])]
    steps = np.abs(np.diff(reading, axis=0))
    resolution = np.min(steps, axis=0, where=steps > 0, initial=np.inf)
    quantisation = np.nan_to_num(series.median(np.where(np.isfinite(resolution), resolution, np.nan))) / np.sqrt(12)
    return np.fmax(quantile, max(quantisation, least))

"""The readings as the estimator sees them: without stuck sensors, with bursts marked and each channel's noise known."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from estimation.dipole.network import Network, Recording
from estimation.dipole.options import DipoleOptions
from estimation.dipole.stages.front_end import series
from estimation.trajectory import runs
from factors.core.geometry import Array, Mask

_BURST_WINDOW = 0.5  # s: bursts must fill less than half of it
_BURST_SIGMAS = 4.0
_STUCK_READINGS = 20
_NOISE_READINGS = 40  # per estimate of the noise; a low quantile of those leaves the target out


@dataclass(frozen=True)
class Scene:
    """`floor` is each channel's noise and `gain` each sensor's gain error. All else has a row per epoch.

    `offset` has a column per channel and `drift` one per axis. `precision` is the weight of each reading: one over its
    sigma, or less for an outlier. `model_error` is the part of a target's signal that its track does not give.
    """

    network: Network
    options: DipoleOptions
    floor: Array
    gain: Array
    t: Array
    times: Array
    reading: Array
    burst: Mask
    offset: Array
    drift: Array
    model_error: Array
    precision: Array

    def __getitem__(self, rows: slice) -> "Scene":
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

    def without(self, channels: Mask) -> "Scene":
        return replace(self, reading=np.where(channels, np.nan, self.reading), precision=self.precision * ~channels)


def inspect(recording: Recording, options: DipoleOptions, *, ongoing: bool = False) -> Scene:
    """A scene with no background yet. In an `ongoing` recording, a late change may be a target's, and is no burst."""
    network, reading = recording.network, np.where(stuck(recording.reading), np.nan, recording.reading)
    width = max(int(_BURST_WINDOW / recording.period) | 1, 5)
    smooth = series.bridged(series.running_median(reading, width)[0])
    # In the short window at either end, a burst can be the majority.
    half = min(width, len(smooth)) // 2
    smooth = smooth[np.clip(np.arange(len(smooth)), half, None if ongoing else max(len(smooth) - 1 - half, half))]
    # A target's own peak also stands out from the median; it does so where the median moves, or is far from its level.
    swing = maximum_filter1d(smooth, width, axis=0) - minimum_filter1d(smooth, width, axis=0)
    slack = 0.5 * swing + 0.2 * np.abs(smooth - np.median(smooth, axis=0))
    departure = np.abs(reading - smooth)
    floor = _noise(
        np.full_like(reading, np.nan), departure, options.least_noise
    )  # at low rates, bursts spoil most second differences
    for _ in range(2):
        burst = departure > _BURST_SIGMAS * floor + slack
        floor = _noise(np.where(burst, np.nan, reading), np.where(burst, np.nan, departure), options.least_noise)
    offset, drift = np.zeros_like(reading), np.zeros((len(reading), network.axes))
    precision, gain = (np.isfinite(reading) & ~burst) / floor, np.zeros(len(network.names))
    return Scene(
        network,
        options,
        floor,
        gain,
        recording.t,
        recording.times,
        reading,
        burst,
        offset,
        drift,
        0 * offset,
        precision,
    )


def stuck(reading: Array) -> Mask:
    """Readings that repeat one value for long, while most channels' keep changing."""
    steps = np.diff(series.bridged(reading), axis=0) != 0
    changing, found = np.mean(steps, axis=1) > 0.5, np.zeros(reading.shape, dtype=bool)
    for channel, moves in enumerate(steps.T):
        spans = runs(~moves)
        for start, stop in spans[spans[:, 1] - spans[:, 0] >= min(_STUCK_READINGS, len(moves))]:
            whole = stop - start == len(moves) and np.mean(steps.any(axis=0)) > 0.5
            found[start : stop + 1, channel] = whole or np.mean(changing[start:stop]) > 0.8
    return found & np.isfinite(reading)


def _noise(reading: Array, departure: Array, least: float) -> Array:
    """Second differences see white noise whatever the signal; departures from the median see filtered noise too."""
    curvature = np.abs(np.diff(reading, 2, axis=0, prepend=np.nan, append=np.nan)) / np.sqrt(6)
    count = max(len(reading) // _NOISE_READINGS, 1)
    blocks = np.array([curvature, departure])[:, : len(reading) // count * count].reshape(
        2, count, -1, reading.shape[1]
    )
    spread = np.sort(series.MAD_TO_SIGMA * np.fmax(*series.median(blocks, axis=2)), axis=0)
    quantile = spread[(0.4 * np.isfinite(spread).sum(axis=0)).astype(int), np.arange(reading.shape[1])]
    steps = np.abs(np.diff(reading, axis=0))
    resolution = np.min(steps, axis=0, where=steps > 0, initial=np.inf)
    rounding = np.nan_to_num(series.median(np.where(np.isfinite(resolution), resolution, np.nan))) / np.sqrt(12)
    return np.fmax(quantile, max(rounding, least))

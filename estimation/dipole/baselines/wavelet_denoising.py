"""The paper's preparation of the signals: wavelet packets against the radio, and the reference against the drift."""

import numpy as np
import pywt

from estimation.dipole.network import Recording
from estimation.dipole.options import DipoleOptions
from estimation.dipole.stages.front_end import background, detection, series
from estimation.dipole.stages.front_end.grid_search import Search
from estimation.dipole.stages.front_end.preprocessing import inspect
from factors.core.geometry import Array

_WAVELET = "sym4"
_SLOWEST_BAND = 0.6  # Hz: the band that is always kept ends near here, under the radio's rate
_ENTROPY = 0.4  # of its largest value
_INTERFERED = 0.01  # share of the readings in bursts


def without_interference(signal: Array, levels: int) -> Array:
    """Drop the packets of high entropy. Periodic bursts and noise spread over all time; a passing target does not."""
    levels = min(levels, pywt.dwt_max_level(len(signal), _WAVELET))
    if levels < 1:
        return signal
    packets = pywt.WaveletPacket(signal, _WAVELET, "symmetric", levels)
    for node in packets.get_level(levels, "freq")[1:]:
        energy = node.data**2 + 1e-30
        shares = energy / energy.sum()
        if -np.sum(shares * np.log(shares)) > _ENTROPY * np.log(len(shares)):
            node.data = np.zeros_like(node.data)
    return packets.reconstruct()[: len(signal)]


def anomalies(recording: Recording, levels: int | None) -> Array:
    """Per epoch and channel. The paper does not say where its zero comes from: here, from the times with no target."""
    network = recording.network
    scene = detection.with_background(inspect(recording, DipoleOptions()), Search(network), offsets=True, drift=True)
    if levels is None:
        interfered = scene.burst.mean() > _INTERFERED and recording.period < 0.25 / _SLOWEST_BAND
        levels = round(np.log2(0.5 / recording.period / _SLOWEST_BAND)) if interfered else 0
    signals = series.bridged(scene.reading - scene.offset)
    signals = np.column_stack([without_interference(column, levels) for column in signals.T])
    heard = np.isfinite(scene.reading)
    if (references := network.reference & network.by_sensor(heard.any(axis=0)).all(axis=1)).any():
        signals -= np.tile(network.by_sensor(signals)[:, references].mean(axis=1), len(network.names))
    quiet = np.ones(len(scene.t), dtype=bool)
    for start, stop in background.passes(scene):
        quiet[start:stop] = False
    return np.where(heard, signals - (np.median(signals[quiet], axis=0) if quiet.any() else 0), np.nan)

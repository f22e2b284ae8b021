"""Yang et al.'s preprocessing: wavelet-packet denoising against the radio, reference subtraction against the drift."""

import numpy as np
import pywt

from estimation.dipole.options import DipoleOptions
from estimation.dipole.records import DipoleRecording
from estimation.dipole.stages.front_end import detection, series
from estimation.dipole.stages.front_end.grid_search import GridSearch
from estimation.dipole.stages.front_end.preprocessing import preprocess
from factors.core.geometry import Array

_WAVELET = "sym4"
_SLOWEST_BAND = 0.6  # Hz: the band that is always kept ends near here, under the radio's rate
_MAX_ENTROPY = 0.4  # of a packet that is kept, as a share of the largest possible
_MAX_BURST_SHARE = 0.01  # of the readings; with more in bursts, the signals are denoised


def denoise(signal: Array, levels: int) -> Array:
    """Drop the packets of high entropy. Periodic bursts and noise spread over all time; a passing target does not."""
    levels = min(levels, pywt.dwt_max_level(len(signal), _WAVELET))
    if levels < 1:
        return signal
    packets = pywt.WaveletPacket(signal, _WAVELET, "symmetric", levels)
    for node in packets.get_level(levels, "freq")[1:]:
        energy = node.data**2 + 1e-30
        shares = energy / energy.sum()
        if -np.sum(shares * np.log(shares)) > _MAX_ENTROPY * np.log(len(shares)):
            node.data = np.zeros_like(node.data)
    return packets.reconstruct()[: len(signal)]


def anomalies(recording: DipoleRecording, levels: int | None) -> Array:
    """Per epoch and channel. The paper does not say where its zero comes from: here, from the times with no target."""
    network, scene = recording.network, preprocess(recording, DipoleOptions())
    scene = detection.choose_background(scene, GridSearch(network), offsets=True, drift=True)
    if levels is None:
        interfered = scene.burst.mean() > _MAX_BURST_SHARE and recording.period < 0.25 / _SLOWEST_BAND
        levels = round(np.log2(0.5 / recording.period / _SLOWEST_BAND)) if interfered else 0
    signals = series.fill_gaps(scene.reading - scene.offset)
    signals = np.column_stack([denoise(column, levels) for column in signals.T])
    has_reading = np.isfinite(scene.reading)
    if (references := network.reference & network.by_sensor(has_reading.any(axis=0)).all(axis=1)).any():
        signals -= np.tile(network.by_sensor(signals)[:, references].mean(axis=1), len(network.names))
    quiet = np.ones(len(scene.t), dtype=bool)
    for start, stop in detection.detect(scene):
        quiet[start:stop] = False
    return np.where(has_reading, signals - (np.median(signals[quiet], axis=0) if quiet.any() else 0), np.nan)

"""Which sensors work."""

from dataclasses import replace

import numpy as np

from estimation.dipole.network import Recording
from estimation.dipole.options import DipoleOptions
from estimation.dipole.stages.front_end import series
from estimation.dipole.stages.front_end.preprocessing import Scene, inspect
from estimation.dipole.stages.graph.fit import Fit
from factors.core.geometry import Array, Mask

_LOUD = 5.0  # times the usual noise
_MUTE, _CLOSE = 3.0, 8.0  # sigmas: of all that a sensor read, and of the field at it
_PATCHY = 0.5


def suspects(fit: Fit) -> Mask:
    """The sensors that never read anything but noise, although a target came close or could not be followed."""
    scene, network = fit.scene, fit.scene.network
    # A deaf sensor may miss the drift too.
    signals = scene.clean, np.where(scene.burst, np.nan, scene.reading - series.median(scene.reading))
    medians = np.abs([series.running_median(signal, 9)[0] for signal in signals])
    loudest = np.quantile(np.nan_to_num(medians) / scene.floor, 0.995, axis=1).min(axis=0)
    heard = network.by_sensor(np.isfinite(scene.reading).any(axis=0)).any(axis=1)
    near = network.by_sensor(fit.signals[1].max(axis=0) / scene.floor).max(axis=1) > _CLOSE if fit.tracks else True
    return (network.by_sensor(loudest).max(axis=1) < _MUTE) & heard & near & ~network.reference


def missed(fit: Fit) -> Array:
    """Per sensor, the strongest signal that the tracks say it had, in its sigmas."""
    network = fit.scene.network
    return network.by_sensor(np.abs(fit.signals[0]).max(axis=0) / fit.scene.floor).max(axis=1)


def survey(recording: Recording, scene: Scene, fitted: Array, deaf: Mask) -> dict[str, Array]:
    """Per sensor: its status, shares of lost readings and of bursts, noise, offset, gain and residual."""
    network = recording.network

    def mean(values: Array) -> Array:
        return network.by_sensor(values).mean(axis=1)

    given, used = np.isfinite(recording.reading), np.isfinite(scene.reading)
    lost, noise, unused = 1 - mean(given.mean(axis=0)), mean(scene.floor), mean(used.mean(axis=0)) == 0
    faults = {
        "silent": lost == 1,
        "deaf": deaf,
        "stuck": mean((given & ~used).mean(axis=0)) > 0.05,
        "noisy": noise > _LOUD * np.median(noise),
        "patchy": lost > np.median(lost) + _PATCHY * (1 - np.median(lost)),
    }
    figures = {
        "bursts": mean(scene.burst.sum(axis=0) / np.maximum(used.sum(axis=0), 1)),
        "noise": noise,
        "residual": mean(series.MAD_TO_SIGMA * series.median(np.abs(scene.clean - fitted))),
        "gain": 1 + scene.gain,
    }
    names = ["offset"] if network.axes == 1 else ["offset_x", "offset_y", "offset_z"]
    figures |= dict(zip(names, network.by_sensor(series.median(scene.offset)).T, strict=True))
    status = np.select(list(faults.values()), list(faults), "ok")
    return {"status": status, "lost": lost} | {name: np.where(unused, np.nan, one) for name, one in figures.items()}


def replayed(recording: Recording, options: DipoleOptions, measured: Array, fitted: Array) -> dict[str, Array]:
    """The same survey after an online run, which estimates no gains."""
    scene = inspect(recording, options)
    scene = replace(scene, offset=recording.reading - measured, gain=np.nan * scene.gain)
    return survey(recording, scene, fitted, np.zeros(len(scene.gain), dtype=bool))

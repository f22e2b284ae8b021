"""Fault detection: which sensors are silent, stuck, noisy, patchy, or deaf (they read noise, but no target)."""

from dataclasses import replace

import numpy as np

from estimation.dipole.options import DipoleRecipe
from estimation.dipole.records import DipoleRecording
from estimation.dipole.stages.association.target_count import PassFits, fit_single_targets, is_settled
from estimation.dipole.stages.front_end import series
from estimation.dipole.stages.front_end.detection import detect
from estimation.dipole.stages.front_end.grid_search import GridSearch
from estimation.dipole.stages.front_end.preprocessing import MagneticScene
from estimation.dipole.stages.graph.fit import HOPELESS_SIGMAS, DipoleFit
from factors.core.geometry import Array, Mask

_MAX_NOISE_RATIO = 5.0  # over the median sensor's noise
_MAX_DEAF_SNR, _MIN_EXPECTED_SNR = 3.0, 8.0  # of all that a suspect read; of the predicted field at it
_MAX_EXTRA_LOSS = 0.5  # the share of the median sensor's readings that another may lack
_UNMISSABLE_SNR = 10.0  # a working sensor would have shown such a signal
_MIN_DEAF_GAIN = 15.0  # nats that the other sensors' fit must gain without the suspects


def find_deaf(
    scene: MagneticScene, passes: PassFits, search: GridSearch, recipe: DipoleRecipe
) -> tuple[Mask, PassFits | None]:
    """The deaf sensors; and the passes fitted without them, if the test has made those fits already.

    A deaf sensor pushes tracks away. It shows when the others alone put a target next to it.
    """
    fit = DipoleFit.merge(scene, [one for _, one in passes])
    suspects = _suspects(fit)
    none, channels = (np.zeros_like(suspects), None), suspects[scene.network.sensor_of]
    if not suspects.any() or not len(detect(scene)):
        return none
    rest, others = scene.without(channels), replace(fit, scene=fit.scene.without(channels))
    if is_settled(fit) and (suspects * _predicted_snr(others.irls_step(recipe))).max() < _UNMISSABLE_SNR / 2:
        return none  # good tracks, which stay where they are without the suspects
    fitted = fit_single_targets(rest, search, recipe)
    trial = DipoleFit.merge(rest, [one for _, one in fitted])
    missed = suspects * _predicted_snr(trial)
    deaf = missed > min(_UNMISSABLE_SNR, missed.max() / 2)
    if not deaf.any() or trial.misfit > others.misfit - _MIN_DEAF_GAIN:
        return none
    if trial.persistent_residual.max() > HOPELESS_SIGMAS:
        return none  # several targets, perhaps: one wrong track says nothing about a sensor
    return deaf, fitted if (deaf == suspects).all() else None


def _suspects(fit: DipoleFit) -> Mask:
    """The sensors that never read anything but noise, although a target came close or could not be followed."""
    scene, network = fit.scene, fit.scene.network
    # A deaf sensor may miss the drift too.
    signals = scene.clean, np.where(scene.burst, np.nan, scene.reading - series.median(scene.reading))
    medians = np.abs([series.running_median(signal, 9)[0] for signal in signals])
    peak_snr = np.quantile(np.nan_to_num(medians) / scene.floor, 0.995, axis=1).min(axis=0)
    has_readings = network.by_sensor(np.isfinite(scene.reading).any(axis=0)).any(axis=1)
    expected_snr = network.by_sensor(fit.predicted.magnitude.max(axis=0) / scene.floor).max(axis=1)
    near = expected_snr > _MIN_EXPECTED_SNR if fit.tracks else True
    return (network.by_sensor(peak_snr).max(axis=1) < _MAX_DEAF_SNR) & has_readings & near & ~network.reference


def _predicted_snr(fit: DipoleFit) -> Array:
    """Per sensor, the strongest signal that the tracks say it had, in its sigmas."""
    return fit.scene.network.by_sensor(np.abs(fit.predicted.value).max(axis=0) / fit.scene.floor).max(axis=1)


def summarise(recording: DipoleRecording, scene: MagneticScene, fitted: Array, deaf: Mask) -> dict[str, Array]:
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
        "noisy": noise > _MAX_NOISE_RATIO * np.median(noise),
        "patchy": lost > np.median(lost) + _MAX_EXTRA_LOSS * (1 - np.median(lost)),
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

"""Detection: the passes of targets, by a hysteresis threshold on each sensor's SNR, and a coarse path for each.

SNR = |median of n readings| / (σ √(1.5 / n + 1/4)). The last term takes the background as known to half of the noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.ndimage import maximum_filter1d

from estimation.dipole.records import SensorNetwork
from estimation.dipole.stages.front_end import background, series
from estimation.dipole.stages.front_end.grid_search import CHI2_MARGIN, AnomalyFrames, CoarsePath, GridSearch
from estimation.dipole.stages.front_end.preprocessing import MagneticScene
from estimation.trajectory import runs
from factors.core.geometry import Indices

_MIN_PASS_EPOCHS = 4
_MAX_PLAUSIBLE_OFFSET = 1000.0  # nT
_MIN_REDUNDANT_CHANNELS = 18  # with fewer, one dipole can explain mere offsets
_MAX_JUMP = 1.5  # length scales between two frames; a longer jump is to another target
_MAX_GAP_INSIDE, MAX_GAP = 10.0, 2.5  # s for which a target may go undetected: among the sensors, and anywhere


@dataclass(frozen=True)
class TargetPass:
    """A time with something in range, from its first epoch to its last, and the best path of a single target.

    Where that path jumps, the pass has several `parts`.
    """

    start: float
    stop: float
    path: CoarsePath
    parts: Sequence["TargetPass"] = ()


def detect(scene: MagneticScene) -> Indices:
    """The first epoch of each stretch with a target, and the one after its last. Two sensors must see it."""
    network, width, threshold = scene.network, background.block_size(scene.period), scene.options.detection
    medians, counts = series.running_median(scene.clean, 2 * (width // 2) + 1)
    sigma = scene.floor * np.sqrt(1 / np.maximum(counts / 1.5, 1) + 0.25)
    snr = np.nan_to_num(np.abs(medians) / sigma) * network.sensing * (counts > 0.7 * width)
    snr = network.by_sensor(snr).max(axis=2)  # (epochs, sensors)
    has_readings = np.isfinite(scene.reading[:, network.sensing]).any(axis=1)
    above = maximum_filter1d(snr.max(axis=1), width) > threshold
    above = series.fill_gaps(np.where(has_readings, above, np.nan)[:, None])[:, 0] > 0.5
    spans = []
    for start, stop in runs(above):
        second, strongest = np.sort(snr[start:stop].max(axis=0))[-2:]
        if strongest > 2 * threshold and second > threshold:
            spans.append((start, stop))
    return np.array(spans, dtype=np.intp).reshape(-1, 2)


def choose_background(scene: MagneticScene, search: GridSearch, *, offsets: bool, drift: bool) -> MagneticScene:
    """The likeliest background, unless another leaves signals that are clearly more like a dipole's."""
    candidates = background.candidates(scene, offsets=offsets, drift=drift)
    spans = detect(candidates[0])
    if len(candidates) == 1 or len(spans) == 0:
        return candidates[0]
    implausible = np.median(np.abs(candidates[0].offset)) > _MAX_PLAUSIBLE_OFFSET
    if implausible and scene.network.sensing.sum() >= _MIN_REDUNDANT_CHANNELS:
        candidates = [candidates[-1], *candidates[:-1]]
    rows = slice(*max(spans, key=np.ptp))
    chi2 = np.array([search.best_misfit(AnomalyFrames.of(one[rows]).probes()) for one in candidates])
    chi2[1:] = 1.5 * chi2[1:] + CHI2_MARGIN
    return candidates[int(chi2.argmin())]


def find_passes(scene: MagneticScene, search: GridSearch) -> list[TargetPass]:
    """A target that fades among the sensors and soon shows again is one pass."""
    found: list[TargetPass] = []
    for start, stop in detect(scene).tolist():
        if stop - start < _MIN_PASS_EPOCHS:
            continue
        path = search.find(scene[start:stop])
        short_gap = found and scene.t[start] - found[-1].stop - scene.period < MAX_GAP
        if short_gap or (found and _continues(found[-1].path, path, scene.network)):
            start = int(np.searchsorted(scene.t, found.pop().start))
            path = search.find(scene[start:stop])
        found.append(TargetPass(scene.t[start], scene.t[stop - 1], path))
    return [replace(whole, parts=_split_at_jumps(whole, scene, search)) for whole in found]


def _continues(earlier: CoarsePath, later: CoarsePath, network: SensorNetwork) -> bool:
    ends = np.array([earlier.position[-1], later.position[0]])
    return bool(later.t[0] - earlier.t[-1] < _MAX_GAP_INSIDE and network.encloses(ends).all())


def _split_at_jumps(whole: TargetPass, scene: MagneticScene, search: GridSearch) -> list[TargetPass]:
    path, network = whole.path, scene.network
    scale = np.maximum(network.distance(path.position), network.length)
    jumps = np.linalg.norm(np.diff(path.position, axis=0), axis=1) > _MAX_JUMP * np.minimum(scale[1:], scale[:-1])
    outside = ~network.encloses(path.position)
    cuts = np.searchsorted(scene.t, ((path.t[1:] + path.t[:-1]) / 2)[jumps & outside[1:] & outside[:-1]])
    if len(cuts) == 0:
        return [whole]
    rows = scene.between(whole.start, whole.stop)
    spans = [(a, b) for a, b in pairwise([rows.start, *cuts.tolist(), rows.stop]) if b - a >= _MIN_PASS_EPOCHS]
    parts = [scene[a:b] for a, b in spans]
    return [TargetPass(part.t[0], part.t[-1], search.find(part)) for part in parts if len(detect(part))]

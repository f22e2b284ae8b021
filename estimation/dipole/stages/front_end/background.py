"""The first guess of the offsets and the drift, and when something is there."""

from dataclasses import replace

import numpy as np
from scipy.linalg import solveh_banded
from scipy.ndimage import binary_opening, maximum_filter1d

from estimation.dipole.stages.front_end import series
from estimation.dipole.stages.front_end.preprocessing import Scene
from estimation.trajectory import interpolate, runs
from factors.core.geometry import Array, Indices, Mask

_STEADY_SIGMAS, _STEADY_BLOCKS = 4.5, 4
_LEVEL_BLOCKS = 41  # offsets follow the running median of this many quiet blocks
_WANDER, _DRIFT = 0.05, 0.5  # nT/√s, of an offset and of the Earth's field
_FIELD_ERROR = 100.0  # nT


def block_size(period: float) -> int:
    """Epochs that are averaged for detection."""
    return int(np.clip(round(0.5 / period), 3, 10))


def candidates(scene: Scene, *, offsets: bool, drift: bool) -> list[Scene]:
    """The scene under each background that it may have, the likeliest first.

    A stretch in which nothing changes is empty, or has a parked vehicle in it. The empty one is nearest to what each
    sensor mostly reads while things move. With no such stretch, that usual reading is the offset, or else zero is.
    """
    t, means, counts = _blocks(scene)
    levels = [np.zeros_like(means)]
    if offsets:
        common = series.median(scene.network.by_sensor(means - series.median(means)), axis=1)
        own = means - np.tile(common, len(scene.network.names))
        steady = _steady(own, scene.floor / np.sqrt(np.maximum(counts, 1)), scene.floor)
        usual = np.nan_to_num(series.median(own if steady.all() else own[~steady]))
        levels = [usual + levels[0], *levels]
        if steady.any():
            levels.insert(0, _levels(own, _quiet(t, own, steady, usual, scene.floor), usual))
    scenes = [replace(scene, offset=interpolate(scene.t, t, level)) for level in levels]
    return [replace(one, drift=drift_of(one)) for one in scenes] if drift else scenes


def significance(anomaly: Array, counts: Array, floor: Array) -> Array:
    """Of means of `counts` readings each. The background is taken to be known to half of the noise."""
    return np.nan_to_num(np.abs(anomaly) / (floor * np.sqrt(1 / np.maximum(counts, 1) + 0.25)))


def passes(scene: Scene) -> Indices:
    """The first epoch of each stretch with a target, and the one after its last. Two sensors must see it."""
    network, width, detection = scene.network, block_size(scene.period), scene.options.detection
    medians, counts = series.running_median(scene.clean, 2 * (width // 2) + 1)
    strength = significance(medians, counts / 1.5, scene.floor) * network.listening * (counts > 0.7 * width)
    strength = network.by_sensor(strength).max(axis=2)
    heard = np.isfinite(scene.reading[:, network.listening]).any(axis=1)
    faint = maximum_filter1d(strength.max(axis=1), width) > detection
    faint = series.bridged(np.where(heard, faint, np.nan)[:, None])[:, 0] > 0.5
    spans = [
        (start, stop)
        for start, stop in runs(faint)
        if (peaks := np.sort(strength[start:stop].max(axis=0)))[-1] > 2 * detection and peaks[-2] > detection
    ]
    return np.array(spans, dtype=np.intp).reshape(-1, 2)


def _blocks(scene: Scene) -> tuple[Array, Array, Array]:
    starts = np.arange(0, len(scene.t), block_size(scene.period))
    return series.block_means(scene.t, starts)[0], *series.block_means(scene.clean, starts)


def _steady(own: Array, sigma: Array, floor: Array) -> Mask:
    if len(own) <= _STEADY_BLOCKS:
        return np.zeros(len(own), dtype=bool)
    # Noise that is not white averages out more slowly.
    sigma = np.fmax(sigma, np.minimum(series.median(np.abs(np.diff(own, axis=0))), floor))
    rows = np.arange(len(own))
    before, after = np.maximum(rows - 2, 0), np.minimum(rows + 2, len(own) - 1)
    change = np.abs(own[after] - own[before]) / np.hypot(sigma[after], sigma[before])
    return binary_opening(np.nan_to_num(change).max(axis=1) < _STEADY_SIGMAS, np.ones(_STEADY_BLOCKS))


def _quiet(t: Array, own: Array, steady: Mask, usual: Array, floor: Array) -> Mask:
    """The steady stretches at the level of the emptiest one. The level is carried outwards, as offsets wander."""
    spans = runs(steady)
    ends = np.array(
        [[series.median(own[a:b][:_LEVEL_BLOCKS]), series.median(own[a:b][-_LEVEL_BLOCKS:])] for a, b in spans]
    )
    anchor = int(np.argmin(np.nanmean(np.abs(ends[:, 0] - usual) / floor, axis=1)))
    quiet = np.zeros(len(t), dtype=bool)
    quiet[slice(*spans[anchor])] = True
    for order, side in ((range(anchor + 1, len(spans)), 1), (range(anchor - 1, -1, -1), 0)):
        last = anchor
        for span in order:
            elapsed = abs(t[spans[span, 0]] - t[spans[last, side] - side])
            if not (np.abs(ends[span, 1 - side] - ends[last, side]) > 2 * floor + 4 * _WANDER * np.sqrt(elapsed)).any():
                quiet[slice(*spans[span])], last = True, span
    return quiet


def _levels(own: Array, quiet: Mask, usual: Array) -> Array:
    levels, heard = np.full_like(own, np.nan), np.isfinite(own[quiet]).any(axis=0)
    levels[quiet] = np.where(heard, series.running_median(own[quiet], _LEVEL_BLOCKS)[0], usual)
    return series.bridged(levels)


def drift_of(scene: Scene) -> Array:
    """A random walk through the references and the median sensor; the latter counts as far as the sensors agree."""
    network, (t, anomaly, counts) = scene.network, _blocks(scene)
    # Beside a hole, a burst can fill half of a median's window and go unmarked.
    counts = counts * (2 * counts > block_size(scene.period))
    anomaly, weight = network.by_sensor(anomaly), network.by_sensor(counts / scene.floor**2)
    middle = series.median(anomaly[:, ~network.reference], axis=1)
    spread = series.MAD_TO_SIGMA * series.median(np.abs(anomaly[:, ~network.reference] - middle[:, None]), axis=1)
    trust = np.nan_to_num(1 / (4 * spread**2 + (0.3 * np.median(scene.floor)) ** 2))
    # A reference that contradicts sensors which agree has had a burst.
    discord = (
        np.nan_to_num(anomaly - middle[:, None]) ** 2 * weight * trust[:, None] / (weight + trust[:, None] + 1e-30)
    )
    weight = weight / (1 + (discord / _STEADY_SIGMAS**2) ** 2)
    information = trust + weight[:, network.reference].sum(axis=1) + 1 / (len(t) * _FIELD_ERROR**2)
    pull = trust * np.nan_to_num(middle) + np.nansum((weight * anomaly)[:, network.reference], axis=1)
    if len(t) == 1:
        return np.tile(pull / information, (len(scene.t), 1))
    stiffness = np.pad(1 / (_DRIFT**2 * np.diff(t)), 1)
    bands = [np.array([-stiffness[:-1], column + stiffness[:-1] + stiffness[1:]]) for column in information.T]
    walks = [solveh_banded(band, column) for band, column in zip(bands, pull.T, strict=True)]
    return interpolate(scene.t, t, np.column_stack(walks))

"""Initial values for the background: each channel's offset, and the drift of the Earth's field that all share.

Both are estimated from block means of the readings. Offsets follow the stretches in which no target is near.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import solveh_banded
from scipy.ndimage import binary_opening

from estimation.dipole.stages.front_end import series
from estimation.dipole.stages.front_end.preprocessing import MagneticScene
from estimation.trajectory import interpolate, runs
from factors.core.geometry import Array, Mask

_MAX_STEADY_SIGMAS, _MIN_STEADY_BLOCKS = 4.5, 4  # a steady stretch's largest change, and its least length
_LEVEL_BLOCKS = 41  # offsets follow the running median of this many quiet blocks
_OFFSET_WALK, _DRIFT_WALK = 0.05, 0.5  # nT/√s
_EARTH_FIELD_SIGMA = 100.0  # nT


def block_size(period: float) -> int:
    """Epochs that are averaged for detection."""
    return int(np.clip(round(0.5 / period), 3, 10))


def candidates(scene: MagneticScene, *, offsets: bool, drift: bool) -> list[MagneticScene]:
    """The scene under each background that it may have, the likeliest first.

    A stretch in which nothing changes is empty, or has a parked vehicle in it. The empty one is nearest to what each
    sensor mostly reads while things move. With no such stretch, that usual reading is the offset, or else zero is.
    """
    t, means, counts = _block_means(scene)
    levels = [np.zeros_like(means)]
    if offsets:
        common = series.median(scene.network.by_sensor(means - series.median(means)), axis=1)
        local = means - np.tile(common, len(scene.network.names))  # (blocks, channels): without the common drift
        steady = _steady_blocks(local, scene.floor / np.sqrt(np.maximum(counts, 1)), scene.floor)
        usual = np.nan_to_num(series.median(local if steady.all() else local[~steady]))
        levels = [usual + levels[0], *levels]
        if steady.any():
            levels.insert(0, _offset_levels(local, _quiet_blocks(t, local, steady, usual, scene.floor), usual))
    scenes = [replace(scene, offset=interpolate(scene.t, t, level)) for level in levels]
    return [replace(one, drift=estimate_drift(one)) for one in scenes] if drift else scenes


def _block_means(scene: MagneticScene) -> tuple[Array, Array, Array]:
    starts = np.arange(0, len(scene.t), block_size(scene.period))
    return series.block_means(scene.t, starts)[0], *series.block_means(scene.clean, starts)


def _steady_blocks(local: Array, sigma: Array, floor: Array) -> Mask:
    if len(local) <= _MIN_STEADY_BLOCKS:
        return np.zeros(len(local), dtype=bool)
    # Noise that is not white averages out more slowly.
    sigma = np.fmax(sigma, np.minimum(series.median(np.abs(np.diff(local, axis=0))), floor))
    rows = np.arange(len(local))
    before, after = np.maximum(rows - 2, 0), np.minimum(rows + 2, len(local) - 1)
    change = np.abs(local[after] - local[before]) / np.hypot(sigma[after], sigma[before])
    return binary_opening(np.nan_to_num(change).max(axis=1) < _MAX_STEADY_SIGMAS, np.ones(_MIN_STEADY_BLOCKS))


def _quiet_blocks(t: Array, local: Array, steady: Mask, usual: Array, floor: Array) -> Mask:
    """The steady stretches at the level of the emptiest one. The level is carried outwards, as offsets wander."""
    spans = runs(steady)
    stretches = [local[start:stop] for start, stop in spans]
    ends = np.array([[series.median(one[:_LEVEL_BLOCKS]), series.median(one[-_LEVEL_BLOCKS:])] for one in stretches])
    anchor = int(np.argmin(np.nanmean(np.abs(ends[:, 0] - usual) / floor, axis=1)))
    quiet = np.zeros(len(t), dtype=bool)
    quiet[slice(*spans[anchor])] = True
    for order, side in ((range(anchor + 1, len(spans)), 1), (range(anchor - 1, -1, -1), 0)):
        last = anchor
        for span in order:
            elapsed = abs(t[spans[span, 0]] - t[spans[last, side] - side])
            jump = np.abs(ends[span, 1 - side] - ends[last, side])  # (channels,); side 0 is a start, and 1 an end
            if not (jump > 2 * floor + 4 * _OFFSET_WALK * np.sqrt(elapsed)).any():
                quiet[slice(*spans[span])], last = True, span
    return quiet


def _offset_levels(local: Array, quiet: Mask, usual: Array) -> Array:
    levels, has_readings = np.full_like(local, np.nan), np.isfinite(local[quiet]).any(axis=0)
    levels[quiet] = np.where(has_readings, series.running_median(local[quiet], _LEVEL_BLOCKS)[0], usual)
    return series.fill_gaps(levels)


def estimate_drift(scene: MagneticScene) -> Array:
    """Smooth a random walk through the references and the median sensor, which counts as far as the sensors agree.

    The normal equations are tridiagonal, with one system per axis.
    """
    network, (t, anomaly, counts) = scene.network, _block_means(scene)
    # Beside a hole, a burst can fill half of a median's window and go unmarked.
    counts = counts * (2 * counts > block_size(scene.period))
    anomaly, weight = network.by_sensor(anomaly), network.by_sensor(counts / scene.floor**2)
    median = series.median(anomaly[:, ~network.reference], axis=1)
    spread = series.MAD_TO_SIGMA * series.median(np.abs(anomaly[:, ~network.reference] - median[:, None]), axis=1)
    median_weight = np.nan_to_num(1 / (4 * spread**2 + (0.3 * np.median(scene.floor)) ** 2))
    # A reference that contradicts sensors which agree has had a burst.
    squares = np.nan_to_num(anomaly - median[:, None]) ** 2  # (blocks, sensors, axes)
    nis = squares * weight * median_weight[:, None] / (weight + median_weight[:, None] + 1e-30)
    weight = weight / (1 + (nis / _MAX_STEADY_SIGMAS**2) ** 2)
    information = median_weight + weight[:, network.reference].sum(axis=1) + 1 / (len(t) * _EARTH_FIELD_SIGMA**2)
    of_references = np.nansum((weight * anomaly)[:, network.reference], axis=1)  # (blocks, axes)
    weighted_sum = median_weight * np.nan_to_num(median) + of_references
    if len(t) == 1:
        return np.tile(weighted_sum / information, (len(scene.t), 1))
    step_weight = np.pad(1 / (_DRIFT_WALK**2 * np.diff(t)), 1)
    bands = [np.array([-step_weight[:-1], column + step_weight[:-1] + step_weight[1:]]) for column in information.T]
    walks = [solveh_banded(band, column) for band, column in zip(bands, weighted_sum.T, strict=True)]
    return interpolate(scene.t, t, np.column_stack(walks))

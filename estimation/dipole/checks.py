"""The self-check of a dipole run: do the tracks explain the signals, and could a target have moved so?"""

import numpy as np

from estimation.dipole import noise, series
from estimation.dipole.background import block_size
from estimation.dipole.fit import Fit
from estimation.dipole.track import Track
from factors.geometry import Array

DOUBTFUL, UNEXPLAINED = 4.0, 6.0  # sigmas of a lasting residual: other explanations are tried; the check fails
_TOLERATED = 0.04  # of a target's field: the model error of a good fit
_OVERLONG = 1.7  # times the usual length
_IN_PLAIN_VIEW = 20.0  # noise sigmas of a target's field


def unexplained(fit: Fit) -> Array:
    """Per epoch, the largest residual that lasts, in sigmas of the white noise and of a good fit's model error."""
    scene, (values, sizes) = fit.scene, fit.signals
    width = max(block_size(scene.period) | 1, 5)
    lasting, counts = series.running_median(scene.clean - values, width)
    white = noise.likeliest(scene, values, sizes, white=True).sigma(scene, values, sizes)
    variance = 1.5 * white**2 / np.maximum(counts, 1) + (0.5 * scene.floor) ** 2 + (_TOLERATED * sizes) ** 2
    ratio = np.nan_to_num(np.abs(lasting)) / np.sqrt(variance) * (counts > 0.7 * width) * scene.network.listening
    return ratio.max(axis=1)


def overlong(track: Track) -> bool:
    """Whether a vehicle is far longer than its moment suggests."""
    return bool(track.reach and np.exp(track.extent[0]) > _OVERLONG)


def abrupt_ends(fit: Fit) -> list[float]:
    """The times at which a target comes from nowhere or vanishes, in plain view of sensors that go on reading."""
    scene, times = fit.scene, []
    reach = block_size(scene.period)
    for track in fit.tracks:
        rows = scene.between(track.start, track.stop)
        for row, beyond in ((rows.start, rows.start - reach), (rows.stop - 1, rows.stop - 1 + reach)):
            if 0 <= beyond < len(scene.t):
                size = np.linalg.norm(track.field_at(scene.network, scene.times[[row]])[0], axis=1)
                reading = np.isfinite(scene.reading[[row, beyond]]).all(axis=0)
                if (size * reading / scene.floor).max() > _IN_PLAIN_VIEW * scene.options.detection / 3:
                    times.append(float(scene.t[row]))
    return times

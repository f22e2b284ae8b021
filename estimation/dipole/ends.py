"""A second guess for where a vehicle came from and went to.

Near the ends of a pass one or two sensors see it, and a path that curls back can explain them nearly as well as the
true one. The vehicle is therefore fitted where many sensors see it, and followed outwards from there.
"""

from dataclasses import replace

import numpy as np

from estimation.dipole.stages.front_end import series
from estimation.dipole.stages.graph.fit import Fit, Model
from estimation.dipole.stages.graph.track import PER_KEYFRAME, Track

_INSET, _GROWTH, _FEWEST = 3, 5, 8  # keyframes
_STAGES = 3  # before all the rest is added at once
_SEEING = 3.0  # sigmas
_STRAIGHT = 0.3  # lengths


def regrown(start: Fit, fitted: Fit, model: Model) -> Fit | None:
    """The vehicle of `start`, grown from its core. None if the `fitted` one already leaves that in straight lines."""
    (whole,), (first, last) = start.tracks, _core(start)
    if last - first < _FEWEST:
        return None
    straight = resized(fitted.tracks[0].keyframes(slice(first, last)), whole, 0, len(whole.t))
    network, position = start.scene.network, fitted.tracks[0].position
    apart = np.linalg.norm(straight.position - position, axis=1) * (network.distance(position) < network.length)
    if apart.max() < _STRAIGHT * network.length:
        return None
    track = whole.keyframes(slice(first, last))
    for stage in range(_STAGES):
        track = resized(track, whole, first - stage * _GROWTH, last + stage * _GROWTH)
        fit = Fit(start.scene, [track]).roughly_weighted()
        t = fit.scene.t[:, None]
        unexplained = (t >= whole.start) & (t <= whole.stop) & ((t < track.start) | (t > track.stop))
        precision = fit.scene.precision * ~(unexplained & fit.scene.network.listening)
        (track,) = Fit(replace(fit.scene, precision=precision), [track]).improved(model).tracks
    return Fit(start.scene, [resized(track, whole, 0, len(whole.t))])


def _core(fit: Fit) -> tuple[int, int]:
    """The keyframes from the first to the last at which three sensors see the target about as well as usual."""
    (track,), scene = fit.tracks, fit.scene
    signals = np.nan_to_num(series.running_median(scene.clean, 9)[0]) / scene.floor * scene.network.listening
    third = np.interp(track.t, scene.t, np.sort(scene.network.magnitude(signals), axis=1)[:, -3])
    seen = np.flatnonzero(third >= min(max(0.7 * np.median(third), _SEEING), third.max()))
    return int(seen[0]) + _INSET, int(seen[-1]) + 1 - _INSET


def resized(track: Track, whole: Track, first: int, last: int) -> Track:
    """On these keyframes of the `whole`, going straight on where it had none."""
    t = whole.t[max(first, 0) : last]
    near = track.keyframe_of(t)
    lag = (t - track.t[near])[:, None]
    states = {name: getattr(track, name)[near] for name in PER_KEYFRAME}
    states |= {"t": t, "position": states["position"] + lag * states["velocity"]}
    states["acceleration"] *= lag == 0
    states["heading"][:, 1:] *= lag == 0
    start, stop = whole.start if first <= 0 else t[0], whole.stop if last >= len(whole.t) else t[-1]
    return replace(track, start=start, stop=stop, **states)

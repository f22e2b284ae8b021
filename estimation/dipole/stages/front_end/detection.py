"""From a recording to first guesses: which background holds, and one path for each pass."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from estimation.dipole.network import Network
from estimation.dipole.stages.front_end import background
from estimation.dipole.stages.front_end.grid_search import CLEARLY, Frames, Path, Search
from estimation.dipole.stages.front_end.preprocessing import Scene

FEWEST_EPOCHS = 4
_WILD_OFFSETS = 1000.0  # nT
_AMPLE_CHANNELS = 18  # with fewer, one dipole can explain mere offsets
_JUMP = 1.5  # lengths between two frames: this is another target
_LONGEST_HOLE, FLICKER = 10.0, 2.5  # s unseen: among the sensors, and anywhere


@dataclass(frozen=True)
class Pass:
    """A time with something in range: its first and last epoch's, and the best path of a single target.

    Where that path leaps, the pass has several `parts`.
    """

    start: float
    stop: float
    path: Path
    parts: Sequence["Pass"] = ()


def with_background(scene: Scene, search: Search, *, offsets: bool, drift: bool) -> Scene:
    """The likeliest background, unless another leaves signals that are clearly more like a dipole's."""
    options = background.candidates(scene, offsets=offsets, drift=drift)
    spans = background.passes(options[0])
    if len(options) == 1 or len(spans) == 0:
        return options[0]
    if np.median(np.abs(options[0].offset)) > _WILD_OFFSETS and scene.network.listening.sum() >= _AMPLE_CHANNELS:
        options = [options[-1], *options[:-1]]
    rows = slice(*max(spans, key=np.ptp))
    left = np.array([search.unexplained(Frames.of(option[rows]).probes()) for option in options])
    left[1:] = 1.5 * left[1:] + CLEARLY
    return options[int(left.argmin())]


def find_passes(scene: Scene, search: Search) -> list[Pass]:
    """A target that fades among the sensors and soon shows again is one pass."""
    found: list[Pass] = []
    for start, stop in background.passes(scene).tolist():
        if stop - start < FEWEST_EPOCHS:
            continue
        path = search.find(scene[start:stop])
        flicker = found and scene.t[start] - found[-1].stop - scene.period < FLICKER
        if flicker or (found and _continues(found[-1].path, path, scene.network)):
            start = int(np.searchsorted(scene.t, found.pop().start))
            path = search.find(scene[start:stop])
        found.append(Pass(scene.t[start], scene.t[stop - 1], path))
    return [replace(whole, parts=_split(whole, scene, search)) for whole in found]


def _continues(earlier: Path, later: Path, network: Network) -> bool:
    ends = np.array([earlier.position[-1], later.position[0]])
    return bool(later.t[0] - earlier.t[-1] < _LONGEST_HOLE and network.amid(ends).all())


def _split(whole: Pass, scene: Scene, search: Search) -> list[Pass]:
    path, network = whole.path, scene.network
    reach = np.maximum(network.distance(path.position), network.length)
    leaps = np.linalg.norm(np.diff(path.position, axis=0), axis=1) > _JUMP * np.minimum(reach[1:], reach[:-1])
    outside = ~network.amid(path.position)
    cuts = np.searchsorted(scene.t, ((path.t[1:] + path.t[:-1]) / 2)[leaps & outside[1:] & outside[:-1]])
    if len(cuts) == 0:
        return [whole]
    rows = scene.between(whole.start, whole.stop)
    spans = [(a, b) for a, b in pairwise([rows.start, *cuts.tolist(), rows.stop]) if b - a >= FEWEST_EPOCHS]
    return [
        Pass(scene.t[a], scene.t[b - 1], search.find(scene[a:b]))
        for a, b in spans
        if len(background.passes(scene[a:b]))
    ]

"""Finds the stretches of road that drives share: coarsely through an index of spectra, then finely by distance."""

from copy import copy

import numpy as np
from scipy.spatial import cKDTree

from estimation import parallel
from estimation.magnetic_map.records.sequences import STEP
from estimation.magnetic_map.stages.matching.windows import KEYFRAME_STEPS, Matches, Windows
from factors.core.geometry import Array, Indices, Mask

_OWN_LOOP = round(30 / STEP)  # rows: a drive matches itself only from this far on
_HARMONICS = 3
_NEIGHBOURS = 24  # per keyframe and direction, which bounds the work however many drives there are
_HEADING_WEIGHT = 0.6
_SEARCH_SLACK = 1.0  # the index may return neighbours up to twice as far as the nearest
_WINDOWS_AT_ONCE, _QUERIES_AT_ONCE = 4096, 256
REACH = 4  # rows


def _spectra(field: Array, heading: Array) -> Array:
    """The longest waves of each axis, and the direction. Near spectra mean a high correlation."""
    count = field.shape[1]
    waves = np.exp(-2j * np.pi * np.outer(np.arange(1, _HARMONICS + 1), np.arange(count)) / count) * np.sqrt(2 / count)
    spectrum = (np.vstack([waves.real, waves.imag]).astype(np.float32) @ field).reshape(len(field), 6 * _HARMONICS)
    return np.column_stack([spectrum, _HEADING_WEIGHT * np.cos(heading), _HEADING_WEIGHT * np.sin(heading)])


class Index:
    """The spectra of the windows at every metre of some drives."""

    def __init__(self, windows: Windows) -> None:
        self.rows = np.flatnonzero(windows.whole)[::2]
        pieces = np.array_split(self.rows, 1 + len(self.rows) // _WINDOWS_AT_ONCE)
        self.tree = cKDTree(np.vstack([_spectra(windows.field(rows), windows.heading[rows]) for rows in pieces]))
        self.usable = np.ones(len(self.rows), dtype=bool)

    def without(self, hidden: Mask) -> "Index":
        """An index that never proposes some of its `rows`."""
        index = copy(self)
        index.usable = ~hidden
        return index

    def candidates(self, windows: Windows, keyframes: Indices, opposed: bool) -> tuple[Indices, Indices]:
        views, count = windows.cut(keyframes, -1.0 if opposed else 1.0), min(_NEIGHBOURS, len(self.rows))
        if count == 0 or len(keyframes) == 0:
            return keyframes[:0], keyframes[:0]
        spectra = np.array_split(_spectra(views.field, views.heading), 1 + len(keyframes) // _QUERIES_AT_ONCE)
        nearest = np.concatenate(
            parallel.in_threads(lambda some: self.tree.query(some, count, eps=_SEARCH_SLACK)[1], spectra)
        )
        usable = self.usable[nearest].ravel()
        return np.repeat(keyframes, count)[usable], self.rows[nearest].ravel()[usable]


def associate(windows: Windows, index: Index, keyframes: Indices | None = None) -> Matches:
    """Matches for these keyframes, or for all, in both directions of travel."""
    keyframes, found = windows.keyframes() if keyframes is None else keyframes, []
    for opposed in (False, True):
        first, second = index.candidates(windows, keyframes, opposed)
        fresh = _distinct(first, second, REACH) & apart(windows, first, second)
        found.append(windows.refine(first[fresh], second[fresh], np.full(fresh.sum(), opposed), REACH))
    matches = best_of(Matches.joined(found))
    return best_of(Matches.joined([matches, _grown(windows, matches)]))


def _grown(windows: Windows, matches: Matches) -> Matches:
    """Try the keyframes on either side of each match: among many drives, the index alone seldom picks one twice."""
    step = np.repeat([-KEYFRAME_STEPS, KEYFRAME_STEPS], len(matches))
    seeds, drive = Matches.joined([matches, matches]), windows.sequences.drive
    first = np.clip(seeds.first + step, 0, len(drive) - 1)
    second = np.clip(seeds.other + np.where(seeds.opposed, -step, step), 0, len(drive) - 1)
    fresh = windows.whole[first] & (drive[first] == drive[seeds.first]) & (drive[second] == drive[seeds.other])
    fresh &= _distinct(np.append(matches.first, first), np.append(matches.other, second), REACH)[len(matches) :]
    fresh &= apart(windows, first, second)
    return windows.refine(first[fresh], second[fresh], seeds.opposed[fresh], REACH)


def apart(windows: Windows, first: Indices, second: Indices) -> Mask:
    """Which pairs of rows are separate passes: of two drives, or far enough along one."""
    return (windows.sequences.drive[first] != windows.sequences.drive[second]) | (np.abs(first - second) > _OWN_LOOP)


def _distinct(first: Indices, second: Indices, reach: int) -> Array:
    """Of each cluster of candidates for one keyframe, the one that comes first."""
    order = np.lexsort([second, first])
    starts = np.flatnonzero((np.diff(first[order], prepend=-1) != 0) | (np.diff(second[order], prepend=0) > reach))
    distinct = np.zeros(len(first), dtype=bool)
    distinct[np.minimum.reduceat(order, starts) if len(order) else []] = True
    return distinct


def best_of(matches: Matches) -> Matches:
    matches = matches[np.argsort(-matches.score, kind="stable")]
    matches = matches[_distinct(matches.first, matches.other, 2 * REACH)]
    return matches[np.lexsort([matches.second, matches.first])]

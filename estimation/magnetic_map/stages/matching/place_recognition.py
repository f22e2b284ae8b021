"""Place recognition: finds the windows of road that drives share, coarse to fine.

A window's descriptor is the lowest Fourier harmonics of its field, and its heading. For windows a and b of unit norm,
|a − b|² = 2 − 2 · correlation, so a k-d tree's nearest neighbours are the candidates. Fine matching verifies them.
"""

from copy import copy

import numpy as np
from scipy.spatial import cKDTree

from estimation import parallel
from estimation.magnetic_map.records.sequences import STEP
from estimation.magnetic_map.stages.matching.windows import KEYFRAME_STEPS, FieldWindows, Matches
from factors.core.geometry import Array, Indices, Mask

_MIN_OWN_LOOP = round(30 / STEP)  # rows: a drive matches itself only from this far on
_HARMONICS, _HEADING_WEIGHT = 3, 0.6  # of a descriptor
_NEIGHBOURS = 24  # per keyframe and direction, which bounds the work however many drives there are
_SEARCH_SLACK = 1.0  # the index may return neighbours up to twice as far as the nearest
_WINDOWS_AT_ONCE, _QUERIES_AT_ONCE = 4096, 256
MAX_SHIFT = 4  # rows by which fine matching slides a candidate


def _descriptors(field: Array, heading: Array) -> Array:
    """The longest waves of each axis, and the direction. Near spectra mean a high correlation."""
    count = field.shape[1]
    waves = np.exp(-2j * np.pi * np.outer(np.arange(1, _HARMONICS + 1), np.arange(count)) / count) * np.sqrt(2 / count)
    basis = np.vstack([waves.real, waves.imag]).astype(np.float32)  # (2 · harmonics, steps)
    spectrum = (basis @ field).reshape(len(field), 6 * _HARMONICS)
    return np.column_stack([spectrum, _HEADING_WEIGHT * np.cos(heading), _HEADING_WEIGHT * np.sin(heading)])


class DescriptorIndex:
    """The spectra of the windows at every metre of some drives."""

    def __init__(self, windows: FieldWindows) -> None:
        self.rows = np.flatnonzero(windows.whole)[::2]
        pieces = np.array_split(self.rows, 1 + len(self.rows) // _WINDOWS_AT_ONCE)
        self.tree = cKDTree(np.vstack([_descriptors(windows.field(rows), windows.heading[rows]) for rows in pieces]))
        self.usable = np.ones(len(self.rows), dtype=bool)

    def without(self, hidden: Mask) -> "DescriptorIndex":
        """An index that never proposes some of its `rows`."""
        index = copy(self)
        index.usable = ~hidden
        return index

    def candidates(self, windows: FieldWindows, keyframes: Indices, opposed: bool) -> tuple[Indices, Indices]:
        views, count = windows.cut(keyframes, -1.0 if opposed else 1.0), min(_NEIGHBOURS, len(self.rows))
        if count == 0 or len(keyframes) == 0:
            return keyframes[:0], keyframes[:0]
        descriptors = np.array_split(_descriptors(views.field, views.heading), 1 + len(keyframes) // _QUERIES_AT_ONCE)
        found = parallel.in_threads(lambda some: self.tree.query(some, count, eps=_SEARCH_SLACK)[1], descriptors)
        nearest = np.concatenate(found)  # (keyframes, neighbours)
        usable = self.usable[nearest].ravel()
        return np.repeat(keyframes, count)[usable], self.rows[nearest].ravel()[usable]


def associate(windows: FieldWindows, index: DescriptorIndex, keyframes: Indices | None = None) -> Matches:
    """Matches for these keyframes, or for all, in both directions of travel."""
    keyframes, found = windows.keyframes() if keyframes is None else keyframes, []
    for opposed in (False, True):
        first, second = index.candidates(windows, keyframes, opposed)
        fresh = _first_of_cluster(first, second, MAX_SHIFT) & apart(windows, first, second)
        found.append(windows.refine(first[fresh], second[fresh], np.full(fresh.sum(), opposed), MAX_SHIFT))
    matches = best_of(Matches.joined(found))
    return best_of(Matches.joined([matches, _extend_matches(windows, matches)]))


def _extend_matches(windows: FieldWindows, matches: Matches) -> Matches:
    """Try the keyframes on either side of each match: among many drives, the index alone seldom picks one twice."""
    step = np.repeat([-KEYFRAME_STEPS, KEYFRAME_STEPS], len(matches))
    seeds, drive = Matches.joined([matches, matches]), windows.sequences.drive
    first = np.clip(seeds.first + step, 0, len(drive) - 1)
    second = np.clip(seeds.other + np.where(seeds.opposed, -step, step), 0, len(drive) - 1)
    fresh = windows.whole[first] & (drive[first] == drive[seeds.first]) & (drive[second] == drive[seeds.other])
    new = _first_of_cluster(np.append(matches.first, first), np.append(matches.other, second), MAX_SHIFT)
    fresh &= new[len(matches) :]
    fresh &= apart(windows, first, second)
    return windows.refine(first[fresh], second[fresh], seeds.opposed[fresh], MAX_SHIFT)


def apart(windows: FieldWindows, first: Indices, second: Indices) -> Mask:
    """Which pairs of rows are separate passes: of two drives, or far enough along one."""
    drive = windows.sequences.drive
    return (drive[first] != drive[second]) | (np.abs(first - second) > _MIN_OWN_LOOP)


def _first_of_cluster(first: Indices, second: Indices, reach: int) -> Array:
    """Of each cluster of candidates for one keyframe, the one that comes first."""
    order = np.lexsort([second, first])
    starts = np.flatnonzero((np.diff(first[order], prepend=-1) != 0) | (np.diff(second[order], prepend=0) > reach))
    distinct = np.zeros(len(first), dtype=bool)
    distinct[np.minimum.reduceat(order, starts) if len(order) else []] = True
    return distinct


def best_of(matches: Matches) -> Matches:
    matches = matches[np.argsort(-matches.score, kind="stable")]
    matches = matches[_first_of_cluster(matches.first, matches.other, 2 * MAX_SHIFT)]
    return matches[np.lexsort([matches.second, matches.first])]

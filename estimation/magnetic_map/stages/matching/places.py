"""Merges matches into places, as bundle adjustment has landmarks. Their number follows the site, not the drives."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from estimation.magnetic_map.stages.matching.place_recognition import apart
from estimation.magnetic_map.stages.matching.windows import FieldWindows, Matches
from estimation.numerics.columns import Columns
from factors.core.geometry import Array, Indices, Mask, wrap

_PLACE_SPACING = 14  # rows: a pass needs no new place this near to one that it has
_MIN_SPACING = 5  # rows: nor does it join one this near
_RADIUS, _DRIFT_SIGMAS, _MAX_RISE = 3.0, 2.0, 1.3  # a pass is sought within m plus sigmas, and m of height
_STRIDE = 4  # rows between the candidates on a pass


@dataclass(frozen=True)
class PlacePasses(Columns):
    """Each pass through a place: its fractional row in the sequences. A place's first pass is the one that began it."""

    place: Indices
    row: Array
    opposed: Mask
    score: Array
    heading: Array

    @classmethod
    def of(cls, windows: FieldWindows, matches: Matches) -> "PlacePasses":
        """A place for each keyframe that has matches."""
        seeds = np.unique(matches.first)
        every = Matches.joined([Matches(seeds, seeds, np.zeros(len(seeds), dtype=bool), np.ones(len(seeds))), matches])
        every = every[np.argsort(every.first, kind="stable")]
        place = np.searchsorted(seeds, every.first)
        return cls(place, every.second, every.opposed, every.score, windows.heading[every.first])

    @property
    def nearest(self) -> Indices:
        return np.rint(self.row).astype(np.intp)

    @property
    def first(self) -> Indices:
        """For each pass, the pass that began its place."""
        return np.searchsorted(self.place, self.place)


def gather(windows: FieldWindows, seeds: Indices, stored: int) -> PlacePasses:
    """Take the seeds in turn. Each that is not yet near a place begins one, and the passes nearby are matched to it."""
    sequences = windows.sequences
    rows = np.flatnonzero(windows.whole)[::_STRIDE]
    tree, spread = cKDTree(sequences.position[rows, :2]), np.linalg.norm(sequences.drift[:, :2], axis=1)
    usual, to_place = np.quantile(spread, 0.9), np.full(len(sequences) + 2 * _PLACE_SPACING, np.inf)
    steps, found = np.arange(-_PLACE_SPACING, _PLACE_SPACING + 1), []
    for seed in seeds.tolist():
        if to_place[seed] < _PLACE_SPACING:
            continue
        radius = _RADIUS + _DRIFT_SIGMAS * np.hypot(spread[seed], usual)
        near = rows[np.sort(tree.query_ball_point(sequences.position[seed, :2], radius)).astype(np.intp)]
        members = _match_passes(windows, seed, near[to_place[near] > _MIN_SPACING], spread)
        if len(members) == 0 or (sequences.drive[np.append(seed, members.other)] < stored).all():
            continue
        found.append(members)
        passing = np.append(seed, members.other)
        np.minimum.at(to_place, (passing[:, None] + steps).ravel(), np.tile(np.abs(steps), len(passing)))
    return PlacePasses.of(windows, Matches.joined(found))


def _match_passes(windows: FieldWindows, seed: int, near: Indices, spread: Array) -> Matches:
    """Gate the nearby rows by distance, height and heading, and keep the best match of each pass."""
    sequences = windows.sequences
    gap = sequences.position[near] - sequences.position[seed]
    turn = np.abs(wrap(windows.heading[near] - windows.heading[seed]))
    close = np.linalg.norm(gap[:, :2], axis=1) < _RADIUS + _DRIFT_SIGMAS * np.hypot(spread[seed], spread[near])
    close &= np.abs(gap[:, 2]) < _MAX_RISE + np.hypot(sequences.drift[seed, 2], sequences.drift[near, 2])
    close &= np.minimum(turn, np.pi - turn) < windows.settings.heading
    close &= apart(windows, near, np.full_like(near, seed))
    found = windows.refine(np.full(close.sum(), seed), near[close], turn[close] > np.pi / 2, _STRIDE // 2 + 1)
    found = found[np.argsort(found.second)]
    one_pass = np.cumsum(np.diff(found.second, prepend=-np.inf) > 2 * windows.half)
    order = np.lexsort([-found.score, one_pass])
    return found[order[np.diff(one_pass[order], prepend=0) > 0]]


def seeds_by_support(matches: Matches) -> Indices:
    """The keyframes with verified matches, the best attested first."""
    support = np.bincount(matches.first, matches.score)
    return np.argsort(-support, kind="stable")[: np.count_nonzero(support)]

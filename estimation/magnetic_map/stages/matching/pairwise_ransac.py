"""Pairwise RANSAC: which drives are linked by shared road, and the relative placement of each such pair.

A match has a heading, so a single one is a minimal sample: it proposes a yaw and a shift. Another is its inlier if
|Rz(yaw) p + shift − q| is within a tolerance, which grows with its distance from the sample and with the drives' drift.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import networkx as nx
import numpy as np
from scipy.spatial import cKDTree

from estimation.magnetic_map.records.floors import HEIGHT_WEIGHT
from estimation.magnetic_map.stages.matching.windows import KEYFRAME_STEPS, FieldWindows, Matches
from estimation.numerics.columns import Columns
from factors.core.geometry import Array, Indices, Mask, about_up, rotate, wrap
from factors.magnetic_map import site

MIN_INLIERS, _SURE_INLIERS, _CONCLUSIVE_INLIERS = 3, 5, 10  # keyframes that pass, or as much evidence
_NEIGHBOURS, _ROAD_RADIUS, _MAX_SHIFT = 24, 3.0, 6  # in verifying: windows tried for each keyframe; m; rows
_MIN_ALIKE_SHARE = 0.6  # of the road that a placement makes two groups share
TOLERANCE, _YAW_TOLERANCE = np.array([2.0, 0.6]), 0.05  # of an inlier: m, horizontal and vertical; rad
_MAX_HYPOTHESES = 60
_ENOUGH_LINKS = 16  # per drive, which bounds the work however many drives there are
_PAIRS_AT_ONCE = 20_000  # which bounds the memory that placing them takes
_PLACE_RADIUS = 7.5  # m: keyframes are ten metres apart, and less in a bend
_MAX_CORRELATION = 0.95  # none counts for more, so that one stretch is never enough


@dataclass(frozen=True)
class PointPairs(Columns):
    """Matches as pairs of points: `moved` belongs at `onto`, once turned by `turn`.

    `spread` is their drift per axis, and `along` the row of `moved` in the sequences."""

    onto: Array
    moved: Array
    turn: Array
    spread: Array
    along: Indices

    @classmethod
    def of(cls, windows: FieldWindows, matches: Matches, placement: Array, swapped: Mask) -> "PointPairs":
        """The second end of each match moves onto the first, unless `swapped`. The drives lie at `placement`."""
        if len(matches) > _PAIRS_AT_ONCE:
            pieces = (slice(first, first + _PAIRS_AT_ONCE) for first in range(0, len(matches), _PAIRS_AT_ONCE))
            return cls.joined([cls.of(windows, matches[rows], placement, swapped[rows]) for rows in pieces])
        sequences = windows.sequences
        one, other = placement[sequences.drive[matches.first]], placement[sequences.drive[matches.other]]
        here = site.transform(one, sequences.position[matches.first])[0]
        there = site.transform(other, sequences.at(sequences.position, matches.second))[0]
        turn = windows.heading[matches.first] + np.pi * matches.opposed - windows.heading[matches.other]
        return cls(
            np.where(swapped[:, None], there, here),
            np.where(swapped[:, None], here, there),
            wrap(turn + one[:, 0] - other[:, 0]) * np.where(swapped, -1, 1),
            np.hypot(sequences.drift[matches.first], sequences.drift[matches.other]),
            np.where(swapped, matches.first, matches.other),
        )

    @property
    def support(self) -> int:
        return len(np.unique(self.along // KEYFRAME_STEPS))


def link_drives(windows: FieldWindows, matches: Matches, node: Indices, placement: Array, *, pooled: bool) -> nx.Graph:
    """The graph of the nodes that are linked. Each drive belongs to a `node`, in whose frame it has its `placement`.

    Five keyframes that match and agree link two drives. Fewer can be chance, since columns repeat and car parks
    are built alike. That is left until the nodes are `pooled` groups, whose other roads can speak against it. There,
    weaker matches count too, if together they are as good evidence as three that pass.

    An edge has its `support`, the `rows` of its inliers, and the `placement` of its higher node in the lower one.
    """
    drive, network = windows.sequences.drive, nx.Graph()
    network.add_nodes_from(np.unique(node).tolist())
    ends = np.column_stack([node[drive[matches.first]], node[drive[matches.other]]])
    pairs, linked = PointPairs.of(windows, matches, placement, ends[:, 0] > ends[:, 1]), nx.utils.UnionFind()
    least = windows.settings.correlation
    usable = np.flatnonzero(pooled | (matches.score >= least))
    candidates = _by_pair(np.sort(ends[usable], axis=1), pairs.along[usable], 2 if pooled else MIN_INLIERS)
    for (one, other), rows in candidates:
        joined = linked[one] == linked[other]
        if joined and min(len(network[one]), len(network[other])) >= _ENOUGH_LINKS:
            continue
        inliers, relative = ransac(pairs[usable[rows]])
        rows = usable[rows[inliers]]
        if pooled:
            support = _evidence(pairs.moved[rows], matches.score[rows]) / float(_log_ratio(least))
            accepted = support >= _CONCLUSIVE_INLIERS
            if not accepted and support >= MIN_INLIERS:
                accepted = _verify_overlap(windows, node[drive] == one, node[drive] == other, placement, relative)
        else:
            support = pairs[rows].support
            accepted = support >= (MIN_INLIERS if joined else _SURE_INLIERS)
        if accepted:
            network.add_edge(one, other, support=support, rows=rows, placement=relative)
            linked.union(one, other)
    return network


def _verify_overlap(windows: FieldWindows, onto: Mask, moved: Mask, placement: Array, relative: Array) -> bool:
    """Whether most of the road that a placement makes two sets of rows share looks alike, by the lenient test."""
    sequences, keyframes, rows = windows.sequences, windows.keyframes(), np.flatnonzero(windows.whole & onto)[::4]
    keyframes = keyframes[moved[keyframes]]
    keyframes = keyframes[:: 1 + len(keyframes) // _MAX_HYPOTHESES]
    own, other = placement[sequences.drive[keyframes]], placement[sequences.drive[rows]]
    here = site.transform(relative[None], site.transform(own, sequences.position[keyframes])[0])[0]
    tree = cKDTree(site.transform(other, sequences.position[rows])[0] * HEIGHT_WEIGHT)
    distance, near = tree.query(here * HEIGHT_WEIGHT, _NEIGHBOURS, distance_upper_bound=_ROAD_RADIUS)
    first, near = np.nonzero(np.isfinite(distance))[0], near[np.isfinite(distance)]
    heading = windows.heading[keyframes[first]] + own[first, 0] + relative[0]
    turn = np.abs(wrap(heading - windows.heading[rows[near]] - other[near, 0]))
    along = np.minimum(turn, np.pi - turn) < windows.settings.heading
    if not along.any():
        return True
    first, least = keyframes[first[along]], windows.lenient().settings.correlation
    alike = windows.slide(first, rows[near[along]], turn[along] > np.pi / 2, _MAX_SHIFT, least)[0]
    return len(np.unique(alike.first)) >= _MIN_ALIKE_SHARE * len(np.unique(first))


def _log_ratio(correlation: Array | float) -> Array:
    """A match's log likelihood ratio against chance, up to the number of independent samples in a window."""
    return -np.log1p(-(np.clip(correlation, 0, _MAX_CORRELATION) ** 2))


def _evidence(position: Array, score: Array) -> float:
    """Several drives that vouch for one stretch add nothing, so only the best match at each place counts."""
    total = 0.0
    while len(score):
        best = score.argmax()
        total += float(_log_ratio(score[best]))
        elsewhere = np.linalg.norm(position - position[best], axis=1) > _PLACE_RADIUS
        position, score = position[elsewhere], score[elsewhere]
    return total


def _by_pair(pairs: Indices, along: Indices, fewest: int) -> Iterator[tuple[list[int], Indices]]:
    """Each pair of drives that may be linked, and its matches in order. Those with the most matches come first."""
    order = np.lexsort([along, pairs[:, 1], pairs[:, 0]])
    starts = np.flatnonzero(np.diff(pairs[order], axis=0, prepend=-1).any(axis=1))
    counts, drives = np.diff(starts, append=len(order)), pairs[order[starts]]
    possible = np.flatnonzero((counts >= fewest) & (drives[:, 0] != drives[:, 1]))
    for pair in possible[np.argsort(-counts[possible], kind="stable")]:
        yield drives[pair].tolist(), order[starts[pair] : starts[pair] + counts[pair]]


def ransac(pairs: PointPairs) -> tuple[Mask, Array]:
    """The matches of the placement that most keyframes agree with, and its refit. `pairs` must rise in `along`."""
    onto, moved, turn, spread = pairs.onto, pairs.moved, pairs.turn, pairs.spread
    seeds = np.arange(0, len(turn), 1 + len(turn) // _MAX_HYPOTHESES)
    target, source = onto[:, :2] @ [1, 1j], moved[:, :2] @ [1, 1j]
    reach, rise = source - source[seeds, None], onto[:, 2] - moved[:, 2]
    error = np.abs(target - target[seeds, None] - reach * np.exp(1j * turn[seeds, None]))  # (hypotheses, pairs)
    slack = np.minimum(np.abs(reach) / 50, 1)  # nearby points drift together
    inlier = error < TOLERANCE[0] + _YAW_TOLERANCE * np.abs(reach) + slack * np.linalg.norm(spread[:, :2], axis=1)
    inlier &= np.abs(rise - rise[seeds, None]) < TOLERANCE[1] + slack * spread[:, 2]
    keyframes = np.unique(pairs.along // KEYFRAME_STEPS, return_index=True)[1]
    votes = np.logical_or.reduceat(inlier, keyframes, axis=1).sum(axis=1)  # each keyframe counts once
    best = inlier[np.argmax(votes + inlier.mean(axis=1))]
    lever = np.vdot(source[best] - source[best].mean(), target[best] - target[best].mean())
    yaw = np.angle(lever + 50 * np.exp(1j * turn[best]).sum())  # a window's own direction counts as a 7 m lever
    return best, np.array([yaw, *np.mean(onto[best] - rotate(about_up(yaw), moved[best]), axis=0)])

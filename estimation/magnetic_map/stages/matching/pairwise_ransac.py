"""Which drives met, and how each pair lies: RANSAC on their matches, of which a single one proposes a placement."""

from collections.abc import Iterator
from dataclasses import dataclass

import networkx as nx
import numpy as np
from scipy.spatial import cKDTree

from estimation.magnetic_map.records.floors import HEIGHT_WEIGHT
from estimation.magnetic_map.stages.matching.windows import KEYFRAME_STEPS, Matches, Windows
from estimation.numerics.columns import Columns
from factors.core.geometry import Array, Indices, Mask, about_up, rotate, wrap
from factors.magnetic_map import site

FEWEST_AGREEING, _SURELY_MET, _BEYOND_DOUBT = 3, 5, 10  # keyframes that pass, or as much evidence
_NEAREST, _SAME_ROAD, _REACH = 24, 3.0, 6  # windows that are tried for each keyframe; m; rows
_LEAST_ALIKE = 0.6
TOLERANCE = np.array([2.0, 0.6])  # m, horizontal and vertical
_TURN_TOLERANCE = 0.05  # rad
_MOST_HYPOTHESES = 60
_ENOUGH_MEETINGS = 16  # per drive, which bounds the work however many drives there are
_PAIRS_AT_ONCE = 20_000  # which bounds the memory that placing them takes
_SAME_PLACE = 7.5  # m: keyframes are ten metres apart, and less in a bend
_SUREST = 0.95  # no correlation counts for more, so that one stretch is never enough


@dataclass(frozen=True)
class Meeting:
    """Two drives' agreeing matches, and the placement that takes the second drive onto the first."""

    rows: Indices
    placement: Array


@dataclass(frozen=True)
class Pairs(Columns):
    """Matches as pairs of points: `moved` belongs at `onto`, once turned by `turn`.

    `spread` is their drift per axis, and `along` the row of `moved` in the sequences."""

    onto: Array
    moved: Array
    turn: Array
    spread: Array
    along: Indices

    @classmethod
    def of(cls, windows: Windows, matches: Matches, placement: Array, swapped: Mask) -> "Pairs":
        """The second end of each match moves onto the first, unless `swapped`. The drives lie at `placement`."""
        if len(matches) > _PAIRS_AT_ONCE:
            pieces = (slice(first, first + _PAIRS_AT_ONCE) for first in range(0, len(matches), _PAIRS_AT_ONCE))
            return cls.joined([cls.of(windows, matches[rows], placement, swapped[rows]) for rows in pieces])
        sequences = windows.sequences
        one, other = placement[sequences.drive[matches.first]], placement[sequences.drive[matches.other]]
        here = site.placed(one, sequences.position[matches.first])[0]
        there = site.placed(other, sequences.at(sequences.position, matches.second))[0]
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


def meetings(windows: Windows, matches: Matches, node: Indices, placement: Array, *, pooled: bool) -> nx.Graph:
    """The nodes that met. Each drive belongs to a `node`, in whose frame it has its `placement`.

    Two drives have surely met if five keyframes match and agree. Less can be chance, since columns repeat and car parks
    are built alike. That is left until the nodes are `pooled` groups, whose other roads can speak against it. There,
    weaker matches count too, if together they are as good evidence as three that pass.
    """
    drive, network = windows.sequences.drive, nx.Graph()
    network.add_nodes_from(np.unique(node).tolist())
    ends = np.column_stack([node[drive[matches.first]], node[drive[matches.other]]])
    pairs, linked = Pairs.of(windows, matches, placement, ends[:, 0] > ends[:, 1]), nx.utils.UnionFind()
    usable, least = (
        np.flatnonzero(pooled | (matches.score >= windows.settings.correlation)),
        windows.settings.correlation,
    )
    for (one, other), rows in _by_pair(
        np.sort(ends[usable], axis=1), pairs.along[usable], 2 if pooled else FEWEST_AGREEING
    ):
        joined = linked[one] == linked[other]
        if joined and min(len(network[one]), len(network[other])) >= _ENOUGH_MEETINGS:
            continue
        agreeing, relative = consensus(pairs[usable[rows]])
        rows = usable[rows[agreeing]]
        if pooled:
            support = _evidence(pairs.moved[rows], matches.score[rows]) / float(_log_ratio(least))
            met = support >= _BEYOND_DOUBT or (
                support >= FEWEST_AGREEING
                and _borne_out(windows, node[drive] == one, node[drive] == other, placement, relative)
            )
        else:
            support = pairs[rows].support
            met = support >= (FEWEST_AGREEING if joined else _SURELY_MET)
        if met:
            network.add_edge(one, other, support=support, meeting=Meeting(rows, relative))
            linked.union(one, other)
    return network


def _borne_out(windows: Windows, onto: Mask, moved: Mask, placement: Array, relative: Array) -> bool:
    """Whether most of the road that a placement makes two sets of rows share looks alike, by the lenient test."""
    sequences, keyframes, rows = windows.sequences, windows.keyframes(), np.flatnonzero(windows.whole & onto)[::4]
    keyframes = keyframes[moved[keyframes]]
    keyframes = keyframes[:: 1 + len(keyframes) // _MOST_HYPOTHESES]
    own, other = placement[sequences.drive[keyframes]], placement[sequences.drive[rows]]
    here = site.placed(relative[None], site.placed(own, sequences.position[keyframes])[0])[0]
    tree = cKDTree(site.placed(other, sequences.position[rows])[0] * HEIGHT_WEIGHT)
    distance, near = tree.query(here * HEIGHT_WEIGHT, _NEAREST, distance_upper_bound=_SAME_ROAD)
    first, near = np.nonzero(np.isfinite(distance))[0], near[np.isfinite(distance)]
    turn = np.abs(
        wrap(
            windows.heading[keyframes[first]]
            + own[first, 0]
            + relative[0]
            - windows.heading[rows[near]]
            - other[near, 0]
        )
    )
    along = np.minimum(turn, np.pi - turn) < windows.settings.heading
    if not along.any():
        return True
    first, least = keyframes[first[along]], windows.lenient().settings.correlation
    alike = windows.slide(first, rows[near[along]], turn[along] > np.pi / 2, _REACH, least)[0]
    return len(np.unique(alike.first)) >= _LEAST_ALIKE * len(np.unique(first))


def _log_ratio(correlation: Array | float) -> Array:
    """A match's log likelihood ratio against chance, up to the number of independent samples in a window."""
    return -np.log1p(-(np.clip(correlation, 0, _SUREST) ** 2))


def _evidence(position: Array, score: Array) -> float:
    """Several drives that vouch for one stretch add nothing, so only the best match at each place counts."""
    total = 0.0
    while len(score):
        best = score.argmax()
        total += float(_log_ratio(score[best]))
        elsewhere = np.linalg.norm(position - position[best], axis=1) > _SAME_PLACE
        position, score = position[elsewhere], score[elsewhere]
    return total


def _by_pair(pairs: Indices, along: Indices, fewest: int) -> Iterator[tuple[list[int], Indices]]:
    """Each pair of drives that may have met, and its matches in order. Those with the most matches come first."""
    order = np.lexsort([along, pairs[:, 1], pairs[:, 0]])
    starts = np.flatnonzero(np.diff(pairs[order], axis=0, prepend=-1).any(axis=1))
    counts, drives = np.diff(starts, append=len(order)), pairs[order[starts]]
    possible = np.flatnonzero((counts >= fewest) & (drives[:, 0] != drives[:, 1]))
    for pair in possible[np.argsort(-counts[possible], kind="stable")]:
        yield drives[pair].tolist(), order[starts[pair] : starts[pair] + counts[pair]]


def consensus(pairs: Pairs) -> tuple[Mask, Array]:
    """The matches of the placement that most keyframes agree with, and its refit. `pairs` must rise in `along`."""
    onto, moved, turn, spread = pairs.onto, pairs.moved, pairs.turn, pairs.spread
    seeds = np.arange(0, len(turn), 1 + len(turn) // _MOST_HYPOTHESES)
    target, source = onto[:, :2] @ [1, 1j], moved[:, :2] @ [1, 1j]
    reach, rise = source - source[seeds, None], onto[:, 2] - moved[:, 2]
    miss = np.abs(target - target[seeds, None] - reach * np.exp(1j * turn[seeds, None]))
    slack = np.minimum(np.abs(reach) / 50, 1)  # nearby points drift together
    agree = miss < TOLERANCE[0] + _TURN_TOLERANCE * np.abs(reach) + slack * np.linalg.norm(spread[:, :2], axis=1)
    agree &= np.abs(rise - rise[seeds, None]) < TOLERANCE[1] + slack * spread[:, 2]
    keyframes = np.unique(pairs.along // KEYFRAME_STEPS, return_index=True)[1]
    best = agree[np.argmax(np.logical_or.reduceat(agree, keyframes, axis=1).sum(axis=1) + agree.mean(axis=1))]
    lever = np.vdot(source[best] - source[best].mean(), target[best] - target[best].mean())
    yaw = np.angle(lever + 50 * np.exp(1j * turn[best]).sum())  # a window's own direction counts as a 7 m lever
    return best, np.array([yaw, *np.mean(onto[best] - rotate(about_up(yaw), moved[best]), axis=0)])

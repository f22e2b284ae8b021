"""Rigid alignment: a robust pose graph with a yaw and a shift per drive, started from a maximum spanning forest.

It minimises Σ ρ(|T p − T′ p′|²) over matched points, with a bound on each yaw: the car-park paper's equations 12 to 15.
The residuals tell true matches from false ones, and the connected components tell one car park from another.
"""

from collections.abc import Callable
from dataclasses import dataclass

import networkx as nx
import numpy as np

from estimation.graph import SolverSettings, solve
from estimation.magnetic_map.options import MatchingOptions
from estimation.magnetic_map.stages.matching.pairwise_ransac import TOLERANCE, PointPairs, link_drives
from estimation.magnetic_map.stages.matching.place_recognition import DescriptorIndex, associate, best_of
from estimation.magnetic_map.stages.matching.windows import FieldWindows, Matches
from estimation.method import Recipe
from estimation.numerics.columns import groups
from factors.core.geometry import Array, Indices, Mask
from factors.magnetic_map import site

_PARTNERS, _MATCHES_PER_PAIR = 4, 4  # kept in the graph: links per drive, and matches per link
_MAX_SMALL_SITE = 5  # drives
_MAX_RESIDUAL = 3.0  # sigmas, of a verified match
_SOLVER = SolverSettings(max_iterations=10, tolerance=1e-3)


@dataclass(frozen=True)
class RigidAlignment:
    """Per drive, its placement and its `site`: 0 for the largest or the stored one, and -1 if it is linked to no other.
    Per match, whether the placement verifies it."""

    placement: Array
    site: Indices
    verified: Mask

    @property
    def placed(self) -> Mask:
        return self.site == 0


def match_and_align(
    windows: FieldWindows,
    index: DescriptorIndex,
    stored: int,
    recipe: Recipe[MatchingOptions],
    possible: Callable[[Matches], Matches] = lambda every: every,
) -> tuple[Matches, RigidAlignment]:
    """Drives that are left alone, or in a small group apart, get a second, lenient search.

    `possible` drops the matches that the caller knows to be false.
    """
    keyframes = windows.keyframes(stored)
    matches = possible(associate(windows, index, keyframes))
    alignment = align_drives(windows, matches, stored, recipe)
    number = alignment.site[windows.sequences.drive[keyframes]]
    few = np.bincount(alignment.site + 1) <= _MAX_SMALL_SITE
    unlinked = keyframes[(number < 0) | ((number > 0) & few[number + 1])]
    if not len(unlinked) or not windows.settings.leniency:
        return matches, alignment
    matches = best_of(Matches.joined([matches, possible(associate(windows.lenient(), index, unlinked))]))
    return matches, align_drives(windows, matches, stored, recipe)


def align_drives(
    windows: FieldWindows, matches: Matches, stored: int, recipe: Recipe[MatchingOptions]
) -> RigidAlignment:
    """Place every group of linked drives. The first `stored` drives share a frame, and stay put.

    Pairs of drives are linked first. Then groups are, which takes in a drive that shares a little with each of many.
    """
    sequences = windows.sequences
    count = len(sequences.names)
    node, start, chosen = np.where(np.arange(count) < stored, 0, np.arange(count)), np.zeros((count, 4)), []
    for pooled in (False, True, True, True):
        network = link_drives(windows, matches, node, start, pooled=pooled)
        if pooled and not network.edges:
            break
        root, moves, rows = _spanning_forest(network, count)
        start, node = np.array([site.compose(*pair) for pair in zip(moves[node], start, strict=True)]), root[node]
        chosen += rows
    number = _site_numbers(node, np.diff(sequences.bounds), stored)
    for at, drives in groups(number):
        if at > 0 or not (stored or at < 0):  # on average, the compasses are right
            turn = np.array([-np.median(start[drives, 0]), 0, 0, 0])
            start[drives] = [site.compose(turn, row) for row in start[drives]]
    placement = _solve_pose_graph(windows, matches[np.concatenate(chosen)], start, stored, recipe) if chosen else start

    first, second = number[sequences.drive[matches.first]], number[sequences.drive[matches.other]]
    pairs = PointPairs.of(windows, matches, placement, np.zeros(len(matches), dtype=bool))
    sigma = np.hypot(np.repeat(TOLERANCE, [2, 1]) * 0.75, pairs.spread)  # (matches, 3)
    residual = np.linalg.norm((pairs.onto - pairs.moved) / sigma, axis=1)
    return RigidAlignment(placement, number, (first == second) & (first >= 0) & (residual < _MAX_RESIDUAL))


def _spanning_forest(network: nx.Graph, count: int) -> tuple[Indices, Array, list[Indices]]:
    """Along a maximum spanning forest: each node's root, its placement in that root's frame, and matches to hold it."""
    forest, root, moves = nx.maximum_spanning_tree(network, weight="support"), np.arange(count), np.zeros((count, 4))
    for group in nx.connected_components(forest):
        root[list(group)] = min(group)
        for parent, child in nx.bfs_edges(forest, min(group)):
            relative = forest.edges[parent, child]["placement"]
            moves[child] = site.compose(moves[parent], relative if parent < child else site.inverse(relative))
    # A few good partners each hold the drives as well as all would, and keep the graph sparse.
    links = {frozenset(edge) for edge in forest.edges}
    for node in network:
        partners = sorted(network.edges(node, data="support"), key=lambda edge: -edge[2])
        links |= {frozenset(edge[:2]) for edge in partners[:_PARTNERS]}
    return root, moves, [_subsample(network.edges[tuple(link)]["rows"]) for link in sorted(links, key=sorted)]


def _site_numbers(root: Indices, length: Indices, stored: int) -> Indices:
    """By falling number of drives. If no two are linked, the longest drive alone is the site."""
    drives, driven = np.bincount(root, minlength=len(root)), np.bincount(root, length, len(root))
    rank = np.argsort(np.lexsort([-driven, -drives, np.arange(len(root)) > 0 if stored else 0 * drives]))
    return np.where((drives[root] > 1) | (rank[root] == 0), rank[root], -1)


def _subsample(rows: Indices) -> Indices:
    return rows[np.unique(np.linspace(0, len(rows) - 1, _MATCHES_PER_PAIR).round().astype(np.intp))]


def _solve_pose_graph(
    windows: FieldWindows, matches: Matches, start: Array, stored: int, recipe: Recipe[MatchingOptions]
) -> Array:
    problem = recipe.problem()
    placement, drive = problem.variables("placement", site.PLACEMENT, start), windows.sequences.drive
    first, second = drive[matches.first], drive[matches.other]
    pairs = PointPairs.of(windows, matches, 0 * start, np.zeros(len(matches), dtype=bool))
    arguments = {"point": pairs.onto, "other_point": pairs.moved, "spread": pairs.spread}
    problem.add(site.rigid_match, placement=placement[first], other_placement=placement[second], **arguments)
    if not problem.batches:
        return start
    involved = np.union1d(first, second)
    free = involved[involved >= stored]
    problem.hold(placement[involved[involved < stored]])
    problem.add(site.drive_placement, placement=placement[free], guess=start[free])
    problem.add(site.heading_bound, placement=placement[free])
    return solve(problem, _SOLVER)["placement"]

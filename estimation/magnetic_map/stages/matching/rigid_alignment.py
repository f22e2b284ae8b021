"""Places each drive rigidly, and so tells true matches from false ones, and one car park from another."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import networkx as nx
import numpy as np

from estimation.graph import Problem, SolverSettings, solve
from estimation.magnetic_map.stages.matching.pairwise_ransac import TOLERANCE, Pairs, meetings
from estimation.magnetic_map.stages.matching.place_recognition import Index, associate, best_of
from estimation.magnetic_map.stages.matching.windows import Matches, Windows
from estimation.method import Recipe
from estimation.numerics.columns import groups
from factors.core.geometry import Array, Indices, Mask
from factors.magnetic_map import site

_PARTNERS, _MATCHES_PER_PAIR = 4, 4
_FEW_DRIVES = 5
_VERIFIED = 3.0  # sigmas
_SOLVER = SolverSettings(max_iterations=10, tolerance=1e-3)


@dataclass(frozen=True)
class Layout:
    """Per drive, its placement and its `site`: 0 for the largest or the stored one, and -1 if it met no other drive.

    Per match, whether the placement bears it out.
    """

    placement: Array
    site: Indices
    verified: Mask

    @property
    def placed(self) -> Mask:
        return self.site == 0


def match_and_lay_out(
    windows: Windows,
    index: Index,
    stored: int,
    recipe: Recipe[Any],
    possible: Callable[[Matches], Matches] = lambda every: every,
) -> tuple[Matches, Layout]:
    """Drives that are left alone, or in a small group apart, get a second, lenient search.

    `possible` drops the matches that the caller knows to be false.
    """
    keyframes = windows.keyframes(stored)
    matches = possible(associate(windows, index, keyframes))
    layout = lay_out(windows, matches, stored, recipe)
    number = layout.site[windows.sequences.drive[keyframes]]
    few = np.bincount(layout.site + 1) <= _FEW_DRIVES
    if not len(astray := keyframes[(number < 0) | ((number > 0) & few[number + 1])]) or not windows.settings.leniency:
        return matches, layout
    matches = best_of(Matches.joined([matches, possible(associate(windows.lenient(), index, astray))]))
    return matches, lay_out(windows, matches, stored, recipe)


def lay_out(windows: Windows, matches: Matches, stored: int, recipe: Recipe[Any]) -> Layout:
    """Place every group of drives that met. The first `stored` drives share a frame, and stay put.

    Drives meet in pairs first. Then the groups do, which takes in a drive that shares a little with each of many.
    """
    sequences = windows.sequences
    count = len(sequences.names)
    node, start, chosen = np.where(np.arange(count) < stored, 0, np.arange(count)), np.zeros((count, 4)), []
    for pooled in (False, True, True, True):
        network = meetings(windows, matches, node, start, pooled=pooled)
        if pooled and not network.edges:
            break
        root, moves, rows = _spanning(network, count)
        start, node = np.array([site.compose(*pair) for pair in zip(moves[node], start, strict=True)]), root[node]
        chosen += rows
    number = _site_numbers(node, np.diff(sequences.bounds), stored)
    for at, drives in groups(number):
        if at > 0 or not (stored or at < 0):  # on average, the compasses are right
            turn = np.array([-np.median(start[drives, 0]), 0, 0, 0])
            start[drives] = [site.compose(turn, row) for row in start[drives]]
    placement = _fit(windows, matches[np.concatenate(chosen)], start, stored, recipe) if chosen else start

    first, second = number[sequences.drive[matches.first]], number[sequences.drive[matches.other]]
    pairs = Pairs.of(windows, matches, placement, np.zeros(len(matches), dtype=bool))
    miss = np.linalg.norm(
        (pairs.onto - pairs.moved) / np.hypot(np.repeat(TOLERANCE, [2, 1]) * 0.75, pairs.spread), axis=1
    )
    return Layout(placement, number, (first == second) & (first >= 0) & (miss < _VERIFIED))


def _spanning(network: nx.Graph, count: int) -> tuple[Indices, Array, list[Indices]]:
    """Along a maximum spanning forest: each node's root, its placement in that root's frame, and matches to hold it."""
    forest, root, moves = nx.maximum_spanning_tree(network, weight="support"), np.arange(count), np.zeros((count, 4))
    for group in nx.connected_components(forest):
        root[list(group)] = min(group)
        for parent, child in nx.bfs_edges(forest, min(group)):
            relative = forest.edges[parent, child]["meeting"].placement
            moves[child] = site.compose(moves[parent], relative if parent < child else site.inverse(relative))
    # A few good partners each hold the drives as well as all would, and keep the graph sparse.
    links = {frozenset(edge) for edge in forest.edges}
    for node in network:
        partners = sorted(network.edges(node, data="support"), key=lambda edge: -edge[2])
        links |= {frozenset(edge[:2]) for edge in partners[:_PARTNERS]}
    return root, moves, [_thinned(network.edges[tuple(link)]["meeting"].rows) for link in sorted(links, key=sorted)]


def _site_numbers(root: Indices, length: Indices, stored: int) -> Indices:
    """By falling number of drives. If no two met, the longest drive alone is the site."""
    drives, driven = np.bincount(root, minlength=len(root)), np.bincount(root, length, len(root))
    rank = np.argsort(np.lexsort([-driven, -drives, np.arange(len(root)) > 0 if stored else 0 * drives]))
    return np.where((drives[root] > 1) | (rank[root] == 0), rank[root], -1)


def _thinned(rows: Indices) -> Indices:
    return rows[np.unique(np.linspace(0, len(rows) - 1, _MATCHES_PER_PAIR).round().astype(np.intp))]


def _fit(windows: Windows, matches: Matches, start: Array, stored: int, recipe: Recipe[Any]) -> Array:
    problem: Problem = recipe.problem()
    placement, drive = problem.variables("placement", site.PLACEMENT, start), windows.sequences.drive
    first, second = drive[matches.first], drive[matches.other]
    pairs = Pairs.of(windows, matches, 0 * start, np.zeros(len(matches), dtype=bool))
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

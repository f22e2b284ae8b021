"""Starting values without any solve: priors, the odometry chain or a chordal start, then the points."""

from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

from estimation.graph.batch import Batch
from estimation.graph.problem import Problem
from estimation.initialisation import points
from estimation.initialisation.chordal import chordal
from estimation.initialisation.pairwise_consistency import corroborated
from estimation.initialisation.pose_graph import PoseGraph, pose_graphs, with_geometry
from estimation.initialisation.spanning_tree import components, dead_reckon, roots_of
from factors.core.geometry import Array, Indices, Mask
from factors.core.manifolds import POSE, Manifold, Rigid

_LEVELLING = 10  # intervals of an IMU, whose mean force is taken for gravity


@dataclass
class Reckoning:
    """Values for all but the points that are still to be fixed.

    `loose` are the chains of poses that nothing has turned to their heading yet: their variables, by block.
    """

    state: dict[str, Array]
    known: dict[str, Mask]
    trusted: dict[Batch, Mask] = field(default_factory=dict)  # the links that the values rest on
    loop_noise: float = 1.0  # as a share of what their sigmas state
    loose: list[dict[str, Indices]] = field(default_factory=list)


def start_from_known(problem: Problem) -> None:
    """Start a user's variables on a graph whose other ones are solved."""
    reckoned = reckon(problem, use_chordal=False)
    points.start_points(problem, reckoned.state, reckoned.known, final=True)
    problem.initial, problem.unstarted = reckoned.state, {}


def reckon(problem: Problem, *, use_chordal: bool) -> Reckoning:
    """A chordal start leaves out the links with a redescending loss, but for those that others bear out."""
    state = {name: rows.copy() if name in problem.unstarted else rows for name, rows in problem.initial.items()}
    reckoned = Reckoning(state, {name: ~unstarted for name, unstarted in problem.unstarted.items()})
    for batch in problem.batches:
        for name in reckoned.known.keys() & (batch.stated.calibrations if batch.stated else ()):
            reckoned.known[name][:] = True
    _from_priors(problem, reckoned)
    for graph in pose_graphs(problem):
        _along_links(problem, reckoned, graph, use_chordal)
    for name, known in reckoned.known.items():
        _among_its_anchors(problem, reckoned, name, known)
    return reckoned


def _from_priors(problem: Problem, reckoned: Reckoning) -> None:
    for _, prior in with_geometry(problem, "prior", "position"):
        own = prior.origin.unknowns()[0]
        whole = prior.role == "prior" or (prior.origin.variables is not None and own.block.times is None)
        if whole and own.block.name in reckoned.known:
            values, known = reckoned.state[own.block.name], reckoned.known[own.block.name]
            new = ~known[own.indices]
            values[own.indices[new], : prior.measured.shape[1]], known[own.indices[new]] = prior.measured[new], True


def _along_links(problem: Problem, reckoned: Reckoning, graph: PoseGraph, use_chordal: bool) -> None:
    kind, values, component = graph.manifold, graph.gather(reckoned.state), components(graph)
    known = graph.gather({name: np.ones(problem.blocks[name].count, bool) for name in graph.spans} | reckoned.known)
    roots, linked = roots_of(component, known), np.bincount(component)[component] > 1
    if type(kind) is Manifold and not np.any(graph.edges.measured):  # a point's random walk says nothing of its path
        return
    for root in np.flatnonzero(roots & ~known & linked).tolist():
        if isinstance(kind, Rigid):
            values[root] = _first_pose(problem, reckoned, graph, kind, root)
    values, trusted = dead_reckon(graph, values, roots), ~graph.edges.doubtful
    if use_chordal and isinstance(kind, Rigid):
        found = corroborated(kind, graph.edges, values)
        trusted, reckoned.loop_noise = found.borne_out, found.noise
    cuts = np.cumsum([len(batch) for batch in graph.batches])[:-1]
    reckoned.trusted |= dict(zip(graph.batches, np.split(trusted, cuts), strict=True))
    sure = graph.edges[trusted]
    sure = sure[np.isnan(sure.force[:, 0]) & (sure.first != sure.second)]
    if use_chordal and len(sure) > np.sum(~roots):
        pieces = components(PoseGraph(kind, graph.spans, sure))
        values = chordal(kind, sure, values, roots_of(pieces, roots))
    for name, span in graph.spans.items():
        if name in reckoned.known:
            reckoned.state[name] = values[span]
            reckoned.known[name] |= linked[span]
    if isinstance(kind, Rigid):
        reckoned.loose += _loose(problem, graph, component, known)


def _first_pose(problem: Problem, reckoned: Reckoning, graph: PoseGraph, kind: Rigid, node: int) -> Array:
    """Near what it first observes, and level if it has an IMU."""
    name = next(name for name, span in graph.spans.items() if span.start <= node < span.stop)
    indices, places = points.nearby_places(problem, reckoned.state, reckoned.known, name)
    index = node - graph.spans[name].start
    place = (
        points.rough_places(indices - index, places, 1)[:, : kind.space] if len(places) else np.zeros((1, kind.space))
    )
    forces = graph.edges.force[(graph.edges.first >= node) & np.isfinite(graph.edges.force[:, 0])][:_LEVELLING]
    if kind == POSE and len(forces):
        level = Rotation.align_vectors([[0, 0, 1.0]], forces.sum(axis=0, keepdims=True))[0]
        return kind.joined(level.as_matrix()[None], place)[0]
    return kind.joined(kind.attitudes.origin(1), place)[0]


def _loose(problem: Problem, graph: PoseGraph, component: Indices, known: Mask) -> list[dict[str, Indices]]:
    held = {name: np.zeros(problem.blocks[name].count, dtype=bool) for name in graph.spans}
    for variables in (one for one in problem.held if one.block.name in held):
        held[variables.block.name][variables.indices] = True
    sizes, given, fixed = (np.bincount(component, weights) for weights in (None, known, graph.gather(held)))
    members = (
        graph.scatter(component == number) for number in np.flatnonzero((sizes > 1) & (given < 2) & (fixed == 0))
    )
    return [{name: np.flatnonzero(mask) for name, mask in one.items() if mask.any()} for one in members]


def _among_its_anchors(problem: Problem, reckoned: Reckoning, name: str, known: Mask) -> None:
    """For a moving point, or a pose that no link reaches. A constant point waits to be fixed from its rays."""
    block, values = problem.blocks[name], reckoned.state[name]
    if known.all() or (type(block.manifold) is Manifold and block.times is None):
        return
    indices, places = points.nearby_places(problem, reckoned.state, reckoned.known, name)
    rough = points.rough_places(indices, places, block.count)[~known] if len(places) else None
    if rough is not None and isinstance(kind := block.manifold, Rigid):
        values[~known] = kind.joined(kind.attitude(values[~known]), rough[:, : kind.space])
    elif rough is not None:
        values[~known] = rough[:, : block.manifold.dimension]
    known[:] = True

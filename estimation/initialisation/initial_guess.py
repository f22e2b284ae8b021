"""Starting values without any solve: priors, the odometry chain or a chordal start, then the points."""

from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

from estimation.graph.batch import Batch
from estimation.graph.problem import Problem
from estimation.initialisation import points
from estimation.initialisation.chordal import chordal
from estimation.initialisation.pairwise_consistency import check_loops
from estimation.initialisation.pose_graph import PoseGraph, pose_graphs, with_geometry
from estimation.initialisation.spanning_tree import components, dead_reckon, roots_of
from factors.core.geometry import Array, Indices, Mask
from factors.core.manifolds import POSE, Manifold, Rigid

_LEVELLING_INTERVALS = 10  # intervals of an IMU, whose mean force is taken for gravity


@dataclass
class GraphGuess:
    """Values for all but the points that are still to be fixed.

    `unoriented` are the chains of poses whose heading nothing has fixed yet: their variables, by block.
    """

    state: dict[str, Array]
    known: dict[str, Mask]
    consistent: dict[Batch, Mask] = field(default_factory=dict)  # the links that the values rest on
    loop_noise: float = 1.0  # as a share of what their sigmas state
    unoriented: list[dict[str, Indices]] = field(default_factory=list)


def start_from_known(problem: Problem) -> None:
    """Start a user's variables on a graph whose other ones are solved."""
    if any(unstarted.any() for unstarted in problem.unstarted.values()):
        problem.initial = with_all_points(problem, initial_guess(problem, use_chordal=False))
        problem.unstarted = {}


def with_all_points(problem: Problem, guess: GraphGuess) -> dict[str, Array]:
    """Complete the guess with every point that is observed, however weakly, and return its values."""
    points.start_points(problem, guess.state, guess.known, final=True)
    return guess.state


def initial_guess(problem: Problem, *, use_chordal: bool) -> GraphGuess:
    """A chordal start leaves out the links with a redescending loss, but for those that others confirm."""
    state = {name: rows.copy() if name in problem.unstarted else rows for name, rows in problem.initial.items()}
    guess = GraphGuess(state, {name: ~unstarted for name, unstarted in problem.unstarted.items()})
    for name in guess.known.keys() & problem.calibrations():
        guess.known[name][:] = True
    _start_from_priors(problem, guess)
    for graph in pose_graphs(problem):
        _start_pose_graph(problem, guess, graph, use_chordal)
    for name, known in guess.known.items():
        _start_near_anchors(problem, guess, name, known)
    return guess


def _start_from_priors(problem: Problem, guess: GraphGuess) -> None:
    for _, prior in with_geometry(problem, "prior", "position"):
        own = prior.origin.unknowns()[0]
        whole = prior.role == "prior" or (prior.origin.variables is not None and own.block.times is None)
        if whole and own.block.name in guess.known:
            values, known = guess.state[own.block.name], guess.known[own.block.name]
            new = ~known[own.indices]
            values[own.indices[new], : prior.measured.shape[1]], known[own.indices[new]] = prior.measured[new], True


def _start_pose_graph(problem: Problem, guess: GraphGuess, graph: PoseGraph, use_chordal: bool) -> None:
    kind, values, component = graph.manifold, graph.gather(guess.state), components(graph)
    known = graph.gather({name: np.ones(problem.blocks[name].count, bool) for name in graph.spans} | guess.known)
    roots, linked = roots_of(component, known), np.bincount(component)[component] > 1
    if type(kind) is Manifold and not np.any(graph.edges.measured):  # a point's random walk says nothing of its path
        return
    for root in np.flatnonzero(roots & ~known & linked).tolist():
        if isinstance(kind, Rigid):
            values[root] = _first_pose(problem, guess, graph, kind, root)
    values, consistent = dead_reckon(graph, values, roots), ~graph.edges.robust
    if use_chordal and isinstance(kind, Rigid):
        found = check_loops(kind, graph.edges, values)
        consistent, guess.loop_noise = found.consistent, found.noise
    cuts = np.cumsum([len(batch) for batch in graph.batches])[:-1]
    guess.consistent |= dict(zip(graph.batches, np.split(consistent, cuts), strict=True))
    usable = graph.edges[consistent]
    usable = usable[np.isnan(usable.force[:, 0]) & (usable.first != usable.second)]
    if use_chordal and len(usable) > np.sum(~roots):
        pieces = components(PoseGraph(kind, graph.spans, usable))
        values = chordal(kind, usable, values, roots_of(pieces, roots))
    for name, span in graph.spans.items():
        if name in guess.known:
            guess.state[name] = values[span]
            guess.known[name] |= linked[span]
    if isinstance(kind, Rigid):
        guess.unoriented += _unoriented_chains(problem, graph, component, known)


def _first_pose(problem: Problem, guess: GraphGuess, graph: PoseGraph, kind: Rigid, node: int) -> Array:
    """Near what it first observes, and level if it has an IMU."""
    name = next(name for name, span in graph.spans.items() if span.start <= node < span.stop)
    indices, places = points.nearby_places(problem, guess.state, guess.known, name)
    index = node - graph.spans[name].start
    place = (points.rough_places(indices - index, places, 1) if len(places) else np.zeros((1, 3)))[:, : kind.space]
    forces = graph.edges.force[(graph.edges.first >= node) & np.isfinite(graph.edges.force[:, 0])][
        :_LEVELLING_INTERVALS
    ]
    if kind == POSE and len(forces):
        level = Rotation.align_vectors([[0, 0, 1.0]], forces.sum(axis=0, keepdims=True))[0]
        return kind.joined(level.as_matrix()[None], place)[0]
    return kind.joined(kind.attitudes.origin(1), place)[0]


def _unoriented_chains(problem: Problem, graph: PoseGraph, component: Indices, known: Mask) -> list[dict[str, Indices]]:
    held = graph.gather({name: problem.held_mask(name) for name in graph.spans})
    sizes, given, fixed = (np.bincount(component, weights) for weights in (None, known, held))  # each (components,)
    unoriented = np.flatnonzero((sizes > 1) & (given < 2) & (fixed == 0))
    members = (graph.scatter(component == number) for number in unoriented)
    return [{name: np.flatnonzero(mask) for name, mask in one.items() if mask.any()} for one in members]


def _start_near_anchors(problem: Problem, guess: GraphGuess, name: str, known: Mask) -> None:
    """For a moving point, or a pose that no link reaches. A constant point waits to be fixed from its rays."""
    block, values = problem.blocks[name], guess.state[name]
    if known.all() or (type(block.manifold) is Manifold and block.times is None):
        return
    indices, places = points.nearby_places(problem, guess.state, guess.known, name)
    rough = points.rough_places(indices, places, block.count)[~known] if len(places) else None
    if rough is not None and isinstance(kind := block.manifold, Rigid):
        values[~known] = kind.joined(kind.attitude(values[~known]), rough[:, : kind.space])
    elif rough is not None:
        values[~known] = rough[:, : block.manifold.dimension]
    known[:] = True

"""Gauge freedom: the rigid motions of the whole graph that no factor observes. They are found, and held by a prior.

All variables but a few anchors are eliminated by QR, which leaves R, the square root of the anchors' marginal
information. With the anchors' rigid motions as the columns of B, the gauge is the null space of R B.
"""

import gtsam
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from estimation.graph import expressions
from estimation.graph.batch import Batch, Term
from estimation.graph.point import LinearisationPoint
from estimation.graph.problem import Problem
from estimation.graph.stated import Stated
from estimation.graph.variables import Block, Variables
from estimation.initialisation.pose_graph import with_geometry
from factors.core.declaration import FamilyError
from factors.core.geometry import Array, Indices
from factors.core.manifolds import POSE, POSE2, Manifold, Rigid
from factors.general import operations
from factors.general.measurement import difference, measurement

GAUGE = "gauge"
_NULL_TOLERANCE = 2e-6  # a singular value of R B counts as zero below this share of the anchors' own Jacobians
_PRIOR_GAIN = 1e5  # 1 / sigma of the prior that holds the gauge


def require_connected(problem: Problem) -> None:
    """Refuse a graph that falls into parts, unless something ties each of them to the world."""
    starts = dict(zip(problem.blocks, np.cumsum([1, *(one.count for one in problem.blocks.values())]), strict=False))
    size, ends = 1 + sum(block.count for block in problem.blocks.values()), []  # node 0 is the world
    for batch in problem.batches:
        nodes = [starts[slot.block.name] + slot.indices for slot in _connecting_slots(batch)]
        tied = [0 * nodes[0]] if nodes and not (batch.stated and batch.stated.relative) else []
        ends += [np.stack([nodes[0], other]) for other in [*nodes, *tied]]
    ends += [np.stack([starts[held.block.name] + held.indices, 0 * held.indices]) for held in problem.held]
    edges = np.hstack([np.empty((2, 0), np.intp), *ends])
    adjacency = sparse.coo_array((np.ones(edges.shape[1]), edges), (size, size))
    part = csgraph.connected_components(adjacency)[1]
    placed = np.zeros(size, dtype=bool)
    for block in _world_blocks(problem):
        placed[starts[block.name] : starts[block.name] + block.count] = True
    placed &= np.isin(np.arange(size), edges)
    parts = list(dict.fromkeys(part[placed].tolist()))
    if len(parts) > 1:
        detached = next(one for one in (parts if part[0] in parts else parts[1:]) if one != part[0])
        other = part[0] if part[0] in parts else parts[0]
        raise _disconnection_error(problem, starts, part == detached, int(np.flatnonzero((part == other) & placed)[0]))


def _connecting_slots(batch: Batch) -> list[Variables]:
    calibrations = batch.stated.calibrations if batch.stated else ()
    return [slot for slot in batch.variables.values() if slot.block.name not in calibrations]


def _disconnection_error(problem: Problem, starts: dict[str, int], detached: Array, other: int) -> FamilyError:
    name = max((name for name, start in starts.items() if start <= other), key=lambda name: starts[name])
    for batch in (batch for batch in problem.batches if _connecting_slots(batch)):
        slot = _connecting_slots(batch)[0]
        if (rows := detached[starts[slot.block.name] + slot.indices]).any():
            break
    row, stated = int(rows.argmax()), batch.stated or Stated()
    here, there = slot.block.describe(slot.indices[row]), problem.blocks[name].describe(other - starts[name])
    cause = f"no chain of factors joins {here}, of '{batch.term.name}', and {detached.sum() - 1} more variables"
    message = f"the graph is disconnected: {cause} to {there}; add a factor between the parts, or a prior on each"
    line = None if stated.lines is None or not stated.file else int(stated.lines[row])
    return FamilyError(message, stated.file, line)


def _world_blocks(problem: Problem) -> list[Block]:
    """The blocks that move with the world frame, poses first."""
    calibrations = problem.calibrations()
    blocks = [one for one in problem.blocks.values() if one.kind and one.kind.placed and one.name not in calibrations]
    return sorted(blocks, key=lambda block: not isinstance(block.manifold, Rigid))


def hold_first_pose(problem: Problem) -> str | None:
    """If all factors on places are relative, hold the first pose, and say so. That needs no starting values."""
    names, active = {block.name for block in _world_blocks(problem)}, problem.active()
    on_places = [batch for batch in problem.batches if any(one.block.name in names for one in batch.variables.values())]
    poses = [
        block for block in _world_blocks(problem) if isinstance(block.manifold, Rigid) and active[block.name].any()
    ]
    all_relative = all(batch.stated and batch.stated.relative for batch in on_places)
    if not poses or any(map(problem.is_held, names)) or not all_relative:
        return None
    first = int(active[poses[0].name].argmax())
    problem.hold(problem[poses[0].name][first])
    problem.unstarted[poses[0].name][first] = False
    return f"nothing ties the graph to the world, so {poses[0].describe(first)} is held where it starts"


def fix_null_space(problem: Problem) -> str | None:
    """Add a factor that holds the free rigid motions, if there are any, and say so."""
    priors = (prior.origin.manifold for _, prior in with_geometry(problem, "prior"))
    names = {block.name for block in _world_blocks(problem)}
    held = (one.block.manifold for one in problem.held if one.block.name in names)
    if any(isinstance(kind, Rigid) for kind in (*held, *priors)) or (anchors := _anchors(problem)) is None:
        return None
    root, scale = _information_root(problem, anchors)
    motions, lengths, _ = np.linalg.svd(_rigid_motions(problem, anchors), full_matrices=False)
    basis = motions[:, lengths > 1e-9]  # B: (the anchors' dimensions, independent motions)
    _, singular_values, directions = np.linalg.svd(np.vstack([root @ basis, np.zeros((basis.shape[1],) * 2)]))
    if not len(free := directions[singular_values < _NULL_TOLERANCE * scale] @ basis.T):
        return None
    _add_gauge_prior(problem, anchors, free)
    first = anchors.block.describe(anchors.indices[0])
    return f"no factor sees {_describe_motions(anchors, free)} of the whole graph, so that is held at {first}"


def _anchors(problem: Problem) -> Variables | None:
    """The first pose; or else enough points to show a turn; or else the first of any other block."""
    free = problem.free()
    for block in [*_world_blocks(problem), *(one for one in problem.blocks.values() if one.count > 1)]:
        if len(indices := np.flatnonzero(free[block.name])):
            points = type(block.manifold) is Manifold and block.kind and block.kind.placed
            spread = np.unique(np.linspace(0, len(indices) - 1, block.manifold.dimension + 1).astype(np.intp))
            return problem[block.name][indices[spread] if points else indices[:1]]
    return None


def _information_root(problem: Problem, anchors: Variables) -> tuple[Array, float]:
    """R; and the size of the anchors' own factors' Jacobians."""
    point, keys = LinearisationPoint.start(problem), anchors.keys.tolist()
    linear = point.linearize(problem.graph())
    ordering = gtsam.Ordering.ColamdConstrainedLastGaussianFactorGraph(linear, keys)
    others = [key for key in map(ordering.at, range(ordering.size())) if key not in keys]
    remaining = linear.eliminatePartialMultifrontal(gtsam.Ordering(others), gtsam.EliminateQR)[1] if others else linear
    size = anchors.block.manifold.dimension
    for key in keys:  # so that each has its columns
        remaining.add(key, np.zeros((size, size)), np.zeros(size), gtsam.noiseModel.Unit.Create(size))
    own = [_rows_on(batch, anchors) for batch in problem.batches]
    firsts = np.cumsum([0, *map(len, problem.batches)])
    factors = [linear.at(int(first + row)) for first, rows in zip(firsts, own, strict=False) for row in rows[:5]]
    return remaining.jacobian(gtsam.Ordering(keys))[0], max(np.abs(one.jacobian()[0]).max() for one in factors)


def _rows_on(batch: Batch, anchors: Variables) -> Indices:
    slots = [np.isin(slot.indices, anchors.indices) for slot in batch.variables.values() if slot.block is anchors.block]
    return np.flatnonzero(np.any([np.zeros(len(batch), bool), *slots], axis=0))


def _rigid_motions(problem: Problem, anchors: Variables) -> Array:
    """As columns, in the anchors' tangent space."""
    size = anchors.block.manifold.dimension
    if len(anchors) == 1:
        return np.eye(size)
    points = anchors.of(problem.initial)
    turns = (POSE2 if size == 2 else POSE).swept(points - points.mean(axis=0))
    return np.hstack([np.tile(np.eye(size), (len(anchors), 1)), turns.reshape(points.size, -1)])


def _add_gauge_prior(problem: Problem, anchors: Variables, free: Array) -> None:
    leaves = [expressions.variable(anchors[place]) for place in range(len(anchors))]
    value, measured = leaves[0], anchors.of(problem.initial)
    if len(anchors) > 1:
        value = expressions.apply(Manifold(measured.size), operations.side_by_side, *leaves)
        measured = measured.reshape(1, -1)
    to_tangent = np.linalg.inv(difference(value.manifold, measured, measured)[1]).reshape(free.shape[1], -1)
    root = np.pad(_PRIOR_GAIN * free @ to_tangent, [(0, free.shape[1] - len(free)), (0, 0)])
    family = measurement(value.manifold)
    term = Term(GAUGE, family, family.settings())
    term, arguments = expressions.on_leaves(term, {"value": value, "measured": measured, "root": root})
    problem.add_term(term, None, arguments)


def _describe_motions(anchors: Variables, free: Array) -> str:
    kind, block = anchors.block.manifold, anchors.block
    if isinstance(kind, Rigid):
        turning = free[:, kind.turn]
    elif len(anchors) > 1:
        moves = free.reshape(len(free), len(anchors), -1)
        turning = (moves - moves.mean(axis=1, keepdims=True)).reshape(len(free), -1)
    else:
        return "a turn" if type(kind) is not Manifold and block.kind and block.kind.placed else "a shift"
    turns = int(np.linalg.matrix_rank(turning, tol=1e-4))
    counts = {"shift": len(free) - turns, "turn": turns}
    return " and ".join(f"{count} {name}s" if count > 1 else f"a {name}" for name, count in counts.items() if count)

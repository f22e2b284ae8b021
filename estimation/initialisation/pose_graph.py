"""The relative measurements of a graph, as edges between all of its variables of one kind."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from estimation.graph.batch import Batch
from estimation.graph.problem import Problem
from estimation.graph.stated import Geometry
from estimation.graph.variables import Variables
from estimation.numerics.columns import Columns
from factors.core.geometry import Array, Indices, Mask
from factors.core.manifolds import Manifold, Rigid


@dataclass(frozen=True)
class PoseEdges(Columns):
    """`measured` is the second node in the axes of the first. A `robust` edge has a redescending loss."""

    first: Indices
    second: Indices
    measured: Array
    rotation_weight: Array
    translation_weight: Array
    robust: Mask
    force: Array  # in the first node's axes, where an IMU gives it; else NaN


@dataclass(frozen=True)
class PoseGraph:
    """Its nodes are the variables of some blocks, laid end to end at `spans`."""

    manifold: Manifold
    spans: Mapping[str, slice]
    edges: PoseEdges
    batches: Sequence[Batch] = ()  # whose factors the edges are, in their order

    @property
    def size(self) -> int:
        return max(span.stop for span in self.spans.values())

    def gather(self, by_block: Mapping[str, Array]) -> Array:
        return np.concatenate([by_block[name] for name in self.spans])

    def scatter(self, by_node: Array) -> dict[str, Array]:
        return {name: by_node[span] for name, span in self.spans.items()}


def with_geometry(problem: Problem, *roles: str) -> Iterator[tuple[Batch, Geometry]]:
    for batch in problem.batches:
        if batch.geometry and batch.geometry.role in roles:
            yield batch, batch.geometry


def pose_graphs(problem: Problem) -> Iterator[PoseGraph]:
    """One for each kind of variable that has links and still needs a start."""
    links: dict[Manifold, list[tuple[Batch, Geometry, Variables, Variables]]] = {}
    for batch, link in with_geometry(problem, "link"):
        assert link.target is not None
        first, second = link.origin.unknowns()[0], link.target.unknowns()[0]
        if {first.block.name, second.block.name} & problem.unstarted.keys():
            links.setdefault(first.block.manifold, []).append((batch, link, first, second))
    for manifold, found in links.items():
        names = {ends.block.name for _, _, *both in found for ends in both}
        blocks = [block for block in problem.blocks.values() if block.name in names]
        stops = np.cumsum([block.count for block in blocks]).tolist()
        spans = {block.name: slice(stop - block.count, stop) for block, stop in zip(blocks, stops, strict=True)}
        edges = PoseEdges.joined([_edges(problem, spans, *link) for link in found])
        yield PoseGraph(manifold, spans, edges, [batch for batch, *_ in found])


def _edges(
    problem: Problem, spans: Mapping[str, slice], batch: Batch, link: Geometry, first: Variables, second: Variables
) -> PoseEdges:
    assert link.target is not None
    kind, measured, count = first.block.manifold, link.measured, len(batch)
    if link.origin.variables is None or link.target.variables is None:
        # With the bodies at the identity, what is left of each expression is the sensor's mount.
        at_identity = problem.initial | {name: kind.origin(problem.blocks[name].count) for name in spans}
        if "velocity" in at_identity.keys() - spans.keys():
            at_identity["velocity"] = np.zeros_like(at_identity["velocity"])
        first_mount, second_mount = link.origin.at(at_identity), link.target.at(at_identity)
        measured = kind.compose(kind.compose(first_mount, measured), kind.inverse(second_mount))
    information = np.sum(batch.data["root"] ** 2, axis=1) if "root" in batch.data else np.ones((count, kind.dimension))
    turn, shift = (kind.turn, kind.shift) if isinstance(kind, Rigid) else (slice(None), slice(None))
    weights = (batch.term.settings.weight / np.mean(1 / information[:, part], axis=1) for part in (turn, shift))
    rotation_weight, translation_weight = weights
    starts, ends = (spans[end.block.name].start + end.indices for end in (first, second))
    force = np.full((count, 3), np.nan) if link.force is None else link.force
    robust = np.full(count, batch.loss.redescending)
    return PoseEdges(starts, ends, measured, rotation_weight, translation_weight, robust, force)

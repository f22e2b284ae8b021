"""Where to draw a network's links. A table of routes names no junctions, but it shows which links meet."""

from itertools import pairwise

import networkx as nx
import numpy as np
from scipy.sparse.csgraph import shortest_path
from scipy.sparse.linalg import eigsh
from scipy.spatial.distance import cdist

from factors.core.geometry import Array
from scenarios.tasks.placement.inputs import DemandInput

Node = str | tuple[str, int]
"""A named node, or the tail or head of a link."""

_MAX_KAMADA_NODES, _MAX_STRESS_NODES = 250, 2000  # for Kamada and Kawai's layout, and for the quicker majorisation
_MAJORISATIONS = 30


def link_ends(demand: DemandInput) -> list[tuple[Node, Node]]:
    if demand.roads:
        return [(str(tail), str(head)) for tail, head in zip(demand.roads.tail, demand.roads.head, strict=True)]
    joints, table = nx.Graph(), demand.table
    for origin, destination, path in zip(table["origin"], table["destination"], demand.paths, strict=True):
        joints.add_edges_from([(origin, ("tail", path[0])), (("head", path[-1]), destination)])
        joints.add_edges_from((("head", first), ("tail", second)) for first, second in pairwise(path))
    node: dict[Node, Node] = {}
    for group in nx.connected_components(joints):
        node |= dict.fromkeys(group, min(group, key=lambda end: (not isinstance(end, str), str(end))))
    return [(node["tail", link], node["head", link]) for link in range(len(demand.links))]


def positions(ends: list[tuple[Node, Node]], given: dict[str, tuple[float, float]]) -> dict[Node, Array]:
    """Given places are kept, and each other node lies amid its neighbours. Without any, the layout is schematic."""
    graph = nx.Graph(ends)
    known = np.array([node in given for node in graph])
    if not known.any():
        if _MAX_KAMADA_NODES < len(graph) <= _MAX_STRESS_NODES:
            return dict(zip(graph, _stress_layout(graph), strict=True))
        start = nx.spectral_layout(graph) if nx.is_connected(graph) else nx.circular_layout(graph)
        rng = np.random.default_rng(0)  # nodes with the same neighbours start on one spot, and must be parted
        start = {node: place + rng.normal(0, 1e-3, 2) for node, place in start.items()}
        return nx.kamada_kawai_layout(graph, pos=start) if len(graph) <= _MAX_KAMADA_NODES else start
    places = np.array([given.get(node, (0.0, 0.0)) for node in graph])
    laplacian, centre = nx.laplacian_matrix(graph).toarray()[~known], places[known].mean(axis=0)
    free = laplacian[:, ~known] + 1e-9 * np.eye(len(laplacian))
    places[~known] = centre - np.linalg.solve(free, laplacian[:, known] @ (places[known] - centre))
    return dict(zip(graph, places, strict=True))


def _stress_layout(graph: nx.Graph) -> Array:
    """Places whose distances are the graph's: classical scaling, then stress majorisation (Gansner et al., 2004)."""
    hops = shortest_path(nx.to_scipy_sparse_array(graph, format="csr"), unweighted=True)
    hops = np.minimum(hops, hops[np.isfinite(hops)].max())
    squares = hops**2 - np.mean(hops**2, axis=0)
    rng = np.random.default_rng(0)
    gram = -0.5 * (squares - squares.mean(axis=1, keepdims=True))  # (nodes, nodes), double-centred
    values, vectors = eigsh(gram, 2, which="LA", v0=rng.random(len(hops)))
    places = vectors[:, ::-1] * np.sqrt(values[::-1]) + rng.normal(0, 1e-2, vectors.shape)
    weight = (hops > 0) / np.maximum(hops, 1) ** 2
    for _ in range(_MAJORISATIONS):
        push = weight * hops / np.maximum(cdist(places, places), 1e-9)
        places = ((weight - push) @ places + push.sum(axis=1, keepdims=True) * places) / weight.sum(axis=1)[:, None]
    return places

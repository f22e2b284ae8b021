"""Puts a g2o or TORO file's vertices and edges on a graph."""

import numpy as np

from estimation.general.records import LANDMARKS, POSES, FileEdges, GraphFile, Vertices
from estimation.graph import Problem, Term, Variables, expressions
from estimation.graph.expressions import Expression
from estimation.graph.stated import Geometry, NoiseModel, Stated
from factors.core.geometry import Array, Mask
from factors.general import operations
from factors.general.measurement import measurement, relative_measurement

_FAMILIES = {"sighting": "landmarks", "bearing-range": "landmarks", "bearing": "landmarks"}


def families_of(graph: GraphFile, edges: FileEdges) -> dict[str, Mask]:
    """Edges between consecutive poses are `odometry`, and the others `loops`."""
    if edges.form != "between":
        return {_FAMILIES.get(edges.form, "priors"): np.ones(len(edges.lines), dtype=bool)}
    # Landmarks may take ids from the same sequence, so the gaps that they leave do not count.
    ids = np.union1d(graph.poses.ids, graph.landmarks.ids)
    skipped = np.cumsum(~np.isin(ids, graph.poses.ids))[np.searchsorted(ids, graph.poses.ids)]
    number = graph.poses.ids - skipped
    consecutive = np.abs(number[edges.second] - number[edges.first]) == 1
    return {"odometry": consecutive, "loops": ~consecutive}


def add_file(problem: Problem, graph: GraphFile, *, keep_start: bool) -> None:
    """With `keep_start`, the file's vertices are the start. Otherwise only the first and the fixed ones count."""
    for name, vertices in ((POSES, graph.poses), (LANDMARKS, graph.landmarks)):
        if len(vertices.ids):
            _add_vertices(problem, name, vertices, keep_start)
    for edges in graph.edges:
        for name, rows in families_of(graph, edges).items():
            if name in problem.terms and rows.any():
                _add_edges(problem, problem.terms[name], graph.file, edges, rows)


def _add_vertices(problem: Problem, name: str, vertices: Vertices, keep_start: bool) -> None:
    kind, count = vertices.kind, len(vertices.ids)
    start = kind.manifold.origin(count) if vertices.values is None else vertices.values
    variables = problem.variables(name, kind.manifold, start, labels=vertices.ids, kind=kind)
    problem.unstarted[name] = np.full(count, not keep_start or vertices.values is None)
    if len(vertices.fixed):
        problem.hold(variables[vertices.fixed])
        problem.unstarted[name][vertices.fixed] = False


def _add_edges(problem: Problem, term: Term, file: str, edges: FileEdges, rows: Mask) -> None:
    on_landmark = edges.form == "landmark-prior"
    first: Variables = problem[LANDMARKS if on_landmark else POSES][edges.first[rows]]
    origin, measured, kind = expressions.variable(first), edges.measured[rows], first.block.manifold
    if edges.mount is not None:
        origin = expressions.composed(origin, expressions.known(edges.mount[rows], kind))
    arguments: dict[str, Array | Expression] = {"measured": measured, "root": edges.root[rows]}
    if edges.form == "between":
        target = expressions.variable(problem[POSES][edges.second[rows]])
        family, geometry = relative_measurement(kind), Geometry("link", measured, origin, target)
        arguments |= {"first": origin, "second": target}
    elif edges.form == "pose-prior":  # as g2o has it, in the measured pose's own axes
        family, geometry = relative_measurement(kind), Geometry("prior", measured, origin)
        arguments |= {"first": expressions.known(kind.origin(len(measured)), kind), "second": origin}
    elif edges.form.endswith("prior"):
        arguments["value"] = value = expressions.position_of(origin)
        family, geometry = measurement(value.manifold), Geometry("position", measured, value)
    else:
        target = expressions.variable(problem[LANDMARKS][edges.second[rows]])
        value, geometry = _sighting(edges.form, origin, target, measured)
        family, arguments["value"] = measurement(value.manifold), value
    noise = NoiseModel(term.parameters["sigma"] == "auto", term.parameters["mixture"])
    stated = Stated(file, edges.lines[rows], geometry, relative=not edges.form.endswith("prior"), noise=noise)
    on_leaves, arguments = expressions.on_leaves(term.carried_by(family), arguments)
    problem.add_term(on_leaves, None, arguments, stated)


def _sighting(form: str, sensor: Expression, point: Expression, measured: Array) -> tuple[Expression, Geometry]:
    """The predicted measurement of a landmark, and what the real one says of its place."""
    local = expressions.point_in_body(sensor, point)
    if form == "sighting":
        return local, Geometry("sighting", measured, sensor, point)
    direction = operations.unit_vector(measured[:, :1])
    if form == "bearing":
        return expressions.polar(local, 1), Geometry("bearing", direction, sensor, point)
    predicted = expressions.polar(local, 1, expressions.length(local))
    return predicted, Geometry("sighting", direction * measured[:, 1:], sensor, point)

"""g2o and TORO files: planar and spatial poses, landmarks, and the edges between them."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from estimation import progress
from estimation.general.records import FileEdges, GraphFile, Vertices
from factors.core.geometry import Array, Indices, rotation_of
from factors.core.kinds import KINDS, Kind
from factors.core.manifolds import POSE
from factors.core.settings import ShortSettings
from factors.general.measurement import diagonal_root, root_of
from scenarios.errors import InputError, suggest
from scenarios.files.paths import InputPath
from scenarios.readers.graph_lines import Records, lines_by_tag, parse
from scenarios.readers.graph_noise import Noise, information_root
from scenarios.readers.text import read_text


class GraphSource(ShortSettings):
    """A g2o or TORO file."""

    path: InputPath
    """The file, which may be gzipped."""
    noise: Noise | None = None
    """What the edges' matrices are. By default `information`; the tags ODOMETRY and LANDMARK go by their size."""


class _Tag(NamedTuple):
    """Its `form` is that of `FileEdges`, or `pose` or `landmark` for a vertex. `size` counts the measured numbers."""

    form: str
    space: int
    ids: int
    size: int
    noise: tuple[int, ...] = (0,)
    mounted: bool = False  # whether its last id names a PARAMS_SE3OFFSET


_TAGS = {
    **dict.fromkeys(("VERTEX_SE2", "VERTEX2", "VERTEX"), _Tag("pose", 2, 1, 3)),
    "VERTEX_SE3:QUAT": _Tag("pose", 3, 1, 7),
    "VERTEX3": _Tag("pose", 3, 1, 6),
    "VERTEX_XY": _Tag("landmark", 2, 1, 2),
    **dict.fromkeys(("VERTEX_TRACKXYZ", "VERTEX_XYZ", "VERTEX_POINTXYZ"), _Tag("landmark", 3, 1, 3)),
    **dict.fromkeys(("EDGE_SE2", "ODOMETRY"), _Tag("between", 2, 2, 3, (6,))),
    **dict.fromkeys(("EDGE2", "EDGE"), _Tag("between", 2, 2, 3, (6, 0))),
    "EDGE_SE3:QUAT": _Tag("between", 3, 2, 7, (21,)),
    "EDGE3": _Tag("between", 3, 2, 6, (21, 0)),
    **dict.fromkeys(("EDGE_SE2_XY", "LANDMARK2", "LANDMARK"), _Tag("sighting", 2, 2, 2, (3,))),
    "EDGE_SE3_TRACKXYZ": _Tag("sighting", 3, 3, 3, (6,), mounted=True),
    "BR": _Tag("bearing-range", 2, 2, 2, (2,)),
    "EDGE_BEARING_SE2_XY": _Tag("bearing", 2, 2, 1, (1,)),
    "EDGE_PRIOR_SE2": _Tag("pose-prior", 2, 1, 3, (6,)),
    "EDGE_SE3_PRIOR": _Tag("pose-prior", 3, 2, 7, (21,), mounted=True),
    "EDGE_PRIOR_SE2_XY": _Tag("position-prior", 2, 1, 2, (3,)),
    "EDGE_PRIOR_XY": _Tag("landmark-prior", 2, 1, 2, (3,)),
}
_FIX, _OFFSET = "FIX", "PARAMS_SE3OFFSET"
_NO_FACTORS = ("EQUIV", "ROBOTLASER", "PARAMS_", "FLASER", "RAWLASER", "VERTEX_TAG", "VERTEX_ELLIPSE")
_TO_LANDMARKS = ("sighting", "bearing-range", "bearing")


def families_in(source: GraphSource) -> set[str]:
    """Those of `landmarks` and `priors` that the file has edges for."""
    tags = set(re.findall(r"\n[ \t\"]*([A-Za-z][\w:]*)", "\n" + read_text(source.path)))
    forms = {_TAGS[tag].form for tag in map(str.upper, tags) if tag in _TAGS}
    return {"landmarks" for form in forms if form in _TO_LANDMARKS} | {"priors" for form in forms if "prior" in form}


def read_graph(source: GraphSource, *, edges_needed: bool = True) -> GraphFile:
    path, tagged = source.path, lines_by_tag(source.path)
    _check_tags(tagged, path)
    found = [
        records
        for tag, rows in tagged.items()
        if (known := _TAGS.get(tag))
        for records in parse(tag, rows, path, known.ids, tuple(known.size + count for count in known.noise))
    ]
    edges = [records for records in found if _TAGS[records.tag].form not in ("pose", "landmark")]
    if not (edges if edges_needed else found):
        raise InputError(
            f"the file has no {'edges' if edges_needed else 'vertices'}; give a whole g2o or TORO file", path
        )
    space = _TAGS[found[0].tag].space
    for records in found:
        records.refuse(np.full(1, _TAGS[records.tag].space != space), "the file is both planar and spatial; split it")
    poses = _vertices(found, "pose", KINDS[f"pose{space}"], require_edges=edges_needed)
    landmarks = _vertices(found, "landmark", KINDS[f"point{space}"], require_edges=edges_needed)
    fixed = _fixed(tagged.get(_FIX, {}), poses, landmarks, path)
    mounts = parse(_OFFSET, tagged[_OFFSET], path, 1, (7,))[0] if _OFFSET in tagged else None
    return GraphFile(
        str(path),
        Vertices(poses.kind, poses.ids, poses.values, np.flatnonzero(np.isin(poses.ids, fixed))),
        Vertices(
            landmarks.kind,
            landmarks.ids,
            landmarks.values,
            np.flatnonzero(np.isin(landmarks.ids, np.setdiff1d(fixed, poses.ids))),
        ),
        [_edges(records, poses, landmarks, mounts, source.noise) for records in edges],
    )


def _check_tags(tagged: Mapping[str, Mapping[int, str]], path: Path) -> None:
    for tag, rows in tagged.items():
        if tag in (*_TAGS, _FIX, _OFFSET):
            continue
        if not tag.startswith(_NO_FACTORS):
            raise InputError(f"'{tag[:40]}' is no tag that can be read; {suggest(tag, _TAGS)}", path, min(rows))
        progress.warn(
            f"{path.name}: {len(rows)} lines of {tag} make no factor, and were skipped (first: line {min(rows)})"
        )


@dataclass(frozen=True)
class _Found:
    kind: Kind
    ids: Indices
    values: Array | None


def _ends(records: Records, form: str) -> Indices:
    """The ids of the poses, or of the landmarks, that these edges name. (edges, ids)"""
    own = _TAGS[records.tag].form
    if form == "landmark":
        return records.ids[:, [1] if own in _TO_LANDMARKS else [0] if own == "landmark-prior" else []]
    return records.ids[:, [0, 1] if own == "between" else [] if own.startswith("landmark") or own == "pose" else [0]]


def _vertices(found: list[Records], form: str, kind: Kind, *, require_edges: bool) -> _Found:
    """Those that the file lists; if it lists none, those that its edges name."""
    named = np.unique(np.concatenate([_ends(records, form).ravel() for records in found]))
    if not (listed := [records for records in found if _TAGS[records.tag].form == form]):
        return _Found(kind, named, None)
    ids, lines = np.concatenate([one.ids[:, 0] for one in listed]), np.concatenate([one.lines for one in listed])
    values, path = np.concatenate([_values(one, kind, one.numbers) for one in listed]), listed[0].path
    distinct, firsts, inverse = np.unique(ids, return_index=True, return_inverse=True)
    if (differs := (values != values[firsts[inverse]]).reshape(len(ids), -1).any(axis=1)).any():
        cause = f"vertex {ids[differs.argmax()]} has another value on line {lines[firsts[inverse[differs.argmax()]]]}"
        raise InputError(f"{cause}; keep one of them", path, int(lines[differs.argmax()]))
    for records in found:
        if (unknown := ~np.isin(ends := _ends(records, form), distinct)).any():
            cause = f"the file has no {form} {ends[unknown][0]}, though it lists others"
            records.refuse(unknown.any(axis=1), f"{cause}; add that vertex, or correct the edge")
    lonely = ~np.isin(distinct, named) & require_edges
    if lonely.any() and form == "pose":
        cause = f"the graph is disconnected: no edge reaches pose {distinct[lonely][0]}"
        more = f", nor {lonely.sum() - 1} more" * bool(lonely.sum() > 1)
        raise InputError(f"{cause}{more}; add its edges, or remove it", path, int(lines[firsts[lonely][0]]))
    return _Found(kind, distinct, values[firsts])


def _values(records: Records, kind: Kind, rows: Array) -> Array:
    if rows.shape[1] == 7:
        odd = np.abs(np.linalg.norm(rows[:, 3:], axis=1) - 1) > 0.05
        records.refuse(odd, "its quaternion qx qy qz qw does not have the length one; correct the line")
    return kind.from_rows(rows)


def _fixed(rows: Mapping[int, str], poses: _Found, landmarks: _Found, path: Path) -> Indices:
    fixed = []
    for line, row in rows.items():
        for cell in row.split() or [""]:
            owner = next(
                (one for one in (poses, landmarks) if cell.lstrip("-").isdecimal() and int(cell) in one.ids), None
            )
            if owner is None or (owner.values is None and (len(rows) > 1 or len(row.split()) > 1)):
                raise InputError(f"FIX names '{cell[:40]}', which is no vertex with a value; correct it", path, line)
            fixed.append(int(cell))
    return np.array(fixed, dtype=np.int64)


def _edges(
    records: Records, poses: _Found, landmarks: _Found, mounts: Records | None, noise: Noise | None
) -> FileEdges:
    tag = _TAGS[records.tag]
    measured, rest = np.hsplit(records.numbers, [tag.size])
    whole = tag.form in ("between", "pose-prior")
    if tag.form == "between":
        records.refuse(
            records.ids[:, 0] == records.ids[:, 1], "it joins a pose to itself; correct the line, or remove it"
        )
    if tag.form == "bearing-range":
        records.refuse((rest <= 0).any(axis=1), "its two sigmas must be above zero; correct the line")
        root = diagonal_root(rest)
    elif rest.size:
        root = information_root(records, rest, noise, poses.kind.tangent_order if whole else None)
    else:
        progress.warn(f"{records.path.name}: {len(rest)} lines of {records.tag} state no noise, and got sigmas of one")
        root = diagonal_root(np.ones((len(rest), poses.kind.manifold.dimension)))
    first = np.searchsorted((landmarks if tag.form == "landmark-prior" else poses).ids, records.ids[:, 0])
    second = np.searchsorted(
        (landmarks if tag.form in _TO_LANDMARKS else poses).ids, records.ids[:, min(tag.ids - 1, 1)]
    )
    measured = _values(records, poses.kind, measured) if whole else measured
    mount = _mounts(records, mounts) if tag.mounted else None
    if mount is not None and tag.form == "sighting":  # the same factor in the body's own axes
        turned = root @ rotation_of(mount).mT
        measured, root, mount = POSE.transform(mount, measured), root_of(turned.mT @ turned), None
    return FileEdges(tag.form, records.lines, first, second, measured, root, mount)


def _mounts(records: Records, mounts: Records | None) -> Array:
    places = {} if mounts is None else {number: place for place, number in enumerate(mounts.ids[:, 0].tolist())}
    chosen = np.array([places.get(number, -1) for number in records.ids[:, -1].tolist()])
    records.refuse(chosen < 0, f"no {_OFFSET} has the id {records.ids[chosen.argmin(), -1]}; add that line")
    assert mounts is not None
    return _values(mounts, KINDS["pose3"], mounts.numbers)[chosen]

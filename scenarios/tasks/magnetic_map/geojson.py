"""Each floor's roads and field as GeoJSON (RFC 7946), for a map that is tied to the globe."""

import json
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

from estimation.geodesy import Origin
from estimation.magnetic_map.records.sequences import STEP
from estimation.magnetic_map.records.site_map import SiteMap
from estimation.trajectory import runs
from factors.core.geometry import Array

Json = dict[str, object]
_SAME_ROAD = 3.0  # m
_MIN_ROWS = 4  # rows of new road that are worth a line
_STRIDE = round(1 / STEP)


def exports(site: SiteMap, field: pd.DataFrame) -> dict[str, Callable[[Path], None]]:
    """Per file name, the function that writes it. `field` is the table of that name."""
    if site.origin is None:
        return {}
    origin, files = Origin(*site.origin), {}
    for floor in site.field.floors.by_number:
        roads, points = partial(_roads, site, floor, origin), partial(_points, field[field["floor"] == floor], origin)
        files[f"geojson/floor{floor}-roads.geojson"] = partial(_write, roads)
        files[f"geojson/floor{floor}-field.geojson"] = partial(_write, points)
    return dict(files)


def _write(features: Callable[[], Iterator[Json]], path: Path) -> None:
    collection = {"type": "FeatureCollection", "features": list(features())}
    path.write_text(json.dumps(collection, separators=(",", ":"), allow_nan=False), encoding="utf-8")


def _feature(kind: str, coordinates: Sequence[object], properties: Json) -> Json:
    return {"type": "Feature", "geometry": {"type": kind, "coordinates": coordinates}, "properties": properties}


def _coordinates(position: Array, origin: Origin) -> list[list[float]]:
    return [[round(lon, 8), round(lat, 8), round(alt, 2)] for lat, lon, alt in origin.to_geodetic(position).tolist()]


def _roads(site: SiteMap, floor: int, origin: Origin) -> Iterator[Json]:
    """Each road once, along the middle of all its passes. The longest drives are taken first, and the others add what
    those have not covered."""
    sequences = site.sequences
    rows = np.flatnonzero(site.field.floors.number(sequences.position) == floor)
    position, drive = sequences.position[rows], sequences.drive[rows]
    tree, covered = cKDTree(position), np.zeros(len(rows), dtype=bool)
    for number in np.argsort(-np.bincount(drive), kind="stable"):
        own = np.zeros(len(sequences), dtype=bool)
        own[rows[(drive == number) & ~covered]] = True
        for first, stop in runs(own):
            if stop - first < _MIN_ROWS:
                continue
            # Reach into the road that it joins.
            reach, (start, end) = round(_SAME_ROAD / STEP), sequences.bounds[number : number + 2]
            line = np.arange(max(first - reach, start), min(stop + reach, end))
            near = tree.query_ball_point(sequences.position[line[::_STRIDE]], _SAME_ROAD)
            near = [passing for passing in near if passing]
            covered[np.concatenate(near)] = True
            middle = np.array([position[passing].mean(axis=0) for passing in near])
            passes = int(np.median([len(np.unique(drive[passing])) for passing in near]))
            yield _feature("LineString", _coordinates(middle, origin), {"floor": floor, "drives": passes})


def _points(field: pd.DataFrame, origin: Origin) -> Iterator[Json]:
    records = field.drop(columns=[*"xyz"]).round(2).to_dict("records")
    for place, values in zip(_coordinates(field[[*"xyz"]].to_numpy(), origin), records, strict=True):
        yield _feature("Point", place, {str(name): value for name, value in values.items()})

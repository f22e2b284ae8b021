"""A trajectory for map tools: GPX, GeoJSON and KML, at one point a second."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from itertools import zip_longest
from pathlib import Path
from xml.etree import ElementTree

import gpxpy.gpx
import numpy as np

from estimation.geodesy import Origin
from estimation.trajectory import Trajectory
from factors.core.geometry import Array
from scenarios.readers.clocks import EARLIEST_UNIX

_NAME = "lodegraph trajectory"
_MAX_STEP = 5.0  # s without a row: the line is not drawn across


@dataclass(frozen=True)
class _ExportedSegment:
    """Rows of lat, lon, alt. Without `dates`, the log's clock was not Unix time."""

    t: Array
    places: list[list[float]]
    dates: list[datetime] | None


def exports(path: Trajectory, origin: Origin) -> dict[str, Callable[[Path], None]]:
    """Per file name, the function that writes it."""
    writers = {"gpx": _write_gpx, "geojson": _write_geojson, "kml": _write_kml}
    return {f"trajectory.{kind}": partial(_export, write, path, origin) for kind, write in writers.items()}


def _export(
    write: Callable[[list[_ExportedSegment], Path], None], path: Trajectory, origin: Origin, file: Path
) -> None:
    segments = []
    for rows in np.split(np.arange(len(path)), np.flatnonzero(np.diff(path.t) > _MAX_STEP) + 1):
        each_second = rows[np.unique(np.floor(path.t[rows] + 1e-6), return_index=True)[1]]
        part = path[np.append(each_second[each_second < rows[-1]] if len(rows) > 1 else rows, rows[-1])]
        geodetic = origin.to_geodetic(part.position).tolist()
        places = [[round(lat, 8), round(lon, 8), round(alt, 3)] for lat, lon, alt in geodetic]
        dates = [datetime.fromtimestamp(round(t, 3), UTC) for t in part.t] if path.t[0] > EARLIEST_UNIX else None
        segments.append(_ExportedSegment(part.t, places, dates))
    write(segments, file)


def _write_gpx(segments: list[_ExportedSegment], file: Path) -> None:
    document, track = gpxpy.gpx.GPX(), gpxpy.gpx.GPXTrack(_NAME)
    document.creator = "lodegraph"
    document.tracks.append(track)
    for segment in segments:
        points = [gpxpy.gpx.GPXTrackPoint(*at, date) for at, date in zip_longest(segment.places, segment.dates or [])]
        track.segments.append(gpxpy.gpx.GPXTrackSegment(points))
    file.write_text(document.to_xml("1.1"), encoding="utf-8")


def _write_geojson(segments: list[_ExportedSegment], file: Path) -> None:
    features = [
        {
            "type": "Feature",
            "geometry": {"type": "LineString", "coordinates": [[lon, lat, alt] for lat, lon, alt in segment.places]},
            "properties": {"name": _NAME, "t": segment.t.round(3).tolist()},
        }
        for segment in segments
    ]
    file.write_text(json.dumps({"type": "FeatureCollection", "features": features}), encoding="utf-8")


def _write_kml(segments: list[_ExportedSegment], file: Path) -> None:
    add, root = ElementTree.SubElement, ElementTree.Element("kml", xmlns="http://www.opengis.net/kml/2.2")
    document = add(root, "Document")
    for segment in segments:
        mark = add(document, "Placemark")
        add(mark, "name").text = _NAME
        if segment.dates:
            span = add(mark, "TimeSpan")
            add(span, "begin").text, add(span, "end").text = segment.dates[0].isoformat(), segment.dates[-1].isoformat()
        line = add(mark, "LineString")
        add(line, "tessellate").text = "1"  # draped on the ground, since KML's heights are not the ellipsoid's
        add(line, "coordinates").text = " ".join(f"{lon:.8f},{lat:.8f},{alt:.3f}" for lat, lon, alt in segment.places)
    ElementTree.ElementTree(root).write(file, encoding="utf-8", xml_declaration=True)

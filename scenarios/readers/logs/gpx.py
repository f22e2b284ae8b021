"""GPX 1.0 and 1.1 tracks."""

import re
from datetime import UTC, datetime, timedelta
from pathlib import Path

import gpxpy
import numpy as np

from estimation import progress
from scenarios.errors import InputError
from scenarios.readers.clocks import LATEST
from scenarios.readers.heights import SEA_LEVEL
from scenarios.readers.logs.recording import UNIX, DeviceLog, made

SIGN = r"(?s)^\s*<.*(?<=<)gpx[\s>]"

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def read(text: str, path: Path) -> DeviceLog:
    document = _parse(text.lstrip(), path)
    points = [point for track in document.tracks for segment in track.segments for point in segment.points]
    stamps = [_nanoseconds(point.time) for point in points]
    if not any(stamps):
        raise InputError("no track point has a time; export the recorded track, not a route or waypoints", path)
    kind = np.array([point.type_of_gpx_fix or "" for point in points])
    height, separation = np.array([(point.elevation, point.geoid_height) for point in points], dtype=float).T
    height[kind == "2d"] = np.nan
    columns = {
        "t": [stamp or 0 for stamp in stamps],
        "lat": [point.latitude for point in points],
        "lon": [point.longitude for point in points],
        "alt": height if document.creator == "lodegraph" else height + separation,  # ours are as the fixes' were
        SEA_LEVEL: np.full_like(height, np.nan) if document.creator == "lodegraph" else height,
        "speed": [point.speed if (point.speed or 0) >= 0 else None for point in points],
        "bearing": [point.course for point in points],
    }
    timed = np.array([stamp is not None for stamp in stamps])
    table = made(path, columns).where(timed, "without a time").where(kind[timed] != "none", "without a fix")
    unused = [name for name in ("waypoints", "routes") if getattr(document, name)]
    return DeviceLog(path, "GPX", UNIX, {"track": table}, unused)


def _parse(text: str, path: Path) -> gpxpy.gpx.GPX:
    if "<!ENTITY" in text:
        raise InputError("the XML defines entities, which GPX has no use for; remove its DOCTYPE", path)
    if not re.search(r"</gpx\s*>", text) and "</trkpt>" in text:
        progress.warn(f"{path.name}: the file is cut short, and was read as far as it goes")
        text = text[: text.rindex("</trkpt>")] + "</trkpt></trkseg></trk></gpx>"
    try:
        return gpxpy.parse(text)
    except (gpxpy.gpx.GPXException, ValueError, RecursionError) as error:
        raise InputError(f"not valid GPX ({str(error)[:200]}); export it again", path) from None


def _nanoseconds(time: datetime | None) -> int | None:
    """GPX times are in UTC unless they say otherwise."""
    try:
        since = None if time is None else (time if time.tzinfo else time.replace(tzinfo=UTC)) - _EPOCH
    except ValueError:  # an impossible zone
        return None
    return since // timedelta(microseconds=1) * 1000 if since and 0 < since.total_seconds() < LATEST else None

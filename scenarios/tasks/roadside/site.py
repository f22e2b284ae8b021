"""Where the studs are: evenly spaced by their numbers, or listed with positions along the road or on the map."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from estimation import progress
from estimation.geodesy import Origin
from estimation.numerics.columns import groups
from factors.core.geometry import Array, Indices
from scenarios.errors import InputError
from scenarios.readers.positions import POSITION_COLUMNS, require_degrees
from scenarios.readers.table import Column, Table
from scenarios.tasks.roadside import chainage
from scenarios.tasks.roadside.names import are_numbers, identifiers, in_natural_order, places_among

MOST_SENSORS = 10_000
SENSOR = Column("sensor", text=True, aliases=("stud", "sensor_id", "stud_id"))
LANE = Column("lane", required=False, blanks=True, text=True, aliases=("lane_line", "lane_id"))
LISTED = (
    Column("sensor", text=True, aliases=(*SENSOR.aliases, "name", "id")),
    LANE,
    Column("position", "m", required=False, aliases=("chainage",)),
    *(column for column in POSITION_COLUMNS if column.name in ("lat", "lon", "x", "y")),
)
_SAME_SENSOR_SHARE = 0.2  # of the spacing: studs of different lines, this near along the road, are one sensor


@dataclass(frozen=True)
class SensorSites:
    """The sensors' `numbers` and `positions`, both rising, and for each report its sensor's place among them.

    `names` has a row for each sensor, if the numbers are not the user's. Where each stud has a name or a place of its
    own, it has a column for each lane line too, which is empty where there is no stud.
    """

    numbers: Indices
    positions: Array
    sensor: Indices
    names: Array | None = None


def evenly_spaced(detections: Table, spacing: float) -> SensorSites:
    given = identifiers(detections, "sensor")
    sensor, names = (given, None) if are_numbers(given) else _numbers_in_names(detections, given)
    if np.ptp(sensor) >= MOST_SENSORS:
        apart = np.abs(sensor - np.median(sensor))
        remedy = "correct it, or list the positions in a `sensors` table"
        detections.refuse(apart == apart.max(), "sensor", f"{{cell}} is too far from the other sensors; {remedy}")
    numbers = np.arange(sensor.min(), sensor.max() + 1)
    if 2 * len(np.unique(sensor)) < len(numbers):
        progress.warn(
            f"{detections.path.name}: most sensors from {numbers[0]} to {numbers[-1]} never report; if their numbers "
            "do not count along the road one by one, list the positions in a `sensors` table"
        )
    shown = None if names is None else np.array([[names.get(number, str(number))] for number in numbers.tolist()])
    return SensorSites(numbers, spacing * numbers, sensor - numbers[0], shown)


def _numbers_in_names(detections: Table, given: Array) -> tuple[Indices, dict[int, str]]:
    """Names such as S01 and S02 that differ only in their last number are taken to count along the road."""
    parts = pd.Series(given, dtype=str).str.extract(r"^(.*?)(\d{1,9})(\D*)$")
    pattern = (parts[0] + "#" + parts[2]).fillna("")
    odd = ((pattern == "") | (pattern != pattern.mode()[0])).to_numpy()
    remedy = "list each sensor's position in a `sensors` table, in place of `spacing`"
    detections.refuse(odd, "sensor", f"'{{cell}}' does not show its place in the row of sensors; {remedy}")
    numbers = parts[1].to_numpy(np.int64)
    first, last = given[numbers.argmin()], given[numbers.argmax()]
    assumed = f"the numbers in the names {first} to {last} are taken to count along the road"
    progress.warn(f"{detections.path.name}: {assumed}")
    return numbers, dict(zip(numbers.tolist(), given.tolist(), strict=True))


def rows_of(detections: Table, listed: Table) -> Indices:
    """Each report's row in the table of sensors, which lists sensors, or else studs by sensor and lane."""
    keys = [identifiers(table, "sensor").astype(str) for table in (listed, detections)]
    if len(np.unique(keys[0])) < len(listed) and listed.has("lane") and detections.has("lane"):
        lanes = (identifiers(table, "lane").astype(str) for table in (listed, detections))
        keys = [np.char.add(np.char.add(key, "\n"), lane) for key, lane in zip(keys, lanes, strict=True)]
    listed.refuse(pd.Series(keys[0]).duplicated().to_numpy(), "sensor", "{cell} is listed twice; keep one")
    rows = places_among(*keys)
    detections.refuse(rows < 0, "sensor", f"{{cell}} has no position; add it to {listed.path.name}")
    return rows


def as_listed(listed: Table, rows: Indices, lane: Indices, lines: Array) -> SensorSites:
    """`rows` and `lane` are each report's, in the table and among the `lines`."""
    names, line = identifiers(listed, "sensor"), _lines_of_studs(listed, rows, lane, lines)
    positions = _positions(listed, names, np.zeros(len(listed), np.intp) if line is None else line)
    order = np.argsort(positions, kind="stable")
    sensor = np.empty(len(listed), np.intp)
    sensor[order] = np.cumsum(np.diff(positions[order], prepend=positions[order[0]]) > _min_separation(positions, line))
    remedy = "correct it; or if the two are on different lane lines, add a column `lane`"
    twice = pd.DataFrame({"sensor": sensor, "line": line}).duplicated().to_numpy() & (line is None or line >= 0)
    listed.refuse(twice, "sensor", f"{{cell}} is at the same position as another sensor; {remedy}")
    places = np.bincount(sensor, positions) / np.bincount(sensor)
    if line is not None:
        shown = np.full((len(places), len(lines)), "", dtype=names.astype(str).dtype)
        shown[sensor[line >= 0], line[line >= 0]] = names[line >= 0]
        return SensorSites(np.arange(len(places)), places, sensor[rows], shown)
    if are_numbers(names) and (np.diff(names[order]) > 0).all():
        return SensorSites(names[order], places, sensor[rows])
    return SensorSites(np.arange(len(places)), places, sensor[rows], names[order, None])


def _lines_of_studs(listed: Table, rows: Indices, lane: Indices, lines: Array) -> Indices | None:
    """Each row's lane line, or -1 if that is unknown; None if the rows are sensors, with a stud on every line."""
    if listed.has("lane"):
        line = places_among(lines, identifiers(listed, "lane"))
        remedy = "correct it; or if a sensor has a stud on every line, remove the column"
        listed.refuse(np.isin(np.arange(len(line)), rows[line[rows] != lane]), "lane", f"its reports differ; {remedy}")
        return line
    line = np.full(len(listed), -1)
    line[rows] = lane
    return line if len(np.unique(lane)) > 1 and np.array_equal(line[rows], lane) else None


def _min_separation(positions: Array, line: Indices | None) -> float:
    """The least distance between two sensors."""
    steps = [] if line is None else [np.diff(np.sort(positions[own])) for one, own in groups(line) if one >= 0]
    return _SAME_SENSOR_SHARE * float(np.median(np.concatenate(steps))) if sum(map(len, steps)) else 0.0


def _positions(listed: Table, names: Array, line: Indices) -> Array:
    """Metres along the road. From a map, they count from the end with the first name."""
    if listed.has("position"):
        return listed.array("position")
    geodetic = listed.has("lat", "lon")
    if not geodetic and not listed.has("x", "y"):
        remedy = "give `position` along the road, or lat and lon, or x and y; name them with `columns: {position: ...}`"
        raise InputError(f"the sensors have no positions; {remedy}", listed.path)
    for column in (columns := ("lat", "lon") if geodetic else ("x", "y")):
        listed.refuse(~listed.filled(column), column, "the cell is blank; fill it, or remove the row")
    places = listed.array(*columns)
    if geodetic:
        require_degrees(listed)
        at_origin = np.abs(places).sum(axis=1) == 0
        listed.refuse(at_origin, "lat", "0, 0 is no place on a road; fill it in, or remove the row")
        places = np.pad(places, [(0, 0), (0, 1)])
        places = Origin.amid(places).to_world(places)[:, :2]
    own = np.flatnonzero(line == np.bincount(line[line >= 0]).argmax())
    own = own[np.argsort(places_among(in_natural_order(names), names[own]))]
    line_of_road = places[own][chainage.order_along(places[own])]
    if (sharpest := chainage.sharpest_turn(line_of_road)) > np.pi / 3:
        cause = f"the row of sensors turns by {np.degrees(sharpest):.0f}° at one of them, which lengthens the road"
        progress.warn(f"{listed.path.name}: {cause}; check their places, or give each one's `position` along the road")
    along = chainage.along(line_of_road, places)
    return along - along.min()

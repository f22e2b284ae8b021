"""Road networks and trip tables in TNTP format: metadata in angle brackets, `~` comments, rows ending in `;`."""

import math
import re
from pathlib import Path

import numpy as np

from estimation import progress
from estimation.placement.stages.routing import RoadNetwork
from scenarios.errors import InputError
from scenarios.readers.text import read_text

_METADATA = re.compile(r"<([^>]*)>(.*)")
_ZERO = re.compile(r"0*\.?0*(e[-+]?\d+)?", re.IGNORECASE)
_LENGTH, _TIME = 3, 4  # a link's fields: tail, head, capacity, length, free-flow time, and others
_INFINITE = ("inf", "infinity", "1.#inf")
_STATED = ("NUMBER OF LINKS", "NUMBER OF ZONES", "FIRST THRU NODE", "TOTAL OD FLOW")
_TOTAL_TOLERANCE = 0.01  # relative, between the trips' sum and the stated total


def read_roads(path: Path) -> RoadNetwork:
    stated, rows = _read(path)
    links, instant, closed = [], list[int](), list[int]()
    for line, text in rows:
        fields = text.rstrip("; \t").split()
        if len(fields) <= _TIME:
            raise InputError("a link needs its nodes, capacity, length and free-flow time; correct the row", path, line)
        ends = [_node(field, path, line) for field in fields[:2]]
        if fields[_TIME].lower().lstrip("+") not in _INFINITE:
            links.append((*ends, _amount(fields[_TIME], "free-flow time", path, line)))
        elif _ZERO.fullmatch(fields[_LENGTH]):
            links.append((*ends, 0.0))
            instant.append(line)
        else:
            links.append((*ends, math.inf))
            closed.append(line)
    for lines, rule in ((instant, "but no length, and are taken to need no time"), (closed, "and are taken as closed")):
        if lines:
            first = f"first: line {lines[0]}"
            progress.warn(f"{path.name}: {len(lines)} links have the free-flow time inf, {rule} ({first})")
    if stated.get("NUMBER OF LINKS", len(links)) != len(links):
        counts = f"<NUMBER OF LINKS> is {stated['NUMBER OF LINKS']:g}, but {len(links)} follow"
        raise InputError(f"{counts}; copy the file again, or correct the number", path)
    tail, head, time = map(np.array, zip(*links, strict=True))
    return RoadNetwork(tail, head, time, int(stated.get("FIRST THRU NODE", 1)), int(stated.get("NUMBER OF ZONES", 0)))


def read_trips(path: Path) -> dict[tuple[int, int], float]:
    """The flow between each two different zones that have any."""
    stated, rows = _read(path)
    trips, origin = dict[tuple[int, int], float](), None
    for line, text in rows:
        if text.lower().startswith("origin"):
            origin = _node(text[len("origin") :].strip(), path, line)
            continue
        for entry in filter(str.strip, text.split(";")):
            destination, colon, flow = entry.partition(":")
            if origin is None or not colon:
                form = "write `Origin 1`, then entries like `2 : 100.0;`"
                raise InputError(f"'{entry.strip()[:40]}' is no entry of a trip table; {form}", path, line)
            pair = origin, _node(destination.strip(), path, line)
            if pair in trips:
                raise InputError(f"the trips from {pair[0]} to {pair[1]} are given twice; keep one entry", path, line)
            trips[pair] = _amount(flow.strip(), "flow", path, line)
    total = sum(trips.values())
    if not math.isclose(total, stated.get("TOTAL OD FLOW", total), rel_tol=_TOTAL_TOLERANCE):
        progress.warn(f"{path.name}: the trips sum to {total:g}, not <TOTAL OD FLOW>; the file may be cut short")
    if within := sum(flow for (origin, destination), flow in trips.items() if origin == destination):
        progress.warn(f"{path.name}: {within:g} trips stay in their zone, pass no link, and are left out")
    return {pair: flow for pair, flow in trips.items() if flow > 0 and pair[0] != pair[1]}


def _read(path: Path) -> tuple[dict[str, float], list[tuple[int, str]]]:
    """The metadata that are used, and the other rows with their lines."""
    stated, rows = {}, []
    for line, whole in enumerate(read_text(path).split("\n"), 1):
        text = whole.partition("~")[0].strip()
        if found := _METADATA.match(text):
            if (name := found[1].strip().upper()) in _STATED:
                stated[name] = _amount(found[2].strip(), f"<{name}>", path, line)
        elif text.strip("; \t"):
            rows.append((line, text))
    if not rows:
        raise InputError("the file has no rows; name a TNTP file", path)
    return stated, rows


def _node(text: str, path: Path, line: int) -> int:
    if not (text.isascii() and text.isdecimal() and len(text) < 19):
        raise InputError(f"'{text[:40]}' is no node's number; correct the row, or start a comment with ~", path, line)
    return int(text)


def _amount(text: str, what: str, path: Path, line: int) -> float:
    try:
        if 0 <= float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise InputError(f"the {what} is '{text[:40]}'; write a number that is not negative, like 12.5", path, line)

"""Runs a baseline on each direction of travel, and turns its groups of reports into labels and tracks."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from estimation import progress
from estimation.roadside.records import DIRECTIONS, FEWEST_REPORTS, RoadRecording, RoadsideEstimate, RoadTracks
from estimation.roadside.stages.correlation import CorrelationPeaks
from factors.core.geometry import Indices

Grouping = Callable[[RoadRecording], Indices]  # gives each report's group, or -1
_SPEED_BASELINE = 2  # points on either side over which a speed is taken


def by_direction(road: RoadRecording, grouping: Grouping, fewest: int | None = None) -> RoadsideEstimate:
    """`grouping` knows only traffic that goes with the numbering, so lines that go against it are shown mirrored."""
    layout, reports = road.layout, road.reports
    lags, known = CorrelationPeaks.of(road), layout.known_flows
    if known.all(axis=1).any():
        progress.warn("this method follows only the busier direction of a two-way lane line")
    main = np.where(known.sum(axis=1, keepdims=True) == 1, known, lags.main)
    direction, groups = (main @ DIRECTIONS)[reports.lane], np.empty(len(reports), np.intp)
    mirror = replace(layout, numbers=-layout.numbers[::-1], positions=-layout.positions[::-1])
    mirrored = replace(reports, sensor=len(layout.numbers) - 1 - reports.sensor)
    for own, seen_layout, seen in ((direction > 0, layout, reports), (direction < 0, mirror, mirrored)):
        if len(rows := np.flatnonzero(own)):
            found = grouping(RoadRecording(seen_layout, seen[rows]))
            groups[rows] = np.where(found < 0, -1, found + len(reports) * (seen is mirrored))
    fewest = fewest or int(np.clip(len(layout.numbers) // 2, 2, FEWEST_REPORTS))
    return _from_groups(road, groups, direction, fewest)


def _from_groups(road: RoadRecording, groups: Indices, direction: Indices, fewest: int) -> RoadsideEstimate:
    """Small groups, and the group -1, are noise. A track has each sensor's first report, unsmoothed."""
    names, group, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    kept = (names >= 0) & (sizes >= fewest)
    labels = np.where(kept, kept.cumsum() - 1, -1)[group]

    order = np.lexsort((road.reports.t, direction * road.reports.sensor, labels))
    first = np.diff(labels[order] * len(road.layout.numbers) + road.reports.sensor[order], prepend=-np.inf) != 0
    rows = order[first & (labels[order] >= 0)]
    track, points, index = labels[rows], road.reports[rows], np.arange(len(rows))
    position = road.layout.positions[points.sensor]
    behind = np.maximum(index - _SPEED_BASELINE, np.searchsorted(track, track))
    ahead = np.minimum(index + _SPEED_BASELINE, np.searchsorted(track, track, "right") - 1)
    dt = points.t[ahead] - points.t[behind]
    speed = direction[rows] * (position[ahead] - position[behind]) / np.where(dt > 0, dt, np.nan)
    tracks = RoadTracks(track, points.sensor, points.lane, points.t, position, speed, direction[rows])
    return RoadsideEstimate(labels, tracks)

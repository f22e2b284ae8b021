"""Cuts a log into street, building, handling and walking, and picks the visits that are worth dead reckoning."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from estimation.dead_reckoning.records import Fixes
from estimation.magnetic_map.options import SegmentSettings
from estimation.magnetic_map.records.fleet import PhoneLog, Stretch, StretchKind
from estimation.magnetic_map.stages.front_end import street_detection
from estimation.magnetic_map.stages.front_end.handling_detection import out_of_mount
from factors.core.geometry import Array, Mask

Span = tuple[float, float]

_MIN_TURN, _AFTER_TURN = np.radians(45), 8.0  # rad of a turn in the street, and s that are solved beyond it
_MAX_STREET_SHARE = 1.5  # times the usual time in the street, within which a turn is sought


@dataclass(frozen=True)
class Visit:
    """A time `inside` a building, within the `span` that is solved, and the `handlings` in the middle of it.

    A visit is `truncated` if the drive goes on beyond a handling at one of its ends, which could not be bridged.
    """

    span: Span
    inside: Span
    handlings: tuple[Span, ...] = ()
    truncated: bool = False

    def split(self, number: int) -> tuple["Visit", "Visit"]:
        """The visits before and after one of the handlings."""
        start, end = self.handlings[number]
        return (
            Visit((self.span[0], start), (self.inside[0], start), self.handlings[:number], truncated=True),
            Visit((end, self.span[1]), (end, self.inside[1]), self.handlings[number + 1 :], truncated=True),
        )

    def clipped(self, limits: Span) -> "Visit | None":
        """The part within limits that cut no handling; None if none of that is in the building."""
        span, inside = ((max(start, limits[0]), min(end, limits[1])) for start, end in (self.span, self.inside))
        handlings = tuple(one for one in self.handlings if inside[0] < one[0] and one[1] < inside[1])
        return Visit(span, inside, handlings, self.truncated) if inside[0] < inside[1] else None


@dataclass(frozen=True)
class LogSegments:
    """Rows of (from, to) of each activity; the rest of the log is building. `fixes` are the streets' good ones."""

    recording: PhoneLog
    settings: SegmentSettings
    unmounted: Array
    walks: Array
    streets: Array
    fixes: Fixes | None = None

    def with_streets(self, streets: Array) -> "LogSegments":
        return replace(self, streets=np.vstack([self.streets, streets]))

    def stretches(self) -> list[Stretch]:
        """The whole log in order, with no `fate` yet."""
        first, last = self.recording.imu.t[[0, -1]]
        edges = np.unique(np.vstack([[first, last], self.unmounted, self.walks, self.streets]))
        found: list[Stretch] = []
        for start, end in pairwise(edges[(edges >= first) & (edges <= last)].tolist()):
            kind = self._kind((start + end) / 2)
            if found and found[-1].kind == kind:
                start = found.pop().start
            found.append(Stretch(self.recording.name, kind, start, end))
        return found

    def visits(self) -> list[Visit]:
        """Building stretches, joined across short handlings, each with the street next to it."""
        stretches, groups = self.stretches(), list[list[int]]()
        for row in (row for row, stretch in enumerate(stretches) if stretch.kind == "building"):
            between = stretches[row - 1]
            short = between.kind == "handling" and between.end - between.start <= self.settings.longest_handling
            if groups and groups[-1][-1] == row - 2 and short:
                groups[-1].append(row)
            else:
                groups.append([row])
        return [self._visit(stretches, group) for group in groups]

    def _kind(self, t: float) -> StretchKind:
        if within(t, self.unmounted):
            return "walking" if within(t, self.walks) else "handling"
        return "street" if within(t, self.streets) else "building"

    def _visit(self, stretches: Sequence[Stretch], rows: Sequence[int]) -> Visit:
        beside = [row for row in (rows[0] - 1, rows[-1] + 1) if 0 <= row < len(stretches)]
        start, end = inside = stretches[rows[0]].start, stretches[rows[-1]].end
        if rows[0] > 0 and (before := stretches[rows[0] - 1]).kind == "street":
            start = self._street_end(start, before.start)
        if rows[-1] + 1 < len(stretches) and (after := stretches[rows[-1] + 1]).kind == "street":
            end = self._street_end(end, after.end)
        handlings = tuple((stretches[row - 1].start, stretches[row - 1].end) for row in rows[1:])
        truncated = any(stretches[row].kind == "handling" and self._splits_drive(stretches, row) for row in beside)
        return Visit((start, end), inside, handlings, truncated)

    @staticmethod
    def _splits_drive(stretches: Sequence[Stretch], row: int) -> bool:
        return 0 < row < len(stretches) - 1 and "walking" not in (stretches[row - 1].kind, stretches[row + 1].kind)

    def _street_end(self, gate: float, limit: float) -> float:
        """The far end of the street that is solved. A turn in it parts the mounting from the heading."""
        assert self.settings.street is not None
        used, sign = self.settings.street.used, np.sign(limit - gate)
        away = np.arange(0, min(_MAX_STREET_SHARE * used, abs(limit - gate)))
        if len(away) > used:
            nearby = self.recording.imu.between(*sorted((gate, gate + sign * away[-1])))
            if len(nearby.t) > 1:
                heading = np.interp(gate + sign * away, *street_detection.heading_of(nearby))
                used = max([used, *(away[np.abs(heading - heading[0]) > _MIN_TURN][:1] + _AFTER_TURN)])
        return limit if used + street_detection.MIN_STRETCH >= abs(limit - gate) else float(gate + sign * used)


def within(t: Array | float, spans: Array | Sequence[Span]) -> Mask:
    """Whether each time lies in one of the rows of (from, to)."""
    start, end = np.reshape(spans, (-1, 2)).T
    return ((np.expand_dims(t, -1) >= start) & (np.expand_dims(t, -1) <= end)).any(axis=-1)


def segment(recording: PhoneLog, settings: SegmentSettings) -> LogSegments:
    """What the raw samples and the fixes show. A street without fixes shows only once the speed is known."""
    imu, nothing = recording.imu, np.empty((0, 2))
    if len(imu.t) < 4:
        return LogSegments(recording, settings, nothing, nothing, nothing)
    unmounted, walks = out_of_mount(imu, settings.handling) if settings.handling else (nothing, nothing)
    if recording.fixes is None or settings.street is None:
        return LogSegments(recording, settings, unmounted, walks, nothing)
    fixes = street_detection.good_fixes(recording.fixes, settings.street)
    fixes = fixes[within(fixes.t, imu.t[[0, -1]])]
    streets = street_detection.streets_by_fixes(fixes, street_detection.heading_of(imu), settings.street)
    for edge in (imu.t[0], imu.t[-1], *unmounted.ravel()):
        streets[np.abs(streets - edge) < street_detection.MIN_STRETCH] = edge
    return LogSegments(recording, settings, unmounted, walks, streets, fixes[within(fixes.t, streets)])

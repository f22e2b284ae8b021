"""Cuts a log into street, building, handling and walking, and picks the visits that are worth dead reckoning."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Annotated

import numpy as np

from estimation.dead_reckoning.records import Fixes
from estimation.magnetic_map.records.fleet import Recording, Stretch, StretchKind
from estimation.magnetic_map.stages.front_end import street_detection as street
from estimation.magnetic_map.stages.front_end.handling_detection import HandSettings, out_of_mount
from estimation.magnetic_map.stages.front_end.street_detection import StreetSettings
from factors.core.geometry import Array, Mask
from factors.core.settings import Settings
from factors.core.units import Quantity

Span = tuple[float, float]

_TURN, _AFTER_TURN, _FURTHEST = np.radians(45), 8.0, 1.5  # rad, s, and the share of the usual time in the street


class SegmentSettings(Settings):
    """How a log is cut into street, building, handling and walking."""

    street: StreetSettings | None = StreetSettings()
    """How a street is recognised. With null, all driving is mapped."""
    handling: HandSettings | None = HandSettings()
    """How a phone out of its mount is recognised. With null, it never is."""
    longest_handling: Annotated[float, Quantity("s", "The IMU alone bridges a handling up to this long.", 0)] = 20.0


@dataclass(frozen=True)
class Visit:
    """A time `inside` a building, within the `span` that is solved, and the `handlings` in the middle of it.

    A visit is `severed` if the drive goes on beyond a handling at one of its ends, which could not be bridged.
    """

    span: Span
    inside: Span
    handlings: tuple[Span, ...] = ()
    severed: bool = False

    def split(self, number: int) -> tuple["Visit", "Visit"]:
        """The visits before and after one of the handlings."""
        start, end = self.handlings[number]
        return (
            Visit((self.span[0], start), (self.inside[0], start), self.handlings[:number], severed=True),
            Visit((end, self.span[1]), (end, self.inside[1]), self.handlings[number + 1 :], severed=True),
        )

    def clipped(self, limits: Span) -> "Visit | None":
        """The part within limits that cut no handling; None if none of that is in the building."""
        span, inside = ((max(start, limits[0]), min(end, limits[1])) for start, end in (self.span, self.inside))
        handlings = tuple(one for one in self.handlings if inside[0] < one[0] and one[1] < inside[1])
        return Visit(span, inside, handlings, self.severed) if inside[0] < inside[1] else None


@dataclass(frozen=True)
class Segments:
    """Rows of (from, to) of each activity; the rest of the log is building. `fixes` are the streets' good ones."""

    recording: Recording
    settings: SegmentSettings
    loose: Array
    walks: Array
    streets: Array
    fixes: Fixes | None = None

    def with_streets(self, streets: Array) -> "Segments":
        return replace(self, streets=np.vstack([self.streets, streets]))

    def stretches(self) -> list[Stretch]:
        """The whole log in order, with no fates yet."""
        first, last = self.recording.imu.t[[0, -1]]
        edges = np.unique(np.concatenate([[first, last], *(x.ravel() for x in (self.loose, self.walks, self.streets))]))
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
        if within(t, self.loose):
            return "walking" if within(t, self.walks) else "handling"
        return "street" if within(t, self.streets) else "building"

    def _visit(self, stretches: Sequence[Stretch], rows: Sequence[int]) -> Visit:
        beside = [row for row in (rows[0] - 1, rows[-1] + 1) if 0 <= row < len(stretches)]
        start, end = inside = stretches[rows[0]].start, stretches[rows[-1]].end
        if rows[0] > 0 and (before := stretches[rows[0] - 1]).kind == "street":
            start = self._reach(start, before.start)
        if rows[-1] + 1 < len(stretches) and (after := stretches[rows[-1] + 1]).kind == "street":
            end = self._reach(end, after.end)
        handlings = tuple((stretches[row - 1].start, stretches[row - 1].end) for row in rows[1:])
        severed = any(stretches[row].kind == "handling" and self._parts_a_drive(stretches, row) for row in beside)
        return Visit((start, end), inside, handlings, severed)

    @staticmethod
    def _parts_a_drive(stretches: Sequence[Stretch], row: int) -> bool:
        return 0 < row < len(stretches) - 1 and "walking" not in (stretches[row - 1].kind, stretches[row + 1].kind)

    def _reach(self, gate: float, limit: float) -> float:
        """The far end of the street that is solved. A turn in it parts the mounting from the heading."""
        assert self.settings.street is not None
        used, sign = self.settings.street.used, np.sign(limit - gate)
        away = np.arange(0, min(_FURTHEST * used, abs(limit - gate)))
        if len(away) > used:
            nearby = self.recording.imu.between(*sorted((gate, gate + sign * away[-1])))
            if len(nearby.t) > 1:
                heading = np.interp(gate + sign * away, *street.heading_of(nearby))
                used = max([used, *(away[np.abs(heading - heading[0]) > _TURN][:1] + _AFTER_TURN)])
        return limit if used + street.SLIVER >= abs(limit - gate) else float(gate + sign * used)


def within(t: Array | float, spans: Array | Sequence[Span]) -> Mask:
    """Whether each time lies in one of the rows of (from, to)."""
    start, end = np.reshape(spans, (-1, 2)).T
    return ((np.expand_dims(t, -1) >= start) & (np.expand_dims(t, -1) <= end)).any(axis=-1)


def segment(recording: Recording, settings: SegmentSettings) -> Segments:
    """What the raw samples and the fixes show. A street without fixes shows only once the speed is known."""
    imu, nothing = recording.imu, np.empty((0, 2))
    if len(imu.t) < 4:
        return Segments(recording, settings, nothing, nothing, nothing)
    loose, walks = out_of_mount(imu, settings.handling) if settings.handling else (nothing, nothing)
    if recording.fixes is None or settings.street is None:
        return Segments(recording, settings, loose, walks, nothing)
    fixes = street.good_fixes(recording.fixes, settings.street)
    fixes = fixes[within(fixes.t, imu.t[[0, -1]])]
    streets = street.streets_by_fixes(fixes, street.heading_of(imu), settings.street)
    for edge in (imu.t[0], imu.t[-1], *loose.ravel()):
        streets[np.abs(streets - edge) < street.SLIVER] = edge
    return Segments(recording, settings, loose, walks, streets, fixes[within(fixes.t, streets)])

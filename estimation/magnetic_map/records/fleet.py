"""What the magnetic tasks take and give."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np

from estimation.dead_reckoning.records import Fixes, Imu, Series
from estimation.geodesy import Origin
from estimation.graph import Solution
from estimation.magnetic_map.records.site_map import SiteMap
from estimation.magnetic_map.records.track import VisitTrack
from estimation.numerics.columns import Columns
from estimation.self_check import Check
from estimation.trajectory import Trajectory, interpolate
from factors.core.geometry import Array, Indices, Mask

StretchKind = Literal["street", "building", "handling", "walking"]


@dataclass(frozen=True)
class PhoneLog:
    """One log. `pressure` is in hPa, and `speed` in m/s, signed or not.

    `origin` is the frame of the `fixes`. A log with one stale fix has an origin and no fixes: that still says where on
    Earth it is, and so what `earth_field` to expect, in µT east, north and up.
    """

    name: str
    imu: Imu
    fixes: Fixes | None = None
    origin: Origin | None = None
    earth_field: Array | None = None
    pressure: Series | None = None
    speed: Series | None = None


@dataclass(frozen=True)
class Stretch:
    """A part of a log, and what became of it. The `fate` is empty while its track is still to be placed."""

    drive: str
    kind: StretchKind
    start: float
    end: float
    fate: str = ""

    @property
    def placed(self) -> bool:
        return self.fate.startswith(("mapped", "located"))


@dataclass(frozen=True)
class LogLocation:
    """What a log says of where it is: a `PhoneLog` without its samples."""

    origin: Origin
    earth_field: Array
    fixes: Fixes | None


@dataclass(frozen=True)
class KnownPositions(Columns):
    """Positions of named drives at stated times. `sigma` is horizontal, then vertical: NaN where no height is given."""

    drive: Array
    t: Array
    position: Array
    sigma: Array


@dataclass(frozen=True)
class Fleet:
    """The logs, the stored map if there is one, and any known positions.

    Those are x, y, z in the user's frame; or, if there is a `known_field` of the Earth at them, lat, lon, alt.
    """

    recordings: Sequence[PhoneLog]
    site: SiteMap | None = None
    known: KnownPositions | None = None
    known_field: Array | None = None
    locations: Mapping[str, LogLocation] = field(default_factory=dict)

    def __post_init__(self) -> None:
        found = {
            one.name: LogLocation(one.origin, one.earth_field, one.fixes)
            for one in self.recordings
            if one.origin and one.earth_field is not None
        }
        object.__setattr__(self, "locations", {**self.locations, **found})

    def of_site(self, logs: set[str], *, stored: bool) -> "Fleet":
        """What mapping one car park needs after the front end, which is little to send to another process."""
        locations = {name: self.locations[name] for name in sorted(logs & self.locations.keys())}
        return Fleet((), self.site if stored else None, self.known, self.known_field, locations)

    @property
    def known_on_globe(self) -> bool:
        return self.known_field is not None


@dataclass(frozen=True)
class LeftOut:
    """Why a drive has no place in the result."""

    reason: str


@dataclass(frozen=True)
class MatchList:
    """Pairs of moments, each in a named drive, that look alike; whether each was kept, and driven both ways."""

    drives: Sequence[str]
    first: Indices
    first_t: Array
    second: Indices
    second_t: Array
    score: Array
    kept: Mask
    opposed: Mask


@dataclass(frozen=True)
class PlacedVisit:
    """A placed part of a log: its path, the span that is `inside` the building, and its `misfit` to the field in µT."""

    drive: str
    path: Trajectory
    inside: tuple[float, float]
    misfit: float = np.nan

    @classmethod
    def of(cls, track: VisitTrack, covariance: Array | None, misfit: float) -> "PlacedVisit":
        """`covariance` is that of the keyframes' positions."""
        path = track.path()
        path = path if covariance is None else replace(path, covariance=interpolate(path.t, track.t, covariance))
        return cls(track.name, path, track.inside, misfit)


@dataclass(frozen=True)
class FleetEstimate:
    """`visits` are in the frame of `site`. `left_out` has the reason for each log that has no place at all.

    `others` are the further car parks of the same logs, each with visits, a map and checks of its own.
    """

    visits: Sequence[PlacedVisit]
    left_out: Mapping[str, str]
    site: SiteMap
    matches: MatchList | None = None
    solution: Solution | None = None
    stretches: Sequence[Stretch] = ()
    checks: Sequence[Check] = ()
    others: Sequence["FleetEstimate"] = ()
    frame_sigma: Array | None = None  # of the map's turn and shift on the globe

    @property
    def sites(self) -> list["FleetEstimate"]:
        return [self, *self.others]

    def indoors(self, drive: str, margin: float) -> Mask:
        """Which rows of a log's path are in the building, to within so many seconds."""
        t = self.paths[drive].t[:, None]
        spans = np.array([visit.inside for visit in self.visits if visit.drive == drive])
        return ((t >= spans[:, 0] - margin) & (t <= spans[:, 1] + margin)).any(axis=1)

    @cached_property
    def paths(self) -> dict[str, Trajectory]:
        """Each placed log's visits, joined in time order."""
        parts: dict[str, list[Trajectory]] = {}
        for visit in sorted(self.visits, key=lambda visit: (visit.drive, visit.inside)):
            earlier = parts.setdefault(visit.drive, [])
            earlier.append(visit.path[visit.path.t > earlier[-1].t[-1]] if earlier else visit.path)
        return {name: paths[0] if len(paths) == 1 else Trajectory.joined(paths) for name, paths in parts.items()}

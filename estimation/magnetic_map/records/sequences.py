"""The sequence map: every drive's field at even steps of distance, laid end to end."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from estimation.magnetic_map.records.track import VisitTrack
from estimation.numerics.columns import groups
from estimation.trajectory import interpolate
from factors.core.geometry import Array, Indices

STEP = 0.5  # m
_MAX_GAP = 2.0  # m without a reading


@dataclass(frozen=True)
class Sequences:
    """One row per step. `drive` counts into `names` and never falls. `field` is NaN where it was not measured.

    `drift` is how far a point may be off per axis, `stretch` the relative error of distances around it, and `pitch`
    the vehicle's.
    """

    names: Sequence[str]
    drive: Indices
    t: Array
    position: Array
    field: Array
    pitch: Array
    drift: Array
    stretch: Array

    def __len__(self) -> int:
        return len(self.t)

    @classmethod
    def of(cls, tracks: Sequence[VisitTrack]) -> "Sequences":
        return cls.joined([_resample(track) for track in tracks])

    @classmethod
    def joined(cls, parts: Sequence["Sequences"]) -> "Sequences":
        firsts = np.cumsum([0, *(len(part.names) for part in parts)])
        drive = np.concatenate([part.drive + first for part, first in zip(parts, firsts, strict=False)])
        columns = (np.concatenate([getattr(part, name) for part in parts]) for name in _COLUMNS)
        return cls([name for part in parts for name in part.names], drive, *columns)

    @cached_property
    def bounds(self) -> Indices:
        """Where each drive starts, and where the last one stops."""
        return np.searchsorted(self.drive, np.arange(len(self.names) + 1))

    def row_of(self, drive: Indices, t: Array) -> Indices:
        """The rows at moments of the drives."""
        rows = np.empty(len(t), dtype=np.intp)
        for number, chosen in groups(drive):
            first, stop = self.bounds[number : number + 2]
            rows[chosen] = first + np.searchsorted(self.t[first : stop - 1], t[chosen])
        return rows

    def each_metre(self) -> Indices:
        """Rows with a measured field, a metre apart."""
        return np.flatnonzero(np.isfinite(self.field[:, 0]))[::2]

    def with_positions(self, tracks: Sequence[VisitTrack]) -> "Sequences":
        """The same rows, with those of the last drives where these tracks of theirs now lie."""
        position, bounds = self.position.copy(), self.bounds[-len(tracks) - 1 :]
        for track, first, stop in zip(tracks, bounds, bounds[1:], strict=False):
            position[first:stop] = track.positions(self.t[first:stop])
        return replace(self, position=position)

    def at(self, column: Array, index: Array) -> Array:
        """A column at fractional rows."""
        below = np.clip(np.floor(index).astype(np.intp), 0, len(self) - 2)
        share, lower = (index - below).astype(column.dtype), column.take(below, axis=0)
        value = column.take(below + 1, axis=0) - lower
        for axis in np.ndindex(column.shape[1:]):  # broadcasting along a short axis takes three times as long
            value[..., *axis] *= share
        return value + lower


_COLUMNS = ("t", "position", "field", "pitch", "drift", "stretch")


def _resample(track: VisitTrack) -> Sequences:
    readings = track.readings
    position = track.positions(readings.t)
    driven = np.concatenate([[0], np.cumsum(np.linalg.norm(np.diff(position, axis=0), axis=1) + 1e-9)])
    wanted = np.arange(0, driven[-1], STEP)
    t, field = np.interp(wanted, driven, readings.t), interpolate(wanted, driven, track.world_field(readings))
    field[np.diff(driven)[np.searchsorted(driven, wanted, side="right") - 1] > _MAX_GAP] = np.nan

    reach = 10.0  # m on either side, over which the error of scale is taken
    times = (np.interp(wanted[::8] + side, driven, readings.t) for side in (-reach, reach))
    behind, ahead = (track.modes_at(at)[:, 3:5] for at in times)  # (points, 2, modes)
    stretch = np.interp(wanted, wanted[::8], np.linalg.norm(ahead - behind, axis=(1, 2)) / (2 * reach))
    columns = t, track.positions(t), field, np.interp(t, track.t, track.pitch), track.drift(t), stretch
    return Sequences([track.name], np.zeros(len(t), dtype=np.intp), *columns)

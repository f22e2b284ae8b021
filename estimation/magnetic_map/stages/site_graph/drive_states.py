"""The drives' variables in the site's graph: each path is dead-reckoned, then deformed by its modes and placed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from estimation.graph.variables import State
from estimation.magnetic_map.records.track import VisitTrack
from estimation.numerics.columns import groups
from estimation.trajectory import positions_between
from factors.core.geometry import STANDARD_GRAVITY, Array, Indices, Mask
from factors.magnetic_map import site
from factors.magnetic_map.field_map import DRIFTS

_REMOUNT_SIZE = 20.0  # times a usual drift: the vehicle's own field is some 10 µT
_MAX_REMOUNTS = 4  # that get a step of the hard iron
_POWER_STEP = 0.25  # s on either side, over which the power is differenced
VARIABLES = ("placement", "shape", "lane", "iron", "iron_drift")


@dataclass(frozen=True)
class DriveStates:
    """Every array has a row per drive. See `factors.magnetic_map.site` for `placement` and `shape`."""

    reckoned: Sequence[VisitTrack]
    placement: Array
    shape: Array
    lane: Array
    iron: Array
    iron_drift: Array  # (drives, DRIFTS, 3)

    @classmethod
    def rigid(cls, tracks: Sequence[VisitTrack], placement: Array) -> "DriveStates":
        count, iron = len(tracks), np.array([track.iron for track in tracks])
        shape, lane, drift = np.zeros((count, site.MODES)), np.zeros((count, 2)), np.zeros((count, DRIFTS, 3))
        return cls(tracks, placement, shape, lane, iron, drift)

    def __len__(self) -> int:
        return len(self.reckoned)

    def track(self, drive: int) -> VisitTrack:
        """In the site's frame, and with readings that are rid of the hard iron's drift."""
        calibrated = replace(without_drift(self.reckoned[drive], self.iron_drift[drive]), iron=self.iron[drive])
        return calibrated.moved(self.placement[drive], self.shape[drive])

    def tracks(self) -> list[VisitTrack]:
        return list(map(self.track, range(len(self))))

    def only(self, drives: Mask) -> "DriveStates":
        tracks = [track for track, kept in zip(self.reckoned, drives, strict=True) if kept]
        return DriveStates(tracks, *(getattr(self, name)[drives] for name in VARIABLES))

    def moved(self, placement: Array) -> "DriveStates":
        """The whole site, turned and shifted."""
        return replace(self, placement=np.array([site.compose(placement, own) for own in self.placement]))

    def solved(self, state: State) -> "DriveStates":
        values = ((state.get(name), getattr(self, name)) for name in VARIABLES)
        return DriveStates(self.reckoned, *(old if new is None else new.reshape(old.shape) for new, old in values))

    def points(self, drive: Indices, t: Array) -> dict[str, Array]:
        """The reckoned `point` and its `modes` at moments of the drives."""
        point, modes = np.empty((len(t), 3)), np.empty((len(t), 3, site.MODES), np.float32)
        for number, rows in groups(drive):
            track = self.reckoned[number]
            point[rows], modes[rows] = track.positions(t[rows]), track.modes_at(t[rows])[:, 3:]
        return {"point": point, "modes": modes}

    def positions(self, drive: Indices, t: Array) -> Array:
        """Those points in the site's frame."""
        return site.deform(self.placement[drive], self.shape[drive], **self.points(drive, t))[0]

    def drive_at(self, names: Array, t: Array) -> Indices:
        """The drive that holds each moment of a named log; -1 if none does."""
        drive, (logs, log_of) = np.full(len(t), -1), np.unique(names.astype(str), return_inverse=True)
        rows_of = {logs[log]: rows for log, rows in groups(log_of)}
        for number, track in enumerate(self.reckoned):
            rows = rows_of.get(track.name, drive[:0])
            drive[rows[(t[rows] >= track.t[0]) & (t[rows] <= track.t[-1])]] = number
        return drive


def drift_basis(track: VisitTrack, t: Array) -> Array:
    """The basis functions of the hard iron's drift: (times, DRIFTS).

    First the power per kilogram that speeds the car up and that lifts it, which an electric motor's current follows;
    then a step for each time that the phone was put back; then slow waves.
    """
    times = t - _POWER_STEP, t + _POWER_STEP
    before, after = (positions_between(track.t, track.pose, track.velocity, at)[1] for at in times)  # velocities
    power = [np.sum(after**2 - before**2, axis=1) / (4 * _POWER_STEP), STANDARD_GRAVITY * (after + before)[:, 2] / 2]
    steps = [_REMOUNT_SIZE * (t > moment) for moment in track.remounts[:_MAX_REMOUNTS]]
    phase = np.pi * (t - track.inside[0]) / (track.inside[1] - track.inside[0])
    waves = [np.cos(order * phase) for order in range(1, DRIFTS - len(power) - len(steps) + 1)]
    return np.column_stack([*power, *steps, *waves])


def without_drift(track: VisitTrack, drift: Array) -> VisitTrack:
    if not drift.any():
        return track
    readings = track.readings
    return replace(track, readings=replace(readings, field=readings.field - drift_basis(track, readings.t) @ drift))

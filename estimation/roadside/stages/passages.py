"""When each track passed each sensor, whether or not that was reported."""

from dataclasses import dataclass, replace

import numpy as np

from estimation.numerics.columns import Columns
from estimation.roadside.records import RoadTracks, StudLayout
from factors.core.geometry import Array, Indices, Mask

_MAX_EXTRAPOLATED = 6  # a track that stops this many sensors short of an end of the road is taken to have passed them
_MIN_SPEED = 1.0  # m/s, for that


@dataclass(frozen=True)
class SensorPassages(Columns):
    """`point` is the track's last point up to the sensor, or its first; `unseen` is the time to its nearest."""

    point: Indices
    sensor: Indices
    lane: Indices
    t: Array
    speed: Array
    unseen: Array
    reported: Mask


def passages(tracks: RoadTracks, layout: StudLayout, period: tuple[float, float]) -> SensorPassages:
    """Each track's are together, and in its order. Those beyond its ends must fall in the recording's `period`."""
    rising, falling = np.flatnonzero(tracks.direction > 0), np.flatnonzero(tracks.direction < 0)
    if len(falling) == 0:
        return _towards_rising(tracks, layout.positions, period)
    last = len(layout.positions) - 1
    along = _towards_rising(tracks[rising], layout.positions, period)
    mirrored = replace(tracks[falling], sensor=last - tracks.sensor[falling])
    against = _towards_rising(mirrored, -layout.positions[::-1], period)
    against = replace(against, point=falling[against.point], sensor=last - against.sensor)
    return SensorPassages.joined([replace(along, point=rising[along.point]), against])


def _towards_rising(tracks: RoadTracks, places: Array, period: tuple[float, float]) -> SensorPassages:
    sensor, index = tracks.sensor, np.arange(len(tracks))
    first, last = np.diff(tracks.track, prepend=-1) != 0, np.diff(tracks.track, append=-1) != 0
    following = index + ~last
    low = np.where(first & (sensor <= _MAX_EXTRAPOLATED), 0, sensor)
    high = np.where(last & (len(places) - sensor <= _MAX_EXTRAPOLATED + 1), len(places), sensor[following] + last)
    point = np.repeat(index, high - low)  # (passages,): each point stands for the sensors from `low` up to `high`
    at, ahead = np.arange(len(point)) - ((high - low).cumsum() - high)[point], following[point]

    distance, dt = places[at] - places[sensor[point]], tracks.t[ahead] - tracks.t[point]
    outside = (distance < 0) | last[point]
    share = np.where(outside, 0, distance / np.maximum(places[sensor[ahead]] - places[sensor[point]], 1e-9))
    speed = tracks.speed[point] + share * (tracks.speed[ahead] - tracks.speed[point])
    delay = np.where(outside, distance / np.fmax(speed, _MIN_SPEED), share * dt)
    lane = tracks.lane[np.where(share > 0.5, ahead, point)]
    unseen = np.where(share > 0.5, dt - delay, np.abs(delay))
    found = SensorPassages(point, at, lane, tracks.t[point] + delay, speed, unseen, distance == 0)
    return found[found.reported | ~outside | ((found.t >= period[0]) & (found.t <= period[1]))]

"""Finds which way the traffic goes on each lane line: with the numbering, against it, or both."""

from dataclasses import dataclass

import numpy as np

from estimation import progress
from estimation.columns import Columns, groups
from estimation.roadside import chains
from estimation.roadside.records import DIRECTIONS, Flows, Layout, Road
from estimation.roadside.search import Search
from factors.geometry import Array, Indices

_SPEEDS = np.geomspace(2.0, 70.0, 21)  # m/s: the edges of the bins in which pairs of reports are counted
_FARTHEST_PAIR = 3  # sensors
_SOUND, _WHOLE = 0.75, 0.5  # of the main direction's median gain per report, and of its median length
_CONVINCING = 60.0  # nats: reports that chance lines up make no track that gains this
_FEWEST_TRACKS, _LEAST_SHARE = 4, 0.04
_ALIKE, _ALIKE_SHARE = 0.25, 0.6  # of log speed about the median, and the share of tracks within that


@dataclass(frozen=True)
class Census(Columns):
    """A row for each track and lane line that it used: its `reports` there, and its speed.

    `gain` is the track's log likelihood over that of its reports being strays, per report.
    """

    lane: Indices
    direction: Indices
    reports: Indices
    gain: Array
    speed: Array

    @classmethod
    def none(cls) -> "Census":
        return cls(*np.empty((3, 0), np.intp), *np.empty((2, 0)))

    @classmethod
    def of(cls, search: Search, points: Indices) -> "Census":
        """Of these rows, which are tracks in order. One that lasts less than a tick of the clock shows no direction."""
        rows, layout = search.rows, search.studs.layout
        keys = rows["owner"][points] * len(layout.lines) + rows["lane"][points]
        parts = np.array([(own[0], own[-1], len(own)) for _, own in groups(keys)], np.intp).reshape(-1, 3)
        start, end, reports = rows[points[parts[:, 0]]], rows[points[parts[:, 1]]], parts[:, 2]
        dt, owners = end["t"] - start["t"], start["owner"].tolist()
        gain = -np.array([chains.track_cost(rows, search.beliefs, search.model, owner) for owner in owners])
        speed = (end["place"] - start["place"]) / np.maximum(dt, 1e-3)
        direction = search.direction[start["index"]]
        found = cls(start["lane"], direction, reports, gain / np.bincount(rows["owner"])[start["owner"]], speed)
        return found[dt > layout.resolution / 2]

    def flows(self, lines: int) -> Flows:
        """A line's main direction; and the other too if its tracks are no accident."""
        flows = np.zeros((lines, len(DIRECTIONS)), dtype=bool)
        for lane in range(lines):
            own = [self[(self.lane == lane) & (self.direction == direction)] for direction in DIRECTIONS]
            main = int(np.argmax([np.maximum(one.gain, 0) @ one.reports for one in own]))
            flows[lane, main], flows[lane, 1 - main] = True, own[1 - main]._is_traffic(own[main])
        return flows

    def _is_traffic(self, main: "Census") -> bool:
        """Reports that are joined by chance make short tracks, of little gain and of any speed."""
        if len(self) == 0 or len(main) == 0:
            return False
        sound = self[self.gain >= _SOUND * np.median(main.gain)]
        if np.any(sound.gain * sound.reports >= _CONVINCING):
            return True
        speed = sound.speed[sound.reports >= _WHOLE * np.median(main.reports)]
        if len(speed) < max(_FEWEST_TRACKS, _LEAST_SHARE * len(main)):
            return False
        return bool(np.mean(np.abs(np.log(speed / np.median(speed))) < _ALIKE) >= _ALIKE_SHARE)


def with_known(layout: Layout, found: Flows) -> Flows:
    """The directions that the layout states, and for the other lines those that were found."""
    return np.where(layout.known_flows.any(axis=1, keepdims=True), layout.known_flows, found)


def main_directions(road: Road) -> Indices:
    """Each line's busier direction, without tracking: that in which nearby sensors' reports keep the commonest lag."""
    layout, reports = road.layout, road.reports
    times = {stud: np.sort(reports.t[own]) for stud, own in groups(layout.stud(reports.sensor, reports.lane))}
    pairs = np.zeros((len(layout.lines), len(DIRECTIONS), len(_SPEEDS) - 1))
    for stud, t in times.items():
        sensor, lane = divmod(stud, len(layout.lines))
        for ahead in range(1, _FARTHEST_PAIR + 1):
            if (other := times.get(stud + ahead * len(layout.lines))) is not None:
                lags = (layout.positions[sensor + ahead] - layout.positions[sensor]) / _SPEEDS
                for side, direction in enumerate(DIRECTIONS):
                    edges = np.searchsorted(other, t[:, None] + direction * lags).sum(axis=0)
                    pairs[lane, side] += np.abs(np.diff(edges))
    # Chance gives both directions the same count in each bin.
    excess = (pairs[:, 0] - pairs[:, 1]) / np.sqrt(pairs.sum(axis=1) + 1)
    known = layout.known_flows
    rising = np.where(known.sum(axis=1) == 1, known[:, 0], excess.max(axis=1) >= -excess.min(axis=1))
    return np.where(rising, 1, -1)


def announce(layout: Layout, flows: Flows) -> None:
    """Tell of any traffic that was found to go against the numbering."""
    told = [
        (f"in lane {name} " if len(layout.lines) > 1 else "") + ("both ways" if rising else "towards falling positions")
        for name, (rising, falling), known in zip(layout.lane_labels, flows, layout.known_flows, strict=True)
        if falling and not known.any()
    ]
    if told:
        remedy = "to state the direction of travel, set `inputs.directions`"
        progress.warn(f"traffic was found to go {', and '.join(told)}; {remedy}")

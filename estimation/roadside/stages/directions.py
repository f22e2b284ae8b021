"""Finds which way the traffic goes on each lane line: with the numbering, against it, or both."""

from dataclasses import dataclass

import numpy as np

from estimation import progress
from estimation.numerics.columns import Columns, groups
from estimation.roadside.records import DIRECTIONS, Flows, Layout
from estimation.roadside.stages.search.local_search import Search
from factors.core.geometry import Array, Indices

_SHORT_ROAD = 3  # sensors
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
        dt, gain = end["t"] - start["t"], search.gains(start["owner"])
        speed = (end["place"] - start["place"]) / np.maximum(dt, 1e-3)
        direction = search.direction[start["index"]]
        found = cls(start["lane"], direction, reports, gain / np.bincount(rows["owner"])[start["owner"]], speed)
        return found[dt > layout.resolution / 2]

    def flows(self, lines: int, mains: Flows | None = None) -> Flows:
        """A line's main direction, unless that is given; and the other too if its tracks are no accident."""
        flows = np.zeros((lines, len(DIRECTIONS)), dtype=bool)
        for lane in range(lines):
            own = [self[(self.lane == lane) & (self.direction == direction)] for direction in DIRECTIONS]
            main = int(
                np.argmax([np.maximum(one.gain, 0) @ one.reports for one in own] if mains is None else mains[lane])
            )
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


def is_short(layout: Layout) -> bool:
    """Whether any two reports make a track, so that only the commonest lag shows the main direction."""
    return len(layout.numbers) <= _SHORT_ROAD


def with_known(layout: Layout, found: Flows) -> Flows:
    """The directions that the layout states, and for the other lines those that were found."""
    return np.where(layout.known_flows.any(axis=1, keepdims=True), layout.known_flows, found)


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

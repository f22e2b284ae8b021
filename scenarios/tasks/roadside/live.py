"""The tracker of `scenarios.live("roadside", ...)`."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from estimation.method import Recipe
from estimation.roadside import online
from estimation.roadside.options import TrackerOptions
from estimation.roadside.records import RoadTracks, StudLayout
from factors.core.settings import Settings
from factors.core.units import Quantity
from scenarios.errors import InputError
from scenarios.tasks.base import LiveTracker
from scenarios.tasks.roadside.inputs import MOST_LANES, Directions, flows_of, line_numbers
from scenarios.tasks.roadside.site import MOST_SENSORS
from scenarios.tasks.roadside.tables import track_table

_Lanes = Annotated[list[int | str], Field(min_length=1, max_length=MOST_LANES)]


class RoadSetup(Settings):
    """The keys are those of the task's inputs. With `lanes=None`, reports have no lane, and may be of several."""

    positions: dict[int | str, Annotated[float, Quantity("m", "", -math.inf)]] = Field(
        min_length=2, max_length=MOST_SENSORS
    )
    lanes: _Lanes | None = Field(default_factory=lambda: list[int | str]([0, 2]))
    directions: Directions | None = None
    resolution: Annotated[float, Quantity("s", "", 0)] = 0.0
    peaks: bool = True

    @model_validator(mode="after")
    def _distinct_positions(self) -> "RoadSetup":
        if len(set(self.positions.values())) < len(self.positions):
            raise ValueError("two sensors have the same position in `positions`; correct one")
        return self

    def layout(self) -> StudLayout:
        """Numbered lanes lie in the order of their numbers, and named ones as they are listed."""
        names, lines = sorted(self.positions, key=self.positions.__getitem__), list(dict.fromkeys(self.lanes or [0]))
        named = np.array(sorted(lines) if all(isinstance(line, int) for line in lines) else lines)
        return StudLayout(
            np.arange(len(names)),
            np.array([self.positions[name] for name in names]),
            *line_numbers(named),
            names=np.array(names)[:, None],
            flows=flows_of(self.directions, named),
            resolution=self.resolution,
            peaks=self.peaks,
            mixed=self.lanes is None,
        )


@dataclass(frozen=True)
class RoadsideUpdate:
    """What has become final: `labels` maps rows, counted from 0 as they were added, to tracks or -1."""

    labels: dict[int, int]
    _tracks: list[RoadTracks]
    _layout: StudLayout

    @cached_property
    def tracks(self) -> pd.DataFrame:
        """The tracks that have ended, smoothed, with the columns of `tracks.csv`."""
        return track_table(RoadTracks.joined(self._tracks).in_order(), self._layout)


class RoadsideTracker(LiveTracker):
    """Takes reports in order of arrival. Times are in milliseconds, as in the `detections` table."""

    def __init__(self, recipe: Recipe[TrackerOptions], given: RoadSetup) -> None:
        self._layout = layout = given.layout()
        self._sensors = {name: int(np.searchsorted(layout.positions, at)) for name, at in given.positions.items()}
        lines = layout.lane_labels.astype(str).tolist()
        self._lanes: dict[int | str | None, int] = (
            {name: lines.index(str(name)) for name in given.lanes} if given.lanes else {None: 0}
        )
        self._tracker = online.SlidingWindowTracker(layout, recipe)

    def add(
        self, time: float, sensor: int | str, peak: float | None = None, lane: int | str | None = None
    ) -> RoadsideUpdate:
        """Take one report. A bad one raises `InputError`, gets no row and changes nothing."""
        if sensor not in self._sensors:
            raise InputError(f"sensor {sensor!r} has no position; add it to `positions`")
        if lane not in self._lanes:
            remedy = "if the reports have none, set `lanes=None`" if lane is None else "add it to `lanes`"
            raise InputError(f"lane {lane!r} is not one of {list(self._lanes)}; {remedy}")
        if (peak is None) == self._layout.peaks:
            raise InputError(f"peak {peak!r} does not suit `peaks={self._layout.peaks}`; change one of them")
        if (size := 1.0 if peak is None else _number(peak, "peak")) <= 0:
            raise InputError(f"peak {peak!r} is not above zero; give the size of the disturbance")
        report = _number(time, "time") / 1000, self._sensors[sensor], self._lanes[lane], size
        return self._for_user(self._tracker.add(report))

    def advance(self, time: float) -> RoadsideUpdate:
        """Say what time it is, so that labels keep coming while no report does."""
        return self._for_user(self._tracker.advance(_number(time, "time") / 1000))

    def finish(self) -> RoadsideUpdate:
        """All remaining labels and tracks."""
        return self._for_user(self._tracker.finish())

    def vehicles(self) -> pd.DataFrame:
        """The latest point of each numbered track that has not ended, with the columns of `tracks.csv`."""
        return track_table(self._tracker.on_road, self._layout)

    def _for_user(self, update: online.TrackerOutput) -> RoadsideUpdate:
        return RoadsideUpdate(update.labels, update.tracks, self._layout)


def _number(value: object, name: str) -> float:
    if not isinstance(value, int | float | np.integer | np.floating) or not math.isfinite(value):
        raise InputError(f"{name} {value!r} is not a finite number; correct it, or leave the report out")
    return float(value)

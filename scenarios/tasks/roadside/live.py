"""The tracker of `scenarios.live("roadside", ...)`."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from estimation.method import Recipe
from estimation.roadside import online
from estimation.roadside.records import Layout, Tracks
from factors.settings import Settings
from factors.units import Quantity
from scenarios.errors import InputError
from scenarios.tasks.base import LiveTracker
from scenarios.tasks.roadside.inputs import MOST_LANES, MOST_SENSORS
from scenarios.tasks.roadside.tables import track_table


class RoadSetup(Settings):
    positions: dict[int, Annotated[float, Quantity("m", "", -math.inf)]] = Field(min_length=2, max_length=MOST_SENSORS)
    lanes: set[int] = Field(default={0, 2}, min_length=1, max_length=MOST_LANES)

    @model_validator(mode="after")
    def _rising(self) -> "RoadSetup":
        if np.any(np.diff([self.positions[sensor] for sensor in sorted(self.positions)]) <= 0):
            raise ValueError("`positions` must rise with the sensors' numbers, in the direction of travel")
        return self


@dataclass(frozen=True)
class Update:
    """What has become final: `labels` maps rows, counted from 0 as they were added, to tracks or -1."""

    labels: dict[int, int]
    _tracks: list[Tracks]
    _layout: Layout

    @cached_property
    def tracks(self) -> pd.DataFrame:
        """The tracks that have ended, smoothed, with the columns of `tracks.csv`."""
        return track_table(Tracks.joined(self._tracks).in_order(), self._layout)


class RoadsideTracker(LiveTracker):
    """Takes reports in order of arrival. Times are in milliseconds, as in the `detections` table."""

    def __init__(self, recipe: Recipe[Any], given: RoadSetup) -> None:
        numbers, lines = sorted(given.positions), sorted(given.lanes)
        self._layout = Layout(np.array(numbers), np.array([given.positions[one] for one in numbers]), np.array(lines))
        self._sensors, self._lanes = ({name: index for index, name in enumerate(x)} for x in (numbers, lines))
        self._tracker = online.Tracker(self._layout, recipe)

    def add(self, time: float, sensor: int, peak: float, lane: int) -> Update:
        """Take one report. A bad one raises `InputError`, gets no row and changes nothing."""
        if sensor not in self._sensors:
            raise InputError(f"sensor {sensor!r} has no position; add it to `positions`")
        if lane not in self._lanes:
            raise InputError(f"lane {lane!r} is not one of {list(self._lanes)}; add it to `lanes`")
        if _number(peak, "peak") <= 0:
            raise InputError(f"peak {peak!r} is not above zero; give the size of the disturbance")
        report = _number(time, "time") / 1000, self._sensors[sensor], self._lanes[lane], float(peak)
        return self._shown(self._tracker.add(report))

    def advance(self, time: float) -> Update:
        """Say what time it is, so that labels keep coming while no report does."""
        return self._shown(self._tracker.advance(_number(time, "time") / 1000))

    def finish(self) -> Update:
        """All remaining labels and tracks."""
        return self._shown(self._tracker.finish())

    def vehicles(self) -> pd.DataFrame:
        """The latest point of each numbered track that has not ended, with the columns of `tracks.csv`."""
        return track_table(self._tracker.on_road, self._layout)

    def _shown(self, update: online.Update) -> Update:
        return Update(update.labels, update.tracks, self._layout)


def _number(value: Any, name: str) -> float:
    if not isinstance(value, int | float | np.integer | np.floating) or not math.isfinite(value):
        raise InputError(f"{name} {value!r} is not a finite number; correct it, or leave the report out")
    return float(value)

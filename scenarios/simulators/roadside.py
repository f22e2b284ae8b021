"""Traffic on a straight road, and what magnetic studs report of it over a poor radio network."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from estimation.errors import UnusableDataError
from factors.core.geometry import Array
from factors.core.settings import Settings
from factors.core.units import Quantity
from scenarios.files.writers import write_csv
from scenarios.simulators.road_traffic import drive_past

_START = 1_700_000_000_000  # ms
_THRESHOLD, _FALL_OFF = 150.0, 2.0  # counts; log peak lost per lane of distance
_PEAK_NOISE, _GAIN_SPREAD, _WANDER, _WANDER_LENGTH = 0.11, 0.15, 0.18, 120.0  # three sigmas of log peak, and m
_JITTER, _DRIFT, _BAD_CLOCK = 0.03, 20e-6, 5.0  # sigmas in s and s/s; a faulty clock's multiple of the usual offset
_ALARMS = 0.2 / 60  # per stud and second
_DEAD, _FAULTY, _LATE, _REPEATED, _TRAILERS = 0.04, 0.03, 0.03, 0.02, 0.05  # shares
_RELAY, _OUTAGE, _OUTAGE_SHARE = 6, 4.0, 0.1  # sensors; s; of the losses


class RoadSimulation(Settings):
    """A simulated road."""

    seed: int = Field(default=0, ge=0)
    """The same seed gives the same data."""
    duration: Annotated[float, Quantity("s", "Length of the recording.", 20, 86_400)] = 300.0
    sensors: int = Field(default=40, ge=2, le=1000)
    """Sensors along each lane line."""
    spacing: Annotated[float, Quantity("m", "Mean distance between sensors.", 2, 200)] = 15.0
    unevenness: Annotated[float, Quantity("", "Sensors are out of place by up to this many spacings.", 0, 0.45)] = 0.0
    lanes: int = Field(default=2, ge=1, le=8)
    """Their lines are numbered 0, 2, 4 and so on."""
    headway: Annotated[float, Quantity("s", "Mean time between vehicles in a lane.", 1.5)] = 6.0
    blockage: Annotated[float, Quantity("s", "Time for which traffic is held at the road's end, once.", 0)] = 0.0
    missing: Annotated[float, Quantity("", "Share of a live stud's reports that are lost.", 0, 0.9)] = 0.4
    clock_sigma: Annotated[float, Quantity("s", "Spread of the clocks' offsets; a few are 5 times worse.", 0)] = 0.06
    opposing: int = Field(default=0, ge=0)
    """So many of the lanes, the last ones, run against the numbering."""
    resolution: Annotated[float, Quantity("s", "Time stamps are rounded down to this.", 0.001)] = 0.001

    @model_validator(mode="after")
    def _among_the_lanes(self) -> "RoadSimulation":
        if self.opposing > self.lanes:
            raise ValueError("`opposing` counts some of the `lanes`; lower it, or raise those")
        return self


@dataclass(frozen=True)
class SimulatedRoad:
    """`reports` has the detections' columns and the truth's; `studs` has sensor, lane, offset, gain and dead."""

    reports: pd.DataFrame
    positions: Array
    studs: pd.DataFrame
    passages: pd.DataFrame


def write_road(settings: RoadSimulation, folder: Path) -> None:
    road = simulate_road(settings)
    write_csv(road.reports[["time", "sensor", "peak", "lane"]], folder / "detections.csv")
    write_csv(road.reports[["vehicle", "cause"]].reset_index(names="row"), folder / "truth.csv")
    write_csv(pd.DataFrame({"sensor": range(settings.sensors), "position": road.positions}), folder / "sensors.csv")


def simulate_road(settings: RoadSimulation) -> SimulatedRoad:
    rng, count = np.random.default_rng(settings.seed), settings.sensors
    positions = settings.spacing * (np.arange(count) + settings.unevenness * rng.uniform(-1, 1, count))
    positions -= positions[0]
    passages = _traffic(positions, settings, rng)
    studs = _studs(settings, rng)
    reports = pd.concat([_disturbances(passages, settings, rng), _alarms(studs, settings, rng)], ignore_index=True)
    own = studs.iloc[reports["sensor"] * settings.lanes + reports["lane"]].reset_index(drop=True)
    reports["peak"] = np.rint(reports["peak"] * own["gain"]).astype(int)
    late = rng.random(len(reports)) < _LATE
    reports["arrival"] = reports["t"] + np.where(late, rng.uniform(1, 8, len(late)), rng.exponential(0.1, len(late)))
    stamp = reports["t"] * (1 + own["drift"]) + own["offset"] + rng.normal(0, _JITTER, len(reports))
    tick = round(1000 * settings.resolution)
    reports["time"] = _START + np.rint(1000 * stamp).astype(np.int64) // tick * tick

    reports = reports[(reports["peak"] > _THRESHOLD) & ~own["dead"] & ~_lost(reports, settings, rng)]
    if len(reports) == 0:
        raise UnusableDataError("no stud reported anything; lengthen `duration`, or lower `headway`")
    again = reports[rng.random(len(reports)) < _REPEATED]
    again = again.assign(arrival=again["arrival"] + rng.uniform(0.2, 3, len(again)), cause="duplicate")
    reports = pd.concat([reports, again]).sort_values("arrival", kind="stable", ignore_index=True)
    return SimulatedRoad(reports.assign(lane=2 * reports["lane"]), positions, studs, passages)


def _traffic(positions: Array, settings: RoadSimulation, rng: np.random.Generator) -> pd.DataFrame:
    """The passages of both carriageways, each with its `direction`."""
    along, parts = settings.lanes - settings.opposing, []
    timing = settings.headway, settings.duration, settings.blockage, rng
    if along:
        parts.append(drive_past(positions, along, *timing).assign(direction=1))
    if settings.opposing:
        against = drive_past(positions[-1] - positions[::-1], settings.opposing, *timing).assign(direction=-1)
        against["vehicle"] += np.max(parts[0]["vehicle"].to_numpy(), initial=0) + 1 if along else 0
        parts.append(against.assign(sensor=len(positions) - 1 - against["sensor"], lateral=along + against["lateral"]))
    return pd.concat(parts, ignore_index=True)


def _studs(settings: RoadSimulation, rng: np.random.Generator) -> pd.DataFrame:
    count = settings.sensors * settings.lanes
    return pd.DataFrame(
        {
            "sensor": np.arange(count) // settings.lanes,
            "lane": np.arange(count) % settings.lanes,
            "offset": rng.normal(0, settings.clock_sigma, count) * np.where(rng.random(count) < _FAULTY, _BAD_CLOCK, 1),
            "drift": rng.normal(0, _DRIFT, count),
            "gain": rng.lognormal(0, _GAIN_SPREAD, count),
            "dead": rng.random(count) < _DEAD,
            "alarms": _ALARMS * np.where(rng.random(count) < _FAULTY, 10, 1),
        }
    )


def _disturbances(passages: pd.DataFrame, settings: RoadSimulation, rng: np.random.Generator) -> pd.DataFrame:
    """What each passage does to the stud of every lane, and what trailers add."""
    wander = rng.normal(0, _WANDER, (settings.sensors, int(np.max(passages["vehicle"].to_numpy(), initial=0)) + 1))
    decay = np.exp(-settings.spacing / _WANDER_LENGTH)
    for sensor in range(1, settings.sensors):
        wander[sensor] = decay * wander[sensor - 1] + np.sqrt(1 - decay**2) * wander[sensor]
    all_lanes = passages.merge(pd.DataFrame({"lane": range(settings.lanes)}), how="cross")
    lanes_apart = (all_lanes["lateral"] - all_lanes["lane"]).abs()
    level = wander[all_lanes["sensor"], all_lanes["vehicle"]] - _FALL_OFF * lanes_apart**0.7
    found = all_lanes.assign(
        peak=all_lanes["strength"] * np.exp(level + rng.normal(0, _PEAK_NOISE, len(level))),
        vehicle=all_lanes["vehicle"].where(lanes_apart < 0.8, -1),
        cause=np.where(lanes_apart < 0.8, "vehicle", "ghost"),
    )
    twice = found[(lanes_apart < 0.5) & (found["length"] > 10) & (rng.random(len(found)) < _TRAILERS)]
    twice = twice.assign(t=twice["t"] + 10 / twice["speed"].clip(lower=1), peak=0.75 * twice["peak"], cause="trailer")
    return pd.concat([found, twice])[["t", "sensor", "lane", "peak", "vehicle", "cause"]]


def _alarms(studs: pd.DataFrame, settings: RoadSimulation, rng: np.random.Generator) -> pd.DataFrame:
    alarms = studs.loc[studs.index.repeat(rng.poisson(studs["alarms"] * settings.duration)), ["sensor", "lane"]]
    peak = _THRESHOLD * np.exp(rng.exponential(0.45, len(alarms)))
    return alarms.assign(t=rng.uniform(0, settings.duration, len(alarms)), peak=peak, vehicle=-1, cause="alarm")


def _lost(reports: pd.DataFrame, settings: RoadSimulation, rng: np.random.Generator) -> Array:
    """Single packets, and all that pass through a relay while it is out."""
    slot = (reports["t"].to_numpy() // _OUTAGE).astype(int)
    outages = _OUTAGE_SHARE * settings.missing
    out = rng.random((settings.sensors // _RELAY + 1, np.max(slot, initial=0) + 1)) < outages
    return out[reports["sensor"] // _RELAY, slot] | (rng.random(len(slot)) < 1 - (1 - settings.missing) / (1 - outages))

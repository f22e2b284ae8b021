"""Traffic past detector stations: some roads merge at one station, and the road goes on through the rest."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from estimation.reidentify.records import LOOP_LENGTH
from factors.core.geometry import Array, Indices
from factors.core.settings import Settings
from factors.core.units import Quantity
from scenarios.files.writers import write_csv
from scenarios.simulators.truck_population import BODIES, Detector, Vehicles, populate

SPEED_LIMIT = 29.0  # m/s
_START, _WAVE_PERIOD = 6 * 3600.0, 5 * 3600.0
_MAX_PASSAGES = 5e6
Measurement = Literal["weights", "spacings", "length", "speed", "duration", "signature", "body"]


class TruckSimulation(Settings):
    """Simulated traffic. Stations are named s1, s2 and so on."""

    seed: int = Field(default=0, ge=0)
    """The same seed gives the same data."""
    duration: Annotated[float, Quantity("s", "Length of the survey.", 1800)] = 3 * 3600.0
    stations: int = Field(default=3, ge=2, le=50)
    """Number of stations."""
    merging: int = Field(default=2, ge=1)
    """The first this many stations all lead to the next one; the others follow in a row."""
    distance: Annotated[float, Quantity("m", "Length of each link.", 500, 200_000)] = 9000.0
    flow: Annotated[float, Quantity("1/h", "Vehicles at each station.", 20)] = 250.0
    through_share: Annotated[float, Quantity("", "Share of a station's vehicles that passed the one before.", 0, 1)] = (
        0.5
    )
    car_share: Annotated[float, Quantity("", "Share of cars.", 0, 0.95)] = 0.2
    fleet_share: Annotated[float, Quantity("", "Share of the trucks that belong to one of 40 fleets.", 0, 1)] = 0.5
    noise: Annotated[float, Quantity("", "Multiplies the errors of each passage.", 0, 5)] = 1.0
    measured: list[Measurement] = Field(default=["duration", "signature"])
    """What the stations record: any of weights, spacings, length, speed, duration, signature, body."""
    labelled: Annotated[float, Quantity("s", "The trucks of this first period are given as `known`.", 0)] = 3600.0

    @model_validator(mode="after")
    def _feasible(self) -> "TruckSimulation":
        if self.labelled >= self.duration:
            raise ValueError("`labelled` must be shorter than `duration`, or nothing is left to score")
        if self.stations * self.flow * self.duration / 3600 > _MAX_PASSAGES:
            raise ValueError(f"this makes more than {_MAX_PASSAGES:.0f} passages; lower `flow` or `duration`")
        return self

    def links(self) -> list[tuple[int, int]]:
        merging = min(self.merging, self.stations - 1)
        return [(station, max(station + 1, merging)) for station in range(self.stations - 1)]


@dataclass(frozen=True)
class Congestion:
    """A wave of slow traffic every five hours."""

    phase: float
    height: float

    def slowness(self, t: Array) -> Array:
        return 1 + self.height * np.exp(4 * (np.cos(2 * np.pi * t / _WAVE_PERIOD - self.phase) - 1))


@dataclass(frozen=True)
class SimulatedTraffic:
    """`truth` has a row for every passage of a station that a link leads to."""

    stations: dict[str, pd.DataFrame]
    truth: pd.DataFrame
    cars: list[str]
    detectors: list[Detector]
    congestion: list[Congestion]  # at each station, and on the link that leaves it


def simulate_trucks(settings: TruckSimulation) -> SimulatedTraffic:
    rng, links = np.random.default_rng(settings.seed), settings.links()
    longest = 2 * settings.distance / SPEED_LIMIT
    per_station = round(settings.flow * (settings.duration + longest) / 3600)
    vehicles = populate(per_station * settings.stations, settings.car_share, settings.fleet_share, rng)
    pace = np.where(vehicles.body == 0, 0.97, 1.08) * np.exp(rng.normal(0, 0.04, len(vehicles)))
    made, truths, passed = SimulatedTraffic({}, pd.DataFrame(), [], [], []), [], list[pd.DataFrame]()
    for station in range(settings.stations):
        inward = [upstream for upstream, downstream in links if downstream == station]
        share = settings.through_share / max(len(inward), 1)
        arrivals = [_drive_on(passed[one], share, pace, made.congestion[one], settings.distance, rng) for one in inward]
        count = round(per_station * (1 - share * len(inward)))
        joining = station * per_station + np.arange(count)
        new = {"vehicle": joining, "lane": rng.integers(2, size=count), "upstream": None}
        arrivals.append(pd.DataFrame({**new, "t": _START + rng.uniform(-longest, settings.duration, count)}))
        here = pd.concat(arrivals).sort_values("t")
        here = here[here["t"].between(_START if inward else -np.inf, _START + settings.duration)]
        here["id"] = [f"s{station + 1}-{number + 1}" for number in range(len(here))]
        passed.append(here)
        made.detectors.append(Detector.random(rng))
        made.congestion.append(Congestion(rng.uniform(2, 4.5), rng.uniform(0.3, 0.7)))
        vehicle, lane, t = (here[name].to_numpy() for name in ("vehicle", "lane", "t"))
        speed = SPEED_LIMIT / (pace[vehicle] * made.congestion[-1].slowness(t) ** 0.7) * rng.lognormal(0, 0.04, len(t))
        duration = (vehicles.length[vehicle] + LOOP_LENGTH) / speed * rng.lognormal(0, 0.02 * settings.noise, len(t))
        recorded = made.detectors[-1].record(vehicles[vehicle], lane, settings.noise, rng)
        made.stations[f"s{station + 1}"] = _station_table(here, recorded, speed, duration, lane, settings.measured)
        made.cars.extend(here["id"][vehicles.body[vehicle] == 0])
        truths += [here.rename(columns={"id": "downstream"})[["upstream", "downstream", "t"]]] if inward else []
    return SimulatedTraffic(made.stations, pd.concat(truths), made.cars, made.detectors, made.congestion)


def _drive_on(
    before: pd.DataFrame, share: float, pace: Array, wave: Congestion, distance: float, rng: np.random.Generator
) -> pd.DataFrame:
    """The vehicles that go on to the next station. One in thirty stops on the way, and three in ten change lane."""
    going = before[rng.random(len(before)) < share]
    count, free, t = len(going), distance / SPEED_LIMIT, going["t"].to_numpy()
    seconds = free * pace[going["vehicle"]] * wave.slowness(t) * rng.lognormal(0, 0.03, count)
    seconds += (rng.random(count) < 1 / 30) * rng.exponential(600, count)
    return going.assign(t=t + seconds, lane=going["lane"] ^ (rng.random(count) < 0.3), upstream=going["id"])


def _station_table(
    here: pd.DataFrame, seen: Vehicles, speed: Array, duration: Array, lane: Indices, measured: list[Measurement]
) -> pd.DataFrame:
    def numbered(name: str, values: Array) -> dict[str, Array]:
        return {f"{name}_{number}": column for number, column in enumerate(values.T, 1)}

    groups: dict[Measurement, dict[str, Array]] = {
        "speed": {"speed": speed.round(1)},
        "length": {"length": seen.length.round(2)},
        "duration": {"duration": duration.round(3)},
        "body": {"body": np.array(list(BODIES))[seen.body]},
        "weights": numbered("weight", seen.weights.round(-1)),
        "spacings": numbered("spacing", seen.spacings.round(2)),
        "signature": numbered("signature", seen.signature.round(3)),
    }
    columns = {name: column for group in groups if group in measured for name, column in groups[group].items()}
    return pd.DataFrame({"id": here["id"].to_numpy(), "t": here["t"].to_numpy().round(2), "lane": lane + 1, **columns})


def write_trucks(settings: TruckSimulation, folder: Path, prefix: str) -> dict[str, Any]:
    """Write the tables, and return the scenario's `inputs` and `reference`."""
    made = simulate_trucks(settings)
    pairs, names = made.truth[["upstream", "downstream"]], list(made.stations)
    known = pairs[(made.truth["t"] < _START + settings.labelled) & ~pairs["downstream"].isin(made.cars)]
    tables = {**made.stations, "truth": pairs, "known": known, "cars": pd.DataFrame({"id": made.cars})}
    files = {name: f"{prefix}{name}.csv" for name, table in tables.items() if len(table)}
    for name in files:
        write_csv(tables[name], folder / f"{name}.csv")
    road = {"distance": settings.distance, "speed_limit": SPEED_LIMIT}
    links = [{"from": names[upstream], "to": names[downstream], **road} for upstream, downstream in settings.links()]
    return {
        "inputs": {"stations": {name: files.get(name) for name in names}, "links": links, "known": files.get("known")},
        "reference": {"path": files.get("truth"), "cars": files.get("cars")},
    }

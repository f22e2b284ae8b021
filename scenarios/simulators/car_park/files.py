"""The files of a simulation."""

from pathlib import Path

import numpy as np
import pandas as pd

from scenarios.simulators.car_park.logs import simulated_logs
from scenarios.simulators.car_park.settings import CarParkSimulation, SurveyedPoints
from scenarios.simulators.car_park.site import CarPark

_SINGLE_PRECISION = dict.fromkeys((sensor + axis for sensor in "agm" for axis in "xyz"), "float32")
_AXES = ["x", "y", "z"]


def write_drives(settings: CarParkSimulation, folder: Path, stream: int = 0) -> None:
    """Write drives/*.parquet and truth.parquet, in which each site has its own frame.

    If any log has a condition, stretches.csv lists what goes on in each log and when. With `known`, there is known.csv.
    """
    (folder / "drives").mkdir(parents=True)
    sites, stretches = [], []
    for index in range(settings.sites):
        park, truths = CarPark.build(settings, index), []
        for number, log in enumerate(simulated_logs(park, settings, stream), index * settings.drives):
            name = f"{'later' if stream else 'drive'}-{settings.seed}-{number:04d}"
            log.table.astype(_SINGLE_PRECISION).to_parquet(folder / "drives" / f"{name}.parquet")
            truths.append(log.truth.assign(drive=name))
            stretches += [(name, *stretch, " ".join(log.conditions)) for stretch in log.stretches()]
        truth = pd.concat(truths)[["drive", "t", *_AXES, "floor"]]
        if park.origin:
            truth[["lat", "lon", "alt"]] = park.origin.to_geodetic(truth[_AXES].to_numpy())
        sites.append(truth.assign(site=index) if settings.sites > 1 else truth)
    pd.concat(sites).to_parquet(folder / "truth.parquet", index=False)
    listed = pd.DataFrame(stretches, columns=["drive", "start", "end", "kind", "conditions"])
    if (listed["conditions"] != "").any():
        listed.round(3).to_csv(folder / "stretches.csv", index=False)
    if settings.known:
        rng = np.random.default_rng([settings.seed, stream, 0, 0, 1])
        pd.concat([_known(truth, settings.known, rng) for truth in sites]).to_csv(folder / "known.csv", index=False)


def _known(truth: pd.DataFrame, settings: SurveyedPoints, rng: np.random.Generator) -> pd.DataFrame:
    """Points on the floors, or anywhere inside if more are wanted than those have."""
    on_floors = truth.dropna(subset="floor")
    truth = on_floors if len(on_floors) >= settings.points else truth
    known = truth.iloc[np.sort(rng.permutation(len(truth))[: settings.points])][["drive", "t", *_AXES]].copy()
    known[_AXES] += rng.normal(0, settings.sigma, (len(known), 3))
    return known.assign(sigma=settings.sigma).round(4)

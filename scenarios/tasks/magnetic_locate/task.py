"""Joins the locating methods to the runner."""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from pydantic import Field

from estimation.magnetic_locate.methods import LOCATE_METHODS
from estimation.magnetic_map.methods import MAP_METHODS
from scenarios.readers.map_file import write_site
from scenarios.simulators.car_park import CarParkSimulation, write_drives
from scenarios.tasks.magnetic_map.fleet_task import METRICS, FleetTask
from scenarios.tasks.magnetic_map.inputs import LocateInputs, MapInputs, read_fleet


class LocateSimulation(CarParkSimulation):
    """A simulated car park, mapped from its `drives`, and later drives to locate."""

    later: int = Field(default=4, ge=1, le=100_000)
    """How many drives to locate."""


class LocateTask(FleetTask):
    name = "magnetic-locate"
    summary = "Drives in a stored magnetic map, from an unknown start and floor."
    inputs = LocateInputs
    simulation = LocateSimulation
    methods = LOCATE_METHODS
    metrics = METRICS

    def simulate(self, settings: LocateSimulation, folder: Path, prefix: str) -> dict[str, Any]:
        with TemporaryDirectory() as scratch:
            write_drives(settings, Path(scratch))
            earlier = read_fleet(MapInputs.model_validate({"drives": sorted(Path(scratch, "drives").iterdir())}))
        write_site(MAP_METHODS[0].estimate(earlier, MAP_METHODS[0].recipe()).site, folder / "map.npz")
        write_drives(settings.model_copy(update={"drives": settings.later}), folder, stream=1)
        inputs = {"map": f"{prefix}map.npz", "drives": f"{prefix}drives/*.parquet"}
        return {"inputs": inputs, "reference": f"{prefix}truth.parquet"}

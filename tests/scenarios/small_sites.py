"""Scenarios that solve in about a second, and between them give every family of every task some factors.

Each function writes its files into a folder. `method` holds what the site needs set on the method.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial.transform import Rotation

from factors.dipole.field import field
from scenarios import tasks
from scenarios.simulators.drive import DriveSimulation, simulate_drive


def simulated(task, folder, **settings):
    found = tasks.get(task)
    return {"task": task, "inputs": found.simulate(found.simulation(**settings), folder, f"{folder}/")["inputs"]}


def _drive(seed=1):
    return simulate_drive(DriveSimulation(seed=seed, duration=50, imu_rate=20, outlier_share=0))


def plain_drive(folder):
    return {"task": "drive", "inputs": {name: _drive().tables[name] for name in ("imu", "gnss")}}


def equipped_drive(folder):
    made = _drive()
    imu, gnss, truth = (made.tables[name] for name in ("imu", "gnss", "truth"))
    imu[["qx", "qy", "qz", "qw"]] = Rotation.from_matrix(made.attitude).as_quat()
    gnss.loc[::2, "bearing"] = np.nan
    air = pd.DataFrame({"t": truth["t"], "pressure": 1000 - truth["alt"] / 8.4 + 0.01 * np.sin(truth["t"])})
    inputs = {"imu": imu, "gnss": gnss, "odometer": made.tables["wheels"], "barometer": air}
    return {"task": "drive", "inputs": inputs, "method": {"options": {"antenna": "estimate"}}}


def drive_without_imu(folder):
    return {"task": "drive", "inputs": {"gnss": _drive().tables["gnss"], "odometer": _drive().tables["wheels"]}}


def drive_without_fixes(folder):
    return {"task": "drive", "inputs": {"imu": _drive().tables["imu"], "odometer": _drive().tables["wheels"]}}


def square_walk(folder):
    lines = [f"VERTEX_SE2 {n} {x} {y} {n * 1.5}" for n, (x, y) in enumerate([(0, 0), (1, 0), (1, 1), (0, 1)])]
    lines += [f"EDGE_SE2 {n} {(n + 1) % 4} {1 + n / 20} 0 1.55 100 0 0 100 0 100" for n in range(4)]
    lines += ["VERTEX_XY 9 0.5 0.5", *(f"EDGE_SE2_XY {n} 9 0.5 {0.4 + n / 10} 100 0 100" for n in range(4))]
    lines += [f"EDGE_PRIOR_SE2 {n} {n / 2} {n / 1.9} {n * 1.5} 100 0 0 100 0 100" for n in (0, 2)]
    (folder / "square.g2o").write_text("\n".join(lines) + "\n")
    return {"task": "graph", "inputs": {"file": folder / "square.g2o"}}


_PARK = {"drives": 3, "floors": 1, "length": 40, "imu_rate": 20}
_TIGHT_COMPASS = {"method": {"factors": {"heading_bound": {"bound": "0.01 deg"}}}}  # or the bound is never reached
_EQUIPPED = _PARK | {"street": {"length": 500}, "barometer": {}, "speed": {}}


def car_park(folder):
    return simulated("magnetic-map", folder, **_PARK) | _TIGHT_COMPASS


def equipped_car_park(folder):
    return simulated("magnetic-map", folder, **_EQUIPPED, known={})


def visit(folder):
    return simulated("magnetic-locate", folder, **_PARK, later=1) | _TIGHT_COMPASS


def equipped_visit(folder):
    return simulated("magnetic-locate", folder, **_EQUIPPED, later=1)


def _with_the_receivers_speed(scenario):
    """In a plain table `speed` is the wheels', so the logs become AndroSensor's."""
    for path in Path(scenario["inputs"]["drives"]).parent.iterdir():
        log = pd.read_parquet(path).drop(columns="pressure")
        log = log.assign(
            t=1000 * log["t"], speed=log["speed"].interpolate(limit_direction="both").where(log["lat"].notna())
        )
        names = {"t": "Time since start in ms", "lat": "LOCATION Latitude", "lon": "LOCATION Longitude"}
        log.rename(columns=names | {"alt": "LOCATION Altitude", "speed": "LOCATION Speed (m/s)"}).to_parquet(path)
    return scenario


def car_park_of_exports(folder):
    return _with_the_receivers_speed(simulated("magnetic-map", folder, **_EQUIPPED))


def visit_of_exports(folder):
    return _with_the_receivers_speed(equipped_visit(folder))


def array_of_sensors(folder):
    return simulated("dipole", folder, sensors=6, side=20, rate=5, speed=8)


def passing_magnet(folder):
    """A helix above four three-axis sensors."""
    places, t = np.array([[x, y, 0.0] for x in (0, 20) for y in (0, 20)]), np.arange(0, 4, 0.2)
    helix = np.column_stack([10 + 6 * np.cos(t), 10 + 6 * np.sin(t), 10 + 2 * t])
    earth = {"intensity": 50_000, "inclination": 90, "declination": 0}
    values = field(places - helix[:, None], np.array([1e5, 2e5, 2e5])).reshape(-1, 3) - np.array([0, 0, 50_000])
    values += np.random.default_rng(0).normal(0, 5, values.shape)
    sensors = pd.DataFrame(places, columns=["x", "y", "z"]).assign(sensor=range(4))
    readings = pd.DataFrame(values, columns=["bx", "by", "bz"]).assign(t=np.repeat(t, 4), sensor=[*range(4)] * len(t))
    inputs = {"sensors": sensors, "readings": readings, "field": earth}
    return {"task": "dipole", "inputs": inputs, "method": {"factors": {"dipole_offset": "off"}}}


def road(folder):
    return simulated("roadside", folder, duration=45, sensors=12, headway=3, blockage=15, missing=0.3, seed=1)


def eventful_road(folder):
    """It has standstills, wild stamps, trailers, and vehicles that straddle two lanes."""
    traffic = {"duration": 60, "sensors": 14, "headway": 3, "blockage": 25}
    return simulated("roadside", folder, **traffic, clock_sigma=0.2, missing=0.2, seed=1)


def two_stations(folder):
    measured = ["weights", "spacings", "length", "speed", "duration", "signature", "body"]
    return simulated("reidentify", folder, stations=2, duration="1 h", labelled="20 min", flow=100, measured=measured)


def town(folder):
    scenario = simulated("placement", folder, side=3, zones=4, budget=4)
    return scenario | {"inputs": scenario["inputs"] | {"existing": ["3"]}}


_OF_THE_STREET = {"street_fix", "gnss_drift", "clock_offset", "entrance_fix", "map_north"}
_OF_AIDS = {"barometer", "barometer_drift", "barometer_scale", "barometer_airflow", "odometer", "odometer_scale"}
# Per task: its usual site, then others with the families that need them.
_SITES = {
    "drive": (
        plain_drive,
        (equipped_drive, {*_OF_AIDS, "attitude", "antenna", "mounting_roll", "gnss_speed"}),
        (drive_without_imu, {"motion"}),
        (drive_without_fixes, {"datum"}),
    ),
    "graph": (square_walk,),
    "dipole": (array_of_sensors, (passing_magnet, {"dipole_magnet"})),
    "roadside": (road, (eventful_road, {"queue_stop", "stamp_outlier", "straddle", "trailer"})),
    "reidentify": (two_stations,),
    "placement": (town,),
    "magnetic-map": (
        car_park,
        (equipped_car_park, {*_OF_AIDS, *_OF_THE_STREET, "earth_field", "known_position", "survey_lever"}),
        (car_park_of_exports, {"gnss_speed", "street_tie"}),
    ),
    "magnetic-locate": (visit, (equipped_visit, {*_OF_AIDS, *_OF_THE_STREET}), (visit_of_exports, {"gnss_speed"})),
}


def site_for(task, family):
    usual, *others = _SITES[task]
    return next((site for site, families in others if family in families), usual)

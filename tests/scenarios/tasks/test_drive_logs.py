"""From a log to a map: inspect, run, export, and the tracker for Python."""

import json
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import yaml

import scenarios
from scenarios.readers.logs import read_log
from scenarios.readers.table import TableSource

START = 1_700_000_000


def as_sensor_logger(drive):
    imu, gnss, folder = pd.read_csv(drive / "imu.csv"), pd.read_csv(drive / "gnss.csv"), drive / "phone & <co>"
    names = {"lat": "latitude", "lon": "longitude", "alt": "altitude", "sigma_h": "horizontalAccuracy"}
    tables = {
        name: imu.rename(columns={letter + axis: axis for axis in "xyz"})[["t", "z", "y", "x"]]
        for name, letter in (("TotalAcceleration", "a"), ("Gyroscope", "g"))
    }
    folder.mkdir()
    for name, table in (tables | {"Location": gnss.rename(columns=names)}).items():
        table.insert(0, "time", START * 10**9 + (table["t"] * 1e9).round().astype("int64"))
        table.rename(columns={"t": "seconds_elapsed"}).to_csv(folder / f"{name}.csv", index=False)
    return folder


def test_an_export_is_inspected_run_and_exported(lodegraph, drive):
    status, out, _ = lodegraph("inspect", as_sensor_logger(drive))
    assert status == 0
    assert "Sensor Logger, timed in Unix time" in out
    assert ["Gyroscope", "gyro", "1000", "25.0", "2023-11-14T22:13:20.1Z"] in [
        line.split()[:5] for line in out.split("\n")
    ]
    (drive / "mine.yaml").write_text(out[out.index("# Save") :], encoding="utf-8")
    truth = {"path": str(drive / "truth.csv"), "time_offset": START}
    run = scenarios.run(
        drive / "mine.yaml", drive / "out", {"reference": truth, "methods": {"graph": {}, "kalman": {}}}
    )
    assert run.table()["horizontal_rmse"]["graph"] < 1
    assert len(run.methods["kalman"].tables["geohash"]) > 5

    table, folder = run.methods["graph"].tables["trajectory"], drive / "out" / "graph"
    assert table["distance"].iloc[-1] == pytest.approx(np.hypot(table["x"].diff(), table["y"].diff()).sum(), rel=0.01)
    (feature,) = json.loads((folder / "trajectory.geojson").read_text())["features"]
    t = np.array(feature["properties"]["t"])
    expected = np.column_stack([np.interp(t, table["t"], table[name]) for name in ("lon", "lat", "alt")])
    assert len(t) > 40
    kml = ElementTree.parse(folder / "trajectory.kml").find(".//{http://www.opengis.net/kml/2.2}coordinates").text
    gpx = read_log(TableSource(path=folder / "trajectory.gpx"))
    np.testing.assert_allclose(gpx.fixes.t, t, rtol=0, atol=1e-3)
    from_gpx = gpx.origin.to_geodetic(gpx.fixes.position)[:, [1, 0, 2]]
    for written in (feature["geometry"]["coordinates"], [point.split(",") for point in kml.split()], from_gpx):
        assert (np.abs(np.array(written, float) - expected) < [1e-7, 1e-7, 1e-3]).all()


def test_inspect_names_wrong_units_and_cures_them(lodegraph, drive):
    imu = pd.read_csv(drive / "imu.csv")
    imu["t"] *= 1000
    imu[["ax", "ay", "az"]] /= 9.80665
    imu[["gx", "gy", "gz"]] *= 180 / np.pi
    imu[["mx", "my", "mz"]] *= 1000
    imu.drop(range(500, 550)).to_csv(drive / "imu.csv", index=False)
    out = lodegraph("inspect", drive / "imu.csv", drive / "gnss.csv")[1]
    assert next(line for line in out.split("\n") if line.startswith("imu ")).split()[-2:] == ["1", "2.04"]
    text = lodegraph("inspect", drive / "imu.csv", drive / "gnss.csv", "--scenario")[1]
    assert yaml.safe_load(text)["inputs"]["imu"]["units"] == {"t": "ms", "accel": "g", "gyro": "deg/s", "mag": "nT"}
    (drive / "mine.yaml").write_text(text)
    assert scenarios.check(drive / "mine.yaml") == []


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda imu: imu.assign(gy=0.01), "gy holds one value for 40 s"),
        (
            lambda imu: imu.assign(**{name: imu[name] - imu[name].mean() for name in ("ax", "ay", "az")}),
            "seems removed",
        ),
        (lambda imu: imu.assign(t=(imu["t"] + START) * 1e6), "units: {t: us}"),
    ],
)
def test_inspect_suspects(lodegraph, drive, spoil, words):
    assert "no fault suspected" in lodegraph("inspect", drive / "imu.csv")[1]
    spoil(pd.read_csv(drive / "imu.csv")).to_csv(drive / "imu.csv", index=False)
    assert words in lodegraph("inspect", drive / "imu.csv")[1]


def test_inspect_takes_keys_for_each_log_and_says_how(lodegraph, drive):
    logs = drive / "imu.csv", drive / "gnss.csv"
    for log, name in zip(logs, ("clock", "epoch"), strict=True):
        pd.read_csv(log).rename(columns={"t": name}).to_csv(log, index=False)
    assert "--set 2.columns.t=..." in lodegraph("inspect", *logs, "--set", "columns.t=clock")[2]
    assert "names no one log" in lodegraph("inspect", *logs, "--set", "3.columns.t=clock")[2]
    for second in ("2.columns.t=epoch", "gnss.csv:columns.t=epoch"):
        text = lodegraph("inspect", *logs, "--set", "columns.t=clock", "--set", second, "--scenario")[1]
        (drive / "mine.yaml").write_text(text)
        assert scenarios.check(drive / "mine.yaml") == []


def test_every_default_method_runs_on_fixes_alone(drive):
    (drive / "mine.yaml").write_text("task: drive\ninputs: {log: gnss.csv}\nreference: truth.csv")
    run = scenarios.run(drive / "mine.yaml")
    assert run.passed
    assert run.table()["horizontal_rmse"]["graph"] < 1.2
    assert "no IMU" in run.warnings[0]


def test_the_tracker_gives_what_the_replay_does(scenario, drive):
    replayed = scenarios.run(scenario("mode: online", "methods: {graph: }")).methods["graph"].tables["trajectory"]
    fixes, tracker = pd.read_csv(drive / "gnss.csv").to_dict("records"), scenarios.live("drive")
    assert tracker.state() is None
    for row in pd.read_csv(drive / "imu.csv").to_numpy():
        while fixes and fixes[0]["t"] <= row[0]:
            tracker.add_fix(**fixes.pop(0))
        tracker.add_imu(row[0], row[1:4], row[4:7], row[7:])
    state, recent = tracker.state(), tracker.recent()
    assert tracker.vehicles().to_dict("records") == [state]
    for name in ("lat", "lon"):
        assert state[name] == pytest.approx(np.interp(state["t"], replayed["t"], replayed[name]), abs=1e-6)
    assert 6 < np.ptp(recent["t"]) <= 8.1
    tracker.add_imu(1.0, (0, 0, 9.8), (0, 0, 0))
    for wrong in ({"x": 1, "y": 2}, {"lat": 95, "lon": 5}, {"lat": 52, "lon": 5, "sigma_h": 0}, {"lat": "a", "lon": 5}):
        with pytest.raises(scenarios.InputError):
            tracker.add_fix(99, **wrong)
    with pytest.raises(scenarios.InputError):
        tracker.add_imu(99, (0, np.nan, 9.8), (0, 0, 0))
    assert (tracker.skipped, tracker.state()) == (1, state)


def test_the_tracker_warns_of_readings_in_g():
    tracker = scenarios.live("drive")
    with pytest.warns(UserWarning, match="typically reads 1 m/s²"):
        for step in range(300):
            tracker.add_imu(step / 100, (0, 0, 1), (0, 0, 0))


def test_thinned_fixes_cost_the_graph_less_than_the_kalman_filter(shared, tmp_path):
    """The IMU and the path are real; the error of the fixes is simulated."""
    case = shared / "cases" / "drive-mems-outages"
    pd.read_csv(case / "truth.csv").drop(columns="scored").to_csv(tmp_path / "truth.csv", index=False)
    files = {
        "inputs.imu": case / "imu.parquet",
        "inputs.gnss.path": tmp_path / "truth.csv",
        "reference": tmp_path / "truth.csv",
    }
    errors = scenarios.run("thinned-fixes", None, {key: str(path) for key, path in files.items()}).table()
    for rate in ("400mHz", "200mHz", "33mHz"):
        assert errors["horizontal_rmse"][f"graph-{rate}"] <= errors["horizontal_rmse"][f"kalman-{rate}"] * 0.75

"""The acceptance cases, which are simulated, and two real drives."""

import json

import numpy as np
import pandas as pd
import pytest

import scenarios
from scenarios.readers.logs import read_log
from scenarios.readers.table import TableSource
from scenarios.runner.execution import execute

GPS_WEEK_IN_TAINAN = pd.Timestamp("2021-03-21 08:00:00") - pd.Timedelta(seconds=18)


def test_the_messy_garage_is_mapped_and_later_drives_are_located(shared, meets_targets, tmp_path):
    cases = shared / "cases"
    scenarios.run(cases / "garage-messy" / "scenario.yaml", tmp_path / "map")
    meets_targets("garage-messy", tmp_path / "map" / "graph")
    stored = {"inputs.map": tmp_path / "map" / "graph" / "map.npz"}
    truth = {"reference": cases / "garage-locate" / "truth.parquet"}
    located = scenarios.run(cases / "garage-locate" / "scenario.yaml", tmp_path / "located", stored | truth)
    meets_targets("garage-locate", tmp_path / "located" / "graph", tmp_path / "map" / "graph")
    assert located.methods["graph"].metrics["inside_95"] >= 0.85


@pytest.mark.parametrize("case", ["everyday", "street", "walk", "disturbed", "split", "sloping", "two-sites"])
def test_logs_as_they_come_are_mapped(shared, meets_targets, tmp_path, case):
    run = execute(shared / "cases" / f"garage-{case}" / "scenario.yaml", tmp_path, (), report=False)
    meets_targets(f"garage-{case}", tmp_path / "graph")
    assert run.methods["graph"].metrics["checks_failed"] == 0


def test_the_real_car_park_points_north_and_finds_its_drives(shared, meets_targets, tmp_path):
    cases, stored = shared / "cases", {"inputs.map": tmp_path / "map" / "graph" / "map.npz"}
    assert scenarios.run(cases / "tainan" / "scenario.yaml", tmp_path / "map").warnings == []
    meets_targets("tainan", tmp_path / "map" / "graph")
    assert scenarios.load_map(stored["inputs.map"]).grid()["bz"].mean() == pytest.approx(-25, abs=4)  # the Earth's
    scenarios.run(cases / "tainan-locate" / "scenario.yaml", tmp_path / "located", stored)
    meets_targets("tainan-locate", tmp_path / "located" / "graph", tmp_path / "map" / "graph")
    print(online := scenarios.run(cases / "tainan-locate" / "scenario.yaml", None, stored | {"mode": "online"}).table())
    assert online["drives_placed"].item() == 2


@pytest.mark.parametrize(
    ("mapped", "mode", "coverage"), [(0, "offline", 0.97), (1, "offline", 0.97), (1, "online", 0.7)]
)
def test_a_map_of_one_real_drive_finds_the_other(shared, tmp_path, mapped, mode, coverage):
    logs, cases = sorted((shared / "samples" / "tainan-car-park").glob("Sensor_record_*")), shared / "cases"
    execute(cases / "tainan" / "scenario.yaml", tmp_path, {"inputs.drives": [logs[mapped]]}, report=False)
    keys = {"inputs.drives": [logs[1 - mapped]], "inputs.map": tmp_path / "graph" / "map.npz", "mode": mode}
    keys["reference"] = {"path": cases / "tainan" / "truth.parquet"}
    found = scenarios.run(cases / "tainan-locate" / "scenario.yaml", None, keys).methods["graph"].metrics
    assert found["coverage"] > coverage
    assert found["horizontal_mean"] < 2.6  # the authors' positions lie some 1.9 m behind the phone


def test_the_authors_positions_put_the_real_car_park_in_their_grid(shared, tmp_path):
    truth = pd.read_parquet(shared / "cases" / "tainan" / "truth.parquet")
    truth[["drive", "t", "x", "y"]][::40].to_csv(tmp_path / "known.csv", index=False)
    truth.drop(truth.index[::40]).to_csv(tmp_path / "others.csv", index=False)
    keys = {"inputs.known": {"path": tmp_path / "known.csv", "sigma": 1.0}, "methods.graph.factors.survey_lever": "on"}
    found = scenarios.run(shared / "cases" / "tainan" / "scenario.yaml", None, keys).methods["graph"]
    lever, errors = found.values.atVector(found.keys("survey_lever")[0]).item(), []
    for name, path in found.tables["trajectory"].groupby("drive"):
        others, place = pd.read_csv(tmp_path / "others.csv").query(f"drive == {name!r}"), path["x"] + 1j * path["y"]
        here, ahead = (np.interp(others["t"] + later, path["t"], place) for later in (0, 0.2))
        errors += list(np.abs(here + lever * (ahead - here) / np.abs(ahead - here) - others["x"] - 1j * others["y"]))
    print(f"{len(truth[::40])} known: lever {lever:.2f} m; {len(errors)} others are {np.mean(errors):.2f} m off")
    assert lever == pytest.approx(-1.9, abs=0.6)
    assert np.mean(errors) < 0.9


def test_two_real_drives_match_on_their_aisles(shared, tmp_path):
    folder, truths = shared / "samples" / "tainan-car-park", {}
    logs = sorted(folder.glob("Sensor_record_*"))
    for log, name in zip(logs, ("inner", "outter"), strict=True):
        stated = pd.read_csv(folder / f"map_{name}_output.csv")
        date, _, millisecond = pd.read_csv(log, nrows=1).iloc[0, -1].rpartition(":")
        first = (pd.Timestamp(date) - GPS_WEEK_IN_TAINAN).total_seconds() + int(millisecond) / 1000
        t = stated["GPST"] - first + read_log(TableSource(path=log)).imu.t[0]
        columns = {"x": stated["TWD97_x"], "y": stated["TWD97_y"], "z": 0.0, "aisle": stated["Section"]}
        truths[log.stem] = pd.DataFrame({"drive": log.stem, "t": t, **columns})
    pd.concat(truths.values()).to_csv(tmp_path / "truth.csv", index=False)
    scenario = {"task": "magnetic-map", "inputs": {"drives": list(map(str, logs))}, "reference": "truth.csv"}
    (tmp_path / "scenario.yaml").write_text(json.dumps(scenario | {"methods": {"graph": None, "paper": None}}))
    run = scenarios.run(tmp_path / "scenario.yaml")
    print(
        run.table()[
            ["horizontal_mean", "horizontal_p68", "horizontal_p95", "vertical_p95", "match_precision"]
        ].to_string()
    )

    def where(drive, t):
        """East, north and the aisle; NaN between the aisles."""
        truth = truths[drive]
        found = np.array([np.interp(t, truth["t"], truth[name], np.nan, np.nan) for name in ("x", "y", "aisle")])
        return found if found[2] % 1 == 0 else found * np.nan

    kept = run.methods["graph"].tables["matches"].query("kept")
    ends = np.array([[where(m.drive, m.t), where(m.other_drive, m.other_t)] for m in kept.itertuples()])
    ends = ends[np.isfinite(ends).all(axis=(1, 2))]
    close = np.linalg.norm(ends[:, 0, :2] - ends[:, 1, :2], axis=1) <= 3
    print(f"{close.sum()} of {len(close)} covered matches within 3 m, on aisles {np.unique(ends[close, 0, 2])}")
    assert close.mean() >= 0.9
    assert len(np.unique(ends[close, 0, 2])) >= 6
    assert run.methods["graph"].metrics["horizontal_p95"] < 5

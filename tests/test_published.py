"""The scenarios for public recordings, run on files that are laid out as in their sources."""

import re
import shutil

import numpy as np
import pandas as pd
import pymap3d
import pytest

import lodegraph
from scenarios.config import examples
from scenarios.simulators.drive import DriveSimulation, simulate_drive

FOLDER = examples.FOLDER / "published"
SEGMENT = "Example_1/b0c9d2329ad1606b|2018-08-02--08-34-47/40"


@pytest.fixture
def run(tmp_path):
    """Run a scenario from a clone that holds these files, each under its published path."""

    def from_clone(name, files=None, overrides=()):
        shutil.copytree(FOLDER, tmp_path, dirs_exist_ok=True)
        for path, source in (files or {}).items():
            (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / path).symlink_to(source)
        return lodegraph.run(tmp_path / f"{name}.yaml", None, overrides).methods["graph"]

    return from_clone


def under(folder, files):
    return {f"{folder}/{file.name}": file for file in files}


def write_segment(folder, imu, gnss, truth):
    def save(name, values):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        with (folder / name).open("wb") as file:
            np.save(file, np.asarray(values))

    sensors = {"accelerometer": "a", "gyro": "g", "magnetometer": "m"}
    streams = {f"IMU/{name}": imu[["t", *(letter + axis for axis in "xyz")]] for name, letter in sensors.items()}
    streams["GNSS/live_gnss_qcom"] = gnss.assign(utc=0)[["t", "lat", "lon", "speed", "utc", "alt", "bearing"]]
    for name, table in streams.items():
        save(f"processed_log/{name}/t", table["t"])
        save(f"processed_log/{name}/value", table.drop(columns="t"))
    save("global_pose/frame_times", truth["t"])
    save("global_pose/frame_positions", np.transpose(pymap3d.geodetic2ecef(*truth[["lat", "lon", "alt"]].to_numpy().T)))


def test_a_segment_of_comma2k19_gives_what_its_tables_do(run, tmp_path):
    tables = simulate_drive(DriveSimulation(duration=40, imu_rate=20, outlier_share=0)).tables
    imu, gnss, truth = tables["imu"], tables["gnss"].drop(columns=["sigma_h", "sigma_v"]), tables["truth"]
    write_segment(tmp_path / SEGMENT, imu, gnss, truth)
    plain = {"task": "drive", "inputs": {"imu": imu, "gnss": gnss}, "reference": truth, "methods": {"graph": None}}
    expected = lodegraph.run(plain).methods["graph"].metrics["position_rmse"]
    assert run("comma2k19", overrides=["methods.graph="]).metrics["position_rmse"] == pytest.approx(expected, rel=1e-3)
    (tmp_path / SEGMENT / "processed_log/IMU/gyro/value").write_bytes(b"\x93NUMPY")
    with pytest.raises(lodegraph.InputError, match="value: this NumPy array is missing or damaged"):
        run("comma2k19")


def test_comma2k19(run, shared, tmp_path):
    case = shared / "cases" / "drive-comma"
    tables = pd.read_parquet(case / "imu.parquet"), pd.read_csv(case / "gnss.csv"), pd.read_csv(case / "truth.csv")
    write_segment(tmp_path / SEGMENT, *tables)
    assert run("comma2k19", overrides=["methods.graph="]).metrics["horizontal_rmse"] < 2.7


def test_gnss_imu(run, shared):
    files = under("data/drive_0708", (shared / "samples" / "rtklib-drive").iterdir())
    assert run("gnss-imu", files, ["methods.graph="]).metrics["horizontal_rmse"] < 0.36


def test_tainan(run, shared):
    files = under("offline", (shared / "samples" / "tainan-car-park").glob("Sensor*"))
    assert run("tainan", files).metrics["drives_placed"] == 2


def test_pose_graphs(run, shared):
    result = run("pose-graphs", {"data/MIT.g2o": shared / "cases" / "graph-mit" / "graph.g2o"})
    assert result.metrics["cost"] == pytest.approx(20.60, abs=0.01)


def test_sioux_falls(run, shared):
    result = run("sioux-falls", under("SiouxFalls", (shared / "samples" / "tntp").glob("Sioux*")))
    assert result.metrics["objective"] > 133_800  # the case's routes, which break ties otherwise, allow 133,967


def test_pseudoranges_beat_librsfs_figure(run, shared):
    result = run("potsdamer", under("datasets/smartLoc", (shared / "samples" / "urban-pseudoranges").glob("Berlin*")))
    assert result.metrics["position_rmse"] < 19 and result.metrics["alignment"] == "none"
    assert [check["name"] for check in result.metrics["checks"] if not check["passed"]] == ["pseudorange independent"]
    assert result.tables["pose"]["sigma_x"].max() < 1  # rounding must not grow along the Bayes tree


def test_the_page_on_pseudoranges_shows_these_files(root):
    page = (root / "docs" / "pseudoranges.md").read_text(encoding="utf-8")
    shown = re.findall(r"```\w+\n# (\S+)\n(.*?)```", page, re.DOTALL)
    assert len(shown) == 2
    for name, text in shown:
        assert text in (FOLDER / name).read_text(encoding="utf-8").replace("datasets/smartLoc/", "")

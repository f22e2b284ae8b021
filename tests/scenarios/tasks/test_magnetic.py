"""Mapping and locating, end to end, in a small simulated car park."""

import json
import re
import shutil
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import scenarios
from estimation import parallel
from estimation.geodesy import Origin
from factors.core.geometry import about_up
from scenarios.simulators.car_park import CarPark, CarParkSimulation, simulated_logs, write_drives

pytestmark = pytest.mark.slow

SITE = CarParkSimulation(drives=12, floors=2, length=40, imu_rate=25)


def run(folder, task, inputs, out=None, **keys):
    (folder / "scenario.yaml").write_text(json.dumps({"task": task, "inputs": inputs, **keys}))
    with parallel.spreading(parallel.here):
        return scenarios.run(folder / "scenario.yaml", out)


def foreign():
    elsewhere = SITE.model_copy(update={"site": 7})
    return next(simulated_logs(CarPark.build(elsewhere), elsewhere)).table


@pytest.fixture(scope="module")
def mapped(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    write_drives(SITE, folder)
    good = pd.read_parquet(min(folder.glob("drives/*")))
    bad = {"foreign": foreign(), "frozen": good.assign(mx=1, my=2, mz=3), "parked": good[:100]}
    for name, table in bad.items():
        table.to_parquet(folder / "drives" / f"{name}.parquet")
    (folder / "drives" / "=broken.parquet").write_bytes(b"PAR1 cut short")
    found = run(folder, "magnetic-map", {"drives": "drives/*"}, folder / "out", reference="truth.parquet")
    return SimpleNamespace(folder=folder, result=found.methods["graph"], map=folder / "out" / "graph" / "map.npz")


@pytest.fixture
def later(tmp_path):
    write_drives(SITE.model_copy(update={"drives": 2}), tmp_path, stream=1)
    return tmp_path


def test_the_drives_are_mapped_and_each_bad_one_is_named(mapped):
    found = mapped.result.metrics
    assert (found["drives_placed"], found["floors"], found["floor_accuracy"]) == (12, 2, 1)
    assert found["horizontal_p95"] < 0.7
    assert found["vertical_p95"] < 0.35
    assert found["match_precision"] > 0.98
    assert found["inside_95"] >= 0.85
    assert (found["checks_failed"], found["north"], found["vertical_offset_known"]) == (0, "magnetic", False)
    causes = {
        "=broken": "damaged",
        "foreign": "matches",
        "frozen": "frozen",
        "parked": "moves only",
    }
    assert {name: cause for name, cause in causes.items() if cause in found["left_out"][name]} == causes
    assert "'=broken," in (mapped.map.parent / "drives.csv").read_text()


def test_the_stored_map_gives_the_true_field(mapped):
    stored, path = scenarios.load_map(mapped.map), mapped.result.tables["trajectory"]
    truth = (
        pd.read_parquet(mapped.folder / "truth.parquet").round({"t": 3}).merge(path.round({"t": 3}), on=["drive", "t"])
    )
    field, sigma = stored.field(truth[["x_y", "y_y", "z_y"]])
    error = field - CarPark.build(SITE).field(truth[["x_x", "y_x", "z_x"]].to_numpy())
    # A constant offset is not observable: level drives cannot tell the vertical field from their own bias.
    assert error.std(axis=0).max() < 0.35 * field.std(axis=0).max()
    assert np.median(sigma) < 1.5
    assert np.diff(list(stored.floors.values())).item() == pytest.approx(3.3, abs=0.15)
    row = pd.read_csv(mapped.map.parent / "field.csv").iloc[100]
    np.testing.assert_allclose(stored.field(row[["x", "y", "z"]])[0], row[["bx", "by", "bz"]], atol=1e-5)


def test_the_papers_stages_each_help_and_the_default_beats_them(mapped):
    methods = {"paper": None} | {until: {"uses": "paper", "options": {"until": until}} for until in ("rigid", "single")}
    found = run(mapped.folder, "magnetic-map", {"drives": "drives/drive*"}, reference="truth.parquet", methods=methods)
    errors = [mapped.result.metrics["horizontal_mean"], *found.table()["horizontal_mean"]]
    assert errors == sorted(errors)
    assert errors[1] < 0.6


def test_later_drives_are_located_and_another_building_is_not(mapped, later):
    foreign().to_parquet(later / "drives" / "foreign.parquet")
    inputs, methods = {"map": str(mapped.map), "drives": "drives/*"}, {"graph": None, "paper": None}
    found = run(later, "magnetic-locate", inputs, later / "out", reference="truth.parquet", methods=methods)
    graph, paper = (result.metrics for result in found.methods.values())
    assert re.match(
        r"not found: .* nearest miss, at t = \d+ s, fails `matching\.\w+` with [\d.]+", graph["left_out"]["foreign"]
    )
    assert graph["inside_95"] >= 0.85
    assert (graph["coverage"], graph["floor_accuracy"]) == (1, 1)
    assert graph["horizontal_p95"] < min(0.7, paper["horizontal_p95"])
    assert paper["horizontal_p68"] < 2.5


def test_online_locating_never_sees_the_future(mapped, later):
    file = min(later.glob("drives/*"))
    whole, inputs = pd.read_parquet(file), {"map": str(mapped.map), "drives": str(file)}
    first = run(later, "magnetic-locate", inputs, mode="online", reference="truth.parquet").methods["graph"]
    assert first.metrics["horizontal_p95"] < 1.5
    assert first.metrics["coverage"] > 0.3
    path = first.tables["trajectory"]
    moment = path["t"].min() + 5
    whole[whole["t"] <= moment].to_parquet(file)
    second = run(later, "magnetic-locate", inputs, mode="online").methods["graph"].tables["trajectory"]
    assert len(second) > 15
    pd.testing.assert_frame_equal(second, path[: len(second)], atol=1e-6)


def test_drives_are_added_to_a_stored_map_in_its_frame(mapped, later):
    shutil.copy(again := min(mapped.folder.glob("drives/drive*")), later / "drives")
    inputs = {"map": str(mapped.map), "drives": "drives/*"}
    added = run(later, "magnetic-map", inputs, later / "out").methods["graph"]
    old, new = scenarios.load_map(mapped.map), scenarios.load_map(later / "out" / "graph" / "map.npz")
    assert new.drives == [*old.drives, "later-0-0000", "later-0-0001"]
    assert "already has" in added.metrics["left_out"][again.stem]
    assert new.floors == pytest.approx(old.floors, abs=0.05)
    located = run(later, "magnetic-locate", inputs | {"drives": "drives/later*"}).methods["graph"]
    gap = added.tables["trajectory"][["x", "y", "z"]] - located.tables["trajectory"][["x", "y", "z"]]
    assert np.quantile(np.linalg.norm(gap, axis=1), 0.9) < 0.5


def test_fixes_near_the_entrance_tie_the_map_to_the_globe(tmp_path):
    site = SITE.model_copy(update={"drives": 6, "floors": 1})
    origin, rng, truths = Origin(-43.5, 172.6, 10.0), np.random.default_rng(0), []
    to_true_north = about_up(np.radians(-24.5))  # the declination in Christchurch
    for number, log in enumerate(simulated_logs(CarPark.build(site), site)):
        imu, truth = log.table, log.truth
        truth[["x", "y", "z"]] = truth[["x", "y", "z"]].to_numpy() @ to_true_north.T
        outside = truth[(truth["z"] > -1) & (truth["t"] % 1 == 0)]
        places = origin.to_geodetic(outside[["x", "y", "z"]].to_numpy() + rng.normal(0, 2, (len(outside), 3)))
        imu.loc[np.searchsorted(imu["t"], outside["t"]), ["lat", "lon", "alt"]] = places
        imu.to_csv(tmp_path / f"{number}.csv", index=False)
        truths.append(truth.assign(drive=str(number)))
    path = run(tmp_path, "magnetic-map", {"drives": "*.csv"}).methods["graph"].tables["trajectory"]
    both = pd.concat(truths).merge(path.round({"t": 3}), on=["drive", "t"], suffixes=("", "_found"))
    error = origin.to_world(both[["lat", "lon", "alt"]].to_numpy()) - both[["x", "y", "z"]].to_numpy()
    assert np.median(np.linalg.norm(error, axis=1)) < 3  # without the declination, some 20 m


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format_version": 3}, "format version 3.*upgrade"),
        ({"format_version": None}, "no lodegraph map"),
        ({"node_sigma": None}, "damaged"),
        ({"node_height": np.zeros(3)}, "'node_height' has the wrong shape"),
        ({"drive_names": np.array([{}], dtype=object)}, "damaged"),
        ({"spacing": np.nan}, "not finite"),
        ({"north": "south"}, "contradict"),
    ],
)
def test_a_damaged_or_newer_map_is_refused(mapped, tmp_path, change, cause):
    arrays = dict(np.load(mapped.map)) | change
    np.savez(tmp_path / "map.npz", **{name: array for name, array in arrays.items() if array is not None})
    with pytest.raises(scenarios.InputError, match=cause):
        scenarios.load_map(tmp_path / "map.npz")


def test_a_map_that_is_cut_short_or_corrupted_is_refused(mapped, tmp_path):
    content = mapped.map.read_bytes()
    for spoilt in (content[: len(content) // 2], content[:9000] + bytes(200) + content[9200:], b"t,x\n1,2\n"):
        (tmp_path / "map.npz").write_bytes(spoilt)
        with pytest.raises(scenarios.InputError, match="damaged"):
            scenarios.load_map(tmp_path / "map.npz")


@pytest.mark.parametrize("seed", [0, 4])
def test_four_drives_on_a_small_site_stay_together(seed):
    found = scenarios.run("car-park", overrides={"simulate": {"floors": 1, "length": 40, "drives": 4, "seed": seed}})
    assert found.table()["horizontal_p95"]["graph"] < 1.0  # without `trust_region`, the second gives 2.8 m


@pytest.mark.parametrize("seed", [0, 1])
def test_more_factors_do_not_make_a_small_map_worse(seed):
    simulated = {"floors": 1, "length": 40, "drives": 8, "seed": seed}
    rigid = {"uses": "graph", "factors": dict.fromkeys(["place_closure", "magnetic_field"], "off")}
    errors = scenarios.run(
        "car-park", overrides={"simulate": simulated, "methods.paper": None, "methods.rigid": rigid}
    ).table()
    assert errors["horizontal_p95"]["graph"] < min(0.8, errors["horizontal_p95"]["rigid"])

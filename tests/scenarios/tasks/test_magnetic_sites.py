"""Logs as they come and buildings as they are, end to end on simulated sites."""

import json
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import scenarios
from estimation import parallel, progress
from estimation.geodesy import Origin
from factors.core.geometry import about_up
from scenarios.readers.earth_field import EarthField
from scenarios.tasks.magnetic_map.known import KnownSource, read_known

pytestmark = pytest.mark.slow

SMALL = {"drives": 6, "floors": 1, "length": 40, "imu_rate": 25}
GRID_ORIGIN, GRID_TURN = np.array([500_000.0, 9_200_000.0, 40.0]), about_up(2.0)


def run(scenario, out=None, **overrides):
    with parallel.spreading(parallel.here):
        return scenarios.run(scenario, out, {key.replace("__", "."): value for key, value in overrides.items()})


@pytest.mark.parametrize(("layout", "floors"), [("half-levels", 4), ("sloping", 2), ("spiral", 2)])
def test_each_layout_gets_its_floors(tmp_path, layout, floors):
    scenario = scenarios.simulate("magnetic-map", tmp_path, SMALL | {"drives": 14, "layout": layout, "floors": floors})
    found = run(scenario).methods["graph"]
    assert (found.metrics["floors"], found.metrics["drives_placed"]) == (floors, 14)
    assert found.metrics["floor_accuracy"] > 0.97
    assert found.metrics["horizontal_p95"] < 0.7
    assert set(found.tables["field"]["floor"]) == set(range(floors))
    grade = np.hypot(found.tables["floors"]["slope_x"], found.tables["floors"]["slope_y"])
    np.testing.assert_allclose(grade, 0.05 * (layout == "sloping"), atol=0.006)


@pytest.fixture(scope="module")
def city(tmp_path_factory):
    folder = tmp_path_factory.mktemp("city")
    conditions = {"street": {"length": 500}, "walking": {}, "place": {"lat": -33.9, "lon": 151.2}}
    conditions |= {name: {"share": 0.3} for name in ("iron_step", "motor", "barometer", "remounting")}
    conditions["wander"] = {"share": 0.3, "size": 1}  # the simulated steel gives only 2 µT to match by
    return run(
        scenarios.simulate("magnetic-map", folder, SMALL | conditions | {"sites": 2, "drives": 8}), folder / "out"
    )


def test_everyday_logs_of_two_car_parks_give_a_map_of_each_on_the_globe(city):
    found, truth = city.methods["graph"].metrics, pd.read_parquet(city.folder.parent / "truth.parquet")
    assert (found["sites"], found["drives_placed"], found["checks_failed"]) == (2, 16, 0)
    assert found["horizontal_p95"] < 0.8
    assert found["coverage"] > 0.95
    for folder in (city.folder / "graph", city.folder / "graph" / "sites" / "1"):
        stored, path = scenarios.load_map(folder / "map.npz"), pd.read_csv(folder / "trajectory.csv")
        both = truth.merge(path.round({"t": 3}), on=["drive", "t"], suffixes=("", "_found"))
        assert (both["site"].nunique(), path["floor"].nunique(), stored.north) == (1, 1, "true")
        assert path["floor"].isna().any()  # the street
        origin = Origin(*stored.origin)
        true, placed = (
            origin.to_world(both[[f"{name}{end}" for name in ("lat", "lon", "alt")]].to_numpy())[:, :2] @ [1, 1j]
            for end in ("", "_found")
        )
        assert np.abs(true - placed).max() < 3
        assert abs(np.angle(np.vdot(true - true.mean(), placed - placed.mean()), deg=True)) < 1.5
        assert stored.vertical_offset_known
        earth = EarthField(lat=-33.9, lon=151.2, date="2025-07-01").vector() / 1000
        assert stored.grid()["bz"].mean() == pytest.approx(earth[2], abs=3)


def test_every_stretch_is_listed_with_its_fate(city):
    listed, true = (pd.read_csv(folder / "stretches.csv") for folder in (city.folder / "graph", city.folder.parent))
    assert listed["fate"].notna().all()
    assert set(listed.query("kind == 'building'")["fate"]) == {"mapped", "mapped in site 1"}
    seconds = [(one["end"] - one["start"]).groupby(one["kind"]).sum() for one in (listed, true)]
    assert seconds[0][["street", "building"]].to_numpy() == pytest.approx(
        seconds[1][["street", "building"]].to_numpy(), rel=0.05
    )
    assert "carried on foot" in (city.folder / "report.html").read_text("utf-8")


def test_the_roads_and_the_field_are_exported_as_geojson(city):
    folder = city.folder / "graph"
    origin = Origin(*scenarios.load_map(folder / "map.npz").origin)
    roads, field = (
        json.loads((folder / "geojson" / f"floor0-{name}.geojson").read_text())["features"]
        for name in ("roads", "field")
    )
    line = origin.to_world(np.vstack([road["geometry"]["coordinates"] for road in roads])[:, [1, 0, 2]])[:, :2] @ [
        1,
        1j,
    ]
    path = pd.read_csv(folder / "trajectory.csv").dropna(subset="floor")
    distance = np.abs(line[:, None] - path[["x", "y"]].to_numpy() @ [1, 1j])
    assert distance.min(axis=1).max() < 2
    assert np.quantile(distance.min(axis=0), 0.95) < 3
    driven = np.linalg.norm(path.groupby("drive")[["x", "y"]].diff().dropna(), axis=1).sum()
    assert len(line) < 0.7 * driven  # a point a metre, and each road once
    row = pd.read_csv(folder / "field.csv").iloc[7]
    assert field[7]["properties"]["bz"] == pytest.approx(row["bz"], abs=0.01)
    np.testing.assert_allclose(
        origin.to_world(np.array([field[7]["geometry"]["coordinates"]])[:, [1, 0, 2]])[0],
        row[["x", "y", "z"]].to_numpy(float),
        atol=0.01,
    )


@pytest.fixture(scope="module")
def surveyed(tmp_path_factory):
    """A site whose truth and known positions are in a national grid, turned from north."""
    folder = tmp_path_factory.mktemp("surveyed")
    scenario = scenarios.simulate("magnetic-map", folder, SMALL | {"known": {"points": 8, "sigma": 0.1}})
    truth, known = pd.read_parquet(folder / "truth.parquet"), pd.read_csv(folder / "known.csv")
    for table in (truth, known):
        table[["x", "y", "z"]] = table[["x", "y", "z"]].to_numpy() @ GRID_TURN.T + GRID_ORIGIN
    truth.to_parquet(folder / "truth.parquet")
    known.to_csv(folder / "known.csv", index=False)
    return scenario


def test_known_positions_put_the_map_in_their_frame_and_drives_are_found_in_it(surveyed, tmp_path):
    unaligned = {"path": surveyed.with_name("truth.parquet"), "align": "none"}
    found = run(surveyed, tmp_path, reference=unaligned).methods["graph"].metrics
    assert (found["north"], found["checks_failed"]) == ("user", 0)
    assert found["horizontal_p95"] < 0.6
    assert found["vertical_p95"] < 0.4
    inputs = {"map": str(tmp_path / "graph" / "map.npz"), "drives": str(surveyed.parent / "drives" / "*0.parquet")}
    (tmp_path / "locate.yaml").write_text(json.dumps({"task": "magnetic-locate", "inputs": inputs}))
    assert run(tmp_path / "locate.yaml", reference=unaligned).methods["graph"].metrics["horizontal_p95"] < 0.6


def test_known_positions_in_a_mirrored_frame_are_warned_of(surveyed, tmp_path):
    pd.read_csv(surveyed.with_name("known.csv")).eval("y = -y").drop(columns="z").to_csv(
        tmp_path / "plan.csv", index=False
    )
    assert any(
        "known positions" in text and "right-handed" in text
        for text in run(surveyed, inputs__known=tmp_path / "plan.csv").warnings
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("drive,t,x,y,sigma\nelsewhere,9,1,2,1\n", "no row falls in one of the logs.*'drive-0-0000' has t = 0"),
        ("drive,t,x,y\ndrive-0-0000,9,1,2\n", "no sigma"),
        ("drive,t,x,y,sigma\ndrive-0-0000,9,1,2,0\n", "known.csv, line 2.*no standard deviation"),
        ("drive,t,x,y,sigma\ndrive-0-0000,9,,2,1\n", "known.csv, line 2.*column 'x'.*blank"),
        ("drive,t,east,north,sigma\ndrive-0-0000,9,1,2,1\n", "needs x, y or lat, lon"),
    ],
)
def test_a_bad_table_of_known_positions_gets_one_message(surveyed, tmp_path, text, cause):
    (tmp_path / "known.csv").write_text(text)
    with pytest.raises(scenarios.InputError, match=cause):
        scenarios.check(surveyed, {"inputs.known": tmp_path / "known.csv"})


def test_known_positions_name_a_drive_in_any_spelling_of_its_file(tmp_path):
    rows = ["Su\u0308d,1,0,0", "logs\\S\u00fcd.csv.gz,2,0,0", "S\u00fcd,99,0,0", "Nord,3,0,0"]
    (tmp_path / "known.csv").write_text("\n".join(["drive,t,x,y", ",-,-,-", *rows, ""]), encoding="utf-8")
    log = SimpleNamespace(name="S\u00fcd", imu=SimpleNamespace(t=np.array([0, 9.0])))
    with progress.watching(progress.Watcher()) as watcher:
        known = read_known(KnownSource(path=tmp_path / "known.csv", sigma=1), [log])[0]
    assert (known.drive.tolist(), known.t.tolist()) == ([log.name] * 2, [1, 2])
    assert "two Unicode forms" in watcher.warnings[0]
    assert "such as 'Nord'" in watcher.warnings[1]
    assert "outside their drive's log" in watcher.warnings[2]


RANGES = '''
from typing import Annotated
import numpy as np
from factors import Array, Column, Pose, Unknown, factor, position_of

@factor
def beacon_range(site_pose: Pose, beacon: Annotated[Array, Unknown(3, sigma=200)], distance: Column) -> Array:
    """The distance to a beacon whose place is unknown."""
    return (np.linalg.norm(position_of(site_pose) - beacon, axis=1) - distance) / 0.05
'''


def test_a_users_factor_joins_the_site_and_improves_it(tmp_path):
    scenario = scenarios.simulate("magnetic-map", tmp_path, SMALL)
    truth = pd.read_parquet(tmp_path / "truth.parquet")[::4]
    beacon = truth[["x", "y", "z"]].mean().to_numpy() + np.array([10, 5, 0])
    truth.assign(distance=np.linalg.norm(truth[["x", "y", "z"]] - beacon, axis=1)).to_csv(tmp_path / "ranges.csv")
    (tmp_path / "ranges.py").write_text(RANGES)
    own = {"beacon_range": {"function": str(tmp_path / "ranges.py"), "data": str(tmp_path / "ranges.csv")}}
    found = run(scenario, methods={"graph": None, "ranged": {"uses": "graph", "factors": own}}).methods
    ranged, path = found["ranged"], found["ranged"].tables["trajectory"].round({"t": 3})
    both = pd.read_csv(tmp_path / "ranges.csv").merge(path, on=["drive", "t"], suffixes=("_true", ""))
    distance = np.linalg.norm(both[["x", "y", "z"]] - ranged.values.atVector(ranged.keys("beacon")[0]), axis=1)
    assert np.abs(distance - both["distance"]).mean() < 0.05
    assert ranged.metrics["horizontal_mean"] < found["graph"].metrics["horizontal_mean"]
    assert ranged.graph.error(ranged.values) == pytest.approx(ranged.metrics["solver"]["cost"])


def test_a_map_of_drives_that_never_meet_says_so(tmp_path):
    scenario = scenarios.simulate("magnetic-map", tmp_path, SMALL | {"sites": 2, "drives": 1})
    warnings = " ".join(run(scenario).warnings)
    assert "no two drives match" in warnings
    assert "nearest miss" in warnings

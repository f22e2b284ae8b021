"""The simulated car park's logs, against the physics that they should obey."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

import scenarios
from estimation.geodesy import Origin
from scenarios.simulators.car_park import CarPark, CarParkSimulation, simulated_logs
from scenarios.simulators.vehicle import Phone
from scenarios.tasks.magnetic_map.inputs import MapInputs, read_fleet

ACCEL, GYRO, MAGNETIC, XYZ = (["ax", "ay", "az"], ["gx", "gy", "gz"], ["mx", "my", "mz"], ["x", "y", "z"])
PINNED = [7.4883472, -0.3510744, 4.0372502, -9.2929216, 38.4050642, -5.7793802]  # stored maps were made of these drives


def simulated(**keys):
    settings = CarParkSimulation.model_validate({"drives": 2, "length": 40, "imu_rate": 25} | keys)
    park = CarPark.build(settings)
    return park, list(simulated_logs(park, settings))


class Silent:
    def normal(self, size):
        return np.zeros(size)


@pytest.fixture
def perfect_sensors(monkeypatch):
    readings, zero, one = Phone.readings, np.zeros(3), np.eye(3)

    def perfect(phone, motion, field, rng):
        return readings(Phone(phone.mounting, phone.lever_arm, zero, zero, one, zero, one), motion, field, Silent())

    monkeypatch.setattr(Phone, "readings", perfect)


def test_the_default_drives_never_change():
    log = simulated()[1][1]
    assert list(log.table) == ["t", *ACCEL, *GYRO, *MAGNETIC]
    np.testing.assert_allclose([*log.table.iloc[500][["ax", "gy", "mz"]], *log.truth.iloc[40][XYZ]], PINNED, atol=1e-6)


@pytest.mark.usefixtures("perfect_sensors")
@pytest.mark.parametrize("layout", ["sloping", "spiral"])
def test_the_imu_integrates_to_the_path_through_street_handling_and_walking(layout):
    keys = {"street": {"length": 100}, "walking": {"longest": 12}, "remounting": {}, "imu_rate": 400}
    for log in simulated(layout=layout, **keys)[1]:
        assert {kind for *_, kind in log.stretches()} == {"street", "building", "handling", "walking"}
        step, true = 1 / 400, log.carried
        gyro, attitude = log.table[GYRO].to_numpy(), [true.rotation[1]]
        for turn in Rotation.from_rotvec(step * (gyro[1:-2] + gyro[2:-1]) / 2).as_matrix():
            attitude.append(attitude[-1] @ turn)
        accel = np.einsum("nij,nj->ni", attitude, log.table[ACCEL].to_numpy()[1:-1]) - [0, 0, 9.80665]
        velocity = (true.position[1] - true.position[0]) / step + step * np.cumsum(accel, axis=0)
        position = true.position[1] + step * np.cumsum(velocity, axis=0)
        rows = np.searchsorted(true.t, log.truth["t"] - step / 2) - 2
        assert np.abs(position[rows] - log.truth[XYZ].to_numpy()).max() < 0.3
        assert np.abs(position - true.position[2:]).max() < 0.5  # the error of the steps, unaided for 100 s
        assert np.abs(accel).max() < 10 and np.abs(gyro).max() < 5  # nothing jumps


def test_pressure_speed_and_fixes_follow_the_path():
    exact = {"barometer": {"offset": 0, "drift": 0, "noise": 0}, "speed": {"scale_error": 0, "noise": 0}}
    park, logs = simulated(street={"length": 1500}, place={"lat": -43.5, "lon": 172.6, "alt": 300}, **exact)
    assert np.degrees(np.arctan2(*park.earth_field[:2])) == pytest.approx(24.5, abs=1)  # Christchurch
    for log in logs:
        table, position = log.table, log.carried.position
        rows = table["pressure"].notna()
        height = 288.15 / 0.0065 * (1 - (table["pressure"][rows] / 1013.25) ** (287.053 * 0.0065 / 9.80665))
        np.testing.assert_allclose(height, 300 + position[rows, 2], atol=0.02)
        driven = np.linalg.norm(np.diff(position, axis=0), axis=1)
        assert np.trapezoid(table["speed"][rows], table["t"][rows]) == pytest.approx(driven.sum(), rel=0.01)
        assert driven[log.kind[1:] == "street"].sum() == pytest.approx(1500, rel=0.02)
        assert table["speed"].max() > 9 and table["speed"][log.kind == "building"].max() < 4.5
        fixed = table.dropna(subset="lat")
        error = Origin(-43.5, 172.6, 300).to_world(fixed[["lat", "lon", "alt"]].to_numpy()) - position[fixed.index]
        assert 1.2 < np.sqrt(np.mean(error[:, :2] ** 2)) < 4 and np.allclose(np.diff(fixed["t"]), 1)
        assert not fixed["t"].between(log.truth["t"].min(), log.truth["t"].max()).any()


@pytest.mark.parametrize(
    ("layout", "spacing", "slope"),
    [("flat", 3.3, 0), ("half-levels", 1.5, 0), ("sloping", 3.3, 0.05), ("spiral", 3.3, 0)],
)
def test_the_floors_lie_as_the_layout_says(layout, spacing, slope):
    park, logs = simulated(layout=layout, floors=3, drives=12, imu_rate=10, street={"length": 2000, "share": 0.2})
    truth = pd.concat(log.truth for log in logs)
    level = truth.dropna()
    design = np.column_stack([level[["x", "y", "floor"]], np.ones(len(level))])
    fit = np.linalg.lstsq(design, level["z"])[0]
    assert set(level["floor"]) == {-1, -2, -3} and 0.1 < truth["floor"].isna().mean() < 0.6
    assert np.hypot(*fit[:2]) == pytest.approx(slope, abs=0.004) and fit[2] == pytest.approx(spacing, abs=0.15)
    assert np.std(level["z"] - design @ fit) < 0.15
    assert KDTree(park.steel).query(truth[XYZ])[0].max() < 12


@pytest.mark.parametrize("key", ["iron_step", "charger", "wander", "motor"])
def test_a_disturbance_changes_the_field_alone_in_its_share_of_the_logs(key):
    pairs = zip(simulated(drives=4)[1], simulated(drives=4, **{key: {"share": 0.5, "size": 10}})[1], strict=True)
    changes = [(b.table - a.table, b) for a, b in pairs if not np.allclose(a.table, b.table, 0, 1e-9)]
    assert len(changes) == 2
    for change, log in changes:
        size = np.linalg.norm(change[MAGNETIC], axis=1)
        assert not change[ACCEL + GYRO].any(axis=None) and log.conditions == (key,)
        switches = np.sum(np.abs(np.diff(size)) > 9.9)
        assert switches == 1 if key == "iron_step" else switches > 1 if key == "charger" else switches == 0
        assert size.max() > 2 and (key != "motor" or size[:50].max() < 1e-3)


def test_an_idling_car_stands_and_shakes():
    log = simulated(idling={"duration": "2 min", "vibration": 0.1}, imu_rate=100)[1][0]
    waiting = log.table["t"] < 120
    assert np.ptp(log.carried.position[waiting], axis=0).max() < 1e-6
    np.testing.assert_allclose(log.table[waiting][ACCEL].std(), 0.1, rtol=0.1)


def test_several_sites_are_written_apart_and_read_back(tmp_path):
    keys = {"sites": 2, "drives": 4, "floors": 1, "length": 40, "imu_rate": 25, "known.points": 5, "speed.share": 0.5}
    scenarios.simulate("magnetic-map", tmp_path, keys | {"street": {"length": 60, "fix_share": 0.5}, "walking": {}})
    truth, known = pd.read_parquet(tmp_path / "truth.parquet"), pd.read_csv(tmp_path / "known.csv")
    assert truth.groupby("site")["drive"].nunique().tolist() == [4, 4]
    assert np.ptp(truth.groupby("site")["lon"].mean()) > 0.05
    both = known.merge(truth, on=["drive", "t"])
    assert list(known) == ["drive", "t", *XYZ, "sigma"] and both["site"].tolist() == [0] * 5 + [1] * 5
    assert 0.1 < np.std(both["x_x"] - both["x_y"]) < 0.6
    logs = read_fleet(MapInputs(drives=tmp_path / "drives" / "*")).recordings
    assert [sum(getattr(log, part) is not None for log in logs) for part in ("imu", "fixes", "speed")] == [8, 4, 4]
    assert set(pd.read_csv(tmp_path / "stretches.csv")["kind"]) == {"street", "building", "handling", "walking"}

"""The `dipole` task as users meet it."""

import datetime
import shutil

import numpy as np
import pandas as pd
import pymap3d
import pytest

import scenarios
from estimation.dipole.records import TargetStates
from scenarios.readers.earth_field import EarthField
from scenarios.tasks.dipole import scoring
from scenarios.tasks.dipole.inputs import DipoleInputs, read_recording

FIELD = {"intensity": 53_000, "inclination": 53, "declination": -7.3}
OWN_FACTOR = """
from factors import Array, Vector3, factor

@factor
def height(position: Vector3) -> Array:
    "The steel is 2 m up."
    return (position[:, 2] - 2) / 1e-3
"""


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    settings = {"seed": 2, "sensors": 4, "side": 20, "rate": 4, "speed": 9, "bursts": 0, "reads": "vector"}
    return scenarios.simulate("dipole", tmp_path_factory.mktemp("small"), settings)


@pytest.fixture
def copy(small, tmp_path):
    return shutil.copytree(small.parent, tmp_path / "case")


@pytest.mark.parametrize("case", ["dipole-paper", "dipole-field", "dipole-real-array"])
def test_acceptance_case(shared, meets_targets, tmp_path, case):
    found = scenarios.run(shared / "cases" / case / "scenario.yaml").methods["graph"]
    found.tables["trajectory"].to_csv(tmp_path / "trajectory.csv", index=False)
    meets_targets(case, tmp_path)
    assert found.metrics["verdict"] == "passed"


@pytest.mark.parametrize(
    "families",
    [
        "background offset_walk gain bounds magnetisation mode_switch extent",
        "drift steering throttle manoeuvre extent",
        "mode body magnet",
        "motion wheels heading moment_walk",
    ],
)
@pytest.mark.slow
def test_families_can_be_switched_off(small, families):
    off = {f"dipole_{name}": "off" for name in families.split()}
    found = scenarios.run(small, None, {"methods.graph.factors": off}).methods["graph"]
    assert not off.keys() & found._output.solution.families
    assert found.metrics["error_mean"] < 2


@pytest.mark.parametrize("mode", ["offline", "online"])
def test_a_users_family_joins_the_graph(copy, mode):
    (copy / "own.py").write_text(OWN_FACTOR)
    changes = {"methods.graph.factors.height.function": str(copy / "own.py"), "mode": mode}
    trajectory = scenarios.run(copy / "scenario.yaml", None, changes).methods["graph"].tables["trajectory"]
    assert trajectory["z"].median() == pytest.approx(2, abs=0.02)


def test_the_live_tracker_gives_the_rows_of_the_online_mode(small):
    expected = scenarios.run(small, None, {"mode": "online"}).methods["graph"].tables["trajectory"]
    tracker, rows = scenarios.live("dipole", sensors=small.parent / "sensors.csv", field=FIELD), []
    for t, group in pd.read_csv(small.parent / "readings.csv").groupby("t"):
        rows.append(tracker.add(t, dict(zip(group["sensor"], group[["bx", "by", "bz"]].to_numpy(), strict=True))))
        assert list(tracker.vehicles()["x"]) == ([rows[-1]["x"]] if rows[-1] else [])
    assert len(expected) > 10
    pd.testing.assert_frame_equal(pd.DataFrame(filter(None, rows)), expected, atol=0.05, rtol=0.01)
    for t, readings, message in [(0, {1: 5e4}, "order"), (1e3, {"x": 5e4}, "not among"), (1e3, {1: 5e4}, "the same")]:
        with pytest.raises(scenarios.InputError, match=message):
            tracker.push(t, readings)


def test_a_users_family_acts_in_the_first_solve(copy, monkeypatch):
    from estimation.dipole.stages.graph import fit

    families, solve = [], fit.solve
    monkeypatch.setattr(fit, "solve", lambda *given: families.append((found := solve(*given)).families) or found)
    (copy / "own.py").write_text(OWN_FACTOR.replace("- 2) / 1e-3", "- 0.7) / 0.1"))
    scenarios.run(copy / "scenario.yaml", None, {"methods.graph.factors.height.function": str(copy / "own.py")})
    assert len(families) > 3 and all("height" in one for one in families)


def test_sensors_and_the_reference_may_be_on_the_globe(small, copy):
    for name in ("sensors", "truth"):
        table = pd.read_csv(copy / f"{name}.csv")
        geodetic = pymap3d.enu2geodetic(table.pop("x"), table.pop("y"), table.pop("z"), -33.9, 151.2, 40)
        table.assign(**dict(zip(("lat", "lon", "alt"), geodetic, strict=True))).to_csv(
            copy / f"{name}.csv", index=False
        )
    flat, round_ = (scenarios.run(one).methods["graph"] for one in (small, copy / "scenario.yaml"))
    assert flat.metrics["verdict"] == round_.metrics["verdict"] == "passed"
    assert round_.metrics["error_mean"] == pytest.approx(flat.metrics["error_mean"], abs=0.02)
    back = pymap3d.geodetic2enu(*round_.tables["trajectory"][["lat", "lon", "alt"]].to_numpy().T, -33.9, 151.2, 40)
    np.testing.assert_allclose(np.transpose(back), flat.tables["trajectory"][["x", "y", "z"]], atol=0.1)


def test_each_vehicle_is_scored_against_its_own_track(tmp_path):
    scenarios.simulate("dipole", tmp_path, {"passes": 2, "headway": 2, "route": "straight", "rate": 4})
    files = {name: str(tmp_path / f"{name}.csv") for name in ("sensors", "readings")}
    recording = read_recording(DipoleInputs(**files, field=FIELD))
    truth = scoring.read_truth(scoring.DipoleReference(path=str(tmp_path / "truth.csv")), recording)
    first, second = (truth.states[truth.states.track == one] for one in (0, 1))
    assert second.t[0] < first.t[-1]
    tracks = [
        TargetStates.of(second.t, 0, position=np.add(second.position, [0, 0.3, 0])),
        TargetStates.of(first.t, 1, position=first.position),
    ]
    both, one = (scoring.score(TargetStates.joined(found), truth, recording) for found in (tracks, tracks[:1]))
    assert (both["coverage"], both["error_worst_vehicle"]) == pytest.approx((1, 0.3))
    assert both["error_mean"] == pytest.approx(0.15, abs=0.02) and one["coverage"] < 0.75


def test_an_empty_site_still_gets_a_report(tmp_path):
    run = scenarios.run(scenarios.simulate("dipole", tmp_path / "in", {"passes": 0}), tmp_path / "out")
    assert pd.read_csv(tmp_path / "out" / "graph" / "trajectory.csv").empty
    assert (tmp_path / "out" / "figures" / "accuracy.png").exists()
    assert "no target was found" in run.warnings[0]


def test_the_field_of_a_place_and_a_date():
    # Qingdao, the paper's site: 53 000 nT, 53° down and 7.3° west, roughly.
    found = EarthField(lat=36.1, lon=120.4, date=datetime.date(2024, 6, 1)).vector()
    assert np.linalg.norm(found - EarthField(**FIELD).vector()) < 2000


@pytest.mark.parametrize(
    ("file", "change", "message"),
    [
        ("sensors", lambda table: table.assign(sensor=1), "line 3: column 'sensor': '1' is listed twice"),
        ("sensors", lambda table: table.assign(reference=2), "neither 0 nor 1"),
        ("sensors", lambda table: table.assign(reference=1), "three places"),
        ("sensors", lambda table: table[1:], "'1' is not among the sensors"),
        ("readings", lambda table: table.drop(columns="by"), "'by' is missing"),
        ("readings", lambda table: table[["t", "sensor"]], "it needs b, or bx, by, bz"),
        ("readings", lambda table: table.assign(t=table["t"] // 1), "two different readings"),
        ("readings", lambda table: table[:12], "longer recording"),
        ("readings", lambda table: table / [1, 1, 1e3, 1e3, 1e3], "units: {field: uT}"),
        ("truth", lambda table: table.assign(t=table["t"] + 1e4), "clocks do not overlap"),
    ],
)
def test_a_bad_table_gets_one_message(copy, lodegraph, file, change, message):
    change(pd.read_csv(copy / f"{file}.csv")).to_csv(copy / f"{file}.csv", index=False)
    status, _, error = lodegraph("check", copy / "scenario.yaml")
    assert status == 2
    assert message in " ".join(error.split())


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("inputs.field.lat", 36, "or lat, lon and date"),
        ("inputs.field.intensity", 53, "is not the Earth's"),
        ("methods.graph.factors.dipole", "off", "no reading counts"),
    ],
)
def test_a_bad_setting_gets_one_message(small, key, value, message):
    with pytest.raises(scenarios.InputError, match=message):
        scenarios.run(small, None, {key: value})

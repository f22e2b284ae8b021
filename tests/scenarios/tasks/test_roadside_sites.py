"""Sites unlike the paper's: few studs, both directions, coarse clocks, names and maps; and the run's checks of them."""

import numpy as np
import pandas as pd
import pymap3d
import pytest

import scenarios
from scenarios.simulators.roadside import RoadSimulation, simulate_road

START = 1_700_000_000_000


def simulated(**settings):
    made = simulate_road(RoadSimulation(**{"seed": 7, "duration": 100, "sensors": 16, "missing": 0.3, **settings}))
    return made.reports[["time", "sensor", "peak", "lane", "vehicle"]], made


def run(reports, method=None, **inputs):
    scenario = {
        "task": "roadside",
        "inputs": {"detections": reports.drop(columns="vehicle"), **({} if "sensors" in inputs else {"spacing": 15})},
        "reference": pd.DataFrame({"row": range(len(reports)), "vehicle": reports["vehicle"].to_numpy()}),
        "methods": {"tried": {"uses": "graph", **(method or {})}},
    }
    done = scenarios.run(scenario | {"inputs": scenario["inputs"] | inputs})
    return done.methods["tried"].metrics, done.methods["tried"].tables, " ".join(done.warnings)


def failed(metrics):
    return {check["name"]: check for check in metrics["checks"] if not check["passed"]}


def speed_trap(speed, studs=2, seed=0, against=False):
    """Eighty vehicles past studs 15 m apart, with right clocks; and their mean speed."""
    rng = np.random.default_rng(seed)
    start, speeds = np.cumsum(1.5 + rng.exponential(5, 80)), speed * rng.lognormal(0, 0.1, 80)
    vehicle, sensor = np.divmod(np.arange(80 * studs), studs)
    t = start[vehicle] + 15 * sensor / speeds[vehicle] + rng.normal(0, 0.01, len(sensor))
    peak = 500 * rng.lognormal(0, 0.3, 80)[vehicle] * rng.lognormal(0, 0.1, len(t))
    columns = {"time": START + np.rint(1000 * t), "sensor": studs - 1 - sensor if against else sensor, "peak": peak}
    return pd.DataFrame(columns).assign(lane=0, vehicle=vehicle + 100 * seed).sort_values("time"), speeds.mean()


@pytest.fixture(scope="module")
def plain():
    reports, _ = simulated()
    return reports, *run(reports)


@pytest.mark.parametrize(
    ("speed", "studs", "mode"), [(4, 2, "offline"), (35, 2, "offline"), (12, 3, "offline"), (30, 2, "online")]
)
def test_a_speed_trap_gives_the_speed_and_says_what_it_rests_on(speed, studs, mode):
    reports, true = speed_trap(speed, studs)
    metrics, tables, said = run(reports, {"mode": mode})
    assert tables["tracks"]["speed"].mean() == pytest.approx(true, rel=0.01) and 79 <= metrics["tracks"] <= 80
    assert (tables["sensors"]["status"] == "ok").all() and metrics["verdict"] == "passed"
    assert tables["sensors"]["clock_offset"].isna().all() == (studs == 2)
    assert "cannot tell a difference between their clocks from a speed" in said
    assert metrics["speed_sigma"] == pytest.approx(0.12 * np.sqrt(2) * true / (15 * (studs - 1)), rel=0.05)


def test_one_shared_clock_needs_no_warning_and_whole_seconds_cannot_give_a_traps_speeds():
    reports, _ = speed_trap(25)
    assert run(reports, {"factors": {"stud_clock": "off"}})[2] == ""
    metrics, _, said = run(reports.assign(time=reports["time"] // 1000 * 1000))
    assert "comes from its lane's mean" in said and "speed" in failed(metrics)


def test_a_speed_trap_counts_both_directions_of_one_line():
    (there, fast), (back, slow) = speed_trap(25), speed_trap(18, seed=1, against=True)
    metrics, tables, said = run(pd.concat([there, back]).sort_values("time"))
    assert metrics["fmi"] > 0.93 and "both ways" in said
    assert tables["tracks"].groupby("direction")["speed"].median().tolist() == pytest.approx([slow, fast], rel=0.04)
    assert tables["traffic"].groupby("direction")["count"].sum().tolist() == pytest.approx([80, 80], abs=3)


@pytest.mark.parametrize("mode", ["offline", "online"])
@pytest.mark.parametrize("one_line", [False, True])
def test_both_directions_are_tracked(mode, one_line):
    reports, made = simulated(opposing=1)
    metrics, tables, said = run(reports.drop(columns="lane") if one_line else reports, {"mode": mode})
    assert metrics["fmi"] > (0.95 if one_line else 0.98) and metrics["verdict"] == "passed"
    assert ("both ways" if one_line else "in lane 2 towards falling positions") in said
    tracks, true = tables["tracks"].groupby("direction"), made.passages.groupby("direction")
    np.testing.assert_allclose(tracks["speed"].mean(), true["speed"].mean(), rtol=0.03)
    steps = tables["tracks"].groupby("track")[["t", "position"]].diff().dropna()
    assert (steps["t"] > 0).all() and (np.sign(steps["position"]) == tables["tracks"]["direction"][steps.index]).all()


@pytest.mark.parametrize("method", ["graph", "kalman", "clustering"])
def test_a_road_that_is_numbered_backwards_gives_the_same_tracks(plain, method):
    reports = plain[0]
    (_, along, _), (_, against, _) = (
        run(one, {"uses": method}) for one in (reports, reports.assign(sensor=15 - reports["sensor"]))
    )
    assert (along["labels"]["track"] == against["labels"]["track"]).mean() > 0.99
    assert against["tracks"]["speed"].mean() == pytest.approx(along["tracks"]["speed"].mean(), rel=0.002)
    assert set(against["tracks"]["direction"]) == {-1}


@pytest.mark.parametrize(("resolution", "mode"), [(0.1, "offline"), (1, "offline"), (1, "online")])
def test_coarse_clocks_are_noticed_and_give_the_tracks(resolution, mode):
    reports, made = simulated(resolution=resolution, sensors=24)
    metrics, tables, said = run(reports, {"mode": mode})
    assert metrics["fmi"] > 0.95 and f"resolution of {resolution} s" in said and metrics["verdict"] == "passed"
    assert tables["tracks"]["speed"].mean() == pytest.approx(made.passages["speed"].mean(), rel=0.03)
    assert "clock" not in set(tables["sensors"]["status"][made.studs["offset"].abs() < 0.05])


@pytest.mark.parametrize(
    ("column", "says", "least"),
    # Without peaks, a lorry's ghosts are taken for the lorry if they outnumber its reports, as one's do here.
    [("peak", "only times tell", 0.9), ("lane", "too closely for one lane", 0.95)],
)
def test_peaks_and_lanes_may_be_missing(plain, column, says, least):
    metrics, _, said = run(plain[0].drop(columns=column))
    assert metrics["fmi"] > least and says in said and metrics["verdict"] == "passed"


def test_names_give_what_numbers_do(plain):
    reports, _, expected, _ = plain
    named = reports.assign(sensor=[f"S{k}" for k in reports["sensor"]], lane=reports["lane"].map({0: "L", 2: "R"}))
    listed = pd.DataFrame({"sensor": [f"S{k}" for k in range(16)], "position": 15.0 * np.arange(16)})
    for inputs in ({}, {"sensors": listed.sample(frac=1, random_state=0), "count_at": "S8"}):
        _, tables, said = run(named, **inputs)
        assert tables["labels"].equals(expected["labels"]) and ("S0 to S15" in said) == (not inputs)
        assert tables["traffic"]["count"].equals(expected["traffic"]["count"])
        assert tables["sensors"][["sensor", "lane"]].to_numpy()[-2:].tolist() == [["S15", "L"], ["S15", "R"]]


def test_a_name_may_look_like_a_number_and_a_blank_column_is_none(plain):
    reports, _, expected, _ = plain
    for names in (np.array([f"1.{k}" for k in range(16)]), np.array([f"2+{15 * k:03}" for k in range(16)])):
        listed = pd.DataFrame({"sensor": names, "position": 15.0 * np.arange(16), "lane": np.nan})
        assert run(reports.assign(sensor=names[reports["sensor"]]), sensors=listed)[1]["labels"].equals(
            expected["labels"]
        )
    assert "there is no column 'peak'" in run(reports.head(60).assign(peak=np.nan))[2]


def test_numbers_may_fall_along_the_road(plain):
    reports, _, expected, _ = plain
    listed = pd.DataFrame({"sensor": 100 - np.arange(16), "position": 15.0 * np.arange(16)})
    _, tables, said = run(reports.assign(sensor=100 - reports["sensor"]), sensors=listed)
    assert tables["tracks"].equals(expected["tracks"]) and said == ""
    assert tables["sensors"]["sensor"].iloc[0] == 100


@pytest.mark.parametrize("each_stud", [False, True])
def test_studs_on_a_bend_are_placed_by_latitude_and_longitude(plain, each_stud):
    reports, _, expected, _ = plain
    sensor, lane = np.divmod(np.arange(32), 2) if each_stud else (np.arange(16), np.zeros(16, int))
    angle, radius = 15 * sensor / 70, 70 + 3.5 * lane  # more than a half circle
    lat, lon, _ = pymap3d.enu2geodetic(radius * np.cos(angle), radius * np.sin(angle), 0, -33.9, 151.2, 0)
    names = np.array([f"stud {k:02x}" for k in np.append(0, 1 + np.random.default_rng(0).permutation(len(lat) - 1))])
    listed = pd.DataFrame({"sensor": names, "Latitude": lat, "Longitude": lon}).sort_values("sensor")
    own = 2 * reports["sensor"] + reports["lane"] // 2 if each_stud else reports["sensor"]
    _, tables, _ = run(reports.assign(sensor=names[own]), sensors=listed)
    assert (tables["labels"]["track"] == expected["labels"]["track"]).mean() > 0.99
    assert tables["sensors"]["position"].max() == pytest.approx(225, rel=0.05 if each_stud else 0.003)
    assert tables["sensors"]["sensor"].iloc[0] == names[0]


def test_hundreds_of_studs():
    reports, made = simulated(sensors=200, duration=20, headway=25, lanes=1)
    metrics, tables, _ = run(reports)
    assert metrics["fmi"] > 0.97 and metrics["verdict"] == "passed"
    assert tables["tracks"]["speed"].mean() == pytest.approx(made.passages["speed"].mean(), rel=0.01)


def test_a_clean_run_passes_its_checks_and_a_baseline_has_none(plain):
    reports, metrics, _, said = plain
    assert metrics["verdict"] == "passed" and said == ""
    assert {"unexplained reports", "continuity", "stud_passage"} <= {check["name"] for check in metrics["checks"]}
    assert run(reports, {"uses": "kalman"})[0]["verdict"] == "unchecked"


def test_the_checks_notice_a_site_that_is_stated_wrongly(plain):
    reports = plain[0]
    assert "speed" in failed(run(reports, spacing=49.2)[0])
    assert "unexplained reports" in failed(run(reports, directions="falling")[0])
    shuffled = reports.assign(sensor=np.random.default_rng(0).permutation(16)[reports["sensor"]])
    assert failed(run(shuffled)[0])
    real = reports[reports["vehicle"] >= 0]
    both = pd.concat([real, real.assign(lane=2 - real["lane"], time=real["time"] + 7)]).sort_values("time")
    assert "double counts" in failed(run(both)[0])


def test_a_check_says_when_half_of_the_road_lost_its_clocks():
    reports, _ = simulated(duration=300, sensors=20)
    late = (reports["sensor"] >= 10) & reports["time"].between(START + 100_000, START + 190_000)
    checks = failed(run(reports.assign(time=reports["time"] + 31_000 * late).sort_values("time"))[0])
    start, end = checks["continuity"]["spans"][0][0], checks["continuity"]["spans"][-1][1]
    assert 70 < start - START / 1000 < end - START / 1000 < 230
    assert "clock that jumps" in checks["continuity"]["cause"]

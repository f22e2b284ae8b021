import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn import metrics

import scenarios
from scenarios.simulators.roadside import RoadSimulation, simulate_road
from scenarios.tasks.roadside.scoring import figures

SMALL = {"seed": 7, "duration": 150, "sensors": 20}
HEADER = "time,sensor,peak,lane\n"


@pytest.fixture(scope="module")
def road(tmp_path_factory):
    return scenarios.simulate("roadside", tmp_path_factory.mktemp("road"), SMALL)


@given(st.lists(st.tuples(st.integers(-1, 4), st.integers(-1, 4)), min_size=2, max_size=40))
def test_the_indices_are_scikit_learns(pairs):
    found = figures(*np.array(pairs).T)
    truth, labels = (np.where(x < 0, -1 - np.arange(len(x)), x) for x in np.array(pairs).T)
    (_, wrong), (missed, both) = metrics.pair_confusion_matrix(truth, labels)
    assert found["fmi"] == pytest.approx(metrics.fowlkes_mallows_score(truth, labels))
    assert found["rand"] == pytest.approx(metrics.rand_score(truth, labels))
    assert found["jaccard"] == pytest.approx(both / max(both + wrong + missed, 1))


def test_a_run_gives_tracks_traffic_and_health_that_match_the_simulation(road, tmp_path, lodegraph):
    assert lodegraph("run", road, "-o", tmp_path, "--set", "methods={graph: , kalman: }")[0] == 0
    made = simulate_road(RoadSimulation(**SMALL))
    labels, tracks, traffic, studs = (
        pd.read_csv(tmp_path / "graph" / f"{name}.csv") for name in ("labels", "tracks", "traffic", "sensors")
    )
    assert labels["row"].tolist() == list(range(len(made.reports)))
    assert list(tracks) == ["track", "t", "position", "speed", "lane", "direction"] and set(tracks["lane"]) == {0, 2}
    assert tracks["t"].between(1.7e9 - 1, 1.7e9 + 151).all()

    true = made.passages[made.passages["sensor"] == 10]
    for lane, counted in traffic.groupby("lane"):
        own = true[true["lateral"].round() == lane / 2]
        expected = np.histogram(own["t"] + 1.7e9, [*counted["start"], counted["end"].iloc[-1]])[0]
        assert np.abs(counted["count"] - expected).max() <= 1
        assert np.average(counted["mean_speed"].fillna(0), weights=counted["count"]) == pytest.approx(
            own["speed"].mean(), abs=0.5
        )
    whole = traffic[traffic["end"] - traffic["start"] == 60]
    assert len(whole) and (whole["flow_per_hour"] == 60 * whole["count"]).all()
    assert made.studs["dead"].any() and (studs["status"] == "dead").equals(made.studs["dead"])
    assert {"time-space.png", "speed-map.png", "side-by-side.png"} <= {x.name for x in (tmp_path / "figures").iterdir()}
    assert json.loads((tmp_path / "metrics.json").read_text())["methods"]["graph"]["solver"]["status"] == "converged"


def test_the_live_tracker_gives_what_online_mode_does(road):
    expected = scenarios.run(road, overrides={"mode": "online"}).methods["graph"].tables
    tracker = scenarios.live("roadside", positions={sensor: 15 * sensor for sensor in range(20)}, lanes=[0, 2])
    with pytest.raises(scenarios.InputError, match="sensor 20 has no position"):
        tracker.add(0, 20, 300, 0)
    updates = [tracker.add(*row) for row in pd.read_csv(road.parent / "detections.csv").itertuples(index=False)]
    assert tracker.vehicles()["track"].is_unique and len(tracker.vehicles()) > 0
    updates.append(tracker.finish())
    labels = {row: track for update in updates for row, track in update.labels.items()}
    assert [labels[row] for row in sorted(labels)] == expected["labels"]["track"].tolist()
    tracks = pd.concat([update.tracks for update in updates if update.labels]).sort_values("track", kind="stable")
    np.testing.assert_allclose(tracks, expected["tracks"])


def test_a_silent_road_is_labelled_once_time_is_advanced():
    tracker = scenarios.live("roadside", positions={sensor: 15 * sensor for sensor in range(10)})
    assert not any(tracker.add(600 * sensor, sensor, 500, 0).labels for sensor in range(10))
    update = tracker.advance(120_000)
    assert update.labels == dict.fromkeys(range(10), 0) and len(update.tracks) == 10


def test_a_reference_may_name_vehicles_and_list_some_rows(road, tmp_path):
    truth = pd.read_csv(road.parent / "truth.csv").head(300)
    truth.assign(vehicle=[f"car {x}" if x >= 0 else "-1" for x in truth["vehicle"]]).to_csv(tmp_path / "truth.csv")
    run = scenarios.run(road, overrides={"reference": str(tmp_path / "truth.csv")})
    assert run.methods["graph"].metrics["fmi"] > 0.95 and "only those are scored" in run.warnings[0]


@pytest.mark.parametrize(
    ("rows", "layout", "message"),
    [
        ("0,1,300,0\n600,2.5,300,0", "spacing: 15", "line 3: column 'sensor': 2.5 is not a whole number"),
        ("0,1,300,0\n600,2,0,0", "spacing: 15", "line 3: column 'peak': 0.0 is not above zero"),
        ("0,1,300,0\n600,2,1.575,0", "spacing: 15", "line 3: column 'peak': 1.575 is far below"),
        ("0,1,300,0\n600,1,300,0", "spacing: 15", "all reports are from one sensor"),
        ("0,1,300,0\n1,2,300,0\n6,99999,300,0", "spacing: 15", "line 4: column 'sensor': 99999 is too far"),
        ("0,1,300,0\n600,3,300,0", "sensors: good.csv", "line 3: column 'sensor': 3 has no position"),
        ("0,1,300,0\n600,2,300,0", "sensors: twice.csv", "twice.csv, line 3: column 'sensor': 2 is at the same"),
        ("0,1,300,0\n600,2,300,0", "sensors: nowhere.csv", "the sensors have no positions"),
        ("0,S1,300,0\n600,S2,300,0\n900,gate,300,0", "spacing: 15", "line 4: column 'sensor': 'gate' does not show"),
        ("0,1,300,L\n600,2,300,R", "spacing: 15, lanes: [L, M]", "line 3: column 'lane': R is not in `lanes`"),
        ("0,1,300,L\n600,2,300,R", "spacing: 15, directions: {M: both}", "`directions`: there is no lane 'M'"),
        ("\n".join(f"{60_000 * k},{k % 2},{300 + k},0" for k in range(30)), "spacing: 15", "resolution of 60 s"),
        ("0,1,300,0\n600,2,300,0", "spacing: 15, sensors: good.csv", "give either `spacing`"),
        ("0,1,300,0\n600,2,300,0", "spacing: 15, count_at: 7", "there is no sensor 7"),
        ("\n".join(f"{2 * k},{k % 2},{300 + k},0" for k in range(60)), "spacing: 15", "units: {time: s}"),
    ],
)
def test_bad_input_gets_one_message(tmp_path, lodegraph, rows, layout, message):
    (tmp_path / "detections.csv").write_text(HEADER + rows + "\n")
    (tmp_path / "good.csv").write_text("sensor,position\n1,0\n2,20\n")
    (tmp_path / "twice.csv").write_text("sensor,position\n1,20\n2,20\n")
    (tmp_path / "nowhere.csv").write_text("sensor,where\n1,0\n2,20\n")
    (tmp_path / "road.yaml").write_text(f"task: roadside\ninputs: {{detections: detections.csv, {layout}}}\n")
    status, _, error = lodegraph("run", tmp_path / "road.yaml", "-o", tmp_path / "out")
    assert status == 2 and message in error and error.count("\n") == 1


def test_the_live_tracker_takes_names_and_both_directions_without_peaks():
    positions = {f"S{k}": 15.0 * k for k in range(12)}
    tracker = scenarios.live("roadside", positions=positions, lanes=["L", "R"], peaks=False)
    with pytest.raises(scenarios.InputError, match="does not suit `peaks=False`"):
        tracker.add(0, "S0", 300, "L")
    rising = [(613 * k, f"S{k}", None, "L") for k in range(12)]
    falling = [(1007 + 757 * k, f"S{11 - k}", None, "R") for k in range(12)]
    for report in sorted(rising + falling):
        tracker.add(*report)
    tracks = tracker.finish().tracks.groupby("lane")
    assert tracks["direction"].first().to_dict() == {"L": 1, "R": -1}
    assert tracks["speed"].mean().tolist() == pytest.approx([15 / 0.613, 15 / 0.757], abs=0.1)

"""The declared families, and a user's own, decide which reports make a track."""

from typing import Annotated

import numpy as np
import pandas as pd
import pytest

import scenarios
from factors import Array, Choice, Column, Scalar, Unknown, Vector3, factor

START = 1_700_000_000


def passing(start, speed, peak, lanes=(0,) * 14):
    noise = np.random.default_rng(start).normal(0, 0.01, len(lanes))
    times = np.rint(1000 * (START + start + 15 * np.arange(len(lanes)) / speed + noise))
    return pd.DataFrame({"time": times, "sensor": range(len(lanes)), "peak": peak + times % 7, "lane": lanes})


# A car, a fast one, a lorry, and a car that changes lanes.
ROAD = pd.concat(
    [passing(0, 24, 450), passing(4, 36, 500, (2,) * 14), passing(9, 22, 900), passing(15, 25, 480, [0] * 7 + [2] * 7)],
    ignore_index=True,
)
WHOLE = np.repeat(range(4), 14).tolist()


def run(factors, mode="offline", reports=ROAD):
    inputs = {"detections": reports.sort_values("time") if mode == "online" else reports, "spacing": 15}
    done = scenarios.run(
        {"task": "roadside", "mode": mode, "inputs": inputs, "methods": {"graph": {"factors": factors}}}
    )
    tables = done.methods["graph"].tables
    labels = tables["labels"]["track"].set_axis(inputs["detections"].index).sort_index()
    return labels.tolist(), tables, " ".join(done.warnings)


@factor
def speed_limit(motion: Vector3, limit: float = 30.0):
    return np.maximum(motion[:, 1] - limit, 0) / 0.01


@factor
def no_slow_lorries(motion: Vector3, next_motion: Vector3, strength: Scalar, wander: Scalar):
    return 1000 * np.maximum(strength + wander - 5.0, 0)[:, 0] * (motion[:, 1] + next_motion[:, 1] < 46)


@factor
def solid_line(lane: Choice, next_lane: Choice, position: Column):
    return 100.0 * (lane != next_lane) * (position > 50)


@factor
def radar(motion: Vector3, scale: Annotated[Array, Unknown(1, sigma=0.2)], speed: Column):
    return ((1 + scale[:, 0]) * motion[:, 1] - speed) / 0.05


@factor
def exact_radar(motion: Vector3, speed: Column):
    return (motion[:, 1] - speed) / 0.001


@pytest.mark.parametrize("mode", ["offline", "online"])
def test_a_users_family_decides_the_labels(mode):
    assert run({"speed_limit": {"function": speed_limit, "limit": 40}}, mode)[0] == WHOLE
    labels, tables, _ = run({"speed_limit": {"function": speed_limit}}, mode)
    assert labels[:14] == WHOLE[:14] and len(set(labels[14:28])) > 1 and tables["tracks"]["speed"].max() < 30.1


def test_its_weight_and_its_loss_count():
    assert run({"speed_limit": {"function": speed_limit, "weight": 1e-7}})[0] == WHOLE
    assert run({"speed_limit": {"function": speed_limit, "loss": {"kind": "tukey", "scale": 1}}})[0] == WHOLE


def test_it_reaches_all_of_a_tracks_variables_and_a_links_choices():
    labels, _, said = run({"no_slow_lorries": {"function": no_slow_lorries}})
    assert set(labels[28:42]) == {-1} and "took 14 of 56 reports out of their tracks" in said
    labels = run({"solid_line": {"function": solid_line}})[0]
    assert labels[:42] == WHOLE[:42] and labels[48] != labels[49]


def test_a_loss_on_a_built_in_family_decides_too():
    weak = ROAD.assign(peak=ROAD["peak"].where(ROAD.index != 5, 4000))
    plain = {"swerve": "off", "stud_gain": "off"}
    assert run(plain, reports=weak)[0][5] == -1
    robust = run(plain | {"stud_peak": {"loss": {"kind": "cauchy", "scale": 1}}}, reports=weak)
    assert robust[0] == WHOLE


def test_a_redescending_loss_on_the_motion_rejects_nothing_on_a_clean_road():
    labels, tables, said = run({"track_motion": {"loss": "tukey"}})
    assert labels == WHOLE and said == ""
    assert tables["tracks"].groupby("track")["speed"].mean().tolist() == pytest.approx([24, 36, 22, 25], abs=0.1)


@pytest.mark.parametrize(
    ("rows", "attach", "mode"),
    [
        ({"row": [4, 18]}, "exact", "offline"),
        ({"t": [START + 2.5, START + 5.67], "sensor": 4}, "exact", "offline"),
        ({"t": [START + 2.6, START + 5.7], "position": 63.0, "lane": [0, 2]}, "nearest", "offline"),
        ({"t": [START + 2.5, START + 5.67], "sensor": 4}, "exact", "online"),
    ],
)
def test_a_row_finds_its_track(rows, attach, mode):
    data = pd.DataFrame(rows).assign(speed=[24 * 1.1, 36 * 1.1])
    labels, tables, said = run({"radar": {"function": radar, "data": data, "attach": attach}}, mode)
    assert labels == WHOLE and said == "" and tables["scale"]["value"].item() == pytest.approx(0.1, abs=0.01)


@pytest.mark.parametrize("mode", ["offline", "online"])
def test_a_table_of_times_alone_reaches_every_track_on_the_road(mode):
    data = pd.DataFrame({"t": START + np.arange(18, 22, 0.5), "speed": 25.2})
    tracks = run({"exact_radar": {"function": exact_radar, "data": data}}, mode)[1]["tracks"]
    covered = tracks["speed"][tracks["t"].between(START + 18, START + 21.5)]
    assert len(covered) > 4 and covered.to_numpy() == pytest.approx(25.2, abs=0.01)


def test_a_table_may_remove_every_point_that_it_covers():
    data = pd.DataFrame({"t": START + np.arange(18, 25, 0.5), "speed": 10.0})
    labels, _, said = run({"exact_radar": {"function": exact_radar, "data": data}})
    assert set(labels[48:]) == {-1} and "out of their tracks" in said


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ({"t": [START + 5.0]}, "several tracks are on the road"),
        ({"t": [START + 5.0], "sensor": 40}, "there is no sensor '40'"),
        ({"t": [5.0], "sensor": 4}, "no row of .* is on a track"),
        ({"place": [5.0]}, "no column says which track"),
    ],
)
def test_rows_that_name_no_track_are_refused(rows, message):
    with pytest.raises(scenarios.InputError, match=message):
        run({"radar": {"function": radar, "data": pd.DataFrame(rows).assign(speed=20), "attach": "exact"}})

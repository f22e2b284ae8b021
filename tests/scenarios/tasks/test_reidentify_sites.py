"""Stations unlike the dissertation's: little measured, few common vehicles, a stop line; and the run's checks."""

import numpy as np
import pandas as pd
import pytest

import scenarios
from estimation.reidentify.stages.target_decoy import NullDistribution
from scenarios.simulators.trucks import SPEED_LIMIT, TruckSimulation, simulate_trucks

WEIGHED = ["weights", "spacings", "length", "speed"]


def simulated(**settings):
    made = simulate_trucks(TruckSimulation(**{"stations": 2, "labelled": 0, "duration": "2 h", **settings}))
    return made.stations, made.truth[["upstream", "downstream"]]


def run(stations, truth=None, distance=9000, limit=SPEED_LIMIT, method=None, **inputs):
    links = [{"from": "s1", "to": "s2", "distance": distance, "speed_limit": limit}]
    inputs = {"stations": stations, "links": links} | inputs
    done = scenarios.run({"task": "reidentify", "inputs": inputs, "reference": truth, "methods": {"graph": method}})
    return done.methods["graph"].metrics, done.methods["graph"].tables, " ".join(done.warnings)


def failed(metrics):
    return {check["name"].split(",")[0]: check for check in metrics["checks"] if not check["passed"]}


def stop_line():
    """Cars in platoons past a 1.8 m loop, and 80 m on over one of 12 m, where some brake and wait for a green light."""
    rng = np.random.default_rng(0)
    t = np.repeat(120.0 * np.arange(100), 3) + np.cumsum(rng.uniform(1.2, 3, (100, 3)), axis=1).ravel()
    speed, halts, length = 16 * rng.lognormal(0, 0.08, 300), rng.random(300) < 0.55, rng.uniform(4, 5, 300)
    arrival = t + 80 / speed * np.where(halts, 1.5, 1) * rng.lognormal(0, 0.03, 300)
    first = pd.DataFrame({"id": [f"a{k}" for k in range(300)], "t": t, "duration": (length + 1.8) / speed})
    duration = np.where(halts, rng.uniform(40, 90, 300), (length + 12) / speed)
    second = pd.DataFrame({"id": [f"b{k}" for k in range(300)], "t": arrival, "duration": duration}).sort_values("t")
    return {"s1": first, "s2": second}, pd.DataFrame({"upstream": first["id"], "downstream": second["id"].sort_index()})


@pytest.fixture(scope="module")
def weighed():
    stations, truth = simulated(measured=WEIGHED, through_share=0.6, car_share=0)
    return stations, truth, *run(stations, truth)


@pytest.mark.parametrize("stated", [True, False])
def test_a_halt_and_a_long_loop_make_no_car_a_truck(stated):
    stations, truth = stop_line()
    stations["s2"] = {"path": stations["s2"], "loop_length": "12 m"} if stated else stations["s2"]
    metrics, tables, said = run(stations, truth, 80, 16)
    assert metrics["f1"] > 0.85 and metrics["verdict"] == "passed"
    assert (tables["matches"]["class"] == "car").mean() > 0.97 and ("`loop_length`" in said) != stated
    times = tables["travel_times"]
    assert times["cars"].sum() > 250 and times["car_mean"].mean() == pytest.approx(5 * 1.27, rel=0.05)


def test_the_travel_time_follows_a_halt_and_a_weight():
    stations, truth = stop_line()
    blind = {"factors": {"arrival_time": {"effect_sigma": 1e-6}}}
    assert run(stations, truth, 80, 16)[0]["f1"] > run(stations, truth, 80, 16, blind)[0]["f1"] + 0.08

    stations, truth = simulated(measured=["weights"], distance=2000, through_share=0.8, car_share=0, duration="1 h")
    gross = {name: one[["id", "t"]].assign(GVW=one.filter(like="weight").sum(axis=1)) for name, one in stations.items()}
    hill = 70 * gross["s2"]["GVW"] / gross["s2"]["GVW"].max()
    gross["s2"] = gross["s2"].assign(t=gross["s2"]["t"] + hill).sort_values("t")
    assert run(gross, truth, 2000)[0]["f1"] > max(0.8, run(gross, truth, 2000, method=blind)[0]["f1"] + 0.05)


def test_times_and_lanes_alone_serve_a_short_link():
    metrics, _, said = run(*simulated(measured=[], distance=600, through_share=0.9, car_share=0), 600)
    assert metrics["f1"] > 0.8 and metrics["calibration_error"] < 0.05 and "no measurement in common" in said
    assert "chance" in failed(run(*simulated(measured=[]))[0])


def test_a_gross_weight_is_compared_with_the_sum_of_axle_weights():
    stations, truth = simulated(measured=["weights"], distance=2000, through_share=0.8, car_share=0)
    stations["s2"] = stations["s2"][["id", "t", "lane"]].assign(weight=stations["s2"].filter(like="weight").sum(axis=1))
    metrics, tables, _ = run(stations, truth, 2000)
    assert metrics["f1"] > 0.88 and "unknown" not in set(tables["matches"]["class"])


def test_ids_may_be_absent_or_start_from_one_at_each_station(weighed):
    stations, truth, metrics, tables, _ = weighed
    assert run({name: one.drop(columns="id") for name, one in stations.items()}, truth)[1]["matches"].equals(
        tables["matches"]
    )

    counted = {name: one.assign(id=np.arange(len(one)) + 1) for name, one in stations.items()}
    numbers = truth.apply(lambda ids: ids.str[3:])
    found, again, _ = run(counted, numbers)
    assert found["f1"] == metrics["f1"] == run(counted, truth)[0]["f1"]
    assert again["matches"]["downstream"].tolist() == tables["matches"]["downstream"].str[3:].tolist()


def test_an_id_that_fits_several_links_needs_its_stations():
    stations = {name: pd.DataFrame({"id": [1, 2], "t": [t, t + 9]}) for name, t in (("s1", 0), ("s2", 300), ("s3", 1))}
    links = [{"from": name, "to": "s2", "distance": 9000, "speed_limit": 29} for name in ("s1", "s3")]
    known = pd.DataFrame({"upstream": [1], "downstream": [2]})
    with pytest.raises(scenarios.InputError, match="fits several links"):
        run(stations, links=links, known=known)
    matches = run(stations, links=links, known=known.assign(**{"from": "s3"}))[1]["matches"]
    assert matches[["from", "upstream", "downstream"]].to_numpy().tolist() == [["s3", "1", "2"]]


@pytest.mark.parametrize("flow", [40, 250, 1000])
@pytest.mark.parametrize("measured", [WEIGHED, ["duration", "signature"]], ids=["weighed", "loops"])
def test_roads_that_share_no_vehicle_give_no_match_at_any_volume(flow, measured):
    metrics, tables, said = run(simulated(flow=flow, measured=measured, through_share=0, duration="1 h")[0])
    assert metrics["matches"] == 0 and "few or no common vehicles" in said and set(failed(metrics)) == {"chance"}
    assert len(tables["calibration"]) == 0 and tables["travel_times"]["typical"].isna().all()


def test_a_few_common_vehicles_are_found_and_chance_is_counted():
    metrics, _, _ = run(*simulated(measured=WEIGHED, through_share=0.12, car_share=0, duration="3 h"))
    wrong = metrics["matches"] * (1 - metrics["osmr2"])
    assert metrics["f1"] > 0.7 and wrong / 3 < metrics["chance_matches"] < 3 * wrong


def test_a_likeness_is_worth_no_more_than_its_rarity():
    null = NullDistribution.of(np.array([5.0, -30, 0]), np.array([900.0, 1, 99]))
    np.testing.assert_allclose(null.bounded(np.array([-40.0, -20, -3, 1])), [-40, np.log(1e-3), -3, 1])


def test_a_clean_run_passes_its_checks(weighed):
    *_, metrics, _, said = weighed
    names = {check["name"].split(",")[0] for check in metrics["checks"]}
    assert metrics["verdict"] == "passed" and said == ""
    assert names == {"chance", "ambiguity", "travel time", "steadiness", "calibration", "link_time"}


def test_the_checks_notice_a_wrong_distance_a_wrong_unit_and_shifted_labels(weighed):
    stations, truth, *_ = weighed
    assert set(failed(run(stations, distance=17_000)[0])) == {"travel time"}
    pounds = stations["s2"].assign(**2.2046 * stations["s2"].filter(like="weight"))
    assert "weights are 2." in failed(run(stations | {"s2": pounds})[0])["calibration"]["finding"]
    pairs = truth.dropna().head(20)
    shifted = pairs.assign(upstream=[f"s1-{int(name[3:]) + 1}" for name in pairs["upstream"]])
    assert "known pairs" in failed(run(stations, known=shifted)[0])


def test_a_check_says_when_a_clock_was_wrong():
    stations, _ = simulated(measured=WEIGHED, through_share=0.6, duration="4 h")
    t = stations["s2"]["t"]
    stations["s2"] = stations["s2"].assign(t=t.where(~t.between(27_000, 30_600), 57_600 - t)).sort_values("t")
    spans = failed(run(stations)[0])["steadiness"]["spans"]
    assert 26_400 < spans[0][0] < 28_000 and 29_400 < spans[-1][1] < 31_200


def test_a_setting_with_nothing_to_act_on_is_warned_of_and_a_sigma_counts(weighed):
    stations, _, _, tables, _ = weighed
    changes = {"same_signature": {"weight": 2}, "same_weights": {"sigma": 0.5}}
    _, changed, said = run(stations, method={"factors": changes})
    assert "`factors.same_signature` is set" in said and "same_weights" not in said
    assert changed["matches"]["probability"].sum() != tables["matches"]["probability"].sum()

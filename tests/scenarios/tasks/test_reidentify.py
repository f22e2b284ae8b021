"""Simulated surveys, whose truth the simulator knows, and the acceptance cases."""

import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import yaml

import scenarios
from estimation.graph.match_probabilities import by_elimination
from estimation.reidentify.methods import GRAPH
from scenarios.simulators.trucks import SPEED_LIMIT, TruckSimulation, simulate_trucks, write_trucks

WEIGHED = ["weights", "spacings", "length", "speed"]
EVERYTHING = [*WEIGHED, "duration", "signature", "body"]
SMALL = {"stations": 2, "duration": "1 h", "labelled": "20 min", "flow": 150, "measured": EVERYTHING}


def survey(folder, methods=None, **settings):
    values = {"task": "reidentify", "methods": methods} | write_trucks(TruckSimulation(**settings), folder, "")
    (folder / "s.yaml").write_text(yaml.safe_dump(values, sort_keys=False))
    return folder / "s.yaml"


def edit(file, change):
    change(pd.read_csv(file)).to_csv(file, index=False)


@pytest.mark.parametrize(
    ("settings", "f1"),
    [
        ({"stations": 2, "measured": ["weights"], "car_share": 0}, 0.8),
        ({"stations": 4, "merging": 3, "through_share": 0.7, "measured": ["signature"]}, 0.8),
        ({"stations": 2, "through_share": 1}, 0.95),
    ],
)
def test_without_labels_the_probabilities_are_honest(tmp_path, settings, f1):
    metrics = scenarios.run(survey(tmp_path, labelled=0, **settings)).methods["graph"].metrics
    assert metrics["f1"] > f1 and metrics["calibration_error"] < 0.06


def test_a_chain_gives_calibration_travel_times_and_whole_routes(tmp_path):
    settings = {"stations": 3, "merging": 1, "through_share": 0.7, "measured": WEIGHED, "fleet_share": 0.1, "seed": 2}
    made = simulate_trucks(TruckSimulation(**settings))
    result = scenarios.run(survey(tmp_path, **settings)).methods["graph"]
    tables = result.tables
    calibration = tables["calibration"].set_index(["from", "quantity"])["difference"]
    for name, first, second in zip(("s1", "s2"), made.detectors, made.detectors[1:], strict=False):
        assert calibration[name, "weight"] == pytest.approx(second.weight.mean() / first.weight.mean() - 1, abs=0.012)
        assert calibration[name, "spacing"] == pytest.approx(second.scale / first.scale - 1, abs=0.003)
    times = tables["travel_times"].query("`from` == 's1' and trucks > 3")
    true = 1.08 * 9000 / SPEED_LIMIT * made.congestion[0].slowness(times["t"] + 150)
    np.testing.assert_allclose(times["typical"], true, rtol=0.05)
    pairs = made.truth.dropna()
    through = tables["path_flows"].groupby("route")["vehicles"].sum()["s1 > s2 > s3"]
    assert through == pytest.approx(pairs["upstream"].isin(pairs["downstream"]).sum(), rel=0.08)
    assert tables["matches"]["upstream"].is_unique and tables["matches"]["downstream"].is_unique
    assert result.graph.error(result.values) == pytest.approx(result.metrics["solver"]["cost"])
    assert result.discrete_graph.size() >= len(result.tables["matches"])


def test_stated_probabilities_are_gtsams_marginals(tmp_path):
    found = scenarios.run(survey(tmp_path, **SMALL | {"measured": ["weights"]})).methods["graph"]._estimate
    stated = dict(
        zip(zip(found.matches.upstream, found.matches.downstream, strict=True), found.probability, strict=True)
    )
    likely, doubtful = found.association[found.association.cost < 5], 0
    for part in (likely[rows] for rows in likely.components() if len(rows) <= 14):
        for *pair, exact in zip(part.left, part.right, by_elimination(part), strict=True):
            if tuple(pair) in stated:
                assert stated[tuple(pair)] == pytest.approx(exact, abs=0.02)
                doubtful += exact < 0.95
    assert doubtful > 3


def test_known_pairs_hold_against_looks_and_time(tmp_path):
    scenario = survey(tmp_path, **SMALL)
    first, second = (pd.read_csv(tmp_path / f"{name}.csv")["id"] for name in ("s1", "s2"))
    denied = pd.read_csv(tmp_path / "truth.csv").dropna()["downstream"].iloc[5]
    (tmp_path / "known.csv").write_text(f"upstream,downstream\n{first[0]},{second.iloc[-1]}\n,{denied}\n")
    matches = scenarios.run(scenario).methods["graph"].tables["matches"].set_index("downstream")
    assert matches.loc[second.iloc[-1], "upstream"] == first[0] and denied not in matches.index


@pytest.mark.slow
def test_every_family_can_be_switched_off_or_reweighted(tmp_path):
    changes = {term.name: {term.name: "off"} for term in GRAPH.terms}
    hard = ("one_partner", "confirmed_pair")
    changes["heavy"] = {term.name: {"weight": 2} for term in GRAPH.terms if term.name not in hard}
    changes["doubted"] = {"confirmed_pair": {"weight": 0.2}}
    changes["discrete"] = {term.name: "off" for term in GRAPH.terms if term.family.variables}
    methods = {name: {"uses": "graph", "factors": factors} for name, factors in changes.items()}
    run = scenarios.run(survey(tmp_path, {"graph": {"options": {"rounds": 3}}} | methods, **SMALL))
    assert run.passed and run.table()["f1"].min() > 0.6, run.table()["f1"].to_string()
    stated = {name: result.tables["matches"]["probability"].sum() for name, result in run.methods.items()}
    assert [name for name in changes if stated[name] == stated["graph"]] == []


def test_users_families_join_both_halves_of_the_graph(tmp_path):
    (tmp_path / "own.py").write_text(
        "from factors import Choice, Column, Scalar, factor\n\n@factor\n"
        "def short_only(match: Choice, downstream_length: Column):\n"
        "    return 100.0 * match * (downstream_length > 15)\n"
        "\n@factor\ndef probe(delay: Scalar, measured: Column):\n    return (delay[:, 0] - measured) / 1e-4\n"
    )
    (tmp_path / "probe.csv").write_text("t,measured\n0,0.25\n90000,0.25\n")
    factors = {"short_only": {"function": "own.py"}, "probe": {"function": "own.py", "data": "probe.csv"}}
    scenario = survey(tmp_path, {"graph": {"factors": factors}}, **SMALL | {"labelled": 0})
    tables = scenarios.run(scenario).methods["graph"].tables
    assert 10 < pd.read_csv(tmp_path / "s2.csv", index_col="id")["length"][tables["matches"]["downstream"]].max() <= 15
    np.testing.assert_allclose(tables["travel_times"]["typical"], np.exp(0.25) * 9000 / SPEED_LIMIT, rtol=1e-3)


def test_stations_may_measure_different_things_and_miss_some(tmp_path):
    scenario = survey(tmp_path, {"graph": None, "swbm": None}, measured=EVERYTHING, duration="2 h", through_share=0.6)
    edit(tmp_path / "s1.csv", lambda table: table.filter(regex="^(id|t|signature.*)$"))
    edit(tmp_path / "s2.csv", lambda table: table.filter(regex="^(id|t|weight.*|spacing.*)$"))
    edit(tmp_path / "s3.csv", lambda table: table.assign(**table.iloc[:, 2:].where(table["t"] % 20 > 1)))
    table = scenarios.run(scenario, tmp_path / "out").table()
    assert table.loc["graph", "f1"] > 0.8 > table.loc["swbm", "f1"] > 0.2


def test_swbm_takes_priors_and_drops_a_link_that_a_shorter_path_beats(tmp_path):
    scenario = survey(tmp_path, {"swbm": None}, merging=1, measured=["duration", "signature", "body"], duration="2 h")
    values = yaml.safe_load(scenario.read_text())
    links = [*values["inputs"]["links"], {"from": "s1", "to": "s3", "distance": "30 km", "speed_limit": "65 mph"}]
    (tmp_path / "confusion.csv").write_text("body,named,share\nvan,van,0.85\nvan,tank,0.05\n")
    values["inputs"] |= {"links": [link | {"path_flow": 10} for link in links], "confusion": "confusion.csv"}
    values["methods"]["sized"] = {"uses": "fixed-threshold", "options": {"weight_ratio": 0.1}}
    scenario.write_text(yaml.safe_dump(values, sort_keys=False))
    run = scenarios.run(scenario)
    assert "from s1 to s3 is not used" in run.warnings[0]
    assert {"signature", "travel_time", "body"} <= set(run.methods["swbm"].metrics["fusion_weights"]["all links"])
    assert run.table()["f1"].min() > 0.55


def write_convoys(folder, seconds, length=20.0, noise=0.005):
    """Two loops 10 km apart. Four in five pass both, in pairs that look alike; the first hour is known."""
    rng, t = np.random.default_rng(0), np.arange(240) * 30.0
    shapes = np.repeat(rng.normal(0, 0.1, (120, 6)), 2, axis=0) @ np.sin(np.outer(range(1, 7), np.linspace(0, 3, 50)))
    t[1::2] += 210
    ids, through = np.arange(240).astype(str), np.arange(240) % 5 > 0
    for name, times, rows in (("a", t, through), ("b", t + seconds(t) + rng.normal(0, 3, 240), slice(None))):
        table = pd.DataFrame(1 + shapes + rng.normal(0, noise, shapes.shape)).rename(
            columns=lambda k: f"signature_{k + 1}"
        )
        table = table.assign(id=np.char.add(name, ids), t=times, length=length)
        table[rows].sort_values("t").to_csv(folder / f"{name}.csv", index=False)
    truth = pd.DataFrame(
        {"upstream": np.where(through, np.char.add("a", ids), ""), "downstream": np.char.add("b", ids)}
    )
    truth.to_csv(folder / "truth.csv", index=False)
    truth[t < 3600].to_csv(folder / "known.csv", index=False)
    stations, link = {name: str(folder / f"{name}.csv") for name in "ab"}, {"from": "a", "to": "b", "distance": 10_000}
    inputs = {"stations": stations, "links": [link | {"speed_limit": 25}], "known": str(folder / "known.csv")}
    return {"task": "reidentify", "inputs": inputs, "reference": str(folder / "truth.csv")}


def test_swbm_follows_congestion_to_tell_lookalikes_apart(tmp_path):
    scenario = write_convoys(tmp_path, lambda t: 450 + t / 12)
    assert scenarios.run(scenario | {"methods": {"swbm": None}}).methods["swbm"].metrics["f1"] > 0.85


def test_the_fixed_threshold_is_tuned_on_known(tmp_path):
    methods = {"tuned": {"uses": "fixed-threshold"}, "two": {"uses": "fixed-threshold", "options": {"distance": 2}}}
    f1 = scenarios.run(write_convoys(tmp_path, lambda t: 450, noise=0.06) | {"methods": methods}).table()["f1"]
    assert f1["tuned"] > f1["two"] + 0.2


def test_a_baseline_says_that_it_leaves_out_cars_and_speeders_and_can_take_them_in(tmp_path):
    options = {"cars": True, "fastest": 0.6}
    methods = {"fixed-threshold": None, "all": {"uses": "fixed-threshold", "options": options}}
    run = scenarios.run(write_convoys(tmp_path, lambda t: 350, length=np.tile([4.5, 20], 120)) | {"methods": methods})
    (warning,) = run.warnings
    assert warning.startswith("fixed-threshold:") and "options.cars" in warning and "options.fastest" in warning
    assert run.methods["all"].metrics["matches"] > 150
    with pytest.raises(scenarios.InputError, match="no two trucks lie within its windows"):
        scenarios.run(write_convoys(tmp_path, lambda t: 450, length=4.5) | {"methods": {"fixed-threshold": None}})


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("s.yaml", "to: s2", "to: s22", "there is no station 's22'; did you mean 's2'?"),
        ("s.yaml", "speed_limit: 29.0", "speed_limit: 105", "must be at most 50 m/s"),
        ("s.yaml", "s2: s2.csv", "s2: {path: s2.csv, time_offset: 1 day}", "the clocks do not overlap"),
        ("s.yaml", "methods: null", "methods: {swbm: }", "confirm more vehicles"),
        ("s.yaml", "methods: null", "methods: {graph: {factors: {one_partner: {weight: 2}}}}", "is a hard rule"),
        ("s.yaml", "methods: null", "methods: {graph: {factors: {confirmed_pair: {weight: 2}}}}", "is certain"),
        ("known.csv", r"\Z", "s1-999,s2-99\n", "no station has the id 's1-999'"),
        ("known.csv", r"\Z", "s2-90,s1-99\n", "no link leads from the station of 's2-90'"),
        ("known.csv", r"\Z", "s1-170,s2-60\n", "'s1-170' passes after its partner"),
        ("known.csv", r"\Z", ",s2-99\n,s2-99\n", "'s2-99' is listed twice"),
    ],
)
def test_faults_are_named(tmp_path, lodegraph, file, old, new, message):
    scenario = survey(tmp_path, **SMALL | {"labelled": "3 min"})
    (tmp_path / file).write_text(re.sub(old, new, (tmp_path / file).read_text()))
    status, _, error = lodegraph("run", scenario, "-o", tmp_path / "out")
    assert status == 2 and message in " ".join(error.split())


@pytest.mark.parametrize("case", ["trucks-corridor", "trucks-network"])
def test_acceptance_case(shared, meets_targets, tmp_path, case):
    folder = shared / "cases" / case
    reference = {"path": str(folder / "truth.csv"), "cars": next(map(str, folder.glob("truth_cars.csv")), None)}
    run = scenarios.run(
        folder / "scenario.yaml", tmp_path, {"reference": reference, "methods.graph": None, "methods.swbm": None}
    )
    meets_targets(case, tmp_path / "graph")
    command = [sys.executable, shared / "tools" / "score.py", folder, tmp_path / "swbm"]
    scored = subprocess.run(command, capture_output=True, text=True, check=False).stdout
    for name, value in re.findall(r"(osmr\d|fmr\d|f1|brier) ([\d.]+)", scored):
        assert run.methods["swbm"].metrics[name] == pytest.approx(float(value), rel=1e-3)
    assert "f1" in scored and run.methods["swbm"].metrics["f1"] > 0.81  # the case's own implementation


@pytest.mark.parametrize("case", ["trucks-corridor", "trucks-network"])
def test_acceptance_case_without_labels(shared, meets_targets, tmp_path, case):
    matches = scenarios.run(shared / "cases" / case / "scenario.yaml", None, ["inputs.known="]).methods["graph"].tables
    matches["matches"].to_csv(tmp_path / "matches.csv")
    meets_targets(case, tmp_path)

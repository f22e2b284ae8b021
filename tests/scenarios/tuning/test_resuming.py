"""A journal outlives new keys and changed defaults, and is never taken for another tuning's."""

import copy
import hashlib
import json
import shutil
from dataclasses import replace

import pytest

import scenarios
from scenarios import tasks
from scenarios.config import yaml_text
from scenarios.config.scenario import load
from scenarios.files.fingerprints import file_hash
from scenarios.tuning import format_1, tuner

SIGMA = "methods.graph.factors.nhc.sigma"
SITE = {"drives": 3, "floors": 1, "length": 40, "imu_rate": 25}
OTHERS = [
    {"seed": 1},
    {"minimize": "graph.horizontal_mean"},
    {"set": {"simulate.seed": 1}},
    {"set": {"simulate.layout": "spiral"}},
    {"set": {"methods.graph.factors.nhc.loss": "huber"}},
    {"set": {"methods.graph.factors.mounting": "off"}},
    {"set": {"inputs.place": {"lat": 1, "lon": 2}}},
]


def tune(folder, **overrides):
    def evaluate(jobs):
        return [{"graph": {"horizontal_p95": 1.0, "horizontal_mean": 1.0}} for _ in jobs]

    return tuner.tune(folder / "tuning.yaml", folder / "out", overrides, evaluate=evaluate)


def released(root, task):
    file = root / "tests" / "released" / "1" / "scenarios" / f"{task}.yaml"
    return file, yaml_text.parse(file.read_text("utf-8"), file, file.parent)[0]


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "magnetic-map.yaml").write_text(json.dumps({"task": "magnetic-map", "simulate": SITE}))
    tuning = {"scenario": "magnetic-map.yaml", "minimize": "graph.horizontal_p95", "trials": 2}
    (tmp_path / "tuning.yaml").write_text(json.dumps(tuning | {"parameters": {SIGMA: {"from": 0.01, "to": 0.1}}}))
    return tmp_path


def begin_in_format_1(folder, root):
    """That format's own recipe, on the scenario as its release resolved it."""
    file, then = released(root, "magnetic-map")
    then["methods"] = {"graph": then["methods"]["graph"]}
    parameters = {SIGMA: {"low": 0.01, "to": 0.1, "log": False, "integer": False, "choices": None}}
    search = {"maximize": None, "minimize": "graph.horizontal_p95", "parameters": parameters, "batch": 1, "seed": 0}
    inputs = [file_hash(path) for path in load(file, (), folder / "simulated").paths.named]
    header = {
        "format_version": 1,
        "fingerprint": hashlib.sha256(json.dumps([search, then, inputs]).encode()).hexdigest(),
    }
    trials = [{"values": values, "score": 1.0, "error": None, "predicted": None} for values in ({}, {SIGMA: 0.05})]
    (folder / "out").mkdir()
    (folder / "out" / "trials.jsonl").write_text("".join(json.dumps(line) + "\n" for line in [header, *trials]))


@pytest.fixture(params=[1, 2], ids=["format 1", "format 2"])
def begun(request, folder, root):
    if request.param == 1:
        begin_in_format_1(folder, root)
    else:
        assert not any("scored by" in warning for warning in tune(folder).warnings)
    return folder


def test_a_journal_resumes_under_other_defaults_and_says_so(begun, monkeypatch):
    task = tasks.get("magnetic-map")
    graph, *others = task.methods
    terms = [
        replace(term, settings=term.settings.model_copy(update={"weight": 2.0})) if term.name == "imu" else term
        for term in graph.terms
    ]
    monkeypatch.setattr(type(task), "methods", [replace(graph, terms=[*terms, replace(terms[0], name="new")]), *others])
    lines = (begun / "out" / "trials.jsonl").read_text().splitlines()
    (warning,) = (warning for warning in tune(begun, trials=3).warnings if "scored by" in warning)
    assert warning.startswith("2 of 3 trials") and "methods.graph.factors.imu.weight" in warning
    assert (begun / "out" / "trials.jsonl").read_text().splitlines()[:-1] == lines


def test_another_tuning_is_refused(begun):
    for other in OTHERS:
        with pytest.raises(scenarios.InputError, match="another scenario"):
            tune(begun, **other)


def test_format_1_simulates_with_the_defaults_of_its_day(folder, root, monkeypatch):
    begin_in_format_1(folder, root)
    record = copy.deepcopy(format_1._record())
    record["tasks"]["magnetic-map"]["simulate"]["?"] |= {"floors": 1}
    monkeypatch.setattr(format_1, "_record", lambda: record)
    site = {key: value for key, value in SITE.items() if key != "floors"}
    (folder / "magnetic-map.yaml").write_text(json.dumps({"task": "magnetic-map", "simulate": site}))
    assert any("simulate.floors" in warning for warning in tune(folder, trials=3).warnings)


def test_a_tuning_may_move_and_be_respelled(folder, tmp_path_factory):
    scenarios.simulate("magnetic-map", folder / "site", SITE)
    tune(folder, scenario=str(folder / "site" / "scenario.yaml"))
    moved = shutil.copytree(folder, tmp_path_factory.mktemp("elsewhere") / "copy")
    respelled = {"title": "Another", "reference.max_gap": "1500 ms"}
    result = tune(moved, scenario=str(moved / "site" / "scenario.yaml"), trials=3, set=respelled)
    assert not any("scored by" in warning for warning in result.warnings)


@pytest.mark.parametrize("task", ["dipole", "drive", "magnetic-map", "placement", "reidentify", "roadside"])
def test_the_record_gives_every_methods_defaults_as_they_were_released(root, tmp_path, task):
    file, then = released(root, task)
    bare = {name: {"uses": entry["uses"]} for name, entry in then["methods"].items()}
    (tmp_path / file.name).write_text(json.dumps(then | {"methods": bare}), encoding="utf-8")
    scenario = load(tmp_path / file.name, (), tmp_path / "simulated")
    for name, entry in then["methods"].items():
        assert json.dumps(format_1.scenario_then(scenario, name)) == json.dumps(then | {"methods": {name: entry}})

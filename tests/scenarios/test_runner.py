import hashlib
import json
import re

import gtsam
import pandas as pd
import pytest

import scenarios
from scenarios.files import run_folder
from scenarios.files.writers import write_csv


def contents(folder):
    return {name: (folder / name).read_bytes() for name in run_folder.files_in(folder)}


def test_a_run_writes_its_folder_and_its_scenario_repeats_it(lodegraph, scenario, drive, tmp_path):
    file = scenario(
        "title: <script>alert(1)</script>",
        "reference: truth.csv",
        "methods: {graph: {factors: {mounting: {sigma: 7.3 deg}, zero_rotation: off}}}",
        "expect: {graph.horizontal_rmse: {below: 200 cm}}",
    )
    first, second = tmp_path / "first", tmp_path / "second"
    status, out, error = lodegraph("run", file, "-o", first)
    assert (status, error) == (0, "")
    assert re.search(r"^graph +0\.\d+", out, re.MULTILINE)
    assert "\x1b" not in out
    metrics = json.loads((first / "metrics.json").read_text())
    assert metrics["methods"]["graph"]["solver"]["status"] == "converged"
    digest = hashlib.sha256((drive / "imu.csv").read_bytes()).hexdigest()
    assert metrics["input_sha256"][str(drive / "imu.csv")] == digest
    assert sorted(metrics["files"]) == run_folder.files_in(first)
    page = (first / "report.html").read_text(encoding="utf-8")
    assert "<script>alert" not in page
    assert not re.search(r'(src|href)="(?!data:|#)', page)
    assert page.count("<img") == len(list((first / "figures").glob("*.png"))) >= 5

    assert lodegraph("run", first / "scenario.yaml", "-o", second)[0] == 0
    for name in ("scenario.yaml", "graph/trajectory.csv", "graph/trajectory.tum"):
        assert (first / name).read_bytes() == (second / name).read_bytes()


def test_python_gets_the_graph_and_the_tables(scenario):
    result = scenarios.run(scenario(), overrides={"methods.graph.options.rate": "20 Hz"}).methods["graph"]
    assert isinstance(result.graph, gtsam.NonlinearFactorGraph)
    assert result.graph.error(result.values) == pytest.approx(result.metrics["solver"]["cost"])
    assert result.tables["trajectory"]["t"].diff().median() == pytest.approx(0.05)


def test_a_missed_expectation_fails_the_run_and_keeps_its_results(lodegraph, scenario, tmp_path):
    file = scenario("reference: truth.csv", "methods: {fixes: }", "expect: {fixes.horizontal_rmse: {below: 1 mm}}")
    status, _, error = lodegraph("run", file, "-o", tmp_path / "out")
    assert status == 1
    assert "FAILED: fixes.horizontal_rmse" in error
    assert (tmp_path / "out" / "fixes" / "trajectory.csv").exists()


def test_an_ill_posed_method_does_not_lose_the_others(scenario):
    run = scenarios.run(scenario("methods: {loose: {uses: graph, factors: {imu: off, start: off}}, fixes: }"))
    assert not run.passed
    assert list(run.methods) == ["fixes"]
    assert re.search(r"do not determine '\w+'.*whose factors are", run.metrics["failed"]["loose"])


@pytest.mark.parametrize(
    ("file", "spoil", "cause"),
    [
        ("imu.csv", None, "no such file"),
        ("imu.csv", lambda table: table[:0], "no rows"),
        ("imu.csv", lambda table: table.drop(columns="gz"), "column 'gz' is missing"),
        ("imu.csv", lambda table: table.assign(ax=table.ax / 9.8, ay=table.ay / 9.8, az=table.az / 9.8), "gravity"),
        ("gnss.csv", lambda table: table.assign(lat=table.lat.mask(table.index == 3, 95.0)), "line 5.*impossible lat"),
        ("gnss.csv", lambda table: table.assign(t=table.t + 1e6), "clocks do not overlap"),
        ("truth.csv", lambda table: table.assign(t=table.t + 1e6), "clocks do not overlap"),
    ],
)
def test_a_bad_input_exits_2_and_writes_nothing(lodegraph, scenario, drive, tmp_path, file, spoil, cause):
    if spoil:
        spoil(pd.read_csv(drive / file)).to_csv(drive / file, index=False)
    else:
        (drive / file).unlink()
    status, _, error = lodegraph("run", scenario("reference: truth.csv"), "-o", tmp_path / "new" / "out")
    assert (status, error.count("\n")) == (2, 1)
    assert re.search(f"{file}.*{cause}", error)
    assert not (tmp_path / "new").exists()


def stage_run(stage, label, names):
    for name in names:
        (stage / name).parent.mkdir(exist_ok=True)
        (stage / name).write_text(label)
    (stage / "metrics.json").write_text(json.dumps({"format_version": 1, "files": [*names, "metrics.json"]}))


@pytest.mark.parametrize("killed", [False, True])
@pytest.mark.parametrize("moves", range(7))
def test_an_interruption_at_any_move_leaves_the_earlier_run(tmp_path, monkeypatch, moves, killed):
    with run_folder.staging(tmp_path) as stage:
        stage_run(stage, "old", ["report.html", "old/a.csv"])
        run_folder.publish(stage, tmp_path)
    (tmp_path / "old" / "notes.txt").write_text("mine")
    before, allowed, move = contents(tmp_path), iter(range(moves + 1)), run_folder._move

    def failing(source, target):
        if next(allowed, None) == moves:
            if killed:  # nothing is tidied up
                monkeypatch.setattr(run_folder, "_restore", lambda folder: None)
            raise KeyboardInterrupt
        move(source, target)

    monkeypatch.setattr(run_folder, "_move", failing)
    with pytest.raises(KeyboardInterrupt), run_folder.staging(tmp_path) as stage:
        stage_run(stage, "new", ["report.html", "new/a.csv"])
        run_folder.publish(stage, tmp_path)
    monkeypatch.undo()
    if killed:
        with run_folder.staging(tmp_path):
            pass
    assert contents(tmp_path) == before

    with run_folder.staging(tmp_path) as stage:
        stage_run(stage, "new", ["report.html", "new/a.csv"])
        run_folder.publish(stage, tmp_path)
    assert list(contents(tmp_path)) == ["metrics.json", "new/a.csv", "old/notes.txt", "report.html"]


def test_a_run_never_overwrites_a_users_file(lodegraph, drive):
    before = contents(drive)
    status, _, error = lodegraph("run", drive / "scenario.yaml", "-o", drive)
    assert (status, contents(drive)) == (2, before)
    assert "would overwrite" in error


def test_two_runs_cannot_share_a_folder(tmp_path):
    with run_folder.staging(tmp_path), pytest.raises(scenarios.InputError, match="another run"):
        scenarios.run("kitti-drive", tmp_path)


def test_simulation_is_seeded_and_overwrites_nothing(lodegraph, tmp_path):
    for folder, seed in (("a", 1), ("b", 1), ("c", 2)):
        assert lodegraph("simulate", "-o", tmp_path / folder, "--seed", seed, "--set", "duration=20 s")[0] == 0
    assert contents(tmp_path / "a") == contents(tmp_path / "b") != contents(tmp_path / "c")
    assert lodegraph("simulate", "-o", tmp_path / "a", "--seed", 2, "--set", "duration=20 s")[0] == 2
    assert contents(tmp_path / "a") == contents(tmp_path / "b")


def test_list_gives_units_and_defaults(lodegraph):
    assert "kitti-drive" in lodegraph("list")[1]
    assert "| `sigma` | 0.07 m/s |" in lodegraph("list", "nhc")[1]
    assert lodegraph("list", "nch")[0] == 2


def test_text_that_a_spreadsheet_would_run_stays_text(tmp_path):
    write_csv(pd.DataFrame({"name": ["=1+1", "-3", "a,b"], "x": [-1.0, 2, 3]}), tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text() == 'name,x\n\'=1+1,-1.0\n-3,2.0\n"a,b",3.0\n'

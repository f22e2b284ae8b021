import json
import logging
import os
import shutil
import signal
import socket
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import scenarios
from estimation import parallel
from estimation.drive.methods import IMU_GNSS
from estimation.magnetic_map.stages.front_end import dead_reckoning
from scenarios.workers import cache, cluster

QUICK = "task: drive\nsimulate: {duration: 20 s, imu_rate: 25 Hz}\nmethods: {graph: }\n"
ONE = ("--metric", "horizontal_rmse")


@pytest.fixture
def quick(tmp_path):
    (tmp_path / "quick.yaml").write_text(QUICK)
    return tmp_path / "quick.yaml"


def errors(folder):
    table = pd.read_csv(folder / "results.csv", keep_default_na=False).query("metric == 'horizontal_rmse'")
    return table.set_index(["log", "seed", "variant", "method"])["value"]


def finished(folder):
    return {file: file.stat().st_mtime_ns for file in folder.glob("runs/*/metrics.json")}


def wait_until(condition, process):
    deadline = time.monotonic() + 300
    while not condition():
        assert process.poll() is None
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_seeds_and_a_grid_give_scipys_intervals_and_single_runs_values(lodegraph, quick, tmp_path):
    out, grid = tmp_path / "study", "methods.graph.factors.nhc.sigma=0.07 m/s,2 m/s"
    status, printed, _ = lodegraph("sweep", quick, "-o", out, "--seeds", 4, "--grid", grid, "--jobs", 1, *ONE)
    assert status == 0
    assert "8 runs, 0 of them" in printed
    values = errors(out)[""].xs("graph", level="method").unstack()
    tight, loose = values["nhc.sigma=0.07 m/s"], values["nhc.sigma=2 m/s"]
    alone = scenarios.run(quick, overrides={"simulate.seed": 2}).methods["graph"].metrics["horizontal_rmse"]
    assert tight[2] == pytest.approx(alone, abs=1e-6)
    row = pd.read_csv(out / "summary.csv").query("variant == 'nhc.sigma=2 m/s' and method == 'graph'").iloc[0]
    np.testing.assert_allclose([row["low"], row["high"]], stats.ttest_1samp(loose, 0).confidence_interval(), atol=1e-5)
    paired = stats.ttest_rel(loose, tight).confidence_interval()
    np.testing.assert_allclose([row["difference_low"], row["difference_high"]], paired, atol=1e-5)
    nees = pd.read_csv(out / "nees.csv").iloc[0]
    assert (nees["low"], nees["high"]) == pytest.approx((4.404 / 4, 23.337 / 4), abs=1e-3)  # tables, 12 degrees
    assert r"horizontal\_rmse & m & nhc.sigma=2 m/s & graph & 4 &" in (out / "summary.tex").read_text()
    assert "| horizontal_rmse | m | nhc.sigma=2 m/s | graph | 4 |" in (out / "summary.md").read_text()

    assert lodegraph("compare", *sorted(out.glob("runs/[0-9a-f]*")), "-o", tmp_path / "again", *ONE)[0] == 0
    again = pd.read_csv(tmp_path / "again" / "summary.csv").query("method == 'graph'")
    assert sorted(again["mean"]) == pytest.approx(sorted([tight.mean(), loose.mean()]), abs=1e-6)
    assert again["difference"].abs().max() == pytest.approx(abs(row["difference"]), abs=1e-6)


def test_a_failed_log_is_reported_and_only_changed_logs_run_again(lodegraph, scenario, drive, tmp_path):
    for name in ("a", "<b>=[1]", "broken", "lonely"):
        shutil.copytree(drive, tmp_path / "logs" / name)
    (tmp_path / "logs" / "broken" / "imu.csv").write_text("t,ax\n1,2\n")
    (tmp_path / "logs" / "lonely" / "gnss.csv").unlink()
    keys = {"inputs.imu": "imu", "inputs.gnss": "gnss", "reference": "truth"}
    each = [f"--each={key}={tmp_path}/logs/*/{name}.csv" for key, name in keys.items()]
    command = ["sweep", scenario("methods: {fixes: }"), "-o", tmp_path / "study", "--jobs", 1, *each, *ONE]
    status, _, error = lodegraph(*command)
    assert status == 1, error
    assert "broken" in error
    assert list(pd.read_csv(tmp_path / "study" / "failures.csv")["log"]) == ["broken", "lonely"]
    assert list(errors(tmp_path / "study").index.unique("log")) == ["<b>=[1]", "a"]
    assert "2 of them finished" in lodegraph(*command)[1]
    pd.read_csv(drive / "gnss.csv")[::2].to_csv(tmp_path / "logs" / "a" / "gnss.csv", index=False)
    assert "1 of them finished" in lodegraph(*command)[1]


def test_ablation_leaves_each_factor_out_once(lodegraph, quick, tmp_path):
    method = ("--set", "methods.plain={uses: imu-gnss, factors: {nhc: off}}")
    assert lodegraph("sweep", quick, "-o", tmp_path / "no", "--ablate", "plain", *method)[0] == 2
    lodegraph(
        "sweep",
        quick,
        "-o",
        tmp_path / "study",
        "--ablate",
        "imu-gnss",
        "--set",
        "methods.imu-gnss=",
        "--jobs",
        1,
        *ONE,
    )
    found = errors(tmp_path / "study").xs("imu-gnss", level="method").droplevel(["log", "seed"])
    failed = set(pd.read_csv(tmp_path / "study" / "failures.csv")["variant"])
    assert {*found.index, *failed} == {"as given", *(f"no {term.name}" for term in IMU_GNSS.terms)}
    assert "no gnss" in failed  # nothing then gives the velocity
    assert found["no bias_walk"] != found["as given"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((), "nothing is varied"),
        (("--grid", "methods.graph.factors.nhc.sigma=1,2 kg"), "wrong unit"),
        (("--grid", "title"), "key.path=value"),
        (("--each", "inputs.imu=nowhere/*.csv"), "no file matches"),
        (("--seeds", 2, "--metric", "horizontal_rms"), "did you mean"),
        (("--ablate", "fixes"), "no factors"),
        (("--seeds", 2, "--cluster", "tcp://127.0.0.1:1", "--jobs", 2), "one of the two"),
    ],
)
def test_a_faulty_sweep_exits_2_before_any_run(lodegraph, quick, tmp_path, arguments, cause):
    status, _, error = lodegraph("sweep", quick, "-o", tmp_path / "study", *arguments)
    assert (status, (tmp_path / "study").exists()) == (2, False)
    assert cause in error


@pytest.mark.slow
def test_a_killed_sweep_resumes_with_nothing_lost_or_repeated(lodegraph, root, quick, tmp_path):
    out = tmp_path / "study"
    arguments = ["sweep", quick, "-o", out, "--seeds", "10", *ONE]
    command = [sys.executable, "-m", "scenarios", *arguments, "--jobs", "2"]
    with subprocess.Popen(command, cwd=root, start_new_session=True, stderr=subprocess.DEVNULL) as process:
        wait_until(lambda: len(finished(out)) >= 2, process)
        os.killpg(process.pid, signal.SIGKILL)
    before = {file: time for file, time in finished(out).items() if not (file.parent / ".previous").exists()}
    assert 0 < len(before) < 10
    assert f"10 runs, {len(before)} of them finished" in lodegraph(*arguments, "--jobs", 1)[1]
    assert len(finished(out)) == 10
    assert before.items() <= finished(out).items()
    assert list(errors(out).index.unique("seed")) == list(range(10))


@pytest.fixture
def dask(root, tmp_path):
    """A scheduler and two workers on loopback: its address, and the workers' processes."""
    distributed = pytest.importorskip("distributed", reason="needs the extra `cluster`")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    address, quiet = f"tcp://127.0.0.1:{port}", {"cwd": root, "stderr": subprocess.DEVNULL}
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    scheduler = [sys.executable, "-m", "distributed.cli.dask_scheduler", "--port", str(port), *local]
    worker = [sys.executable, "-m", "distributed.cli.dask_worker", address, "--nthreads", "1", "--no-nanny", *local]
    processes = [subprocess.Popen(command, **quiet) for command in (scheduler, worker, worker)]
    try:
        with distributed.Client(address, timeout=120, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
        yield address, processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.mark.slow
def test_a_cluster_gives_the_same_results_though_a_worker_is_killed(lodegraph, root, dask, quick, tmp_path):
    address, workers = dask
    arguments = ["sweep", quick, "--seeds", "10", *ONE, "-o"]
    command = [sys.executable, "-m", "scenarios", *arguments, tmp_path / "there", "--cluster", address]
    with subprocess.Popen(command, cwd=root, stdout=subprocess.DEVNULL) as process:
        wait_until(lambda: len(finished(tmp_path / "there")) >= 2, process)
        workers[0].kill()
        assert len(finished(tmp_path / "there")) < 10
        assert process.wait(300) == 0
    lodegraph(*arguments, tmp_path / "here", "--jobs", 1)
    pd.testing.assert_series_equal(errors(tmp_path / "there"), errors(tmp_path / "here"))

    site = scenarios.simulate("magnetic-map", tmp_path / "site", {"drives": 3, "floors": 1, "imu_rate": 25})
    with cluster.workers(address, None):
        there = scenarios.run(site).methods["graph"].tables["trajectory"]
    pd.testing.assert_frame_equal(there, scenarios.run(site).methods["graph"].tables["trajectory"], atol=1e-5)

    search = {"parameters": {"methods.graph.factors.nhc.sigma": {"from": 0.02, "to": 1}}, "trials": 3, "batch": 3}
    (tmp_path / "tuning.yaml").write_text(json.dumps({"scenario": "quick.yaml", "minimize": "graph.nees", **search}))
    for name, where in (("far", ("--cluster", address)), ("near", ("--jobs", 1))):
        assert lodegraph("tune", tmp_path / "tuning.yaml", "-o", tmp_path / name, *where)[0] == 0
    assert (tmp_path / "far" / "trials.jsonl").read_text() == (tmp_path / "near" / "trials.jsonl").read_text()


def test_dead_reckoning_is_cached_until_its_own_settings_change(tmp_path, monkeypatch):
    site = scenarios.simulate("magnetic-map", tmp_path / "site", {"drives": 3, "floors": 1, "imu_rate": 25})
    monkeypatch.setenv("LODEGRAPH_CACHE", str(tmp_path / "cache"))
    reckoned, reckon = [], dead_reckoning.reckon
    monkeypatch.setattr(
        dead_reckoning, "reckon", lambda drive, recipe: reckoned.append(drive.name) or reckon(drive, recipe)
    )

    def run(*overrides):
        reckoned.clear()
        with cache.caching(), parallel.spreading(parallel.here):
            return scenarios.run(site, overrides=overrides).methods["graph"].tables["trajectory"], len(reckoned)

    first, count = run()
    assert count == 3
    assert run("methods.graph.factors.magnetic_field=off", "methods.graph.options.floors.bin=0.4")[1] == 0
    min((tmp_path / "cache").rglob("*.pickle")).write_bytes(b"damaged")
    again, count = run()
    assert count == 1
    pd.testing.assert_frame_equal(again, first)
    assert run("methods.graph.factors.nhc.sigma=0.03", "methods.graph.factors.magnetic_field=off")[1] == 3


FATAL = """
import os
from factors import Array, Vector3, factor

@factor
def fatal(velocity: Vector3, level: float = 0.0) -> Array:
    "Kills its process at level 1."
    if level == 1:
        os._exit(9)
    return velocity / 100
"""


@pytest.mark.slow
def test_a_run_that_kills_its_worker_costs_no_other(lodegraph, quick, tmp_path):
    (tmp_path / "fatal.py").write_text(FATAL)
    own, out = f"methods.graph.factors.fatal.function={tmp_path}/fatal.py", tmp_path / "study"
    grid = "methods.graph.factors.fatal.level=1,2,3"
    status, _, error = lodegraph("sweep", quick, "-o", out, "--set", own, "--grid", grid, "--jobs", 2)
    assert status == 1
    assert "level=1: its process died" in error
    assert list(errors(out).index.unique("variant")) == ["fatal.level=2", "fatal.level=3"]


def test_a_cluster_loses_only_the_item_that_kills_its_workers():
    distributed = pytest.importorskip("distributed", reason="needs the extra `cluster`")
    dask_settings = pytest.importorskip("dask.config").set({"distributed.scheduler.allowed-failures": 0})
    one_worker = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}

    def square(number):
        time.sleep(0.3)  # so that the worker holds the next item too
        return os._exit(9) if number == 3 else number**2

    with (
        dask_settings,
        distributed.LocalCluster(**one_worker, silence_logs=logging.CRITICAL) as local,
        cluster.workers(local.scheduler_address, None),
    ):
        lost, (result, _) = parallel.in_order(square, [3, 4])
    assert (isinstance(lost, parallel.Lost), result) == (True, 16)


def test_a_worker_that_dies_once_loses_nothing(tmp_path):
    def square(number):
        if number == 3 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(9)
        return number**2

    assert list(parallel.locally(square, range(8), 2)) == [number**2 for number in range(8)]
    assert (tmp_path / "died").exists()


def test_two_sweeps_are_compared_seed_by_seed(lodegraph, quick, tmp_path):
    for name, rate in (("often", "1 Hz"), ("rarely", "0.2 Hz")):
        fixes = ("--set", "methods=null", "--set", f"methods.fixes.options.fix_rate={rate}")
        assert lodegraph("sweep", quick, "-o", tmp_path / name, "--seeds", 3, "--jobs", 1, *fixes)[0] == 0
    assert lodegraph("compare", tmp_path / "often", tmp_path / "rarely", "-o", tmp_path / "both", *ONE)[0] == 0
    row = pd.read_csv(tmp_path / "both" / "summary.csv").iloc[1]
    paired = stats.ttest_rel(errors(tmp_path / "rarely"), errors(tmp_path / "often")).confidence_interval()
    np.testing.assert_allclose([row["difference_low"], row["difference_high"]], paired, atol=1e-5)
    status, _, error = lodegraph("compare", tmp_path / "both", "-o", tmp_path / "again")
    assert (status, "this is a comparison" in error) == (2, True)

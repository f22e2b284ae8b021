"""Forks, locks and shared simulations."""

import json
import multiprocessing
import os
import subprocess
import sys

import pytest

from estimation.parallel import Lost
from scenarios import tasks
from scenarios.files.locks import lock_file
from scenarios.workers import forking

linux = pytest.mark.skipif(sys.platform != "linux", reason="the command forks only on Linux")


@linux
def test_work_is_done_in_a_fork_only_where_that_is_allowed():
    with forking.meanwhile(os.getpid) as result:
        assert result() == os.getpid()
    with forking.forking(2), forking.meanwhile(os.getpid) as result:
        assert result() != os.getpid()


@linux
def test_what_a_fork_fails_at_is_done_here():
    here = os.getpid()
    with forking.forking(2):
        with forking.meanwhile(lambda: "done" if os.getpid() == here else os._exit(1)) as result:
            assert result() == "done"
        with forking.meanwhile(lambda: 1 / 0) as result, pytest.raises(ZeroDivisionError):
            result()


def test_two_cores_write_what_one_does(lodegraph, scenario, tmp_path):
    file = scenario("reference: truth.csv")
    for jobs in (1, 2):
        assert lodegraph("run", file, "-o", tmp_path / str(jobs), "--jobs", jobs)[0] == 0
    one, two = (json.loads((tmp_path / jobs / "metrics.json").read_text()) for jobs in "12")
    assert one["files"] == two["files"] and list(one["methods"]) == list(two["methods"])
    for name in (name for name in one["files"] if name.endswith((".csv", ".png"))):
        assert (tmp_path / "1" / name).read_bytes() == (tmp_path / "2" / name).read_bytes(), name


def test_a_lock_holds_against_another_process_and_leaves_no_file(tmp_path):
    path = tmp_path / "lock"
    probe = "import pathlib, sys\nfrom scenarios.files.locks import lock_file\n"
    probe += "with lock_file(pathlib.Path(sys.argv[1])) as free: print(free)"
    with lock_file(path) as free:
        assert free and subprocess.check_output([sys.executable, "-c", probe, path]).strip() == b"False"
    assert subprocess.check_output([sys.executable, "-c", probe, path]).strip() == b"True"
    assert not path.exists()


def test_a_sweep_simulates_each_seed_once(lodegraph, tmp_path, monkeypatch):
    task, seeds = tasks.get("drive"), []
    simulate = task.simulate
    monkeypatch.setattr(task, "simulate", lambda given, *rest: seeds.append(given.seed) or simulate(given, *rest))
    (file := tmp_path / "s.yaml").write_text("task: drive\nsimulate: {duration: 30 s}\nmethods: {fixes: }\n")
    grid = "methods.fixes.options.fix_rate=0.5,0.25"
    assert lodegraph("sweep", file, "--seeds", 2, "--grid", grid, "--jobs", 1, "-o", tmp_path / "out")[0] == 0
    assert seeds == [0, 1]
    assert len(list((tmp_path / "out").glob("runs/*/simulated/imu.csv"))) == 4
    assert not list((tmp_path / "out").rglob("simulations"))


@linux
def test_forks_keep_the_order_and_lose_only_the_item_that_always_kills_them(tmp_path):
    def square(number):
        if number == 5 or (number == 2 and not (tmp_path / "died").exists()):
            (tmp_path / "died").touch()
            os._exit(9)
        return number**2, os.getpid()

    idle_workers = set(multiprocessing.active_children())  # of earlier tests
    with forking.forking(2):
        found = list(forking.spread(square, range(8)))
        with pytest.raises(ZeroDivisionError):
            list(forking.spread(lambda number: 1 / number, [1, 0, 2]))
    assert isinstance(found.pop(5), Lost)
    assert [value for value, _ in found] == [0, 1, 4, 9, 16, 36, 49]
    assert os.getpid() not in {process for _, process in found}
    assert set(multiprocessing.active_children()) <= idle_workers


def test_compiled_code_runs_where_no_cache_can_be_written(tmp_path):
    (tmp_path / "__pycache__").touch()  # a file in its place stops even root
    (tmp_path / "mine.py").write_text(
        "from estimation.numerics.compiling import compiled\n@compiled()\ndef twice(x): return 2 * x"
    )
    homeless = {name: value for name, value in os.environ.items() if name not in ("XDG_CACHE_HOME", "NUMBA_CACHE_DIR")}
    command = [
        sys.executable,
        "-c",
        f"import sys; sys.path.append({str(tmp_path)!r}); import mine; print(mine.twice(4))",
    ]
    assert subprocess.check_output(command, env=homeless | {"HOME": os.devnull}).strip() == b"8"

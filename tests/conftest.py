import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings

from scenarios import cli

ROOT = Path(__file__).resolve().parents[1]

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


os.environ["LODEGRAPH_CACHE"] = "off"
os.environ.setdefault("OMP_NUM_THREADS", "1")  # the tests' own processes already fill the cores


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "shared" in item.fixturenames:
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def root():
    return ROOT


@pytest.fixture(scope="session")
def shared():
    """The maintainers' acceptance cases and sample files, which are not distributed."""
    folder = ROOT.parent / "shared"
    if not (folder / "cases").is_dir():
        pytest.skip("needs the acceptance data in ../shared, which is not distributed")
    return folder


@pytest.fixture(scope="session")
def meets_targets(shared):
    """Score result folders with the cases' own scorer, and fail if a target is missed."""

    def check(case, *folders):
        command = [sys.executable, shared / "tools" / "score.py", shared / "cases" / case, *folders]
        scored = subprocess.run(command, capture_output=True, text=True, check=False)
        print(case, scored.stdout)
        assert scored.returncode == 0, scored.stdout + scored.stderr

    return check


@pytest.fixture
def lodegraph(monkeypatch, capsys):
    """Run the command in this process. Returns its exit status, standard output and standard error."""

    def invoke(*arguments):
        monkeypatch.setattr(sys, "argv", ["lodegraph", *map(str, arguments)])
        monkeypatch.setattr(cli.signal, "signal", lambda *_: None)
        with pytest.raises(SystemExit) as stop:
            cli.main()
        return stop.value.code, *capsys.readouterr()

    return invoke

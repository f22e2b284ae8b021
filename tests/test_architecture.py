import ast
import importlib
import subprocess
import sys

import pytest

FILES_AND_SCREEN = {"yaml", "matplotlib", "jinja2", "typer", "rich", "pathlib", "pandas", "pyarrow"}
FORBIDDEN = {"factors": {"estimation", "scenarios", *FILES_AND_SCREEN}, "estimation": {"scenarios", *FILES_AND_SCREEN}}


def imports(file):
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module.partition(".")[0]


@pytest.mark.parametrize("package", ["factors", "estimation", "scenarios"])
def test_imports_go_one_way(root, package):
    forbidden = FORBIDDEN.get(package, set()) | {"evo", "tests"}  # evo is GPL
    files = list((root / package).rglob("*.py"))
    assert len(files) > 5
    assert {(file.name, name) for file in files for name in imports(file) if name in forbidden} == set()


def test_help_imports_nothing_heavy(root):
    code = "import sys, scenarios.cli; print({'numpy', 'gtsam', 'pandas', 'pydantic', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], cwd=root, text=True).strip() == "set()"


def test_the_benchmarks_still_import(root):
    scripts = sorted((root / "tests" / "benchmarks").glob("*.py"))
    assert len(scripts) > 10
    for script in scripts:
        assert importlib.import_module(f"tests.benchmarks.{script.stem}").__doc__

"""The layout that docs/architecture.md describes."""

import ast
import importlib
import subprocess
import sys
from collections import defaultdict
from functools import cache
from pathlib import Path

import networkx as nx
import pytest

ROOT = Path(__file__).resolve().parents[1]
FILES_AND_SCREEN = {"yaml", "matplotlib", "jinja2", "typer", "rich", "pathlib", "pandas", "pyarrow"}
FORBIDDEN = {"factors": {"estimation", "scenarios", *FILES_AND_SCREEN}, "estimation": {"scenarios", *FILES_AND_SCREEN}}
# From the lowest layer up. A part imports only those of earlier layers, and so not its neighbours in the same one.
LAYERS = {
    "factors": ["core", "general", "navigation", "dipole magnetic_map placement reidentify roadside"],
    "estimation": [
        "errors numerics progress",
        "geodesy parallel trajectory",
        "graph",
        "initialisation self_check",
        "user_graph",
        "method",
        "dead_reckoning",
        "dipole drive general magnetic_map placement reidentify roadside",
        "magnetic_locate",
    ],
    "scenarios": [
        *("errors", "files", "workers readers", "simulators metrics", "report", "tasks", "config", "runner"),
        *("studies tuning api", "commands", "cli", "__main__"),
    ],
}
TASKS = ["dipole", "drive", "general", "magnetic_locate", "magnetic_map", "placement", "reidentify", "roadside"]
TASK_LAYERS = ["records options", "stages", "checks", "pipeline", "baselines online", "methods"]


def imports(node):
    """Dotted names that are imported at run time, inside functions too."""
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        yield from (f"{node.module}.{alias.name}" for alias in node.names)
    elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from imports(child)


@cache
def modules():
    files = [file for package in LAYERS for file in (ROOT / package).rglob("*.py")]
    names = (".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__") for file in files)
    return {name: ast.parse(file.read_text(encoding="utf-8")) for name, file in zip(names, files, strict=True)}


@cache
def import_graph():
    graph = nx.DiGraph()
    graph.add_nodes_from(modules())
    for name, tree in modules().items():
        targets = (one if one in modules() else one.rpartition(".")[0] for one in imports(tree))
        graph.add_edges_from((name, target) for target in targets if target in modules() and target != name)
    return graph


def out_of_order(package, layers):
    """The package's parts that have no layer, and its imports that do not go down."""
    height = {part: number for number, layer in enumerate(layers) for part in layer.split()}
    inside = [name for name in modules() if name.startswith(f"{package}.")]
    part = {name: name.removeprefix(f"{package}.").partition(".")[0] for name in inside}
    across = [(one, other) for one, other in import_graph().subgraph(part).edges if part[one] != part[other]]
    unplaced = set(part.values()) - set(height)
    return unplaced or {(one, other) for one, other in across if height[part[one]] <= height[part[other]]}


@pytest.mark.parametrize("package", LAYERS)
def test_imports_go_one_way_between_the_trees(package):
    forbidden = FORBIDDEN.get(package, set()) | {"evo", "tests"}  # evo is GPL
    trees = {name: tree for name, tree in modules().items() if name.startswith(package)}
    assert len(trees) > 5
    assert {
        (name, one) for name, tree in trees.items() for one in imports(tree) if one.split(".")[0] in forbidden
    } == set()


@pytest.mark.parametrize("package", LAYERS)
def test_imports_go_down_the_layers_of_a_tree(package):
    assert out_of_order(package, LAYERS[package]) == set()


@pytest.mark.parametrize("task", TASKS)
def test_every_task_has_one_shape(task):
    assert {f"estimation.{task}.{part}" for part in ("methods", "pipeline", "stages")} <= set(modules())
    assert out_of_order(f"estimation.{task}", TASK_LAYERS) == set()


def test_no_modules_need_each_other():
    assert [sorted(cycle) for cycle in nx.strongly_connected_components(import_graph()) if len(cycle) > 1] == []


def test_a_name_means_one_class():
    homes = defaultdict(list)
    for name, tree in modules().items():
        for node in tree.body:
            if isinstance(node, ast.ClassDef):
                homes[node.name.lstrip("_")].append(name)
    homes["Solution"].remove("scenarios.api.engine")  # the public view of the engine's own
    assert {name: found for name, found in homes.items() if len(found) > 1} == {}


def test_every_module_says_what_it_is():
    assert [name for name, tree in modules().items() if not ast.get_docstring(tree)] == []


def test_help_imports_nothing_heavy():
    code = "import sys, scenarios.cli; print({'numpy', 'gtsam', 'pandas', 'pydantic', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).strip() == "set()"


def test_the_benchmarks_still_import():
    scripts = sorted((ROOT / "tests" / "benchmarks").glob("*.py"))
    assert len(scripts) > 10
    for script in scripts:
        assert importlib.import_module(f"tests.benchmarks.{script.stem}").__doc__

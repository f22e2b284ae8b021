"""Every bundled example, copied and run as it is shipped."""

import os
import re
from pathlib import Path

import gtsam
import pandas as pd
import pytest

import scenarios
from estimation import parallel
from scenarios import tasks
from scenarios.config import examples
from scenarios.workers import cache

ROOT = Path(__file__).resolve().parents[1]


def figures(run):
    return {file.stem for file in (run.folder / "figures").iterdir()}


def kitti_drive(run):
    errors = run.table()["horizontal_rmse"]
    assert errors["graph"] <= 0.36
    assert list(errors.sort_values().index) == ["graph", "imu-gnss", "filter", "fixes"]
    lever = run.methods["graph"].tables["calibration"].query("quantity == 'lever_arm'")
    assert list(lever["value"]) == run.methods["graph"].metrics["calibration"]["lever_arm"]["value"]


def thinned_fixes(run):
    errors = run.table()["horizontal_rmse"]
    for rate, share in {"400mHz": 0.8, "200mHz": 0.65, "33mHz": 0.1}.items():
        assert errors[f"graph-{rate}"] <= share * errors[f"kalman-{rate}"]


def plaza(run):
    result = run.methods["graph"]
    assert result.metrics["horizontal_rmse"] <= 0.21 and result.metrics["landmark_rmse"] < 0.2
    assert result.metrics["inside_95"] > 0.85


def victoria_park(run):
    """It has no truth. From the odometry alone, the solver ends in a minimum that costs many times more."""
    result = run.methods["graph"]
    assert len(result.tables["landmark"]) == 151 and result.metrics["cost"] < 3100


def wheel_speed(run):
    result, drift = run.methods["with-wheels"], run.table()["relative_error"]
    scale = result.values.atVector(result.keys("wheel_scale")[0]).item()
    assert 1 + scale == pytest.approx(1.02, abs=0.005)
    assert drift["with-wheels"] < drift["graph"]


def car_park(run):
    table = run.table()
    assert table["drives_placed"].min() == 24
    assert table["horizontal_p95"]["graph"] < min(0.5, table["horizontal_p95"]["paper"])


def car_park_ablation(run):
    errors, heights = run.table()["horizontal_mean"], run.table()["vertical_p95"]
    assert errors[["graph", "no-field", "rigid-only", "joint-reckoning", "single-reckoning"]].is_monotonic_increasing
    assert heights[["paper", "no-floors", "rigid-only"]].is_monotonic_increasing


def car_park_locate(run):
    table = run.table()
    assert table["drives_placed"].min() == 3
    assert table["horizontal_p95"][["graph", "causal"]].max() < min(0.7, table["horizontal_p95"]["paper"])


def dipole_array(run):
    errors, result = run.table()["error_mean"], run.methods["graph"]
    assert errors["graph"] < 0.3
    assert 3 * errors["graph"] < errors.drop("graph").min() < errors.max() < 8
    assert result.metrics["horizontal_mean"] == pytest.approx(errors["graph"])  # on level ground
    assert result.graph.error(result.values) == pytest.approx(result.metrics["solver"]["cost"])
    assert {"tracks", "motion", "errors", "signals", "accuracy"} <= figures(run)


def roadside_queue(run):
    assert run.table()["fmi"].idxmax() == "graph"
    assert len(run.methods) >= 4


def truck_network(run):
    table = run.table()
    baselines = table.loc[["swbm", "equal-weights", "fixed-threshold"]]
    assert baselines["f1"].min() > 0.6
    assert table.loc["no-labels", "f1"] > baselines["f1"].max() + 0.05
    assert table.loc["graph", "travel_time_mape"] < baselines["travel_time_mape"].min() / 2
    assert {"travel-time", "path-flows", "probabilities"} < figures(run)


def nguyen_dupuis(run):
    best = run.methods["graph"]
    assert best.metrics["proven_optimal"] and best.metrics["gap"] == 0
    assert run.table()["objective"].drop("graph").max() < best.metrics["objective"]
    assert isinstance(best.graph, gtsam.DiscreteFactorGraph) and run.methods["greedy"].graph is None
    budgets = best.tables["budgets"]
    assert (budgets["od_flow"] + budgets["route_flow"]).is_monotonic_increasing
    assert figures(run) == {"network", "budget", "tradeoff", "graph-graph"}
    again = scenarios.run(run.folder / "scenario.yaml").methods["graph"]
    for name, table in best.tables.items():
        pd.testing.assert_frame_equal(again.tables[name], table)


@pytest.mark.slow
@pytest.mark.parametrize("example", examples.examples())
def test_an_example_shows_what_it_is_for(lodegraph, tmp_path, monkeypatch, example):
    monkeypatch.setenv("LODEGRAPH_CACHE", str(tmp_path.parent / "cache"))  # as the command does
    assert lodegraph("init", example, "-o", tmp_path)[0] == 0
    with cache.caching(), parallel.spreading(parallel.here):
        run = scenarios.run(tmp_path / f"{example}.yaml", tmp_path / "out")
    assert run.passed
    globals()[example.replace("-", "_")](run)
    if (row := readme_rows().get(example)) and not os.environ.get("LODEGRAPH_OTHER_VERSIONS"):
        printed = run._headline().set_index("method")[row["its figure"]]
        assert float(row["`graph`"]) == pytest.approx(printed["graph"], rel=0.03)
        if baseline := re.fullmatch(r"(.+), `(.+)`", row["strongest outside method"]):
            assert float(baseline[1]) == pytest.approx(printed[baseline[2]], rel=0.03)
            outside = printed.drop(["graph", "causal", "online", "no-labels"], errors="ignore")
            assert (outside - printed["graph"]).abs().idxmin() == baseline[2]


def readme_rows():
    lines = (ROOT / "README.md").read_text(encoding="utf-8").partition("## Tasks")[2].split("\n\n")[1].splitlines()
    header, _, *rows = ([cell.strip() for cell in line.strip("|").split("|")] for line in lines)
    return {row[header.index("example")].strip("`"): dict(zip(header, row, strict=True)) for row in rows}


def test_the_readmes_other_figures_are_on_the_pages_that_it_links():
    rows = readme_rows()
    assert set(rows) <= set(examples.examples()) and len(rows) == len(tasks.NAMES)
    linked = [cell for row in rows.values() for cell in row.values() if "](" in cell]
    assert len(linked) > 3
    for cell in linked:
        page = (ROOT / re.search(r"\]\(([^#)]+)", cell)[1]).read_text(encoding="utf-8")
        assert [figure for figure in re.findall(r"\d+\.\d+", cell) if figure not in page] == []

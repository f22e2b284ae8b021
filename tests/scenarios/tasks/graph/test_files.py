"""g2o and TORO files, against GTSAM's own reader and optimiser."""

from pathlib import Path

import gtsam
import numpy as np
import pandas as pd
import pytest

import lodegraph as api

DATA = Path(gtsam.__file__).parent / "Data"
ROBUST = {"methods.graph.factors.loops.loss": "geman-mcclure"}
SQUARE = [
    "EDGE_SE2 0 1 1 0 1.57 9 0 0 9 0 9",
    "EDGE_SE2 1 2 1 0 1.57 9 0 0 9 0 9",
    "EDGE_SE2 2 0 1.1 1 3.1 9 1 0 9 0 9",
]


def solved(file, out=None, overrides=(), **keys):
    scenario = {"task": "graph", "inputs": {"file": {"path": file, **keys}}}
    return api.run(scenario, out, overrides).methods["graph"]


def written(folder, lines, name="mine.g2o"):
    (folder / name).write_text("\n".join(lines) + "\n", encoding="utf-8")
    return folder / name


@pytest.mark.parametrize("name", ["pose2example.txt", "noisyToyGraph.txt", "pose3example-grid.txt", "Klaus3.g2o"])
def test_the_optimum_and_its_covariances_are_gtsams(tmp_path, name):
    spatial = "QUAT" in (DATA / name).read_text()
    graph, start = gtsam.readG2o(str(DATA / name), spatial)
    result = solved(DATA / name, tmp_path)
    again, ours = gtsam.readG2o(str(tmp_path / "graph" / "solution.g2o"), spatial)
    cost = result.metrics["cost"]
    assert (graph.error(ours), again.error(ours)) == pytest.approx((cost, cost), rel=1e-3, abs=1e-6)
    assert cost <= graph.error(gtsam.LevenbergMarquardtOptimizer(graph, start).optimize()) * 1.001 + 1e-9
    read, prior = (ours.atPose3, graph.addPriorPose3) if spatial else (ours.atPose2, graph.addPriorPose2)
    prior(0, read(0), gtsam.noiseModel.Isotropic.Sigma(6 if spatial else 3, 1e-5))
    last, shift = ours.size() - 1, slice(3, 6) if spatial else slice(0, 2)
    rotation = read(last).rotation().matrix()
    expected = rotation @ gtsam.Marginals(graph, ours).marginalCovariance(last)[shift, shift] @ rotation.T
    sigmas = result.tables["pose"].iloc[-1].filter(regex="sigma_[xyz]$")
    np.testing.assert_allclose(sigmas, np.sqrt(expected.diagonal()), rtol=1e-3)


@pytest.mark.parametrize("name", ["example.graph", "w100.graph", "known_landmark_localization_20.g2o"])
def test_toro_files_and_landmarks_are_solved_and_written_whole(tmp_path, name):
    first = solved(DATA / name, tmp_path)
    again = solved(tmp_path / "graph" / "solution.g2o")
    assert again.metrics["cost"] == pytest.approx(first.metrics["cost"], rel=1e-3)
    assert first.metrics["cost"] < first.metrics["solver"]["factors"] * 3


def test_toro_has_its_own_order(tmp_path):
    toro = [
        line.replace("EDGE_SE2", "EDGE2").replace("9 0 0 9 0 9", "9 0 9 9 0 0").replace("9 1 0 9 0 9", "9 1 9 9 0 0")
        for line in SQUARE
    ]
    costs = [solved(written(tmp_path, lines)).metrics["cost"] for lines in (SQUARE, toro)]
    assert costs[0] == pytest.approx(costs[1]) and costs[0] > 0.01


def test_a_sensors_offset_moves_its_landmark(tmp_path):
    lines = [
        "VERTEX_SE3:QUAT 0 1 0 0 0 0 0 1",
        "PARAMS_SE3OFFSET 4 0 0 2 0 0 1 0",
        "EDGE_SE3_TRACKXYZ 0 9 4 3 0 0 1 0 0 1 0 1",
    ]
    np.testing.assert_allclose(
        solved(written(tmp_path, lines)).tables["landmark"][["x", "y", "z"]], [[-2, 0, 2]], atol=1e-9
    )


def test_fixed_vertices_stay_and_large_ids_survive(tmp_path):
    ids = [gtsam.symbol("a", number) for number in range(3)]
    lines = [f"VERTEX_SE2 {key} {place} 5 0" for place, key in enumerate(ids)] + [f"FIX {ids[1]}"]
    lines += [f"EDGE_SE2 {ids[at]} {ids[at + 1]} 2 0 0 1 0 0 1 0 1" for at in (0, 1)]
    table = solved(written(tmp_path, lines)).tables["pose"]
    assert list(table["id"]) == ids and list(table["x"].round(6)) == [-1, 1, 3]


@pytest.mark.parametrize("space", [2, 3])
def test_false_loops_are_rejected_without_tuning(tmp_path, space):
    clean, spoilt = (
        api.simulate("graph", tmp_path / str(share), {"poses": 300, "space": space, "false_loops": share})
        for share in (0, 0.5)
    )
    best, robust = api.run(clean).methods["graph"], api.run(spoilt, overrides=ROBUST).methods["graph"]
    lines = [len(scenario.with_name("graph.g2o").read_text().splitlines()) for scenario in (clean, spoilt)]
    assert set(range(lines[0] + 1, lines[1] + 1)) <= set(robust.tables["rejected_factors"]["line"])
    assert robust.metrics["position_rmse"] < 1.3 * best.metrics["position_rmse"] + 0.02
    assert robust.graph.error(robust.values) == pytest.approx(robust.metrics["cost"])


def test_a_kept_loop_that_nothing_confirms_is_counted_if_another_is_false(tmp_path):
    steps = [f"EDGE_SE2 {pose} {pose + 1} 1 0 0 100 0 0 100 0 10000" for pose in range(40)]
    lone, false = "EDGE_SE2 0 40 40.1 0 0 400 0 0 400 0 40000", "EDGE_SE2 10 13 -20 30 2 400 0 0 400 0 40000"
    clean, spoilt = (solved(written(tmp_path, steps + loops), overrides=ROBUST) for loops in ([lone], [lone, false]))
    assert list(spoilt.tables["rejected_factors"]["line"]) == [42]
    counted = "nothing else confirms 1 of the 1 'loops' that were kept (first: line 41)"
    assert any(counted in warning for warning in spoilt.metrics["warnings"])
    assert not any("confirms" in warning for warning in clean.metrics["warnings"])


def test_a_loss_suits_itself_to_sigmas_that_are_far_too_large(tmp_path):
    scenario = api.simulate("graph", tmp_path, {"poses": 300, "false_loops": 0.3})
    file, honest = tmp_path / "graph.g2o", api.run(scenario, overrides=ROBUST).methods["graph"]
    file.write_text(file.read_text().replace("1111.11", "0.111111").replace("40000", "4"))
    result = api.run(scenario, overrides=ROBUST).methods["graph"]
    assert result.metrics["position_rmse"] < 1.2 * honest.metrics["position_rmse"]
    assert any("far smaller than the stated sigmas" in warning for warning in result.metrics["warnings"])


def test_online_keeps_true_loops_and_says_what_a_lag_loses(tmp_path):
    scenario = api.simulate("graph", tmp_path, {"poses": 200, "false_loops": 0.2})
    batch, online, lagged = (
        api.run(scenario, overrides=ROBUST | more).methods["graph"]
        for more in ({}, {"mode": "online"}, {"mode": "online", "methods.graph.options.lag": 30})
    )
    np.testing.assert_allclose(online.tables["pose_smoothed"][["x", "y"]], batch.tables["pose"][["x", "y"]], atol=0.05)
    assert any("further back than the lag" in warning for warning in lagged.metrics["warnings"])


def test_a_table_adds_to_a_files_graph(tmp_path):
    fixes = pd.DataFrame({"id": [0, 2], "x": [10.0, 9.0], "y": [10.0, 11.0]})
    factor = {"methods.graph.factors.gps": {"uses": "position", "data": fixes, "sigma": "1 mm"}}
    result = solved(written(tmp_path, SQUARE), overrides=factor)
    np.testing.assert_allclose(result.tables["pose"].loc[1, ["x", "y"]], [10, 11], atol=0.1)
    assert result.metrics["gauge"] is None


def test_an_indefinite_matrix_is_mended_and_counted(tmp_path):
    file = written(tmp_path, [*SQUARE[:2], SQUARE[2].replace("9 1 0", "9 20 0")])
    (warning,) = api.check({"task": "graph", "inputs": {"file": file}})
    assert "1 of 3 information matrices" in warning and "only their diagonals" in warning


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["EDGE_SE2 2 3 1 0"], "line 4: EDGE_SE2 takes 2 ids and 9 numbers"),
        (["EDGE_SE2 2 3 1 x 0 1 0 0 1 0 1"], "line 4: EDGE_SE2: 'x' is not a number"),
        (["EDGE_SE2 2 3 1 nan 0 1 0 0 1 0 1"], "line 4: .*not finite"),
        (["EDGE_SE2 2 3 1 0 0 -1 0 0 1 0 1"], "line 4: .*diagonal"),
        (["EDGE_SE2 2 2 1 0 0 1 0 0 1 0 1"], "line 4: .*to itself"),
        (["EDGE_SE22 2 3"], "line 4: .*did you mean 'EDGE_SE2'"),
        (["VERTEX_SE2 0 0 0 0", "VERTEX_SE2 1 0 0 0"], "line 2: .*no pose 2"),
        (["EDGE_SE2 7 8 1 0 0 1 0 0 1 0 1"], "line 4: .*disconnected.*'pose' 7"),
        ([f"VERTEX_SE2 {key} 0 0 0" for key in range(4)], "line 7: .*disconnected.*pose 3"),
        (["VERTEX_SE3:QUAT 9 0 0 0 0 0 0 1"], "line 4: .*planar and spatial"),
    ],
)
def test_a_wrong_file_is_one_message_with_its_line(tmp_path, lines, message):
    with pytest.raises(api.InputError, match=f"mine.g2o, {message}"):
        solved(written(tmp_path, SQUARE + lines))


def test_a_file_reads_alike_however_it_was_saved(tmp_path):
    text, cost = "\n".join(SQUARE), solved(written(tmp_path, SQUARE)).metrics["cost"]
    forms = [
        text.replace(".", ","),
        text.replace(" ", "\t").lower(),
        text.replace(" ", ","),
        f"# mine\n\n{text}".replace("\n", " \r\n"),
    ]
    for form, encoding in zip(forms, ["utf-8", "utf-8-sig", "utf-8", "utf-16"], strict=True):
        (tmp_path / "saved.g2o").write_bytes(form.encode(encoding))
        assert solved(tmp_path / "saved.g2o").metrics["cost"] == cost


def test_ablation_leaves_out_each_family_of_the_file(lodegraph, tmp_path):
    scenario = api.simulate("graph", tmp_path / "made", {"poses": 150})
    status, table, errors = lodegraph("sweep", scenario, "--ablate", "graph", "--jobs", "1", "-o", tmp_path / "out")
    assert "no loops" in table and "landmarks" not in table + errors
    assert status == 1 and "no odometry" in errors


@pytest.mark.parametrize("case", ["mit", "parking-garage", "torus", "city", "intel-false-loops", "kitti-false-loops"])
def test_the_public_graphs_meet_their_targets(shared, meets_targets, tmp_path, case):
    result = api.run(
        shared / "cases" / f"graph-{case}" / "scenario.yaml", overrides={"methods.graph.options.sigmas": False}
    )
    result.methods["graph"].tables["pose"].to_csv(tmp_path / "pose.csv", index=False)
    meets_targets(f"graph-{case}", tmp_path)

import numpy as np
import pytest
from evo.core import metrics as evo_metrics
from evo.tools import file_interface

import scenarios
from estimation.errors import UnusableDataError
from estimation.trajectory import Trajectory
from factors.core.geometry import about_up, exp
from scenarios.files.writers import write_tum
from scenarios.metrics.trajectory import align, compare, figures
from scenarios.readers.reference import TrajectorySource, read_trajectory

T = np.arange(0, 100, 0.5)
HELIX = np.column_stack([30 * np.cos(T / 9), 20 * np.sin(T / 7), T / 5])
LINE = T[:, None] * [10.0, 0, 0]


@pytest.mark.parametrize("alignment", ["none", "rigid"])
def test_errors_agree_with_evo(tmp_path, alignment):
    moved = (HELIX + np.random.default_rng(0).normal(0, 0.3, HELIX.shape)) @ exp(np.array([0.1, -0.2, 0.7])).T + 4
    write_tum(T, HELIX, None, tmp_path / "reference.tum")
    write_tum(T, moved, about_up(T), tmp_path / "estimate.tum")
    files = [tmp_path / "estimate.tum", tmp_path / "reference.tum"]
    estimate, reference = map(file_interface.read_tum_trajectory_file, files)
    if alignment == "rigid":
        estimate.align(reference)
    theirs = evo_metrics.APE(evo_metrics.PoseRelation.translation_part)
    theirs.process_data((reference, estimate))
    ours = compare(*(read_trajectory(TrajectorySource(path=file)).trajectory for file in files), alignment, 1)
    np.testing.assert_allclose(np.linalg.norm(ours.error, axis=1), theirs.error, atol=1e-9)
    assert figures(ours, 100)["position_rmse"] == pytest.approx(theirs.get_all_statistics()["rmse"])


def test_yaw_alignment_turns_only_about_the_vertical():
    rotation, shift = align(HELIX, HELIX @ about_up(2.5).T + [1, 2, 3], "yaw")
    np.testing.assert_allclose(rotation, about_up(2.5), atol=1e-12)
    np.testing.assert_allclose(shift, [1, 2, 3], atol=1e-10)
    assert align(HELIX, HELIX @ exp(np.array([0.2, 0, 0])).T, "yaw")[0][2, 2] == pytest.approx(1)


def test_a_straight_path_can_be_aligned():
    np.testing.assert_allclose(align(LINE, LINE @ about_up(1.0).T, "rigid")[0], about_up(1.0), atol=1e-12)


def test_figures_have_their_closed_forms():
    covariance = np.tile(np.diag([1.0, 4, 1]), (len(T), 1, 1))
    between = Trajectory(T[:-1] + 0.2, LINE[:-1] + np.array([2, 0, 0]))
    shifted = figures(
        compare(Trajectory(T, LINE + np.array([3, 4, 1]), covariance=covariance), between, "none", 1), 100
    )
    assert (shifted["horizontal_rmse"], shifted["vertical_rmse"], shifted["nees"]) == pytest.approx((5, 1, 9 + 4 + 1))
    assert (shifted["inside_95"], shifted["relative_error"]) == pytest.approx((0, 0), abs=1e-9)
    scaled = figures(compare(Trajectory(T, 1.02 * LINE), Trajectory(T, LINE), "none", 1), 100)
    assert scaled["relative_error"] == pytest.approx(2)


def test_gaps_are_not_bridged_and_too_little_overlap_is_refused():
    whole = Trajectory(T, LINE)
    assert compare(whole[(T < 20) | (T >= 45)], whole, "none", 1).coverage == 0.75
    with pytest.raises(UnusableDataError, match="only 1 of"):
        compare(Trajectory(T + T[-1], LINE), whole, "none", 1)


def test_real_tum_euroc_and_kitti_files_read_as_in_evo(shared):
    folder = shared / "samples" / "references"
    readers = {
        "freiburg1_xyz-groundtruth.txt": file_interface.read_tum_trajectory_file,
        "V102_groundtruth.csv": file_interface.read_euroc_csv_trajectory,
    }
    for name, read in readers.items():
        ours, theirs = read_trajectory(TrajectorySource(path=folder / name)).trajectory, read(folder / name)
        np.testing.assert_allclose(ours.t, theirs.timestamps, rtol=0, atol=1e-6)
        np.testing.assert_allclose(ours.position, theirs.positions_xyz)
    source = TrajectorySource(path=folder / "KITTI_00_gt.txt", times=folder / "KITTI_00_gt_times.txt")
    camera = file_interface.read_kitti_poses_file(source.path).positions_xyz
    np.testing.assert_allclose(read_trajectory(source).trajectory.position, camera[:, [0, 2, 1]] * [1, 1, -1])


def test_the_kitti_fixes_match_the_kitti_poses(shared):
    folder = shared / "samples" / "references"
    reference = {"path": folder / "KITTI_00_gt.txt", "times": folder / "KITTI_00_gt_times.txt", "withheld": False}
    overrides = {"reference": reference | {"time_offset": 46535.03}, "inputs.gnss.outages": None, "methods.fixes": None}
    found = scenarios.run("kitti-drive", overrides=overrides).methods["fixes"].metrics
    assert found["alignment"] == "rigid"
    assert found["position_rmse"] == pytest.approx(0.67, abs=0.1)

import numpy as np
import pytest

import scenarios

LEVEL = '''
from factors import Column, Pose, factor, position_of

@factor
def level(pose: Pose, next_pose: Pose, sigma: float = 0.001):
    """The road is level."""
    return (position_of(next_pose) - position_of(pose))[:, 2] / sigma

@factor
def height(pose: Pose, z: Column):
    """An altimeter."""
    return (position_of(pose)[:, 2] - z) / 0.01
'''


def heights(file):
    return scenarios.run(file).methods["graph"].tables["trajectory"]["z"]


def test_a_factor_between_keyframes_acts(scenario, drive):
    (drive / "own.py").write_text(LEVEL)
    assert np.ptp(heights(scenario("methods: {graph: }"))) > 1
    assert np.ptp(heights(scenario("methods: {graph: {factors: {level: {function: own.py, sigma: 1e-5}}}}"))) < 0.05


@pytest.mark.parametrize("attach", ["interpolate", "nearest"])
def test_a_factor_reads_its_table(scenario, drive, attach):
    (drive / "own.py").write_text(LEVEL)
    (drive / "z.csv").write_text("t,z\n" + "".join(f"{t},2\n" for t in range(41)))
    entry = f"{{function: own.py, data: z.csv, attach: {attach}}}"
    assert heights(scenario(f"methods: {{graph: {{factors: {{height: {entry}}}}}}}")).mean() == pytest.approx(
        2, abs=0.05
    )


def test_a_factor_is_found_by_entry_point(scenario, tmp_path, monkeypatch):
    (tmp_path / "level_plugin.py").write_text(LEVEL)
    (info := tmp_path / "level_plugin-1.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: level-plugin\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[lodegraph.factors]\nlevel = level_plugin:level\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert np.ptp(heights(scenario("methods: {graph: {factors: {level: {sigma: 1e-5}}}}"))) < 0.05


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("[:, 2] / sigma", "[:, 7] / sigma", r"own.py, line 7: IndexError"),
        ("def level(", "def level((", r"own.py, line 5: SyntaxError"),
        ("next_pose", "other", "no variable is named 'other'"),
        ("[:, 2] / sigma", ".sum()", "factor 'level' returned residuals of shape"),
    ],
)
def test_a_fault_in_a_users_factor_is_located(scenario, drive, old, new, cause):
    (drive / "own.py").write_text(LEVEL.replace(old, new))
    with pytest.raises(scenarios.InputError, match=cause):
        heights(scenario("methods: {graph: {factors: {level: {function: own.py}}}}"))

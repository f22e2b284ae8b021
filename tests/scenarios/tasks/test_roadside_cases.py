import pytest

import scenarios
from scenarios.files.writers import write_csv


@pytest.mark.parametrize("case", ["roadside-motorway", "roadside-highsim"])  # roadside-dense takes most of a minute
def test_the_defaults_meet_the_targets(shared, meets_targets, tmp_path, case):
    run = scenarios.run(shared / "cases" / case / "scenario.yaml")
    write_csv(run.methods["graph"].tables["labels"], tmp_path / "labels.csv")
    meets_targets(case, tmp_path)


def test_online_beats_the_baselines_on_real_motion(shared):
    case = shared / "cases" / "roadside-highsim"
    methods = {"graph": {"mode": "online"}, "clustering": None, "kalman": None}
    fmi = scenarios.run(
        case / "scenario.yaml", None, {"reference": str(case / "truth.csv"), "methods": methods}
    ).table()
    assert fmi["fmi"]["graph"] > max(0.95, fmi["fmi"]["clustering"], fmi["fmi"]["kalman"])

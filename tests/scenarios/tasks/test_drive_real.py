"""Real recordings, with default settings."""

import pytest

import scenarios


@pytest.mark.parametrize("case", ["drive-comma", "drive-mems-outages", "drive-mems-sparse"])
def test_acceptance_case(shared, meets_targets, tmp_path, case):
    scenarios.run(shared / "cases" / case / "scenario.yaml", tmp_path, ["methods.graph="])
    meets_targets(case, tmp_path / "graph")

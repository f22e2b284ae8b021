"""A drive whose inputs count time, or height, from different places."""

import pandas as pd
import pytest

import scenarios

WEEK, WEEK_2300 = 604_800, 1_707_004_782


def run(drive):
    inputs = "{imu: imu.csv, gnss: gnss.csv, odometer: wheels.csv}"
    (drive / "mine.yaml").write_text(f"task: drive\ninputs: {inputs}\nreference: truth.csv\nmethods: {{graph: }}")
    done = scenarios.run(drive / "mine.yaml")
    return done.table().loc["graph"], " | ".join(done.warnings)


def change(drive, name, edit):
    edit(pd.read_csv(drive / f"{name}.csv")).to_csv(drive / f"{name}.csv", index=False)


@pytest.mark.parametrize("dated", ["gnss", "imu", None])
def test_seconds_of_the_week_meet_each_other_and_unix_time(drive, dated):
    """The week ends three seconds into the drive, and the fixes start after that."""
    change(drive, "gnss", lambda table: table[table["t"] > 4])
    usual = run(drive)[0]
    for name in ("imu", "gnss", "wheels", "truth"):
        clock = f"t = t - 3 + {WEEK_2300}" if name == dated else f"t = (t - 3) % {WEEK}"
        change(drive, name, lambda table, clock=clock: table.eval(clock))
    found, warnings = run(drive)
    assert found["horizontal_rmse"] == pytest.approx(usual["horizontal_rmse"], rel=0.1)
    assert "GPS seconds of the week" in warnings


@pytest.mark.parametrize("name", ["gnss", "truth"])
def test_a_reference_on_the_other_datum_is_not_47_metres_wrong(drive, name):
    change(drive, name, lambda table: table.assign(alt_msl=table["alt"] - 47).drop(columns="alt"))
    found, warnings = run(drive)
    assert found["vertical_rmse"] < 1
    assert "one is above sea level" in warnings


def test_a_wild_fix_among_the_withheld_ones_is_named():
    t = pd.Series(range(100), dtype=float)
    fixes = pd.DataFrame({"t": t, "x": 20 * t + 0.1 * t**2, "y": 0.0, "z": 0.0})

    def warnings(table):
        gnss = {"path": table, "outages": {"start": 10, "length": 20, "every": 50}}
        return " ".join(scenarios.check({"task": "drive", "inputs": {"gnss": gnss}, "reference": {"withheld": True}}))

    assert "withheld fixes jump" not in warnings(fixes)
    assert "jump, by up to 40 m at t = 65.0 s" in warnings(fixes.assign(y=40.0 * (t == 65)))

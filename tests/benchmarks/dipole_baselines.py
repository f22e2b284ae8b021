"""Gives GS-PSO-ST-IMM its best chance: tunes it and the Kalman filter against the truth of one recording.

python -m tests.benchmarks.dipole_baselines SCENARIO TRUTH
"""

import sys
from itertools import product
from pathlib import Path

from estimation import progress
from estimation.dipole.baselines import estimators
from estimation.dipole.methods import BASELINES
from scenarios.runner.execution import prepare
from scenarios.tasks.dipole.scoring import score

SEARCHES = {
    "as printed": {},
    "one alarm is enough": {"alarms": 1},
    "8 sensors, 400 particles, wide search, relative weights": {
        "alarms": 1,
        "sensors": 8,
        "box": 1.0,
        "widening": 4.0,
        "particles": 400,
        "iterations": 40,
        "relative": 0.1,
    },
}
FILTERS = {"Kalman": estimators.FixFilterOptions, "ST-IMM": estimators.ImmOptions}


def show(name, figures):
    names = ("error_mean", "velocity_rmse", "coverage")
    print(f"  {name:58}" + "  ".join(f"{key} {figures.get(key, float('nan')):.3g}" for key in names), flush=True)


def main(scenario, truth):
    prepared = prepare(scenario, {"reference": str(Path(truth).resolve())}, Path(), progress.Watcher())
    recording, swarm = prepared.data, next(method for method in BASELINES if method.name == "gs-pso")
    for title, search in SEARCHES.items():
        print(title)
        fixes = swarm.estimate(recording, swarm.recipe(**search)).states
        show("GS-PSO", score(fixes, prepared.reference, recording))
        for name, options in FILTERS.items():
            tried = {}
            for sigma, acceleration in product((0.1, 0.3, 1.0, 2.0), (3.0, 10.0, 30.0)):
                found = estimators.filter_fixes(recording, fixes, options(fix_sigma=sigma, acceleration=acceleration))
                label = f"{name}, fix_sigma {sigma}, acceleration {acceleration}"
                tried[label] = score(found.states, prepared.reference, recording)
            for metric in ("error_mean", "velocity_rmse"):
                label = min(tried, key=lambda one: tried[one].get(metric, float("inf")))
                show(label, tried[label])


if __name__ == "__main__":
    main(*sys.argv[1:])

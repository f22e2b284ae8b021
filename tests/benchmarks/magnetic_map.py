"""Time, memory and accuracy of mapping: python -m tests.benchmarks.magnetic_map [release] [sites] [street] [fleet]

`release` needs the acceptance data and a git clone: it maps `garage` in turn with this code and with the last release,
and then `garage-everyday`. The others simulate their drives.
"""

import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from joblib.externals.loky import get_reusable_executor

import scenarios
from tests.benchmarks.measure import in_fresh_process

ROOT = Path(__file__).resolve().parents[2]
CASES, RELEASE, REPEATS = ROOT.parent / "shared" / "cases", "a4469e0", 3


def build(scenario, truth):
    result = scenarios.run(scenario, overrides={"reference": truth}).methods["graph"]
    get_reusable_executor().shutdown()  # workers count towards the totals only once they have ended
    stretches = result.tables["stretches"]
    return (stretches["end"] - stretches["start"]).sum(), result.metrics


def line(label, scenario):
    found = in_fresh_process(build, scenario, scenario.with_name("truth.parquet"))
    span, metrics = found["result"]
    print(
        f"{label}: {span / 3600:.1f} h of logs in {found['wall']:.1f} s ({span / found['wall']:.0f} times real time), "
        f"{found['cpu']:.0f} s of processor, {found['mb']:.0f} MB and {found['worker_mb']:.0f} MB per worker; "
        f"{metrics['drives_placed']} placed in {metrics['sites']} sites, 95 % within {metrics['horizontal_p95']:.2f} m "
        f"and {metrics['vertical_p95']:.2f} m in height"
    )
    print("  " + ", ".join(f"{step} {seconds:.1f} s" for step, seconds in metrics["step_seconds"].items()), flush=True)
    return found


def simulated(usual, key, small, large):
    found = []
    for value in (small, large):
        with TemporaryDirectory() as folder:
            found.append(line(f"{key} = {value}", scenarios.simulate("magnetic-map", folder, usual | {key: value})))
    names = {"wall": "wall time", "cpu": "processor time", "mb": "memory"}
    print(
        "  ratios: " + ", ".join(f"{name} {found[1][at] / found[0][at]:.1f}" for at, name in names.items()), flush=True
    )
    if key == "drives":
        print(f"  {(found[1]['mb'] - found[0]['mb']) / (large - small):.2f} MB for each further drive")


def whole_command(code, out):
    """Wall seconds from the command to its report, and the processor seconds of all its processes."""
    command = [sys.executable, "-m", "scenarios", "run", CASES / "garage" / "scenario.yaml", "-o", out]
    started, environment = os.times(), os.environ | {"PYTHONPATH": str(code), "LODEGRAPH_CACHE": "off"}
    subprocess.run(command, cwd=code, env=environment, check=True, capture_output=True)
    _, _, user, system, wall = np.subtract(os.times(), started)
    return wall, user + system


def release():
    with TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, check=True, capture_output=True).stdout
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        times = [[whole_command(code, Path(folder, "out")) for code in (ROOT, folder)] for _ in range(REPEATS)]
    for kind, (now, then) in zip(("wall", "processor"), np.min(times, axis=0).T, strict=True):
        print(f"garage, {kind} time, best of {REPEATS}: {now:.1f} s, and {then:.1f} s in {RELEASE}: {now / then:.2f}")
    for case in ("garage", "garage-everyday"):
        line(case, CASES / case / "scenario.yaml")


PARTS = {
    "release": release,
    "sites": lambda: simulated({"drives": 24}, "sites", 1, 10),
    "street": lambda: simulated({"drives": 12, "floors": 1}, "street.length", "400 m", "6 km"),
    "fleet": lambda: simulated({"length": "140 m"}, "drives", 120, 1200),
}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()

"""From typing the command to the report, against a release: python -m tests.benchmarks.command RELEASE [SCENARIO]

RELEASE is a folder with the source of that release.
"""

import os
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

ROOT = Path(__file__).resolve().parents[2]


def timed(source, scenario):
    """Wall time, and the processor time of all its processes."""
    environment = os.environ | {"PYTHONPATH": str(source), "LODEGRAPH_CACHE": "off"}
    with TemporaryDirectory() as scratch:
        command = [sys.executable, "-m", "scenarios", "run", scenario, "-o", Path(scratch, "out")]
        start, before = time.perf_counter(), sum(os.times()[2:4])
        subprocess.run(command, cwd=scratch, env=environment, check=True, capture_output=True)
        return time.perf_counter() - start, sum(os.times()[2:4]) - before


def main(release, scenario="kitti-drive"):
    turns = np.array([[timed(source, scenario) for source in (ROOT, Path(release).resolve())] for _ in range(4)])[1:]
    wall, processor = np.median(turns[:, 0] / turns[:, 1], axis=0)
    print(f"{scenario}: {np.median(turns[:, 0, 0]):.1f} s, {wall:.2f} of the release's wall time (target at most 0.5)")
    print(f"  and {processor:.2f} of its processor time")


if __name__ == "__main__":
    main(*sys.argv[1:])

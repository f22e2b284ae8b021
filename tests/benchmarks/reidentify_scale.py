"""Six simulated loop stations with 250,000 passages a day: CPU time and peak memory as the survey grows.

python -m tests.benchmarks.reidentify_scale [HOURS...]
"""

import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from tempfile import TemporaryDirectory

from scenarios import run
from scenarios.api.starters import simulate

TRAFFIC = {"stations": 6, "merging": 2, "flow": 1750, "car_share": 0.5, "fleet_share": 0.3, "labelled": 0}


def measure(scenario):
    started = time.process_time()
    metrics = run(scenario, scenario.parent / "out").methods["graph"].metrics
    return time.process_time() - started, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20, metrics


def main(lengths):
    first = None
    for hours in lengths:
        # A process for each step, so that each peak of memory is its own.
        with TemporaryDirectory() as folder, ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
            scenario = pool.submit(simulate, "reidentify", folder, TRAFFIC | {"duration": f"{hours} h"}).result()
            passages = sum(file.read_bytes().count(b"\n") - 1 for file in scenario.parent.glob("s?.csv"))
            seconds, memory, metrics = pool.submit(measure, scenario).result()
        first = first or seconds / passages
        print(
            f"{hours} h, {passages} passages: {seconds:.0f} s of CPU ({seconds / passages / first:.2f} of the first "
            f"per passage), {memory:.2f} GB, F1 {metrics['f1']:.3f}, calibration {metrics['calibration_error']:.3f}",
            flush=True,
        )


if __name__ == "__main__":
    main([float(hours) for hours in sys.argv[1:]] or [12, 24, 48])

"""The dipole task's speed in CPU time: online against real time, and batch against the recording's length.

python -m tests.benchmarks.dipole_speed
"""

import time
from pathlib import Path
from tempfile import TemporaryDirectory

from threadpoolctl import threadpool_limits

import scenarios
from estimation import progress
from estimation.dipole.methods import GRAPH
from scenarios.runner.execution import prepare


def timed(estimate, passes):
    """The seconds recorded by nine sensors at 20 Hz, the CPU seconds taken, and the tracks' share of the recording."""
    with TemporaryDirectory() as folder:
        scenario = scenarios.simulate("dipole", folder, {"seed": 1, "passes": passes})
        recording = prepare(scenario, (), Path(folder), progress.Watcher()).data
    started = time.process_time()
    states = estimate(recording, GRAPH.recipe()).states
    return recording.t[-1] - recording.t[0], time.process_time() - started, len(states) / len(recording.t)


if __name__ == "__main__":
    with threadpool_limits(1):
        recorded, taken, tracked = timed(GRAPH.online, 2)
        print(f"online: {recorded / taken:.1f} times real time; {tracked * recorded / taken:.1f} counting tracks alone")
        first = None
        for passes in (2, 4, 8):
            recorded, taken, _ = timed(GRAPH.estimate, passes)
            first = first or taken / recorded
            print(f"batch: {recorded:.0f} s in {taken:.1f} s; per second, {taken / recorded / first:.2f} of the first")

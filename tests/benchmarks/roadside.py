"""Speed of the roadside task's default method: python -m tests.benchmarks.roadside [SCENARIO]

The recording is the scenario's, or a simulated one. Ten copies of it, end to end, show how the time grows.
"""

import sys
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from estimation import progress
from estimation.roadside.methods import GRAPH
from estimation.roadside.records import RoadRecording, StudReports
from scenarios.runner import execution
from tests.benchmarks.measure import cpu_seconds, in_fresh_process

SIMULATED = {"simulate": {"duration": 1500, "sensors": 72, "headway": 12, "blockage": 0, "missing": 0.5}}


def timed(road, online):
    method = GRAPH.online if online else GRAPH.estimate
    method(RoadRecording(road.layout, road.reports[:300]), GRAPH.recipe())  # loads the compiled code
    return cpu_seconds(lambda: method(road, GRAPH.recipe()))


def main():
    scenario, overrides = (sys.argv[1], ()) if len(sys.argv) > 1 else ("roadside-queue", SIMULATED)
    with TemporaryDirectory() as scratch:
        road = execution.prepare(scenario, overrides, Path(scratch), progress.Watcher()).data
    start, end = road.reports.period()
    copies = [replace(road.reports, t=road.reports.t + copy * (end - start)) for copy in range(1, 10)]
    for mode, target in (("offline", 50), ("online", 200)):
        short, long = (
            in_fresh_process(timed, RoadRecording(road.layout, reports), mode == "online")
            for reports in (road.reports, StudReports.joined([road.reports, *copies]))
        )
        print(
            f"{mode}: {short['result']:.1f} s, {(end - start) / short['result']:.0f} x real time (target {target}), "
            f"{short['mb']:.0f} MB; ten times the duration: {long['result'] / short['result']:.1f} times the time "
            f"(target at most 12), {long['mb']:.0f} MB",
            flush=True,
        )


if __name__ == "__main__":
    main()

"""Time, memory and accuracy of mapping: python -m tests.benchmarks.magnetic_map [DRIVES...]

With the acceptance data, `garage` is mapped too.
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from joblib.externals.loky import get_reusable_executor

import scenarios
from tests.benchmarks.measure import in_fresh_process

GARAGE = Path(__file__).resolve().parents[3] / "shared" / "cases" / "garage"


def build(scenario, truth):
    result = scenarios.run(scenario, overrides={"reference": truth}).methods["graph"]
    get_reusable_executor().shutdown()  # workers count towards the totals only once they have ended
    span = result.tables["trajectory"].groupby("drive")["t"].agg(lambda t: t.max() - t.min()).sum()
    return span, result.metrics


def line(label, scenario):
    found = in_fresh_process(build, scenario, scenario.with_name("truth.parquet"))
    span, metrics = found["result"]
    print(
        f"{label}: {span / 3600:.1f} h of logs in {found['wall']:.0f} s ({span / found['wall']:.0f} times real time), "
        f"{found['cpu']:.0f} s of processor, {found['mb']:.0f} MB and {found['worker_mb']:.0f} MB per worker; "
        f"{metrics['drives_placed']} placed, 95 % within {metrics['horizontal_p95']:.2f} m "
        f"and {metrics['vertical_p95']:.2f} m in height"
    )
    print("  " + ", ".join(f"{step} {seconds:.0f} s" for step, seconds in metrics["step_seconds"].items()), flush=True)
    return found


def main(counts):
    if GARAGE.is_dir():
        line("garage", GARAGE / "scenario.yaml")
    found = []
    for count in counts:
        with TemporaryDirectory() as folder:
            scenario = scenarios.simulate("magnetic-map", folder, {"drives": count, "length": "140 m"})
            found.append(line(f"{count} simulated drives", scenario))
    ratios = ", ".join(
        f"{name} {found[-1][key] / found[0][key]:.1f}" for name, key in (("time", "wall"), ("memory", "mb"))
    )
    print(f"{counts[-1] / counts[0]:.0f} times the drives: {ratios}")


if __name__ == "__main__":
    main([int(count) for count in sys.argv[1:]] or [120, 1200])

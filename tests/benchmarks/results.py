"""Regenerates docs/results.md: python -m tests.benchmarks.results [TASK...]

Needs the acceptance data, whose own scorers give the figures, and the extra `benchmark`. With tasks named, only their
sections are measured again.
"""

import importlib
import platform
import re
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from threadpoolctl import threadpool_limits

from estimation import parallel, progress
from estimation.trajectory import Trajectory
from scenarios import tasks
from scenarios.errors import InputError
from scenarios.files.writers import write_csv
from scenarios.metrics.trajectory import error_figures
from scenarios.report.parts import cell_text
from scenarios.runner import execution
from tests.benchmarks import peers
from tests.benchmarks.measure import in_fresh_process
from tests.benchmarks.results_plan import PEERS, PLAN, PREFACE

ROOT = Path(__file__).resolve().parents[2]
SHARED, PAGE = ROOT.parent / "shared", ROOT / "docs" / "results.md"


def measure(scenario, overrides, method, folder):
    """Write one method's tables to `folder`. Returns its metrics against the scenario's own reference, if any."""
    with threadpool_limits(1), parallel.spreading(parallel.here), TemporaryDirectory() as scratch:
        if method not in PEERS:
            name, _, mode = method.partition(", ")
            overrides = {f"methods.{name}": {"mode": mode} if mode else None} | overrides
            found = execution.execute(scenario, folder.parent, overrides, only=name, report=False).methods[name]
            return found.metrics
        prepared = execution.prepare(scenario, overrides, Path(scratch), progress.Watcher())
        tables = getattr(peers, PEERS[method])(prepared.data)
        folder.mkdir(parents=True)
        for name, table in tables.items():
            write_csv(table, folder / f"{name}.csv")
        if prepared.reference is None:
            return {}
        path = Trajectory(tables["trajectory"]["t"].to_numpy(), tables["trajectory"][["x", "y", "z"]].to_numpy())
        return error_figures(prepared.reference.compare(path).error)


def row(task, case, method, scratch):
    plan, shared = PLAN[task], SHARED / "cases" / case
    folder = scratch / case / method.replace(", ", "-") / method.partition(", ")[0]
    mapped = [scratch / "garage" / "graph" / "graph"] if task == "magnetic-locate" else []
    overrides = {"inputs.map": mapped[0] / "map.npz"} if mapped else {}
    if task == "graph":  # the scenario's own method is the problem, and must stay
        overrides["methods.graph"] = {}
    if "baseline_options" in plan and not method.startswith("graph"):
        overrides[f"methods.{method}.options"] = plan["baseline_options"]
    if options := plan.get("tuned", {}).get((case, method)):
        overrides[f"methods.{method}.options"] = options
    try:
        used = in_fresh_process(
            measure, shared / "scenario.yaml" if shared.is_dir() else case, overrides, method, folder
        )
    except InputError as error:
        print(f"{case}, {method} is left out: {error.message}", flush=True)
        return None
    figures = used["result"]
    if shared.is_dir():
        scorer = importlib.import_module(f"scoring.{task.replace('-', '_')}")
        figures = {name: figures.get(name) for name in plan.get("own", ())} | scorer.score(shared, folder, *mapped)
    stated = np.isfinite(figures.get("sigma_ratio", 0)) and not (task.startswith("magnetic") and method == "paper")
    cells = [None if name == "inside_95" and not stated else figures.get(name) for name in plan["columns"]]
    line = [
        case,
        method if method in PEERS else f"`{method}`",
        *map(cell_text, cells),
        f"{used['cpu']:.1f}",
        f"{used['mb']:.0f}",
    ]
    print(line, flush=True)
    return line


def section(task, scratch):
    plan = PLAN[task]
    if task == "magnetic-locate" and not (scratch / "garage").exists():
        row("magnetic-map", "garage", "graph", scratch)
    usual = [method.name for method in tasks.get(task).methods] + plan.get("also", [])
    runs = [(case, method) for case in plan["cases"] for method in plan.get("only", {}).get(case, usual)]
    with ThreadPoolExecutor(2) as pool:
        rows = list(filter(None, pool.map(lambda run: row(task, *run, scratch), runs)))
    for later, earlier in zip(rows[:0:-1], rows[-2::-1], strict=True):
        later[0] = "" if later[0] == earlier[0] else later[0]
    header = ["case", "method", *plan["columns"].values(), "time (s)", "memory (MB)"]
    table = "\n".join(f"| {' | '.join(line)} |" for line in [header, ["---"] * len(header), *rows])
    cases = "\n".join(f"- **{case}**: {about}" for case, about in plan["cases"].items())
    return f"## {task}\n\n{cases}\n\n{table}\n\n{plan['paper'].strip()}\n\n"


def processor():
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return named[1] if named else platform.processor()


def main(chosen):
    sys.dont_write_bytecode = True
    sys.path.insert(0, str(SHARED / "tools"))
    with TemporaryDirectory() as scratch:
        for task in chosen or PLAN:
            fresh = section(task, Path(scratch))
            before = (
                re.split(r"^(?=## )", PAGE.read_text(encoding="utf-8"), flags=re.MULTILINE) if PAGE.exists() else []
            )
            sections = {text.split()[1]: text.rstrip() + "\n\n" for text in before[1:]} | {task: fresh}
            page = PREFACE.format(processor=processor()) + "".join(sections.get(name, "") for name in PLAN)
            PAGE.write_text(page.rstrip() + "\n", encoding="utf-8")


if __name__ == "__main__":
    main(sys.argv[1:])

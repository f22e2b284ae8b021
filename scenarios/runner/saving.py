"""Writes a finished run: the resolved scenario, each method's tables, the report and the metrics."""

import json
from functools import partial
from pathlib import Path

from scenarios.config import yaml_text
from scenarios.config.scenario import Scenario
from scenarios.files import run_folder
from scenarios.files.writers import write_csv
from scenarios.runner.results import Run
from scenarios.workers import forking


def write_run(stage: Path, scenario: Scenario, run: Run, *, report: bool) -> None:
    resolved = yaml_text.dump(scenario.resolved())
    (stage / run_folder.SCENARIO).write_text(resolved, encoding="utf-8")
    for name, result in run.methods.items():
        for file in (".", *result.tables, *result._output.files):
            (stage / name / Path(file).parent).mkdir(parents=True, exist_ok=True)
        for file, write in result._output.files.items():
            write(stage / name / file)
    if report:
        with forking.meanwhile(partial(_write_tables, stage, run)) as written:
            from scenarios.runner.report import write_report  # Matplotlib is slow to import, and only this needs it

            write_report(stage, run, resolved)
            written()
    else:
        _write_tables(stage, run)
    run.metrics["files"] = [*run_folder.files_in(stage), run_folder.METRICS]
    (stage / run_folder.METRICS).write_text(json.dumps(run.metrics, indent=2, allow_nan=False), encoding="utf-8")


def _write_tables(stage: Path, run: Run) -> None:
    for name, result in run.methods.items():
        for table, frame in result.tables.items():
            write_csv(frame, stage / name / f"{table}.csv")

"""Runs a sweep. Its only state is its run folders, each named by a hash of all that decides it, so it can be killed at
any moment and started again."""

import hashlib
import json
import shutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from estimation import parallel, progress
from estimation.errors import SolveError
from scenarios.config.examples import name_of
from scenarios.config.scenario import Scenario, load
from scenarios.errors import InputError
from scenarios.files import run_folder
from scenarios.files.fingerprints import code_hash, file_hash
from scenarios.files.locks import lock_file
from scenarios.runner import execution
from scenarios.studies import outputs
from scenarios.studies.design import Design, Job, jobs_of
from scenarios.studies.results import Study, StudyRun, require_metrics
from scenarios.studies.saved import read_metrics
from scenarios.workers import cache

RUNS, _SIMULATIONS = "runs", "simulations"


@dataclass(frozen=True)
class _RunOutcome:
    entry: StudyRun
    reused: bool = False


def sweep(
    design: Design,
    folder: Path,
    view: outputs.View,
    *,
    reports: bool = False,
    show: Callable[[str], None] = lambda status: None,
) -> tuple[Study, int]:
    """The study, and how many of its runs were there already."""
    with progress.watching(progress.Watcher(show)), run_folder.staging(folder) as stage:
        simulations = stage / _SIMULATIONS
        jobs, task = jobs_of(design, simulations)
        require_metrics(view.metrics, task.all_metrics)
        with progress.step("runs"):
            outputs.require_room(folder)
            work = partial(_outcome, folder.resolve(), simulations, reports)
            outcomes = parallel.each(work, jobs, [job.label for job in jobs], _failed, heavy=True)
            shutil.rmtree(simulations, ignore_errors=True)
            study = Study(f"Sweep of {name_of(jobs[0].scenario)}", [outcome.entry for outcome in outcomes])
            outputs.write(study, view, stage, folder)
    return study, sum(outcome.reused for outcome in outcomes)


def _outcome(folder: Path, simulations: Path, reports: bool, job: Job) -> _RunOutcome:
    if job.fault:
        return _failed(job, job.fault)
    try:
        name, reused = _run(folder / RUNS, simulations, reports, job)
        return _RunOutcome(
            StudyRun(job.log, job.seed, job.variant, f"{RUNS}/{name}", read_metrics(folder / RUNS / name)), reused
        )
    except (InputError, SolveError) as error:
        return _failed(job, str(error))
    except Exception as error:  # one run's surprise must not cost the others
        return _failed(job, f"{type(error).__name__}: {error}")


def _failed(job: Job, reason: str) -> _RunOutcome:
    return _RunOutcome(StudyRun(job.log, job.seed, job.variant, None, {}, reason))


def _run(runs: Path, simulations: Path, reports: bool, job: Job) -> tuple[str, bool]:
    """The name of the job's run folder, and whether it was finished before."""
    scenario = load(job.scenario, job.overrides, simulations / "unused", job.only, simulations)
    name = _fingerprint(scenario, reports)
    runs.mkdir(exist_ok=True)
    # A worker of a killed sweep may still be on this run. Wait for it, and use its result.
    with lock_file(runs / f".{name}.lock", wait=True):
        with run_folder.staging(runs / name):  # puts right a run that was killed as it was published
            finished = (runs / name / run_folder.METRICS).exists()
        if not finished:
            with cache.caching():
                execution.execute(scenario, runs / name, (), report=reports)
    return name, finished


def _fingerprint(scenario: Scenario, reports: bool) -> str:
    simulated = scenario.paths.simulated
    inputs: Sequence[object] = [
        file_hash(path) for path in scenario.paths.named if not (simulated and path.is_relative_to(simulated))
    ]
    described = json.dumps([scenario.resolved(), inputs, code_hash(), reports], sort_keys=True)
    return hashlib.sha256(described.encode()).hexdigest()[:16]

"""Runs trials. Jobs and outcomes can be pickled, and a job's outcome depends on nothing else."""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from estimation import parallel
from estimation.errors import SolveError
from factors.core.settings import JsonValue, YamlValue
from scenarios.errors import InputError
from scenarios.runner import execution
from scenarios.workers import cache

Job = tuple[Path, dict[str, YamlValue]]
"""A scenario file and its overrides."""
Outcome = dict[str, JsonValue] | str
"""Each method's metrics, or why there are none."""
Evaluate = Callable[[Sequence[Job]], Iterable[Outcome]]
"""Gives the outcomes of a batch in its order, such as `lambda jobs: pool.map(run_job, jobs)`."""


def run_job(job: Job) -> Outcome:
    try:
        with cache.caching():
            return execution.run(job[0], None, job[1]).metrics["methods"]
    except InputError as error:
        return error.message
    except SolveError as error:
        return str(error)


def in_parallel(jobs: Sequence[Job]) -> Iterable[Outcome]:
    done = parallel.in_order(run_job, jobs, heavy=True)
    return (outcome.reason if isinstance(outcome, parallel.Lost) else outcome[0] for outcome in done)

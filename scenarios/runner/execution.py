"""Scenario, inputs, methods, metrics, run folder: the same steps for every task."""

import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from threadpoolctl import threadpool_limits

from estimation import progress
from estimation.errors import SolveError, UnusableDataError
from estimation.graph import Problem, estimates
from estimation.method import Recipe
from factors.core.declaration import FamilyError
from factors.core.settings import JsonValue
from scenarios.config import plugins
from scenarios.config.document import Overrides
from scenarios.config.scenario import Scenario, Source, load
from scenarios.errors import InputError
from scenarios.files import run_folder
from scenarios.files.fingerprints import file_hash, versions
from scenarios.files.paths import GIVEN_FOLDER
from scenarios.files.writers import plain
from scenarios.readers.open_table import OpenTable
from scenarios.readers.table import unused_notes
from scenarios.runner import verdict
from scenarios.runner.results import MethodResult, Run
from scenarios.runner.saving import write_run
from scenarios.tasks import user_tables
from scenarios.workers import forking

_SIMULATED = "simulated"


@dataclass(frozen=True)
class Prepared:
    """A scenario with all of its inputs read and checked."""

    scenario: Scenario
    data: object
    reference: object | None
    recipes: dict[str, Recipe[Any]]
    watcher: progress.Watcher
    tables: list[OpenTable]

    @property
    def warnings(self) -> list[str]:
        return self.watcher.warnings

    def notes(self, *, solved: bool) -> list[str]:
        """The columns that nothing used. Those of a user's own tables are known once the methods have run."""
        with progress.watching(self.watcher):
            for table in self.tables if solved else ():
                table.note_unused()
        return unused_notes(self.watcher.unused)


def check(scenario: Source, overrides: Overrides = ()) -> list[str]:
    """Read a scenario and its inputs without solving. Returns the warnings; raises `InputError` at a fault."""
    return checked(scenario, overrides).warnings


def checked(scenario: Source, overrides: Overrides) -> Prepared:
    with TemporaryDirectory() as scratch, progress.watching(watcher := progress.Watcher()):
        prepared = prepare(scenario, overrides, Path(scratch), watcher)
        for name, recipe in prepared.recipes.items():
            with _as_input_error(prepared.scenario, name, UnusableDataError):
                prepared.scenario.task.check(prepared.data, recipe)
        return prepared


def run(
    scenario: Source,
    out: str | Path | None = None,
    overrides: Overrides = (),
    *,
    show: Callable[[str], None] = lambda status: None,
) -> Run:
    """Run a scenario file, a bundled example or a dict, and write the run folder if `out` is given.

    In a dict, a DataFrame can stand for a table's path, and a function for `function`'s.

    `overrides` is a list of `key.path=value`, or a mapping from key paths to values. `show` receives a line of status
    as the work goes on. Raises `InputError` if the scenario or an input is wrong.
    """
    return execute(scenario, None if out is None else Path(out), overrides, show=show)


def execute(
    scenario: Source | Scenario,
    folder: Path | None,
    overrides: Overrides,
    *,
    only: str | None = None,
    report: bool = True,
    show: Callable[[str], None] = lambda status: None,
) -> Run:
    """`run`, perhaps of one method alone, or without the report, or of a scenario that is loaded already."""
    # The matrices are small: more BLAS threads only slow them, and make the last digits depend on the machine.
    with threadpool_limits(1), run_folder.staging(folder) as stage:
        prepared = prepare(scenario, overrides, stage, progress.Watcher(show), only)
        if folder:
            run_folder.require_room(folder, prepared.scenario.methods)
        results, failed = _run_methods(prepared, show)
        metrics, task = _metrics(prepared, results, failed), prepared.scenario.task
        finished = Run(results, metrics, folder, task, prepared.data, prepared.reference)
        if folder:
            show("writing the report")
            _keep_given_tables(prepared.scenario, folder, stage)
            if (shared := prepared.scenario.paths.simulated) and not shared.is_relative_to(stage):
                shutil.copytree(shared, stage / _SIMULATED)
            write_run(stage, prepared.scenario, finished, report=report)
            run_folder.publish(stage, folder)
    return finished


def _keep_given_tables(scenario: Scenario, folder: Path, stage: Path) -> None:
    """A run folder's own scenario may be run into that folder again. It must not lose the tables that it names."""
    for path in scenario.paths.named:
        if path.is_relative_to(folder.resolve() / GIVEN_FOLDER) and path.is_file():
            (kept := stage / path.relative_to(folder.resolve())).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, kept)


def prepare(
    source: Source | Scenario, overrides: Overrides, scratch: Path, watcher: progress.Watcher, only: str | None = None
) -> Prepared:
    with progress.watching(watcher):
        scenario = source if isinstance(source, Scenario) else load(source, overrides, scratch / _SIMULATED, only)
        task, sections = scenario.task, scenario.sections
        try:
            with progress.step("reading"):
                data = task.read(sections.inputs)
                tables = {name: OpenTable(f"table '{name}'", source) for name, source in scenario.tables.tables.items()}
                origin = task.origin(data, list(tables.values()))
                for table in tables.values():
                    table.origin = origin
                reference = None if sections.reference is None else task.read_reference(sections.reference, data)
                recipes = {name: method.recipe(tables, origin) for name, method in scenario.methods.items()}
        except UnusableDataError as error:
            raise InputError(str(error), scenario.file) from None
        except FamilyError as error:
            raise InputError(str(error), error.file or scenario.file, error.line) from None
    return Prepared(scenario, data, reference, recipes, watcher, list(tables.values()))


def _run_methods(prepared: Prepared, show: Callable[[str], None]) -> tuple[dict[str, MethodResult], dict[str, str]]:
    """Each method's result, and why the others gave none. A method that fails does not lose the others' work."""
    first, *others = prepared.recipes
    # A user's own code runs once, and in this process.
    built_in = {method.name for method in prepared.scenario.task.methods}
    own = any(one.own or one.method.name not in built_in for one in prepared.scenario.methods.values())
    apart = others if prepared.scenario.task.methods_side_by_side and forking.cores() > 1 and not own else []
    apart = apart[max(len(apart) - 3, 0) // 2 :]  # the first method is about as slow as three others
    rest = partial(_outcomes, prepared, apart, lambda status: None)
    with forking.meanwhile(rest) if apart else nullcontext(rest) as theirs:
        outcomes = _outcomes(prepared, [name for name in prepared.recipes if name not in apart], show) | theirs()
    results = {name: one for name, one in outcomes.items() if isinstance(one, MethodResult)}
    errors = {name: one for name, one in outcomes.items() if isinstance(one, Exception)}
    failed = {name: f"method '{name}': {error}" for name, error in errors.items()}
    if isinstance(errors.get(first), UnusableDataError):
        raise InputError(failed[first], prepared.scenario.file)
    if not results:
        raise SolveError(failed[first])
    return results, failed


def _outcomes(prepared: Prepared, names: list[str], show: Callable[[str], None]) -> dict[str, MethodResult | Exception]:
    outcomes: dict[str, MethodResult | Exception] = {}
    for name in names:
        try:
            outcomes[name] = _run_method(prepared, name, show)
        except (SolveError, UnusableDataError) as error:
            outcomes[name] = error
    return outcomes


def graph_of(prepared: Prepared, name: str, show: Callable[[str], None]) -> Problem | None:
    """A method's continuous graph. It is solved only if the task cannot build it otherwise."""
    with threadpool_limits(1), _as_input_error(prepared.scenario, name, UnusableDataError):
        if problem := prepared.scenario.task.check(prepared.data, prepared.recipes[name]):
            return problem
        solution = _run_method(prepared, name, show)._output.solution
    return solution.problem if solution else None


@contextmanager
def _as_input_error(scenario: Scenario, method: str, *others: type[Exception]) -> Iterator[None]:
    """A fault of a user's families, or of their code, at its file and line."""
    try:
        yield
    except FamilyError as error:
        raise InputError(f"method '{method}': {error}", error.file or scenario.file, error.line) from None
    except others as error:
        raise InputError(f"method '{method}': {error}", scenario.file) from None
    except Exception as error:
        sources = (own.keys.function for own in scenario.methods[method].own.values())
        if fault := plugins.blame(error, [source for source in sources if isinstance(source, Path)]):
            raise fault from None
        raise


def _run_method(prepared: Prepared, name: str, show: Callable[[str], None]) -> MethodResult:
    task, configured = prepared.scenario.task, prepared.scenario.methods[name]
    started = time.perf_counter()
    with progress.watching(progress.Watcher(lambda status: show(f"{name}: {status}"))) as watcher:
        with (
            _as_input_error(prepared.scenario, name),
            estimates.collecting() as per_drive,
            progress.recording_families() as used,
        ):
            estimate = configured.estimate(prepared.data, prepared.recipes[name])
        seconds = time.perf_counter() - started
        for family in configured.idle_settings(used) if used else ():
            progress.warn(f"`factors.{family}` is set, but these inputs give the graph no factor of that family")
        output = user_tables.added(task.output(prepared.data, estimate), prepared.recipes[name], per_drive)
        scores = {} if prepared.reference is None else task.score(prepared.data, estimate, prepared.reference)
        if output.solution and output.solution.status != "converged":
            progress.warn(f"the solver stopped before converging ({output.solution.status}); check the residuals")
        self_check = verdict.judge(task, output)
    metrics: dict[str, JsonValue] = {
        **scores,
        **output.metrics,
        "seconds": seconds,
        "uses": configured.method.name,
        "mode": configured.mode,
    }
    metrics |= {"step_seconds": watcher.seconds, **output.details, **self_check, "warnings": watcher.warnings}
    if output.solution:
        metrics["solver"] = output.solution.summary()
    return MethodResult(plain(metrics), output, estimate, prepared.recipes[name])


def _metrics(prepared: Prepared, results: dict[str, MethodResult], failed: dict[str, str]) -> dict[str, JsonValue]:
    scenario = prepared.scenario
    methods = {name: result.metrics for name, result in results.items()}
    return {
        "format_version": run_folder.FORMAT_VERSION,
        "task": scenario.task.name,
        "title": scenario.title,
        "simulated": scenario.paths.simulated is not None,
        "methods": methods,
        "failed": failed,
        "expect": [wanted.judge(methods.get(wanted.method, {}).get(wanted.metric)) for wanted in scenario.expectations],
        "warnings": prepared.warnings,
        "notes": prepared.notes(solved=True),
        "versions": versions(),
        "input_sha256": {spelled: file_hash(path) for path, spelled in scenario.paths.named.items()},
    }

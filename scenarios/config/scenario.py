"""Loads a scenario: every key checked, every default filled in."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from types import NoneType

from pydantic import Field, create_model

from estimation import progress
from factors.core.settings import Settings, YamlValue
from scenarios import tasks
from scenarios.config import examples, given
from scenarios.config.document import Document, Overrides, merge
from scenarios.config.expectations import Bounds, Expectation, read_expectations
from scenarios.config.methods import ConfiguredMethod, MethodsReader, Mode
from scenarios.config.simulations import simulate_once
from scenarios.config.validation import validate
from scenarios.errors import InputError, suggest
from scenarios.files.paths import GIVEN_FOLDER, SIMULATED, Paths
from scenarios.readers.open_table import TableInput
from scenarios.tasks.base import Task

Source = str | Path | Mapping[str, YamlValue]


class Sections(Settings):
    """A lodegraph scenario."""

    task: str
    """What to estimate."""
    title: str | None = None
    """The report's heading."""
    mode: Mode = "offline"
    """`online` replays the data as it arrived, in every method that can."""
    simulate: YamlValue = None
    inputs: YamlValue
    reference: YamlValue = None
    methods: dict[str, YamlValue] | None = None
    """The methods to run, by the names of their folders. By default, the task's usual ones."""
    expect: dict[str, Bounds] | None = None
    """Limits on `method.metric`; a run that misses one exits with 1."""


class Tables(Settings):
    """What every task takes under `inputs`, beside its own."""

    tables: dict[str, TableInput] = Field(default_factory=dict)
    """Tables for variables and families of your own, by name."""


@cache
def sections_of(task: Task) -> type[Sections]:
    fields: dict[str, YamlValue] = {
        "inputs": (task.inputs, ...),
        "reference": (task.reference | None if task.reference else NoneType, None),
        "simulate": (task.simulation | None if task.simulation else NoneType, None),
    }
    return create_model(task.name, __base__=Sections, **fields)


@dataclass(frozen=True)
class Scenario:
    file: Path | None
    task: Task
    sections: Sections
    methods: dict[str, ConfiguredMethod]
    expectations: list[Expectation]
    paths: Paths
    tables: Tables

    @property
    def title(self) -> str:
        return self.sections.title or (examples.name_of(self.file) if self.file else self.task.name)

    def resolved(self) -> dict[str, YamlValue]:
        """Values that repeat this run from any folder, whatever the defaults of a later release."""
        values = self.sections.model_dump(mode="json", by_alias=True, context=self.paths)
        values["title"] = self.title
        if self.tables.tables:
            values["inputs"] |= self.tables.model_dump(mode="json", by_alias=True, context=self.paths)
        values["methods"] = {name: method.resolved(self.paths) for name, method in self.methods.items()}
        # A null reference must stay: it turns off the one that a simulation brings.
        return {key: value for key, value in values.items() if value is not None or key == "reference"}


def load(
    source: Source, overrides: Overrides, simulated: Path, only: str | None = None, store: Path | None = None
) -> Scenario:
    """Read a scenario file, a bundled example or a mapping. Inputs that it simulates are written to `simulated`,
    and DataFrames beside that.

    With `only`, that method alone is kept, and no expectation. With a `store`, simulated inputs are kept there
    instead, for other scenarios to share.
    """
    if not isinstance(source, str | Path | Mapping):
        raise InputError(f"a scenario is a path, an example's name or a dict, not a {type(source).__name__}")
    file = None if isinstance(source, Mapping) else examples.find(source, Path())
    document = (Document.read(file) if file else Document.of(source)).overridden(overrides)  # type: ignore[arg-type]
    paths = Paths(given=simulated.parent / GIVEN_FOLDER)
    document = given.with_files(document, simulated.parent / GIVEN_FOLDER)
    name = document.values.get("task")
    if not isinstance(name, str) or not tasks.exists(name):
        if name is None and (odd := [key for key in document.values if key not in Sections.model_fields]):
            raise document.error((odd[0],), f"unknown key; {suggest(odd[0], Sections.model_fields)}")
        cause = "missing" if name is None else f"there is no task {name!r}"
        raise document.error(("task",), f"{cause}; {suggest(name or '', tasks.names())}")
    task = tasks.get(name)
    for key, model in {"simulate": task.simulation, "reference": task.reference}.items():
        if model is None and document.values.get(key) is not None:
            raise document.error((key,), f"task '{name}' takes none; remove this key")
    if task.simulation and document.values.get("simulate") is not None:
        settings = validate(task.simulation, document.values["simulate"], document, ("simulate",), paths)
        with progress.step("simulating"):
            if store:
                paths.simulated, made = simulate_once(task, settings, store)
            else:
                simulated.mkdir(parents=True)
                paths.simulated, made = simulated, task.simulate(settings, simulated, SIMULATED)
        document = Document(merge(made, document.values), document.places)
    values, tables = dict(document.values), Tables()
    if isinstance(inputs := values.get("inputs"), dict) and "tables" not in task.inputs.model_fields:
        values["inputs"] = {key: value for key, value in inputs.items() if key != "tables"}
        tables = validate(Tables, {"tables": inputs.get("tables") or {}}, document, ("inputs",), paths)
    sections = validate(sections_of(task), values, document, (), paths)
    entries = sections.methods or dict.fromkeys(task.possible(task.default_methods, sections.inputs))
    if sections.reference is not None:
        entries = entries | {name: entries.get(name) for name in task.possible(task.always_compared, sections.inputs)}
    reader = MethodsReader(task, document, paths, sections.mode, tables.tables, task.methods_for(sections.inputs))
    methods = reader.read(entries)
    if sections.mode == "online" and not any(configured.method.online for configured in methods.values()):
        raise document.error(("mode",), f"none of {', '.join(methods)} has an online mode; remove this key")
    if only is not None:
        sections = sections.model_copy(update={"expect": None})
        return Scenario(file, task, sections, {only: methods[only]}, [], paths, tables)
    expectations = read_expectations(sections.expect or {}, methods, task.all_metrics, document)
    for expectation in expectations:
        if sections.reference is None and task.all_metrics[expectation.metric].needs_reference:
            key = f"{expectation.method}.{expectation.metric}"
            raise document.error(("expect", key), "this metric needs a reference; add `reference:`")
    return Scenario(file, task, sections, methods, expectations, paths, tables)

"""A tuning file, checked against the scenario that it tunes."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from pydantic import Field, model_validator

from estimation import progress
from factors.core.settings import Settings, YamlValue
from scenarios.config import examples
from scenarios.config.document import Document, Overrides, value_at
from scenarios.config.scenario import Scenario
from scenarios.config.validation import validate
from scenarios.config.yaml_text import KeyPath
from scenarios.errors import InputError, suggest
from scenarios.files.paths import Paths
from scenarios.runner import execution
from scenarios.tuning.identity import Identity
from scenarios.tuning.space import TunedParameter


class Tuning(Settings):
    scenario: YamlValue
    overrides: dict[str, YamlValue] = Field(default_factory=dict, alias="set")
    maximize: str | None = None
    minimize: str | None = None
    parameters: dict[str, TunedParameter] = Field(min_length=1)
    test: dict[str, YamlValue] | None = Field(default=None, min_length=1)
    trials: int = Field(default=50, ge=1)
    batch: int = Field(default=1, ge=1)
    seed: int = Field(default=0, ge=0)

    @model_validator(mode="after")
    def _one_goal(self) -> "Tuning":
        if (self.maximize is None) == (self.minimize is None):
            raise ValueError("give either `maximize` or `minimize`, as in `maximize: graph.fmi`")
        return self

    @property
    def goal(self) -> str:
        return self.maximize or self.minimize or ""

    @property
    def sign(self) -> int:
        """Makes higher better."""
        return 1 if self.maximize else -1

    def search(self) -> dict[str, YamlValue]:
        """What decides the values that are tried. Journals hash this, so a new key may join only where it is set."""
        parameters = {key: one.model_dump(mode="json", exclude_defaults=True) for key, one in self.parameters.items()}
        goal = {"maximize": self.maximize, "minimize": self.minimize}
        return goal | {"parameters": parameters, "batch": self.batch, "seed": self.seed}


@dataclass(frozen=True)
class TuningPlan:
    """`trial_scenario` is the resolved scenario with the tuned method alone."""

    tuning: Tuning
    file: Path
    trial_scenario: dict[str, YamlValue]
    identity: Identity
    unit: str
    warnings: list[str]

    def resolved(self, values: Mapping[str, YamlValue]) -> dict[str, YamlValue]:
        """The whole scenario with these values, and every default filled in."""
        with TemporaryDirectory() as scratch:
            return _prepare(self.file, {**self.tuning.overrides, **values}, scratch).scenario.resolved()

    def given(self, key: str) -> YamlValue:
        """A parameter's value in the scenario as it stands; None if it has none."""
        return value_at(self.trial_scenario, key)


def read_plan(source: Path, overrides: Overrides) -> TuningPlan:
    if not source.is_file():
        raise InputError("no such file; check the path", source)
    document = Document.read(source).overridden(overrides)
    if "task" in document.values:
        raise InputError("this is a scenario; write a tuning file that names it with `scenario:`", source)
    tuning = validate(Tuning, document.values, document, (), Paths())
    if not isinstance(tuning.scenario, str):
        raise document.error(("scenario",), "must be the path of a scenario, or the name of an example")
    try:
        file = examples.find(tuning.scenario, getattr(tuning.scenario, "folder", Path.cwd()))
    except InputError as error:
        raise document.error(("scenario",), str(error)) from None

    def check(at: KeyPath, values: Mapping[str, YamlValue], scratch: str) -> execution.Prepared:
        try:
            return _prepare(file, {**tuning.overrides, **values}, scratch)
        except InputError as error:
            if str(error.file).startswith("override "):
                raise document.error(at, error.message.removeprefix(f"{at[-1]}: ")) from None
            raise

    with TemporaryDirectory() as scratch:
        prepared = check(("set",), {}, scratch)
        method, unit = _goal(tuning, prepared.scenario, document)
        alone = prepared.scenario.resolved()
        alone = {key: value for key, value in alone.items() if key != "expect"}
        alone["methods"] = {method: alone["methods"][method]}
        identity = Identity.of(tuning.search(), file, tuning.overrides, prepared.scenario, method)
    for key, parameter in tuning.parameters.items():
        if key.startswith("methods.") and not key.startswith(f"methods.{method}."):
            remedy = f"start the key with `methods.{method}.`"
            raise document.error(("parameters", key), f"only the method '{method}' is scored; {remedy}")
        if key in (tuning.test or {}):
            raise document.error(("test", key), "this is a tuned parameter; remove it here")
        for value in parameter.choices or (parameter.value(0), parameter.value(1)):
            with TemporaryDirectory() as scratch:
                check(("parameters", key), {key: value}, scratch)
    if tuning.test:
        with TemporaryDirectory() as scratch:
            _goal(tuning, check(("test",), tuning.test, scratch).scenario, document)
    return TuningPlan(tuning, file, alone, identity, unit, prepared.warnings)


def _prepare(file: Path, overrides: Mapping[str, YamlValue], scratch: str) -> execution.Prepared:
    return execution.prepare(file, overrides, Path(scratch).resolve(), progress.Watcher())


def _goal(tuning: Tuning, scenario: Scenario, document: Document) -> tuple[str, str]:
    """The method that is scored, and the metric's unit."""
    at, (method, _, metric) = ("maximize" if tuning.maximize else "minimize",), tuning.goal.partition(".")
    declared = scenario.task.all_metrics
    if method not in scenario.methods:
        remedy = f"write method.metric and {suggest(method, scenario.methods)}, or add the method under `set`"
        raise document.error(at, f"the scenario runs no method '{method}'; {remedy}")
    if metric not in declared:
        raise document.error(at, f"there is no metric '{metric}'; {suggest(metric, declared)}")
    if declared[metric].needs_reference and scenario.sections.reference is None:
        raise document.error(at, "this metric needs a reference; add `reference:` to the scenario, or under `set`")
    return method, declared[metric].unit

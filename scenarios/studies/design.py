"""Which runs a sweep makes: every log, with every seed, under every variant."""

import glob
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path

from factors.core.settings import YamlValue
from scenarios.config import examples, yaml_text
from scenarios.config.document import Document, parse_setting, value_at
from scenarios.config.scenario import Scenario, load
from scenarios.errors import InputError, suggest
from scenarios.tasks.base import Task

AS_GIVEN = "as given"


@dataclass(frozen=True)
class Design:
    """The sweep as the command line states it. `each`, `grid` and `settings` hold `key.path=...` texts."""

    scenario: str | Path
    settings: Sequence[str] = ()
    each: Sequence[str] = ()
    grid: Sequence[str] = ()
    seeds: int | None = None
    seed_key: str = "simulate.seed"
    ablate: str | None = None


@dataclass(frozen=True)
class Job:
    """One run. `only` narrows it to one method; `fault` is why it cannot be made."""

    scenario: Path
    overrides: Sequence[tuple[str, YamlValue]]
    log: str
    seed: int | None
    variant: str
    only: str | None = None
    fault: str | None = None

    @property
    def label(self) -> str:
        seed = "" if self.seed is None else f"seed {self.seed}"
        return ", ".join(filter(None, [self.log, seed, self.variant])) or self.scenario.stem


def jobs_of(design: Design, simulations: Path) -> tuple[list[Job], Task]:
    """The runs and their task, after checking the scenario once under each variant.

    What that simulates is kept in `simulations`, for the runs.
    """
    if not (design.each or design.grid or design.seeds or design.ablate):
        raise InputError("nothing is varied; give --each, --grid, --seeds or --ablate")
    file = examples.find(design.scenario, Path()).resolve()
    common = [parse_setting(setting, "--set") for setting in design.settings]
    given = Document.read(file).overridden(design.settings).values
    if design.seeds and design.seed_key == Design.seed_key and given.get("simulate") is None:
        raise InputError("--seeds needs a `simulate:` section, or the seed's key in --seed-key", file)
    logs, faults = _logs(design.each, given)
    seeds: list[int | None] = list(range(design.seeds)) if design.seeds else [None]

    def unit(log: str, seed: int | None) -> list[tuple[str, YamlValue]]:
        return [*common, *logs[log], *([] if seed is None else [(design.seed_key, seed)])]

    first = unit(next(log for log in logs if log not in faults), seeds[0])
    variants: list[tuple[str, list[tuple[str, YamlValue]], str | None]] = []
    for name, point in _grid(design.grid).items():
        scenario = load(file, [*first, *point], simulations / "unused", store=simulations)
        variants.append((name or (AS_GIVEN if design.ablate else ""), point, None))
        for family in _families(scenario, design.ablate):
            off = [*point, (f"methods.{design.ablate}.factors.{family}", "off")]
            variants.append((", ".join(filter(None, [name, f"no {family}"])), off, design.ablate))
    jobs = [
        Job(file, [*unit(log, seed), *changes], log, seed, name, only, faults.get(log))
        for log, seed, (name, changes, only) in product(logs, seeds, variants)
    ]
    return jobs, scenario.task


def _families(scenario: Scenario, method: str | None) -> list[str]:
    if method is None:
        return []
    if method not in scenario.methods:
        raise InputError(f"no such method is run; {suggest(method, scenario.methods)}", f"--ablate {method}")
    if not (families := [name for name, term in scenario.methods[method].terms.items() if term.enabled]):
        raise InputError("this method has no factors to leave out; name one that has", f"--ablate {method}")
    return families


def _grid(axes: Sequence[str]) -> dict[str, list[tuple[str, YamlValue]]]:
    """Every combination, named by the shortest ends of the keys that tell them apart."""
    values: dict[str, list[YamlValue]] = {}
    for axis in axes:
        key, _, text = axis.partition("=")
        listed = text if text.lstrip().startswith("[") else f"[{text}]"
        key, choices = parse_setting(f"{key}={listed}" if "=" in axis else axis, "--grid")
        if not isinstance(choices, list) or not choices or key in values or len(set(map(repr, choices))) < len(choices):
            raise InputError("give each key once, with distinct values between commas", f"--grid {axis}")
        values[key] = choices
    length = next(n for n in range(2, 100) if len({tuple(key.split(".")[-n:]) for key in values}) == len(values))

    def name(key: str, value: YamlValue) -> str:
        return f"{'.'.join(key.split('.')[-length:])}={yaml_text.inline(value)}"

    points = ([*zip(values, point, strict=True)] for point in product(*values.values()))
    return {", ".join(name(*change) for change in point): point for point in points}


def _logs(
    each: Sequence[str], given: Mapping[str, YamlValue]
) -> tuple[dict[str, list[tuple[str, YamlValue]]], dict[str, str]]:
    """Each log's overrides, and why some logs lack a file. Files belong together if their wildcards match alike."""
    matched: dict[str, dict[str, Path]] = {}
    patterns: dict[str, str] = {}
    for entry in each:
        key, _, pattern = entry.partition("=")
        if "*" not in pattern:
            raise InputError("write key.path=GLOB, with a * and in quotes", f"--each {entry}")
        pattern = str(Path(pattern).expanduser())
        wildcards = re.compile("(.*)".join(map(re.escape, re.split(r"\*+", pattern))), re.DOTALL)
        files = sorted(glob.glob("*".join(map(glob.escape, re.split(r"\*+", pattern)))))  # noqa: PTH207
        key = _path_key(key, given)
        patterns[key] = pattern
        matched[key] = {
            "/".join(found.groups()): Path(file).absolute() for file in files if (found := wildcards.fullmatch(file))
        }
        if not matched[key]:
            raise InputError("no file matches; check the pattern", f"--each {entry}")
    names = sorted({name for files in matched.values() for name in files}) or [""]
    logs = {name: [(key, files[name]) for key, files in matched.items() if name in files] for name in names}
    faults = {
        name: f"it has no file like {patterns[key]}"
        for key, files in matched.items()
        for name in names
        if name not in files
    }
    if len(faults) == len(logs):
        raise InputError("no log has all of its files; in every --each, the * must stand for the log's name")
    return logs, faults


def _path_key(key: str, given: YamlValue) -> str:
    """The key of the path itself, if the scenario gives this input with its columns or units."""
    return f"{key}.path" if isinstance(value_at(given, key), dict) else key

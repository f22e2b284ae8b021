"""The fingerprint in a journal of format 1, which hashed the scenario with every key and default of its day.

That scenario is rebuilt from what the user states now, laid over the record of those defaults in format_1.yaml.
"""

import hashlib
import json
from collections.abc import Mapping
from functools import cache
from pathlib import Path

import yaml

from factors.core.declaration import FactorSettings
from factors.core.settings import YamlValue
from scenarios.config.document import merge
from scenarios.config.own_factors import OwnFactor
from scenarios.config.scenario import Scenario
from scenarios.files.fingerprints import file_hash

_PARAMETER = {"low": None, "to": None, "log": False, "integer": False, "choices": None}
_UNSTATED: YamlValue = object()


class LaterKeyError(Exception):
    """The scenario states something that no release of format 1 knew."""


def fingerprint(search: Mapping[str, YamlValue], then: Mapping[str, YamlValue], scenario: Scenario) -> str:
    """`search` has only the stated keys of each parameter, and `then` is from `scenario_then`."""
    parameters = {key: _PARAMETER | stated for key, stated in search["parameters"].items()}
    inputs = [file_hash(path) for path in scenario.paths.named]
    return hashlib.sha256(json.dumps([{**search, "parameters": parameters}, then, inputs]).encode()).hexdigest()


def scenario_then(scenario: Scenario, method: str) -> dict[str, YamlValue]:
    """The resolved scenario with this method alone, as a release of format 1 would have written it."""
    task, now = _known(_record()["tasks"], scenario.task.name), scenario.resolved()
    stated = scenario.sections.model_dump(mode="json", by_alias=True, exclude_unset=True, context=scenario.paths)
    stated.pop("expect", None)
    layout = {"task": None, "title": now["title"], "mode": "offline"} | task | {"methods": None}
    then = _filled(layout, stated, now)
    then["title"], then["methods"] = now["title"], {method: _method(task["methods"], scenario, method, then["mode"])}
    return {key: value for key, value in then.items() if value is not None or key == "reference"}


def lineage(entries: Mapping[str, YamlValue] | None, method: str) -> list[dict[str, YamlValue]]:
    """The entries that a method is made of, as they were written: the one that it `uses` before its own."""
    entry = (entries or {}).get(method) or {}
    uses = entry.get("uses") or method
    return [*(lineage(entries, uses) if uses != method else []), entry]


@cache
def _record() -> dict[str, YamlValue]:
    return yaml.safe_load(Path(__file__).with_suffix(".yaml").read_text(encoding="utf-8"))


def _known(layout: Mapping[str, YamlValue], key: str) -> YamlValue:
    if key not in layout:
        raise LaterKeyError(key)
    return layout[key]


def _filled(layout: YamlValue, stated: YamlValue, now: YamlValue) -> YamlValue:
    """The keys of `layout`: with the values of `now` where they are `stated`, and elsewhere with its own."""
    if not isinstance(layout, dict) or not layout:
        return layout if stated is _UNSTATED else now
    if "?" in layout:
        return layout.get("default") if stated is _UNSTATED else _filled(layout["?"], stated, now)
    if stated is _UNSTATED:
        return {key: _filled(inner, _UNSTATED, None) for key, inner in layout.items()}
    if "*" in layout and isinstance(now, list):
        return [_filled(layout["*"], *pair) for pair in zip(stated, now, strict=True)]
    if not isinstance(now, dict):
        return now
    if "*" in layout:
        return {key: _filled(layout["*"], stated[key], value) for key, value in now.items()}
    stated = stated if isinstance(stated, dict) else {next(iter(layout)): stated}  # plain text sets the first key
    for key in stated:
        _known(layout, key)
    return {key: _filled(inner, stated.get(key, _UNSTATED), now.get(key)) for key, inner in layout.items()}


def _method(methods: Mapping[str, YamlValue], scenario: Scenario, name: str, mode: str) -> dict[str, YamlValue]:
    configured, entries = scenario.methods[name], lineage(scenario.sections.methods, name)
    layout, now = _known(methods, configured.method.name), configured.resolved(scenario.paths)
    for entry in entries:
        mode = entry.get("mode") or mode
    then = {"uses": now["uses"], "mode": layout["online"] and mode, "factors": _factors(layout, entries, now)}
    for section in ("options", "solver"):
        stated = _merged([entry.get(section) for entry in entries])
        then[section] = _filled(layout[section], stated or _UNSTATED, now.get(section))
    return {key: value for key, value in then.items() if value}


def _factors(
    layout: Mapping[str, YamlValue], entries: list[dict[str, YamlValue]], now: Mapping[str, YamlValue]
) -> dict[str, YamlValue]:
    given, resolved = [entry.get("factors") or {} for entry in entries], now.get("factors", {})
    resolved = {name: "off" if one == "off" or one.get("enabled") is False else one for name, one in resolved.items()}
    named = [name for name in resolved if any(name in one for one in given)]
    then: dict[str, YamlValue] = {}
    for name in dict.fromkeys([*layout["factors"], *named]):
        stated = _merged([one.get(name) for one in given])
        if resolved[name] == "off" if name in named else name in layout["off"]:
            then[name] = "off"
        elif name in layout["factors"]:
            then[name] = _filled(layout["factors"][name], stated or _UNSTATED, resolved.get(name))
        else:
            then[name] = _own_factor(stated, resolved[name])
    return then


def _own_factor(stated: dict[str, YamlValue], now: dict[str, YamlValue]) -> dict[str, YamlValue]:
    """The defaults of its parameters and of its loss are in the user's own file."""
    if "attach" not in now:
        raise LaterKeyError("a built-in family")
    common = {*OwnFactor.model_fields, *FactorSettings.model_fields}
    layout, declared = _record()["own_factor"], {key: value for key, value in now.items() if key not in common}
    stated = {key: value for key, value in stated.items() if key in common}
    return _filled(layout, stated | {"loss": dict.fromkeys(layout["loss"])}, now) | declared


def _merged(layers: list[YamlValue]) -> dict[str, YamlValue]:
    merged: dict[str, YamlValue] = {}
    for layer in layers:
        merged = merge(merged, layer) if isinstance(layer, dict) else merged
    return merged

"""Whether stored trials are of this tuning, and what has changed beneath them since."""

import hashlib
import json
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from factors.core.settings import YamlValue
from scenarios.config.document import Document
from scenarios.config.scenario import Scenario, load
from scenarios.errors import InputError
from scenarios.files.fingerprints import code_hash, file_hash
from scenarios.tuning import format_1

_MARK = 16  # hexadecimal digits


@dataclass(frozen=True)
class Identity:
    """`fingerprint` is of what the user decides: the search, the scenario as written, and its inputs' contents. No
    default is in it. `sources` leaves out the scenario, and `settings` is that with every default filled in.

    `in_format_1` gives the fingerprint and the settings that a journal of that format would have.
    """

    fingerprint: str
    sources: str
    settings: dict[str, YamlValue]
    in_format_1: Callable[[], tuple[str, dict[str, YamlValue]] | None]

    @classmethod
    def of(
        cls,
        search: Mapping[str, YamlValue],
        file: Path,
        overrides: Mapping[str, YamlValue],
        scenario: Scenario,
        method: str,
    ) -> "Identity":
        written = Document.read(file).overridden(overrides).values
        entries = [entry for entry in format_1.lineage(written.get("methods"), method) if entry]
        written = {key: value for key, value in written.items() if key not in ("title", "expect", "methods")}
        files, resolved = _files(scenario), scenario.resolved()
        sources = _digest([json.dumps(search), sorted(files.values())])
        settings = _settings(resolved | {"methods": {method: resolved["methods"][method]}}, files)
        earlier = partial(_in_format_1, search, file, overrides, method)
        return cls(_digest([sources, written, entries]), sources, settings, earlier)

    @property
    def marks(self) -> dict[str, str]:
        """What a trial records of the code and the defaults that scored it."""
        return {"code": code_hash()[:_MARK], "defaults": _digest(self.settings)[:_MARK]}

    def header(self) -> dict[str, YamlValue]:
        return {"fingerprint": self.fingerprint, "sources": self.sources, "settings": self.settings}

    def first_settings(self, header: Mapping[str, YamlValue]) -> dict[str, YamlValue] | None:
        """The settings with which a journal was begun; None if it is of another tuning."""
        if header["format_version"] == 1:
            fingerprint, settings = self.in_format_1() or (None, None)
            return settings if header["fingerprint"] == fingerprint else None
        respelled = header["sources"] == self.sources and header["settings"] == self.settings
        return dict(header["settings"]) if respelled or header["fingerprint"] == self.fingerprint else None


def changed_keys(then: YamlValue, now: YamlValue, path: tuple[str, ...] = ()) -> Iterator[str]:
    """The key paths whose values differ, and the families of factors that came or went."""
    if not (isinstance(then, dict) and isinstance(now, dict)):
        yield from [".".join(path)] * (then != now)
        return
    for key in then | now:
        if key in then and key in now:
            yield from changed_keys(then[key], now[key], (*path, key))
        elif path[-1:] == ("factors",) and then.get(key, "off") != now.get(key, "off"):
            yield ".".join((*path, key))


def _files(scenario: Scenario) -> dict[str, str]:
    """Each input's name and hash, by its path in the resolved scenario. Simulated ones follow from that scenario."""
    simulated, named = scenario.paths.simulated, scenario.paths.named
    own = [path for path in named if not (simulated and path.is_relative_to(simulated))]
    return {named[path]: f"{path.name} {file_hash(path)}" for path in own}


def _settings(resolved: Mapping[str, YamlValue], files: Mapping[str, str]) -> dict[str, YamlValue]:
    """Without what decides no score, and with files as `_files` gives them, so that a folder may move."""

    def portable(value: YamlValue) -> YamlValue:
        if isinstance(value, dict):
            return {key: portable(inner) for key, inner in value.items()}
        if isinstance(value, list):
            return [portable(inner) for inner in value]
        return files.get(value, value) if isinstance(value, str) else value

    return portable({key: value for key, value in resolved.items() if key not in ("title", "expect")})


def _in_format_1(
    search: Mapping[str, YamlValue], file: Path, overrides: Mapping[str, YamlValue], method: str
) -> tuple[str, dict[str, YamlValue]] | None:
    with TemporaryDirectory() as scratch:
        try:
            scenario = load(file, overrides, Path(scratch).resolve() / "now")
            then = format_1.scenario_then(scenario, method)
            if any(changed_keys(then.get("simulate"), scenario.resolved().get("simulate"))):
                # The simulated files are in the fingerprint, so they are made with the defaults of that day.
                earlier = [*overrides.items(), ("simulate", then["simulate"])]
                scenario = load(file, earlier, Path(scratch).resolve() / "then")
                then = format_1.scenario_then(scenario, method)
        except (format_1.LaterKeyError, InputError):
            return None
        return format_1.fingerprint(search, then, scenario), _settings(then, _files(scenario))


def _digest(value: YamlValue) -> str:
    plain = json.loads(json.dumps(value, default=str))  # every key is then text, and can be sorted
    return hashlib.sha256(json.dumps(plain, sort_keys=True).encode()).hexdigest()

"""A scenario's raw values, after `extends` and overrides, with the place that each came from."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

from factors.core.settings import YamlValue
from scenarios.config import examples, yaml_text
from scenarios.config.yaml_text import KeyPath, SourceLocation
from scenarios.errors import InputError
from scenarios.readers.text import read_text

Overrides = Iterable[str | tuple[str, YamlValue]] | Mapping[str, YamlValue]


@dataclass(frozen=True)
class Document:
    values: dict[str, YamlValue]
    places: dict[KeyPath, SourceLocation]

    @classmethod
    def read(cls, file: Path, chain: tuple[Path, ...] = ()) -> "Document":
        values, places = yaml_text.parse(read_text(file), file, file.resolve().parent)
        if not isinstance(values, dict):
            raise InputError("a scenario is a mapping; start it with `task:` and `inputs:`", file)
        return cls(values, places | {(): SourceLocation(file)})._extended(file.parent, (*chain, file.resolve()))

    @classmethod
    def of(cls, values: Mapping[str, YamlValue]) -> "Document":
        """From a program's own mapping. Its paths start at the working folder."""
        return cls(dict(values), {(): SourceLocation("scenario")})._extended(Path(), ())

    def _extended(self, folder: Path, chain: tuple[Path, ...]) -> "Document":
        if "extends" not in self.values:
            return self
        name = self.values.pop("extends")
        if not isinstance(name, str | Path):
            raise self.error(("extends",), "must be the path of a scenario, or the name of an example")
        try:
            base = examples.find(name, folder)
        except InputError as error:
            raise self.error(("extends",), str(error)) from None
        if base.resolve() in chain:
            raise self.error(("extends",), f"{base.name} extends this file in turn; break the circle")
        return self.read(base, chain).under(self)

    def under(self, other: "Document") -> "Document":
        """This document with `other` laid over it."""
        return Document(merge(self.values, other.values), self.places | other.places)

    def overridden(self, overrides: Overrides) -> "Document":
        """With `key.path=value` settings applied, or those of a mapping. Their paths start at the working folder."""
        if isinstance(overrides, Mapping):
            overrides = list(overrides.items())
        document = self
        for given in [overrides] if isinstance(overrides, str) else overrides:
            if isinstance(given, str):
                document = document._with(*parse_setting(given, "--set"), SourceLocation(f"--set {given}"))
            else:
                document = document._with(*given, SourceLocation(f"override {given[0]}"))
        return document

    def _with(self, key: str, value: YamlValue, place: SourceLocation) -> "Document":
        keys = key.split(".")
        if keys[0] == "expect" and len(keys) > 2:  # its keys are `method.metric`
            keys[1:3] = [f"{keys[1]}.{keys[2]}"]
        path = tuple(keys)
        for name in reversed(keys):
            value = {name: value}
        kept = {known: at for known, at in self.places.items() if known[: len(path)] != path}
        created = {path[:length]: place for length in range(1, len(path) + 1)}
        return Document(merge(self.values, value), created | kept)

    def error(self, path: KeyPath, message: str) -> InputError:
        """An error at the closest place that is known."""
        known = next((path[:length] for length in range(len(path), -1, -1) if path[:length] in self.places), None)
        place = SourceLocation("scenario") if known is None else self.places[known]
        return InputError(f"{'.'.join(map(str, path))}: {message}" if path else message, place.source, place.line)


def value_at(values: YamlValue, key: str) -> YamlValue:
    """What nested mappings hold at `key.path`; None if nothing."""
    for name in key.split("."):
        values = values.get(name) if isinstance(values, dict) else None
    return values


def parse_setting(setting: str, option: str) -> tuple[str, YamlValue]:
    """The key and the value of a `key.path=value` that was given to this option."""
    key, equals, text = setting.partition("=")
    if not equals or not all(key.split(".")):
        raise InputError("write this as key.path=value", f"{option} {setting}")
    return key.strip(), yaml_text.parse(text, f"{option} {setting}", Path.cwd())[0]


def merge(base: YamlValue, over: YamlValue, path: KeyPath = ()) -> YamlValue:
    """Mappings merge key by key; anything else replaces what was there."""
    if isinstance(base, dict) and isinstance(over, str) and path[-1:] == ("loss",):
        over = {"kind": over}
    if not isinstance(over, dict):
        return over
    if not isinstance(base, dict | list | None) and (field := _short_field(path)):
        base = {field: base}
    if not isinstance(base, dict):
        return over
    return base | {key: merge(base.get(key), value, (*path, key)) for key, value in over.items()}


def _short_field(path: KeyPath) -> str | None:
    """The field that plain text stands for here, so that `imu: a.csv` keeps its path when its units are set."""
    if path[-1:] == ("loss",):
        return "kind"
    return "path" if path[:1] in (("inputs",), ("reference",)) or path[-1:] == ("data",) else None

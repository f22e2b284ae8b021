"""YAML as users expect it: 1.2 scalars, no repeated keys, and a line number for every key."""

import json
import re
from dataclasses import dataclass
from pathlib import Path

import yaml

from factors.core.settings import YamlValue
from scenarios.errors import InputError

KeyPath = tuple[str | int, ...]

MAX_NODES = 1_000_000  # after aliases are expanded
MAX_DEPTH = 50


@dataclass(frozen=True)
class SourceLocation:
    """Where a value was written: a file and a line, or a command-line argument."""

    source: Path | str
    line: int | None = None


class Text(str):
    """A string that remembers the folder it was written in, in case it is a relative path."""

    folder: Path


class _Resolver(yaml.resolver.BaseResolver):
    """The core schema of YAML 1.2: `1e-3` is a number; `off`, `no`, `010:20` and dates are text."""


for _tag, _pattern in {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?[0-9]+",
    "float": r"[-+]?(\.[0-9]+|[0-9]+(\.[0-9]*)?)([eE][-+]?[0-9]+)?",
}.items():
    _Resolver.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", re.compile(f"(?:{_pattern})$"), None)


class _Loader(yaml.SafeLoader):
    yaml_implicit_resolvers = _Resolver.yaml_implicit_resolvers


class _Dumper(yaml.SafeDumper):
    yaml_implicit_resolvers = _Resolver.yaml_implicit_resolvers

    def ignore_aliases(self, data: object) -> bool:
        return True


def dump(value: YamlValue) -> str:
    return yaml.dump(value, Dumper=_Dumper, sort_keys=False, allow_unicode=True, default_flow_style=None, width=116)


def inline(value: YamlValue) -> str:
    """A value on one line, without quotes around plain text."""
    return str(value) if isinstance(value, str) else json.dumps(value)


def parse(text: str, source: Path | str, folder: Path) -> tuple[YamlValue, dict[KeyPath, SourceLocation]]:
    """Plain values, and the place of each."""
    try:
        node = yaml.compose(text, Loader=_Loader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark and isinstance(source, Path) else None
        cause = ", ".join(filter(None, [error.context, error.problem]))
        raise InputError(f"not valid YAML: {cause}; check the indentation, brackets and quotes", source, line) from None
    except yaml.YAMLError as error:
        raise InputError(f"not valid YAML: {str(error).splitlines()[0]}; save it as plain text", source) from None
    except RecursionError:
        raise InputError(f"nested more than {MAX_DEPTH} deep; flatten it", source) from None
    builder = _Builder(source, folder)
    return (None if node is None else builder.build(node, (), node)), builder.places


class _Builder:
    def __init__(self, source: Path | str, folder: Path) -> None:
        self.source, self.folder = source, folder
        self.places: dict[KeyPath, SourceLocation] = {}
        self.count = 0

    def build(self, node: yaml.Node, path: KeyPath, marker: yaml.Node) -> YamlValue:
        self.count += 1
        if self.count > MAX_NODES or len(path) > MAX_DEPTH:
            raise self._error(f"expands past {MAX_NODES:,} values or {MAX_DEPTH} levels; use fewer aliases", marker)
        self.places[path] = self._place(marker)
        if isinstance(node, yaml.SequenceNode):
            return [self.build(item, (*path, index), item) for index, item in enumerate(node.value)]
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, path)
        return self._scalar(node)

    def _mapping(self, node: yaml.MappingNode, path: KeyPath) -> dict[str, YamlValue]:
        own: dict[str, YamlValue] = {}
        inherited: dict[str, YamlValue] = {}
        lines: dict[str, int] = {}
        for key, value in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise self._error("a key must be plain text; check the indentation and brackets", key)
            if key.value in lines:
                raise self._error(f"key '{key.value}' is repeated (first on line {lines[key.value]}); keep one", key)
            lines[key.value] = key.start_mark.line + 1
            if key.value != "<<":
                own[key.value] = self.build(value, (*path, key.value), key)
                continue
            merged = self.build(value, (*path, key.value), key)
            for base in reversed(merged if isinstance(merged, list) else [merged]):
                if not isinstance(base, dict):
                    raise self._error("'<<' merges mappings only; point it at one", key)
                inherited |= base
        return inherited | own

    def _scalar(self, node: yaml.Node) -> YamlValue:
        kind = node.tag.removeprefix("tag:yaml.org,2002:")
        try:
            match kind:
                case "null":
                    return None
                case "bool":
                    return node.value.lower() == "true"
                case "int" | "float":
                    return int(node.value) if kind == "int" else float(node.value)
                case "str":
                    text = Text(node.value)
                    text.folder = self.folder
                    return text
        except ValueError:
            raise self._error(f"'{node.value[:40]}' is not a usable number; correct or quote it", node) from None
        raise self._error(f"the tag '{node.tag}' is not supported; remove it", node)

    def _place(self, node: yaml.Node) -> SourceLocation:
        return SourceLocation(self.source, node.start_mark.line + 1 if isinstance(self.source, Path) else None)

    def _error(self, message: str, node: yaml.Node) -> InputError:
        return InputError(message, self.source, self._place(node).line)

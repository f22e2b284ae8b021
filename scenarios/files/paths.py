"""Paths in scenarios: relative to the file that holds them, or into a package, or into the simulated data."""

import glob
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

from pydantic import PlainSerializer, PlainValidator, SerializationInfo, ValidationInfo, WithJsonSchema

from factors.core.settings import YamlValue

PACKAGE, SIMULATED, GIVEN = "package:", "simulated:", "given:"
GIVEN_FOLDER = "inputs.given"  # in a run folder: the tables that a program gave as DataFrames


@dataclass
class Paths:
    """The context of one scenario's validation. `named` maps every file it names to how its resolved copy spells it."""

    simulated: Path | None = None
    given: Path | None = None
    named: dict[Path, str] = field(default_factory=dict)

    def locate(self, given: YamlValue) -> tuple[Path, str, str | None]:
        """The folder that a path starts from, the rest of it, and the prefix that stood for the folder."""
        if not isinstance(given, str | Path) or not str(given) or "\0" in str(given):
            raise ValueError(f"{given!r} is not a path; give a file's name, in quotes if it looks like a number")
        text = str(given)
        if text.startswith(SIMULATED):
            if self.simulated is None:
                raise ValueError(f"'{text}' names simulated data; add a `simulate:` section")
            return self.simulated, text.removeprefix(SIMULATED), SIMULATED
        if text.startswith(GIVEN) and self.given is not None and (self.given / text.removeprefix(GIVEN)).is_file():
            return self.given, text.removeprefix(GIVEN), f"{GIVEN_FOLDER}/"
        if text.startswith(PACKAGE):
            name, _, rest = text.removeprefix(PACKAGE).partition("/")
            package = find_spec(name) if name.isidentifier() else None
            if package is None or not package.submodule_search_locations:
                raise ValueError(f"no Python package is named '{name}'; install it, or correct the name")
            return Path(package.submodule_search_locations[0]), rest, f"{PACKAGE}{name}/"
        rest = str(Path(text).expanduser()) if text.startswith("~/") else text
        return getattr(given, "folder", Path.cwd()), rest, None

    def remember(self, folder: Path, rest: str, prefix: str | None) -> Path:
        # The last part is not resolved: a link's own name may be the name of a drive.
        path = (folder / rest).parent.resolve() / (folder / rest).name
        self.named[path] = str(path) if prefix is None else prefix + rest
        return path


def _one(given: YamlValue, info: ValidationInfo) -> Path:
    paths = info.context or Paths()
    return paths.remember(*paths.locate(given))


def _many(given: YamlValue, info: ValidationInfo) -> tuple[Path, ...]:
    paths, found = info.context or Paths(), []
    for pattern in given if isinstance(given, list | tuple) else [given]:
        folder, rest, prefix = paths.locate(pattern)
        literal = (folder / rest).exists() or not glob.has_magic(rest)
        names = [rest] if literal else sorted(glob.glob(rest, root_dir=folder, recursive=True))  # noqa: PTH207
        if not names:
            raise ValueError(f"no file matches '{folder / rest}'; check the pattern")
        found += [paths.remember(folder, name, prefix) for name in names]
    if not found:
        raise ValueError("the list is empty; name at least one file")
    return tuple(dict.fromkeys(found))


def _spell(path: Path, info: SerializationInfo) -> str:
    return (info.context or Paths()).named.get(path, str(path))


InputPath = Annotated[
    Path, PlainValidator(_one), PlainSerializer(_spell, when_used="json"), WithJsonSchema({"type": "string"})
]
"""One file or folder."""

InputPaths = Annotated[
    tuple[Path, ...],
    PlainValidator(_many),
    PlainSerializer(lambda paths, info: [_spell(path, info) for path in paths], when_used="json"),
    WithJsonSchema({"type": ["string", "array"], "items": {"type": "string"}}),
]
"""A path, a glob, or a list of either. The resolved scenario lists the files that matched."""

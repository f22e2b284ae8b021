"""Finds a user's factor family: as a function, in their own file, or through an installed package's entry point."""

import hashlib
import sys
import traceback
from importlib import import_module
from importlib.metadata import entry_points
from pathlib import Path
from types import ModuleType

from pydantic import SerializationInfo, TypeAdapter, ValidationInfo

from factors.core.declaration import Family, factor
from factors.core.settings import YamlValue
from scenarios.errors import InputError, suggest
from scenarios.files.paths import InputPath
from scenarios.readers.text import read_text

ENTRY_POINTS = "lodegraph.factors"
PYTHON = "python:"

_PATH: TypeAdapter[Path] = TypeAdapter(InputPath)


def source_of(given: YamlValue, info: ValidationInfo) -> Family | Path | None:
    """What `function` holds: a family, a plain function, `python:module.name`, or a file."""
    if isinstance(given, str) and given.startswith(PYTHON):
        module, _, name = given.removeprefix(PYTHON).rpartition(".")
        try:
            given = getattr(import_module(module), name)
        except (ImportError, AttributeError, ValueError):
            remedy = "put it in a file and name that, or run the scenario from the program that has it"
            raise ValueError(f"the function '{name}' cannot be imported from '{module}'; {remedy}") from None
    if given is None or isinstance(given, Family):
        return given
    return factor(given) if callable(given) else _PATH.validate_python(given, context=info.context)


def spelled(source: Family | Path | None, info: SerializationInfo) -> str | None:
    if isinstance(source, Family):
        return f"{PYTHON}{source.function.__module__}.{source.function.__name__}"
    return None if source is None else _PATH.dump_python(source, mode="json", context=info.context)


def installed() -> list[str]:
    return sorted(entry_points(group=ENTRY_POINTS).names)


def from_entry_point(name: str) -> Family:
    entry = entry_points(group=ENTRY_POINTS)[name]
    try:
        family = entry.load()
    except Exception as error:
        raise InputError(f"the installed factor '{name}' ({entry.value}) fails to import: {error!r}") from None
    if not isinstance(family, Family):
        raise InputError(f"the entry point '{name}' ({entry.value}) is not a factor; decorate it with @factor")
    return family


def from_file(file: Path, name: str, uses: YamlValue = None) -> Family:
    """Run the file, and return the family that `uses` names, or the one of this name, or its only one."""
    module = ModuleType("lodegraph_factor_" + hashlib.sha256(bytes(file)).hexdigest()[:12])
    module.__file__, source = str(file), read_text(file)
    sys.modules[module.__name__] = module
    try:
        exec(compile(source, file, "exec"), vars(module))
    except Exception as error:
        raise blame(error, [file]) or InputError(repr(error), file) from None
    families = {
        family.name: family
        for family in vars(module).values()
        if isinstance(family, Family) and family.function.__module__ == module.__name__
    }
    if not families:
        raise InputError("there is no factor here; decorate its function with @factor", file)
    if isinstance(uses, str) and not any("uses" in family.parameters for family in families.values()):
        if uses not in families:
            raise InputError(f"no factor here is named '{uses}'; {suggest(uses, families)}", file)
        return families[uses]
    if name not in families and len(families) > 1:
        raise InputError(f"no factor here is named '{name}'; {suggest(name, families)}", file)
    return families.get(name) or next(iter(families.values()))


def blame(error: Exception, files: list[Path]) -> InputError | None:
    """The error as a fault at a line of the user's code, if it passed through one of these files."""
    places = [(frame.filename, frame.lineno) for frame in traceback.extract_tb(error.__traceback__)]
    if isinstance(error, SyntaxError):
        places.append((error.filename or "", error.lineno))
    for file, line in reversed(places):
        if Path(file) in files:
            return InputError(f"{type(error).__name__}: {error}", file, line)
    return None

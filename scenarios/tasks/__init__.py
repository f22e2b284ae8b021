"""The register of tasks. Each sub-package is one, and holds it as `TASK`."""

import pkgutil
from importlib import import_module
from typing import TYPE_CHECKING

from scenarios.errors import InputError, suggest

if TYPE_CHECKING:
    from scenarios.tasks.base import Task

NAMES = tuple(found.name.replace("_", "-") for found in pkgutil.iter_modules(__path__) if found.ispkg)


def get(name: str) -> "Task":
    """Import a task only when it is wanted."""
    if name not in NAMES:
        raise InputError(f"there is no task '{name}'; {suggest(name, NAMES)}")
    return import_module(f"scenarios.tasks.{name.replace('-', '_')}").TASK

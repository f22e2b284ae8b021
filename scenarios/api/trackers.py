"""Live estimation: a task's default method, fed from Python as the data arrives."""

from collections.abc import Mapping
from os import PathLike
from typing import Any

from estimation.errors import UnusableDataError
from factors.core.settings import YamlValue
from scenarios import tasks
from scenarios.config.document import Document
from scenarios.config.methods import MethodsReader
from scenarios.config.validation import validate
from scenarios.errors import InputError
from scenarios.files.paths import Paths


def live(task: str, method: Mapping[str, YamlValue] | None = None, **setup: YamlValue) -> Any:
    """A tracker for a task; its page in docs/ says how to feed it and what `setup` it takes.

    `method` is what a scenario would have under `methods.graph`, such as `{"factors": {"nhc": "off"}}`.
    """
    chosen, document = tasks.get(task), Document({}, {})
    if chosen.live_setup is None:
        raise InputError(f"task '{task}' has no live tracker; run it as a scenario")
    configured = MethodsReader(chosen, document, Paths(), "online").read({"graph": dict(method or {})})["graph"]
    given = {key: str(value) if isinstance(value, PathLike) else value for key, value in setup.items()}
    try:
        return chosen.live(configured.recipe(), validate(chosen.live_setup, given, document, (), Paths()))
    except UnusableDataError as error:
        raise InputError(str(error)) from None

"""Gives a user files to start from: a copy of an example, or simulated data with its scenario."""

import re
import shutil
from pathlib import Path
from tempfile import TemporaryDirectory

from estimation.errors import UnusableDataError
from scenarios import tasks
from scenarios.config import examples, yaml_text
from scenarios.config.document import Document, Overrides
from scenarios.config.validation import validate
from scenarios.errors import InputError, suggest
from scenarios.files import run_folder
from scenarios.files.paths import Paths


def copy_example(name: str, folder: Path) -> Path:
    """Copy a bundled example, and the files beside it that it names, into a folder."""
    known = examples.examples()
    if name not in known:
        raise InputError(f"there is no example '{name}'; {suggest(name, known)}")
    words = set(re.findall(r"[\w./-]+", known[name].read_text(encoding="utf-8")))
    companions = [file for file in run_folder.files_in(examples.FOLDER) if file in words and file != known[name].name]
    _copy(examples.FOLDER, [known[name].name, *companions], folder)
    return folder / known[name].name


def simulate(task: str, out: str | Path, overrides: Overrides = ()) -> Path:
    """Write seeded inputs, their truth and a scenario that runs them. Returns the scenario's path.

    `overrides` sets the simulation's parameters, such as `{"seed": 3, "duration": "5 min"}`.
    """
    chosen, document = tasks.get(task), Document({}, {}).overridden(overrides)
    if chosen.simulation is None:
        raise InputError(f"task '{task}' has no simulator; give it real inputs")
    settings = validate(chosen.simulation, document.values, document, (), Paths())
    with TemporaryDirectory() as scratch:
        made = Path(scratch)
        try:
            scenario = {"task": task, "title": f"Simulated {task}"} | chosen.simulate(settings, made, "")
        except UnusableDataError as error:
            raise InputError(str(error)) from None
        used = "".join(f"#   {line}\n" for line in yaml_text.dump(settings.model_dump(mode="json")).splitlines())
        text = f"# Simulated with:\n{used}{yaml_text.dump(scenario)}"
        (made / run_folder.SCENARIO).write_text(text, encoding="utf-8")
        _copy(made, run_folder.files_in(made), Path(out))
    return Path(out) / run_folder.SCENARIO


def _copy(source: Path, names: list[str], folder: Path) -> None:
    """Copy all of the files or none; one that is there already must be the same."""
    try:
        for name in names:
            if (folder / name).exists() and (folder / name).read_bytes() != (source / name).read_bytes():
                raise InputError("this file exists and would be lost; choose another folder with -o", folder / name)
        for name in names:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(source / name, folder / name)
    except OSError as error:
        raise InputError(f"cannot write here ({error.strerror}); choose another folder with -o", folder) from None

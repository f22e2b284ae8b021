"""Simulated inputs that several runs share, so that each set is made once."""

import hashlib
import json
import shutil
from pathlib import Path

from factors.core.settings import Settings, YamlValue
from scenarios.files.locks import lock_file
from scenarios.files.paths import SIMULATED
from scenarios.tasks.base import Task


def simulate_once(task: Task, settings: Settings, store: Path) -> tuple[Path, dict[str, YamlValue]]:
    """The folder in `store` with this simulation's files, and the sections that name them."""
    name = hashlib.sha256(f"{task.name} {settings.model_dump_json()}".encode()).hexdigest()[:16]
    folder, sections = store / name, store / f"{name}.json"
    store.mkdir(parents=True, exist_ok=True)
    with lock_file(store / f"{name}.lock", wait=True):
        if not sections.exists():
            shutil.rmtree(folder, ignore_errors=True)  # what a worker left when it died
            folder.mkdir()
            written = sections.with_suffix(".part")
            written.write_text(json.dumps(task.simulate(settings, folder, SIMULATED), default=str), encoding="utf-8")
            written.replace(sections)
    return folder, json.loads(sections.read_text(encoding="utf-8"))

"""Replaces a run folder's contents all or not at all, and never touches a file that no run wrote.

A run is written to a hidden stage inside the folder. Publishing moves the earlier run's files aside, moves the new ones
in, and only then drops the old ones. If the process dies in between, the next run puts the earlier one back.
"""

import json
import shutil
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from scenarios.errors import InputError
from scenarios.files.locks import lock_file

FORMAT_VERSION = 1
METRICS, SCENARIO, REPORT = "metrics.json", "scenario.yaml", "report.html"

_STAGE, _PREVIOUS, _DISCARDED, _INCOMING = ".staging", ".previous", ".discarded", ".incoming.json"
_LOCK = ".lodegraph.lock"


@contextmanager
def staging(folder: Path | None) -> Iterator[Path]:
    """An empty folder to write a run in, which is gone afterwards. Without a run folder it is a temporary one."""
    if folder is None:
        with TemporaryDirectory() as scratch:
            yield Path(scratch).resolve()
        return
    created = [path for path in [folder, *folder.parents] if not path.exists()]
    try:
        with _locked(folder):
            _restore(folder)
            stage = folder.resolve() / _STAGE
            shutil.rmtree(stage, ignore_errors=True)
            stage.mkdir()
            try:
                yield stage
            finally:
                _restore(folder)
                shutil.rmtree(stage, ignore_errors=True)
    finally:
        for path in created:
            with suppress(OSError):
                path.rmdir()


def require_room(folder: Path, methods: Iterable[str]) -> None:
    """Refuse, before any solving, a folder in which the run would overwrite someone's files."""
    _require_free(folder, [METRICS, SCENARIO, REPORT], _written(folder))
    for name in methods:
        if (folder / name).is_file():
            raise InputError("a method's folder goes here; choose another folder with -o", folder / name)


def files_in(stage: Path) -> list[str]:
    return sorted(path.relative_to(stage).as_posix() for path in stage.rglob("*") if path.is_file())


def publish(stage: Path, folder: Path) -> None:
    """Swap the earlier run for the staged one. Without its `metrics.json`, a folder does not pass for a run."""
    old, new = _written(folder), sorted(files_in(stage), key=lambda name: name == METRICS)
    _require_free(folder, new, old)
    previous = folder / _PREVIOUS
    previous.mkdir()
    for name in sorted(old, key=lambda name: name != METRICS):
        _move(folder / name, previous / name)
    (stage / _INCOMING).write_text(json.dumps(new), encoding="utf-8")
    _move(stage / _INCOMING, previous / _INCOMING)
    for name in new:
        _move(stage / name, folder / name)
    shutil.rmtree(previous.rename(stage / _DISCARDED))
    _remove_empty(folder, old)


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            free = stack.enter_context(lock_file(folder / _LOCK))
        except OSError as error:
            cause = f"cannot write a run here ({error.strerror})"
            raise InputError(f"{cause}; choose another folder with -o", folder) from None
        if not free:
            raise InputError("another run is writing here; wait, or choose another folder with -o", folder)
        yield


def _restore(folder: Path) -> None:
    """Undo a publication that was cut short."""
    previous = folder / _PREVIOUS
    if not previous.is_dir():
        return
    if (previous / _INCOMING).exists():
        incoming = json.loads((previous / _INCOMING).read_text(encoding="utf-8"))
        for name in _inside(folder, incoming):
            (folder / name).unlink()
        (previous / _INCOMING).unlink()
        _remove_empty(folder, incoming)
    for name in sorted(files_in(previous), key=lambda name: name == METRICS):
        _move(previous / name, folder / name)
    shutil.rmtree(previous)


def _written(folder: Path) -> list[str]:
    """The files of the run that is in the folder now."""
    try:
        metrics = json.loads((folder / METRICS).read_text(encoding="utf-8"))
        return _inside(folder, metrics["files"]) if "format_version" in metrics else []
    except (OSError, ValueError, KeyError, TypeError):
        return []


def _inside(folder: Path, names: Iterable[str]) -> list[str]:
    paths = {name: folder / name for name in names}
    return [name for name, path in paths.items() if path.is_file() and path.resolve().is_relative_to(folder.resolve())]


def _require_free(folder: Path, names: Iterable[str], ours: list[str]) -> None:
    for name in set(names) - set(ours):
        if (folder / name).exists():
            raise InputError("the run would overwrite this file of yours; choose another folder with -o", folder / name)


def _move(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    source.replace(target)


def _remove_empty(folder: Path, names: Iterable[str]) -> None:
    for parent in sorted({parent for name in names for parent in Path(name).parents[:-1]}, reverse=True):
        with suppress(OSError):
            (folder / parent).rmdir()

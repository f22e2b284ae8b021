"""The trials done so far, one JSON line each, written as each ends so that an interruption loses none."""

import json
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, BinaryIO

from scenarios.errors import InputError
from scenarios.locks import lock

FORMAT_VERSION = 1
JOURNAL = "trials.jsonl"
_ELSEWHERE = "choose another folder with -o"


@dataclass(frozen=True)
class Trial:
    """`score` is None if the trial failed, and `error` says why. `predicted` is the Gaussian process's mean."""

    values: dict[str, Any]
    score: float | None
    error: str | None = None
    predicted: float | None = None


class Journal:
    def __init__(self, file: BinaryIO, trials: list[Trial]) -> None:
        self._file, self.trials = file, trials

    def add(self, trial: Trial) -> None:
        _write(self._file, asdict(trial))
        self.trials.append(trial)


@contextmanager
def open_journal(folder: Path, fingerprint: str, outputs: Iterable[str]) -> Iterator[Journal]:
    """Lock the folder's journal, or start one if that puts none of the user's files at risk."""
    path = folder / JOURNAL
    for name in () if path.exists() else outputs:
        if (folder / name).exists():
            raise InputError(f"tuning would overwrite this file of yours; {_ELSEWHERE}", folder / name)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        file = path.open("a+b")
    except OSError as error:
        raise InputError(f"cannot write here ({error.strerror}); {_ELSEWHERE}", folder) from None
    with file:
        if not lock(file):
            raise InputError(f"another tuning is writing here; wait, or {_ELSEWHERE}", folder)
        file.seek(0)
        content = file.read()
        *lines, torn = content.split(b"\n")
        trials = _read(lines or [torn], path, fingerprint) if content else []
        file.truncate(len(content) - len(torn) if trials else 0)
        if not trials:
            _write(file, {"format_version": FORMAT_VERSION, "fingerprint": fingerprint})
        yield Journal(file, trials)


def _read(lines: list[bytes], path: Path, fingerprint: str) -> list[Trial]:
    trials = []
    for number, line in enumerate(lines, 1):
        try:
            entry = json.loads(line)
            if number > 1:
                trials.append(Trial(**entry))
            elif entry["format_version"] > FORMAT_VERSION:
                raise InputError(f"a later release wrote this; upgrade, or {_ELSEWHERE}", path)
            elif entry["fingerprint"] != fingerprint and len(lines) > 1:
                cause = "these trials are of another scenario, input, goal, set of parameters, batch or seed"
                raise InputError(f"{cause}; {_ELSEWHERE}", path)
        except (ValueError, TypeError, KeyError):
            remedy = f"delete this line and those after it, or {_ELSEWHERE}"
            raise InputError(f"this is not a line of a tuning's journal; {remedy}", path, number) from None
    return trials


def _write(file: BinaryIO, entry: dict[str, Any]) -> None:
    file.write(json.dumps(entry, allow_nan=False).encode() + b"\n")
    file.flush()
    os.fsync(file.fileno())

"""The trials done so far, one JSON line each, written as each ends so that an interruption loses none."""

import json
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import BinaryIO

from factors.core.settings import JsonValue
from scenarios.errors import InputError
from scenarios.files.locks import lock
from scenarios.tuning.identity import Identity, changed_keys

FORMAT_VERSION = 2
JOURNAL = "trials.jsonl"
_NAMED_KEYS = 5
_ELSEWHERE = "choose another folder with -o"


@dataclass(frozen=True)
class Trial:
    """`score` is None if the trial failed, and `error` says why. `predicted` is the Gaussian process's mean.

    `code` and `defaults` are hashes of what scored it; format 1 has neither.
    """

    values: dict[str, JsonValue]
    score: float | None
    error: str | None = None
    predicted: float | None = None
    code: str | None = None
    defaults: str | None = None


class Journal:
    """`first_settings` are those with which it was begun."""

    def __init__(
        self, file: BinaryIO, trials: list[Trial], identity: Identity, first_settings: dict[str, JsonValue]
    ) -> None:
        self._file, self.trials, self._marks = file, trials, identity.marks
        self._changed = list(changed_keys(first_settings, identity.settings))

    def add(self, trial: Trial) -> None:
        trial = replace(trial, code=self._marks["code"], defaults=self._marks["defaults"])
        _write(self._file, asdict(trial))
        self.trials.append(trial)

    @property
    def warnings(self) -> list[str]:
        """Says so if some trials might score differently now."""
        earlier = [one for one in self.trials if {"code": one.code, "defaults": one.defaults} != self._marks]
        if not earlier:
            return []
        cause = "another version of lodegraph or its libraries"
        if changed := self._changed:
            more = f" and {len(changed) - _NAMED_KEYS} more" if len(changed) > _NAMED_KEYS else ""
            cause += f", with other defaults for {', '.join(changed[:_NAMED_KEYS])}{more}"
        remedy = f"their scores may not compare with new ones, or repeat; to start afresh, {_ELSEWHERE}"
        return [f"{len(earlier)} of {len(self.trials)} trials were scored by {cause}: {remedy}"]


@contextmanager
def open_journal(folder: Path, identity: Identity, outputs: Iterable[str]) -> Iterator[Journal]:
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
        trials, settings = _read(lines or [torn], path, identity) if content else ([], identity.settings)
        file.truncate(len(content) - len(torn) if trials else 0)
        if not trials:
            _write(file, {"format_version": FORMAT_VERSION, **identity.header()})
        yield Journal(file, trials, identity, settings)


def _read(lines: list[bytes], path: Path, identity: Identity) -> tuple[list[Trial], dict[str, JsonValue]]:
    """The trials, and the settings of the first."""
    trials, settings = [], identity.settings
    for number, line in enumerate(lines, 1):
        try:
            entry = json.loads(line)
            if number > 1:
                trials.append(Trial(**entry))
            elif entry["format_version"] > FORMAT_VERSION:
                raise InputError(f"a later release wrote this; upgrade, or {_ELSEWHERE}", path)
            elif "fingerprint" not in entry:
                raise KeyError
            elif len(lines) > 1:
                if (first := identity.first_settings(entry)) is None:
                    cause = "these trials are of another scenario, input, goal, set of parameters, batch or seed"
                    raise InputError(f"{cause}; {_ELSEWHERE}", path)
                settings = first
        except (ValueError, TypeError, KeyError):
            remedy = f"delete this line and those after it, or {_ELSEWHERE}"
            raise InputError(f"this is not a line of a tuning's journal; {remedy}", path, number) from None
    return trials, settings


def _write(file: BinaryIO, entry: dict[str, JsonValue]) -> None:
    file.write(json.dumps(entry, allow_nan=False).encode() + b"\n")
    file.flush()
    os.fsync(file.fileno())

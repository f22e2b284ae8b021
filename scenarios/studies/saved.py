"""Reads the folders that `run` and `sweep` wrote, as one study."""

import json
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from factors.core.settings import JsonValue
from scenarios import tasks
from scenarios.config import yaml_text
from scenarios.errors import InputError
from scenarios.files import run_folder
from scenarios.readers.text import read_text
from scenarios.studies.results import Study, StudyRun

_COMPARISON = "Comparison of saved runs"


def read_metrics(folder: Path) -> dict[str, JsonValue]:
    """The `metrics.json` of a run or a sweep."""
    file = folder / run_folder.METRICS
    if not file.is_file():
        raise InputError("this is no run folder; name folders that `lodegraph run` or `sweep` wrote", folder)
    try:
        metrics = json.loads(read_text(file))
        if metrics["format_version"] > run_folder.FORMAT_VERSION:
            raise InputError("a later release wrote this run; upgrade lodegraph", file)
        if "study" in metrics:
            sound = all({"log", "seed", "variant", "run", "fault"} <= set(run) for run in metrics["runs"])
        else:
            sound = metrics["task"] in tasks.NAMES and isinstance(metrics["methods"], dict)
    except (ValueError, KeyError, TypeError):
        sound = False
    if not sound:
        raise InputError("this is not the metrics file of a run; run the scenario again", file)
    return metrics


def from_folders(folders: Sequence[Path]) -> Study:
    saved = {folder: read_metrics(folder) for folder in folders}
    entries = _runs({folder: metrics for folder, metrics in saved.items() if "study" not in metrics})
    for folder, metrics in saved.items():
        if "study" in metrics:
            entries += _sweep(folder, metrics, str(folder) if len(saved) > 1 else "")
    return Study(_COMPARISON, entries)


def _runs(saved: Mapping[Path, Mapping[str, JsonValue]]) -> list[StudyRun]:
    """Runs with the same inputs are one log, and those with the same methods are one variant; each is named after its
    first folder."""
    logs: dict[str, str] = {}
    variants: dict[tuple[str, int], str] = {}
    seen, found = Counter[tuple[str, str]](), []
    for folder, metrics in saved.items():
        scenario = folder / run_folder.SCENARIO
        resolved = yaml_text.parse(read_text(scenario), scenario, folder)[0]
        digests = [str(digest) for name, digest in metrics["input_sha256"].items() if not name.endswith(".py")]
        inputs, methods = repr(sorted(digests)), repr(resolved.get("methods") if isinstance(resolved, dict) else None)
        seen[inputs, methods] += 1
        variant = variants.setdefault((methods, seen[inputs, methods]), str(folder))
        found.append((logs.setdefault(inputs, str(folder)), variant, str(folder), metrics))
    return [
        StudyRun(log if len(logs) > 1 else "", None, variant if len(variants) > 1 else "", run, metrics)
        for log, variant, run, metrics in found
    ]


def _sweep(folder: Path, described: Mapping[str, JsonValue], name: str) -> Iterator[StudyRun]:
    """Its runs keep their logs and seeds, so those of two sweeps pair up."""
    if described["study"] == _COMPARISON:
        raise InputError("this is a comparison; name the folders that it was made from", folder)
    for run in described["runs"]:
        own, variant = run["run"] and folder / run["run"], ", ".join(filter(None, [name, run["variant"]]))
        yield StudyRun(
            run["log"], run["seed"], variant, own and str(own), read_metrics(own) if own else {}, run["fault"]
        )

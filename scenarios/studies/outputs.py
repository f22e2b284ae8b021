"""A study's folder: its tables as CSV, Markdown and LaTeX, and its report."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from scenarios.errors import InputError
from scenarios.files import run_folder
from scenarios.files.fingerprints import versions
from scenarios.files.writers import plain, write_csv
from scenarios.studies.results import Study, readable

_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "–": "--", "±": r"$\pm$"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "*": "{*}", "\n": " "}
_LATEX |= {mark: "\\" + mark for mark in "&%$#_{}"}


@dataclass(frozen=True)
class View:
    """Which metrics to summarise, by default the task's main ones; and the row to take differences from."""

    metrics: Sequence[str] = ()
    baseline: str | None = None


def require_room(folder: Path) -> None:
    run_folder.require_room(folder, ())
    if (folder / run_folder.SCENARIO).exists():
        raise InputError("this folder holds a run; choose another for the study with -o", folder)


def write(study: Study, view: View, stage: Path, folder: Path) -> None:
    from scenarios.studies.report import write_report  # Matplotlib is slow to import

    summary = study.summary(view.metrics, view.baseline)
    tables = {"results": study.values, "summary": summary, "failures": study.failures, "nees": study.consistency()}
    for name, table in tables.items():
        if len(table) or name != "nees":
            write_csv(table, stage / f"{name}.csv")
    (stage / "summary.md").write_text(_markdown(readable(summary)), encoding="utf-8")
    (stage / "summary.tex").write_text(_latex(readable(summary)), encoding="utf-8")
    write_report(stage, study, summary, study.baseline(view.baseline))
    runs = [{"log": e.log, "seed": e.seed, "variant": e.variant, "run": e.run, "fault": e.fault} for e in study.entries]
    described = {
        "format_version": run_folder.FORMAT_VERSION,
        "study": study.title,
        "runs": runs,
        "versions": versions(),
    }
    described["files"] = [*run_folder.files_in(stage), run_folder.METRICS]
    (stage / run_folder.METRICS).write_text(json.dumps(plain(described), indent=2), encoding="utf-8")
    run_folder.publish(stage, folder)


def _cells(table: pd.DataFrame) -> list[list[str]]:
    return [list(map(str, row)) for row in [table.columns, *table.to_numpy()]]


def _markdown(table: pd.DataFrame) -> str:
    special = re.compile(r"([\\|`*\[\]<>&$]|(?<![^\W_])_|_(?![^\W_]))")
    header, *rows = ([special.sub(r"\\\1", cell).replace("\n", " ") for cell in row] for row in _cells(table))
    return "".join(f"| {' | '.join(row)} |\n" for row in [header, ["---"] * len(header), *rows])


def _latex(table: pd.DataFrame) -> str:
    header, *rows = (
        " & ".join(cell.translate(str.maketrans(_LATEX)) for cell in row) + r" \\" for row in _cells(table)
    )
    columns = "".join("r" if name in ("runs", "mean", "difference") else "l" for name in table)
    return "\n".join(
        [rf"\begin{{tabular}}{{{columns}}}", r"\hline", header, r"\hline", *rows, r"\hline", r"\end{tabular}", ""]
    )

"""What the command prints: results on standard output, progress and warnings on standard error."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from scenarios.files import run_folder
from scenarios.report.parts import cell_text
from scenarios.runner.results import Run
from scenarios.runner.verdict import verdicts

if TYPE_CHECKING:
    from scenarios.studies.outputs import View
    from scenarios.studies.results import Study


@contextmanager
def status() -> Iterator[Callable[[str], None]]:
    """A function that shows a line of progress on a terminal, and nothing when piped."""
    if not sys.stderr.isatty():
        yield lambda text: None
        return
    with Console(stderr=True).status("starting") as spinner:
        yield lambda text: spinner.update(Text(text))


def print_run(run: Run) -> None:
    print_warnings(run.warnings, run.metrics["notes"])
    print_table(run._headline())
    for _, text in verdicts(run.metrics["methods"]):
        _print(text)
    for verdict in run.metrics["expect"]:
        _print(f"{'ok' if verdict['holds'] else 'FAILED'}: {verdict['text']}", stderr=not verdict["holds"])
    for message in run.metrics["failed"].values():
        _print(f"error: {message}", stderr=True)
    if run.folder:
        _print(f"report: {run.folder / run_folder.REPORT}")


def print_study(study: "Study", view: "View", folder: Path) -> None:
    from scenarios.studies.results import readable  # a plain run need not import SciPy's statistics

    if len(summary := study.summary(view.metrics, view.baseline)):
        print_table(readable(summary))
    for log, seed, variant, reason in study.failures.to_numpy():
        where = ", ".join(filter(None, [log, "" if pd.isna(seed) else f"seed {seed}", variant]))
        _print(f"FAILED: {where}: {reason}", stderr=True)
    _print(f"report: {folder / run_folder.REPORT}")


def print_table(frame: pd.DataFrame) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for name in frame:
        numeric = pd.api.types.is_numeric_dtype(frame[name])
        table.add_column(Text(str(name)), justify="right" if numeric else "left", overflow="fold")
    for row in frame.itertuples(index=False):
        table.add_row(*(Text(cell_text(value)) for value in row))
    Console(width=None if sys.stdout.isatty() else 1000).print(table)


def print_warnings(warnings: Iterable[str], notes: Iterable[str] = ()) -> None:
    for note in notes:
        _print(f"note: {note}", stderr=True)
    for warning in warnings:
        _print(f"warning: {warning}", stderr=True)


def print_markdown(text: str) -> None:
    """Rendered on a terminal; as it is when piped."""
    if sys.stdout.isatty():
        from rich.markdown import Markdown  # slow to import

        Console().print(Markdown(text))
    else:
        _print(text)


def _print(text: str, *, stderr: bool = False) -> None:
    (sys.stderr if stderr else sys.stdout).write(text + "\n")

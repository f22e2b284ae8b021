"""`lodegraph compare`."""

from pathlib import Path
from typing import Annotated

import typer

from scenarios.commands import Baseline, Metrics


def command(
    runs: Annotated[list[Path], typer.Argument(metavar="RUN...", help="Folders that `run` or `sweep` wrote.")],
    out: Annotated[Path, typer.Option("--out", "-o", help="The folder.")] = Path("runs/comparison"),
    metrics: Metrics = None,
    baseline: Baseline = None,
) -> None:
    """Put saved runs side by side, without solving again."""
    from scenarios.commands import console
    from scenarios.files import run_folder
    from scenarios.studies import outputs, saved

    study, view = saved.from_folders(runs), outputs.View(metrics or (), baseline)
    with run_folder.staging(out) as stage:
        outputs.require_room(out)
        outputs.write(study, view, stage, out)
    console.print_study(study, view, out)

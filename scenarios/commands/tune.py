"""`lodegraph tune`."""

from pathlib import Path
from typing import Annotated

import typer

from scenarios.commands import Cluster, Jobs, Settings, default_folder


def command(
    tuning: Annotated[Path, typer.Argument(metavar="TUNING", help="A YAML file that says what to tune.")],
    out: Annotated[
        Path | None, typer.Option("--out", "-o", help="The folder; by default runs/NAME.", show_default=False)
    ] = None,
    settings: Settings = None,
    jobs: Jobs = None,
    cluster: Cluster = None,
) -> None:
    """Search a scenario's parameters for the best value of a metric. Run it again to resume."""
    from scenarios.commands import console
    from scenarios.tuning import outputs, tuner
    from scenarios.workers.cluster import workers

    folder = out or default_folder(str(tuning))
    with console.status() as show, workers(cluster, jobs):
        result = tuner.tune(tuning, folder, settings or (), show=show)
    console.print_warnings(result.warnings)
    console.print_table(outputs.comparison(result))
    for key, value in result.best.values.items():
        typer.echo(f"{key}: {value}")
    typer.echo(f"best scenario: {folder / outputs.BEST}")

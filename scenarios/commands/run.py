"""`lodegraph run`."""

from pathlib import Path
from typing import Annotated

import typer

from scenarios.commands import Cluster, Jobs, Settings, Source, default_folder


def command(
    scenario: Source,
    out: Annotated[
        Path | None, typer.Option("--out", "-o", help="The run folder; by default runs/NAME.", show_default=False)
    ] = None,
    settings: Settings = None,
    jobs: Jobs = None,
    cluster: Cluster = None,
) -> None:
    """Solve a scenario with each of its methods, compare them, and write a run folder."""
    from joblib import cpu_count

    from scenarios.commands import console
    from scenarios.runner import execution
    from scenarios.workers import cache
    from scenarios.workers.cluster import workers
    from scenarios.workers.forking import forking

    folder = out or default_folder(scenario)
    with console.status() as show, forking(jobs or cpu_count()), workers(cluster, jobs), cache.caching():
        finished = execution.run(scenario, folder, settings or (), show=show)
    console.print_run(finished)
    raise typer.Exit(0 if finished.passed else 1)

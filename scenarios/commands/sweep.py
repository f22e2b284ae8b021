"""`lodegraph sweep`."""

from pathlib import Path
from typing import Annotated

import typer

from scenarios.commands import Baseline, Cluster, Jobs, Metrics, Settings, Source, default_folder


def command(
    scenario: Source,
    out: Annotated[
        Path | None, typer.Option("--out", "-o", help="The folder; by default runs/NAME-sweep.", show_default=False)
    ] = None,
    each: Annotated[
        list[str] | None, typer.Option(metavar="KEY.PATH=GLOB", help="Run once per matching file. May be repeated.")
    ] = None,
    grid: Annotated[
        list[str] | None, typer.Option(metavar="KEY.PATH=A,B,...", help="Try each of these values. May be repeated.")
    ] = None,
    seeds: Annotated[int | None, typer.Option(min=1, help="Run with this many seeds, from 0.")] = None,
    seed_key: Annotated[str, typer.Option(metavar="KEY.PATH", help="The key that takes the seed.")] = "simulate.seed",
    ablate: Annotated[
        str | None, typer.Option(metavar="METHOD", help="Also run this method without each of its factors in turn.")
    ] = None,
    settings: Settings = None,
    metrics: Metrics = None,
    baseline: Baseline = None,
    reports: Annotated[bool, typer.Option("--reports", help="Write each run's own report too.")] = False,
    jobs: Jobs = None,
    cluster: Cluster = None,
) -> None:
    """Run a scenario over many logs, parameters, seeds or ablations. Run it again to resume."""
    from scenarios.commands import console
    from scenarios.studies import sweeping
    from scenarios.studies.design import Design
    from scenarios.studies.outputs import View
    from scenarios.workers.cluster import workers

    design = Design(scenario, settings or (), each or (), grid or (), seeds, seed_key, ablate)
    folder, view = out or Path(f"{default_folder(scenario)}-sweep"), View(metrics or (), baseline)
    with console.status() as show, workers(cluster, jobs):
        study, reused = sweeping.sweep(design, folder, view, reports=reports, show=show)
    typer.echo(f"{len(study.entries)} runs, {reused} of them finished before")
    console.print_study(study, view, folder)
    raise typer.Exit(1 if len(study.failures) else 0)

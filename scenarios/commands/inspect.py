"""`lodegraph inspect`."""

from pathlib import Path
from typing import Annotated

import typer


def command(
    logs: Annotated[list[Path], typer.Argument(metavar="LOG...", help="A log, or an IMU's and a receiver's.")],
    settings: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="KEY=VALUE",
            help="A key of the first log, such as columns.t=Time; of the second, 2.columns.t=Time.",
        ),
    ] = None,
    scenario: Annotated[bool, typer.Option("--scenario", help="Print the scenario alone, to save it.")] = False,
) -> None:
    """Show a log's streams, rates, gaps and suspected faults, and a scenario that runs it."""
    from scenarios.api import inspection
    from scenarios.commands import console
    from scenarios.errors import InputError

    found = inspection.inspect_each(logs, settings or ())
    if not scenario:
        for one in found:
            typer.echo(f"{one.path}: {one.format}, timed in {one.clock}\n")
            console.print_table(one.streams)
            typer.echo("".join(f"\n{remark}" for remark in one.remarks) + "\n")
    text, obstacle = inspection.scenario_for(found)
    if obstacle and scenario:
        raise InputError(obstacle, logs[0])
    typer.echo(text or f"No scenario can run this yet: {obstacle}\n", nl=False)

"""`lodegraph simulate`."""

from pathlib import Path
from typing import Annotated

import typer

from scenarios.commands import Settings


def command(
    task: Annotated[str, typer.Argument(help="The task to make data for.")] = "drive",
    out: Annotated[
        Path | None, typer.Option("--out", "-o", help="The folder; by default simulated-TASK.", show_default=False)
    ] = None,
    seed: Annotated[int | None, typer.Option(help="The same seed gives the same data.")] = None,
    settings: Settings = None,
) -> None:
    """Write simulated inputs, their truth, and a scenario that runs them."""
    from scenarios.api import starters

    overrides = [*([] if seed is None else [f"seed={seed}"]), *(settings or [])]
    typer.echo(f"wrote {starters.simulate(task, out or Path(f'simulated-{task}'), overrides)}")

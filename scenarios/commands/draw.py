"""`lodegraph draw`."""

from pathlib import Path
from typing import Annotated

import typer

from scenarios.commands import Settings, Source


def command(
    scenario: Source,
    out: Annotated[Path, typer.Option("--out", "-o", help="A PNG, SVG or PDF file.")] = Path("graph.png"),
    method: Annotated[str | None, typer.Option("--method", help="By default, the scenario's first.")] = None,
    settings: Settings = None,
) -> None:
    """Draw a method's graph: its blocks of variables, and the families of factors that join them."""
    from scenarios.api import drawing
    from scenarios.commands import console
    from scenarios.workers import cache

    with console.status() as show, cache.caching():
        drawing.draw(scenario, out, settings or (), method=method, show=show)
    typer.echo(f"wrote {out}")

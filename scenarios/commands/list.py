"""`lodegraph list`."""

from typing import Annotated

import typer


def command(
    topic: Annotated[
        str | None, typer.Argument(help="tasks, methods, factors, examples, or the name of a task or a factor.")
    ] = None,
) -> None:
    """Describe tasks, methods, factors and examples, with parameters, units and defaults."""
    from scenarios.api import catalogue
    from scenarios.commands import console

    console.print_markdown(catalogue.describe(topic))

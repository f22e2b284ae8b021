"""`lodegraph check`."""

import typer

from scenarios.commands import Settings, Source


def command(scenario: Source, settings: Settings = None) -> None:
    """Validate a scenario and read its inputs, without solving."""
    from scenarios.commands import console
    from scenarios.runner import execution

    prepared = execution.checked(scenario, settings or ())
    console.print_warnings(prepared.warnings, prepared.notes(solved=False))
    typer.echo(f"{scenario}: ready to run")

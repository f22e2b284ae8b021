"""The `lodegraph` command."""

import atexit
import gc
import signal
import sys
from importlib import import_module
from typing import Annotated

import typer

from estimation.errors import SolveError
from scenarios import commands
from scenarios.errors import InputError

app = typer.Typer(
    help="Estimate where vehicles are and were: YAML scenarios solved as GTSAM factor graphs.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)


def _version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        typer.echo(f"lodegraph {version('lodegraph')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


for _name in commands.NAMES:
    app.command(_name)(import_module(f"scenarios.commands.{_name}").command)


def main() -> None:
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))  # so that staged files are removed
    atexit.register(gc.freeze)  # collecting every module's objects on the way out takes half a second
    gc.set_threshold(100_000)  # at the usual 700, a tenth of a short run goes to searching the modules for cycles
    try:
        app(prog_name="lodegraph")
    except (InputError, SolveError, OSError) as error:
        typer.echo(f"error: {error}", err=True)
        sys.exit(2 if isinstance(error, InputError) else 1)

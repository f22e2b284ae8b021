"""`lodegraph init`."""

from pathlib import Path
from typing import Annotated

import typer


def command(
    example: Annotated[str, typer.Argument(help="The example to copy.")] = "kitti-drive",
    out: Annotated[Path, typer.Option("--out", "-o", help="The folder to copy it to.")] = Path(),
) -> None:
    """Copy a bundled example, to edit."""
    from scenarios.api.starters import copy_example

    typer.echo(f"wrote {copy_example(example, out)}")

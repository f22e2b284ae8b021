"""The sub-commands: each is the function `command` in the module of its name.

They import what they need inside that function, so that `--help` answers at once.
"""

from pathlib import Path
from typing import Annotated

import typer

from scenarios.config.examples import name_of

NAMES = ("check", "compare", "draw", "init", "inspect", "list", "run", "schema", "simulate", "sweep", "tune")

Source = Annotated[str, typer.Argument(metavar="SCENARIO", help="A YAML file, or the name of a bundled example.")]
Settings = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY.PATH=VALUE", help="Override a value. May be repeated.")
]


Jobs = Annotated[
    int | None,
    typer.Option("--jobs", "-j", min=1, help="Local processes; by default one per core.", show_default=False),
]
Cluster = Annotated[
    str | None, typer.Option("--cluster", metavar="ADDRESS", help="A Dask scheduler to send the work to instead.")
]
Metrics = Annotated[
    list[str] | None,
    typer.Option("--metric", metavar="NAME", help="Summarise this, not the main ones. May be repeated."),
]
Baseline = Annotated[
    str | None, typer.Option("--baseline", metavar="NAME", help="The variant or method to take differences from.")
]


def default_folder(scenario: str) -> Path:
    return Path("runs", name_of(Path(scenario)))

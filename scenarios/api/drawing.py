"""Draws a scenario's graph without writing a run."""

import warnings
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib
from matplotlib.figure import Figure

from estimation import progress
from scenarios.config.document import Overrides
from scenarios.config.scenario import Source
from scenarios.errors import InputError, suggest
from scenarios.report import diagram, fonts, style
from scenarios.runner import execution

_FORMATS = (".png", ".svg", ".pdf")


def draw(
    scenario: Source,
    out: str | Path | None = None,
    overrides: Overrides = (),
    *,
    method: str | None = None,
    show: Callable[[str], None] = lambda status: None,
) -> Figure:
    """The diagram of a method's variables and families as a Matplotlib figure, which is saved if `out` is given.

    In the task `graph` it follows from the statement. Other tasks build their graph as they solve, and so are run.
    """
    if out is not None and Path(out).suffix.lower() not in _FORMATS:
        raise InputError(f"a diagram is saved as {', '.join(_FORMATS)}; name such a file", out)
    with TemporaryDirectory() as scratch:
        prepared = execution.prepare(scenario, overrides, Path(scratch).resolve(), progress.Watcher(show))
        if (name := method or next(iter(prepared.recipes))) not in prepared.recipes:
            raise InputError(f"no method '{name}' is run; {suggest(name, prepared.recipes)}", prepared.scenario.file)
        outline = diagram.outline_of(execution.graph_of(prepared, name, show), prepared.recipes[name])
    if not outline.families:
        raise InputError(f"method '{name}' has no graph; choose another with --method", prepared.scenario.file)
    with matplotlib.rc_context(style.RC):
        figure = diagram.draw(outline)
        try:
            if out is not None:
                if lacking := style.png(figure)[1]:  # which also chooses the fonts
                    warnings.warn(fonts.advice(lacking), stacklevel=2)
                with warnings.catch_warnings(action="ignore", category=UserWarning):
                    figure.savefig(out, dpi=130)
        except OSError as error:
            raise InputError(f"cannot write here ({error.strerror}); choose another file with -o", out) from None
    return figure

"""Renders sections of text, tables, plots and maps as one HTML page."""

import base64
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import jinja2
import pandas as pd

from scenarios.files import run_folder
from scenarios.report import fonts, style
from scenarios.report.map_data import map_data
from scenarios.report.parts import Listing, Map, Plot, Section, cell_text
from scenarios.workers import forking

_MOST_ROWS = 60


def write_page(
    folder: Path,
    title: str,
    about: str,
    versions: Mapping[str, str],
    sections: Sequence[Section],
    notices: Sequence[tuple[str, str]] = (),
    folded: Mapping[str, str] | None = None,
) -> list[str]:
    """Write the page and its figures; return any warnings. A notice is a kind (`ok`, `failed` or none) and a text."""
    (folder / "figures").mkdir()
    lacking = _draw([part for section in sections for part in section.parts if isinstance(part, Plot)], folder)
    warnings = [fonts.advice(lacking)] if lacking else []
    notices = [*notices, *(("", f"Warning: {warning}") for warning in warnings)]
    rendered = [(section.title, [_render(part, folder) for part in section.parts]) for section in sections]
    templates = jinja2.Environment(loader=jinja2.PackageLoader("scenarios.report", "."), autoescape=True)
    templates.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    page = templates.get_template("page.html").render(
        heading=title, about=about, versions=versions, sections=rendered, notices=notices, folded=folded or {}
    )
    (folder / run_folder.REPORT).write_text(page, encoding="utf-8", errors="replace")
    return warnings


def _draw(plots: Sequence[Plot], folder: Path) -> set[str]:
    """Write the pictures, on as many cores as there are. Returns the characters that no font has."""

    def draw(share: Sequence[Plot]) -> set[str]:
        lacking = set[str]()
        for plot in share:
            picture, missed = style.png(plot.figure)
            _file_of(plot, folder).write_bytes(picture)
            lacking |= missed
        return lacking

    count = max(min(forking.cores(), len(plots) // 2), 1)
    own, *others = (plots[first::count] for first in range(count))
    with ExitStack() as stack:
        waiting = [stack.enter_context(forking.meanwhile(partial(draw, share))) for share in others]
        return draw(own).union(*(result() for result in waiting))


def _file_of(plot: Plot, folder: Path) -> Path:
    return folder / "figures" / f"{plot.name}.png"


def _render(part: Plot | Listing | Map | str, folder: Path) -> dict[str, object]:
    if isinstance(part, str):
        return {"text": part}
    if isinstance(part, Map):
        return {"map": map_data(part), "caption": part.caption}
    if isinstance(part, Plot):
        return {"png": base64.b64encode(_file_of(part, folder).read_bytes()).decode(), "caption": part.caption}
    frame = part.frame
    cut = f" The first {_MOST_ROWS} of {len(frame)} rows." if len(frame) > _MOST_ROWS else ""
    return {
        "header": list(frame.columns),
        "numeric": [pd.api.types.is_numeric_dtype(dtype) for dtype in frame.infer_objects().dtypes],
        "rows": [[cell_text(value) for value in row] for row in frame.head(_MOST_ROWS).itertuples(index=False)],
        "caption": part.caption + cut,
    }

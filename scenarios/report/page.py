"""Puts the report together: the frame that all tasks share, around the task's own sections."""

import base64
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
import pandas as pd

from scenarios import forking, run_folder, verdict
from scenarios.report import fonts, style
from scenarios.report.diagram import diagram, outline_of
from scenarios.report.map_data import map_data
from scenarios.report.parts import Listing, Map, Plot, Section, cell_text
from scenarios.report.residuals import residual_section
from scenarios.results import Run, headline

_MOST_ROWS = 60


def sections_of(run: Run) -> list[Section]:
    estimates = {name: result._estimate for name, result in run.methods.items()}
    solutions = {name: result._output.solution for name, result in run.methods.items()}
    return [
        Section("Methods", _comparison(run)),
        *verdict.sections(run.metrics["methods"]),
        *run._task.sections(run._data, estimates, run._reference),
        *_graphs(run),
        *(residual_section(name, solution) for name, solution in solutions.items() if solution),
    ]


def _graphs(run: Run) -> list[Section]:
    """A diagram of the first method that has a graph, and of each other to which the user has added something."""
    plots, drawn = list[Plot](), list[dict[str, list[str]]]()
    for name, result in run.methods.items():
        solution = result._output.solution
        outline = outline_of(solution.problem if solution else None, result._recipe)
        if outline.families and (not drawn or (outline.own and outline.joins not in drawn)):
            plots.append(diagram(name, outline))
            drawn.append(outline.joins)
    return [Section("The graph", plots)] if plots else []


def write_report(folder: Path, run: Run, resolved: str) -> None:
    with matplotlib.rc_context(style.RC):
        sections = sections_of(run)
        metrics = run.metrics
        notices = [("failed", f"No result from {message}") for message in metrics["failed"].values()]
        notices += [
            ("ok", f"Holds: {one['text']}") if one["holds"] else ("failed", f"Failed: {one['text']}")
            for one in metrics["expect"]
        ]
        notices += [("ok" if passed else "failed", text) for passed, text in verdict.verdicts(metrics["methods"])]
        notices += [("", f"Warning: {warning}") for warning in run.warnings]
        notices += [("", f"Note: {note}") for note in metrics["notes"]]
        hashes = "".join(f"{digest}  {name}\n" for name, digest in metrics["input_sha256"].items())
        folded = {"The scenario, with every default filled in": resolved, "SHA-256 of the inputs": hashes}
        about = f"Task {metrics['task']}{', on simulated data' if metrics['simulated'] else ''}."
        metrics["warnings"] += write_page(
            folder, metrics["title"], about, metrics["versions"], sections, notices, folded
        )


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


def _comparison(run: Run) -> list[Listing]:
    declared, summaries = run._task.all_metrics, {method.name: method.summary for method in run._task.methods}
    uses = " ".join(
        f"{name}: {summaries[name] if name in summaries else 'a variant of ' + result.metrics['uses'] + '.'}"
        for name, result in run.methods.items()
    )
    table = run.table()
    others = [name for name in table.columns if not declared[name].label]
    listings = [Listing(headline(run), uses)]
    if others:
        rest = table[others].astype(object).T.rename_axis(index="metric", columns=None)
        rest.insert(0, "unit", [declared[name].unit for name in others], allow_duplicates=True)
        rest.insert(rest.shape[1], "meaning", [declared[name].help for name in others], allow_duplicates=True)
        listings.append(Listing(rest.reset_index(allow_duplicates=True), "Further metrics."))
    return listings


def _render(part: Plot | Listing | Map | str, folder: Path) -> dict[str, Any]:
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

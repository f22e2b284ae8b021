"""A run's report: the sections that all tasks share, around the task's own."""

from pathlib import Path
from typing import TYPE_CHECKING

import matplotlib

from scenarios.report import style
from scenarios.report.diagram import diagram, outline_of
from scenarios.report.page import write_page
from scenarios.report.parts import Listing, Plot, Section
from scenarios.report.residuals import residual_section
from scenarios.runner import verdict

if TYPE_CHECKING:
    from scenarios.runner.results import Run


def sections_of(run: "Run") -> list[Section]:
    estimates = {name: result._estimate for name, result in run.methods.items()}
    solutions = {name: result._output.solution for name, result in run.methods.items()}
    return [
        Section("Methods", _comparison(run)),
        *verdict.sections(run.metrics["methods"]),
        *run._task.sections(run._data, estimates, run._reference),
        *_graphs(run),
        *(residual_section(name, solution) for name, solution in solutions.items() if solution),
    ]


def _graphs(run: "Run") -> list[Section]:
    """A diagram of the first method that has a graph, and of each other to which the user has added something."""
    plots, drawn = list[Plot](), list[dict[str, list[str]]]()
    for name, result in run.methods.items():
        solution = result._output.solution
        outline = outline_of(solution.problem if solution else None, result._recipe)
        if outline.families and (not drawn or (outline.own and outline.joins not in drawn)):
            plots.append(diagram(name, outline))
            drawn.append(outline.joins)
    return [Section("The graph", plots)] if plots else []


def write_report(folder: Path, run: "Run", resolved: str) -> None:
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


def _comparison(run: "Run") -> list[Listing]:
    declared, summaries = run._task.all_metrics, {method.name: method.summary for method in run._task.methods}
    uses = " ".join(
        f"{name}: {summaries[name] if name in summaries else 'a variant of ' + result.metrics['uses'] + '.'}"
        for name, result in run.methods.items()
    )
    table = run.table()
    others = [name for name in table.columns if not declared[name].label]
    listings = [Listing(run._headline(), uses)]
    if others:
        rest = table[others].astype(object).T.rename_axis(index="metric", columns=None)
        rest.insert(0, "unit", [declared[name].unit for name in others], allow_duplicates=True)
        rest.insert(rest.shape[1], "meaning", [declared[name].help for name in others], allow_duplicates=True)
        listings.append(Listing(rest.reset_index(allow_duplicates=True), "Further metrics."))
    return listings

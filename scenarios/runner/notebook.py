"""How results show in a notebook."""

import base64
from html import escape
from typing import TYPE_CHECKING

import matplotlib
import pandas as pd
from matplotlib.figure import Figure

from scenarios.report import style
from scenarios.report.parts import Plot, cell_text
from scenarios.runner.report import sections_of
from scenarios.runner.verdict import verdicts

if TYPE_CHECKING:
    from scenarios.runner.results import MethodResult, Run

_SHOWN_ROWS = 4


def figures_of(run: "Run") -> dict[str, Figure]:
    with matplotlib.rc_context(style.RC):
        return {part.name: part.figure for one in sections_of(run) for part in one.parts if isinstance(part, Plot)}


def run_html(run: "Run") -> str:
    """The methods' table, the verdicts and the warnings, and the task's first picture."""
    notes = [text for _, text in verdicts(run.metrics["methods"])]
    notes += [f"{'ok' if one['holds'] else 'FAILED'}: {one['text']}" for one in run.metrics["expect"]]
    notes += [f"error: {text}" for text in run.metrics["failed"].values()]
    notes += [f"warning: {text}" for text in run.warnings]
    notes += [f"note: {text}" for text in run.metrics["notes"]]
    parts = [f"<h4>{escape(run.metrics['title'])}</h4>", _table(run._headline()), _list(notes)]
    estimates = {name: result._estimate for name, result in run.methods.items()}
    with matplotlib.rc_context(style.RC):
        sections = run._task.sections(run._data, estimates, run._reference)
        if plot := next((part for one in sections for part in one.parts if isinstance(part, Plot)), None):
            source = f"data:image/png;base64,{base64.b64encode(style.png(plot.figure, 90)[0]).decode()}"
            parts.append(f'<img src="{source}" alt="{escape(plot.caption)}"><p>{escape(plot.caption)}</p>')
    return "\n".join(parts)


def method_html(result: "MethodResult") -> str:
    """Its figures of merit, its warnings, and the top of each table."""
    numbers = {name: value for name, value in result.metrics.items() if isinstance(value, int | float | str)}
    parts = [_table(pd.DataFrame({"metric": list(numbers), "value": pd.Series(list(numbers.values()), dtype=object)}))]
    parts.append(_list([f"warning: {text}" for text in result.metrics["warnings"]]))
    for name, table in result.tables.items():
        summary = f"<summary>{escape(name)}: {len(table):,} rows</summary>"
        parts.append(f"<details>{summary}{table.head(_SHOWN_ROWS).to_html(index=False, border=0)}</details>")
    return "\n".join(parts)


def _table(frame: pd.DataFrame) -> str:
    return frame.map(cell_text).to_html(index=False, border=0)


def _list(notes: list[str]) -> str:
    return f"<ul>{''.join(f'<li>{escape(note)}</li>' for note in notes)}</ul>" if notes else ""

"""Describes tasks, methods and factors in Markdown, from their declarations: `lodegraph list` and the reference."""

import json
from collections.abc import Iterable, Sequence
from typing import get_args

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from estimation.graph import Term
from estimation.method import Method
from estimation.user_graph.library import BUILT_IN
from estimation.user_graph.template import Template
from factors.core.declaration import Family
from factors.core.units import Quantity
from scenarios import tasks
from scenarios.config import examples, plugins
from scenarios.config.own_factors import OwnFactor
from scenarios.config.own_variables import VariableEntry
from scenarios.config.validation import inner_model
from scenarios.errors import InputError, suggest
from scenarios.readers.open_table import TableInput
from scenarios.tasks.base import Task


def describe(topic: str | None) -> str:
    """An overview, or all about one kind of thing, one task or one factor."""
    every = [tasks.get(name) for name in tasks.names()]
    overviews = {"tasks": _tasks, "methods": _methods, "examples": _examples, "factors": _factors}
    if topic is None:
        more = "`lodegraph list TASK` and `lodegraph list FACTOR` give parameters, units and defaults."
        return _join([_tasks(every), _methods(every), _factor_summaries(every), _examples(every), more])
    if topic in overviews:
        return overviews[topic](every)
    if topic in tasks.names():
        return _task(tasks.get(topic))
    uses = _uses(every)
    if topic in uses or topic in BUILT_IN:
        general = _built_in(BUILT_IN[topic]) if isinstance(BUILT_IN.get(topic), Template) else ""
        return _join([general, _factor(uses[topic]) if topic in uses else ""])
    if topic in plugins.installed():
        return _factor({"installed": Term.of(plugins.from_entry_point(topic))})
    raise InputError(f"nothing is named '{topic}'; {suggest(topic, [*overviews, *tasks.names(), *BUILT_IN, *uses])}")


def _tasks(every: Sequence[Task]) -> str:
    return _join(["# Tasks", _table(["task", "estimates"], [[f"`{task.name}`", task.summary] for task in every])])


def _methods(every: Sequence[Task]) -> str:
    rows = [[f"`{task.name}`", f"`{method.name}`", method.summary] for task in every for method in task.methods]
    for task in every:
        rows += [[f"`{task.name}`", f"`{name}`", one.summary] for name, one in tasks.installed_methods(task).items()]
    return _join(["# Methods", _table(["task", "method", "what it is"], rows)])


def _examples(every: Sequence[Task]) -> str:
    rows = [[f"`{name}`", examples.summary(path)] for name, path in examples.examples().items()]
    return _join(["# Examples", _table(["example", "what it shows"], rows)])


def _factor_summaries(every: Sequence[Task]) -> str:
    docs = {name: next(iter(terms.values())).family.doc for name, terms in _uses(every).items()}
    rows = [[f"`{name}`", doc.partition("\n")[0]] for name, doc in docs.items()]
    rows += [[f"`{name}`", "Installed by another package."] for name in plugins.installed()]
    general = f"Any method can add these by `uses`: {', '.join(f'`{name}`' for name in BUILT_IN)}."
    return _join(["# Factors", _table(["factor", "what it says"], rows), general])


def _factors(every: Sequence[Task]) -> str:
    preface = (
        "Every family also takes `weight` and `loss`, or `off`. In the equations, R, p and v are a keyframe's "
        "attitude, position and velocity, and a prime marks the next keyframe."
    )
    return _join(["# Factors", preface, *map(_factor, _uses(every).values())])


def _uses(every: Sequence[Task]) -> dict[str, dict[str, Term]]:
    """Per family, its defaults in each method that has it."""
    uses: dict[str, dict[str, Term]] = {}
    for task in every:
        for method in task.methods:
            for term in method.terms:
                uses.setdefault(term.name, {})[f"{task.name}/{method.name}"] = term
    return uses


def _factor(uses: dict[str, Term]) -> str:
    first = next(iter(uses.values()))
    variables = ", ".join(f"`{name}` ({manifold})" for name, manifold in first.family.variables.items())
    defaults = _factor_defaults(first)
    users = []
    for method, term in uses.items():
        changes = [f"{key} {value}" for key, value in _factor_defaults(term).items() if value != defaults.get(key)]
        changes += [] if term.enabled else ["off"]
        users.append(f"`{method}`" + (f" ({'; '.join(changes)})" if changes else ""))
    fields = type(first.settings).model_fields
    rows = [[f"`{key}`", value, _help(fields[key])] for key, value in defaults.items()]
    parameters = _table(["parameter", "default", "meaning"], rows)
    variables = variables or ("discrete" if first.family.choices else "the file's")
    facts = f"Variables: {variables}. Used by {', '.join(users)}."
    return _join([f"## {first.name}", first.family.doc, facts, parameters])


def _built_in(family: Family) -> str:
    kinds = family.arguments if isinstance(family, Template) else family.variables
    arguments = _table(["argument", "variable"], [[f"`{name}`", str(kind)] for name, kind in kinds.items()])
    columns = f"Columns: {', '.join(family.data)}." if family.data and not isinstance(family, Template) else ""
    fields, defaults = family.settings.model_fields, _factor_defaults(Term.of(family))
    parameters = [[f"`{key}`", value, _help(fields[key])] for key, value in defaults.items() if value != "none"]
    table = _table(["parameter", "default", "meaning"], parameters)
    return _join([f"## uses: {family.name}", family.doc, arguments, columns, table])


def _own_words() -> list[str]:
    """What a scenario of any task may state; the reference has it on the page of `graph`."""
    parts = ["# Stating a graph", "## inputs.tables.NAME", _parameters(TableInput)]
    parts += ["## methods.METHOD.variables.NAME", _parameters(VariableEntry)]
    own = [row for row in _rows(OwnFactor, None, "") if not row[0].startswith("`data.")]
    parts += ["## methods.METHOD.factors.NAME", _table(["key", "default", "meaning"], own)]
    return [*parts, *map(_built_in, BUILT_IN.values())]


def _factor_defaults(term: Term) -> dict[str, str]:
    values, loss = term.settings.model_dump(mode="json"), term.settings.loss
    shown = {name: _shown(values[name]) for name in term.family.parameters}
    return shown | {"loss": "none" if loss.kind == "none" else f"{loss.kind} at {loss.scale:g} σ"}


def _task(task: Task) -> str:
    metrics = [[f"`{name}`", metric.unit, metric.help] for name, metric in task.all_metrics.items()]
    parts = [f"# Task {task.name}", f"{task.summary} This page is the output of `lodegraph list {task.name}`."]
    for title, model in {"inputs": task.inputs, "reference": task.reference, "simulate": task.simulation}.items():
        parts += [f"## {title}", _parameters(model)] if model else []
    parts += map(_method, task.methods)
    parts += ["## Metrics", _table(["metric", "unit", "meaning"], metrics)]
    return _join([*parts, _factors([task]), *(_own_words() if task.rows_are_factors else [])])


def _method(method: Method) -> str:
    factors = ", ".join(f"`{term.name}`{'' if term.enabled else ' (off)'}" for term in method.terms)
    options = _parameters(type(method.options), method.options, "options.")
    solver = _parameters(type(method.solver), method.solver, "solver.") if method.solves_graph else ""
    summary = method.summary + (" It also runs with `mode: online`." if method.online else "")
    return _join([f"## Method {method.name}", summary, factors and f"Factors: {factors}.", options, solver])


def _parameters(model: type[BaseModel], defaults: BaseModel | None = None, prefix: str = "") -> str:
    return _table(["key", "default", "meaning"], _rows(model, defaults, prefix))


def _rows(model: type[BaseModel], defaults: BaseModel | None, prefix: str) -> list[list[str]]:
    defaults = defaults or model.model_construct()
    values, rows = defaults.model_dump(mode="json", warnings=False), []
    for name, field in model.model_fields.items():
        key, inner = prefix + (field.alias or name), inner_model(field.annotation)
        default = "required" if name not in values else "" if inner else _shown(values[name])
        rows.append([f"`{key}`", default, _help(field)])
        if inner:
            given = getattr(defaults, name, None)
            rows += _rows(inner, given if isinstance(given, inner) else None, f"{key}.")
    return rows


def _help(field: FieldInfo) -> str:
    quantity = next((item for item in _marks([*field.metadata, field.annotation]) if isinstance(item, Quantity)), None)
    return " ".join((field.description or (quantity.help if quantity else "")).split())


def _marks(annotations: Iterable[object]) -> Iterable[object]:
    for annotation in annotations:
        yield annotation
        yield from _marks(get_args(annotation))


def _shown(value: object) -> str:
    return "" if value in (None, {}, []) else value if isinstance(value, str) else json.dumps(value)


def _table(header: list[str], rows: list[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *([cell.replace("|", "\\|") for cell in row] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines) if rows else ""


def _join(parts: Iterable[str]) -> str:
    return "\n\n".join(filter(None, parts))

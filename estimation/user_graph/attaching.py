"""Joins a user's variables and families to any task's problem."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from estimation import progress
from estimation.errors import UnusableDataError, apart
from estimation.graph.batch import Term
from estimation.graph.expressions import Expression
from estimation.graph.problem import Problem
from estimation.graph.stated import NoiseModel, Stated
from estimation.graph.variables import Variables
from estimation.initialisation.initial_guess import start_from_known
from estimation.user_graph import audit, sampling
from estimation.user_graph.binding import SHIFTS, Binder, OutsideKeyframesError, UnusableRowsError
from estimation.user_graph.records import ArrayTable, Attachment, nearest_name
from estimation.user_graph.template import Template
from factors.core.declaration import Family
from factors.core.geometry import Array
from factors.core.kinds import Axis, kind_of
from factors.core.manifolds import Manifold
from factors.core.units import Quantity
from factors.general.priors import vector_prior

SITE_POSE = "site_pose"  # the argument that puts a family on a site of many drives, not on each drive's own graph


def attach(problem: Problem, attachments: Sequence[Attachment], *, window: bool = False) -> None:
    """Add the families to a task's problem, with the variables that they name, and find those a start.

    A table that misses all keyframes is an error, unless they are only a `window` of the recording.
    """
    for attachment in attachments:
        if attachment.auto_sigma or attachment.mixture:
            remedy = "only the task `graph` learns noise; give this family its sigma"
            raise attachment.entry.fault(remedy, "sigma" if attachment.auto_sigma else "mixture")
        for statement in attachment.scope.variables.values() if window else ():
            if statement.at or (statement.kind.placed and statement.start is None):
                remedy = "give it a `start` and no `at`, or run offline"
                raise statement.entry.fault(f"this task's online mode carries only constants with a start; {remedy}")
        add_family(problem, attachment, window=window)
    start_from_known(problem)


def attach_to_part(problem: Problem, attachments: Sequence[Attachment]) -> None:
    """For an early solve of a part of the recording, which a table may miss. `attach` checks the whole later."""
    for attachment in attachments:
        add_family(problem, attachment, window=True)
    start_from_known(problem)


def add_family(
    problem: Problem, attachment: Attachment, given: Mapping[str, Variables] | None = None, *, window: bool = False
) -> None:
    """One factor per usable row. `given` are arguments that a program has bound itself."""
    family = attachment.term.family
    if family.choices:
        raise attachment.entry.fault("this graph has no discrete choices; give the family a continuous variable")
    _check_joins(attachment)
    add_unknowns(problem, attachment.term, attachment)
    table = ArrayTable("its keyframes", {}) if attachment.rows is None else attachment.rows
    binder = Binder(problem, attachment, table, np.arange(len(table)), given=given or {})
    if attachment.rows is None:
        table, keyframes = sampling.on_every_keyframe(binder)
        binder = replace(binder, table=table, chosen=np.arange(len(table)), keyframes=keyframes)
    elif attachment.mode != "exact" and (lead := sampling.leading_variable(binder)) and lead.block.times is not None:
        if (resampled := _with_usable_rows(binder, lambda rows: _resample(rows, lead, window), window)) is None:
            return
        binder = resampled
    if isinstance(family, Template):
        _with_usable_rows(binder, lambda rows: family.function(rows, **attachment.term.parameters), window)
    else:
        _with_usable_rows(binder, lambda rows: _add_declared(rows, family, window), window)


def _with_usable_rows(binder: Binder, work: Callable[[Binder], Binder | None], window: bool) -> Binder | None:
    """Do the work. Each time that it refuses some rows, drop those and try again."""
    attachment, table = binder.attachment, binder.table
    while True:
        try:
            return work(replace(binder, moments={}, calibrations=[]))
        except UnusableRowsError as error:
            if error.rows.all() and window and error.fatal:
                return None
            if error.rows.all() and isinstance(error, OutsideKeyframesError):
                raise UnusableDataError(f"{attachment.entry.title}: {error.fatal}") from None
            if error.rows.all():
                raise attachment.entry.fault(error.fatal or f"every row is one {error.reason}") from None
            if error.reason and attachment.rows is not None and not (window and error.fatal):
                first = f"{'line' if table.file else 'row'} {table.lines[binder.chosen[error.rows.argmax()]]}"
                dropped = f"dropped {error.rows.sum()} of {len(table)} rows of {table.name} {error.reason}"
                progress.warn(f"{attachment.entry.title}: {dropped} (first: {first})")
            binder = replace(binder, chosen=binder.chosen[~error.rows])


def _resample(binder: Binder, lead: Variables, window: bool) -> Binder:
    """The binder of a table that is moved onto the keyframes."""
    t = binder.times()
    fatal = apart(binder.table.name, t, "the keyframes", np.asarray(lead.block.times))
    if binder.attachment.mode == "nearest":
        keyframes, inside = sampling.nearest(binder, lead)
        if not inside[binder.chosen].all():
            raise OutsideKeyframesError(~inside[binder.chosen], f"outside the times of '{lead.block.name}'", fatal)
        resampled = replace(binder, keyframes=keyframes)
    else:
        table, keyframes = sampling.interpolated(binder, lead)
        if not len(keyframes):
            raise OutsideKeyframesError(np.ones(len(binder), dtype=bool), None, fatal)
        resampled = replace(binder, table=table, chosen=np.arange(len(table)), keyframes=keyframes)
    family = binder.attachment.term.family
    if not isinstance(family, Template) and not family.native and (not window or lead.block.count < 12):
        audit.check_resampling(binder, lead)
    return resampled


def _check_joins(attachment: Attachment) -> None:
    family = attachment.term.family
    stems = [name.removeprefix(prefix) for name in family.variables for prefix in SHIFTS]
    known = dict.fromkeys([*family.variables, *stems, *family.data])
    for argument, join in attachment.joins.items():
        if argument not in known and not (isinstance(family, Template) and argument.startswith(("sigma", "variance"))):
            cause = f"`join`: '{family.name}' has no argument '{argument}'"
            raise attachment.entry.fault(f"{cause}; {nearest_name(argument, known)}", "join", argument)
        if join and join.columns and not family.name.startswith("gtsam."):
            raise attachment.entry.fault(f"`join`: '{argument}' takes one name, not a list", "join", argument)


def add_unknowns(problem: Problem, term: Term, attachment: Attachment | None = None) -> None:
    """The constants that a family brings along. One that is there already, or is declared or joined, is shared."""
    for name, unknown in term.family.unknowns.items():
        stated = attachment is not None and (name in attachment.scope.variables or name in attachment.joins)
        if stated or (name in problem.blocks and problem.blocks[name].kind):
            continue
        manifold = Manifold(unknown.dimension)
        variable = problem.variables(name, manifold, np.zeros(unknown.dimension), kind=kind_of(manifold))
        prior = vector_prior(unknown.dimension)
        arguments = {"value": variable, "sigma": unknown.sigma}
        problem.add_term(Term(f"{name}_prior", prior, prior.settings()), None, arguments, Stated())


def _add_declared(binder: Binder, family: Family, window: bool) -> None:
    """A family that is a function of its variables and its columns."""
    variables: dict[str, Expression] = {}
    data: dict[str, Array] = {}
    for name, manifold in family.variables.items():
        like = next((other for other in variables if family.variables[other] == manifold), None)
        variables[name] = value = binder.variable(name, like)
        if not manifold.takes(value.manifold):
            raise binder.fault(f"'{name}' is a {value.manifold}, not a {manifold}", "join", name)
        if family.native and value.variables is None:
            raise binder.fault("a native family needs its rows on the keyframes; set `attach: nearest`")
    for name in family.data:
        spans = name == "dt" and not binder.has(name) and len(binder.moments) > 1
        data[name] = np.ptp(list(binder.moments.values()), axis=0) if spans else binder.column(name, None)
    if not family.native and not window:
        audit.check_function(binder, variables, data)
    if "sigma" in family.parameters and isinstance(sigma := binder.attachment.term.parameters["sigma"], float):
        marks = getattr(family.parameters["sigma"][0], "__metadata__", ())
        unit = next((mark.unit for mark in marks if isinstance(mark, Quantity)), None)
        binder.noise = NoiseModel(axes=[Axis("", unit)], sigmas=[sigma])
    binder.add(family, {**variables, **data})

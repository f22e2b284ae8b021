"""Decides the rows that make a family's factors: its table's own, or one for each keyframe."""

import numpy as np

from estimation.graph import lookup
from estimation.graph.variables import Variables
from estimation.user_graph.binding import Binder, keyframe_table
from estimation.user_graph.records import ArrayTable, DataTable
from factors.core.geometry import Array, Indices, Mask

_LONGEST_GAP = 3.0  # a table is not interpolated across more than this many of its usual steps


def leading_variable(binder: Binder) -> Variables | None:
    """The first of the family's variables that is timed; failing that, the first of which there are several."""
    blocks = [block for name in binder.attachment.term.family.variables if (block := binder.target(name)[0])]
    several = [block for block in blocks if block.count > 1 or block.labels is not None]
    ranked = [block for block in blocks if block.times is not None] + several
    return binder.problem[ranked[0].name] if ranked else None


def on_every_keyframe(binder: Binder) -> tuple[DataTable, Variables | None]:
    """For a family without a table."""
    if (lead := leading_variable(binder)) is None:
        return ArrayTable("its keyframes", {}), None
    return keyframe_table(lead, "its keyframes"), lead


def interpolated(binder: Binder, keyframes: Variables) -> tuple[DataTable, Variables]:
    """The table's values at each keyframe that it covers."""
    table, times = binder.table, np.asarray(keyframes.block.times)
    t, rows, columns = in_time_order(binder)
    steps = np.diff(t, append=np.inf)
    before = np.searchsorted(t, times, side="right") - 1
    covered = np.flatnonzero((before >= 0) & (steps[before] < _LONGEST_GAP * np.median(steps)))
    values = {name: np.interp(times[covered], t, column) for name, column in columns.items()}
    lines = table.lines[rows[before[covered]]]
    return keyframe_table(keyframes[covered], table.name, table.file, lines, values), keyframes[covered]


def nearest(binder: Binder, keyframes: Variables) -> tuple[Variables, Mask]:
    """The keyframe that is closest to each row, and whether the row lies among them at all.

    If the keyframes are of several tracks and every row names one, each row keeps to its own.
    """
    t, times, block = binder.table.numbers("t", "s"), np.asarray(keyframes.block.times), keyframes.block
    if block.labels is not None and binder.table.has(block.label_column):
        labels = binder.table.labels(block.label_column)
        if (lookup.index_of(block.labels, labels) >= 0).all():
            found = lookup.moments(block, np.nan_to_num(t), labels)
            return keyframes[found.nearest], ~found.outside
    order = np.argsort(times, kind="stable")
    closest = np.rint(np.interp(np.nan_to_num(t), times[order], np.arange(len(times)))).astype(np.intp)
    return keyframes[order[closest]], (t >= times.min()) & (t <= times.max())


def in_time_order(binder: Binder) -> tuple[Array, Indices, dict[str, Array]]:
    """The times of the chosen rows, those rows, and the columns that the family reads under the table's names."""
    order = np.argsort(t := binder.times(), kind="stable")
    names = filter(binder.has, binder.attachment.term.family.data)
    columns = {binder.column_name(name): binder.column(name, None) for name in names}
    return t[order], binder.chosen[order], {name: column[order] for name, column in columns.items()}

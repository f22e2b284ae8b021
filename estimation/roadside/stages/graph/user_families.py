"""Puts a user's families on the tracks: on those proposed, so that they decide too, and on the last graph."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from estimation import progress
from estimation.graph import Problem, Solution
from estimation.graph.variables import Block
from estimation.roadside.stages.graph.anchors import Anchors, anchors_of, names_a_track
from estimation.roadside.stages.graph.track_graph import TRACK_VARIABLES
from estimation.roadside.stages.graph.track_points import TrackPoints, of_search
from estimation.roadside.stages.search.local_search import TrackSearch
from estimation.roadside.stages.search.state import INFEASIBLE, STOPPED
from estimation.user_graph import Attachment, attach
from estimation.user_graph.attaching import add_family
from estimation.user_graph.binding import SHIFTS
from factors.core.geometry import Array, Indices

LINK_CHOICES = ("lane", "next_lane", "level", "stopped", "swerved")
LINK_COLUMNS = ("t", "dt", "position", "next_position", "speed", "direction", "peak", "next_peak")


class UserFamilies:
    """`on_tracks` are those with a track's variables, and `on_links` those on a link's discrete choices.

    `arrivals` has the row in the detections of each report that the search was given. A row of a table matches a track
    within `gate` seconds. If the tracks are a `window` of the recording, most rows match none.
    """

    def __init__(
        self, attachments: Sequence[Attachment], search: TrackSearch, arrivals: Indices, gate: float, *, window: bool
    ) -> None:
        self._search, self._window, found = search, window, of_search(search)
        self.on_links = [_check_link_family(one) for one in attachments if one.term.family.choices]
        self.on_tracks = [one for one in attachments if _reaches_tracks(one)]
        self._others = [one for one in attachments if not one.term.family.choices and not _reaches_tracks(one)]
        self._anchors: list[Anchors | None] = [
            None if one.rows is None or one.mode == "interpolate" else anchors_of(one, search, found, arrivals, gate)
            for one in self.on_tracks
        ]
        self.known: Solution | None = None  # gives the user's variables their values while tracks are scored
        self.changed_tracks = False
        for one, anchors in zip(self.on_tracks, self._anchors, strict=True):
            if anchors and not window and not len(anchors.on(search, found)):
                remedy = "check its clock (`time_offset`, `units`), its places, and `options.gate`"
                raise one.entry.fault(f"no row of {anchors.table.name} is on a track; {remedy}", "data")
            interpolates_unasked = one.mode == "interpolate" and not one.mode_is_stated
            if interpolates_unasked and one.rows is not None and names_a_track(one.rows):
                remedy = "set `attach: exact` to put each row on the track that it names, or confirm `interpolate`"
                progress.warn(f"{one.entry.title}: its table is applied to every track on the road; {remedy}")

    @property
    def has_variables(self) -> bool:
        return any(one.term.family.unknowns or one.scope.variables for one in self.on_tracks)

    def attach(self, problem: Problem, points: TrackPoints) -> None:
        """Join all continuous families to the graph of these tracks."""
        placed = self._with_track_labels(points)
        if self.changed_tracks:  # a family may have removed every track that it had a factor on
            placed = [one for one in placed if _adds_factors(problem, one)]
        attach(problem, [*placed, *self._others], window=self._window)

    def attach_to_proposals(self, problem: Problem, points: TrackPoints) -> None:
        """Join those on tracks, with the user's variables held."""
        with progress.watching(progress.Watcher()):  # the last graph gives the warnings, about the tracks that stand
            for attachment in self._with_track_labels(points):
                add_family(problem, attachment, window=True)
        for name, block in problem.blocks.items():
            if block.kind and self.known and name in self.known.state:
                problem.initial[name] = self.known[name][_counterparts(block, self.known.problem.blocks[name])]
            if name not in TRACK_VARIABLES:
                problem.hold(problem[name])

    def warn_of_idle_rows(self, points: TrackPoints) -> None:
        for attachment, anchors in zip(self.on_tracks, self._anchors, strict=True):
            if anchors and len(idle := np.setdiff1d(range(len(anchors.table)), anchors.on(self._search, points).rows)):
                table = anchors.table
                first = f"{'line' if table.file else 'row'} {table.lines[idle[0]]}"
                dropped = f"dropped {len(idle)} of {len(table)} rows of {table.name} that are on no track"
                progress.warn(f"{attachment.entry.title}: {dropped} (first: {first})")

    def link_costs(self, points: TrackPoints) -> Array:
        """Per point, of the link that ends there."""
        total, end = np.zeros(len(points)), np.flatnonzero(~points.first)
        if not self.on_links or not len(end):
            return total
        offered = _link_columns(self._search, points[end - 1], points[end])
        for attachment in self.on_links:
            family = attachment.term.family
            costs = attachment.term.cost(**{name: offered[name] for name in (*family.choices, *family.data)})
            if costs.shape != end.shape or np.isnan(costs).any():
                raise attachment.entry.fault(f"it must return one cost, and no NaN, for each of its {len(end)} links")
            total[end] += np.clip(costs, -INFEASIBLE, INFEASIBLE)
        return total

    def _with_track_labels(self, points: TrackPoints) -> list[Attachment]:
        """With the rows that name a track given its label."""
        placed = [
            replace(one, rows=anchors.on(self._search, points)) if anchors else one
            for one, anchors in zip(self.on_tracks, self._anchors, strict=True)
        ]
        return [one for one in placed if one.rows is None or len(one.rows)]


def _reaches_tracks(attachment: Attachment) -> bool:
    arguments = attachment.term.family.variables
    named = [name.removeprefix(prefix) for name in arguments for prefix in SHIFTS]
    joined = [name for join in attachment.joins.values() if join for name in (join.name, join.variable)]
    return bool({*named, *joined} & set(TRACK_VARIABLES))


def _adds_factors(problem: Problem, attachment: Attachment) -> bool:
    with progress.watching(progress.Watcher()):
        add_family(trial := problem.restarted({}), attachment, window=True)
    return any(batch.term.name == attachment.term.name for batch in trial.batches)


def _check_link_family(attachment: Attachment) -> Attachment:
    family = attachment.term.family
    if attachment.rows is not None:
        raise attachment.entry.fault("a family on a link's choices takes no table; remove this key", "data")
    for names, known, kind in ((family.choices, LINK_CHOICES, "choice"), (family.data, LINK_COLUMNS, "column")):
        if odd := [name for name in names if name not in known]:
            raise attachment.entry.fault(f"a link has no {kind} '{odd[0]}'; use {', '.join(known)}")
    return attachment


def _link_columns(search: TrackSearch, before: TrackPoints, after: TrackPoints) -> dict[str, Array]:
    start, end, direction = search.nodes[before.node], search.nodes[after.node], search.direction[after.node]
    stopped, dt = after.mode == STOPPED, after.t - before.t
    choices = start["lane"], end["lane"], after.mode * ~stopped, stopped, after.swerved & (start["lane"] == end["lane"])
    speed, peaks = (end["position"] - start["position"]) / dt, (np.exp(start["log_peak"]), np.exp(end["log_peak"]))
    columns = before.t, dt, direction * start["position"], direction * end["position"], speed, direction, *peaks
    named = dict(zip(LINK_CHOICES, (choice.astype(np.intp) for choice in choices), strict=True))
    return named | dict(zip(LINK_COLUMNS, columns, strict=True))


def _counterparts(block: Block, solved: Block) -> Indices:
    """For each variable, the one that was solved: itself, or the nearest in time if the keyframes are the tracks'."""
    if block.times is None or solved.times is None or np.array_equal(block.times, solved.times):
        return np.arange(block.count)
    return np.rint(np.interp(block.times, solved.times, np.arange(solved.count))).astype(np.intp)

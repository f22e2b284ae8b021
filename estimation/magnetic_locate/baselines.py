"""The paper's positioning, as a baseline: the last 25 m of the field against every window of the sequence map."""

import numpy as np

from estimation import progress
from estimation.magnetic_locate.options import SequenceOptions
from estimation.magnetic_map.options import MatchSettings
from estimation.magnetic_map.records.fleet import Fleet, FleetEstimate, PlacedVisit
from estimation.magnetic_map.records.sequences import Sequences
from estimation.magnetic_map.records.track import VisitTrack
from estimation.magnetic_map.stages.front_end import dead_reckoning
from estimation.magnetic_map.stages.matching.windows import FieldWindows
from estimation.magnetic_map.stages.screening import assign_fates
from estimation.method import Recipe
from estimation.trajectory import Trajectory, regular_times
from factors.core.geometry import Array, wrap

_MIN_LOCATED_SHARE = 0.25  # share of the epochs: some windows of a drive from elsewhere match by chance


def match_sequences(fleet: Fleet, recipe: Recipe[SequenceOptions]) -> FleetEstimate:
    assert fleet.site is not None
    with progress.step("dead reckoning"):
        tracks, left_out, stretches = dead_reckoning.for_each_log(dead_reckoning.reckon_track, fleet.recordings, recipe)
    visits, refused = [], {}
    with progress.step("sequence matching"):
        stored = FieldWindows(fleet.site.sequences, MatchSettings(length=recipe.options.length))
        for number, track in enumerate(tracks):
            path, score = _match(track.turned(-fleet.site.magnetic_north), stored)
            located = score >= recipe.options.correlation
            if located.sum() > 1 and located.mean() >= _MIN_LOCATED_SHARE:
                visits.append(PlacedVisit(track.name, path[located], track.inside))
            else:
                reach = f"reach a correlation of {recipe.options.correlation:g} with the map"
                refused[number] = f"not found: only {located.sum()} of its {len(located)} epochs {reach}"
    return assign_fates(FleetEstimate(visits, {}, fleet.site), stretches, tracks, refused, left_out, "located")


def _match(track: VisitTrack, stored: FieldWindows) -> tuple[Trajectory, Array]:
    """Each second, the end of the map's window that best matches the window just driven; and their correlation."""
    own = FieldWindows(Sequences.of([track]), stored.settings)
    t = regular_times(track.t[0], track.t[-1], 1.0)
    centre = own.sequences.row_of(np.zeros(len(t), dtype=np.intp), t) - own.half
    usable = (centre >= 0) & own.whole[centre]
    t, centre, epochs = t[usable], centre[usable], np.arange(usable.sum())
    best, end = np.zeros(len(t)), np.zeros(len(t), dtype=np.intp)
    mapped = stored.field(np.arange(len(stored.sequences)))
    for direction in (1, -1):
        views = own.cut(centre, direction)
        correlation = np.tensordot(views.field, mapped, ([1, 2], [1, 2]))  # (epochs, the map's rows)
        correlation[np.abs(wrap(views.heading[:, None] - stored.heading)) > stored.settings.heading] = 0
        row = correlation.argmax(axis=1)
        better = correlation[epochs, row] > best
        best[better], end[better] = correlation[epochs, row][better], row[better] + direction * own.half
    return Trajectory(t, stored.sequences.position[end]), best

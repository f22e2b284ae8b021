"""Tracks, found or only proposed, as flat arrays with the discrete choices that the search's filters made."""

from dataclasses import dataclass

import numpy as np

from estimation.numerics.columns import Columns
from estimation.roadside.stages.search import splicing
from estimation.roadside.stages.search.local_search import Search
from estimation.roadside.stages.search.state import BELIEF, CAME_FROM, DOUBT, NEVER, A, Beliefs, X
from factors.core.geometry import Array, Indices, Mask


@dataclass(frozen=True)
class Points(Columns):
    """One per report of each track, track by track. `row` indexes the search's rows, and `track` names the track.

    The state is at `t`, which is `early` seconds before the calibrated stamp. `way` is the level of roughness of the
    link that ends here, or `STOPPED`. `motion` starts the solver. `speed`, `strength` and `wander` are as filtered.
    The others are data of the point's factors.
    """

    row: Indices
    track: Indices
    t: Array
    early: Array
    way: Indices
    motion: Array
    speed: Array
    strength: Array
    wander: Array
    velocity: Array
    share: Array
    doubt: Array
    swerved: Mask

    @property
    def first(self) -> Mask:
        return np.diff(self.track, prepend=-1) != 0

    @property
    def last(self) -> Mask:
        return np.diff(self.track, append=-1) != 0

    @property
    def chain(self) -> Indices:
        """Each point's track, counted from zero."""
        return self.first.cumsum() - 1


def found(search: Search, rows: Indices, track: Indices | None = None) -> Points:
    """Of these rows, which are whole tracks of the search in order."""
    return _points(search, rows, search.rows["owner"][rows] if track is None else track, search.beliefs[rows])


def proposed(search: Search, rows: Indices, track: Indices) -> Points:
    """Of the tracks that these rows would make. Those that cannot be are left out."""
    beliefs = np.zeros(len(rows), BELIEF)
    splicing.filter_along(search.rows, search.missed, search.model, rows, track, beliefs)
    possible = ~np.isin(track, track[beliefs["paid"] >= NEVER])
    return _points(search, rows[possible], track[possible], beliefs[possible])


def _points(search: Search, rows: Indices, track: Indices, beliefs: Beliefs) -> Points:
    way = _ways_taken(track, beliefs)
    filtered = beliefs["ways"][np.arange(len(rows)), way]
    motion = filtered[:, X : A + 1].copy()
    motion[:, 0] *= search.direction[rows]
    t, *filters = (beliefs[name].copy() for name in ("t", "v", "s", "w", "velocity", "share"))
    speed, strength, wander, velocity, share = filters
    doubt, swerved = filtered[:, DOUBT].copy(), beliefs["swerved"].copy()
    return Points(rows, track, t, 0 * t, way, motion, speed, strength, wander, velocity, share, doubt, swerved)


def _ways_taken(track: Indices, beliefs: Beliefs) -> Indices:
    """Viterbi's backward pass: each point's way on its track's cheapest path."""
    way, first = beliefs["way"].astype(np.intp), np.diff(track, prepend=-1) != 0
    at = np.flatnonzero(np.diff(track, append=-1))
    while len(at := at[~first[at]]):
        way[at - 1] = beliefs["ways"][at, way[at], CAME_FROM]
        at = at - 1
    return way

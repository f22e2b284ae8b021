"""Tracks, found or only proposed, as flat arrays with the discrete choices that the search's filters made."""

from dataclasses import dataclass

import numpy as np

from estimation.numerics.columns import Columns
from estimation.roadside.stages.search import splicing
from estimation.roadside.stages.search.local_search import TrackSearch
from estimation.roadside.stages.search.motion_filter import INFLATION, PARENT, A, X
from estimation.roadside.stages.search.state import INFEASIBLE, TRACK_STATE, Records
from factors.core.geometry import Array, Indices, Mask


@dataclass(frozen=True)
class TrackPoints(Columns):
    """One per report of each track, track by track. `node` indexes the search's nodes, and `track` names the track.

    The state is at `t`, which is `early` seconds before the calibrated stamp. `mode` is the level of roughness of the
    link that ends here, or `STOPPED`. `motion` starts the solver. `speed`, `strength` and `wander` are as filtered.
    The others are data of the point's factors.
    """

    node: Indices
    track: Indices
    t: Array
    early: Array
    mode: Indices
    motion: Array
    speed: Array
    strength: Array
    wander: Array
    link_speed: Array
    speed_share: Array
    inflation: Array
    swerved: Mask

    @property
    def first(self) -> Mask:
        return np.diff(self.track, prepend=-1) != 0

    @property
    def last(self) -> Mask:
        return np.diff(self.track, append=-1) != 0

    @property
    def track_index(self) -> Indices:
        """Each point's track, counted from zero."""
        return self.first.cumsum() - 1


def of_search(search: TrackSearch, nodes: Indices | None = None, track: Indices | None = None) -> TrackPoints:
    """The points of the search's tracks: all, or those of these nodes, which are whole tracks in order."""
    nodes = search.along_tracks() if nodes is None else nodes
    return _points(search, nodes, search.nodes["track"][nodes] if track is None else track, search.states[nodes])


def of_proposals(search: TrackSearch, nodes: Indices, track: Indices) -> TrackPoints:
    """The points of the tracks that these nodes would make. Impossible tracks are left out."""
    states = np.zeros(len(nodes), TRACK_STATE)
    splicing.filter_along(search.trellis, nodes, track, states)
    possible = ~np.isin(track, track[states["step_cost"] >= INFEASIBLE])
    return _points(search, nodes[possible], track[possible], states[possible])


def _points(search: TrackSearch, nodes: Indices, track: Indices, states: Records) -> TrackPoints:
    mode = _backtrack(track, states)
    hypothesis = states["modes"][np.arange(len(nodes)), mode]  # (points, columns)
    motion, inflation = hypothesis[:, X : A + 1].copy(), hypothesis[:, INFLATION].copy()
    motion[:, 0] *= search.direction[nodes]
    copied = ("t", "speed", "strength", "wander", "link_speed", "speed_share", "swerved")
    filtered = {name: states[name].copy() for name in copied}
    return TrackPoints(nodes, track, early=0 * states["t"], mode=mode, motion=motion, inflation=inflation, **filtered)


def _backtrack(track: Indices, states: Records) -> Indices:
    """Viterbi's backward pass: each point's motion mode on its track's cheapest path."""
    mode, first = states["mode"].astype(np.intp), np.diff(track, prepend=-1) != 0
    at = np.flatnonzero(np.diff(track, append=-1))
    while len(at := at[~first[at]]):
        mode[at - 1] = states["modes"][at, mode[at], PARENT]
        at = at - 1
    return mode

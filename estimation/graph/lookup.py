"""Finds variables by their labels and their times."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from estimation.graph.variables import Block
from factors.core.geometry import Array, Indices, Mask

SAME_TIME = 1e-6  # s
_LONGEST_STEP = 10.0  # usual steps; across a longer one, a task's own keyframes belong to different tracks


@dataclass(frozen=True)
class Moments:
    """Each row's keyframes `before` and `after`, and its `share` of the way. Rows `outside` are held at an end."""

    before: Indices
    after: Indices
    share: Array
    outside: Mask

    @property
    def on_keyframes(self) -> bool:
        return bool(np.isin(self.share, (0, 1)).all())

    @property
    def nearest(self) -> Indices:
        return np.where(self.share > 0.5, self.after, self.before)


def index_of(known: Array, labels: Array) -> Indices:
    """The first place of each label among the known ones; -1 if it is not there."""
    distinct, firsts = np.unique(known.astype(str), return_index=True)
    places = np.minimum(np.searchsorted(distinct, labels), len(distinct) - 1)
    return np.where(distinct[places] == labels, firsts[places], -1)


def tracks(block: Block, labels: Array | None, count: int) -> Iterator[tuple[Indices, Indices]]:
    """For each track that some of `count` rows name: its variables in time order, and those rows."""
    if block.labels is None or labels is None:
        yield np.arange(block.count), np.arange(count)
        return
    names = block.labels.astype(str)
    for label in np.unique(labels):
        yield np.flatnonzero(names == label), np.flatnonzero(labels == label)


def follows(block: Block) -> Mask:
    """Whether each variable but the last is followed by another of the same track."""
    if block.times is None:
        return np.ones(block.count - 1, dtype=bool)
    steps = np.diff(block.times)
    same = steps > 0 if block.labels is None else (steps > 0) & (block.labels[1:] == block.labels[:-1])
    if block.kind is None and block.labels is None and same.any():
        same &= steps <= _LONGEST_STEP * np.median(steps[same])
    return same


def moments(block: Block, t: Array, labels: Array | None) -> Moments:
    """Where these times fall among a block's keyframes."""
    times, joined = np.asarray(block.times), np.append(follows(block), False)
    before, after, share = np.zeros(len(t), np.intp), np.zeros(len(t), np.intp), np.zeros(len(t))
    outside = np.zeros(len(t), dtype=bool)
    for keyframes, rows in tracks(block, labels, len(t)):
        own, at = times[keyframes], t[rows]
        first = np.clip(np.searchsorted(own, at + SAME_TIME, side="right") - 1, 0, max(len(own) - 2, 0))
        second = np.minimum(first + 1, len(own) - 1)
        part = np.clip((at - own[first]) / np.maximum(own[second] - own[first], SAME_TIME), 0, 1)
        on_first, on_second = np.abs(at - own[first]) <= SAME_TIME, np.abs(at - own[second]) <= SAME_TIME
        before[rows], after[rows] = keyframes[first], keyframes[second]
        share[rows] = np.where(on_first, 0, np.where(on_second, 1, part))
        within = (at > own[0]) & (at < own[-1]) & joined[keyframes[first]]
        outside[rows] = ~(within | on_first | on_second)
    return Moments(before, after, share, outside)

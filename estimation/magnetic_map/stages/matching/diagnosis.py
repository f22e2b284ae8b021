"""Explains why a drive matched no other: the gate that its closest candidate failed, and by how much."""

import numpy as np

from estimation.magnetic_map.records.sequences import STEP
from estimation.magnetic_map.stages.matching.pairwise_ransac import MIN_INLIERS, PointPairs, ransac
from estimation.magnetic_map.stages.matching.place_recognition import MAX_SHIFT, DescriptorIndex
from estimation.magnetic_map.stages.matching.windows import KEYFRAME_STEPS, FieldWindows, Matches
from factors.core.geometry import Array, Indices

_MIN_CORRELATION = 0.3  # below this, a candidate is not worth reporting
_MAX_EXCESS = 4.0  # times a test's limit


def explain(windows: FieldWindows, index: DescriptorIndex, drive: int, node: Indices, placement: Array) -> str:
    """`node` and `placement` say which of the other drives share a frame, and how each lies in it."""
    sequences, settings = windows.sequences, windows.settings
    keyframes = windows.keyframes(drive)
    keyframes = keyframes[sequences.drive[keyframes] == drive]
    if len(keyframes) < MIN_INLIERS:
        driven = STEP * np.diff(sequences.bounds)[drive]
        needed = settings.length + STEP * KEYFRAME_STEPS * (MIN_INLIERS - 1)
        return f"it is too short, with {driven:.0f} m of readings where matching takes {needed:.0f} m without a gap"
    matches, scale = _candidates(windows, index, keyframes, drive)
    if not len(matches):
        finding = f"its best correlation with any road is below {_MIN_CORRELATION:g}"
        return f"{finding}, and {settings.correlation:g} is needed"
    measured = {"correlation": matches.score, **windows.differences(matches, scale)}
    gates = [measured[name] / getattr(settings, name) for name in list(measured)[1:]]
    excess = np.array([(1 - matches.score) / max(1 - settings.correlation, 1e-3), *gates])  # (tests, matches)
    worst, partner = excess.max(axis=0), node[sequences.drive[matches.other]]
    pairs = PointPairs.of(windows, matches, placement, np.ones(len(matches), dtype=bool))

    # Loosen all tests together, until enough keyframes agree on one place: the last of them is the nearest miss.
    order, passed = np.argsort(pairs.along, kind="stable"), 0
    for limit in np.geomspace(1, _MAX_EXCESS, 12):
        for other in np.unique(partner[worst <= limit]):
            rows = order[(worst[order] <= limit) & (partner[order] == other)]
            rows = rows[ransac(pairs[rows])[0]]
            if limit == 1:
                passed = max(passed, pairs[rows].support)
            elif pairs[rows].support >= MIN_INLIERS and worst[rows].max() > 1:
                rows = rows[np.argsort(worst[rows])]
                rows = rows[np.sort(np.unique(pairs.along[rows], return_index=True)[1])]
                return _describe(windows, matches, measured, excess, rows[worst[rows] > 1][:1], passed)
    failing = np.flatnonzero(worst > 1)
    return _describe(windows, matches, measured, excess, failing[np.argsort(worst[failing])[:1]], passed)


def _candidates(windows: FieldWindows, index: DescriptorIndex, keyframes: Indices, drive: int) -> tuple[Matches, Array]:
    found = []
    for opposed in (False, True):
        first, second = index.candidates(windows, keyframes, opposed)
        others = windows.sequences.drive[second] != drive
        if others.any():
            first, second = first[others], second[others]
            found.append(windows.slide(first, second, np.full(len(first), opposed), MAX_SHIFT, _MIN_CORRELATION))
    return Matches.joined([one[0] for one in found]), np.concatenate([np.empty(0), *(one[1] for one in found)])


def _describe(
    windows: FieldWindows, matches: Matches, measured: dict[str, Array], excess: Array, miss: Indices, passed: int
) -> str:
    if passed >= MIN_INLIERS:
        return f"{passed} of its stretches agree on a place, but there most of the rest of its road looks different"
    count = f"{passed} of its stretches agree on a place, and {MIN_INLIERS} must"
    if not len(miss):
        return count
    name, t = list(measured)[excess[:, miss[0]].argmax()], windows.sequences.t[matches.first[miss[0]]]
    value, limit = measured[name][miss[0]], getattr(windows.settings, name)
    if name == "heading":
        value, limit = np.degrees(value), np.degrees(limit)
    unit = {"shape": " m", "height": " m", "heading": "°"}.get(name, "")
    bound = "at least" if name == "correlation" else "at most"
    test = f"`matching.{name}` with {value:.3g}{unit} ({bound} {limit:.3g}{unit})"
    return f"{count}; the nearest miss, at t = {t:.0f} s, fails {test}"

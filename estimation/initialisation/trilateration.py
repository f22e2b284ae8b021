"""One point's place from its ranges to known places, or from rays towards it."""

from dataclasses import dataclass

import numpy as np

from factors.core.geometry import Array

_MOST_ROWS = 300
_STEPS = 12
_DECISIVE = 15.0  # nats by which a place must beat its mirror image
_PERSISTENT = 0.01  # of a range
_SHARP = 0.15  # of its distance: the sigma below which a point is worth starting
_PARALLAX = np.radians(8)
_UNSEEN_DEPTH = 10.0  # m: where a point is put along rays that do not meet


@dataclass(frozen=True)
class Fix:
    """A place. It is `sure` if the geometry fixes it well, and `mirror` is a distant one that fits about as well."""

    place: Array
    sure: bool
    mirror: Array | None = None


def trilaterate(origins: Array, ranges: Array, sigma: float) -> Fix:
    """The differences of squared ranges are linear in the place, but say little across a thin set of origins.

    So both sides of that set are tried, each with a robust Gauss-Newton fit.
    """
    chosen = np.unique(np.linspace(0, len(ranges) - 1, _MOST_ROWS).astype(np.intp))
    origins, ranges, size = origins[chosen], ranges[chosen], origins.shape[1]
    centred = origins - (centre := origins.mean(axis=0))
    axes = np.linalg.eigh(centred.T @ centred)[1]  # the thinnest first
    squares, wide = np.sum(centred**2, axis=1) - ranges**2, centred @ axes[:, 1:]
    along = np.linalg.solve(wide.T @ wide + sigma**2 * np.eye(size - 1), wide.T @ (squares - squares.mean()) / 2)
    across = np.sqrt(max(np.median(ranges**2 - np.sum((wide - along) ** 2, axis=1)), sigma**2))
    normal = axes[:, 0] * np.sign(axes[-1, 0] or 1)  # of two equal sides, the upper one wins
    fits = [_refined(origins, ranges, sigma, centre + axes[:, 1:] @ along + side * across * normal) for side in (1, -1)]
    noise = max(sigma, 1.5 * min(np.median(np.abs(misses)) for _, misses in fits))
    costs = [2 * np.log1p((misses / (2 * noise)) ** 2).sum() for _, misses in fits]
    best, other = (fits[side][0] for side in np.argsort(np.round(costs, 6), kind="stable"))
    directions = (best - origins) / np.maximum(np.linalg.norm(best - origins, axis=1, keepdims=True), 1e-9)
    spread = noise / np.sqrt(max(np.linalg.eigvalsh(directions.T @ directions)[0], 1e-12))
    # Errors that persist, such as a bias, can favour either of two places whose ranges hardly differ.
    apart = np.sqrt(np.mean((fits[0][1] - fits[1][1]) ** 2))
    alike = np.ptp(costs) < _DECISIVE or apart < max(2 * noise, _PERSISTENT * float(np.median(ranges)))
    ambiguous = alike and np.linalg.norm(best - other) > 3 * min(spread, 3 * noise)
    sure = len(ranges) > size and not ambiguous and spread < max(_SHARP * float(np.median(ranges)), 2 * sigma)
    return Fix(best, bool(sure), other if ambiguous and len(ranges) >= size else None)


def _refined(origins: Array, ranges: Array, sigma: float, place: Array) -> tuple[Array, Array]:
    """The place after reweighted steps under a Cauchy loss, and how far it misses each range."""
    for _ in range(_STEPS):
        distance = np.maximum(np.linalg.norm(place - origins, axis=1), 1e-9)
        misses, directions = distance - ranges, (place - origins) / distance[:, None]
        weighted = directions / (1 + (misses / max(3 * sigma, 3 * np.median(np.abs(misses)))) ** 2)[:, None]
        place = place - np.linalg.solve(weighted.T @ directions + 1e-3 * np.eye(len(place)), weighted.T @ misses)
    return place, np.linalg.norm(place - origins, axis=1) - ranges


def triangulate(origins: Array, directions: Array) -> Fix:
    """The point closest to all rays, if it lies in front of them."""
    across = np.eye(origins.shape[1]) - directions[:, :, None] * directions[:, None]
    parallax = np.sqrt(max(np.linalg.eigvalsh(across.mean(axis=0))[0], 0))
    if parallax > 1e-4:
        place = np.linalg.solve(across.sum(axis=0), np.einsum("nij,nj->i", across, origins))
        if np.median(np.sum((place - origins) * directions, axis=1)) > 0:
            return Fix(place, bool(parallax > _PARALLAX and len(origins) > 2))
    return Fix(origins[0] + _UNSEEN_DEPTH * directions[0], sure=False)

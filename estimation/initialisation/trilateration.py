"""A point p from its ranges ρ to known origins o (trilateration), or from unit rays u towards it (triangulation).

2 oᵢ·p = (‖oᵢ‖² − ρᵢ²) − mean(‖o‖² − ρ²), about the origins' centre;      ∑ (I − uᵢ uᵢᵀ) (p − oᵢ) = 0
"""

from dataclasses import dataclass

import numpy as np

from factors.core.geometry import Array

_MAX_RANGES = 300
_IRLS_STEPS = 12
_MIN_MIRROR_MARGIN = 15.0  # nats by which a place must beat its mirror image
_RANGE_BIAS = 0.01  # share of a range that an error which persists may have
_MAX_RELATIVE_SIGMA = 0.15  # of its distance: the sigma below which a point is worth starting
_MIN_PARALLAX = np.radians(8)
_DEFAULT_DEPTH = 10.0  # m: where a point is put along rays that do not meet


@dataclass(frozen=True)
class PointFix:
    """A place. `mirror` is a distant one that fits about as well."""

    place: Array
    well_determined: bool
    mirror: Array | None = None


def trilaterate(origins: Array, ranges: Array, sigma: float) -> PointFix:
    """The differences of squared ranges are linear in the place, but say little across a thin set of origins.

    So both sides of that set are tried, each with a robust Gauss-Newton fit.
    """
    chosen = np.unique(np.linspace(0, len(ranges) - 1, _MAX_RANGES).astype(np.intp))
    origins, ranges, size = origins[chosen], ranges[chosen], origins.shape[1]
    centred = origins - (centre := origins.mean(axis=0))
    axes = np.linalg.eigh(centred.T @ centred)[1]  # the thinnest first
    squares, wide = np.sum(centred**2, axis=1) - ranges**2, centred @ axes[:, 1:]
    along = np.linalg.solve(wide.T @ wide + sigma**2 * np.eye(size - 1), wide.T @ (squares - squares.mean()) / 2)
    across = np.sqrt(max(np.median(ranges**2 - np.sum((wide - along) ** 2, axis=1)), sigma**2))
    normal = axes[:, 0] * np.sign(axes[-1, 0] or 1)  # of two equal sides, the upper one wins
    in_plane = centre + axes[:, 1:] @ along
    fits = [_refine(origins, ranges, sigma, in_plane + side * across * normal) for side in (1, -1)]
    noise = max(sigma, 1.5 * min(np.median(np.abs(errors)) for _, errors in fits))
    costs = [2 * np.log1p((errors / (2 * noise)) ** 2).sum() for _, errors in fits]
    best, other = (fits[side][0] for side in np.argsort(np.round(costs, 6), kind="stable"))
    directions = (best - origins) / np.maximum(np.linalg.norm(best - origins, axis=1, keepdims=True), 1e-9)
    place_sigma = noise / np.sqrt(max(np.linalg.eigvalsh(directions.T @ directions)[0], 1e-12))
    # Errors that persist, such as a bias, can favour either of two places whose ranges hardly differ.
    apart = np.sqrt(np.mean((fits[0][1] - fits[1][1]) ** 2))
    alike = np.ptp(costs) < _MIN_MIRROR_MARGIN or apart < max(2 * noise, _RANGE_BIAS * float(np.median(ranges)))
    ambiguous = alike and np.linalg.norm(best - other) > 3 * min(place_sigma, 3 * noise)
    precise = len(ranges) > size and place_sigma < max(_MAX_RELATIVE_SIGMA * float(np.median(ranges)), 2 * sigma)
    return PointFix(best, bool(precise and not ambiguous), other if ambiguous and len(ranges) >= size else None)


def _refine(origins: Array, ranges: Array, sigma: float, place: Array) -> tuple[Array, Array]:
    """The place after IRLS under a Cauchy loss, and its range residuals."""
    for _ in range(_IRLS_STEPS):
        distance = np.maximum(np.linalg.norm(place - origins, axis=1), 1e-9)
        errors, directions = distance - ranges, (place - origins) / distance[:, None]
        scale = max(3 * sigma, 3 * np.median(np.abs(errors)))
        weighted = directions / (1 + (errors / scale) ** 2)[:, None]
        place = place - np.linalg.solve(weighted.T @ directions + 1e-3 * np.eye(len(place)), weighted.T @ errors)
    return place, np.linalg.norm(place - origins, axis=1) - ranges


def triangulate(origins: Array, directions: Array) -> PointFix:
    """The point closest to all rays, if it lies in front of them."""
    across = np.eye(origins.shape[1]) - directions[:, :, None] * directions[:, None]  # I − u uᵀ: (rays, size, size)
    parallax = np.sqrt(max(np.linalg.eigvalsh(across.mean(axis=0))[0], 0))
    if parallax > 1e-4:
        place = np.linalg.solve(across.sum(axis=0), np.einsum("nij,nj->i", across, origins))
        if np.median(np.sum((place - origins) * directions, axis=1)) > 0:
            return PointFix(place, bool(parallax > _MIN_PARALLAX and len(origins) > 2))
    return PointFix(origins[0] + _DEFAULT_DEPTH * directions[0], well_determined=False)

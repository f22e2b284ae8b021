"""The matrix that ends an edge's line, as the square root of its information."""

from typing import Literal

import numpy as np

from estimation import progress
from factors.core.geometry import Array
from factors.general.measurement import root_of
from scenarios.readers.graph_lines import Records

Noise = Literal["information", "covariance", "sqrt-information"]

_TORO_ORDER = [0, 1, 4, 2, 5, 3]  # xx, xy, yy, θθ, xθ, yθ, as the rows of the upper triangle
_LEAST = 1e-9  # of a matrix's largest information: what an axis without any is given


def information_root(records: Records, triangles: Array, noise: Noise | None, order: list[int] | None = None) -> Array:
    """From upper triangles, row by row. `order` takes the file's axes to GTSAM's."""
    size = int(np.sqrt(2 * triangles.shape[1]))
    if records.tag in ("EDGE2", "EDGE"):
        triangles, noise = _toro_or_rows(records, triangles, noise)
    elif noise is None and records.tag in ("ODOMETRY", "LANDMARK"):
        noise = _covariance_or_root(records, triangles, size)
    upper = np.zeros((len(triangles), size, size))
    upper[:, *np.triu_indices(size)] = triangles
    matrices: Array = upper.mT @ upper if noise == "sqrt-information" else upper + np.triu(upper, 1).mT
    diagonal = np.diagonal(matrices, axis1=1, axis2=2)
    remedy = "correct the line, or say what the matrices are with `noise`"
    empty = (diagonal <= 0).any(axis=1) if noise == "covariance" else (diagonal < 0).any(axis=1) | ~diagonal.any(axis=1)
    records.refuse(empty, f"the diagonal of its {noise or 'information'} matrix is not positive; {remedy}")
    matrices = _mended(records, matrices, noise or "information")
    matrices = np.linalg.inv(matrices) if noise == "covariance" else matrices
    return root_of(matrices if order is None else matrices[:, order][:, :, order])


def _toro_or_rows(records: Records, triangles: Array, noise: Noise | None) -> tuple[Array, Noise | None]:
    """TORO has an order of its own, but other programs write this tag row by row. The diagonal shows which."""
    reordered = triangles[:, _TORO_ORDER]
    if (reordered[:, [0, 3, 5]] > 0).all(axis=1).mean() >= (triangles[:, [0, 3, 5]] > 0).all(axis=1).mean():
        return reordered, noise
    if noise is None:
        _assumed(
            records, "are written row by row, not in TORO's order, and were read as information", "sqrt-information"
        )
    return triangles, noise


def _covariance_or_root(records: Records, triangles: Array, size: int) -> Noise:
    """GTSAM reads these tags' matrices as covariances, and iSAM wrote square roots of information."""
    diagonal = triangles[:, np.equal(*np.triu_indices(size))]
    if np.median(diagonal) < 1:
        _assumed(records, "were read as covariances, since they are small", "sqrt-information")
        return "covariance"
    _assumed(records, "were read as square roots of information, since they are large", "covariance")
    return "sqrt-information"


def _assumed(records: Records, reading: str, other: Noise) -> None:
    remedy = f"to confirm or change that, set the file's `noise`, such as `noise: {other}`"
    progress.warn(f"{records.path.name}: the matrices of {records.tag} {reading}; {remedy}")


def _mended(records: Records, matrices: Array, noise: str) -> Array:
    diagonal = np.diagonal(matrices, axis1=1, axis2=2)
    least = _LEAST * diagonal.max(axis=1, keepdims=True)
    scale = np.sqrt(np.where(diagonal > 0, diagonal, least))
    correlations = matrices / (scale[:, :, None] * scale[:, None])
    try:
        np.linalg.cholesky(correlations - 1e-12 * np.eye(matrices.shape[1]))
        return matrices
    except np.linalg.LinAlgError:
        sizes, axes = np.linalg.eigh(correlations)
    indefinite, singular = sizes[:, 0] < -1e-4, (sizes[:, 0] >= -1e-4) & (sizes[:, 0] < 1e-10)
    correlations[indefinite] = np.eye(matrices.shape[1])
    raised = (axes[singular] * np.maximum(sizes[singular], 1e-9)[:, None]) @ axes[singular].mT
    correlations[singular] = raised
    mends = (indefinite, "only their diagonals were kept"), (singular, "their blind directions were given next to none")
    for rows, how in mends:
        if rows.any():
            count = f"{rows.sum()} of {len(rows)} {noise} matrices of {records.tag}"
            first = records.lines[rows.argmax()]
            progress.warn(f"{records.path.name}: {count} are not positive definite (first: line {first}); {how}")
    return correlations * scale[:, :, None] * scale[:, None]

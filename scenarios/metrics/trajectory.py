"""Compares a trajectory with a reference: pairing in time, alignment, and the usual error figures."""

from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from scipy.spatial.transform import Rotation

from estimation import progress
from estimation.errors import UnusableDataError
from estimation.trajectory import Trajectory, interpolate, interval_of
from factors.core.geometry import Array, Mask, about_up
from factors.core.settings import Settings
from factors.core.units import Quantity
from scenarios.metrics.metric import Metric

Alignment = Literal["none", "yaw", "rigid"]

FEWEST_PAIRS = 3
_CHI2_95 = 5.991  # two degrees of freedom
_STRAIGHT = 1e-3  # a path whose width is this share of its length fixes no roll
_HOLE_STEPS = 5  # a reference has a hole where a step exceeds this many usual ones

ERROR_METRICS = {
    "horizontal_rmse": Metric("m", "Root mean square of the horizontal error.", "RMSE"),
    "horizontal_mean": Metric("m", "Mean horizontal error.", "mean"),
    "horizontal_p68": Metric("m", "Horizontal error that 68 % of the epochs stay within.", "68 %"),
    "horizontal_p95": Metric("m", "Horizontal error that 95 % of the epochs stay within.", "95 %"),
    "horizontal_max": Metric("m", "Largest horizontal error."),
    "vertical_rmse": Metric("m", "Root mean square of the height error.", "vertical"),
    "vertical_mean": Metric("m", "Mean size of the height error."),
    "vertical_p68": Metric("m", "Height error that 68 % of the epochs stay within."),
    "vertical_p95": Metric("m", "Height error that 95 % of the epochs stay within."),
    "position_rmse": Metric("m", "Root mean square of the error in three dimensions."),
}
CONSISTENCY_METRICS = {
    "nees": Metric("", "Mean squared position error over its covariance; 3 if the sigmas are honest.", "NEES"),
    "inside_95": Metric("", "Share of the epochs inside the stated horizontal 95 % ellipse."),
}
METRICS = {
    **ERROR_METRICS,
    "relative_error": Metric("%", "Mean change of the error over a stretch, per distance driven.", "drift"),
    **CONSISTENCY_METRICS,
    "coverage": Metric("", "Share of the reference's epochs that were compared."),
}


class ComparisonSettings(Settings):
    align: Alignment | Literal["auto"] = "auto"
    """How the estimate is moved onto the reference; by default `none` where both are in one frame."""
    max_gap: Annotated[float, Quantity("s", "The estimate is not interpolated across a longer gap.")] = 1.0
    stretch: Annotated[float, Quantity("m", "The distance over which the relative error is taken.")] = 100.0


@dataclass(frozen=True)
class Comparison:
    """The aligned estimate and the reference at the same times; `rotation` and `shift` are the alignment."""

    estimate: Trajectory
    reference: Trajectory
    coverage: float
    rotation: Array
    shift: Array

    @property
    def error(self) -> Array:
        return self.estimate.position - self.reference.position

    @property
    def horizontal(self) -> Array:
        return np.linalg.norm(self.error[:, :2], axis=1)


def covered(t: Array, at: Array, max_gap: float) -> Mask:
    """Which times can be interpolated in `t`."""
    return (at >= t[0]) & (at <= t[-1]) & ((np.diff(t)[interval_of(at, t)] <= max_gap) | np.isin(at, t))


def holes(t: Array) -> Mask:
    """The steps that are much longer than usual."""
    return np.diff(t) > _HOLE_STEPS * np.median(np.diff(t))


def compare(estimate: Trajectory, reference: Trajectory, alignment: Alignment, max_gap: float) -> Comparison:
    """Interpolate the estimate at the reference's times, and align it."""
    paired = reference[covered(estimate.t, reference.t, max_gap)]
    if len(paired) < FEWEST_PAIRS:
        raise UnusableDataError(f"only {len(paired)} of the reference's epochs can be compared; check its clock")
    position = interpolate(paired.t, estimate.t, estimate.position)
    rotation, shift = align(position, paired.position, alignment)
    covariance = estimate.covariance
    if covariance is not None:
        covariance = rotation @ interpolate(paired.t, estimate.t, covariance) @ rotation.T
    aligned = Trajectory(paired.t, position @ rotation.T + shift, covariance=covariance)
    return Comparison(aligned, paired, len(paired) / len(reference), rotation, shift)


def align(points: Array, onto: Array, alignment: Alignment) -> tuple[Array, Array]:
    """The rotation and the shift that bring the points closest to the others."""
    if alignment == "none":
        return np.eye(3), np.zeros(3)
    source, target = points - points.mean(axis=0), onto - onto.mean(axis=0)
    extent = np.linalg.svd(target, compute_uv=False)
    if alignment == "rigid" and extent[1] <= _STRAIGHT * extent[0]:
        progress.warn("the reference is a straight line, which fixes no roll; it was aligned by yaw instead")
        alignment = "yaw"
    if alignment == "yaw":
        rotation = about_up(np.angle(np.vdot(source[:, :2] @ [1, 1j], target[:, :2] @ [1, 1j])))
    else:
        rotation = Rotation.align_vectors(target, source)[0].as_matrix()
    return rotation, onto.mean(axis=0) - rotation @ points.mean(axis=0)


def error_figures(error: Array) -> dict[str, float]:
    """The `ERROR_METRICS` of rows of east, north and up errors."""
    figures = {"position_rmse": np.sqrt(np.mean(np.sum(error**2, axis=1)))}
    for name, size in {"horizontal": np.linalg.norm(error[:, :2], axis=1), "vertical": np.abs(error[:, 2])}.items():
        figures |= {f"{name}_rmse": np.sqrt(np.mean(size**2)), f"{name}_mean": size.mean(), f"{name}_max": size.max()}
        figures |= {f"{name}_p{share}": np.percentile(size, share) for share in (68, 95)}
    return {name: float(figures[name]) for name in ERROR_METRICS}


def consistency(error: Array, covariance: Array | None) -> dict[str, float]:
    """The `CONSISTENCY_METRICS`, if the method states its uncertainty."""
    if covariance is None:
        return {}
    inside = _normalised(error[:, :2], covariance[:, :2, :2]) <= _CHI2_95
    return {"nees": float(_normalised(error, covariance).mean()), "inside_95": float(inside.mean())}


def figures(comparison: Comparison, stretch: float) -> dict[str, float]:
    found = error_figures(comparison.error) | {"relative_error": _relative_error(comparison, stretch)}
    return found | consistency(comparison.error, comparison.estimate.covariance) | {"coverage": comparison.coverage}


def _normalised(error: Array, covariance: Array) -> Array:
    return np.einsum("ni,nij,nj->n", error, np.linalg.pinv(covariance, hermitian=True), error)


def _relative_error(comparison: Comparison, stretch: float) -> float:
    """From every epoch to the first one `stretch` further along the reference, unless it has a hole in between."""
    reference, error = comparison.reference, comparison.error
    driven = np.concatenate([[0], np.cumsum(np.linalg.norm(np.diff(reference.position, axis=0), axis=1))])
    piece = np.concatenate([[0], np.cumsum(holes(reference.t))])
    ends = np.searchsorted(driven, driven + stretch)
    starts = np.flatnonzero(ends < len(driven))
    starts = starts[piece[starts] == piece[ends[starts]]]
    if len(starts) == 0:
        return np.nan
    change = np.linalg.norm(error[ends[starts]] - error[starts], axis=1)
    return float(100 * np.mean(change / (driven[ends[starts]] - driven[starts])))

"""The true path of a drive, and the errors against it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pydantic import model_validator

from estimation import progress
from estimation.errors import apart
from estimation.geodesy import Origin
from estimation.trajectory import Trajectory
from factors.core.geometry import unrotate
from scenarios.errors import InputError
from scenarios.files.paths import InputPath
from scenarios.metrics import trajectory
from scenarios.metrics.metric import Metric
from scenarios.metrics.trajectory import FEWEST_PAIRS, Alignment, Comparison, ComparisonSettings, compare, figures
from scenarios.readers.heights import on_datum_of
from scenarios.readers.reference import TrajectorySource, read_trajectory
from scenarios.readers.timing import week_shift
from scenarios.tasks.drive.inputs import DriveLog, inside

METRICS = trajectory.METRICS | {
    "vertical_inside_95": Metric("", "Share of the epochs whose height is inside its stated 95 % interval."),
    "outage_horizontal_rmse": Metric("m", "Horizontal RMSE inside the outages."),
}
_NORMAL_95 = 1.96
_MIN_COVERAGE = 0.9
_MAX_SPIKE, _MAX_ACCELERATION = 15.0, 10.0  # m off the line between two fixes, beyond what so many m/s² explain


class DriveReference(ComparisonSettings, TrajectorySource):
    """The true path: a file, or the fixes that `outages` withheld."""

    path: InputPath | None = None  # type: ignore[assignment]
    """A table with t and lat, lon, alt or x, y, z; a TUM, KITTI or EuRoC file; or any log with fixes."""
    withheld: bool = False
    """Compare with the withheld fixes instead of a file."""

    @model_validator(mode="after")
    def _one_source(self) -> "DriveReference":
        if self.withheld == (self.path is not None):
            raise ValueError("give either `path` or `withheld: true`")
        return self


@dataclass(frozen=True)
class DriveTruth:
    trajectory: Trajectory
    alignment: Alignment
    settings: ComparisonSettings
    origin: Origin | None = None

    def compare(self, estimate: Trajectory) -> Comparison:
        """The errors, and their covariances, are along each place's own east, north and up."""
        found = compare(estimate, self.trajectory, self.alignment, self.settings.max_gap)
        if self.origin is None:
            return found
        axes, covariance = self.origin.local_axes(found.reference.position), found.estimate.covariance
        position = found.reference.position + unrotate(axes, found.error)
        covariance = None if covariance is None else axes.mT @ covariance @ axes
        return replace(found, estimate=replace(found.estimate, position=position, covariance=covariance))


def read_truth(given: DriveReference, log: DriveLog) -> DriveTruth:
    default: Alignment = "none"
    if given.withheld:
        if len(log.withheld) < FEWEST_PAIRS:
            raise InputError("too few fixes are withheld to be the reference; set `inputs.gnss.outages`", log.source)
        truth = Trajectory(log.withheld.t, log.withheld.position)
        _warn_of_spikes(truth)
    else:
        truth, default = _from_file(given, log)
    return DriveTruth(truth, default if given.align == "auto" else given.align, given, log.origin)


def _warn_of_spikes(fixes: Trajectory) -> None:
    """No method judges the withheld fixes, so a wild one would pass for the estimate's error."""
    before, after, plan = np.diff(fixes.t)[:-1], np.diff(fixes.t)[1:], fixes.position[:, :2]
    between = plan[:-2] + (plan[2:] - plan[:-2]) * (before / np.maximum(before + after, 1e-9))[:, None]
    offset = np.linalg.norm(plan[1:-1] - between, axis=1)
    if (wild := offset > _MAX_SPIKE + _MAX_ACCELERATION * before * after / 2).any():
        worst = np.argmax(offset * wild)
        progress.warn(
            f"some withheld fixes jump, by up to {offset[worst]:.0f} m at t = {fixes.t[worst + 1]:.1f} s, which counts "
            "as an error of every method and inflates the RMSE and the NEES; compare `horizontal_p68` instead"
        )


def _from_file(given: DriveReference, log: DriveLog) -> tuple[Trajectory, Alignment]:
    """The reference in the run's frame if it can be brought there, and the alignment that its frame calls for."""
    read = read_trajectory(given)
    truth, t, name = read.trajectory, log.t, given.path.name if given.path else ""
    truth = replace(truth, t=truth.t + week_shift(truth.t, t, name))
    if np.sum((truth.t >= t[0]) & (truth.t <= t[-1])) < FEWEST_PAIRS:
        raise InputError(apart("the reference", truth.t, "the drive", t), given.path)
    if read.geodetic and log.origin and read.geoid != log.geoid:
        heights = log.origin.to_geodetic(log.fixes.position)[:, 2]
        truth = replace(truth, position=on_datum_of(truth.t, truth.position, log.fixes.t, heights, name))
    if read.geodetic:
        truth = replace(truth, position=(log.origin or Origin.amid(truth.position)).to_world(truth.position))
    if read.format == "kitti":
        return truth, "rigid"
    return truth, "none" if len(log.fixes) and read.geodetic == (log.origin is not None) else "yaw"


def score(path: Trajectory, truth: DriveTruth, log: DriveLog) -> dict[str, Any]:
    comparison = truth.compare(path)
    if comparison.coverage < _MIN_COVERAGE:
        progress.warn(f"the errors cover only {comparison.coverage:.0%} of the reference's epochs")
    found: dict[str, Any] = figures(comparison, truth.settings.stretch)
    if (covariance := comparison.estimate.covariance) is not None:
        found["vertical_inside_95"] = np.mean(comparison.error[:, 2] ** 2 <= _NORMAL_95**2 * covariance[:, 2, 2])
    if (in_outage := inside(comparison.reference.t, log.outages)).any():
        found["outage_horizontal_rmse"] = np.sqrt(np.mean(comparison.horizontal[in_outage] ** 2))
    return found | {"alignment": truth.alignment}

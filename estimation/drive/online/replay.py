"""`mode: online`: feeds a recorded drive to the live tracker, in the order of its time stamps."""

from collections.abc import Iterator

import numpy as np

from estimation import progress
from estimation.dead_reckoning.gnss_graph import DEFAULT_SIGMA
from estimation.dead_reckoning.records import Imu
from estimation.drive.online.estimator import UPDATE_PERIOD, OnlineDriveEstimator
from estimation.drive.options import SmootherOptions
from estimation.drive.records import Drive, DriveEstimate
from estimation.drive.stages import readout
from estimation.drive.stages.imu_graph import earth_rate
from estimation.drive.stages.linear_kalman import filter_fixes
from estimation.drive.stages.readout import warn_of_handling
from estimation.errors import UnusableDataError
from estimation.method import Recipe
from estimation.self_check import Check
from estimation.trajectory import Trajectory, regular_times, runs
from factors.core.geometry import Array

_BLOCK = 10_000  # samples turned into Python numbers at a time


def replay(drive: Drive, recipe: Recipe[SmootherOptions]) -> DriveEstimate:
    options, fixes = recipe.options, drive.fixes
    _refuse_what_is_offline(drive, recipe)
    if drive.imu is None:
        return DriveEstimate(filter_fixes(fixes, options.fix_sigma or DEFAULT_SIGMA))
    tracker, t = OnlineDriveEstimator(recipe, drive.gravity), regular_times(fixes.t[0], drive.imu.t[-1], options.rate)
    present, lagged, in_hand = _blank_trajectory(t), _blank_trajectory(t), np.zeros(len(t), bool)
    table = np.column_stack([fixes.t, fixes.position, fixes.sigma_h, fixes.sigma_v, fixes.speed, fixes.bearing])
    samples, arrivals = _sample_rows(drive.imu), iter(table.tolist())
    sample, fix, updates = next(samples, None), next(arrivals, None), 0
    for row, now in enumerate(np.maximum(t, fixes.t[0]).tolist()):
        while fix and fix[0] <= now + 1e-6:
            tracker.add_fix(fix)
            fix = next(arrivals, None)
        while sample and sample[0] <= now + 1e-6:
            tracker.add_sample(sample)
            sample = next(samples, None)
        state = tracker.present(t[row])
        _copy_rows(present, state)
        _copy_rows(lagged, state)
        if (smoother := tracker.smoother) and tracker.updates > updates:
            updates = tracker.updates
            if np.isfinite(smoother.picked_up_at):
                first, stop = np.searchsorted(t, [smoother.picked_up_at, smoother.mounted_at])
                in_hand[first : row + 1] = np.arange(first, row + 1) < stop
            _copy_rows(lagged, tracker.recent(t[np.searchsorted(t, now - options.lag - UPDATE_PERIOD) : row + 1]))
            progress.note(f"{now - t[0]:.0f} of {t[-1] - t[0]:.0f} s")
    if tracker.smoother is None:
        progress.warn("the vehicle did not move far enough to show its heading, so the fixes alone were filtered")
    rate = earth_rate(drive.gravity, options)
    calibration = readout.calibration_of(tracker.smoother.solution, rate) if tracker.smoother else {}
    handled = warn_of_handling(t[np.minimum(runs(in_hand), len(t) - 1)])
    return DriveEstimate(present, calibration, handled=handled, lagged=lagged, checks=[_check_restarts(tracker)])


def _refuse_what_is_offline(drive: Drive, recipe: Recipe[SmootherOptions]) -> None:
    if drive.odometer is not None and "odometer" in recipe.terms:
        raise UnusableDataError("`mode: online` cannot use an odometer; run offline, or set `factors: {odometer: off}`")
    if drive.imu is None and recipe.options.antenna is not None:
        raise UnusableDataError("with no IMU the path is the antenna's own; remove `options.antenna`")
    if drive.barometer is not None and "barometer" in recipe.terms:
        progress.warn("`mode: online` cannot use the barometer; run offline for it, or set `factors: {barometer: off}`")


def _check_restarts(tracker: OnlineDriveEstimator) -> Check:
    """A causal smoother cannot tell a run of wrong fixes from its own drift: in the end it believes the fixes."""
    if tracker.frozen:
        progress.warn(f"{tracker.frozen} fixes repeated one position while the vehicle moved, and were skipped")
    if not tracker.lost:
        return Check("rejected fixes", True, "the smoother never lost the fixes")
    finding = "the smoother rejected a run of fixes, and then started afresh from them"
    cause = "reflections, a long outage, or a fault of the IMU; offline, whole stretches are judged"
    return Check("rejected fixes", False, finding, [(t, t) for t in tracker.lost], cause)


def _sample_rows(imu: Imu) -> Iterator[list[float]]:
    parts = ((imu.t, 1), (imu.accel, 3), (imu.gyro, 3), (imu.magnetic, 3), (imu.attitude, 4))
    columns = [np.full((len(imu.t), width), np.nan) if part is None else part for part, width in parts]
    for start in range(0, len(imu.t), _BLOCK):
        yield from np.column_stack([part[start : start + _BLOCK] for part in columns]).tolist()


def _blank_trajectory(t: Array) -> Trajectory:
    return Trajectory(t, *(np.full((len(t), *shape), np.nan) for shape in ((3,), (3,), (3, 3), (3, 3))))


def _copy_rows(path: Trajectory, part: Trajectory | None) -> None:
    if part is not None:
        rows = np.searchsorted(path.t, part.t)
        for name in ("position", "velocity", "rotation", "covariance"):
            if (values := getattr(part, name)) is not None:
                getattr(path, name)[rows] = values

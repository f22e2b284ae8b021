"""Tracks a drive as its samples arrive, in constant memory.

Until the vehicle has moved, which shows its heading, the fixes alone are filtered. Then the last two minutes are solved
in batch, and the fixed-lag smoother takes over. Between its updates, the IMU carries the last keyframe forward.
"""

import math
from collections import deque
from collections.abc import Sequence
from copy import copy
from dataclasses import replace

import gtsam
import numpy as np
from scipy.ndimage import median_filter

from estimation import progress
from estimation.dead_reckoning import reported_attitude
from estimation.dead_reckoning.gnss_graph import DEFAULT_SIGMA
from estimation.dead_reckoning.imu_cleaning import ImuSamples, clean_imu
from estimation.dead_reckoning.preintegration import preintegrate
from estimation.dead_reckoning.records import Fixes, Gravity, Imu
from estimation.dead_reckoning.vehicle_graph import between_keyframes
from estimation.drive.online.fixed_lag import DriveFixedLagSmoother
from estimation.drive.options import SmootherOptions
from estimation.drive.pipeline import solve_drive
from estimation.drive.records import Drive
from estimation.drive.stages import readout
from estimation.drive.stages.linear_kalman import BLIND_DEVIATION, PlanarKalmanFilter, fix_measurement
from estimation.errors import SolveError, UnusableDataError
from estimation.method import Recipe
from estimation.trajectory import Trajectory, interpolate
from factors.core.geometry import Array, position_of
from factors.core.manifolds import IMU_BIAS, POSE
from factors.navigation import inertial

HISTORY = 120.0  # s of samples and fixes that are kept, to start from
UPDATE_PERIOD = 1.5  # s between solves, at least; a solve costs about the same however little is new
_GAP_CONTEXT = 8.0  # s of samples against which the newest are checked for gaps
_MAX_IMU_SILENCE = 2.0  # s without a sample, after which the fixes answer alone
_RESTART_SILENCE = 30.0  # s without a sample, after which the smoother starts afresh
_RESTART_DELAYS = (15.0, 45.0)  # s after a start: it is made again, before a poor guess is marginalised for good
_RETRY_PERIOD = 10.0  # s between attempts to start
_MAX_REJECTED = 5  # fixes in a row; after more, it is the smoother that is wrong
_MAX_REPEAT_DISTANCE, _MIN_DRIVING_SPEED = 2e-3, 1.5  # m and m/s
_MAX_LOSSES_KEPT = 100
_MIN_FIXES, _MIN_METRES, _MIN_SIGMAS = 4, 30.0, 8.0  # of movement, to start


class OnlineDriveEstimator:
    """Samples are rows of t, force, turn rate, field and quaternion; fixes of t, x, y, z, two sigmas, speed, bearing.

    What is unknown is NaN. Each kind must come in time order. `updates` counts the solves, and `frozen` the fixes
    that were skipped as stale. `lost` holds the latest times at which a run of rejected fixes forced a new start.
    """

    def __init__(self, recipe: Recipe[SmootherOptions], gravity: Gravity) -> None:
        if inertial.imu.name not in recipe.terms:
            raise UnusableDataError("the live mode needs the factor `imu`; switch it on")
        self.recipe, self.gravity, self.updates = recipe, gravity, 0
        self.smoother: DriveFixedLagSmoother | None = None
        self.frozen, self.lost = 0, deque[float](maxlen=_MAX_LOSSES_KEPT)
        self._samples = np.empty((0, 14))
        self._pending: list[Sequence[float]] = []
        self._fixes: deque[Sequence[float]] = deque()
        self._gnss_filter: PlanarKalmanFilter | None = None
        self._restarts: list[float] = []
        self._updated = self._attempted = self._last_sample = -np.inf
        self._summed, self._reached = 0, -np.inf  # how many pending samples are integrated, and up to when

    def add_sample(self, row: Sequence[float]) -> None:
        if row[0] - self._last_sample > _RESTART_SILENCE:
            self.smoother, self._samples, self._pending, self._updated = None, self._samples[:0], [], row[0]
        self._last_sample = row[0]
        self._pending.append(row)
        if row[0] - self._updated >= max(UPDATE_PERIOD, self.recipe.options.keyframe_period) - 1e-6:
            self._update()

    def add_fix(self, row: Sequence[float]) -> None:
        if self.recipe.options.screening and self._is_frozen(row):
            self.frozen += 1
            return
        self._fixes.append(row)
        while self._fixes[0][0] < row[0] - HISTORY:
            self._fixes.popleft()
        fix = _as_fixes([row]).with_local_axes(self.gravity)
        self._gnss_filter = self._gnss_filter or PlanarKalmanFilter(row[0], fix.position[0, :2], BLIND_DEVIATION)
        self._gnss_filter.predict(row[0], np.zeros(2))
        self._gnss_filter.update(*fix_measurement(fix, 0, self._sigmas(fix)[0, 0], 1.0))

    def _is_frozen(self, row: Sequence[float]) -> bool:
        """Whether the fix repeats the last one's position, although the vehicle has moved on from there."""
        if self.smoother is None or not self._fixes or math.dist(row[1:3], self._fixes[-1][1:3]) > _MAX_REPEAT_DISTANCE:
            return False
        state = self.present(row[0])
        assert state is not None and state.velocity is not None
        stale = row[0] - self._fixes[-1][0] > UPDATE_PERIOD and math.dist(row[1:3], state.position[0, :2]) > _MIN_METRES
        return stale or math.hypot(*state.velocity[0, :2]) > _MIN_DRIVING_SPEED

    def present(self, t: float) -> Trajectory | None:
        """The state at a time near the latest sample's, on the fixes' clock; None before the first fix."""
        if self.smoother is None or t + self._offset - self._last_sample > _MAX_IMU_SILENCE:
            return self._state_from_fixes(t)
        for row in self._pending[self._summed :]:
            if (dt := row[0] - self._reached) > 0:
                self._preintegrated.integrateMeasurement(row[1:4], row[4:7], dt)
                self._reached = row[0]
        self._summed = len(self._pending)
        state = self._preintegrated.predict(self._keyframe, self._preintegrated.biasHat())
        position = state.position() + state.velocity() * (t + self._offset - self._reached)
        covariance = self._covariance[-1] + (t + self._offset - self.smoother.t[-1]) * self._velocity_covariance
        velocity, rotation = state.velocity(), state.attitude().matrix()
        return Trajectory(np.array([t]), position[None], velocity[None], rotation[None], covariance[None])

    def recent(self, at: Array) -> Trajectory | None:
        """The smoothed path at those of these times that lie in the window."""
        if self.smoother is None:
            return None
        t, solution = self.smoother.t - self._offset, self.smoother.solution
        if not len(at := at[(at >= t[0]) & (at <= t[-1])]):
            return None
        path = between_keyframes(t, solution["pose"], solution["velocity"], at)
        return replace(path, covariance=interpolate(at, t, self._covariance))

    def _state_from_fixes(self, t: float) -> Trajectory | None:
        if self._gnss_filter is None:
            return None
        ahead, last = copy(self._gnss_filter), _as_fixes([self._fixes[-1]])
        ahead.predict(t, np.zeros(2))
        (position, velocity), sigma = ahead.state, self._sigmas(last)[0]
        # Errors of fixes persist, so filtering them does not shrink the sigma that they state.
        variance = max(sigma[0] ** 2, ahead.covariance[0, 0])
        place, covariance = [*position, last.position[0, 2]], np.diag([variance, variance, sigma[2] ** 2])
        return Trajectory(np.array([t]), np.array([place]), np.array([[*velocity, 0]]), None, covariance[None])

    def _sigmas(self, fixes: Fixes) -> Array:
        return fixes.sigmas(self.recipe.options.fix_sigma or DEFAULT_SIGMA)

    def _update(self) -> None:
        now = self._updated = self._last_sample
        self._samples = np.vstack([self._samples[self._samples[:, 0] > now - HISTORY], self._pending])
        self._pending, fixes = [], _as_fixes(self._fixes).with_local_axes(self.gravity)
        try:
            if not (self._wants_start(now) and self._start(fixes, now)) and self.smoother:
                first = np.searchsorted(self._samples[:, 0], min(now - _GAP_CONTEXT, self.smoother.t[-1] - 1))
                imu = _as_imu(self._samples[first:])
                with progress.watching(progress.Watcher()):  # or each gap would be reported once per update
                    samples = _since(clean_imu(imu), self.smoother.t[-1])
                    intervals = preintegrate(samples, self.recipe.options.keyframe_period, 1)
                self.smoother.advance(intervals, reported_attitude.device_attitude(imu, intervals.t[:-1]), fixes)
            if self.smoother:
                self._keep_solution(self.smoother)
        except (SolveError, UnusableDataError) as error:
            progress.warn(f"the live smoother started afresh, since {error}")
            self.smoother = None

    def _wants_start(self, now: float) -> bool:
        lost = self.smoother is None or self.smoother.rejected > _MAX_REJECTED
        return now - self._attempted > _RETRY_PERIOD and (lost or bool(self._restarts and now >= self._restarts[0]))

    def _start(self, fixes: Fixes, now: float) -> bool:
        fixes = fixes[(fixes.t >= self._samples[0, 0]) & (fixes.t <= now)]
        if len(fixes) < _MIN_FIXES:
            return False
        extent = np.hypot(*np.ptp(median_filter(fixes.position[:, :2], (3, 1), mode="mirror"), axis=0))
        if extent < max(_MIN_METRES, _MIN_SIGMAS * np.median(self._sigmas(fixes)[:, 0])):
            return False
        if self.smoother and self._restarts and now > self._restarts[0] + _RETRY_PERIOD:
            self._restarts = []  # too late: the history has moved on
            return False
        recipe = self.recipe
        if self.smoother and self.smoother.rejected > _MAX_REJECTED:
            self.lost.append(now)
        if self.lost and now - self.lost[-1] < HISTORY:  # the fixes that were lost are to be believed, jump and all
            unscreened = recipe.options.model_copy(update={"screening": False, "adaptive_noise": False})
            recipe = replace(recipe, options=unscreened)
        self._attempted = now
        planned = [now + wait for wait in _RESTART_DELAYS]
        self._restarts = self._restarts[1:] if self.smoother and self._restarts else planned
        with progress.watching(progress.Watcher()):
            start = solve_drive(Drive(_as_imu(self._samples), fixes, self.gravity), recipe)
        self.smoother = DriveFixedLagSmoother(start, self.gravity, self.recipe)
        return True

    def _keep_solution(self, window: DriveFixedLagSmoother) -> None:
        """Keep what `present` and `recent` need of a new solution."""
        solution, self.updates = window.solution, self.updates + 1
        pose, self._offset = solution["pose"][-1], solution["clock_offset"].item()
        axes = self.gravity.local_axes(position_of(solution["pose"]))
        self._covariance = window.scaling.apply(readout.position_covariance(solution), axes)
        self._velocity_covariance = solution.covariance(solution.problem["velocity"][-1])[0]
        self._keyframe = gtsam.NavState(POSE.to_gtsam(pose), solution["velocity"][-1])
        parameters = gtsam.PreintegrationParams(self.gravity.at(position_of(pose)))
        self._preintegrated = gtsam.PreintegratedImuMeasurements(parameters, IMU_BIAS.to_gtsam(solution["bias"][-2]))
        self._summed, self._reached = 0, window.t[-1]


def _as_fixes(rows: Sequence[Sequence[float]]) -> Fixes:
    table = np.array(rows, dtype=float).reshape(-1, 8)
    return Fixes(table[:, 0], table[:, 1:4], *table[:, 4:].T)


def _as_imu(rows: Array) -> Imu:
    magnetic, quaternion = (None if np.isnan(part).all() else part for part in (rows[:, 7:10], rows[:, 10:]))
    return Imu(rows[:, 0], rows[:, 1:4], rows[:, 4:7], magnetic, quaternion)


def _since(samples: ImuSamples, start: float) -> ImuSamples:
    """From exactly `start`, where a sample may have been replaced since."""
    t = np.concatenate([[start], samples.t[samples.t > start + 1e-6]])
    magnetic = None if samples.magnetic is None else interpolate(t, samples.t, samples.magnetic)
    return ImuSamples(t, interpolate(t, samples.t, samples.readings), np.interp(t, samples.t, samples.gap), magnetic)

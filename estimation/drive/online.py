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
from estimation.drive import attitude, readout
from estimation.drive.fix_graph import USUAL_SIGMA
from estimation.drive.intervals import cut
from estimation.drive.kalman import BLIND_DEVIATION
from estimation.drive.linear_filter import LinearFilter, fix_measurement
from estimation.drive.options import SmootherOptions
from estimation.drive.records import Drive, Fixes, Gravity, Imu
from estimation.drive.samples import Samples, clean
from estimation.drive.smoother import solve_drive
from estimation.drive.window import Window
from estimation.errors import SolveError, UnusableDataError
from estimation.method import Recipe
from estimation.trajectory import Trajectory, interpolate
from factors.core.geometry import Array, position_of
from factors.core.manifolds import IMU_BIAS, POSE
from factors.navigation import inertial

HISTORY = 120.0  # s of samples and fixes that are kept, to start from
UPDATE = 1.5  # s between solves, at least; a solve costs about the same however little is new
_CONTEXT = 8.0  # s of samples against which the newest are checked for gaps
_SILENCE, _LONG_SILENCE = 2.0, 30.0  # s without a sample: the fixes answer alone, and the smoother starts afresh
_SECOND_LOOKS = (15.0, 45.0)  # s after a start: it is made again, before a poor first guess is marginalised for good
_PATIENCE = 10.0  # s between attempts to start
_MOST_REJECTED = 5  # fixes in a row; after more, it is the smoother that is wrong
_SAME_PLACE, _UNDER_WAY = 2e-3, 1.5  # m and m/s
_MOST_LOSSES = 100
_FEWEST_FIXES, _FEWEST_METRES, _FEWEST_SIGMAS = 4, 30.0, 8.0  # of movement, to start


class Tracker:
    """Samples are rows of t, force, turn rate, field and quaternion; fixes of t, x, y, z, two sigmas, speed, bearing.

    What is unknown is NaN. Each kind must come in time order. `updates` counts the solves, and `frozen` the fixes
    that were skipped as stale. `lost` holds the latest times at which a run of rejected fixes forced a new start.
    """

    def __init__(self, recipe: Recipe[SmootherOptions], gravity: Gravity) -> None:
        if inertial.imu.name not in recipe.terms:
            raise UnusableDataError("the live mode needs the factor `imu`; switch it on")
        self.recipe, self.gravity, self.updates = recipe, gravity, 0
        self.window: Window | None = None
        self.frozen, self.lost = 0, deque[float](maxlen=_MOST_LOSSES)
        self._samples = np.empty((0, 14))
        self._fresh: list[Sequence[float]] = []
        self._fixes: deque[Sequence[float]] = deque()
        self._coasting: LinearFilter | None = None
        self._starts: list[float] = []
        self._updated = self._attempted = self._heard = -np.inf
        self._summed, self._reached = 0, -np.inf  # how many fresh samples are integrated, and up to when

    def add_sample(self, row: Sequence[float]) -> None:
        if row[0] - self._heard > _LONG_SILENCE:
            self.window, self._samples, self._fresh, self._updated = None, self._samples[:0], [], row[0]
        self._heard = row[0]
        self._fresh.append(row)
        if row[0] - self._updated >= max(UPDATE, self.recipe.options.keyframe_period) - 1e-6:
            self._update()

    def add_fix(self, row: Sequence[float]) -> None:
        if self.recipe.options.screening and self._is_frozen(row):
            self.frozen += 1
            return
        self._fixes.append(row)
        while self._fixes[0][0] < row[0] - HISTORY:
            self._fixes.popleft()
        fix = _as_fixes([row]).on(self.gravity)
        self._coasting = self._coasting or LinearFilter(row[0], fix.position[0, :2], BLIND_DEVIATION)
        self._coasting.predict(row[0], np.zeros(2))
        self._coasting.update(*fix_measurement(fix, 0, self._sigmas(fix)[0, 0], 1.0))

    def _is_frozen(self, row: Sequence[float]) -> bool:
        """Whether the fix repeats the last one's position, although the vehicle has moved on from there."""
        if self.window is None or not self._fixes or math.dist(row[1:3], self._fixes[-1][1:3]) > _SAME_PLACE:
            return False
        state = self.present(row[0])
        assert state is not None and state.velocity is not None
        stale = row[0] - self._fixes[-1][0] > UPDATE and math.dist(row[1:3], state.position[0, :2]) > _FEWEST_METRES
        return stale or math.hypot(*state.velocity[0, :2]) > _UNDER_WAY

    def present(self, t: float) -> Trajectory | None:
        """The state at a time near the latest sample's, on the fixes' clock; None before the first fix."""
        if self.window is None or t + self._offset - self._heard > _SILENCE:
            return self._coasted(t)
        for row in self._fresh[self._summed :]:
            if (dt := row[0] - self._reached) > 0:
                self._motion.integrateMeasurement(row[1:4], row[4:7], dt)
                self._reached = row[0]
        self._summed = len(self._fresh)
        state = self._motion.predict(self._keyframe, self._motion.biasHat())
        position = state.position() + state.velocity() * (t + self._offset - self._reached)
        covariance = self._covariance[-1] + (t + self._offset - self.window.t[-1]) * self._growth
        return Trajectory(
            np.array([t]), position[None], state.velocity()[None], state.attitude().matrix()[None], covariance[None]
        )

    def recent(self, at: Array) -> Trajectory | None:
        """The smoothed path at those of these times that lie in the window."""
        if self.window is None:
            return None
        t, solution = self.window.t - self._offset, self.window.solution
        if not len(at := at[(at >= t[0]) & (at <= t[-1])]):
            return None
        path = readout.between_keyframes(t, solution["pose"], solution["velocity"], at)
        return Trajectory(at, path.position, path.velocity, path.rotation, interpolate(at, t, self._covariance))

    def _coasted(self, t: float) -> Trajectory | None:
        if self._coasting is None:
            return None
        ahead, last = copy(self._coasting), _as_fixes([self._fixes[-1]])
        ahead.predict(t, np.zeros(2))
        (position, velocity), sigma = ahead.state, self._sigmas(last)[0]
        # Errors of fixes persist, so filtering them does not shrink the sigma that they state.
        variance = max(sigma[0] ** 2, ahead.covariance[0, 0])
        place, covariance = (
            [*position, last.position[0, 2]],
            np.diag([variance, variance, sigma[2] ** 2]),
        )
        return Trajectory(np.array([t]), np.array([place]), np.array([[*velocity, 0]]), None, covariance[None])

    def _sigmas(self, fixes: Fixes) -> Array:
        return fixes.sigmas(self.recipe.options.fix_sigma or USUAL_SIGMA)

    def _update(self) -> None:
        now = self._updated = self._heard
        self._samples = np.vstack([self._samples[self._samples[:, 0] > now - HISTORY], self._fresh])
        self._fresh, fixes = [], _as_fixes(self._fixes).on(self.gravity)
        try:
            if not (self._wants_start(now) and self._start(fixes, now)) and self.window:
                imu = _as_imu(
                    self._samples[np.searchsorted(self._samples[:, 0], min(now - _CONTEXT, self.window.t[-1] - 1)) :]
                )
                with progress.watching(progress.Watcher()):  # or each gap would be reported once per update
                    intervals = cut(_since(clean(imu), self.window.t[-1]), self.recipe.options.keyframe_period, 1)
                self.window.advance(intervals, attitude.reported(imu, intervals.t[:-1]), fixes)
            if self.window:
                self._read(self.window)
        except (SolveError, UnusableDataError) as error:
            progress.warn(f"the live smoother started afresh, since {error}")
            self.window = None

    def _wants_start(self, now: float) -> bool:
        lost = self.window is None or self.window.rejected > _MOST_REJECTED
        return now - self._attempted > _PATIENCE and (lost or bool(self._starts and now >= self._starts[0]))

    def _start(self, fixes: Fixes, now: float) -> bool:
        fixes = fixes[(fixes.t >= self._samples[0, 0]) & (fixes.t <= now)]
        if len(fixes) < _FEWEST_FIXES:
            return False
        extent = np.hypot(*np.ptp(median_filter(fixes.position[:, :2], (3, 1), mode="mirror"), axis=0))
        if extent < max(_FEWEST_METRES, _FEWEST_SIGMAS * np.median(self._sigmas(fixes)[:, 0])):
            return False
        if self.window and self._starts and now > self._starts[0] + _PATIENCE:  # too late: the history has moved on
            self._starts = []
            return False
        recipe = self.recipe
        if self.window and self.window.rejected > _MOST_REJECTED:
            self.lost.append(now)
        if self.lost and now - self.lost[-1] < HISTORY:  # the fixes that were lost are to be believed, jump and all
            recipe = replace(
                recipe, options=recipe.options.model_copy(update={"screening": False, "adaptive_noise": False})
            )
        self._attempted = now
        self._starts = self._starts[1:] if self.window and self._starts else [now + wait for wait in _SECOND_LOOKS]
        with progress.watching(progress.Watcher()):
            start = solve_drive(Drive(_as_imu(self._samples), fixes, self.gravity), recipe)
        self.window = Window(start, start.fit.fixes, self.gravity, self.recipe)
        return True

    def _read(self, window: Window) -> None:
        """Keep what `present` and `recent` need of a new solution."""
        solution, self.updates = window.solution, self.updates + 1
        pose, self._offset = solution["pose"][-1], solution["clock_offset"].item()
        self._covariance = window.widening.of(
            readout.position_covariance(solution), self.gravity.local_axes(position_of(solution["pose"]))
        )
        self._growth = solution.covariance(solution.problem["velocity"][-1])[0]
        self._keyframe = gtsam.NavState(POSE.to_gtsam(pose), solution["velocity"][-1])
        parameters = gtsam.PreintegrationParams(self.gravity.at(position_of(pose)))
        self._motion = gtsam.PreintegratedImuMeasurements(parameters, IMU_BIAS.to_gtsam(solution["bias"][-2]))
        self._summed, self._reached = 0, window.t[-1]


def _as_fixes(rows: Sequence[Sequence[float]]) -> Fixes:
    table = np.array(rows, dtype=float).reshape(-1, 8)
    return Fixes(table[:, 0], table[:, 1:4], *table[:, 4:].T)


def _as_imu(rows: Array) -> Imu:
    magnetic, quaternion = (None if np.isnan(part).all() else part for part in (rows[:, 7:10], rows[:, 10:]))
    return Imu(rows[:, 0], rows[:, 1:4], rows[:, 4:7], magnetic, quaternion)


def _since(samples: Samples, start: float) -> Samples:
    """From exactly `start`, where a sample may have been replaced since."""
    t = np.concatenate([[start], samples.t[samples.t > start + 1e-6]])
    magnetic = None if samples.magnetic is None else interpolate(t, samples.t, samples.magnetic)
    return Samples(t, interpolate(t, samples.t, samples.readings), np.interp(t, samples.t, samples.gap), magnetic)

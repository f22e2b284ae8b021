"""The default method as the readings arrive: a detector, and a fixed-lag smoother that solves a few times a second."""

from collections import deque
from dataclasses import replace

import numpy as np

from estimation import progress
from estimation.dipole import checks
from estimation.dipole.online.fixed_lag import DipoleFixedLagSmoother
from estimation.dipole.options import DipoleOptions, DipoleRecipe
from estimation.dipole.pipeline import NOTHING_FOUND, require_readings, unknown_background
from estimation.dipole.records import DipoleEstimate, DipoleRecording, SensorNetwork, TargetFigures, TargetStates
from estimation.dipole.stages import readout, sensor_health
from estimation.dipole.stages.front_end import background, detection, series
from estimation.dipole.stages.front_end.grid_search import GridSearch
from estimation.dipole.stages.front_end.preprocessing import MagneticScene, preprocess
from estimation.dipole.stages.graph.fit import FAILING_SIGMAS
from estimation.errors import UnusableDataError
from estimation.graph import SolverSettings
from estimation.self_check import Check, Span
from factors.core.geometry import Array

_MIN_QUIET_TIME, _MIN_QUIET_EPOCHS = 3.0, 20  # s and epochs without a target, after which the offsets count as known
_OFFSET_TIME_CONSTANT = 20.0  # s, of the offsets' exponential average
_SOLVE_PERIOD = 0.4  # s
_HISTORY, _MIN_HISTORY_EPOCHS = 10.0, 100  # s and epochs of readings that are kept
_MIN_EPOCHS = 6  # before the first solve
_MIN_FAILED_SOLVES = 5  # in a row, for a warning: a smoother that has lost a single target finds it again sooner
_OFFLINE_OPTIONS = ("most_targets", "target_cost", "extent_cost", "survey", "alignment", "lumpiness", "roughness")
CROWDED = "several targets at once, which the online mode cannot follow (run it offline); or a very long vehicle"


class OnlineDetector:
    """Keeps the background up to date, and says since when a target has been in range."""

    def __init__(self, network: SensorNetwork, recipe: DipoleRecipe) -> None:
        self._options, self._unknown, self.search = recipe.options, unknown_background(recipe), GridSearch(network)
        self.background = np.zeros(len(network.sensor_of))  # of the latest epoch
        self._offset: Array | None = None if self._unknown["offsets"] else self.background
        self._averaged_time, self._last_update = 0.0, -np.inf

    def update(self, recent: DipoleRecording) -> tuple[MagneticScene, int | None]:
        """The recent readings with their background, and the first epoch of the pass that is still going on."""
        scene = preprocess(recent, self._options, ongoing=True)
        if self._offset is None:
            scene = detection.choose_background(scene, self.search, **self._unknown)
        else:
            # A sensor whose offset was never seen must wait for a quiet time.
            scene = replace(scene, offset=scene.offset + np.nan_to_num(self._offset))
            seen = scene.without(np.isnan(self._offset))
            scene = replace(scene, drift=background.estimate_drift(seen)) if self._unknown["drift"] else scene
        usable = scene if self._offset is None else scene.without(np.isnan(self._offset))
        spans = detection.detect(usable)
        if len(spans) == 0 and self._unknown["offsets"]:
            self._update_offsets(scene)
        self.background = scene.offset[-1] + np.tile(scene.drift[-1], len(scene.network.names))
        self._last_update = scene.t[-1]
        ongoing = len(spans) and spans[-1, 1] > len(scene.t) - 2 * background.block_size(scene.period)
        return usable, int(spans[-1, 0]) if ongoing else None

    def _update_offsets(self, scene: MagneticScene) -> None:
        """From the older half only: the newer may hold the first trace of a target."""
        if len(scene.t) < _MIN_QUIET_EPOCHS or np.ptp(scene.t) < _MIN_QUIET_TIME:
            return
        older = scene[: len(scene.t) // 2]
        level = series.median(older.clean + older.offset)
        if self._offset is None:
            self._offset = level
            return
        elapsed = scene.t[-1] - self._last_update
        self._averaged_time = min(self._averaged_time + elapsed, _OFFSET_TIME_CONSTANT)
        change = np.nan_to_num(level - self._offset) * min(elapsed / self._averaged_time, 1)
        self._offset = np.where(np.isnan(self._offset), level, self._offset + change)


def require_online_recipe(recipe: DipoleRecipe) -> None:
    """Say what only the offline method can do."""
    require_readings(recipe)
    if recipe.solver != SolverSettings():
        progress.warn("`solver` has no effect online, where each window gets a fixed few steps")
    usual = DipoleOptions()
    if idle := [name for name in _OFFLINE_OPTIONS if getattr(recipe.options, name) != getattr(usual, name)]:
        raise UnusableDataError(f"`options.{idle[0]}` has no effect online; remove it, or run offline")


class OnlineDipoleTracker:
    """Takes one epoch at a time. No state that it returns depends on a later reading, and its memory is bounded."""

    def __init__(self, network: SensorNetwork, recipe: DipoleRecipe) -> None:
        require_online_recipe(recipe)
        self.network, self.detector = network, OnlineDetector(network, recipe)
        self.smoother = DipoleFixedLagSmoother(recipe)
        self._epochs: deque[tuple[float, Array, Array]] = deque()
        self.crowded: Span | None = None  # the present stretch that one target does not explain, if it has lasted
        self._failing_since, self._failed_solves = np.inf, 0
        self._last_solve, self._number, self._reported = -np.inf, -1, -1

    def add(self, t: float, times: Array, reading: Array) -> TargetStates:
        """Add an epoch, as a row of a recording. Returns the target at its readings' times, if one is located."""
        self._epochs.append((t, times, reading))
        while len(self._epochs) > _MIN_HISTORY_EPOCHS and self._epochs[0][0] < t - _HISTORY:
            self._epochs.popleft()
        if len(self._epochs) >= _MIN_EPOCHS and t - self._last_solve > 0.999 * _SOLVE_PERIOD:
            self._last_solve = t
            recording = DipoleRecording(self.network, *map(np.array, zip(*self._epochs, strict=True)))
            self.smoother.update(*self.detector.update(recording), self.detector.search)
            self._test_residuals(t)
        found = self.smoother.states(np.unique(times))
        if len(found) and self._reported != self.smoother.passes:
            self._number, self._reported = self._number + 1, self.smoother.passes
        return replace(found, track=found.track + self._number)

    def _test_residuals(self, t: float) -> None:
        fit = self.smoother.fit
        if fit is None or fit.persistent_residual.max() < FAILING_SIGMAS:
            self._failing_since, self._failed_solves = np.inf, 0
        else:
            self._failing_since, self._failed_solves = min(self._failing_since, t), self._failed_solves + 1
        self.crowded = (self._failing_since, t) if self._failed_solves >= _MIN_FAILED_SOLVES else None


def replay(recording: DipoleRecording, recipe: DipoleRecipe) -> DipoleEstimate:
    tracker, states, solution = OnlineDipoleTracker(recording.network, recipe), [], None
    targets: dict[int, TargetFigures] = {}
    crowded: dict[float, float] = {}
    measured, fitted = np.full_like(recording.reading, np.nan), np.zeros_like(recording.reading)
    with progress.step("tracking"):
        for row, t in enumerate(recording.t.tolist()):
            states.append(found := tracker.add(t, recording.times[row], recording.reading[row]))
            measured[row] = recording.reading[row] - tracker.detector.background
            crowded.update([tracker.crowded] if tracker.crowded else [])
            fit, latest = tracker.smoother.fit, tracker.smoother.solution
            if len(found) and fit and latest and latest is not solution:
                solution, fitted[np.searchsorted(recording.t, fit.scene.t)] = latest, fit.predicted.value
                targets[found.track[0]] = readout.describe(solution, 0, fit.tracks[0], recording.network)
    if not targets:
        progress.warn(NOTHING_FOUND)
    scene = preprocess(recording, recipe.options)
    scene = replace(scene, offset=recording.reading - measured, gain=np.nan * scene.gain)  # no gains are estimated
    health = sensor_health.summarise(recording, scene, fitted, np.zeros(len(scene.gain), dtype=bool))
    # A window's few steps are a budget, not a failure to converge.
    solution = solution and replace(solution, status="converged")
    spans = checks.join_spans(list(crowded.items()))
    finding = "one target does not explain the readings" if spans else "one target explains the readings"
    check = Check.of("one target", not spans, finding, CROWDED, spans)
    figures = list(targets.values())
    return DipoleEstimate(TargetStates.joined(states), figures, health, measured, fitted, solution, [check])

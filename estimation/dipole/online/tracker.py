"""The default method as the readings arrive: a window of the same graph, solved a few times a second."""

from collections import deque
from dataclasses import replace

import numpy as np

from estimation import progress
from estimation.dipole import checks
from estimation.dipole.network import Network, Recording
from estimation.dipole.online.detector import Watch
from estimation.dipole.online.fixed_lag import Window
from estimation.dipole.options import DipoleOptions
from estimation.dipole.pipeline import NOTHING_FOUND, require_readings
from estimation.dipole.records import DipoleEstimate, States
from estimation.dipole.stages import readout, sensor_health
from estimation.dipole.stages.graph.fit import Model
from estimation.errors import UnusableDataError
from estimation.graph import SolverSettings
from estimation.self_check import Check, Span
from factors.core.geometry import Array

_UPDATE = 0.4  # s between solves
_HISTORY, _FEWEST_KEPT = 10.0, 100  # s and epochs
_FEWEST_EPOCHS = 6
_LASTING_DOUBT = 5  # solves: a window that has lost a single target finds it again sooner
_OFFLINE_OPTIONS = ("most_targets", "target_cost", "extent_cost", "survey", "alignment", "lumpiness", "roughness")
CROWDED = "several targets at once, which the online mode cannot follow (run it offline); or a very long vehicle"


def require_model(model: Model) -> None:
    """Say what only the offline method can do."""
    require_readings(model.terms)
    if model.solver != SolverSettings():
        progress.warn("`solver` has no effect online, where each window gets a fixed few steps")
    usual = DipoleOptions()
    if idle := [name for name in _OFFLINE_OPTIONS if getattr(model.options, name) != getattr(usual, name)]:
        raise UnusableDataError(f"`options.{idle[0]}` has no effect online; remove it, or run offline")


class Tracker:
    """Takes one epoch at a time. No state that it returns depends on a later reading, and its memory is bounded."""

    def __init__(self, network: Network, recipe: Model) -> None:
        require_model(recipe)
        self.network, self.watch, self.window = network, Watch(network, recipe), Window(recipe)
        self._epochs: deque[tuple[float, Array, Array]] = deque()
        self.crowded: Span | None = None  # the present stretch that one target does not explain, if it has lasted
        self._doubted, self._doubts = np.inf, 0
        self._updated, self._number, self._reported = -np.inf, -1, -1

    def add(self, t: float, times: Array, reading: Array) -> States:
        """Add an epoch, as a row of a `Recording`. Returns the target at its readings' times, if one is located."""
        self._epochs.append((t, times, reading))
        while len(self._epochs) > _FEWEST_KEPT and self._epochs[0][0] < t - _HISTORY:
            self._epochs.popleft()
        if len(self._epochs) >= _FEWEST_EPOCHS and t - self._updated > 0.999 * _UPDATE:
            self._updated = t
            recording = Recording(self.network, *map(np.array, zip(*self._epochs, strict=True)))
            self.window.update(*self.watch.look(recording), self.watch.search)
            self._judge(t)
        found = self.window.states(np.unique(times))
        if len(found) and self._reported != self.window.passes:
            self._number, self._reported = self._number + 1, self.window.passes
        return replace(found, track=found.track + self._number)

    def _judge(self, t: float) -> None:
        fit = self.window.fit
        if fit is None or checks.unexplained(fit).max() < checks.UNEXPLAINED:
            self._doubted, self._doubts = np.inf, 0
        else:
            self._doubted, self._doubts = min(self._doubted, t), self._doubts + 1
        self.crowded = (self._doubted, t) if self._doubts >= _LASTING_DOUBT else None


def replay(recording: Recording, recipe: Model) -> DipoleEstimate:
    tracker, states, solution = Tracker(recording.network, recipe), [], None
    targets: dict[int, dict[str, float | str]] = {}
    crowded: dict[float, float] = {}
    measured, fitted = np.full_like(recording.reading, np.nan), np.zeros_like(recording.reading)
    with progress.step("tracking"):
        for row, t in enumerate(recording.t.tolist()):
            states.append(found := tracker.add(t, recording.times[row], recording.reading[row]))
            measured[row] = recording.reading[row] - tracker.watch.background
            crowded.update([tracker.crowded] if tracker.crowded else [])
            fit, latest = tracker.window.fit, tracker.window.solution
            if len(found) and fit and latest and latest is not solution:
                solution, fitted[np.searchsorted(recording.t, fit.scene.t)] = latest, fit.signals[0]
                targets[found.track[0]] = readout.describe(solution, 0, fit.tracks[0], recording.network)
    if not targets:
        progress.warn(NOTHING_FOUND)
    survey = sensor_health.replayed(recording, recipe.options, measured, fitted)
    # A window's few steps are a budget, not a failure to converge.
    solution = solution and replace(solution, status="converged")
    spans = checks.merged(list(crowded.items()))
    finding = "one target does not explain the readings" if spans else "one target explains the readings"
    check = Check("one target", not spans, finding, spans, CROWDED * bool(spans))
    return DipoleEstimate(States.joined(states), list(targets.values()), survey, measured, fitted, solution, [check])

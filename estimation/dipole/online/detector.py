"""Online detection: keeps the background up to date, and says since when a target has been in range."""

from dataclasses import replace

import numpy as np

from estimation.dipole.options import DipoleRecipe
from estimation.dipole.pipeline import unknown_background
from estimation.dipole.records import DipoleRecording, SensorNetwork
from estimation.dipole.stages.front_end import background, detection, series
from estimation.dipole.stages.front_end.grid_search import GridSearch
from estimation.dipole.stages.front_end.preprocessing import MagneticScene, preprocess
from factors.core.geometry import Array

_MIN_QUIET_TIME, _MIN_QUIET_EPOCHS = 3.0, 20  # s and epochs without a target, after which the offsets count as known
_OFFSET_TIME_CONSTANT = 20.0  # s, of the offsets' exponential average


class OnlineDetector:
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

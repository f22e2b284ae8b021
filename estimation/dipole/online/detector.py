"""Online: keeps the background up to date, and says since when something has been there."""

from dataclasses import replace

import numpy as np

from estimation.dipole.network import Network, Recording
from estimation.dipole.stages.front_end import background, detection, series
from estimation.dipole.stages.front_end.grid_search import Search
from estimation.dipole.stages.front_end.preprocessing import Scene, inspect
from estimation.dipole.stages.graph.fit import Model
from factors.core.geometry import Array
from factors.dipole.sensor_errors import dipole_drift, dipole_offset

_SETTLING, _SETTLING_EPOCHS = 3.0, 20  # s and epochs without a target, after which the offsets count as known
_MEMORY = 20.0  # s, of the offsets


class Watch:
    def __init__(self, network: Network, model: Model) -> None:
        terms, self._options = model.terms, model.options
        self.search = Search(network)
        self.background = np.zeros(len(network.sensor_of))  # of the latest epoch
        self._unknown = {"offsets": dipole_offset.name in terms, "drift": dipole_drift.name in terms}
        self._offset: Array | None = None if self._unknown["offsets"] else self.background
        self._learnt, self._looked = 0.0, -np.inf

    def look(self, recent: Recording) -> tuple[Scene, int | None]:
        """The recent readings with their background, and the first epoch of the pass that is still going on."""
        scene = inspect(recent, self._options, ongoing=True)
        if self._offset is None:
            scene = detection.with_background(scene, self.search, **self._unknown)
        else:
            # A sensor whose offset was never seen must wait for a quiet time.
            scene = replace(scene, offset=scene.offset + np.nan_to_num(self._offset))
            seen = scene.without(np.isnan(self._offset))
            scene = replace(scene, drift=background.drift_of(seen)) if self._unknown["drift"] else scene
        usable = scene if self._offset is None else scene.without(np.isnan(self._offset))
        spans = background.passes(usable)
        if len(spans) == 0 and self._unknown["offsets"]:
            self._learn(scene)
        self.background, self._looked = (
            scene.offset[-1] + np.tile(scene.drift[-1], len(scene.network.names)),
            scene.t[-1],
        )
        going = len(spans) and spans[-1, 1] > len(scene.t) - 2 * background.block_size(scene.period)
        return usable, int(spans[-1, 0]) if going else None

    def _learn(self, scene: Scene) -> None:
        """From the older half only: the newer may hold the first trace of a target."""
        if len(scene.t) < _SETTLING_EPOCHS or np.ptp(scene.t) < _SETTLING:
            return
        older = scene[: len(scene.t) // 2]
        level = series.median(older.clean + older.offset)
        if self._offset is None:
            self._offset = level
            return
        elapsed = scene.t[-1] - self._looked
        self._learnt = min(self._learnt + elapsed, _MEMORY)
        change = np.nan_to_num(level - self._offset) * min(elapsed / self._learnt, 1)
        self._offset = np.where(np.isnan(self._offset), level, self._offset + change)

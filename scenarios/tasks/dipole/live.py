"""The tracker of `scenarios.live("dipole", ...)`."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from estimation.dipole.online.tracker import CROWDED, OnlineDipoleTracker, require_online_recipe
from estimation.dipole.options import DipoleRecipe
from estimation.dipole.records import TargetStates
from factors.core.geometry import Array
from scenarios.errors import InputError, suggest
from scenarios.tasks.base import LiveTracker
from scenarios.tasks.dipole import tables
from scenarios.tasks.dipole.inputs import DipoleSite, read_network, too_weak


class DipoleTracker(LiveTracker):
    def __init__(self, recipe: DipoleRecipe, site: DipoleSite) -> None:
        require_online_recipe(recipe)
        network = read_network(site, 1)
        self._recipe, self._networks = recipe, {1: network, 3: replace(network, axes=3)}
        self._numbers = {name: number for number, name in enumerate(self._networks[1].names)}
        self._tracker: OnlineDipoleTracker | None = None
        self._latest, self._found = -np.inf, TargetStates.none()

    def add(self, t: float, readings: Mapping[Any, ArrayLike]) -> dict[str, float] | None:
        """Add one round of readings: per sensor its total field, or its three axes, in nT. Leave out those it lacks.

        Returns the target now, as a row of `trajectory.csv`; or None. A refused round changes nothing.
        """
        if not np.isfinite(t) or t <= self._latest:
            raise InputError(f"t = {t} does not follow t = {self._latest}; add each round once, in order of time")
        if not readings:
            return None
        if unknown := [str(name) for name in readings if str(name) not in self._numbers]:
            raise InputError(f"'{unknown[0]}' is not among the sensors; {suggest(unknown[0], self._numbers)}")
        values = self._values(readings)
        network = self._networks[values.shape[1]]
        if self._tracker is None:
            if fault := too_weak(values, network):
                raise InputError(f"{fault}; give nT, with the background")
            self._tracker = OnlineDipoleTracker(network, self._recipe)
        reading = np.full((len(network.names), network.axes), np.nan)
        reading[[self._numbers[str(name)] for name in readings]] = np.where(np.isfinite(values), values, np.nan)
        self._latest, was_crowded = t, self._tracker.crowded
        self._found = found = self._tracker.add(t, np.full(reading.size, float(t)), (reading - network.level).ravel())
        if self._tracker.crowded and not was_crowded:
            since = self._tracker.crowded[0]
            warnings.warn(f"one target does not explain the readings since t = {since:.1f} s: {CROWDED}", stacklevel=2)
        if not len(found):
            return None
        return {name: column[0].item() for name, column in tables.columns(found, network.origin).items()}

    @property
    def crowded(self) -> bool:
        """Whether one target has not explained the latest readings, so that the rows are not to be trusted."""
        return bool(self._tracker and self._tracker.crowded)

    push = add  # public under both names

    def vehicles(self) -> pd.DataFrame:
        return pd.DataFrame(tables.columns(self._found, self._networks[1].origin))

    def _values(self, readings: Mapping[Any, ArrayLike]) -> Array:
        allowed = (self._tracker.network.axes,) if self._tracker else (1, 3)
        try:
            values = np.array(list(readings.values()), dtype=float).reshape(len(readings), -1)
        except (TypeError, ValueError):
            values = np.empty((0, 0))
        if values.shape[1] not in allowed:
            raise InputError("give every sensor one number (the total field) or three (world axes), always the same")
        return values

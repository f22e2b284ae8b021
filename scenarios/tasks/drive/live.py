"""What `scenarios.live("drive")` returns."""

import math
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from estimation.dead_reckoning.records import Gravity, Imu
from estimation.drive.online.estimator import OnlineDriveEstimator
from estimation.drive.options import SmootherOptions
from estimation.geodesy import Origin
from estimation.method import Recipe
from estimation.trajectory import regular_times
from scenarios.errors import InputError
from scenarios.readers.gnss import UNKNOWN_HEIGHT
from scenarios.readers.imu import faults
from scenarios.tasks.base import LiveTracker
from scenarios.tasks.drive.tables import trajectory_columns

_NO_FIELD, _NO_ATTITUDE = (math.nan,) * 3, (math.nan,) * 4
_UNIT_CHECK_SAMPLES = 200  # samples, for the usual mistakes of unit


class DriveTracker(LiveTracker):
    """Feed it samples and fixes as they arrive, in the units of the `imu` and `gnss` tables.

    A refused value raises `InputError` and changes nothing. One that is older than the last of its kind is skipped,
    and counted in `skipped`.
    """

    def __init__(self, recipe: Recipe[SmootherOptions]) -> None:
        self.skipped = 0
        self._tracker = OnlineDriveEstimator(recipe, Gravity())
        self._origin: Origin | None = None
        self._last_sample = self._last_fix = -math.inf
        self._height = 0.0
        self._first_samples: list[list[float]] = []

    def add_imu(
        self,
        t: float,
        accel: Sequence[float],
        gyro: Sequence[float],
        magnetic: Sequence[float] | None = None,
        attitude: Sequence[float] | None = None,
    ) -> None:
        """`attitude` is the rotation vector as a quaternion x, y, z, w."""
        field, quaternion = _NO_FIELD if magnetic is None else magnetic, _NO_ATTITUDE if attitude is None else attitude
        try:
            row = [*map(float, (t, *accel, *gyro, *field, *quaternion))]
        except (TypeError, ValueError):
            row = []
        if (
            not row
            or (len(accel), len(gyro), len(field), len(quaternion)) != (3, 3, 3, 4)
            or not math.isfinite(sum(row[:7]))
        ):
            raise InputError("a sample is a time, three finite forces and three finite turn rates; leave others out")
        if row[0] < self._last_sample:
            self.skipped += 1
            return
        self._last_sample = row[0]
        self._tracker.add_sample(row)
        if len(self._first_samples) < _UNIT_CHECK_SAMPLES:
            self._check_units(row)

    def _check_units(self, row: list[float]) -> None:
        self._first_samples.append(row)
        if len(self._first_samples) == _UNIT_CHECK_SAMPLES:
            rows = np.array(self._first_samples)
            for fault in faults(Imu(rows[:, 0], rows[:, 1:4], rows[:, 4:7])):
                if fault.fatal:
                    finding = fault.message.partition(";")[0]
                    warnings.warn(f"{finding}; give s, m/s² with gravity, and rad/s", stacklevel=3)

    def add_fix(self, t: float, **columns: float | None) -> None:
        """Give lat, lon, alt or x, y, z; and any of sigma_h, sigma_v, speed, bearing."""
        geodetic = self._origin is not None if self._last_fix > -math.inf else "lat" in columns
        names = (*(("lat", "lon", "alt") if geodetic else "xyz"), "sigma_h", "sigma_v", "speed", "bearing")
        try:
            row = np.array([t, *(columns.get(name) for name in names)], dtype=float)
        except (TypeError, ValueError):
            row = np.full(8, np.nan)
        if set(columns) - set(names) or not np.isfinite(row[:3]).all() or np.isinf(row).any():
            required, optional = ", ".join(names[:2]), ", ".join(names[2:])
            raise InputError(f"a fix is a time with numbers for {required} and any of {optional}")
        if (geodetic and abs(row[1]) > 90) or (row[4:6] <= 0).any() or row[6] < 0:
            raise InputError(
                "a fix needs a latitude within ±90°, sigmas above zero and no negative speed; omit the unknown"
            )
        if row[0] <= self._last_fix:
            self.skipped += 1
            return
        if np.isnan(row[3]):
            row[3], row[5] = self._height, UNKNOWN_HEIGHT
        self._last_fix, self._height, row[7] = row[0], row[3], math.radians(row[7])
        if geodetic:
            if self._origin is None:
                self._origin = Origin(*row[1:4].tolist())
                self._tracker.gravity = Gravity(self._origin.gravity, self._origin)
            row[1:4] = self._origin.to_world(row[None, 1:4])[0]
        self._tracker.add_fix(row.tolist())

    def state(self) -> dict[str, float] | None:
        """The columns of `trajectory.csv` at the latest time given; None before the first fix."""
        present = self._tracker.present(max(self._last_sample, self._last_fix))
        if present is None:
            return None
        return {name: float(values[0]) for name, values in trajectory_columns(present, self._origin).items()}

    def vehicles(self) -> pd.DataFrame:
        return pd.DataFrame([state] if (state := self.state()) else [])

    def recent(self) -> pd.DataFrame:
        """The last `lag` seconds, smoothed with all that has arrived since; empty until the heading is known."""
        options, now = self._tracker.recipe.options, self._last_sample
        path = self._tracker.smoother and self._tracker.recent(regular_times(now - options.lag, now, options.rate))
        return pd.DataFrame(trajectory_columns(path, self._origin) if path else {})

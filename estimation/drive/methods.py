"""The methods of the `drive` task."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from estimation.drive.baselines.simple import filter_drive, interpolate_fixes
from estimation.drive.baselines.two_stage_kalman import two_stage_kalman
from estimation.drive.online.replay import replay
from estimation.drive.options import EkfOptions, FixOptions, SmootherOptions, TwoStageKalmanOptions
from estimation.drive.pipeline import smooth
from estimation.drive.records import Drive, DriveEstimate
from estimation.errors import UnusableDataError
from estimation.graph import Term
from estimation.method import Method, Recipe
from factors.general import priors
from factors.navigation import attitude, barometer, gnss, inertial, magnetic_heading, motion, nhc, odometer, zupt

_FAMILIES = (
    *(inertial.imu, inertial.bias_walk, inertial.bias_prior, inertial.imu_scale, priors.start),
    *(gnss.gnss, gnss.gnss_drift, gnss.gnss_velocity, gnss.gnss_speed, gnss.clock_offset),
    *(nhc.nhc, nhc.mounting, nhc.lever_arm, nhc.suspension),
    *(zupt.zero_displacement, zupt.zero_rotation),
    *(magnetic_heading.magnetic_absolute, magnetic_heading.magnetic_relative),
    *(magnetic_heading.magnetometer_bias, magnetic_heading.mean_field),
    *(attitude.attitude, motion.motion, gnss.antenna, nhc.mounting_roll),
    *(odometer.odometer, odometer.odometer_scale, priors.datum),
)
_BAROMETER = (
    replace(Term.of(barometer.cabin_barometer), name="barometer"),
    Term.of(barometer.barometer_drift, walk=0.04),  # a drive also passes through the weather
    Term.of(barometer.barometer_scale),
    Term.of(barometer.barometer_airflow),
)

_Options = TypeVar("_Options", bound=FixOptions)
_Estimator = Callable[[Drive, Recipe[_Options]], DriveEstimate]


def _with_fix_rate(estimate: _Estimator[_Options], *, needs_fixes: bool = True) -> _Estimator[_Options]:
    """The same estimator, on the first fix of every period of its `fix_rate`."""

    def thinned(drive: Drive, recipe: Recipe[_Options]) -> DriveEstimate:
        if len(drive.fixes) == 0 and (needs_fixes or recipe.options.fix_rate):
            raise UnusableDataError(
                "there are no fixes; only `graph` runs without them, offline and with no `fix_rate`"
            )
        if rate := recipe.options.fix_rate:
            period = np.floor((drive.fixes.t - drive.fixes.t[0]) * rate + 1e-6)
            drive = replace(drive, fixes=drive.fixes[np.diff(period, prepend=-1) > 0])
            if len(drive.fixes) < 2:
                raise UnusableDataError("`fix_rate` leaves a single fix; raise it")
        return estimate(drive, recipe)

    return thinned


GRAPH = Method(
    "graph",
    "IMU, fixes, vehicle constraints and magnetometer in one graph, with the calibration estimated.",
    _with_fix_rate(smooth, needs_fixes=False),
    [*map(Term.of, _FAMILIES), *_BAROMETER],
    SmootherOptions(),
    solves_graph=True,
    online=_with_fix_rate(replay),
)

IMU_GNSS = Method(
    "imu-gnss",
    "Plain smoothing of the IMU and independent fixes, with constant noise and no robust loss.",
    _with_fix_rate(smooth),
    [
        Term.of(inertial.imu, accel_noise=0.03, gyro_noise="0.002 rad/s/sqrt(Hz)", accel_vibration=0, gyro_vibration=0),
        Term.of(inertial.bias_walk),
        Term.of(inertial.bias_prior),
        Term.of(priors.start),
        Term.of(gnss.gnss, loss="none"),
        Term.of(motion.motion, loss="none"),
    ],
    SmootherOptions(screening=False),
    solves_graph=True,
)

FILTER = Method(
    "filter",
    "Filter-based dead reckoning: a causal Kalman filter with the vehicle constraints and the fixes.",
    _with_fix_rate(filter_drive),
    options=EkfOptions(),
)

KALMAN = Method(
    "kalman",
    "Verma and Singh's two linear Kalman filters on the acceleration in world axes, and their geohash filter.",
    _with_fix_rate(two_stage_kalman),
    options=TwoStageKalmanOptions(),
)

FIXES = Method(
    "fixes", "The raw fixes, joined by straight lines.", _with_fix_rate(interpolate_fixes), options=FixOptions()
)

METHODS = (GRAPH, IMU_GNSS, FILTER, KALMAN, FIXES)

"""The methods of the `drive` task."""

from dataclasses import replace

from estimation.drive.baselines import FilterOptions, filter_drive, interpolate_fixes
from estimation.drive.kalman import KalmanOptions, kalman
from estimation.drive.options import SmootherOptions
from estimation.drive.replay import replay
from estimation.drive.smoother import smooth
from estimation.drive.thinning import FixOptions, thinning
from estimation.graph import Term
from estimation.method import Method
from factors.general import priors
from factors.navigation import attitude, barometer, gnss, inertial, magnetic_heading, motion, nhc, odometer, zupt

_FAMILIES = (
    inertial.imu,
    inertial.bias_walk,
    inertial.bias_prior,
    inertial.imu_scale,
    priors.start,
    gnss.gnss,
    gnss.gnss_drift,
    gnss.gnss_velocity,
    gnss.gnss_speed,
    gnss.clock_offset,
    nhc.nhc,
    nhc.mounting,
    nhc.lever_arm,
    nhc.suspension,
    zupt.zero_displacement,
    zupt.zero_rotation,
    magnetic_heading.magnetic_absolute,
    magnetic_heading.magnetic_relative,
    magnetic_heading.magnetometer_bias,
    magnetic_heading.mean_field,
    attitude.attitude,
    motion.motion,
    gnss.antenna,
    nhc.mounting_roll,
    odometer.odometer,
    odometer.odometer_scale,
    priors.datum,
)
_BAROMETER = (
    replace(Term.of(barometer.cabin_barometer), name="barometer"),
    Term.of(barometer.barometer_drift, walk=0.04),  # a drive also passes through the weather
    Term.of(barometer.barometer_scale),
    Term.of(barometer.barometer_airflow),
)

GRAPH = Method(
    "graph",
    "IMU, fixes, vehicle constraints and magnetometer in one graph, with the calibration estimated.",
    thinning(smooth, needs_fixes=False),
    [*map(Term.of, _FAMILIES), *_BAROMETER],
    SmootherOptions(),
    solves_graph=True,
    online=thinning(replay),
)

IMU_GNSS = Method(
    "imu-gnss",
    "Plain smoothing of the IMU and independent fixes, with constant noise and no robust loss.",
    thinning(smooth),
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
    thinning(filter_drive),
    options=FilterOptions(),
)

KALMAN = Method(
    "kalman",
    "Verma and Singh's two linear Kalman filters on the acceleration in world axes, and their geohash filter.",
    thinning(kalman),
    options=KalmanOptions(),
)

FIXES = Method("fixes", "The raw fixes, joined by straight lines.", thinning(interpolate_fixes), options=FixOptions())

METHODS = (GRAPH, IMU_GNSS, FILTER, KALMAN, FIXES)

"""The methods of the `dipole` task."""

from estimation.dipole.baselines import estimators
from estimation.dipole.online.tracker import replay
from estimation.dipole.options import DipoleOptions
from estimation.dipole.pipeline import smooth
from estimation.graph import Term
from estimation.method import Method
from factors.dipole import magnetisation, readings, sensor_errors, target_motion, vehicle_motion

_FAMILIES = (
    readings.dipole,
    sensor_errors.dipole_background,
    sensor_errors.dipole_offset,
    sensor_errors.dipole_offset_walk,
    sensor_errors.dipole_drift,
    sensor_errors.dipole_gain,
    target_motion.dipole_motion,
    target_motion.dipole_bounds,
    target_motion.dipole_mode,
    target_motion.dipole_mode_switch,
    target_motion.dipole_manoeuvre,
    target_motion.dipole_moment_walk,
    target_motion.dipole_magnet,
    magnetisation.dipole_body,
    magnetisation.dipole_extent,
    magnetisation.dipole_axle,
    magnetisation.dipole_magnetisation,
    vehicle_motion.dipole_wheels,
    vehicle_motion.dipole_heading,
    vehicle_motion.dipole_steering,
    vehicle_motion.dipole_throttle,
)

GRAPH = Method(
    "graph",
    "All readings in one graph, with the target's magnetisation and motion and the sensors' errors estimated.",
    smooth,
    [Term.of(family) for family in _FAMILIES],
    DipoleOptions(),
    solves_graph=True,
    online=replay,
)

BASELINES = (
    Method(
        "centroid",
        "The centroid of the alarmed sensors, weighted by their anomalies.",
        estimators.centroid,
        options=estimators.AlarmOptions(),
    ),
    Method(
        "tfm",
        "Total-field matching: the cell of a grid where the alarmed sensors agree best on the moment's size.",
        estimators.total_field_matching,
        options=estimators.AlarmOptions(),
    ),
    Method(
        "gs-pso",
        "A multi-level grid search, refined by a particle swarm, at each epoch by itself.",
        estimators.gs_pso,
        options=estimators.SwarmOptions(),
    ),
    Method(
        "gs-pso-kalman",
        "Those fixes through a constant-velocity Kalman filter.",
        estimators.gs_pso_filtered,
        options=estimators.FixFilterOptions(),
    ),
    Method(
        "gs-pso-st-imm",
        "Those fixes through the strong-tracking IMM over constant velocity, turn and acceleration.",
        estimators.gs_pso_filtered,
        options=estimators.ImmOptions(),
    ),
)

METHODS = (GRAPH, *BASELINES)

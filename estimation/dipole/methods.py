"""The methods of the `dipole` task."""

from estimation.dipole import baselines
from estimation.dipole.online import replay
from estimation.dipole.options import DipoleOptions
from estimation.dipole.smoother import smooth
from estimation.graph import Term
from estimation.method import Method
from factors import dipole, dipole_body, dipole_motion, dipole_sensors, dipole_wheels

_FAMILIES = (
    dipole.dipole,
    dipole_sensors.dipole_background,
    dipole_sensors.dipole_offset,
    dipole_sensors.dipole_offset_walk,
    dipole_sensors.dipole_drift,
    dipole_sensors.dipole_gain,
    dipole_motion.dipole_motion,
    dipole_motion.dipole_bounds,
    dipole_motion.dipole_mode,
    dipole_motion.dipole_mode_switch,
    dipole_motion.dipole_manoeuvre,
    dipole_motion.dipole_moment_walk,
    dipole_motion.dipole_magnet,
    dipole_body.dipole_body,
    dipole_body.dipole_extent,
    dipole_body.dipole_axle,
    dipole_body.dipole_magnetisation,
    dipole_wheels.dipole_wheels,
    dipole_wheels.dipole_heading,
    dipole_wheels.dipole_steering,
    dipole_wheels.dipole_throttle,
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
        baselines.centroid,
        options=baselines.AlarmOptions(),
    ),
    Method(
        "tfm",
        "Total-field matching: the cell of a grid where the alarmed sensors agree best on the moment's size.",
        baselines.total_field_matching,
        options=baselines.AlarmOptions(),
    ),
    Method(
        "gs-pso",
        "A multi-level grid search, refined by a particle swarm, at each epoch by itself.",
        baselines.gs_pso,
        options=baselines.SwarmOptions(),
    ),
    Method(
        "gs-pso-kalman",
        "Those fixes through a constant-velocity Kalman filter.",
        baselines.gs_pso_kalman,
        options=baselines.KalmanOptions(),
    ),
    Method(
        "gs-pso-st-imm",
        "Those fixes through the strong-tracking IMM over constant velocity, turn and acceleration.",
        baselines.gs_pso_st_imm,
        options=baselines.ImmOptions(),
    ),
)

METHODS = (GRAPH, *BASELINES)

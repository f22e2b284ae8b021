"""The methods of the `roadside` task."""

from estimation.graph import SolverSettings, Term
from estimation.method import Method
from estimation.roadside.baselines.clustering import ClusteringOptions, DbscanOptions, cluster, dbscan
from estimation.roadside.baselines.kalman import GnnOptions, kalman
from estimation.roadside.online import replay
from estimation.roadside.options import TrackerOptions
from estimation.roadside.pipeline import track
from factors.roadside import clutter, road_motion, stud

_FAMILIES = (
    road_motion.track_motion,
    road_motion.track_start,
    road_motion.manoeuvre,
    road_motion.queue_stop,
    road_motion.lane_change,
    road_motion.lane_order,
    road_motion.track_ends,
    stud.stud_passage,
    stud.stamp_outlier,
    stud.stud_clock,
    stud.stud_peak,
    stud.stud_gain,
    stud.vehicle_strength,
    stud.peak_wander,
    stud.swerve,
    stud.missed_report,
    clutter.false_alarm,
    clutter.ghost,
    clutter.straddle,
    clutter.trailer,
)

GRAPH = Method(
    "graph",
    "Tracks as chains of motion and report factors, which share the studs' clocks and gains.",
    track,
    [Term.of(family) for family in _FAMILIES],
    TrackerOptions(),
    solves_graph=True,
    solver=SolverSettings(tolerance=0.01),
    online=replay,
)

CLUSTERING = Method(
    "clustering",
    "The paper's clustering by nearness, direction and energy, in order of arrival.",
    cluster,
    options=ClusteringOptions(),
    online=cluster,
)

KALMAN = Method("kalman", "Constant-velocity Kalman filters with Hungarian assignment.", kalman, options=GnnOptions())

DBSCAN = Method("dbscan", "DBSCAN on time, sensor, peak and lane.", dbscan, options=DbscanOptions())

METHODS = (GRAPH, CLUSTERING, KALMAN, DBSCAN)

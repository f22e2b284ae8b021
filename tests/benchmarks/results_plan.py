"""What docs/results.md shows: per task, its cases, its columns, and what its paper printed."""

PEERS = {"stock GTSAM": "stock_gtsam", "tuned GTSAM": "tuned_gtsam", "FilterPy": "filterpy", "Stone Soup": "stone_soup"}

PREFACE = """\
# Results

Each task's default method, `graph`, beside its baselines on the same input, all with default settings. A paper's own
figure comes from its own data, so it gives the scale and is not a like-for-like comparison.

`python -m tests.benchmarks.results` writes this page. Time is processor time in one process on {processor},
from reading the inputs to writing the tables, and can double on a busy machine; memory is that process's peak.
The [glossary](glossary.md#metrics) explains the metrics. Apart from the examples, the cases are
the maintainers' acceptance data, scored by their own scorers, and are not distributed. The defaults were chosen with
these cases in view. Speed and scaling are in [performance](performance.md).

To repeat a figure on public data, clone its source at the commit below, copy the scenario from `configs/published` to the
top of the clone, and run it there. `kitti-drive` and `plaza` need no download.

| cases | source | scenario | differs from the case in |
|---|---|---|---|
| `graph-*` | david-m-rosen/SE-Sync at 9b631b6 | `pose-graphs.yaml` | having no false loops added |
| `drive-mems-outages` | rtklibexplorer/GNSS_IMU at 8235ee6 | `gnss-imu.yaml` | fixes at 4 Hz, not 1 Hz |
| `drive-comma` | commaai/comma2k19 at 4c7f1a6 | `comma2k19.yaml` | scoring the whole segment |
| [Tainan](magnetic-map.md#on-real-recordings) | tyt0429/genMagMapVehicle at b8d3d40 | `tainan.yaml` | having no reference |
| [Pseudoranges](pseudoranges.md) | TUC-ProAut/libRSF at d54801a | `potsdamer.yaml`, with `pseudorange.py` | nothing |
| `placement-sioux-falls` | bstabler/TransportationNetworks at d1639b4 | `sioux-falls.yaml` | which of equally short routes it takes |

The other cases have no such scenario. `drive-mems-sparse`, `roadside-highsim` and `trucks-*` add simulated
sensors to real motion or real vehicles. Two real sets were converted first:

- `dipole-real-array` is `Second phase/datafile/data1.mat` of xpy-zju/Dual-stage-magnetic-localization at d3c08cb, with its
  background replaced and its readings turned into world axes.
- The [loop pairs](reidentify.md#results) are from prameshpudasaini/vehicle_reidentification at cc1ee91. The source has no
  clock, so its signal cycles were spaced out, and a speed limit of 35 mph is assumed.

"""

_MEMS = "a real 549 s drive with a MEMS IMU and an RTK reference (rtklibexplorer/GNSS_IMU)"
_MAPPED = {"horizontal_mean": "mean (m)", "horizontal_p68": "68 % (m)", "horizontal_p95": "95 % (m)"}
_MAPPED |= {"height_p95": "height 95 % (m)", "floor_accuracy": "floors", "coverage": "coverage"}
_MAPPED |= {"inside_95": "inside stated 95 %"}

_CLAIMED = {"od_flow": "OD flow", "od_pairs": "pairs", "route_flow": "route flow", "routes": "routes"}

PLAN = {
    "graph": {
        "cases": {
            "plaza": "real (Plaza2): odometry and radio ranges to four unknown beacons; aligned with the truth.",
            "graph-mit": "real, planar: 808 poses. From the file's own vertices, GTSAM ends in a local minimum.",
            "graph-parking-garage": "real, spatial: 1,661 poses.",
            "graph-torus": "simulated, spatial: 5,000 poses.",
            "graph-city": "simulated, planar: 10,000 poses.",
            "graph-intel-false-loops": "real, with half as many simulated false loops as true ones.",
            "graph-kitti-false-loops": "real (KITTI 05), with a fifth as many.",
        },
        "columns": {"cost_ratio": "cost over the optimum's", "position_rmse": "RMSE (m)"},
        "paper": """
The `graph-*` files are from david-m-rosen/SE-Sync at 9b631b6. They are compared with the best known optimum of their
true edges. On KITTI the loss also rejects one true loop, which is why its cost is high.
The scenario of `plaza` gives 0.23 m on Plaza1 unchanged. With `mode: online` and a `period` of 1 s, Plaza2
gives 0.35 m through iSAM2, and 0.38 m with a `lag` of 10 s.
""",
    },
    "drive": {
        "cases": {
            "kitti-drive": "real (KITTI), with the fixes withheld for 30 s in every 90 s; scored inside the outages.",
            "drive-mems-outages": f"{_MEMS}; scored inside simulated outages of 30 s.",
            "drive-mems-sparse": "the same real IMU, with one simulated phone-grade fix every 5 s, and outliers.",
            "drive-comma": "a real minute of straight road, with a phone's own IMU and fixes (comma2k19).",
        },
        "also": ["stock GTSAM", "tuned GTSAM", "FilterPy"],
        "columns": {
            "horizontal_rmse": "RMSE (m)",
            "horizontal_p95": "95 % (m)",
            "vertical_rmse": "vertical (m)",
            "inside_95": "inside stated 95 %",
        },
        "paper": """
`filter` and `kalman` are causal but for lodegraph's first guess, which gives the one its start and the other its
attitude. The others see the whole log. Stock GTSAM is its IMU and GPS factors with the noise that ships with its KITTI
data, from the same guess. Tuned GTSAM has 0.03 m/s²/√Hz, 0.002 rad/s/√Hz and Huber's loss on the fixes. FilterPy is a
constant-velocity filter and smoother on the
fixes alone. The phone-fusion paper's errors are for its own two tracks, and have no counterpart here.
""",
    },
    "magnetic-map": {
        "cases": {
            "garage": "simulated by an independent generator: 120 drives, 3.2 hours, two floors of 112 x 64 m.",
            "garage-messy": "the same, with 16 handled, foreign, cut or frozen drives added.",
            "garage-everyday": "24 simulated logs with streets, walking and disturbed iron; a spiral ramp.",
            "garage-street": "10 simulated logs with 1.2 km of street each.",
            "garage-walk": "12 simulated logs that start or end in a hand and on foot.",
            "garage-disturbed": "12 simulated drives with a recalibration, a charger or a motor's field.",
            "garage-split": "16 simulated drives on four half-levels.",
            "garage-sloping": "16 simulated drives on two decks that slope by 5 %.",
            "garage-two-sites": "12 and 9 simulated drives in two car parks; the figures are the larger one's.",
        },
        "only": {
            f"garage-{name}": ["graph"]
            for name in ("messy", "street", "walk", "disturbed", "split", "sloping", "two-sites")
        },
        "columns": _MAPPED | {"turn_degrees": "from true north (°)"},
        "paper": """
Without fixes, a map points to magnetic north, which the building and the declination turn from true north.

On its own real recordings the paper prints 1.80 and 2.75 m horizontally, and 0.59 and 0.41 m in height, at 95 %. Real
recordings are harder than these: see [the two real drives](magnetic-map.md#on-real-recordings).
""",
    },
    "magnetic-locate": {
        "cases": {"garage-locate": "16 later simulated drives in the map of `garage`, and two from another building."},
        "also": ["graph, online"],
        "columns": _MAPPED | {"foreign_placed": "foreign drives placed"},
        "paper": """
The paper prints 2.13 and 2.29 m at 95 %, on its own real recordings. Its method and the online mode give nothing until
they have some tens of metres to match, which lowers their coverage.
""",
    },
    "dipole": {
        "cases": {
            "dipole-paper": "the paper's simulation: 36 total-field sensors in 100 x 100 m.",
            "dipole-field": "a simulation of its field trial: a pickup among 9 sensors, with interference and drift.",
            "dipole-real-array": "real: a magnet beside 16 sensors (xpy-zju/Dual-stage-magnetic-localization).",
        },
        "also": ["graph, online"],
        "only": {"dipole-real-array": ["graph"]},
        "baseline_options": {"alarms": 1},
        "columns": {
            "error_mean": "mean (m)",
            "error_p95": "95 % (m)",
            "m_percent": "M (%)",
            "velocity_rmse": "velocity (m/s)",
            "moment_percent": "moment (%)",
            "coverage": "coverage",
        },
        "paper": """
The scorer caps each epoch's errors: position at the sensors' spacing, velocity at the top true speed, and moment at 100 %.
An epoch with no estimate is charged the cap. Many of the baselines' epochs reach it, so their figures are not their true
errors; `lodegraph run` prints those, over the epochs that a method covers.

The baselines run with `alarms: 1`, or they would lose the weaker stretches. For its simulation the paper prints a mean
error of 0.99 m with `gs-pso-st-imm`, which [tuning does not reach here](dipole.md#the-papers-figures).
""",
    },
    "roadside": {
        "cases": {
            "roadside-motorway": "simulated: 25 minutes of light traffic, with half of the passages unreported.",
            "roadside-dense": "simulated: ten minutes of dense traffic with two stop-and-go waves.",
            "roadside-highsim": "real motion (HIGH-SIM, by Shi, Zhao, Yao and Li), over simulated studs.",
        },
        "also": ["graph, online", "Stone Soup"],
        "only": {"roadside-dense": ["graph", "graph, online", "clustering", "kalman", "dbscan"]},
        "tuned": {
            ("roadside-dense", "kalman"): {"speed": 15, "speed_sigma": 10, "noise": 1.4, "gate": 25},
            ("roadside-highsim", "kalman"): {"speed_sigma": 5, "noise": 0.7, "patience": 15, "gate": 25},
        },
        "columns": {"fmi": "FMI", "jaccard": "Jaccard", "count_error": "count error", "recovered": "recovered"},
        "paper": """
On its own real data the paper prints an FMI of 0.868 for its clustering, 0.812 for a Kalman filter and 0.725 for
DBSCAN. The three baselines here were tuned on another recording, of light traffic. That does not suit `kalman` in
queues, so on `roadside-dense` and `roadside-highsim` it is tuned against the case's own truth; with its defaults it gives
0.685 and 0.275. Stone Soup is its Kalman filter with global nearest
neighbours, with plausible settings that were not tuned.
""",
    },
    "reidentify": {
        "cases": {
            "trucks-corridor": "two weigh-in-motion stations with loops, 26 miles apart.",
            "trucks-network": "three loop stations, with cars among the trucks.",
        },
        "columns": {"f1": "F1", "osmr1": "OSMR1", "osmr2": "OSMR2", "calibration": "calibration error"},
        "paper": """
**The second sighting of every truck is simulated**; only the population is real (ccaprani/btls and
jmarca/tams_classifications). On its own field data the dissertation reaches an F1 of 0.78 and 0.81.
The cases' own, independent implementation of `swbm` reaches 0.776 and 0.810. The baselines are tuned on the labelled
first period, and the choices that [the dissertation leaves open](reidentify.md#baselines) were made with these cases in view.
""",
    },
    "placement": {
        "cases": {
            "placement-nguyen-dupuis": "the dissertation's textbook network, with 10 sensors.",
            "placement-sioux-falls": "a planning model's demand (bstabler/TransportationNetworks), with 20 sensors.",
        },
        "columns": {"objective": "objective", "od_flow": "OD flow", "route_flow": "route flow"}
        | {f"claimed_{name}": f"own: {label}" for name, label in _CLAIMED.items()},
        "own": [f"claimed_{name}" for name in _CLAIMED],
        "paper": """
The models do not maximise our objective. The columns marked *own* count as the dissertation does, on its key links:
`model-1` maximises the first, `model-2` the second, and so on, and `model-5` the sum of the two flows.
Given its key links, the models reproduce the dissertation's tables: see [placement](placement.md).
On Sioux Falls, `model-2` and `model-4` stop at their time limit, so their figures vary from run to run.
""",
    },
}

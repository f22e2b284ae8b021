"""The records that the compiled search works on, as NumPy structured types. All costs are in nats."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from estimation.numerics import compiling
from factors.roadside.road_motion import LEVELS

compiled = compiling.compiled(error_model="numpy")
# For code that makes no arrays. Counting references to its arguments would cost more than most of these functions do.
kernel = compiling.compiled(error_model="numpy", _nrt=False)

INFEASIBLE = 1e6  # the cost of an impossible link
STOPPED, MODES = LEVELS, LEVELS + 1  # a link's motion mode is one of the levels of process noise, or a standstill
SHORTEST_LINK = 0.02  # s

# One record of `NODE`, of `TRACK_STATE` and of `model.MODEL`.
Node: TypeAlias = np.record
TrackState: TypeAlias = np.record
Model: TypeAlias = np.record
Records: TypeAlias = NDArray[np.void]
Trellis: TypeAlias = tuple[Records, Records, NDArray[np.float64], Model]
"""The nodes, sorted by stage and time; the track state at each node, with two scratch ones at the end; the miss costs,
where [lane, k] is that of missed detections at all stages before k; and the model."""


def record_type(floats: str, integers: str, flags: str, *arrays: tuple[str, str, tuple[int, ...]]) -> np.dtype:
    kinds = {"f8": floats, "i4": integers, "?": flags}
    return np.dtype([*arrays, *((name, kind) for kind, names in kinds.items() for name in names.split())], align=True)


# A node is a detection, as a vehicle that goes in one direction would have made it. Integers index nodes; -1 is none.
NODE = record_type(
    "t position log_peak clock_variance gain_variance "  # calibrated, and what the calibration leaves unknown
    "detection_cost lane_speed "  # -log(detection probability / clutter density), and the lane's usual speed
    "road_behind road_ahead miss_cost_behind miss_cost_ahead "  # metres to the road's ends; missing all studs there
    "gate_opens gate_closes",  # the time gate of a short link to or from here
    "index stage lane "  # `stage` numbers the sensor; it and `position` rise in the direction of travel
    "previous next track last "  # the neighbours in the track; its first node; and, in that one only, its last
    "earlier later",  # the neighbours at the same stud
    "fixed frozen",  # a fixed node stays in its track, and no exchange cuts a track at a frozen one
)

# A track's filters after the update at a `node`. `modes` has one hypothesis per motion mode; see `motion_filter`.
TRACK_STATE = record_type(
    "t position speed "  # the speed is that of the best hypothesis, `mode`
    "strength wander strength_variance cross_covariance wander_variance "  # the amplitude filter
    "cost step_cost "  # of the track so far, and of its last link
    "link_speed speed_share",  # the data `velocity` of `stud_passage`, and `share` of `track_start`
    "node stage lane mode",
    "swerved fixed",
    ("modes", "f8", (MODES, 12)),
)

"""The records that the compiled search works on."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from estimation.numerics import compiling
from factors.roadside.road_motion import LEVELS

compiled = compiling.compiled(error_model="numpy")
# For code that makes no arrays. Counting references to its arguments would cost more than most of these functions do.
kernel = compiling.compiled(error_model="numpy", _nrt=False)

NEVER = 1e6  # the cost of what cannot be
STOPPED = LEVELS  # the way to a row through a standstill; the other ways are the levels of roughness
WAYS = LEVELS + 1
SHORTEST_LINK = 0.02  # s

# One record of `ROW`, of `BELIEF` and of `model.MODEL`, and arrays of the first two.
Row: TypeAlias = np.record
Belief: TypeAlias = np.record
Model: TypeAlias = np.record
Rows: TypeAlias = NDArray[np.void]
Beliefs: TypeAlias = NDArray[np.void]


def record(floats: str, integers: str = "", flags: str = "", *arrays: tuple[str, str, tuple[int, ...]]) -> np.dtype:
    kinds = {"f8": floats, "i4": integers, "?": flags}
    return np.dtype([*arrays, *((name, kind) for kind, names in kinds.items() for name in names.split())], align=True)


# A row is a report, as a vehicle that goes in one direction would have made it. `stage` numbers its sensor, and `place`
# measures its position, in that direction. `t` and `peak` are calibrated, and the two variances are what that leaves
# unknown. `credit` is the cost of the stud having reported, less that of the report being a stray. `speed` is the
# usual one in its lane. `behind` and `ahead` are the distances to the ends of the road, with the costs of missing all
# studs there. `before`, `after` and `owner` are rows: the neighbours in the track, or -1, and its first, whose `final`
# is its last. `earlier` and `later` are the neighbours at the stud; many of those lie between it and
# `jam_since` or `jam_until`. A `fixed` row stays in its track, and no exchange cuts a track at a `resting` one.
ROW = record(
    "t place peak clock_variance gain_variance credit speed behind ahead missed_behind missed_ahead "
    "jam_since jam_until",
    "index stage lane before after owner final earlier later",
    "fixed resting",
)

# A track's filters after a row. `ways` has one motion filter for each way to the row, in the columns below; `way` is
# the cheapest and `v` its speed. Then come the strength s and the wander w with their covariances, the cost so far,
# the row's share of it, and the motion's share of that. `velocity` and `share` are the data of the row's factors.
X, V, A, XX, XV, XA, VV, VA, AA, EXTRA, CAME_FROM, DOUBT = range(12)  # EXTRA is the cost above the cheapest way's
BELIEF = record(
    "t place v s w ss sw ww cost paid moved velocity share",
    "row stage lane way",
    "swerved fixed",
    ("ways", "f8", (WAYS, 12)),
)

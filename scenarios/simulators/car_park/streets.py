"""The town around a car park: an uneven grid of streets before its gate, the same for all of its drives."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.ndimage import gaussian_filter1d

from estimation.trajectory import interpolate
from factors.core.geometry import Array
from scenarios.simulators.car_park.layouts import GATE
from scenarios.simulators.car_park.site import CarPark, Dipoles

_Junction = tuple[int, int]  # blocks away from the car park, and along it

_BLOCK, _DRIVEWAY = 170.0, 25.0  # m
_UNEVEN = np.array([35.0, 35.0, 2.0])  # m by which a junction is off the grid, at most
_STRAIGHT_ON = 3.0  # times as likely as a turn to one side
_STOP_SHARE, _STOP_LINE, _WAIT = 0.3, 15.0, (5.0, 35.0)  # of the junctions; m before one; s
_CORNER = 5  # m over which a corner is rounded
_DIPOLES, _MOMENT = 20, 500.0  # along a block: parked cars and posts; A·m² per axis
_FAR = 10**6  # blocks: keeps a seed's numbers positive


@dataclass(frozen=True)
class Approach:
    """A way out from the gate, in world axes: a point every metre.

    The car stops at `junctions`, in m from the gate, for `waits` seconds, and between them cruises at `cruise` m/s.
    """

    line: Array
    junctions: Array
    waits: Array
    cruise: float
    steel: Dipoles

    def stops(self, leaving: bool) -> Array:
        """The stop lines, in m from the gate."""
        return self.junctions + (-_STOP_LINE if leaving else _STOP_LINE)


def approach(park: CarPark, length: float, rng: np.random.Generator) -> Approach:
    """A random walk that never turns back."""
    way = [(-1, 0), (0, 0)]
    corners, knots = [np.array(GATE), _place(park, (0, 0))], [0.0, _DRIVEWAY]
    while knots[-1] < length + 4 * _CORNER:
        way.append(_next(way[-2], way[-1], rng))
        corners.append(_place(park, way[-1]))
        knots.append(knots[-1] + float(np.linalg.norm(corners[-1] - corners[-2])))
    line = interpolate(np.arange(0, knots[-1]), np.array(knots), np.array(corners))
    pad = 4 * _CORNER
    line = np.pad(line, [(pad, pad), (0, 0)], mode="reflect", reflect_type="odd")
    line = gaussian_filter1d(line, _CORNER, axis=0)[pad:-pad]
    along = np.concatenate([[0], np.cumsum(np.linalg.norm(np.diff(line, axis=0), axis=1))])
    junctions = np.interp(knots[1:], np.arange(len(line)), along)
    junctions = junctions[(rng.random(len(junctions)) < _STOP_SHARE) & (junctions < length - 3 * _STOP_LINE)]
    blocks = sorted({(min(block), max(block)) for block in pairwise(way[1:])})
    steel, moments = (np.concatenate(part) for part in zip(*(_steel(park, *block) for block in blocks), strict=True))
    waits, cruise = rng.uniform(*_WAIT, len(junctions)), rng.uniform(10, 14)
    return Approach(line[along <= length] @ park.turn.T, junctions, waits, cruise, (steel @ park.turn.T, moments))


def _next(last: _Junction, here: _Junction, rng: np.random.Generator) -> _Junction:
    (away, along), ahead = here, (2 * here[0] - last[0], 2 * here[1] - last[1])
    around = [(away + 1, along), (away - 1, along), (away, along + 1), (away, along - 1)]
    choices = [junction for junction in around if junction != last and junction[0] >= 0]
    odds = np.array([_STRAIGHT_ON if junction == ahead else 1.0 for junction in choices])
    return choices[rng.choice(len(choices), p=odds / odds.sum())]


def _place(park: CarPark, junction: _Junction) -> Array:
    """On the plan. The street that passes the gate is straight, so that it stays clear of the building."""
    away, along = junction
    off = np.random.default_rng([park.building, 2, away, along + _FAR]).uniform(-_UNEVEN, _UNEVEN)
    off *= np.array([away > 0, 1, 1]) * (junction != (0, 0))
    return np.array([GATE[0] - _DRIVEWAY - _BLOCK * away, _BLOCK * along, 0.0]) + off


def _steel(park: CarPark, first: _Junction, second: _Junction) -> Dipoles:
    rng = np.random.default_rng([park.building, 3, *np.add([*first, *second], _FAR).tolist()])
    start, along = _place(park, first), _place(park, second) - _place(park, first)
    across = np.cross([0, 0, 1], along) / np.linalg.norm(along)
    beside = rng.choice([-1, 1], (_DIPOLES, 1)) * rng.uniform(4, 8, (_DIPOLES, 1))
    return start + rng.random((_DIPOLES, 1)) * along + beside * across, rng.normal(0, _MOMENT, (_DIPOLES, 3))

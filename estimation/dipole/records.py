"""The task's input, a sensor network and its recording; and its output, the targets' states."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from estimation.geodesy import Origin
from estimation.graph import Solution
from estimation.numerics.columns import Columns
from estimation.self_check import Check
from factors.core.geometry import Array, Indices, Mask

_MAX_GROUND_SLOPE = 0.6  # sensors on a steeper slope are not lying on the ground
TargetFigures = dict[str, float | str]  # a track's own columns of tracks.csv


@dataclass(frozen=True)
class SensorNetwork:
    """Sensors with one channel each (the total field) or three (world axes). `earth` is the Earth's field in nT.

    `reference` marks those that are too far away to see a target. Sensors that were surveyed on the globe have the
    `origin` of their frame.
    """

    names: tuple[str, ...]
    position: Array
    reference: Mask
    earth: Array
    axes: int
    origin: Origin | None = None

    @cached_property
    def sensor_of(self) -> Indices:
        """Per channel, its sensor."""
        return np.repeat(np.arange(len(self.names)), self.axes)

    @cached_property
    def axis(self) -> Array:
        """Per channel, the direction that it reads; zero for the total field."""
        return np.tile(np.eye(3) if self.axes == 3 else np.zeros((1, 3)), (len(self.names), 1))

    @cached_property
    def sensitivity(self) -> Array:
        """Per channel, the direction in which it reads a weak anomaly."""
        return self.axis if self.axes == 3 else self.axis + self.earth / np.linalg.norm(self.earth)

    @cached_property
    def level(self) -> Array:
        """What a sensor reads of the Earth's field."""
        return self.earth if self.axes == 3 else np.linalg.norm(self.earth, axis=0, keepdims=True)

    @cached_property
    def sensing(self) -> Mask:
        """The channels that may see a target: all but the references'."""
        return ~self.reference[self.sensor_of]

    @cached_property
    def array(self) -> Array:
        """Where the sensors are, without the references."""
        return self.position[~self.reference]

    @cached_property
    def spacing(self) -> float:
        """The root of the bounding rectangle's area per sensor (Yang et al., equation 41). Zero for a single row."""
        return float(np.sqrt(np.prod(np.sort(np.ptp(self.array, axis=0))[1:]) / len(self.array)))

    @cached_property
    def length(self) -> float:
        """The length scale L of all priors: the spacing, or about the distance between neighbours if that is more."""
        places = np.unique(self.array, axis=0)
        to_neighbour = KDTree(places).query(places, 2)[0][:, 1]
        return max(self.spacing, 0.8 * float(np.median(to_neighbour)))

    @cached_property
    def ground(self) -> Array:
        """Columns: magnetic east, magnetic north and up, on the sensors' plane; level if they lie on no ground."""
        centred = self.array - self.array.mean(axis=0)
        flat = centred[:, :2]
        slope = np.linalg.solve(flat.T @ flat + (0.1 * self.length) ** 2 * np.eye(2), flat.T @ centred[:, 2])
        up = np.append(-slope, 1.0) if np.linalg.norm(slope) < _MAX_GROUND_SLOPE else np.array([0.0, 0.0, 1.0])
        up /= np.linalg.norm(up)
        east = np.cross(self.earth / np.linalg.norm(self.earth) + [0, 1e-9, 0], up)
        east /= np.linalg.norm(east)
        return np.column_stack([east, np.cross(up, east), up])

    @cached_property
    def centre(self) -> Array:
        """Above the middle of the sensors, at about the height of a vehicle's steel."""
        return self.array.mean(axis=0) + 0.05 * self.length * self.ground[:, 2]

    @cached_property
    def roughness(self) -> float:
        """How far the sensors lie off their plane, over the length scale."""
        return float(np.std(self.array @ self.ground[:, 2]) / self.length)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.array)

    def distance(self, places: Array) -> Array:
        """From each place to the nearest sensor."""
        return self._tree.query(places)[0]

    def proximity(self, places: Array) -> Array:
        """A weight for each place: one within a length of a sensor, and falling beyond as a dipole's field does."""
        return 1 / np.maximum(self.distance(places) / self.length, 1) ** 3

    def encloses(self, places: Array) -> Mask:
        """Which places, seen from above, lie within the sensors' outline: a 16-gon around their convex hull."""
        angles = np.arange(8) * np.pi / 8
        directions = np.array([np.cos(angles), np.sin(angles)])
        along, bounds = places[:, :2] @ directions, self.array[:, :2] @ directions
        return ((along >= bounds.min(axis=0)) & (along <= bounds.max(axis=0))).all(axis=1)

    def by_sensor(self, values: ArrayLike) -> Array:
        """Split a last axis of channels into sensors and their axes."""
        return np.reshape(values, (*np.shape(values)[:-1], len(self.names), self.axes))

    def magnitude(self, values: Array) -> Array:
        """Per sensor, the size of the vector that its channels make."""
        return np.linalg.norm(self.by_sensor(values), axis=-1)


@dataclass(frozen=True)
class DipoleRecording:
    """Rows are epochs and columns channels. `reading` is in nT beyond the Earth's field, and NaN where there is none.

    `times` are the readings' own, which differ from their epochs' `t` where the sensors are not synchronised.
    """

    network: SensorNetwork
    t: Array
    times: Array
    reading: Array

    @classmethod
    def gather(cls, network: SensorNetwork, t: Array, sensor: Indices, values: Array) -> "DipoleRecording":
        """From rows in time order, with one or three values each and the Earth's field included."""
        epoch = _epochs(t, sensor)
        first = t[np.searchsorted(epoch, np.arange(epoch[-1] + 1))]
        centres = first + np.bincount(epoch, t - first[epoch]) / np.bincount(epoch)
        times = np.tile(centres[:, None], (1, len(network.names)))
        reading = np.full((*times.shape, network.axes), np.nan)
        times[epoch, sensor] = t
        reading[epoch, sensor] = values - network.level
        return cls(network, centres, times[:, network.sensor_of], reading.reshape(len(times), -1))

    @property
    def origin(self) -> Origin | None:
        return self.network.origin

    @property
    def period(self) -> float:
        return float(np.median(np.diff(self.t)))


def _epochs(t: Array, sensor: Indices) -> Indices:
    """Number the rounds of readings. One ends before a sensor would report twice, or after most of a period."""
    order = np.argsort(sensor, kind="stable")
    same_sensor = np.diff(sensor[order]) == 0
    period = np.median(np.diff(t[order])[same_sensor]) if same_sensor.any() else np.inf
    next_of_sensor = np.full(len(t) + 1, len(t))
    next_of_sensor[order[:-1][same_sensor]] = order[1:][same_sensor]
    first_repeat = np.minimum.accumulate(next_of_sensor[::-1])[::-1]  # from each row on, of any sensor
    repeat_time = np.append(t, np.inf)[first_repeat[:-1]]
    stops = np.minimum(np.searchsorted(t, t + 0.9 * period), np.searchsorted(t, repeat_time))
    starts, row = np.zeros(len(t), dtype=np.intp), 0
    while (row := max(stops[row], row + 1)) < len(t):
        starts[row] = 1
    return np.cumsum(starts)


@dataclass(frozen=True)
class TargetStates(Columns):
    """The target at the readings' times. What a method does not estimate is NaN.

    `covariance` is the position's, and `modes` has the probabilities of `MODES`. `strength` is the moment's magnitude,
    which some methods know without its direction.
    """

    t: Array
    track: Indices
    position: Array
    velocity: Array
    moment: Array
    covariance: Array
    velocity_sigma: Array
    moment_sigma: Array
    modes: Array
    strength: Array

    @classmethod
    def of(cls, t: Array, track: Indices | int = 0, **known: Array) -> "TargetStates":
        shapes = {"covariance": (3, 3), "modes": (4,), "strength": ()}
        blank = {one.name: np.full((len(t), *shapes.get(one.name, (3,))), np.nan) for one in fields(cls)[2:]}
        if "moment" in known:
            blank["strength"] = np.linalg.norm(known["moment"], axis=1)
        return cls(t, np.zeros(len(t), dtype=np.intp) + track, **(blank | known))

    @classmethod
    def none(cls) -> "TargetStates":
        return cls.of(np.empty(0))


@dataclass(frozen=True)
class DipoleEstimate:
    """`targets` has named figures per track and `health` per sensor. `measured` and `fitted` are anomalies, shaped as
    the recording's readings.
    """

    states: TargetStates
    targets: Sequence[TargetFigures] = ()
    health: Mapping[str, Array] = field(default_factory=dict)
    measured: Array | None = None
    fitted: Array | None = None
    solution: Solution | None = None
    checks: Sequence[Check] = ()

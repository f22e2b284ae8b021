"""A target's track as keyframes: how it is initialised from a coarse path, and the signals that it predicts."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from estimation.dipole.records import SensorNetwork
from estimation.dipole.stages.front_end.grid_search import CoarsePath
from estimation.dipole.stages.front_end.preprocessing import MagneticScene
from estimation.trajectory import interpolate
from factors.core.geometry import Array, Indices, rotate, unrotate
from factors.dipole.field import dot, field, sensed
from factors.dipole.magnetisation import BODY, EXTENT, body_axes, moment_basis, parts
from factors.dipole.readings import Shape

Kind = Literal["free", "magnet", "vehicle"]

PER_KEYFRAME = ("t", "position", "velocity", "acceleration", "moment", "heading")
_KEYFRAME_STEP, _MAX_KEYFRAME_EPOCHS = 0.13, 25  # the former in length scales, at the usual speed
MAX_LENGTH_RATIO = 1.7  # a vehicle's length, over what is usual for its moment
_MIN_GRADE = 0.005  # that of level ground
_MIN_ROLLING_SPEED = 0.25  # of the usual speed: slower than this, the direction of travel is mostly noise


@dataclass(frozen=True)
class DipoleTrack:
    """It explains the epochs from `start` to `stop`. `heading`, `body` and `extent` count only for a vehicle."""

    start: float
    stop: float
    speed: float  # the usual speed V, a unit of the priors
    size: float  # the usual magnitude of the moment, likewise
    t: Array
    position: Array
    velocity: Array
    acceleration: Array
    moment: Array
    heading: Array  # (keyframes, 3): angle, yaw rate and curvature
    body: Array
    extent: Array
    kind: Kind = "free"
    grounded: bool = False  # whether a prior holds it near the sensors' plane
    grade: float = 0.0  # the sigma of the ground's slope
    reach: float = 0.0  # an extended vehicle's usual half-length; zero for a single dipole
    motion_scale: float = 1.0  # multiplies the sigmas of its motion
    roughness: float = 1.0  # multiplies the sigma of a vehicle's jerk
    turning: float = 1.0  # multiplies the sigmas of the moment that turns with the body
    mode_prior: Array | None = None  # (keyframes, 3, 3): the motion modes' square-root information on the acceleration
    added_covariance: Mapping[str, Array] | None = None  # per variable, by model error

    def keyframe_of(self, t: Array) -> Indices:
        """The keyframe nearest to each time."""
        return np.searchsorted((self.t[1:] + self.t[:-1]) / 2, t)

    def keyframes(self, rows: slice) -> "DipoleTrack":
        """With only these keyframes."""
        return replace(self, **{name: getattr(self, name)[rows] for name in PER_KEYFRAME})

    def at(self, t: Array, network: SensorNetwork) -> "DipoleTrack":
        """With keyframes at other times, each carried on from the nearest one as the factors do."""
        near = self.keyframe_of(t)
        lag, velocity, acceleration = (t - self.t[near])[:, None], self.velocity[near], self.acceleration[near]
        heading = self.heading[near] + lag * self.heading[near, 1:2] * [1, 0, 0]
        position = self.position[near] + lag * (velocity + 0.5 * lag * acceleration)
        moved = replace(self, t=t, position=position, velocity=velocity + lag * acceleration, mode_prior=None)
        moved = replace(moved, acceleration=acceleration, heading=heading, moment=self.moment[near])
        return moved.with_body_moments(network)

    def with_body_moments(self, network: SensorNetwork) -> "DipoleTrack":
        """With the moments that a vehicle's body gives it."""
        if self.kind != "vehicle":
            return self
        angle = self.heading[:, 0]
        in_body = moment_basis(angle)[0] @ self.body  # (keyframes, 3)
        return replace(self, moment=self.size * rotate(body_axes(network.ground, angle), in_body))

    @property
    def shape(self) -> Shape:
        return "point" if self.kind != "vehicle" else "extended" if self.reach else "compact"

    @property
    def overlong(self) -> bool:
        """Whether it is a vehicle that is far longer than its moment suggests."""
        return bool(self.reach and np.exp(self.extent[0]) > MAX_LENGTH_RATIO)

    def dipoles(self) -> tuple[Array, Array]:
        """In body axes, each (dipoles, 3): where its dipoles lie, and their departures from an even share of moment."""
        (places,), (departures,) = parts(self.extent[None], np.array([self.reach]))
        return places, departures

    def field_at(self, network: SensorNetwork, times: Array) -> Array:
        """The target's field at each channel's sensor and times: epochs, channels, world axes."""
        places, departures = self.dipoles()
        when = times[:, :: network.axes]
        moved = self.at(when.ravel(), network)
        axes = body_axes(network.ground, moved.heading[:, 0])
        arms = unrotate(axes, np.tile(network.position, (len(when), 1)) - moved.position)[:, None] - places
        moments = unrotate(axes, moved.moment)[:, None] / len(places) + self.size * departures
        return rotate(axes, field(arms, moments).sum(axis=1)).reshape(*when.shape, 3)[:, network.sensor_of]


class PredictedSignal(NamedTuple):
    """Each (epochs, channels), in nT."""

    value: Array  # what the channel reads of the targets, with the sensor's gain
    magnitude: Array  # the root sum of squares of their fields


def usual_reach(size: float, network: SensorNetwork) -> float:
    """Half the length of the steel that has a moment of this size, from cars to ships."""
    return 0.25 * min(size ** (1 / 3), network.length)


def keyframe_epochs(scene: MagneticScene, speed: float) -> int:
    """How many epochs share a keyframe."""
    return int(np.clip(round(_KEYFRAME_STEP * scene.network.length / speed / scene.period), 1, _MAX_KEYFRAME_EPOCHS))


def from_path(path: CoarsePath, scene: MagneticScene) -> DipoleTrack:
    """A free target that follows the path, smoothed, through the scene's epochs."""
    speed = _usual_speed(path, scene)
    every = min(keyframe_epochs(scene, speed), len(scene.t) // 3 or 1)
    return _sample_path(path, speed, scene.t, scene.t[(every - 1) // 2 :: every])


def from_paths(paths: list[CoarsePath], scene: MagneticScene) -> list[DipoleTrack]:
    """Free targets for the times of their paths. They share their keyframes' times, and so their readings' factors."""
    speeds, tracks = [_usual_speed(path, scene) for path in paths], []
    every = min((keyframe_epochs(scene, speed) for speed in speeds), default=1)
    for path, speed in zip(paths, speeds, strict=True):
        # A frame's time is its middle.
        rows = scene.between(2 * path.t[0] - path.t[1], 2 * path.t[-1] - path.t[-2])
        t = scene.t[rows.start // every * every : -(-rows.stop // every) * every]
        if len(times := t[(every - 1) // 2 :: every]) >= 3:
            tracks.append(_sample_path(path, speed, t, times))
    return tracks


def _usual_speed(path: CoarsePath, scene: MagneticScene) -> float:
    places = gaussian_filter1d(path.position, 1.5, axis=0, mode="nearest")
    steps = np.linalg.norm(np.diff(places, axis=0), axis=1)
    slowest = 0.2 * scene.network.length / (scene.t[-1] - scene.t[0])
    if steps.sum() == 0:
        return slowest
    return max(slowest, float(np.quantile(steps / np.diff(path.t), 0.5, weights=steps, method="inverted_cdf")))


def _sample_path(path: CoarsePath, speed: float, t: Array, times: Array) -> DipoleTrack:
    """For the epochs `t`, with keyframes at `times`."""
    position = interpolate(times, path.t, gaussian_filter1d(path.position, 0.7, axis=0, mode="nearest"))
    velocity = gaussian_filter1d(np.gradient(position, times, axis=0), 1.5, axis=0, mode="nearest")
    moment = interpolate(times, path.t, gaussian_filter1d(path.moment, 3, axis=0, mode="nearest"))
    size, zeros = float(np.median(np.linalg.norm(moment, axis=1))), np.zeros_like(position)
    states = position, velocity, zeros, moment, zeros, np.zeros(BODY.dimension), np.zeros(EXTENT.dimension)
    return DipoleTrack(t[0], t[-1], speed, size, times, *states, grounded=path.grounded)


def as_vehicle(track: DipoleTrack, network: SensorNetwork) -> DipoleTrack:
    """A vehicle that points where the free target goes, with the body that fits its moments by ridge regression."""
    smoothed = gaussian_filter1d(track.velocity, 1.0, axis=0, mode="nearest")
    flat = smoothed @ network.ground[:, :2] @ [1, 1j]  # (keyframes,): east + i north
    rolling = np.abs(flat) >= min(_MIN_ROLLING_SPEED * track.speed, np.abs(flat).max())
    turns = np.angle(flat[rolling][1:] * flat[rolling][:-1].conj())
    # A vehicle that leaves a stop the way it came is reversing.
    turns -= np.pi * np.sign(turns) * (np.abs(turns) > 0.7 * np.pi)
    travelled = np.cumsum(np.abs(flat))
    angle = np.interp(travelled, travelled[rolling], np.angle(flat[rolling][0]) + np.append(0, np.cumsum(turns)))
    rate, forward = np.gradient(angle, track.t), (flat * np.exp(-1j * angle)).real
    heading = np.column_stack([angle, rate, rate * forward / (forward**2 + (_MIN_ROLLING_SPEED * track.speed) ** 2)])
    weight = network.proximity(track.position)
    world_basis = body_axes(network.ground, angle) @ moment_basis(angle)[0]  # (keyframes, 3, body)
    basis = (world_basis * weight[:, None, None]).reshape(-1, BODY.dimension)
    moments = (track.moment * weight[:, None]).ravel() / track.size
    body = np.linalg.solve(basis.T @ basis + 1e-2 * (weight @ weight) * np.eye(BODY.dimension), basis.T @ moments)
    vehicle = replace(track, kind="vehicle", heading=heading, body=body, grade=max(_MIN_GRADE, network.roughness))
    return vehicle.with_body_moments(network)


def predict(scene: MagneticScene, tracks: list[DipoleTrack]) -> PredictedSignal:
    """The measurement model: the superposed fields of the tracks, as each channel reads them."""
    network, anomaly, squares = scene.network, np.zeros((*scene.reading.shape, 3)), np.zeros(scene.reading.shape)
    for track in tracks:
        rows = scene.between(track.start, track.stop)
        own = track.field_at(network, scene.times[rows])
        anomaly[rows] += own
        squares[rows] += dot(own, own)[..., 0]
    values = np.where(squares > 0, sensed(anomaly, network.axis, network.earth)[0], 0)
    return PredictedSignal(values * (1 + scene.gain[network.sensor_of]), np.sqrt(squares))


def extrapolate(track: DipoleTrack, whole: DipoleTrack, first: int, last: int) -> DipoleTrack:
    """On these keyframes of the `whole`, going straight on where it had none."""
    t = whole.t[max(first, 0) : last]
    near = track.keyframe_of(t)
    lag = (t - track.t[near])[:, None]
    states = {name: getattr(track, name)[near] for name in PER_KEYFRAME}
    states |= {"t": t, "position": states["position"] + lag * states["velocity"]}
    states["acceleration"] *= lag == 0
    states["heading"][:, 1:] *= lag == 0
    start, stop = whole.start if first <= 0 else t[0], whole.stop if last >= len(whole.t) else t[-1]
    return replace(track, start=start, stop=stop, **states)

"""One pass of one target, as keyframes; and the field that it makes."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.ndimage import gaussian_filter1d

from estimation.dipole.network import Network
from estimation.dipole.stages.front_end.grid_search import Path
from estimation.dipole.stages.front_end.preprocessing import Scene
from estimation.trajectory import interpolate
from factors.core.geometry import Array, Indices, rotate, unrotate
from factors.dipole.field import dot, field, sensed
from factors.dipole.magnetisation import BODY, EXTENT, body_axes, moment_basis, parts
from factors.dipole.superposition import Shape

Kind = Literal["free", "magnet", "vehicle"]

PER_KEYFRAME = ("t", "position", "velocity", "acceleration", "moment", "heading")
_KEYFRAME_STEP = 0.13  # of the length scale, at the usual speed
_LEVEL = 0.005  # the grade of level ground
_MOST_EPOCHS = 25  # per keyframe
_ROLLING = 0.25  # of the usual speed: slower than this, the direction of travel is mostly noise


@dataclass(frozen=True)
class Track:
    """It explains the epochs from `start` to `stop`. `speed` and `size` are the usual ones, in which priors count.

    A vehicle has `heading`, `body`, and a `grade` of the ground; if it is extended, a `reach` (its usual half-length)
    and `extent`. `agility` multiplies the sigmas of its motion, `roughness` that of a vehicle's jerk, and
    `turning` those of the moment that turns with it.
    `calm` is the root of the information that the motion modes give on each acceleration. `spread` is the
    covariance that model error adds to each variable.
    """

    start: float
    stop: float
    speed: float
    size: float
    t: Array
    position: Array
    velocity: Array
    acceleration: Array
    moment: Array
    heading: Array
    body: Array
    extent: Array
    kind: Kind = "free"
    grounded: bool = False
    grade: float = 0.0
    reach: float = 0.0
    agility: float = 1.0
    roughness: float = 1.0
    turning: float = 1.0
    calm: Array | None = None
    spread: Mapping[str, Array] | None = None

    def keyframe_of(self, t: Array) -> Indices:
        """The keyframe nearest to each time."""
        return np.searchsorted((self.t[1:] + self.t[:-1]) / 2, t)

    def keyframes(self, rows: slice) -> "Track":
        """With only these keyframes."""
        return replace(self, **{name: getattr(self, name)[rows] for name in PER_KEYFRAME})

    def at(self, t: Array, network: Network) -> "Track":
        """With keyframes at other times, each carried on from the nearest one as the factors do."""
        near = self.keyframe_of(t)
        lag, velocity, acceleration = (t - self.t[near])[:, None], self.velocity[near], self.acceleration[near]
        heading = self.heading[near] + lag * self.heading[near, 1:2] * [1, 0, 0]
        position = self.position[near] + lag * (velocity + 0.5 * lag * acceleration)
        moved = replace(self, t=t, position=position, velocity=velocity + lag * acceleration, calm=None)
        return replace(moved, acceleration=acceleration, heading=heading, moment=self.moment[near]).magnetised(network)

    def magnetised(self, network: Network) -> "Track":
        """With the moments that a vehicle's body gives it."""
        if self.kind != "vehicle":
            return self
        angle = self.heading[:, 0]
        return replace(
            self, moment=self.size * rotate(body_axes(network.ground, angle), moment_basis(angle)[0] @ self.body)
        )

    @property
    def shape(self) -> Shape:
        return "point" if self.kind != "vehicle" else "extended" if self.reach else "compact"

    def field_at(self, network: Network, times: Array) -> Array:
        """The target's field at each channel's sensor and times: epochs, channels, world axes."""
        places, own = parts(self.extent[None], np.array([self.reach]))
        when = times[:, :: network.axes]
        moved = self.at(when.ravel(), network)
        axes = body_axes(network.ground, moved.heading[:, 0])
        arms = unrotate(axes, np.tile(network.position, (len(when), 1)) - moved.position)[:, None] - places
        moments = unrotate(axes, moved.moment)[:, None] / places.shape[1] + self.size * own
        return rotate(axes, field(arms, moments).sum(axis=1)).reshape(*when.shape, 3)[:, network.sensor_of]


def usual_reach(size: float, network: Network) -> float:
    """Half the length of the steel that has a moment of this size, from cars to ships."""
    return 0.25 * min(size ** (1 / 3), network.length)


def keyframe_epochs(scene: Scene, speed: float) -> int:
    """How many epochs share a keyframe."""
    return int(np.clip(round(_KEYFRAME_STEP * scene.network.length / speed / scene.period), 1, _MOST_EPOCHS))


def from_path(path: Path, scene: Scene) -> Track:
    """A free target that follows the path, smoothed, through the scene's epochs."""
    speed = _usual_speed(path, scene)
    every = min(keyframe_epochs(scene, speed), len(scene.t) // 3 or 1)
    return _following(path, speed, scene.t, scene.t[(every - 1) // 2 :: every])


def from_paths(paths: list[Path], scene: Scene) -> list[Track]:
    """Free targets for the times of their paths. They share their keyframes' times, and so their readings' factors."""
    speeds, tracks = [_usual_speed(path, scene) for path in paths], []
    every = min((keyframe_epochs(scene, speed) for speed in speeds), default=1)
    for path, speed in zip(paths, speeds, strict=True):
        # A frame's time is its middle.
        rows = scene.between(2 * path.t[0] - path.t[1], 2 * path.t[-1] - path.t[-2])
        t = scene.t[rows.start // every * every : -(-rows.stop // every) * every]
        if len(times := t[(every - 1) // 2 :: every]) >= 3:
            tracks.append(_following(path, speed, t, times))
    return tracks


def _usual_speed(path: Path, scene: Scene) -> float:
    places = gaussian_filter1d(path.position, 1.5, axis=0, mode="nearest")
    steps = np.linalg.norm(np.diff(places, axis=0), axis=1)
    slowest = 0.2 * scene.network.length / (scene.t[-1] - scene.t[0])
    if steps.sum() == 0:
        return slowest
    return max(slowest, float(np.quantile(steps / np.diff(path.t), 0.5, weights=steps, method="inverted_cdf")))


def _following(path: Path, speed: float, t: Array, times: Array) -> Track:
    """For the epochs `t`, with keyframes at `times`."""
    position = interpolate(times, path.t, gaussian_filter1d(path.position, 0.7, axis=0, mode="nearest"))
    velocity = gaussian_filter1d(np.gradient(position, times, axis=0), 1.5, axis=0, mode="nearest")
    moment = interpolate(times, path.t, gaussian_filter1d(path.moment, 3, axis=0, mode="nearest"))
    size, zeros = float(np.median(np.linalg.norm(moment, axis=1))), np.zeros_like(position)
    states = position, velocity, zeros, moment, zeros, np.zeros(BODY.dimension), np.zeros(EXTENT.dimension)
    return Track(t[0], t[-1], speed, size, times, *states, grounded=path.grounded)


def as_vehicle(track: Track, network: Network) -> Track:
    """A vehicle that points where the free target goes, with the body that gives about its moments."""
    flat = gaussian_filter1d(track.velocity, 1.0, axis=0, mode="nearest") @ network.ground[:, :2] @ [1, 1j]
    rolling = np.abs(flat) >= min(_ROLLING * track.speed, np.abs(flat).max())
    turns = np.angle(flat[rolling][1:] * flat[rolling][:-1].conj())
    # A vehicle that leaves a stop the way it came is reversing.
    turns -= np.pi * np.sign(turns) * (np.abs(turns) > 0.7 * np.pi)
    travelled = np.cumsum(np.abs(flat))
    angle = np.interp(travelled, travelled[rolling], np.angle(flat[rolling][0]) + np.append(0, np.cumsum(turns)))
    rate, forward = np.gradient(angle, track.t), (flat * np.exp(-1j * angle)).real
    heading = np.column_stack([angle, rate, rate * forward / (forward**2 + (_ROLLING * track.speed) ** 2)])
    weight = network.nearness(track.position)
    basis = (body_axes(network.ground, angle) @ moment_basis(angle)[0] * weight[:, None, None]).reshape(
        -1, BODY.dimension
    )
    moments = (track.moment * weight[:, None]).ravel() / track.size
    body = np.linalg.solve(basis.T @ basis + 1e-2 * (weight @ weight) * np.eye(BODY.dimension), basis.T @ moments)
    return replace(track, kind="vehicle", heading=heading, body=body, grade=max(_LEVEL, network.roughness)).magnetised(
        network
    )


def predict(scene: Scene, tracks: list[Track]) -> tuple[Array, Array]:
    """What each channel reads of the targets, with the sensors' gains; and the root sum of squares of their fields."""
    network, anomaly, squares = scene.network, np.zeros((*scene.reading.shape, 3)), np.zeros(scene.reading.shape)
    for track in tracks:
        rows = scene.between(track.start, track.stop)
        own = track.field_at(network, scene.times[rows])
        anomaly[rows] += own
        squares[rows] += dot(own, own)[..., 0]
    values = np.where(squares > 0, sensed(anomaly, network.axis, network.earth)[0], 0)
    return values * (1 + scene.gain[network.sensor_of]), np.sqrt(squares)

"""The part of a vehicle's graph that needs no GNSS: IMU preintegration, the NHC, ZUPTs, and the heading sensors."""

import math
from collections.abc import Collection, Iterator, Sequence
from typing import Annotated

import numpy as np
from scipy.spatial.transform import Rotation

from estimation.dead_reckoning.coarse_alignment import InitialGuess
from estimation.dead_reckoning.preintegration import ImuIntervals
from estimation.dead_reckoning.records import Gravity
from estimation.dead_reckoning.remounting import MountSegments
from estimation.dead_reckoning.reported_attitude import yaw_between
from estimation.dead_reckoning.zupt_detection import StandstillSettings
from estimation.graph import Problem, Term, Variables
from estimation.graph.variables import State
from estimation.trajectory import Trajectory, interpolate_rotations, positions_between
from estimation.user_graph import Attachment
from factors.core.declaration import Family
from factors.core.geometry import Array, Indices, Mask, position_of, rotate, rotation_of, unrotate
from factors.core.manifolds import IMU_BIAS, POSE, ROTATION, SCALAR, VECTOR3, Manifold
from factors.core.settings import Settings
from factors.core.units import Quantity
from factors.general import priors
from factors.navigation import attitude, inertial, magnetic_heading, nhc, zupt

Angle = Annotated[float, Quantity("rad", "An angle.", -math.inf)]
Offset = Annotated[float, Quantity("m", "A distance along an axis.", -math.inf)]


class VehicleOptions(Settings):
    keyframe_period: Annotated[float, Quantity("s", "Time between keyframes.", 0.02, 5)] = 0.5
    standstill: StandstillSettings = StandstillSettings()
    """How a standstill is recognised."""
    mounting: tuple[Angle, Angle, Angle] | None = None
    """Roll, pitch and yaw of the sensor in the vehicle's axes (forward, left, up), if known."""
    lever_arm: tuple[Offset, Offset, Offset] | None = None
    """The sensor's place from the middle of the rear axle (forward, left, up), if known."""

    @property
    def known_mounting(self) -> Array | None:
        return None if self.mounting is None else Rotation.from_euler("xyz", self.mounting).as_matrix()


def without_factors(problem: Problem, names: Collection[str]) -> Problem:
    """A copy that lacks the factors of these names. A user's factors of the same families stay."""
    problem = problem.restarted({})
    problem.batches = [batch for batch in problem.batches if batch.term.name not in names]
    return problem


def add_constant(
    problem: Problem, prior: Family, manifold: Manifold, initial: Array, known: object = None, **data: Array
) -> Variables:
    """A constant named after its prior. It is held if it is known, or if that prior is switched off."""
    variable = problem.variables(prior.name, manifold, initial if known is None else np.asarray(known))
    if known is None and problem.uses(prior):
        problem.add(prior, None, **{prior.name: variable}, **data)
    else:
        problem.hold(variable)
    return variable


def add_inertial(
    problem: Problem, intervals: ImuIntervals, guess: InitialGuess, gravity: Gravity, earth_rate: Array | None = None
) -> None:
    t = intervals.t
    pose = problem.variables("pose", POSE, guess.pose, t)
    problem.chain = "pose"
    velocity = problem.variables("velocity", VECTOR3, guess.velocity, t)
    # Each bias belongs to the interval that follows; the last keyframe has one so that all three blocks line up.
    bias = problem.variables("bias", IMU_BIAS, np.broadcast_to(guess.bias, (len(t), 6)), t)
    add_constant(problem, inertial.imu_scale, inertial.IMU_SCALE, np.zeros(12))
    problem.add(priors.start, pose=pose[0], rotation=rotation_of(guess.pose[0]), position=position_of(guess.pose[0]))
    ends = {"pose": pose[:-1], "velocity": velocity[:-1], "next_pose": pose[1:], "next_velocity": velocity[1:]}
    noise = {"vibration": intervals.vibration, "shock": np.zeros((3, 3)), "gap": intervals.gap}
    down = gravity.at(position_of(guess.pose[:-1]))
    problem.add(inertial.imu, None, **ends, bias=bias[:-1], steps=intervals.steps, **noise, gravity=down)
    add_bias_model(problem, intervals, earth_rate)


def add_bias_model(problem: Problem, intervals: ImuIntervals, earth_rate: Array | None) -> None:
    """The biases' walk and prior. The Earth's share of the readings is taken at the problem's starting values."""
    bias, earth = problem["bias"], earth_readings(problem.initial, earth_rate)
    change = np.diff(intervals.mean, axis=0, append=intervals.mean[-1:])
    ends = {"bias": bias[:-1], "next_bias": bias[1:], "imu_scale": problem["imu_scale"]}
    problem.add(inertial.bias_walk, None, **ends, change=change, earth=np.diff(earth, axis=0), dt=intervals.dt)
    rows = slice(1) if problem.uses(inertial.bias_walk) else slice(None)
    problem.add(inertial.bias_prior, bias=bias[rows], earth=earth[rows])


def earth_readings(state: State, earth_rate: Array | None) -> Array:
    """What the Earth's rotation adds to the force and the turn rate, over the interval after each keyframe."""
    rotation, velocity = rotation_of(state["pose"]), state["velocity"]
    if earth_rate is None:
        return np.zeros((len(velocity), 6))
    readings = np.hstack([unrotate(rotation, 2 * np.cross(earth_rate, velocity)), unrotate(rotation, earth_rate)])
    return (readings + np.vstack([readings[1:], readings[-1:]])) / 2


def add_nhc(
    problem: Problem,
    intervals: ImuIntervals,
    guess: InitialGuess,
    gravity: Gravity,
    options: VehicleOptions,
    segments: MountSegments | None = None,
    slack: Array | None = None,
) -> None:
    """The non-holonomic constraint on every interval in which the sensor is mounted, with each segment's calibration.

    `slack` multiplies its sigma, per interval, and should take few distinct values.
    """
    segments = segments or MountSegments.between(np.zeros(len(intervals), bool))
    known = options.known_mounting
    mounting = add_constant(problem, nhc.mounting, ROTATION, guess.mounting, known, guess=guess.mounting)
    lever_arm = add_constant(problem, nhc.lever_arm, VECTOR3, np.zeros((len(mounting), 3)), options.lever_arm)
    suspension = add_constant(problem, nhc.suspension, nhc.SUSPENSION, np.zeros(2))
    for rows, term in _group_by_slack(problem, nhc.nhc, ~segments.handled, slack):
        arguments = {
            "pose": problem["pose"][rows],
            "velocity": problem["velocity"][rows],
            "bias": problem["bias"][rows],
            "mounting": mounting[segments.number[rows]],
            "lever_arm": lever_arm[segments.number[rows]],
            "suspension": suspension,
            **{name: column[rows] for name, column in nhc_data(intervals).items()},
            "gravity": gravity.at(position_of(guess.pose[rows])),
        }
        problem.add_term(term, None, arguments)


def single_mounting_factor(attachments: Sequence[Attachment]) -> str | None:
    """The name of a user's factor that takes one mounting, and so cannot join a log in which the sensor was moved."""
    terms = (attachment.term for attachment in attachments)
    return next((term.name for term in terms if {"mounting", "lever_arm"} & set(term.family.variables)), None)


def nhc_data(intervals: ImuIntervals) -> dict[str, Array]:
    """The preintegrated means, under the names that the `nhc` family gives them."""
    means = intervals.mean_delta_rotation, intervals.mean_timed_rotation, intervals.mean_delta_velocity
    columns = (*means, intervals.force, intervals.rate, intervals.dt)
    return dict(zip(("carry", "fall", "push", "force", "rate", "dt"), columns, strict=True))


def add_zupts(problem: Problem, intervals: ImuIntervals, standing: Mask, turn_slack: Array | None = None) -> None:
    """`turn_slack` multiplies the sigma of `zero_rotation`, per interval, and should take few distinct values."""
    pose = problem["pose"]
    for family, slack in ((zupt.zero_displacement, None), (zupt.zero_rotation, turn_slack)):
        for rows, term in _group_by_slack(problem, family, standing, slack):
            problem.add_term(term, None, {"pose": pose[rows], "next_pose": pose[rows + 1], "dt": intervals.dt[rows]})


def _group_by_slack(
    problem: Problem, family: Family, chosen: Mask, slack: Array | None
) -> Iterator[tuple[Indices, Term]]:
    """The chosen rows in groups of one slack, each with the family's sigma multiplied by it."""
    if problem.uses(family):
        term, slack = problem.terms[family.name], np.ones(len(chosen)) if slack is None else slack
        for times in np.unique(slack[chosen]).tolist():
            yield np.flatnonzero(chosen & (slack == times)), term.changed(sigma=times * term.parameters["sigma"])


def add_attitude(problem: Problem, measured: Array, moving: Mask) -> None:
    """The device's own attitude per interval, where it gave one and the vehicle moves."""
    rows = np.flatnonzero(moving & np.isfinite(measured[:, 0, 0]))
    if problem.uses(attitude.attitude) and len(rows):
        turn = yaw_between(measured[rows], rotation_of(problem.initial["pose"][rows])).sum()
        offset = problem.variables("north_offset", SCALAR, np.angle(turn))
        problem.add(attitude.attitude, pose=problem["pose"][rows], north_offset=offset, measured=measured[rows])


def add_compass(problem: Problem, intervals: ImuIntervals, moving: Mask, *, always: bool = False) -> None:
    """Magnetic factors where the vehicle moves: at rest they would count one local disturbance over and over.

    Their constants are added only if it ever does, or `always`.
    """
    absolute, relative = magnetic_heading.magnetic_absolute, magnetic_heading.magnetic_relative
    wanted = (problem.uses(absolute) or problem.uses(relative)) and (always or moving.any())
    if intervals.magnetic is None or not wanted:
        return
    pose, reading, turn = problem["pose"], intervals.magnetic, intervals.mean_delta_rotation.mT
    rows, rotation = np.flatnonzero(moving), rotation_of(problem.initial["pose"])
    first_bias, first_field = fit_compass(rotation[rows], reading[rows], turn[rows])
    estimated = problem.uses(magnetic_heading.magnetometer_bias)
    bias = add_constant(problem, magnetic_heading.magnetometer_bias, VECTOR3, first_bias * estimated)
    if problem.uses(absolute):
        field = problem.variables("mean_field", VECTOR3, first_field)
        problem.add(magnetic_heading.mean_field, mean_field=field)
        arguments = {"reading": reading[rows], "turn": turn[rows]}
        problem.add(absolute, pose=pose[rows], magnetometer_bias=bias, mean_field=field, **arguments)
    rows = rows[rows < len(intervals) - 1]
    earlier = {"pose": pose[rows], "reading": reading[rows], "turn": turn[rows]}
    later = {"next_pose": pose[rows + 1], "next_reading": reading[rows + 1], "next_turn": turn[rows + 1]}
    problem.add(relative, None, magnetometer_bias=bias, **earlier, **later)


def fit_compass(rotation: Array, reading: Array, turn: Array) -> tuple[Array, Array]:
    """The bias b and the mean field E that best satisfy R m = R b + E. What the turns do not show goes to the bias."""
    design = np.concatenate([rotation @ turn, np.broadcast_to(np.eye(3), rotation.shape)], axis=2).reshape(-1, 6)
    ridge = np.diag(np.repeat([1e-3, 1e-1], 3))
    solved = np.linalg.solve(design.T @ design + ridge, design.T @ rotate(rotation, reading).ravel())
    return solved[:3], solved[3:]


def between_keyframes(t: Array, pose: Array, velocity: Array, at: Array) -> Trajectory:
    return Trajectory(at, *positions_between(t, pose, velocity, at), interpolate_rotations(at, t, rotation_of(pose)))

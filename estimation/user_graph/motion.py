"""Built-in families that measure motion: odometry and the IMU. Their rows are preintegrated between keyframes."""

from collections.abc import Iterator
from functools import partial
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from estimation import progress
from estimation.errors import apart
from estimation.graph import expressions, lookup
from estimation.graph.expressions import Expression
from estimation.graph.stated import Geometry
from estimation.graph.variables import Block
from estimation.user_graph import preintegration
from estimation.user_graph.binding import Binder, OutsideKeyframesError, UnusableRowsError
from estimation.user_graph.preintegration import TimeSlices
from estimation.user_graph.template import Sigma, template
from estimation.user_graph.values import ODOMETRY_MOUNT, add_link, on_mount
from factors.core.geometry import STANDARD_GRAVITY, Array, Indices, exp, poses
from factors.core.kinds import Axis, Kind
from factors.core.manifolds import IMU_BIAS, POSE, ROTATION, SCALAR, VECTOR3, Rigid
from factors.core.units import Quantity
from factors.general import operations
from factors.general.measurement import root_of
from factors.navigation import inertial

Covers = Literal["before", "after", "around"]

_RATES = {"x": "vx", "y": "vy", "z": "vz", "roll": "wx", "pitch": "wy", "yaw": "wz"}
_ALIASES = {"vx": "speed", "wz": "yaw_rate", "dx": "distance"}
_INCREMENTS = [*(f"d{name}" for name in (*_RATES, "qx", "qy", "qz", "qw")), "distance"]
_SPEEDS = [*_RATES.values(), "speed", "yaw_rate", "left", "right", "steering"]
_CALIBRATIONS = {
    "odometry_scale": "optional: a scalar near one, which multiplies the measured distances",
    "turn_scale": "optional: the same for the measured turns about z",
    "yaw_rate_bias": "optional: a scalar in rad/s, which is taken from the measured turn rate",
}
_AUTO_START_SHARE, _MAX_RADIUS = 0.04, 20.0  # share of the motion; m: the radius of the least turning that counts
_MAX_PAUSE = 20.0  # usual steps between two rows: a longer pause gets a warning
_IMU_COLUMNS = [*(Axis(f"a{axis}", "m/s^2") for axis in "xyz"), *(Axis(f"g{axis}", "rad/s") for axis in "xyz")]


@template({"pose": "a pose, timed", "odometry_mount": ODOMETRY_MOUNT, **_CALIBRATIONS}, [*_INCREMENTS, *_SPEEDS])
def odometry(
    binder: Binder,
    sigma: Sigma = None,
    covers: Annotated[
        Covers | None,
        Field(description="The time that a row stands for: by default `before` for increments, `around` for speeds."),
    ] = None,
    track: Annotated[float, Quantity("m", "Distance between the wheels, for `left` and `right`.")] | None = None,
    wheelbase: Annotated[float, Quantity("m", "Distance between the axles, for `steering`.")] | None = None,
) -> None:
    """Motion in the body's own axes, summed between the keyframes with its covariance. The table needs `t`.

    | the table has | columns | σ of each row |
    |---|---|---|
    | increments | dx, dyaw, and any of dy, dz, droll, dpitch; or dqx to dqw | x, y, [z, roll, pitch,] yaw |
    | arcs | distance, dyaw | the same |
    | speeds | speed, yaw_rate; or any of vx, vy, vz, wx, wy, wz | the same, per second |
    | wheels | left, right, in m/s, with `track`; or speed, steering, with `wheelbase` | the same, per second |

    An axis without a column is measured as zero. The calibrations act to first order over each interval.
    """
    kind, block = binder.kind("pose"), _timed_poses(binder)
    incremental = any(map(binder.has, _INCREMENTS))
    t = binder.times()
    axes = [Axis(f"d{name}", unit) if incremental else Axis(_RATES[name], f"{unit}/s") for name, unit in kind.axes]
    if incremental:
        rows = _increments(binder, kind, axes)  # (rows, dimension)
    else:
        rows = _speeds(binder, axes, track, wheelbase)[:, kind.tangent_order]
    sigmas = binder.in_tangent_order(binder.sigmas(sigma, axes, guess=_auto_start_sigmas(rows, kind)), kind)
    covers = covers or ("before" if incremental else "around")
    parts = []
    for keyframes, own, slices, spans in _by_track(binder, block, t, covers):
        scale = 1.0 if incremental else spans[:, None]
        motion = preintegration.preintegrate(kind.manifold, rows[own] * scale, (sigmas[own] * scale) ** 2, slices)
        parts.append((keyframes[slices.intervals], own[slices.row[slices.firsts]], *motion))
    starts, first_rows, measured, covariance = map(np.concatenate, zip(*parts, strict=True))
    on_keyframes = binder.on_keyframes(binder.problem[block.name][starts], first_rows)
    _add_steps(on_keyframes, measured, root_of(np.linalg.inv(covariance)))


def _auto_start_sigmas(twists: Array, kind: Kind) -> Array:
    """Where `sigma: auto` starts. Odometry that is trusted too little at first lets the start fold the path up."""
    assert isinstance(kind.manifold, Rigid)
    parts = twists[:, kind.manifold.shift], twists[:, kind.manifold.turn]
    shift, turn = (np.sqrt(np.mean(np.sum(part**2, axis=1))) for part in parts)  # root mean squares
    turn = max(turn, shift / _MAX_RADIUS)
    return np.array([_AUTO_START_SHARE * (turn if axis.unit == "rad" else shift) + 1e-6 for axis in kind.axes])


def _timed_poses(binder: Binder) -> Block:
    block = binder.block("pose")
    if not isinstance(block.manifold, Rigid) or block.times is None:
        raise binder.fault(f"'{block.name}' must be a pose with `at`; for others, use `between`", "join", "pose")
    return block


def _increments(binder: Binder, kind: Kind, axes: list[Axis]) -> Array:
    """Each row's twist, in GTSAM's order."""
    arcs, quaternion = binder.has("distance") and not binder.has("dx"), binder.has("dqw") and kind.manifold == POSE
    axes = [Axis(f"d{name}", unit) for name, unit in kind.columns] if quaternion else axes
    rows = np.zeros((len(binder), len(axes)))
    for place, (name, unit) in enumerate(axes):
        name = "distance" if arcs and place == 0 else name
        if binder.has(name) or name in ("dx", "dyaw"):
            rows[:, place] = binder.column(name, unit, blanks=True)
    binder.refuse(np.isnan(rows).any(axis=1), "an increment is blank, so its motion would be lost; fill it")
    return rows[:, kind.tangent_order] if arcs and not quaternion else kind.manifold.log(kind.from_rows(rows))


def _speeds(binder: Binder, axes: list[Axis], track: float | None, wheelbase: float | None) -> Array:
    rows = np.zeros((len(binder), len(axes)))
    for place, (name, unit) in enumerate(axes):
        name = name if binder.has(name) else _ALIASES.get(name, name)
        derived = (track or wheelbase) and name == "yaw_rate" or (track and name == "speed")  # noqa: RUF021
        if not derived and (binder.has(name) or name in _ALIASES.values()):
            if not binder.has(name) and (binder.has("left") or binder.has("steering")):
                raise binder.fault("`left` and `right` need the key `track`, and `steering` needs `wheelbase`")
            rows[:, place] = binder.column(name, unit)
    if track:
        left, right = binder.column("left", "m/s"), binder.column("right", "m/s")
        rows[:, 0], rows[:, -1] = (left + right) / 2, (right - left) / track
    elif wheelbase:
        rows[:, -1] = rows[:, 0] * np.tan(binder.column("steering", "rad")) / wheelbase
    return rows


def _by_track(
    binder: Binder, block: Block, t: Array, covers: Covers
) -> Iterator[tuple[Indices, Indices, TimeSlices, Array]]:
    """Per track: its keyframes, its rows in time order, their slices, and how long each row lasts."""
    times, labels, found = np.asarray(block.times), binder.labels("pose", block, binder.target("pose")[1]), False
    for keyframes, rows in lookup.tracks(block, labels, len(t)):
        rows = rows[np.argsort(t[rows], kind="stable")]
        if (repeats := np.diff(t[rows], prepend=-np.inf) <= lookup.SAME_TIME).any():
            raise UnusableRowsError(np.isin(np.arange(len(t)), rows[repeats]), "that repeat an earlier row's time")
        if len(rows) < 2:
            continue
        own, steps = t[rows], np.diff(t[rows])
        if steps.max() > _MAX_PAUSE * np.median(steps) and steps.max() > 1:
            pause = f"{binder.table.name} pauses for {steps.max():.1f} s at t = {own[steps.argmax()]:.1f} s"
            progress.warn(f"{binder.attachment.entry.title}: {pause}; the rows beside it are taken to cover that")
        bounds = np.concatenate([own[:1], own[:-1] + steps / 2, own[-1:]]) if covers == "around" else own
        rows = {"before": rows[1:], "after": rows[:-1], "around": rows}[covers]
        if len((slices := preintegration.slice_time(bounds, times[keyframes])).intervals):
            found = True
            yield keyframes, rows, slices, np.diff(bounds)
    if not found:
        fatal = apart(binder.table.name, t, f"the keyframes of '{block.name}'", times)
        raise OutsideKeyframesError(np.ones(len(t), dtype=bool), None, fatal)


def _add_steps(binder: Binder, measured: Array, root: Array) -> None:
    first, second = binder.variable("pose"), binder.variable("next_pose")
    found = {name: value for name in _CALIBRATIONS if (value := binder.calibration(name)) is not None}
    if odd := [name for name, value in found.items() if not SCALAR.takes(value.manifold)]:
        raise binder.fault(f"'{odd[0]}' must be a scalar", "join", odd[0])
    first, second = on_mount(binder, "odometry_mount", first, second)
    if not found:
        return add_link(binder, first, second, measured, root)
    step = _apply_calibrations(expressions.known(measured, first.manifold), binder, found)
    error = expressions.between(step, expressions.between(first, second))
    link = Geometry("link", measured, first, second)
    return binder.add_measured(error, first.manifold.origin(1), root, link, relative=True)


def _apply_calibrations(step: Expression, binder: Binder, found: dict[str, Expression]) -> Expression:
    kind = step.manifold
    assert isinstance(kind, Rigid)
    yaw = kind.log(np.asarray(step.known))[:, kind.turn.stop - 1]
    dt = binder.moments["next_pose"] - binder.moments["pose"]
    if scale := found.get("odometry_scale"):
        shift = expressions.position_of(step)
        shift = expressions.apply(shift.manifold, operations.scaled, shift, scale)
        step = expressions.pose_of(kind, expressions.attitude_of(step), shift)
    if "turn_scale" in found or "yaw_rate_bias" in found:
        one, zero = expressions.known(np.ones(len(yaw))), expressions.known(np.zeros(len(yaw)))
        terms = found.get("turn_scale", one), one, found.get("yaw_rate_bias", zero)
        yaw_correction = expressions.weighted_sum(np.column_stack([yaw, -yaw, -dt]), *terms)
        step = expressions.apply(kind, partial(operations.turned_by, kind), step, yaw_correction)
    return step


@template(
    {
        "pose": "a pose3, timed: the IMU's own",
        "velocity": "a vector of 3 at the same times, in world axes",
        "bias": "an imu-bias, constant or with `at` and `walk`",
    },
    [axis.name for axis in _IMU_COLUMNS],
)
def imu(
    binder: Binder,
    accel_noise: Annotated[float, Quantity("m/s^2/sqrt(Hz)", "Accelerometer noise density.")] = 0.015,
    gyro_noise: Annotated[float, Quantity("rad/s/sqrt(Hz)", "Gyroscope noise density.")] = 1.2e-3,
    gravity: Annotated[float, Quantity("m/s^2", "Gravity, which points along −z.")] = STANDARD_GRAVITY,
) -> None:
    """GTSAM's `ImuFactor` between every two keyframes, from the columns t, ax, ay, az, gx, gy, gz."""
    block, t, samples = _timed_poses(binder), binder.times(), binder.columns(_IMU_COLUMNS)
    parts = []
    for keyframes, own, slices, _ in _by_track(binder, block, t, "around"):
        rows = np.column_stack([samples[own[slices.row]], slices.dt])
        steps = np.empty(len(slices.firsts), dtype=object)
        for place, part in enumerate(np.split(rows, slices.firsts[1:])):
            # A single step would leave the covariance singular.
            steps[place] = part if len(part) > 1 else np.repeat(part * [1, 1, 1, 1, 1, 1, 0.5], 2, axis=0)
        attitude = preintegration.running_product(ROTATION, exp(rows[:, 3:6] * slices.dt[:, None]))
        delta_rotation = ROTATION.between(attitude[slices.firsts], attitude[slices.stops])
        force = np.add.reduceat(rows[:, :3] * rows[:, 6:], slices.firsts)
        parts.append((keyframes[slices.intervals], own[slices.row[slices.firsts]], steps, delta_rotation, force))
    starts, first_rows, steps, delta_rotation, force = map(np.concatenate, zip(*parts, strict=True))
    on_keyframes = binder.on_keyframes(binder.problem[block.name][starts], first_rows)
    arguments = {name: on_keyframes.variable(name) for name in ("pose", "velocity", "next_pose", "next_velocity")}
    arguments["bias"] = on_keyframes.nearest("bias")
    for name, kind in (("pose", POSE), ("velocity", VECTOR3), ("bias", IMU_BIAS)):
        if arguments[name].manifold != kind or arguments[name].variables is None:
            raise binder.fault(f"'{name}' must be {imu.arguments[name]}", "join", name)
    data = {
        "steps": steps,
        "vibration": np.zeros((2, 3, 3)),
        "gap": 0.0,
        "shock": np.zeros((3, 3)),
        "gravity": np.array([0, 0, -gravity]),
    }
    rotation_only = poses(delta_rotation, np.zeros((len(delta_rotation), 3)))
    link = Geometry("link", rotation_only, arguments["pose"], arguments["next_pose"], force)
    on_keyframes.add(inertial.imu, arguments | data, link, accel_noise=accel_noise, gyro_noise=gyro_noise)

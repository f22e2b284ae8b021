"""Built-in families on any kind of variable: its value, its change between two moments, and how it may wander."""

from dataclasses import replace

import numpy as np

from estimation.graph import expressions
from estimation.graph.expressions import Expression
from estimation.graph.stated import Geometry
from estimation.user_graph.binding import Binder
from estimation.user_graph.template import Sigma, add_measurement, template
from factors.core.geometry import Array
from factors.core.kinds import EULER, KINDS, QUATERNION, XYZ, Axis, Kind
from factors.core.manifolds import Manifold, Rigid
from factors.general import operations
from factors.general.measurement import relative_measurement, root_of

_VALUE_COLUMNS = ["value", *(axis.name for axis in (*XYZ, *EULER, *QUATERNION))]
ODOMETRY_MOUNT = "optional: the pose of the sensor that measured the motion, in the body's axes"


@template({"variable": "any kind"}, _VALUE_COLUMNS)
def prior(binder: Binder, sigma: Sigma = None) -> None:
    """A variable's whole value is measured.

    The columns are those of its own table, such as x, y, yaw. A pose's position is compared in world axes.

        r = (variable ⊖ measured) / σ
    """
    kind, value = binder.kind("variable"), binder.variable("variable")
    measured = binder.values(kind)
    binder.add_measured(value, measured, binder.root(sigma, kind), Geometry("prior", measured, value))


@template(
    {
        "pose": "a pose, or any other kind",
        "other": "one of the same kind; by default the same variable, chosen by the column that it is joined to",
        "odometry_mount": ODOMETRY_MOUNT,
    },
    [*_VALUE_COLUMNS, *(f"d{name}" for name in _VALUE_COLUMNS[1:])],
)
def between(binder: Binder, sigma: Sigma = None) -> None:
    """The pose `other`, as seen from `pose`: a loop closure, or a relative pose from a camera or a lidar.

    The columns are x, y, yaw; or x, y, z with qx, qy, qz, qw or roll, pitch, yaw. All may have a `d` in front. For
    vectors it is the plain difference.

        r = log(measured⁻¹ ∘ pose⁻¹ ∘ other) / σ
    """
    kind = binder.kind("pose")
    first, second = binder.variable("pose"), binder.variable("other", like="pose")
    if not first.manifold.takes(second.manifold):
        raise binder.fault(f"'other' is a {second.manifold}, and 'pose' a {first.manifold}", "join", "other")
    require_distinct(binder, first, second)
    prefix = "d" * (binder.has(f"d{kind.axes[0].name}") or binder.has("dqw"))
    measured, root = binder.values(kind, prefix), binder.root(sigma, kind)
    first, second = on_mount(binder, "odometry_mount", first, second)
    add_link(binder, first, second, measured, root)


def require_distinct(binder: Binder, first: Expression, second: Expression) -> None:
    if first.variables is not None and second.variables is not None:
        remedy = "correct the row, or name the other one's column in `join`"
        binder.refuse(first.variables.keys == second.variables.keys, f"it joins a variable to itself; {remedy}")


def add_link(binder: Binder, first: Expression, second: Expression, measured: Array, root: Array) -> None:
    """Between-factors."""
    arguments = {"first": first, "second": second, "measured": measured, "root": root}
    link = Geometry("link", measured, first, second)
    binder.add(relative_measurement(first.manifold), arguments, link, relative=True)


def on_mount(binder: Binder, argument: str, *poses: Expression) -> tuple[Expression, ...]:
    """The poses of a sensor on these bodies, if that argument is given: as a pose, a point or a rotation."""
    if (mount := binder.calibration(argument)) is None:
        return poses
    kind, count = poses[0].manifold, len(binder)
    if isinstance(kind, Rigid) and mount.manifold == Manifold(kind.space):
        mount = expressions.pose_of(kind, expressions.known(kind.attitudes.origin(count), kind.attitudes), mount)
    elif isinstance(kind, Rigid) and mount.manifold == kind.attitudes:
        mount = expressions.pose_of(kind, mount, expressions.known(np.zeros((count, kind.space))))
    if mount.manifold != kind or type(kind) is Manifold:
        cause = f"'{argument}' is a {mount.manifold} on a {kind}; it must be a pose, a point or a rotation on a pose"
        raise binder.fault(f"{cause}; to leave it out, set `join: {{{argument}: null}}`", "join", argument)
    return tuple(expressions.composed(pose, mount) for pose in poses)


@template({"pose": "a pose or a point", "other": "the same, chosen by the column that it is joined to"})
def same_place(binder: Binder, sigma: Sigma = None) -> None:
    """The position is the same at two times, whatever the heading: a loop closure with no measurement.

    r = (p_other − p) / σ
    """
    first, second = binder.variable("pose"), binder.variable("other", like="pose")
    require_distinct(binder, first, second)
    change = expressions.between(point_of(binder, "pose", first), point_of(binder, "other", second))
    size = change.manifold.dimension
    add_measurement(binder, change, list(XYZ[:size]), np.zeros((len(binder), size)), sigma, relative=True)


def point_of(binder: Binder, argument: str, value: Expression) -> Expression:
    point = expressions.position_of(value)
    if point.manifold not in (Manifold(2), Manifold(3)):
        raise binder.fault(f"'{argument}' is a {value.manifold}; it must be a pose or a point", "join", argument)
    return point


def _step(binder: Binder, argument: str) -> tuple[Expression, Expression, Array]:
    """A timed variable at one moment and at the next, and the time between."""
    if binder.block(argument).times is None:
        raise binder.fault(f"'{binder.block(argument).name}' is a constant; give it `at`", "join", argument)
    first, second = binder.variable(argument), binder.variable(f"next_{argument}")
    return first, second, binder.moments[f"next_{argument}"] - binder.moments[argument]


@template({"variable": "any kind, timed"})
def random_walk(binder: Binder, sigma: Sigma = None) -> None:
    """A variable drifts, as with its own key `walk`. Here the drift can have a loss, or `sigma: auto`.

    r = log(x⁻¹ ∘ x') / (σ √dt),  with σ per √s
    """
    kind, (first, second, dt) = binder.kind("variable"), _step(binder, "variable")
    root = binder.root(sigma, kind, "/sqrt(s)") / np.sqrt(dt)[:, None, None]
    add_link(binder, first, second, kind.manifold.origin(len(dt)), root)


@template({"pose": "a pose, a point, a vector or a scalar; timed", "velocity": "its rate of change, in world axes"})
def constant_velocity(binder: Binder, sigma: Sigma = None) -> None:
    """The velocity is a random walk, and the position its integral. A clock's offset and drift follow it too.

    σ is the velocity's walk, such as `0.5 m/s/sqrt(s)`.

        r = Q^(−1/2) (p' − p − v dt,  v' − v),   Q = σ² [[dt³/3, dt²/2], [dt²/2, dt]]
    """
    kind, (first, second, dt) = binder.kind("pose"), _step(binder, "pose")
    first, second = expressions.position_of(first), expressions.position_of(second)
    rate, next_rate, _ = _step(binder, "velocity")
    if not first.manifold.takes(rate.manifold):
        raise binder.fault(f"'velocity' is a {rate.manifold}; it must be a {first.manifold}", "join", "velocity")
    size, one = rate.manifold.dimension, np.ones(len(dt))
    moved = expressions.weighted_sum(np.column_stack([one, -one, -dt]), second, first, rate)
    change = expressions.apply(Manifold(2 * size), operations.side_by_side, moved, expressions.between(rate, next_rate))
    walk = binder.sigmas(sigma, _rate_axes(kind, size), "/sqrt(s)")
    binder.noise = replace(binder.noise, axes=[*binder.noise.axes] * 2, sigmas=[*binder.noise.sigmas] * 2)
    information = np.array([[12 / dt**3, -6 / dt**2], [-6 / dt**2, 4 / dt]])  # σ² Q⁻¹: (2, 2, factors)
    unit_root = root_of(np.moveaxis(information, 2, 0))
    root = np.einsum("nij,nab->niajb", unit_root, np.eye(size) / walk[:, None]).reshape(len(dt), 2 * size, -1)
    binder.add_measured(change, np.zeros(2 * size), root, None)


def _rate_axes(kind: Kind, size: int) -> list[Axis]:
    axes = KINDS[f"point{size}"].axes if isinstance(kind.manifold, Rigid) else kind.axes
    return [Axis(name, unit and f"{unit}/s") for name, unit in axes]

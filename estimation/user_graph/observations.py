"""Built-in families that observe places: positions, ranges, bearings, and the velocity along a body's axes."""

from functools import partial

import numpy as np

from estimation.graph import expressions
from estimation.graph.expressions import Expression
from estimation.graph.stated import Geometry
from estimation.user_graph.binding import Binder
from estimation.user_graph.template import Sigma, add_measurement, template
from estimation.user_graph.values import on_mount, point_of, require_distinct
from factors.core.geometry import Array
from factors.core.kinds import XYZ, Axis
from factors.core.manifolds import SCALAR, Manifold, Rigid
from factors.general import operations

_MOUNT = "optional: the sensor's pose, place or rotation in the body's axes"
_POINT = "a point or a pose; without one, the columns x, y, z give a known place"
_RANGE_CALIBRATION = {"scale": "optional: a scalar near one", "range_bias": "optional: a scalar, in metres"}
_ANGLES, _RANGE = [Axis("bearing", "rad"), Axis("elevation", "rad")], Axis("range", "m")


@template({"pose": "a pose or a point", "mount": _MOUNT}, "xyz")
def position(binder: Binder, sigma: Sigma = None) -> None:
    """The position is measured in world axes, in those of the columns x, y and z that the table has.

    r = (p − measured) / σ
    """
    point = point_of(binder, "pose", on_mount(binder, "mount", binder.variable("pose"))[0])
    chosen = [place for place in range(point.manifold.dimension) if binder.has(XYZ[place].name)] or [0]
    axes = [XYZ[place] for place in chosen]
    measured = binder.columns(axes)
    geometry = Geometry("position", measured, point) if chosen[:2] == [0, 1] else None
    add_measurement(binder, expressions.components(point, chosen), axes, measured, sigma, geometry)


def _target(binder: Binder, origin: Expression, *, may_be_known: bool = True) -> Expression:
    """The point that is observed from `origin`."""
    size = point_of(binder, "pose", origin).manifold.dimension
    absent = binder.target("point", like="pose" if "point" in binder.attachment.joins else None)[0] is None
    if absent and may_be_known and binder.has("x"):
        return expressions.known(binder.columns(XYZ[:size]))
    target = binder.variable("point", like=None if absent else "pose")
    require_distinct(binder, origin, target)
    if (point := point_of(binder, "point", target)).manifold.dimension != size:
        raise binder.fault(f"'point' has {point.manifold.dimension} dimensions, and 'pose' has {size}", "join", "point")
    return point


def _calibrate_range(binder: Binder, distance: Expression) -> Expression:
    for argument in _RANGE_CALIBRATION:
        if (value := binder.calibration(argument)) is None:
            continue
        if not SCALAR.takes(value.manifold):
            raise binder.fault(f"'{argument}' is a {value.manifold}; it must be a scalar", "join", argument)
        operation = operations.scaled if argument == "scale" else partial(operations.compose, SCALAR)
        distance = expressions.apply(SCALAR, operation, distance, value)
    return distance


@template(
    {"pose": "a pose or a point", "point": _POINT, "mount": _MOUNT, **_RANGE_CALIBRATION}, ["range", *"xyz"], "range"
)
def distance(binder: Binder, sigma: Sigma = None) -> None:
    """The distance to a point, in the column `range`: a radio anchor, an acoustic beacon, or another robot.

    r = (scale · |point − p| + range_bias − range) / σ
    """
    (sensor,) = on_mount(binder, "mount", binder.variable("pose"))
    origin, target = point_of(binder, "pose", sensor), _target(binder, sensor)
    predicted = _calibrate_range(binder, expressions.length(expressions.between(origin, target)))
    measured = binder.columns([_RANGE])
    geometry = Geometry("range", measured, origin, target)
    add_measurement(binder, predicted, [_RANGE], measured, sigma, geometry, relative=target.known is None)


def _in_sensor_axes(binder: Binder, *, may_be_known: bool = True) -> tuple[Expression, Expression, Expression]:
    """The sensor's pose, the point that it sees, and that point in its own axes."""
    (sensor,) = on_mount(binder, "mount", binder.variable("pose"))
    if not isinstance(kind := sensor.manifold, Rigid):
        raise binder.fault(f"'pose' is a {kind}, which has no axes to measure in; it must be a pose", "join", "pose")
    target = _target(binder, sensor, may_be_known=may_be_known)
    return sensor, target, expressions.point_in_body(sensor, target)


def _angle_axes(binder: Binder, local: Expression) -> list[Axis]:
    """In space, the elevation counts only if the table has it."""
    return _ANGLES[: min(local.manifold.dimension - 1, 1 + binder.has("elevation"))]


def _unit_vectors(binder: Binder, axes: list[Axis], size: int) -> Array:
    angles = binder.columns(axes)
    return operations.unit_vector(np.pad(angles, [(0, 0), (0, size - 1 - len(axes))]))


@template({"pose": "a pose", "point": _POINT, "mount": _MOUNT}, ["bearing", "elevation", *"xyz"])
def bearing(binder: Binder, sigma: Sigma = None) -> None:
    """The direction to a point: `bearing`, anticlockwise from the sensor's x axis, and in space perhaps `elevation`.

    r = (atan2(l_y, l_x) − bearing) / σ,   l = Rᵀ (point − p)
    """
    sensor, target, local = _in_sensor_axes(binder)
    axes = _angle_axes(binder, local)
    predicted = expressions.polar(local, len(axes))
    geometry = Geometry("bearing", _unit_vectors(binder, axes, local.manifold.dimension), sensor, target)
    add_measurement(binder, predicted, axes, binder.columns(axes), sigma, geometry, relative=target.known is None)


@template(
    {"pose": "a pose", "point": _POINT, "mount": _MOUNT, **_RANGE_CALIBRATION},
    ["bearing", "elevation", "range", *"xyz"],
)
def bearing_range(binder: Binder, sigma: Sigma = None) -> None:
    """`bearing` and `range` in one factor, which a loss keeps or rejects whole. Its sigmas are in that order."""
    sensor, target, local = _in_sensor_axes(binder)
    axes = _angle_axes(binder, local)
    predicted = expressions.polar(local, len(axes), _calibrate_range(binder, expressions.length(local)))
    measured = binder.columns([*axes, _RANGE])
    seen = _unit_vectors(binder, axes, local.manifold.dimension) * measured[:, -1:]
    geometry = Geometry("sighting", seen, sensor, target)
    add_measurement(binder, predicted, [*axes, _RANGE], measured, sigma, geometry, relative=target.known is None)


@template({"pose": "a pose", "point": "a point or a pose", "mount": _MOUNT}, "xyz")
def relative_position(binder: Binder, sigma: Sigma = None) -> None:
    """A point in the sensor's own axes, in the columns x, y and z, as a lidar or a stereo camera gives it.

    r = (Rᵀ (point − p) − measured) / σ
    """
    sensor, target, local = _in_sensor_axes(binder, may_be_known=False)
    axes = list(XYZ[: local.manifold.dimension])
    measured = binder.columns(axes)
    add_measurement(binder, local, axes, measured, sigma, Geometry("sighting", measured, sensor, target), relative=True)


def _body_velocity(binder: Binder) -> Expression:
    (sensor,), velocity = on_mount(binder, "odometry_mount", binder.variable("pose")), binder.variable("velocity")
    if not isinstance(kind := sensor.manifold, Rigid) or velocity.manifold != Manifold(kind.space):
        raise binder.fault("'pose' must be a pose, and 'velocity' a vector of the same space", "join")
    return expressions.apply(velocity.manifold, partial(operations.vector_in_body, kind), sensor, velocity)


_MOVING = {
    "pose": "a pose",
    "velocity": "a vector, in world axes",
    "odometry_mount": "optional: the vehicle's rotation",
}


@template(_MOVING, ["vx", "vy", "vz"])
def body_velocity(binder: Binder, sigma: Sigma = None) -> None:
    """The velocity along the body's own axes, in those of vx, vy and vz that the table has: wheels, or a Doppler log.

    r = (Rᵀ v − measured) / σ
    """
    own = _body_velocity(binder)
    chosen = [place for place in range(own.manifold.dimension) if binder.has(f"v{XYZ[place].name}")] or [0]
    axes = [Axis(f"v{XYZ[place].name}", "m/s") for place in chosen]
    add_measurement(binder, expressions.components(own, chosen), axes, binder.columns(axes), sigma)


@template(_MOVING)
def nonholonomic(binder: Binder, sigma: Sigma = None) -> None:
    """A wheeled vehicle moves along its x axis only. It needs no table.

    r = (Rᵀ v)_y,z / σ
    """
    own = _body_velocity(binder)
    across = range(1, own.manifold.dimension)
    axes = [Axis(f"v{XYZ[place].name}", "m/s") for place in across]
    add_measurement(binder, expressions.components(own, across), axes, np.zeros((len(binder), len(axes))), sigma)

"""The families that `uses` can name."""

from estimation.user_graph import gtsam_classes, motion, observations, values
from estimation.user_graph.records import nearest_name
from factors.core.declaration import Family
from factors.magnetic_map import floor
from factors.navigation import barometer, zupt

BUILT_IN: dict[str, Family] = {
    family.name: family
    for family in (
        values.prior,
        values.between,
        values.same_place,
        motion.odometry,
        motion.imu,
        observations.position,
        observations.distance,
        observations.bearing,
        observations.bearing_range,
        observations.relative_position,
        observations.body_velocity,
        observations.nonholonomic,
        values.constant_velocity,
        values.random_walk,
        barometer.barometer,
        floor.floor,
        zupt.zero_displacement,
        zupt.zero_rotation,
    )
}


def built_in(uses: str) -> Family:
    """Raises ValueError if there is none of this name."""
    if uses.startswith(gtsam_classes.PREFIX):
        return gtsam_classes.family_of(uses)
    if (name := uses.replace("-", "_")) not in BUILT_IN:
        in_gtsam = uses in gtsam_classes.class_names()
        remedy = f"write '{gtsam_classes.PREFIX}{uses}'" if in_gtsam else nearest_name(uses, BUILT_IN)
        raise ValueError(f"no built-in family is named '{uses}'; {remedy}")
    return BUILT_IN[name]

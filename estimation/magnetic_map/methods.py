"""The methods of the `magnetic-map` and `magnetic-locate` tasks."""

from dataclasses import replace

from estimation.graph import SolverSettings, Term
from estimation.magnetic_locate import baselines, online
from estimation.magnetic_locate.stages import locator
from estimation.magnetic_map import baselines, pipeline
from estimation.method import Method
from factors.general import priors
from factors.magnetic_map import anchors, field_map, floor, loop_closure, site, site_field, street
from factors.navigation import barometer, gnss, inertial, magnetic_heading, nhc, odometer, zupt

# A phone at walking pace on a smooth floor is quieter than one on the road, and the constraints hold more tightly.
_VEHICLE = (
    Term.of(inertial.imu, accel_noise=0.005, gyro_noise="3e-4 rad/s/sqrt(Hz)", accel_vibration=0.2, gyro_vibration=0.2),
    Term.of(inertial.bias_walk),
    Term.of(inertial.bias_prior),
    Term.of(nhc.nhc, sigma=0.02, lateral=0.3),
    Term.of(nhc.mounting),
    Term.of(nhc.mounting_roll),
    Term.of(nhc.lever_arm),
    Term.of(zupt.zero_displacement, sigma=0.005),
    Term.of(site.origin),
    *map(Term.of, (street.street_fix, gnss.gnss_drift, gnss.gnss_speed, gnss.clock_offset)),
)
_REFINEMENTS = (
    Term.of(inertial.imu_scale, accel=0.004, gyro=0.003),
    Term.of(nhc.suspension),
    Term.of(zupt.zero_rotation, sigma="4e-4 rad/s"),
    *map(Term.of, (barometer.barometer, barometer.barometer_drift, barometer.barometer_scale)),
    *map(Term.of, (odometer.odometer, odometer.odometer_scale)),
)
_COMPASS = (
    Term.of(magnetic_heading.magnetic_absolute, sigma=30),
    Term.of(magnetic_heading.magnetometer_bias),
    Term.of(magnetic_heading.mean_field),
)
_RIGID = tuple(map(Term.of, (site.rigid_match, site.heading_bound, site.drive_placement)))
# The weight is for the IMU's noise figures, which are cautious: drives bend by some 0.4 of the sigmas that they give.
_BENDING = (Term.of(site.drive_shape, weight=4), Term.of(loop_closure.place_closure), Term.of(loop_closure.lane))
_FIELD = tuple(map(Term.of, (field_map.magnetic_field, field_map.iron, field_map.iron_drift)))
_SITE_FIELD = (
    replace(Term.of(site_field.site_magnetic_field), name=field_map.magnetic_field.name),
    *map(Term.of, (field_map.iron, field_map.iron_drift, site_field.field_prior, site_field.trust_region)),
    Term.of(site_field.earth_field),
)
_GLOBE = tuple(map(Term.of, (site.entrance_fix, site.map_north, anchors.street_tie, anchors.known_position)))
_START = Term.of(priors.start, distance=10)
_SOLVER = SolverSettings(max_iterations=20, tolerance=1e-3)

MAP_METHODS = (
    Method(
        "graph",
        "Dead reckoning, matching, loop closures and floors, then the field estimated together with the paths.",
        pipeline.build_map,
        [
            *_VEHICLE,
            *_REFINEMENTS,
            Term.of(site.site_field),
            Term.of(site.field_north),
            *_COMPASS,
            *_RIGID,
            *_BENDING,
            Term.of(floor.level),
            *_SITE_FIELD,
            *_GLOBE,
            Term.of(anchors.survey_lever, enabled=False),
        ],
        pipeline.GraphOptions(),
        solves_graph=True,
        solver=SolverSettings(max_iterations=30, tolerance=3e-4),
    ),
    Method(
        "paper",
        "The car-park paper: joint dead reckoning, rigid placement, and one tightly coupled graph with floors.",
        baselines.build_map,
        [
            *_VEHICLE,
            _START,
            Term.of(site.field_north),
            Term.of(magnetic_heading.magnetic_relative, sigma=6),
            *_COMPASS,
            *_RIGID,
            Term.of(
                loop_closure.loop_closure, across=1.1
            ),  # with no variable for a drive's lane, its spread counts here
            *map(Term.of, (loop_closure.magnetic_consistency, floor.floor)),
            *_GLOBE,
        ],
        baselines.PaperOptions(),
        solves_graph=True,
        solver=_SOLVER,
    ),
)

LOCATE_METHODS = (
    Method(
        "graph",
        "Matching finds the drive; map factors on its own graph then place it.",
        locator.locate,
        [*_VEHICLE, *_REFINEMENTS, *_COMPASS, _START, *_RIGID, *_BENDING, *_FIELD, Term.of(field_map.map_height)],
        locator.LocateOptions(),
        solves_graph=True,
        solver=_SOLVER,
        online=online.replay,
    ),
    Method(
        "paper",
        "The car-park paper's positioning: the last 25 m of the field, matched by brute force.",
        baselines.match_sequences,
        _VEHICLE,
        baselines.SequenceOptions(),
    ),
)

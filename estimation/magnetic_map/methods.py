"""The methods of the `magnetic-map` task, and the groups of families that locating shares with them."""

from dataclasses import replace

from estimation.graph import SolverSettings, Term
from estimation.magnetic_map import baselines, pipeline
from estimation.magnetic_map.options import MapGraphOptions, MapPaperOptions
from estimation.method import Method
from factors.general import priors
from factors.magnetic_map import anchors, field_map, floor, loop_closure, site, site_field, street
from factors.navigation import barometer, gnss, inertial, magnetic_heading, nhc, odometer, zupt

# A phone at walking pace on a smooth floor is quieter than one on the road, and the constraints hold more tightly.
VEHICLE_TERMS = (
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
AIDING_TERMS = (
    Term.of(inertial.imu_scale, accel=0.004, gyro=0.003),
    Term.of(nhc.suspension),
    Term.of(zupt.zero_rotation, sigma="4e-4 rad/s"),
    *map(Term.of, (barometer.barometer, barometer.barometer_drift, barometer.barometer_scale)),
    *map(Term.of, (odometer.odometer, odometer.odometer_scale)),
)
COMPASS_TERMS = (
    Term.of(magnetic_heading.magnetic_absolute, sigma=30),
    Term.of(magnetic_heading.magnetometer_bias),
    Term.of(magnetic_heading.mean_field),
)
RIGID_TERMS = tuple(map(Term.of, (site.rigid_match, site.heading_bound, site.drive_placement)))
# The weight is for the IMU's noise figures, which are cautious: drives deform by some 0.4 of the sigmas that they give.
CLOSURE_TERMS = (Term.of(site.drive_shape, weight=4), Term.of(loop_closure.place_closure), Term.of(loop_closure.lane))
_FIELD_TERMS = (
    replace(Term.of(site_field.site_magnetic_field), name=field_map.magnetic_field.name),
    *map(Term.of, (field_map.iron, field_map.iron_drift, site_field.field_prior, site_field.trust_region)),
    Term.of(site_field.earth_field),
)
_ANCHOR_TERMS = tuple(map(Term.of, (site.entrance_fix, site.map_north, anchors.street_tie, anchors.known_position)))
START_TERM = Term.of(priors.start, distance=10)
BRIEF_SOLVE = SolverSettings(max_iterations=20, tolerance=1e-3)

MAP_METHODS = (
    Method(
        "graph",
        "Dead reckoning, matching, loop closures and floors, then the field estimated together with the paths.",
        pipeline.build_map,
        [
            *VEHICLE_TERMS,
            *AIDING_TERMS,
            Term.of(site.site_field),
            Term.of(site.field_north),
            *COMPASS_TERMS,
            *RIGID_TERMS,
            *CLOSURE_TERMS,
            Term.of(floor.level),
            *_FIELD_TERMS,
            *_ANCHOR_TERMS,
            Term.of(anchors.survey_lever, enabled=False),
        ],
        MapGraphOptions(),
        solves_graph=True,
        solver=SolverSettings(max_iterations=30, tolerance=3e-4),
    ),
    Method(
        "paper",
        "The car-park paper: joint dead reckoning, rigid placement, and one tightly coupled graph with floors.",
        baselines.build_map,
        [
            *VEHICLE_TERMS,
            START_TERM,
            Term.of(site.field_north),
            Term.of(magnetic_heading.magnetic_relative, sigma=6),
            *COMPASS_TERMS,
            *RIGID_TERMS,
            # With no variable for a drive's lane, its spread counts here.
            Term.of(loop_closure.loop_closure, across=1.1),
            *map(Term.of, (loop_closure.magnetic_consistency, floor.floor)),
            *_ANCHOR_TERMS,
        ],
        MapPaperOptions(),
        solves_graph=True,
        solver=BRIEF_SOLVE,
    ),
)

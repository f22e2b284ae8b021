"""Other vehicles and sensors, a parked start, honest sigmas, and the round and turning Earth."""

from dataclasses import replace

import numpy as np
import pymap3d
import pytest
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from estimation import progress
from estimation.dead_reckoning.records import Fixes, Gravity, Series
from estimation.drive.methods import GRAPH
from estimation.geodesy import Origin
from estimation.trajectory import interpolate
from factors.core.geometry import about_up, exp, rotate
from scenarios.metrics.trajectory import compare
from scenarios.simulators.vehicle import rolling_motion
from tests.estimation.drive.drives import (
    driven,
    failed_checks,
    inside_95,
    rmse,
    simulated,
    smooth,
    winding,
    with_wheels,
    without_fixes,
)

MOUNTING = Rotation.from_rotvec([0.4, -1, 2]).as_matrix()
ANTENNA = (1.2, 0.4, 1.5)
NORTH = Origin(60.0, 10.0, 0.0)


def height_error(estimate, truth):
    return interpolate(truth.t, estimate.trajectory.t, estimate.trajectory.position[:, 2]) - truth.position[:, 2]


def test_a_car_that_is_parked_before_its_first_fix_stays_put():
    t, motion = winding(170, start=80, turn_rate=0.1)
    drive, truth = driven(t, motion.position, motion.rotation @ MOUNTING)
    drive = without_fixes(drive, -1, 105)
    estimate = smooth(drive)
    assert np.ptp(estimate.trajectory.position[:700], axis=0).max() < 0.3
    assert (rmse(estimate, truth) < 3, failed_checks(estimate)) == (True, set())
    assert "standstills" in failed_checks(smooth(drive, off=["zero_displacement"]))


def test_the_antenna_is_taken_as_given_or_estimated():
    t, motion = winding(90)
    drive, truth = driven(t, motion.position, motion.rotation @ MOUNTING, fix_sigma=0.02, antenna=MOUNTING.T @ ANTENNA)
    given, found = smooth(drive, antenna=ANTENNA), smooth(drive, antenna="estimate").calibration["antenna"]
    assert max(rmse(given, truth), np.abs(height_error(given, truth)).max()) < 0.1
    assert (np.abs(found.value - ANTENNA) < np.minimum(2 * found.sigma, [0.3, 0.3, 1.5])).all()
    assert rmse(GRAPH.online(drive, GRAPH.recipe(antenna=ANTENNA, lag=3.0)), truth[40:]) < 0.3


def two_wheeler():
    t, motion = winding(90, speed=12, turn_rate=0.4)
    sideways = motion.speed * np.gradient(np.unwrap(np.arctan2(*motion.rotation[:, 1::-1, 0].T)), t)
    weave = 0.25 * np.sin(2.2 * t) * (motion.speed > 3)
    rotation = motion.rotation @ exp(np.outer(weave - np.arctan(sideways / 9.8), [1, 0, 0]))
    return t, motion.position + rotation @ [0.5, 0, 0.9], rotation


def skid_steer():
    """It turns on the spot, and backs up once."""
    t = np.arange(0, 100, 0.04)
    speed = gaussian_filter1d(1.2 * (t % 20 > 6) * np.where((t > 20) & (t < 40), -0.5, 1), 12)
    motion = rolling_motion(t, speed, np.cumsum(gaussian_filter1d(1.8 * (np.abs(t % 20 - 3) < 0.6), 4)) * 0.04, 0 * t)
    return t, motion.position + motion.rotation @ [0.3, 0, 0.3], motion.rotation


def drone():
    t, motion = winding(90)
    return t, motion.position, about_up(0.3 * t) @ exp(0.2 * np.column_stack([np.sin(t / 2), np.cos(t / 3), 0 * t]))


@pytest.mark.parametrize(
    ("vehicle", "path"), [("two-wheeler", two_wheeler), ("skid-steer", skid_steer), ("free", drone)]
)
def test_other_vehicles_are_tracked_and_not_taken_for_a_hand(vehicle, path):
    t, position, rotation = path()
    drive, truth = driven(t, position, rotation @ MOUNTING)
    drive = without_fixes(drive, 55, 75)
    estimate, as_car = smooth(drive, vehicle=vehicle), smooth(drive)
    assert (rmse(estimate, truth) < 1, inside_95(estimate, truth) > 0.85) == (True, True)
    assert (len(estimate.handled), failed_checks(estimate)) == (0, set())
    assert len(as_car.handled) or failed_checks(as_car)


def test_wheels_of_any_scale_and_delay_carry_a_straight_tunnel():
    t, motion = winding(200, turn_rate=0.02)
    drive, truth = driven(t, motion.position, motion.rotation @ MOUNTING, noise=3)
    drive = without_fixes(drive, 70, 200)
    estimate = smooth(replace(drive, odometer=Series(t[::5] + 0.6, np.round(3.6 * 1.02 * motion.speed[::5]))))
    along = [
        np.abs(np.linalg.norm(one.trajectory.position[-20]) - np.linalg.norm(truth.position[-2]))
        for one in (estimate, smooth(drive))
    ]
    assert along[0] < min(3, along[1] / 2)
    assert estimate.calibration["odometer_delay"].value.item() == pytest.approx(0.6, abs=0.1)
    assert estimate.calibration["odometer_ratio"].value.item() == pytest.approx(3.67, rel=0.03)


@pytest.mark.parametrize("scale", [1, 3.6])
def test_imu_and_wheels_need_no_fixes(scale):
    drive, truth, made = simulated(seed=1, duration=120, imu_rate=20)
    path = smooth(with_wheels(replace(drive, fixes=Fixes.none()), made, scale)).trajectory
    np.testing.assert_allclose(path.position[0], 0, atol=0.01)
    assert compare(path, truth, "yaw", 1.0).horizontal.max() < 4


def test_wheels_and_fixes_need_no_imu():
    t, motion = winding(120, turn_rate=0.0)
    drive, truth = driven(t, motion.position, motion.rotation)
    drive = without_fixes(replace(drive, imu=None), 50, 85)
    helped = smooth(replace(drive, odometer=Series(t, 1.03 * motion.speed)))
    assert rmse(helped, truth) < 0.6 * rmse(smooth(drive), truth)
    assert inside_95(helped, truth) > 0.85


def test_a_barometer_holds_the_height_far_from_the_origin_and_in_an_airflow():
    (t, motion), gravity = winding(200, speed=20, turn_rate=0.05), Gravity(NORTH.gravity, NORTH)
    start = NORTH.to_world(np.array([[60, 16.0, 0]]))
    axes = NORTH.local_axes(start)[0]
    drive, truth = driven(
        t, start + motion.position @ axes.T, axes @ motion.rotation @ MOUNTING, gravity=gravity, noise=3
    )
    drive, altitude = without_fixes(drive, 70, 200), NORTH.to_geodetic(truth.position)[:, 2]
    pressure = 1013 * np.exp(-(altitude + 0.01 * np.sum(truth.velocity**2, axis=1)) / 8434)
    estimate = smooth(replace(drive, barometer=Series(truth.t, pressure)))
    path = estimate.trajectory
    assert np.abs(np.interp(truth.t, path.t, NORTH.to_geodetic(path.position)[:, 2]) - altitude).max() < 1
    assert estimate.calibration["barometer_airflow"].value.item() == pytest.approx(0.01, abs=0.002)


def test_local_axes_are_those_of_the_place():
    place = np.array([[48.0, 31.0, 300.0]])
    world = NORTH.to_world(place)
    steps = np.column_stack(pymap3d.enu2geodetic(*np.eye(3), *place[0]))
    np.testing.assert_allclose(NORTH.local_axes(world)[0], (NORTH.to_world(steps) - world).T, atol=1e-5)


def test_bearings_from_the_origins_north_fail_the_self_check():
    (t, motion), gravity = winding(60, speed=25, turn_rate=0.02), Gravity(NORTH.gravity, NORTH)
    start = NORTH.to_world(np.array([[60, 16.0, 0]]))
    axes = NORTH.local_axes(start)[0]
    drive, truth = driven(t, start + motion.position @ axes.T, axes @ motion.rotation, gravity=gravity)
    east, north, _ = rotate(axes.T, truth.velocity).T
    fixes = replace(drive.fixes, speed=np.hypot(east, north), bearing=np.arctan2(east, north))
    assert failed_checks(smooth(replace(drive, imu=None, fixes=fixes))) == set()
    assert "speed" in failed_checks(smooth(replace(drive, imu=None, fixes=replace(fixes, axes=None))))
    assert "speed" in failed_checks(smooth(replace(drive, imu=None, fixes=replace(fixes, speed=3.6 * fixes.speed))))


def test_a_good_imu_sees_the_earth_turn():
    (t, motion), gravity = winding(240, speed=20, turn_rate=0.05), Gravity(NORTH.gravity, NORTH)
    rotation = motion.rotation @ MOUNTING
    drive, truth = driven(
        t, motion.position, rotation, gravity=gravity, noise=1e-3, fix_sigma=0.02, earth_rate=NORTH.earth_rate
    )
    datasheet = {
        "imu": {"accel_noise": 2e-4, "gyro_noise": 2e-6},
        "bias_walk": {"accel": 1e-6, "gyro": 1e-8},
        "bias_prior": {"accel": 1e-3, "gyro": 5e-6},
    }

    def solved(earth_rotation):
        recipe = GRAPH.recipe(earth_rotation=earth_rotation, keyframe_period=1.0)
        terms = {
            name: term.changed(**datasheet.get(name, {})) for name, term in recipe.terms.items() if name != "imu_scale"
        }
        return GRAPH.estimate(without_fixes(drive, 120, 240), replace(recipe, terms=terms))

    turning, still = solved(True), solved(False)
    assert rmse(turning, truth) < rmse(still, truth) / 2
    assert np.abs(3600 * turning.calibration["gyro_bias"].value).max() < 1  # deg/h, where the Earth turns by 15
    assert (failed_checks(turning), "bias_prior" in failed_checks(still)) == (set(), True)


def test_smooth_fixes_are_not_taken_for_accurate_ones():
    t, motion = winding(80)
    drive, truth = driven(t, motion.position, motion.rotation, fix_sigma=0.003)
    blank = np.full(len(drive.fixes), np.nan)
    drive = replace(
        drive, imu=None, fixes=Fixes(drive.fixes.t, drive.fixes.position + np.array([1, -0.7, 1.5]), *[blank] * 4)
    )
    with progress.watching(progress.Watcher()) as watcher:
        assert inside_95(smooth(drive), truth) == 1
    assert "state no sigma" in watcher.warnings[0]
    assert "claimed accuracy" in failed_checks(smooth(drive, adaptive_noise=False, fix_sigma=0.02))


def test_sigmas_that_are_stated_too_small_are_widened():
    drive, truth, _ = simulated(seed=1, duration=150, imu_rate=10)
    drive = replace(
        drive, fixes=replace(drive.fixes, sigma_h=drive.fixes.sigma_h / 10, sigma_v=drive.fixes.sigma_v / 10)
    )
    estimate = smooth(drive)
    assert (rmse(estimate, truth) < 1.5, inside_95(estimate, truth) > 0.85) == (True, True)
    assert failed_checks(estimate) == {"noise"}

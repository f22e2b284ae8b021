import gtsam
import numpy as np

from estimation.dead_reckoning.imu_cleaning import clean_imu
from estimation.dead_reckoning.preintegration import preintegrate
from estimation.dead_reckoning.records import Imu
from estimation.dead_reckoning.vehicle_graph import nhc_data
from factors.core.geometry import STANDARD_GRAVITY as G
from factors.navigation import nhc


def test_sums_agree_with_gtsam_preintegration():
    rng = np.random.default_rng(0)
    t = np.cumsum(rng.uniform(0.008, 0.012, 400))
    intervals = preintegrate(clean_imu(Imu(t, rng.normal([1, 2, 9], 1, (400, 3)), rng.normal(0.2, 0.1, (400, 3)))), 0.5)
    for row, steps in enumerate(intervals.steps):
        summed = gtsam.PreintegratedImuMeasurements(gtsam.PreintegrationParams.MakeSharedU())
        for step in steps:
            summed.integrateMeasurement(step[:3], step[3:6], step[6])
        np.testing.assert_allclose(intervals.delta_rotation[row], summed.deltaRij().matrix(), atol=1e-5)
        np.testing.assert_allclose(intervals.delta_velocity[row], summed.deltaVij(), atol=1e-4)


def test_the_constraint_on_a_circle_needs_the_lever_arm():
    """A sensor 2 m ahead of the axle, on a circle at 5 m/s and 0.4 rad/s, moves sideways at 0.8 m/s."""
    t, speed, rate, arm = np.arange(0, 3, 0.01), 5.0, 0.4, 2.0
    force = np.tile([-(rate**2) * arm, speed * rate, G], (len(t), 1))
    intervals = preintegrate(clean_imu(Imu(t, force, np.tile([0, 0, rate], (len(t), 1)))), 0.5)
    data = {name: column[:1] for name, column in nhc_data(intervals).items()}
    state = {"pose": np.eye(4), "velocity": [speed, rate * arm, 0], "bias": np.zeros(6), "mounting": np.eye(3)}
    state = {name: np.array([value]) for name, value in (state | {"suspension": [0, 0], "gravity": [0, 0, -G]}).items()}
    for lever_arm, expected in (([arm, 0, 0], 0), ([0, 0, 0], 0.8)):
        residual, _ = nhc.nhc.function(**state, **data, lever_arm=np.array([lever_arm]), sigma=1)
        np.testing.assert_allclose(residual[0], [expected, 0], atol=1e-4)
